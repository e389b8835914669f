"""A linearised gravitational wave, by the Einstein-Bianchi system after Schöberl and Bonetti.

The electric part E of the Weyl tensor is a Regge field, the magnetic part B a (1,2)-form, and the
(2,0)-form v takes up the divergence of B. For all test fields F, C and w,

    (E', F) = -⟨d_L F, B⟩,     (v', w) = -⟨d_R B, w⟩,     (B', C) = ⟨d_L E, C⟩ + ⟨d_R C, v⟩.

The system is skew, so the implicit midpoint rule keeps the energy ½ (|E|² + |B|² + |v|²).

The exact solution is E = cos 2π(z - t) diag(1, -1, 0), with B = -⋆(dz ∧ E) and v = 0. It runs for a
quarter of a period through a periodic box, which is three cells wide. Degree k gives order k + 1
for E, and k for B.
"""

from collections.abc import Sequence

from common import Parser, fields, levels, output, relative_error, run
from firedrake import (
    Constant,
    Form,
    Function,
    LinearVariationalProblem,
    LinearVariationalSolver,
    MeshGeometry,
    SpatialCoordinate,
    TestFunctions,
    TrialFunctions,
    as_vector,
    assemble,
    cos,
    diag,
    dx,
    inner,
    pi,
    split,
)
from ufl.core.expr import Expr

from fiat_doubleforms import kuhn_grid
from finat_glue import (
    ConvergenceStudy,
    DoubleFormField,
    DoubleFormSpace,
    SimplexMesh,
    derivative_form,
    solver_options,
)

END = 0.25


def plane_wave(mesh: MeshGeometry, time: float) -> tuple[Expr, Expr]:
    """Return E and B."""
    E = cos(2 * pi * (SpatialCoordinate(mesh)[2] - Constant(time))) * diag(as_vector([1, -1, 0]))
    dz = DoubleFormField(as_vector([0, 0, 1]), 1, 0, mesh=mesh)
    return E, -dz.double_wedge(DoubleFormField(E, 1, 1)).hodge_star().proxy()


def evolve(mesh: MeshGeometry, degree: int, steps: int) -> tuple[Function, float]:
    """Return (E, B, v) at the end, and the largest relative change of the energy on the way."""
    W = (
        DoubleFormSpace(mesh, degree, 1, 1, 0)
        * DoubleFormSpace(mesh, degree, 1, 2, (1, 2))
        * DoubleFormSpace(mesh, degree, 2, 0, 0)
    )
    state = Function(W)
    middle = Function(W)
    F, C, w = TestFunctions(W)
    for part, value in zip(state.subfunctions, plane_wave(mesh, 0), strict=False):
        part.interpolate(value)

    def mass(E: Expr, B: Expr, v: Expr) -> Form:
        return (inner(E, F) + inner(B, C) + inner(v, w)) * dx

    E, B, v = TrialFunctions(W)
    change = derivative_form(E, C, "left") - derivative_form(F, B, "left")
    change += derivative_form(C, v, "right") - derivative_form(B, w, "right")
    a = mass(E, B, v) - Constant(END / steps / 2) * change
    problem = LinearVariationalProblem(a, mass(*split(state)), middle, constant_jacobian=True)
    half_step = LinearVariationalSolver(problem, solver_parameters=solver_options("conforming"))

    energies = [assemble(inner(state, state) / 2 * dx)]
    for _ in range(steps):
        half_step.solve()
        state.assign(2 * middle - state)
        energies.append(assemble(inner(state, state) / 2 * dx))
    return state, max(abs(energy / energies[0] - 1) for energy in energies)


def main(arguments: Sequence[str] | None = None) -> ConvergenceStudy:
    options = Parser(__doc__, degree=1, least_degree=1).parse_args(arguments)
    degree = options.degree
    title = f"A gravitational wave, degree {degree}: relative L2 errors"
    study = ConvergenceStudy(title, readings=["energy_drift"], **output(options))
    for level in study.progress(levels(options, 2)):
        n = 8 << level
        box = kuhn_grid(3, [3, 3, n], upper=[3 / n, 3 / n, 1], perturbation=0.1, periodic=True)
        mesh = SimplexMesh(box)
        # The rule has order 2 in time, which must not hide the order in space.
        state, drift = evolve(mesh, degree, steps=round(n ** ((degree + 1) / 2)))
        E, B, _ = state.subfunctions
        exact_E, exact_B = plane_wave(mesh, END)
        E.rename("electric")
        B.rename("magnetic")
        study.add(
            size=1 / n,
            unknowns=state.function_space().dim(),
            electric=relative_error(exact_E, E, degree),
            magnetic=relative_error(exact_B, B, degree),
            energy_drift=drift,
            save=fields([E, B]),
        )
    return study


if __name__ == "__main__":
    run(main)

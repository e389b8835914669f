"""Natural frequencies ω and modes of a plate, a solid and a shell.

Each is a mixed problem, in which only the displacement has mass. For the solid, with unit density,

    -(Aσ, τ) + ⟨∇u, τ⟩ + ⟨∇v, σ⟩ = ω² (u, v),

and the plate has the moment and the Hessian in place of the stress and the gradient.

    plate   the clamped unit square; its first ω² is 1294.93398
    solid   a free unit square, whose fourth mode after three rigid motions is Lamé's, ω² = 2π²μ
    shell   a free thin sphere; after six rigid motions come five modes with Lamb's frequency

The table has that ω², and its relative error.
"""

from collections.abc import Sequence
from math import pi, sqrt
from typing import NamedTuple

from common import Parser, at_least, fields, levels, output, perturbed_grid, run
from firedrake import (
    DirichletBC,
    Form,
    Function,
    FunctionSpace,
    Identity,
    TestFunctions,
    TrialFunctions,
    UnitIcosahedralSphereMesh,
    dx,
    inner,
    tr,
)

from finat_glue import ConvergenceStudy, DoubleFormSpace, derivative_form, natural_modes
from finat_glue.structures import KirchhoffLove, Shell, Surface

POISSON = 0.3


class Body(NamedTuple):
    """An eigenproblem, and the number and the value of an eigenvalue that is known."""

    stiffness: Form
    mass: Form
    bcs: list[DirichletBC]
    number: int
    known: float


def plate(level: int, degree: int) -> Body:
    mesh = perturbed_grid(2, 4 << level)
    moments = DoubleFormSpace(mesh, degree - 1, 1, 1, 0, rotate="both")
    W = moments * FunctionSpace(mesh, "CG", degree)
    (M, w), (S, v) = TrialFunctions(W), TestFunctions(W)
    a = derivative_form(w, S, "both") + derivative_form(v, M, "both") - inner(M, S) * dx
    return Body(a, inner(w, v) * dx, [DirichletBC(W.sub(1), 0, "on_boundary")], 0, 1294.93398)


def solid(level: int, degree: int) -> Body:
    """Plane strain, with μ = 1."""
    mesh = perturbed_grid(2, 4 << level)
    stresses = DoubleFormSpace(mesh, degree, 1, 1, 0, rotate="both")
    W = stresses * DoubleFormSpace(mesh, degree, 1, 0, 0)
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    strain = (sigma - POISSON * tr(sigma) * Identity(2)) / 2
    a = derivative_form(u, tau, "right") + derivative_form(v, sigma, "right")
    free = DirichletBC(W.sub(0), 0, "on_boundary")
    return Body(a - inner(strain, tau) * dx, inner(u, v) * dx, [free], 6, 2 * pi**2)


def shell(level: int, degree: int) -> Body:
    """Unit radius, modulus and density. Lamb's value is that of a membrane."""
    surface = Surface(UnitIcosahedralSphereMesh(1 + level, degree=degree))
    equations = KirchhoffLove(Shell(surface, 1e-3, young=1, poisson=POISSON, supports=[]), degree)
    mean = (7 + 3 * POISSON) / 2
    share = 1 - POISSON**2
    known = (mean - sqrt(mean**2 - 4 * share)) / share
    return Body(equations.stiffness(), equations.mass(density=1), equations.bcs, 6, known)


def modes(body: Body, count: int) -> list[tuple[float, Function]]:
    """Return the lowest ω², each with its displacement."""
    values, states = natural_modes(body.stiffness, body.mass, count, body.bcs)
    return [
        (value, Function(state.sub(1), name=state.name()))
        for value, state in zip(values, states, strict=True)
    ]


BODIES = {body.__name__: body for body in (plate, solid, shell)}


def main(arguments: Sequence[str] | None = None) -> ConvergenceStudy:
    parser = Parser(__doc__, degree=2, least_degree=1)
    parser.add_argument("--body", choices=BODIES, default="plate")
    parser.add_argument("--modes", type=at_least(1), default=12, help="to save (default: 12)")
    options = parser.parse_args(arguments)
    title = f"Natural frequencies of a {options.body}, degree {options.degree}"
    study = ConvergenceStudy(title, readings=["first", "omega_squared"], **output(options))
    for level in study.progress(levels(options, 2)):
        body = BODIES[options.body](level, options.degree)
        values, shapes = zip(*modes(body, max(options.modes, body.number + 1)), strict=True)
        study.add(
            size=2**-level / 4,
            first=values[0],
            omega_squared=values[body.number],
            eigenvalue=abs(values[body.number] / body.known - 1),
            save=fields(shapes[: options.modes]),
        )
    return study


if __name__ == "__main__":
    run(main)

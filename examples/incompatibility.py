"""The incompatibility inc ε = d_L d_R ε of a strain in the Regge space.

In 3D, its spectrum on the periodic cube [0, 2π]³: the λ with

    ⟨d_L d_R ε, η⟩ = λ ∫ ε : η     for all Regge fields η.

Beside the kernel of symmetric gradients, the nearest to zero are 1 (12 times), -1 (6), 2 (24) and
-2 (12). The table shows the mean of each cluster, and the largest error. This needs SLEPc.

In 4D, the linearised Riemann tensor R = -½ d_L d_R ε of a wave ε = sin(k·x) A in the unit cube. Its
double Hodge star is lifted into the (2,2,0) space of one degree less, with the exact trace:

    ∫ Q : U = -½ ⟨d_L d_R ε, U⟩     for all U with no trace on the boundary.
"""

from collections.abc import Sequence
from importlib.util import find_spec
from itertools import combinations
from typing import Any

import numpy as np
from common import Parser, levels, output, relative_error, run
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    LinearEigenproblem,
    LinearEigensolver,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    assemble,
    dot,
    dx,
    inner,
    sin,
    solve,
)

from fiat_doubleforms import kuhn_grid
from finat_glue import (
    ConvergenceStudy,
    DoubleFormField,
    DoubleFormSpace,
    SimplexMesh,
    derivative_form,
    solver_options,
)

MULTIPLICITIES = {1: 12, 2: 24, -1: 6, -2: 12}
WAVE_VECTOR = np.array([1.0, 2, -1, 1.5])
AMPLITUDE = np.array([[2.0, 1, 0, 1], [1, -1, 2, 0], [0, 2, 1, -1], [1, 0, -1, 3]])


def spectrum(boxes: int, degree: int) -> dict[str, Any]:
    mesh = SimplexMesh(kuhn_grid(3, boxes, upper=2 * np.pi, perturbation=0.1, periodic=True))
    V = DoubleFormSpace(mesh, degree, 1, 1, 0)
    strain, test = TrialFunction(V), TestFunction(V)
    problem = LinearEigenproblem(derivative_form(strain, test, "both"), inner(strain, test) * dx)

    row = {"unknowns": V.dim()}
    errors = []
    for sign in (1, -1):
        exact = np.repeat([sign, 2 * sign], [MULTIPLICITIES[sign * n] for n in (1, 2)])
        # They lie inside the spectrum. Both clusters are nearer to this target than the kernel.
        options = solver_options("eigenvalues") | {"eps_target": 1.3 * sign}
        solver = LinearEigensolver(problem, len(exact), solver_parameters=options)
        sizes = np.sort([sign * solver.eigenvalue(i).real for i in range(solver.solve())])
        found = sign * sizes[sizes > 1e-6][: len(exact)]
        row |= {f"near {n}": found[exact == n].mean() for n in (sign, 2 * sign)}
        errors.append(abs(found - exact).max())
    return row | {"eigenvalue": max(errors)}


def riemann_tensor(boxes: int, degree: int) -> dict[str, Any]:
    mesh = SimplexMesh(kuhn_grid(4, boxes, perturbation=0.05))
    k = WAVE_VECTOR
    A = AMPLITUDE
    planes = list(combinations(range(4), 2))
    wave = sin(dot(Constant(k), SpatialCoordinate(mesh)))
    # Row (i, j) takes a covector v to the component (k ∧ v)_ij.
    wedge = np.array([k[i] * np.eye(4)[j] - k[j] * np.eye(4)[i] for i, j in planes])
    exact = DoubleFormField(wave * Constant(wedge @ A @ wedge.T / 2), 2, 2).hodge_star().proxy()

    strain = Function(DoubleFormSpace(mesh, degree, 1, 1, 0))
    strain.interpolate(wave * Constant(A))
    V = DoubleFormSpace(mesh, degree - 1, 2, 2, 0)
    Q, U = TrialFunction(V), TestFunction(V)
    lifted = Function(V)
    solve(
        inner(Q, U) * dx == assemble(-0.5 * derivative_form(strain, U, "both")),
        lifted,
        bcs=DirichletBC(V, exact, "on_boundary"),
        solver_parameters={"ksp_type": "cg", "ksp_rtol": 1e-10, "pc_type": "sor"},
    )
    return {"unknowns": V.dim(), "riemann": relative_error(exact, lifted, degree - 1)}


def main(arguments: Sequence[str] | None = None) -> ConvergenceStudy:
    parser = Parser(__doc__, degree=None)
    parser.add_argument("--dim", type=int, choices=(3, 4), default=3, help="(default: 3)")
    options = parser.parse_args(arguments)
    least = options.dim - 3
    degree = least if options.degree is None else options.degree
    if degree < least:
        parser.error("in 4D the lifting has one degree less, so --degree must be 1 or more")
    if options.dim == 3 and find_spec("slepc4py") is None:
        parser.error("the spectrum needs SLEPc, which ci/with-firedrake builds")

    if options.dim == 3:
        title = "The spectrum of inc on the periodic cube"
        solve_on = spectrum
        sizes = [(3 if degree else 6) + 2 * level for level in levels(options, 2)]
    else:
        title = "The linearised Riemann tensor in 4D"
        solve_on = riemann_tensor
        sizes = [2 + level for level in levels(options, 2)]
    readings = [f"near {n}" for n in MULTIPLICITIES]
    study = ConvergenceStudy(f"{title}, degree {degree}", readings=readings, **output(options))
    for boxes in study.progress(sizes):
        study.add(size=1 / boxes, **solve_on(boxes, degree))
    return study


if __name__ == "__main__":
    run(main)

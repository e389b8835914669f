"""A square Kirchhoff plate under unit load, by the Hellan-Herrmann-Johnson method.

With unit rigidity and Poisson ratio 0, the moment M = ∇²w and the deflection w make stationary

    ½ ∫ M : M - ⟨∇²w, M⟩ + ∫ w,     ⟨∇²w, M⟩ = Σ_cells [ ∫ ∇²w : M - ∫_boundary ∂w/∂n M_nn ].

The pairing is the distributional derivative of w on both sides.
M_nn and w are continuous. w = 0 on the edges; a simply supported edge also has M_nn = 0.
"""

from collections.abc import Sequence

from common import Parser, fields, grids, output, run
from firedrake import (
    DirichletBC,
    Function,
    MeshGeometry,
    PointEvaluator,
    TestFunctions,
    TrialFunctions,
    conj,
    dx,
    inner,
    solve,
)

from finat_glue import ConvergenceStudy, DoubleFormSpace, derivative_form, solver_options


def deflection(mesh: MeshGeometry, degree: int, clamped: bool) -> Function:
    moments = DoubleFormSpace(mesh, degree, 1, 1, 0, rotate="both")
    W = moments * DoubleFormSpace(mesh, degree + 1, 0, 0, 0)
    state = Function(W)
    (M, w), (N, v) = TrialFunctions(W), TestFunctions(W)
    a = inner(M, N) * dx - derivative_form(w, N, "both") - derivative_form(v, M, "both")
    bcs = [DirichletBC(W.sub(i), 0, "on_boundary") for i in ([1] if clamped else [0, 1])]
    solve(a == -conj(v) * dx, state, bcs=bcs, solver_parameters=solver_options("hybrid"))
    return Function(state.subfunctions[1], name="deflection")


def main(arguments: Sequence[str] | None = None) -> ConvergenceStudy:
    parser = Parser(__doc__, degree=1)
    parser.add_argument("--support", choices=("clamped", "simple"), default="clamped")
    options = parser.parse_args(arguments)
    title = f"Kirchhoff plate, {options.support}, degree {options.degree}"
    study = ConvergenceStudy(title, readings=["centre_deflection"], **output(options))
    for h, mesh in study.progress(grids(2, options)):
        w = deflection(mesh, options.degree, options.support == "clamped")
        (centre,) = PointEvaluator(mesh, [[0.5, 0.5]]).evaluate(w)
        study.add(size=h, centre_deflection=centre, save=fields([w]))
    return study


if __name__ == "__main__":
    run(main)

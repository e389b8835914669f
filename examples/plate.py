"""A square Kirchhoff plate under unit load, by the Hellan-Herrmann-Johnson method.

With unit rigidity and Poisson ratio 0, the moment M = ∇²w and the deflection w make stationary

    ½ ∫ M : M - Σ_cells [ ∫ M : ∇²w - ∫_boundary M_nn ∂w/∂n ] + ∫ w.

M_nn and w are continuous. w = 0 on the edges; a simply supported edge also has M_nn = 0.
"""

from collections.abc import Sequence

from domains import grids
from firedrake import (
    DirichletBC,
    FacetNormal,
    Form,
    Function,
    MeshGeometry,
    PointEvaluator,
    TestFunctions,
    TrialFunctions,
    VTKFile,
    conj,
    dot,
    dx,
    grad,
    inner,
    solve,
)
from solvers import HYBRID
from study import Parser, Table, run
from ufl.core.expr import Expr

from finat_glue import DoubleFormSpace, ds_cell


def deflection(mesh: MeshGeometry, degree: int, clamped: bool) -> Function:
    moments = DoubleFormSpace(mesh, degree, 1, 1, 0, rotate="both")
    W = moments * DoubleFormSpace(mesh, degree + 1, 0, 0, 0)
    state, n = Function(W), FacetNormal(mesh)
    (M, w), (N, v) = TrialFunctions(W), TestFunctions(W)

    def bending(moment: Expr, deflection: Expr) -> Form:
        work = inner(dot(n, moment * n), dot(grad(deflection), n))
        return -inner(moment, grad(grad(deflection))) * dx + work * ds_cell

    a = inner(M, N) * dx + bending(conj(N), conj(w)) + bending(M, v)
    bcs = [DirichletBC(W.sub(i), 0, "on_boundary") for i in ([1] if clamped else [0, 1])]
    solve(a == -conj(v) * dx, state, bcs=bcs, solver_parameters=HYBRID)
    return Function(state.subfunctions[1], name="deflection")


def main(arguments: Sequence[str] | None = None) -> Table:
    parser = Parser(__doc__, degree=1)
    parser.add_argument("--support", choices=("clamped", "simple"), default="clamped")
    options = parser.parse_args(arguments)
    table = Table(f"Kirchhoff plate, {options.support}, degree {options.degree}", options.output)
    for h, mesh in grids(2, options.refinements):
        w = deflection(mesh, options.degree, options.support == "clamped")
        table.add(h=h, centre_deflection=PointEvaluator(mesh, [[0.5, 0.5]]).evaluate(w)[0])
    if options.output:
        VTKFile(str(options.output / "fields.pvd")).write(w)
    return table


if __name__ == "__main__":
    run(main)

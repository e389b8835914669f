"""An L-shaped plate, whose moment is singular at the inner corner, on adaptively refined meshes.

The deflection w = r^(1 + α) g(φ) has Δ²w = 0, and is clamped on the two edges at the corner. On the
others it has its own values w_D. The Hellan-Herrmann-Johnson method finds M ≈ ∇²w and w with

    (M, S) - ⟨∇²w, S⟩ = ∫_boundary S_nn ∂w_D/∂n,     ⟨∇²v, M⟩ = 0.

The rows of a Hessian have no curl, so the error on a cell T of size h is estimated by

    η² = h² ∫_T |curl M|² + h ∫_∂T |jump of M t|²,

where t is the tangent, and on the boundary the jump is that to ∇²w_D. Cells with over half
of the largest η are refined. With moments of degree k the error then falls like the unknowns to the
power (k + 1) / 2, and with --uniform only to the power α / 2 = 0.27.
"""

from collections.abc import Sequence

from common import Parser, fields, levels, output, run
from firedrake import (
    CellDiameter,
    DirichletBC,
    FacetNormal,
    Function,
    FunctionSpace,
    MeshGeometry,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    TrialFunctions,
    as_vector,
    assemble,
    atan2,
    avg,
    cos,
    curl,
    dot,
    dS,
    ds,
    dx,
    grad,
    inner,
    perp,
    pi,
    solve,
)
from ufl.core.expr import Expr

from fiat_doubleforms import Triangulation, kuhn_grid
from finat_glue import (
    ConvergenceStudy,
    DoubleFormSpace,
    SimplexMesh,
    derivative_form,
    solver_options,
)

#: The least positive root of sin(3πα / 2) = α.
ALPHA = 0.5444837367824639


def first_mesh() -> MeshGeometry:
    square = kuhn_grid(2, 2, lower=-1)
    x, y = square.points[square.cells].mean(axis=1).T
    return SimplexMesh(Triangulation(square.points, square.cells[(x < 0) | (y > 0)]).subdivide(2))


def exact_deflection(mesh: MeshGeometry) -> Expr:
    x, y = SpatialCoordinate(mesh)
    phi = atan2(-x - y, y - x)
    first, second = (cos(k * phi) / cos(k * 3 * pi / 4) for k in (1 + ALPHA, 1 - ALPHA))
    return (x**2 + y**2) ** ((1 + ALPHA) / 2) * (first - second)


def solution(mesh: MeshGeometry, degree: int) -> Function:
    moments = DoubleFormSpace(mesh, degree, 1, 1, 0, rotate="both")
    W = moments * FunctionSpace(mesh, "CG", degree + 1)
    n = FacetNormal(mesh)
    exact = exact_deflection(mesh)
    (M, w), (S, v) = TrialFunctions(W), TestFunctions(W)
    state = Function(W)
    a = inner(M, S) * dx - derivative_form(w, S, "both") - derivative_form(v, M, "both")
    L = dot(grad(exact), n) * dot(n, S * n) * ds(degree=2 * degree + 4)
    bc = DirichletBC(W.sub(1), exact, "on_boundary")
    solve(a == L, state, bcs=bc, solver_parameters=solver_options("hybrid"))
    return state


def squared_estimates(M: Function, degree: int) -> Function:
    mesh = M.function_space().mesh()
    h = CellDiameter(mesh)
    t = perp(FacetNormal(mesh))
    cell = TestFunction(FunctionSpace(mesh, "DG", 0))
    outside = (M - grad(grad(exact_deflection(mesh)))) * t
    squares = h**2 * as_vector([curl(M[i, :]) for i in range(2)]) ** 2 * cell * dx
    squares += (2 * avg(M * t)) ** 2 * 2 * avg(h * cell) * dS
    squares += h * outside**2 * cell * ds(degree=2 * degree + 2)
    return assemble(squares).riesz_representation("l2")


def main(arguments: Sequence[str] | None = None) -> ConvergenceStudy:
    parser = Parser(__doc__, degree=1)
    parser.add_argument("--uniform", action="store_true", help="refine all cells")
    options = parser.parse_args(arguments)
    title = f"L-shaped plate, moments of degree {options.degree}"
    study = ConvergenceStudy(title, by="unknowns", **output(options))
    mesh = first_mesh()
    for level in study.progress(steps := levels(options, 3 if options.uniform else 16)):
        state = solution(mesh, options.degree)
        M, w = state.subfunctions
        squares = squared_estimates(M, options.degree)
        with squares.dat.vec_ro as vector:
            total = vector.sum()
            _, largest = vector.max()
        error = (M - grad(grad(exact_deflection(mesh)))) ** 2 * dx(degree=2 * options.degree + 6)
        study.add(
            unknowns=state.function_space().dim(),
            moment=assemble(error) ** 0.5,
            estimated=total**0.5,
            save=fields([Function(M, name="moment"), Function(w, name="deflection")]),
        )
        if level < steps[-1]:
            squares.dat.data[:] = options.uniform | (squares.dat.data_ro > largest / 4)
            mesh = mesh.refine_marked_elements(squares)
    return study


if __name__ == "__main__":
    run(main)

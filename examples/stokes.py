"""Stokes flow by the mass-conserving mixed stress method of Gopalakrishnan, Lederer and Schöberl.

The stress σ = ν ∇uᵀ is trace-free with continuous normal-tangential part: the (2,1,0) space in 3D,
and a rotated (1,1,0) space in 2D. With u in H(div), a discontinuous p, and the viscosity ν,

    (σ, τ) / ν - d(τ, u) = ∫_boundary (nτ)_t · u_D,  d(σ, v) - (p, div v) = (f, v),  (div u, q) = 0,
    d(τ, v) = Σ_cells [ ∫ τ : ∇vᵀ - ∫_boundary (nτ)_t · v ].

Up to its sign, d is the distributional derivative of v, read as a (0, N - 1)-form, on the left.
div u is zero at every point, so the error in u does not depend on the pressure. For the same reason
the code can add ν (div u, div v), which a trace-free stress misses and an iterative solver needs.
"""

from collections.abc import Sequence

from common import Parser, fields, grids, output, run
from firedrake import (
    Constant,
    DirichletBC,
    FacetNormal,
    Form,
    Function,
    FunctionSpace,
    LinearVariationalProblem,
    LinearVariationalSolver,
    MeshGeometry,
    MixedVectorSpaceBasis,
    SpatialCoordinate,
    TestFunctions,
    TrialFunctions,
    VectorSpaceBasis,
    as_vector,
    div,
    dot,
    ds,
    dx,
    errornorm,
    grad,
    inner,
    nabla_grad,
    norm,
)
from ufl.core.expr import Expr

from finat_glue import (
    ConvergenceStudy,
    DoubleFormField,
    DoubleFormSpace,
    derivative_form,
    solver_options,
)


def flow(
    mesh: MeshGeometry, degree: int, pressure: float, viscosity: float = 1, solver: str = "hybrid"
) -> tuple[Function, Expr, int]:
    """Return the computed (σ, u, p), the exact velocity, and the iterations."""
    x = SpatialCoordinate(mesh)
    n = FacetNormal(mesh)
    dim = len(x)
    exact = as_vector([x[(i + 1) % dim] ** (degree + 2) for i in range(dim)])
    nu = Constant(viscosity)
    f = -nu * div(grad(exact)) + Constant(pressure) * grad(x[0] ** 3 * x[1] ** 2)

    stresses = DoubleFormSpace(mesh, degree, dim - 1, 1, 0, rotate="left" if dim == 2 else None)
    velocities = FunctionSpace(mesh, "RT", degree + 1, variant="integral(3)")
    W = stresses * velocities * FunctionSpace(mesh, "DG", degree)
    (sigma, u, p), (tau, v, q) = TrialFunctions(W), TestFunctions(W)

    def d(tau: Expr, v: Expr) -> Form:
        return (-1) ** (dim - 1) * derivative_form(DoubleFormField(v).transpose(), tau, "left")

    a = inner(sigma / nu, tau) * dx - d(tau, u) - d(sigma, v)
    a += (inner(p - nu * div(u), div(v)) + inner(div(u), q)) * dx
    L = inner(exact - dot(exact, n) * n, dot(n, tau)) * ds - inner(f, v) * dx
    state = Function(W)
    bc = DirichletBC(W.sub(1), exact, "on_boundary")
    constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
    nullspace = MixedVectorSpaceBasis(W, [W.sub(0), W.sub(1), constants])
    problem = LinearVariationalProblem(a, L, state, bc)
    options = solver_options(solver)
    method = LinearVariationalSolver(
        problem, nullspace=nullspace, solver_parameters=options, options_prefix=""
    )
    method.solve()
    return state, exact, method.snes.ksp.pc.getPythonContext().iterations


def main(arguments: Sequence[str] | None = None) -> ConvergenceStudy:
    parser = Parser(__doc__, degree=0, dim=3)
    parser.add_argument("--pressure", type=float, default=1.0, help="its size (default: 1)")
    parser.add_argument("--viscosity", type=float, default=1.0, help="(default: 1)")
    parser.add_argument(
        "--solver",
        choices=("hybrid", "hybrid-pressure"),
        default="hybrid",
        help="direct or iterative (default: hybrid)",
    )
    options = parser.parse_args(arguments)
    if not 0 < options.viscosity < float("inf"):
        parser.error("--viscosity must be positive")
    title = f"Stokes flow of degree {options.degree} in {options.dim}D"
    counted = ["iterations"] * (options.solver != "hybrid")
    study = ConvergenceStudy(title, readings=["divergence", *counted], **output(options))
    for h, mesh in study.progress(grids(options.dim, options)):
        state, exact, iterations = flow(
            mesh, options.degree, options.pressure, options.viscosity, options.solver
        )
        sigma, u, p = state.subfunctions
        for field, name in ((sigma, "stress"), (u, "velocity"), (p, "pressure")):
            field.rename(name)
        study.add(
            size=h,
            velocity=errornorm(exact, u),
            stress=errornorm(Constant(options.viscosity) * nabla_grad(exact), sigma)
            / options.viscosity,
            divergence=norm(div(u)),
            save=fields([sigma, u, p]),
            **dict.fromkeys(counted, iterations),
        )
    return study


if __name__ == "__main__":
    run(main)

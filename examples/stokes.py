"""Stokes flow by the mass-conserving mixed stress method of Gopalakrishnan, Lederer and Schöberl.

The stress σ = ∇uᵀ is trace-free with continuous normal-tangential part: the (2,1,0) space in 3D,
and a rotated (1,1,0) space in 2D. With u in H(div), a discontinuous p, and unit viscosity,

    (σ, τ) - d(τ, u) = ∫_boundary (nτ)_t · u_D,    d(σ, v) - (p, div v) = (f, v),    (div u, q) = 0,
    d(τ, v) = Σ_cells [ ∫ τ : ∇vᵀ - ∫_boundary (nτ)_t · v ].

Up to its sign, d is the distributional derivative of v, read as a (0, N - 1)-form, on the left.
div u is zero at every point, so the error in u does not depend on the pressure.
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
    solve,
)
from ufl.core.expr import Expr

from finat_glue import (
    ConvergenceStudy,
    DoubleFormField,
    DoubleFormSpace,
    derivative_form,
    solver_options,
)


def flow(mesh: MeshGeometry, degree: int, pressure: float) -> tuple[Function, Expr]:
    """Return the computed (σ, u, p) and the exact velocity."""
    x, n = SpatialCoordinate(mesh), FacetNormal(mesh)
    dim = len(x)
    exact = as_vector([x[(i + 1) % dim] ** (degree + 2) for i in range(dim)])
    f = -div(grad(exact)) + Constant(pressure) * grad(x[0] ** 3 * x[1] ** 2)

    stresses = DoubleFormSpace(mesh, degree, dim - 1, 1, 0, rotate="left" if dim == 2 else None)
    velocities = FunctionSpace(mesh, "RT", degree + 1, variant="integral(3)")
    W = stresses * velocities * FunctionSpace(mesh, "DG", degree)
    (sigma, u, p), (tau, v, q) = TrialFunctions(W), TestFunctions(W)

    def d(tau: Expr, v: Expr) -> Form:
        return (-1) ** (dim - 1) * derivative_form(DoubleFormField(v).transpose(), tau, "left")

    a = inner(sigma, tau) * dx - d(tau, u) - d(sigma, v)
    a += (inner(p, div(v)) + inner(div(u), q)) * dx
    L = inner(exact - dot(exact, n) * n, dot(n, tau)) * ds - inner(f, v) * dx
    state, bc = Function(W), DirichletBC(W.sub(1), exact, "on_boundary")
    constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
    nullspace = MixedVectorSpaceBasis(W, [W.sub(0), W.sub(1), constants])
    solve(a == L, state, bcs=bc, nullspace=nullspace, solver_parameters=solver_options("hybrid"))
    return state, exact


def main(arguments: Sequence[str] | None = None) -> ConvergenceStudy:
    parser = Parser(__doc__, degree=0, dim=3)
    parser.add_argument("--pressure", type=float, default=1.0, help="its size (default: 1)")
    options = parser.parse_args(arguments)
    title = f"Stokes flow of degree {options.degree} in {options.dim}D"
    study = ConvergenceStudy(title, readings=["divergence"], **output(options))
    for h, mesh in study.progress(grids(options.dim, options)):
        state, exact = flow(mesh, options.degree, options.pressure)
        sigma, u, p = state.subfunctions
        for field, name in ((sigma, "stress"), (u, "velocity"), (p, "pressure")):
            field.rename(name)
        study.add(
            size=h,
            velocity=errornorm(exact, u),
            stress=errornorm(nabla_grad(exact), sigma),
            divergence=norm(div(u)),
            save=fields([sigma, u, p]),
        )
    return study


if __name__ == "__main__":
    run(main)

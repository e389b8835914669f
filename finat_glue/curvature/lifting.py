"""The lifted curvature, and the classical curvatures that follow from it."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from firedrake import DirichletBC, Function, TestFunction, TrialFunction, assemble, solve
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from finat_glue.curvature.forms import boundary_curvature_form, curvature_form
from finat_glue.curvature.metric import (
    integration_degree,
    inverse_metric,
    mesh_of,
    polynomial_degree,
    pull_back,
)
from finat_glue.integration.faces import Faces

MASS_SOLVER = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-14,
    "ksp_atol": 0,
    "pc_type": "bjacobi",
    "sub_pc_type": "icc",
}


def lift_curvature(
    g: Expr,
    V: WithGeometry,
    *,
    bcs: DirichletBC | Sequence[DirichletBC] | None = None,
    boundary_metric: Expr | None = None,
    quadrature_degree: int | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
) -> Function:
    """Return the Q in `V` with ∫ ⟨Q, U⟩ ω = F(U) for all U, in the inner product of `g`.

    Q is the Gauss curvature in 2D and minus the Einstein tensor in 3D. Where the boundary has
    neither `bcs` nor `boundary_metric`, Q also holds the boundary's own curvature.

    Parameters
    ----------
    g, quadrature_degree
        As for `curvature_form`.
    V
        An (N - 2, N - 2, 0) space.
    bcs
        The known trace of Q on all or part of the boundary.
    boundary_metric
        The exact metric, whose boundary terms are subtracted from F where there are no `bcs`.
    solver_parameters
        PETSc options for the mass matrix, in place of conjugate gradients.
    """
    test = TestFunction(V)
    # Assembled one by one, the forms share their kernels between calls with different options.
    load = assemble(curvature_form(g, test, quadrature_degree=quadrature_degree))
    if boundary_metric is not None:
        load -= assemble(boundary_curvature_form(boundary_metric, test, quadrature_degree))

    mesh, test_degree = mesh_of(test), polynomial_degree(test)
    metric, Q, U = (pull_back(field, mesh) for field in (g, TrialFunction(V), test))
    if U.ufl_shape:
        inverse = ufl.inv(metric)
        Q = inverse * Q * inverse
    degree = max(integration_degree(g, mesh, test_degree, quadrature_degree), 2 * test_degree)
    cells = Faces(mesh, mesh.topological_dimension)
    mass = cells.integral(ufl.inner(Q, U) * ufl.sqrt(ufl.det(metric)), degree)
    lifted = Function(V, name="curvature")
    parameters = dict(solver_parameters or MASS_SOLVER)
    solve(assemble(mass, bcs=bcs), lifted, load, solver_parameters=parameters)
    return lifted


def scalar_curvature(g: Expr, lifted: Expr) -> Expr:
    """Return the scalar curvature S from the metric and its lifted curvature."""
    return 2 * (ufl.inner(inverse_metric(g), lifted) if lifted.ufl_shape else lifted)


def einstein_curvature(g: Expr, lifted: Expr) -> Expr:
    """Return the covariant Einstein tensor Ric - S g / 2, which is zero in 2D."""
    return -lifted if lifted.ufl_shape else ufl.zero(*g.ufl_shape)


def ricci_curvature(g: Expr, lifted: Expr) -> Expr:
    """Return the covariant Ricci tensor."""
    return einstein_curvature(g, lifted) + scalar_curvature(g, lifted) / 2 * g


def riemann_curvature(g: Expr, lifted: Expr) -> Expr:
    """Return the covariant Riemann tensor R_ijkl, with R(X, Y, Y, X) > 0 on a sphere."""
    # Below four dimensions it is the double wedge of the metric with the Schouten tensor.
    P = ricci_curvature(g, lifted) - scalar_curvature(g, lifted) / 4 * g
    i, j, k, n = ufl.indices(4)
    entry = P[i, n] * g[j, k] + P[j, k] * g[i, n] - P[i, k] * g[j, n] - P[j, n] * g[i, k]
    return ufl.as_tensor(entry, (i, j, k, n))

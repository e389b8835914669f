"""The lifted curvature: the distribution as a field."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from firedrake import (
    DirichletBC,
    Function,
    TestFunction,
    TrialFunction,
    assemble,
    solve,
)
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import annotate_tape
from ufl.core.expr import Expr

from finat_glue.calculus.components import inverse_and_determinant, pull_back, symmetric
from finat_glue.calculus.degrees import integration_degree, polynomial_degree
from finat_glue.curvature.forms import boundary_curvature_form, curvature_form
from finat_glue.elements.compounds import transform
from finat_glue.integration.faces import Faces
from finat_glue.solvers.mass import solve_by_cells

#: Symmetric Gauss-Seidel. Incomplete factors break down on cells that are thin in the metric.
MASS_SOLVER = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-14,
    "ksp_atol": 0,
    "ksp_max_it": 20000,
    "pc_type": "sor",
}
#: The same for half the work. In parallel, PETSc's version fails on some ranks for some spaces.
SERIAL_MASS_SOLVER = MASS_SOLVER | {"pc_type": "eisenstat"}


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

    Q is the double Hodge star of the Riemann tensor: the Gauss curvature in 2D, and minus the
    Einstein tensor in 3D. Where the boundary has neither `bcs` nor `boundary_metric`, Q also holds
    the boundary's own curvature.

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
    # But Firedrake's adjoint goes wrong for an assembled load, if the matrix depends on a control.
    prepare = (lambda form: form) if annotate_tape() else assemble
    load = prepare(curvature_form(g, test, quadrature_degree=quadrature_degree))
    if boundary_metric is not None:
        load -= prepare(boundary_curvature_form(boundary_metric, test, quadrature_degree))

    exact_degree = 2 * polynomial_degree(test)
    degree = integration_degree(g, V.mesh(), polynomial_degree(test), quadrature_degree)
    mass = mass_form(g, V, max(degree, exact_degree))
    lifted = Function(V, name="curvature")
    if V.mesh().topological_dimension > 3 and not solver_parameters and not annotate_tape():
        conditions = [bcs] if isinstance(bcs, DirichletBC) else bcs or []
        solve_by_cells(mass, load, lifted, conditions, options_prefix="lifting_")
    else:
        default = SERIAL_MASS_SOLVER if V.comm.size == 1 else MASS_SOLVER
        solve(mass == load, lifted, bcs=bcs, solver_parameters=dict(solver_parameters or default))
    return lifted


def mass_form(g: Expr, V: WithGeometry, degree: int) -> ufl.Form:
    """Return ∫ ⟨Q, U⟩ ω in the metric `g`, for Q and U in an (N - 2, N - 2, 0) space."""
    mesh = V.mesh()
    dim = mesh.topological_dimension
    inverse, determinant = inverse_and_determinant(symmetric(pull_back(g, mesh)))
    Q, U = (pull_back(field, mesh, dim - 2) for field in (TrialFunction(V), TestFunction(V)))
    raised = transform(inverse, Q, dim - 2, dim - 2)
    return Faces(mesh, dim).integral(ufl.inner(raised, U) * ufl.sqrt(determinant), degree)

"""The lifted curvature: the distribution as a field."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    TensorFunctionSpace,
    TestFunction,
    assemble,
)
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import annotate_tape, stop_annotating
from ufl.core.expr import Expr

from fiat_doubleforms.elements.cells import Array
from finat_glue.curvature.forms import admitted, tested, tested_on_the_boundary
from finat_glue.curvature.products import Product
from finat_glue.elements.reference_values import cell_vertices
from finat_glue.integration.estimates import polynomial_degree
from finat_glue.metric.components import inverse_and_determinant, pull_back, symmetric
from finat_glue.metric.tensor import MetricTensor


def lift_curvature(
    g: Expr,
    V: WithGeometry,
    *,
    bcs: DirichletBC | Sequence[DirichletBC] | None = None,
    boundary_metric: Expr | None = None,
    quadrature_degree: int | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    signature: str = "riemannian",
    allow_slivers: bool = False,
) -> Function:
    """Return the Q in `V` with ∫ ⟨Q, U⟩ ω = F(U) for all U, in the inner product of `g`.

    Q is the double Hodge star of the Riemann tensor: the Gauss curvature in 2D, and minus the
    Einstein tensor in 3D. The boundary's own curvature stays out of it. Next to a boundary, Q has
    its full order of convergence only with `bcs` or `boundary_metric`.

    Parameters
    ----------
    g, quadrature_degree, signature
        As for `curvature_form`.
    V
        An (N - 2, N - 2, 0) space.
    bcs
        The known trace of Q on all or part of the boundary. In a space-time of three or four
        dimensions their values must be the whole of Q there, and smooth inside.
    boundary_metric
        The exact metric, whose boundary terms are subtracted from F where there are no `bcs`. The
        default is `g` itself.
    solver_parameters
        PETSc options for the mass matrix, in place of conjugate gradients. Either way, PETSc's
        options after the prefix ``lifting_`` take precedence.
    allow_slivers
        Whether to go on with cells that are flat or very thin in the metric. Q can be far off.

    Examples
    --------
    Poincaré's half plane has the curvature -1.

    >>> from firedrake import Identity, SpatialCoordinate, UnitSquareMesh
    >>> from finat_glue import DoubleFormSpace
    >>> mesh = UnitSquareMesh(16, 16)
    >>> exact = Identity(2) / (1 + SpatialCoordinate(mesh)[1]) ** 2
    >>> g = Function(DoubleFormSpace(mesh, 1, 1, 1, 0)).interpolate(exact)
    >>> K = lift_curvature(g, DoubleFormSpace(mesh, 1, 0, 0, 0))
    >>> print(f"{K([0.5, 0.5]):.2f}")
    -1.00
    """
    test = TestFunction(V)
    mesh = V.mesh()
    conditions = [bcs] if isinstance(bcs, DirichletBC) else list(bcs or ())
    admission = admitted(g, test, quadrature_degree, signature)
    sign = admission.metric.sign
    chart = admission.metric.reference
    h = _positive_metric(admission.metric) if sign < 0 else None
    if not allow_slivers:
        admission.require_shapes(h)
    # Assembled one by one, the forms share their kernels between calls with different options.
    # But Firedrake's adjoint goes wrong for an assembled load, if the matrix depends on a control.
    prepare = (lambda form: form) if annotate_tape() else assemble
    load = prepare(tested(admission, test, with_boundary=boundary_metric is not None))
    if boundary_metric is not None:
        outer = admitted(boundary_metric, test, quadrature_degree, signature, boundary_only=True)
        load -= prepare(tested_on_the_boundary(outer, test))

    exact = 2 * polynomial_degree(test)
    degree = max(exact, admission.degree)
    metric = chart.metric
    determinant = chart.determinant
    in_g = Product(V, chart.inverse, ufl.sqrt(sign * determinant), degree)
    if h is None or mesh.topological_dimension == 2:
        return in_g.solve(load, conditions, solver_parameters)

    # An indefinite product gives no stable method. So find the P that stands for F in a positive
    # metric h, and then project the Q that P stands for.
    raising, volume = inverse_and_determinant(symmetric(pull_back(Constant(h), mesh)))
    bending = 2 * (mesh.ufl_coordinate_element().degree() - 1)
    in_h = Product(V, raising, ufl.sqrt(volume), exact + bending)
    project = partial(in_h.solve, options=solver_parameters)
    known = [
        bc.reconstruct(g=project(prepare(in_g.form(_whole_value(bc))), []))
        if bc.function_arg != 0
        else bc
        for bc in conditions
    ]
    lowered = Product(
        V, symmetric(raising * metric * raising), volume / ufl.sqrt(-determinant), degree
    )
    return project(prepare(lowered.form(project(load, known))), conditions)


@stop_annotating()
def _positive_metric(metric: MetricTensor) -> Array:
    """Return the mean of g with its time reflected, in the frame in which the cells are isotropic.

    It follows units and boosts. One that is far from g would let the errors of large components
    swamp the small ones.
    """
    mesh = metric.mesh
    corners = cell_vertices(mesh)[: mesh.cell_set.size]
    comm = mesh.comm
    arms = corners - corners.mean(axis=1, keepdims=True)
    spread = comm.allreduce(np.einsum("cvi,cvj->ij", arms, arms))
    units = np.sqrt(np.where(np.diag(spread), np.diag(spread), 1))
    # The shift serves an embedded mesh that lies in a plane.
    root = np.linalg.cholesky(spread / np.outer(units, units) + 1e-13 * np.eye(len(units)))
    frame = units[:, None] * root
    coframe = np.linalg.inv(root) / units
    values = Function(TensorFunctionSpace(mesh, "DG", 0)).interpolate(metric.g).dat.data_ro.real
    sizes, axes = np.linalg.eigh(frame.T @ values @ frame)
    total = comm.allreduce(np.einsum("cia,ca,cja->ij", axes, abs(sizes), axes))
    return coframe.T @ total @ coframe / comm.allreduce(len(corners))


def _whole_value(bc: DirichletBC) -> Expr:
    """Refuse a field of which only the trace was set: raising its indices needs the rest too."""
    value = bc.function_arg
    if isinstance(value, Function):
        data = value.dat.data_ro
        comm = value.comm
        others = np.delete(data, bc.nodes[bc.nodes < len(data)])
        size, inside, anywhere = comm.allreduce(np.array([len(others), others.any(), data.any()]))
        if size and anywhere and not inside:
            raise ValueError(
                "In a space-time the value of a DirichletBC must be the whole lifting, not only "
                "its trace. Give it an expression or its interpolant, or use boundary_metric."
            )
    return value

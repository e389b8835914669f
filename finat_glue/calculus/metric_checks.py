"""What a metric, its mesh and the fields that are differentiated must satisfy."""

import ufl
from firedrake import MeshGeometry
from ufl.algorithms import extract_type
from ufl.classes import FormArgument
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from finat_glue.calculus.degrees import integration_degree
from finat_glue.calculus.recognition import Continuity, element_of, recognise
from finat_glue.calculus.signature import SignatureCheck, sign_of
from finat_glue.elements.compounds import axes


def check_metric(
    g: Expr, *, quadrature_degree: int | None = None, signature: str = "riemannian"
) -> None:
    """Raise a ValueError that names a cell unless `g` is symmetric and has this signature.

    It is checked at the quadrature points of cells, facets and bones. In a space-time no facet or
    bone may be null, and a spacelike bone needs four light rays. Collective over the ranks.
    """
    checked_metric(g, mesh_of(g), 0, quadrature_degree, sign_of(signature))


def checked_metric(
    g: Expr,
    mesh: MeshGeometry,
    test_degree: int,
    requested: int | None,
    sign: int = 1,
    *,
    boundary_only: bool = False,
) -> int:
    """Refuse a metric that has no distributional curvature. Return the quadrature degree."""
    require_trace_continuity("The metric", g, mesh, 1)
    dim, degree = mesh.topological_dimension, integration_degree(g, mesh, test_degree, requested)
    dims, typed = range(dim - 2, dim + 1 - boundary_only), (dim - 1, dim - 2)
    SignatureCheck(g, mesh, sign, degree, dims, typed=typed, boundary_only=boundary_only).require()
    return degree


def mesh_of(*expressions: Expr) -> MeshGeometry:
    """Return the one mesh of simplices on which the expressions live."""
    meshes = {extract_unique_domain(ufl.as_ufl(each)) for each in expressions} - {None}
    if not meshes:
        raise ValueError(
            "This metric is constant, and so names no mesh. Interpolate it into a (1, 1, 0) space."
        )
    if len(meshes) != 1:
        raise ValueError(f"The metric and the test field must be on one mesh, not {len(meshes)}.")
    (mesh,) = meshes
    require_cells("Curvature", mesh)
    return mesh


def require_trace_continuity(role: str, field: Expr, mesh: MeshGeometry, k: int) -> None:
    """Refuse a field, or a part of a mixed one, that is no (k, k, 0)-form. Others are on trust."""
    shape = axes(mesh.geometric_dimension, k, k)
    suitable = field.ufl_shape == shape
    if element_of(field) is not None:
        form, _ = recognition = recognise(field)
        suitable &= recognition.continuity(k, k) is not Continuity.BROKEN
        suitable &= form is None or not form.is_ours or form.summands == (0,)
    if not suitable:
        raise ValueError(
            f"{role} must lie in DoubleFormSpace(mesh, degree, {k}, {k}, 0) or be as continuous, "
            f"with shape {shape}."
        )
    require_gradient(role, field, mesh)


def require_cells(role: str, mesh: MeshGeometry) -> None:
    """Refuse a mesh that is not one of simplices in two to four dimensions."""
    if (name := mesh.ufl_cell().cellname) not in ("triangle", "tetrahedron", "pentatope"):
        raise ValueError(f"{role} needs triangles, tetrahedra or pentatopes, not {name} cells.")


def require_gradient(role: str, field: Expr, mesh: MeshGeometry) -> None:
    """Refuse a field whose gradient UFL would take for zero."""
    if mesh.is_piecewise_linear_simplex_domain():
        return
    elements = [part.ufl_element() for part in extract_type(field, FormArgument)]
    if any(each.is_cellwise_constant() and not each.pullback.is_identity for each in elements):
        raise ValueError(
            f"{role} holds one of Firedrake's own Piola-mapped elements of degree 0, whose "
            "gradient is lost on curved cells. Use a DoubleFormSpace."
        )

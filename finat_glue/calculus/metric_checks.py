"""What a metric, its mesh and the fields that are differentiated must satisfy."""

import ufl
from firedrake import MeshGeometry
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from finat_glue.calculus.degrees import integration_degree
from finat_glue.calculus.recognition import element_of, recognise
from finat_glue.calculus.requirements import require_derivatives, require_periodicity, ways_out
from finat_glue.calculus.signature import SignatureCheck, sign_of
from finat_glue.elements.compounds import axes
from finat_glue.elements.families import FAMILIES
from finat_glue.elements.wrappers import our_leaves
from finat_glue.meshes.checks import require_sound_mesh


def check_metric(
    g: Expr, *, quadrature_degree: int | None = None, signature: str = "riemannian"
) -> None:
    """Raise a ValueError that names a cell unless `g` is symmetric and has this signature.

    It is checked at the quadrature points of cells, facets and bones. In a space-time no facet or
    bone may be null, and a spacelike bone needs four light rays. Collective over the ranks.
    """
    g = ufl.as_ufl(g)
    mesh, sign = mesh_of(g), sign_of(signature)
    require_metric(g, mesh)
    dim, degree = mesh.topological_dimension, integration_degree(g, mesh, 0, quadrature_degree)
    SignatureCheck(
        g, mesh, sign, degree, range(dim - 2, dim + 1), typed=(dim - 1, dim - 2)
    ).require()


def require_metric(g: Expr, mesh: MeshGeometry) -> None:
    """Refuse a metric that has no distributional curvature, whatever its values are."""
    require_trace_continuity("The metric", g, mesh, 1, derivatives=2)
    require_sound_mesh(mesh)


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


def require_trace_continuity(
    role: str, field: Expr, mesh: MeshGeometry, k: int, *, derivatives: int = 0
) -> None:
    """Refuse what is not known to be a (k, k, 0)-form with a continuous trace."""
    shape, space = (
        axes(mesh.geometric_dimension, k, k),
        f"DoubleFormSpace(mesh, degree, {k}, {k}, 0)",
    )
    problem = f"{role} must lie in {space} or be as continuous"
    if field.ufl_shape != shape:
        raise ValueError(f"{problem}, with shape {shape}, not {field.ufl_shape}.")
    if any(FAMILIES[leaf.family()].summands != (0,) for leaf in our_leaves(element_of(field))):
        raise ValueError(f"{problem}, and have no other summands.")
    if not recognise(field, mesh).has_trace((k, k, None), mesh):
        raise ValueError(f"{problem}, and its trace may jump. {ways_out('that space')}")
    require_periodicity(role, field, mesh, space)
    require_derivatives(role, field, mesh, derivatives, space)


def require_cells(role: str, mesh: MeshGeometry) -> None:
    """Refuse a mesh that is not one of simplices in two to four dimensions."""
    if (name := mesh.ufl_cell().cellname) not in ("triangle", "tetrahedron", "pentatope"):
        raise ValueError(f"{role} needs triangles, tetrahedra or pentatopes, not {name} cells.")

"""What a metric, its mesh and the fields that are differentiated must satisfy."""

import numpy as np
import ufl
from firedrake import MeshGeometry, TestFunction, VectorFunctionSpace, assemble
from pyadjoint import stop_annotating
from ufl.algorithms import extract_type
from ufl.classes import FormArgument
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from finat_glue.calculus.components import pull_back, symmetric
from finat_glue.calculus.degrees import integration_degree
from finat_glue.calculus.recognition import Continuity, element_of, recognise
from finat_glue.elements.compounds import axes, compound
from finat_glue.elements.reference_values import cell_vertices
from finat_glue.integration.faces import Faces, over_faces

#: Relative to the diagonal, these separate round-off from asymmetry and from a flat cell.
MAX_ASYMMETRY = 1e-8
MIN_PIVOT = 1e-14


def check_metric(g: Expr, *, quadrature_degree: int | None = None) -> None:
    """Raise a ValueError that names a cell unless `g` is symmetric and positive definite.

    It is checked at the quadrature points of cells, facets and bones. Collective over the ranks.
    """
    checked_metric(g, mesh_of(g), 0, quadrature_degree)


def checked_metric(
    g: Expr,
    mesh: MeshGeometry,
    test_degree: int,
    requested: int | None,
    *,
    boundary_only: bool = False,
) -> int:
    """Refuse a metric that has no distributional curvature. Return the quadrature degree."""
    require_trace_continuity("The metric", g, mesh, 1)
    degree = integration_degree(g, mesh, test_degree, requested)
    require_positive(g, mesh, degree, boundary_only)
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


def require_positive(g: Expr, mesh: MeshGeometry, degree: int, boundary_only: bool = False) -> None:
    """Refuse a metric that is bad at a quadrature point of any face, or of one on the boundary."""
    dim, metric = mesh.topological_dimension, pull_back(g, mesh)
    previous, upper = 1, symmetric(metric)
    # In complex mode an imaginary part counts as asymmetry.
    asymmetry = sum(abs(metric[index] - ufl.real(upper[index])) for index in np.ndindex(dim, dim))
    good = ufl.le(asymmetry, MAX_ASYMMETRY * ufl.real(ufl.tr(metric)))
    for size in range(1, dim + 1):
        minor = ufl.real(compound(upper, size)[0, 0])
        good = ufl.And(good, ufl.gt(minor, MIN_PIVOT * previous * abs(upper[size - 1, size - 1])))
        previous = minor
    # Kernels are compiled with fast math, where only arithmetic is sure to pass a NaN on.
    faults = ufl.as_vector([ufl.conditional(good, 0, 1), ufl.tr(metric)])
    test = TestFunction(VectorFunctionSpace(mesh, "DG", 0, dim=2))
    density, dims = ufl.inner(faults, test), tuple(range(dim - 2, dim + 1 - boundary_only))
    if boundary_only:
        density = on_boundary([Faces(mesh, d) for d in dims], density)
    with stop_annotating():
        sums = assemble(over_faces(density, mesh, dims, degree))
    by_cell = sums.dat.data_ro[sums.function_space().cell_node_map().values[:, 0]]
    bad = np.flatnonzero((by_cell[:, 0] != 0) | ~np.isfinite(by_cell[:, 1]))
    if count := mesh.comm.allreduce(len(bad)):
        vertices, rank = cell_vertices(mesh).round(6), mesh.comm.rank
        names = [f"cell {c} of rank {rank}, with vertices {vertices[c].tolist()}" for c in bad[:1]]
        raise ValueError(
            f"The {'boundary ' * boundary_only}metric is not symmetric positive definite in "
            f"{mesh.comm.allreduce(names)[0]}, and in {count - 1} more. Set it before use, refine "
            "the mesh, or correct edge lengths that fit no simplex."
        )


def on_boundary(faces: list[Faces], density: Expr) -> Expr:
    """Return `density` on boundary faces and zero on the others, where it need not be defined."""
    flag = ufl.real(sum(each.coefficient(each.on_boundary) for each in faces))
    return ufl.conditional(ufl.gt(flag, 0.5), density, 0)

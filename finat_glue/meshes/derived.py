"""The geometry of a refined mesh or a submesh.

Firedrake takes it from the plex, which knows neither curved cells nor coordinates that have moved.
"""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from firedrake import (
    CoordinatelessFunction,
    Function,
    FunctionSpace,
    HierarchyBase,
    MeshGeometry,
    VectorFunctionSpace,
)
from firedrake.cython.mgimpl import coarse_to_fine_cells
from firedrake.mesh import make_mesh_from_coordinates, make_mesh_from_mesh_topology
from pyadjoint import stop_annotating

from fiat_doubleforms.algebra.multiindex import exponents_of_degree
from fiat_doubleforms.batches import batches
from fiat_doubleforms.elements.cells import Array, Indices, unit_vertices
from finat_glue.elements.reference_values import (
    cell_vertices,
    fiat_element,
    local_coefficients,
    set_values_at,
)
from finat_glue.hooks import Patch
from finat_glue.meshes import ancestors
from finat_glue.meshes.groups import groups_of

#: For each own cell of a child: its parent's cell, and its vertices in that one's reference cell.
Places = tuple[Indices, Array]
#: Bisection puts a child's vertices at multiples of the inverse of this.
FINEST = 2**20
POLYNOMIALS = ("Lagrange", "Discontinuous Lagrange", "Bernstein")
#: What Firedrake records on a mesh that it has derived.
ORIGINS = (
    "submesh_parent",
    "_adaptive_parent",
    "_adaptive_fine_to_coarse_points",
    "_distribution_parameters",
    "_did_reordering",
)


def _is_curved(mesh: MeshGeometry) -> bool:
    return mesh.ufl_cell().is_simplex and mesh.ufl_coordinate_element().degree() > 1


def _is_broken(mesh: MeshGeometry) -> bool:
    return mesh.coordinates.function_space().finat_element.is_dg()


def _is_ours(mesh: object) -> bool:
    return groups_of(mesh, "cell") is not None


def _has_plain_coordinates(mesh: MeshGeometry) -> bool:
    """Return whether each cell is the image of a simplex under any polynomial of one degree."""
    element = mesh.ufl_coordinate_element()
    basis = mesh.coordinates.function_space().finat_element
    return (
        mesh.ufl_cell().is_simplex
        and element.family() in POLYNOMIALS
        and not basis.complex.is_macrocell()
    )


def _must_inherit(parent: MeshGeometry, child: MeshGeometry, *, is_level: bool = False) -> bool:
    """Return whether to correct `child`, or else leave it to be checked by the first space of ours.

    This goes by the elements, and so needs no communication. The levels of Firedrake's own curved
    meshes are left: scripts curve them, or project them.
    """
    has_mixed_cells = "_coordinates" not in vars(parent)
    if has_mixed_cells or getattr(child, "_made_from_coordinates", False):
        return False
    if _has_plain_coordinates(parent) and child.topological_dimension > 0:
        loses_periodicity = _is_broken(parent) and not _is_broken(child)
        # Ours are equispaced.
        is_glued = loses_periodicity and parent.ufl_coordinate_element().variant() == "equispaced"
        if _is_ours(parent) or (is_glued if is_level else loses_periodicity or _is_curved(parent)):
            return True
    ancestors.remember(parent, child)
    return False


@stop_annotating()
def _inherit(
    parent: MeshGeometry, child: MeshGeometry, locate: Callable[[MeshGeometry], Places]
) -> MeshGeometry:
    """Return `child` with its parent's geometry. `locate` takes the parent as its plex has it."""
    keeps_its_degree = _is_ours(parent) and _is_curved(parent)
    places = parent.coordinates.dat.data_ro
    if not keeps_its_degree and not ancestors.is_off_its_plex(parent, places):
        return child
    element = parent.ufl_coordinate_element().reconstruct(cell=child.ufl_cell())
    dim = child.topological_dimension
    degree = element.degree()
    lattice = np.array(exponents_of_degree(dim + 1, degree)) / degree
    cells, corners = locate(make_mesh_from_mesh_topology(parent.topology, parent.name))
    images = _images(parent, cells, lattice @ corners)
    # The halo's cells may have their parents on another rank.
    by_cell = Function(VectorFunctionSpace(child, "DG", 0, dim=np.prod(images.shape[1:])))
    rows = by_cell.cell_node_map().values_with_halo[:, 0]
    by_cell.dat.data_wo[rows[: len(cells)]] = images.reshape(len(cells), by_cell.ufl_shape[0])
    images = by_cell.dat.data_ro_with_halos[rows].reshape(len(rows), *images.shape[1:], 1)

    space = FunctionSpace(child.topology, element)
    coordinates = CoordinatelessFunction(space, name=child.coordinates.name())
    set_values_at(coordinates, lattice[:, 1:], images)
    result = make_mesh_from_coordinates(coordinates, child.name, child.tolerance)
    vars(result).update({name: value for name, value in vars(child).items() if name in ORIGINS})
    return result


def _images(mesh: MeshGeometry, cells: Indices, points: Array) -> Array:
    """Map reference points, with axes (cell, point, coordinate), each by its own cell."""
    element = fiat_element(mesh.coordinates)
    nodes = local_coefficients(mesh.coordinates).real
    images = np.zeros((*points.shape[:2], mesh.geometric_dimension))
    for batch in batches(len(cells), points.shape[1] * nodes.shape[1]):
        table = element.tabulate(0, np.concatenate(points[batch]))[(0,) * points.shape[2]]
        images[batch] = table.T.reshape(len(batch), points.shape[1], -1) @ nodes[cells[batch]]
    return images


def _refined(parent: MeshGeometry, child: MeshGeometry, sources: Indices) -> MeshGeometry:
    def locate(straight: MeshGeometry) -> Places:
        cells = coarse_to_fine_cells(parent, child, sources)[1][:, 0]
        outer = cell_vertices(straight)[cells]
        inner = cell_vertices(child)[: len(cells)]
        edges = outer[:, 1:] - outer[:, :1]
        is_flat = len(cells) > 0 and (np.linalg.matrix_rank(edges) < edges.shape[1]).any()
        if parent.comm.allreduce(bool(is_flat or (cells < 0).any())):
            raise NotImplementedError(
                "The geometry of this mesh cannot be carried to a refined one. Read its file "
                "again, and refine that."
            )
        corners = (inner - outer[:, :1]) @ np.linalg.pinv(edges)
        return cells, np.round(corners * FINEST) / FINEST

    return _inherit(parent, child, locate)


def _part(parent: MeshGeometry, child: MeshGeometry) -> MeshGeometry:
    def locate(_: MeshGeometry) -> Places:
        plex = parent.topology_dm
        dim = parent.topological_dimension
        closures = child.topology_dm.getSubpointIS().indices[child.cell_closure]
        closures = closures[: child.cell_set.size]
        points = closures[:, -1]
        if child.topological_dimension < dim:
            points = np.array([plex.getSupport(facet)[0] for facet in points], dtype=int)
        cells = np.argsort(parent.cell_closure[:, -1])[points]
        own = closures[:, : child.topological_dimension + 1, None]
        return cells, (own == parent.cell_closure[cells, None, : dim + 1]) @ unit_vertices(dim)

    return _inherit(parent, child, locate)


def _mesh(original: Callable[..., MeshGeometry], meshfile: Any, **kwargs: Any) -> MeshGeometry:
    """A script may have imported `Submesh` before us, but that calls this."""
    mesh = original(meshfile, **kwargs)
    parent = kwargs.get("submesh_parent")
    if parent is None or not _must_inherit(parent, mesh):
        return mesh
    return _part(parent, mesh)


def _adapt(original: Callable[..., MeshGeometry], mesh: Any, cell_marker: Any) -> MeshGeometry:
    child = original(mesh, cell_marker)
    if not _must_inherit(mesh, child):
        return child
    return _refined(mesh, child, child._adaptive_fine_to_coarse_points)


def _hierarchy(
    original: Callable[..., None],
    self: HierarchyBase,
    meshes: Sequence[MeshGeometry],
    coarse_to_fine_cells: Any = None,
    fine_to_coarse_cells: Any = None,
    refinements_per_level: int = 1,
    nested: bool = False,
    fine_to_coarse_points: Mapping[Fraction, Indices] | None = None,
) -> None:
    meshes = list(meshes)
    for level in range(1, len(meshes)):
        parent, child = meshes[level - 1 : level + 1]
        sources = (fine_to_coarse_points or {}).get(Fraction(level, refinements_per_level))
        if sources is None or child.submesh_parent is not None:
            continue
        if _must_inherit(parent, child, is_level=True):
            meshes[level] = _refined(parent, child, sources)
    cells = coarse_to_fine_cells, fine_to_coarse_cells
    original(self, meshes, *cells, refinements_per_level, nested, fine_to_coarse_points)


PATCHES = [
    Patch("firedrake.mesh:Mesh", _mesh),
    Patch("firedrake.adapt:refine_marked_elements", _adapt),
    Patch("firedrake.mg.mesh:HierarchyBase.__init__", _hierarchy),
    *ancestors.PATCHES,
]

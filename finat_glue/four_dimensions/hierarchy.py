"""`MeshHierarchy` for pentatopes. Each rank subdivides its own cells, and keeps their children.

The levels have the cells and the vertex numbers of ``Triangulation.subdivide(2)``.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from firedrake import CoordinatelessFunction, FunctionSpace, HierarchyBase, Mesh, MeshGeometry
from firedrake.utils import IntType
from mpi4py import MPI
from pyadjoint import stop_annotating

from fiat_doubleforms.algebra.arguments import natural
from fiat_doubleforms.elements.cells import Indices, barycentric
from fiat_doubleforms.meshes.connectivity import Connectivity, distinct_rows
from fiat_doubleforms.meshes.subdivision import child_corners, children_of, vertex_names
from finat_glue.elements.reference_values import (
    fiat_element,
    local_coefficients,
    set_local_coefficients,
)
from finat_glue.four_dimensions.cell import DIM
from finat_glue.four_dimensions.plex import LABELS, PentatopePlex, cell_slabs, unavailable
from finat_glue.four_dimensions.slabs import Slabs, send
from finat_glue.four_dimensions.topology import mesh_topology
from finat_glue.hooks import Patch
from finat_glue.strata import label_values, set_stratum, stratum

CHILDREN = 2**DIM


@stop_annotating()
def _hierarchy(
    mesh: MeshGeometry,
    refinement_levels: int = 0,
    refinements_per_level: int = 1,
    netgen_flags: Any = None,
    reorder: bool | None = None,
    distribution_parameters: Any = None,
    callbacks: Any = None,
    mesh_builder: Any = None,
    nested: bool = True,
) -> HierarchyBase:
    """PETSc cannot refine a pentatope."""
    if netgen_flags or distribution_parameters or callbacks:
        raise unavailable(
            "netgen_flags, distribution_parameters or callbacks for a hierarchy",
            "Leave them out, and move the coordinates of the levels afterwards.",
        )
    step = natural("refinements_per_level", refinements_per_level, least=1)
    count = natural("refinement_levels", refinement_levels) * step
    cell_slabs(mesh.comm, mesh.topology_dm.slabs.count * CHILDREN ** min(count, 20))
    meshes = [mesh]
    down = {}
    up: dict[Fraction, Indices | None] = {Fraction(0): None}
    for level in range(count):
        coarse = meshes[-1]
        fine, parents, places = _refined(coarse)
        fine.topology_dm.setRefineLevel(level + 1)
        own = np.arange(fine.cell_set.size)
        children = np.empty((coarse.cell_set.size, CHILDREN), dtype=IntType)
        children[parents[own], places[own]] = own
        down[Fraction(level, step)] = children
        up[Fraction(level + 1, step)] = parents[own, None].astype(IntType)
        meshes.append(fine)
    return HierarchyBase(meshes, down, up, step, nested)


def _refined(coarse: MeshGeometry) -> tuple[MeshGeometry, Indices, Indices]:
    """Return the next level, and for each of its cells the parent and its place among 16."""
    plex = coarse.topology_dm
    order = coarse.cell_closure[:, -1]
    vertices = children_of(_new_vertices(coarse.comm, plex.cell_vertices), DIM, 2)
    owned = np.repeat(np.argsort(order) < coarse.cell_set.size, CHILDREN)
    facets = Connectivity(vertices).cell_faces(DIM - 1)
    kept = np.flatnonzero(np.isin(facets, facets[owned]).any(axis=1))
    parents, places = np.divmod(kept, CHILDREN)
    slabs = Slabs(coarse.comm, CHILDREN * plex.slabs.count)
    numbers = CHILDREN * plex.cell_numbers[parents] + places
    fine = PentatopePlex.of_own_cells(slabs, numbers, vertices[kept], owned[kept])
    _inherit_marks(plex, fine, parents, places)

    name = f"{coarse.name}_refined"
    topology = mesh_topology(fine, name)
    cells = topology.cell_closure[:, -1]
    parents = np.argsort(order)[parents[cells]]
    places = places[cells]
    space = FunctionSpace(topology, coarse.ufl_coordinate_element())
    coordinates = CoordinatelessFunction(space, name=f"{name}_coordinates")
    element = fiat_element(coordinates)
    nodes = local_coefficients(coarse.coordinates)
    points = barycentric(np.array([next(iter(f.get_point_dict())) for f in element.dual_basis()]))
    images = np.empty((len(cells), *nodes.shape[1:]), dtype=nodes.dtype)
    for place, corners in enumerate(child_corners(DIM, 2)):
        weights = element.tabulate(0, points @ corners[:, 1:])[(0,) * DIM].T
        # Exact weights keep vertices where they are, and flat sides flat.
        simple = np.round(weights * 1024) / 1024
        weights = np.where(abs(weights - simple) < 1e-13, simple, weights)
        images[places == place] = weights @ nodes[parents[places == place]]
    set_local_coefficients(coordinates, images)
    return Mesh(coordinates, name=name, tolerance=coarse.tolerance), parents, places


def _new_vertices(comm: MPI.Intracomm, vertices: Indices) -> Indices:
    """Number the cells' vertices and midpoints over all ranks, in the order of their names."""
    names = vertex_names(vertices, 2)
    here, places = distinct_rows(names.reshape(-1, 2))
    slabs = Slabs(comm, comm.allreduce(int(names.max(initial=0)), MPI.MAX) + 1)
    asked = np.stack([np.full(len(here), comm.rank), np.arange(len(here))], axis=1)
    _, arrived, asked = slabs.send(here[:, 0], here, asked)
    distinct, numbers = distinct_rows(arrived)
    numbers, positions = send(
        comm, asked[:, 0], numbers + (comm.exscan(len(distinct)) or 0), asked[:, 1]
    )
    return numbers[np.argsort(positions)][places].reshape(names.shape[:2])


def _inherit_marks(
    coarse: PentatopePlex, fine: PentatopePlex, parents: Indices, places: Indices
) -> None:
    # Whether the facet opposite a child's vertex lies in that opposite its parent's vertex.
    involved = child_corners(DIM, 2) > 0
    within = involved.sum(axis=1, keepdims=True) == involved
    for kind, label in LABELS.items():
        for value in label_values(coarse, label):
            marked = np.isin(coarse.markable(kind), stratum(coarse, label, value))[parents]
            if kind == "facet_marks":
                marked = (within[places] & marked[:, None]).any(axis=2)
            set_stratum(fine, label, value, fine.markable(kind)[marked])


def _dispatch(
    original: Callable[..., HierarchyBase], mesh: Any, *rest: Any, **options: Any
) -> HierarchyBase:
    if isinstance(getattr(mesh, "topology_dm", None), PentatopePlex):
        return _hierarchy(mesh, *rest, **options)
    return original(mesh, *rest, **options)


#: It cannot wait for a mesh: ``MeshHierarchy(UnitTesseractMesh(...))`` looks the name up first.
PATCH = Patch("firedrake.mg.mesh:MeshHierarchy", _dispatch)

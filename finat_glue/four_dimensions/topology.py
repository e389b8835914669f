"""Firedrake's mesh topology, on a plex of pentatopes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from firedrake import DistributedMeshOverlapType, MeshTopology
from firedrake.dmhooks import get_function_space
from firedrake.petsc import PETSc

from fiat_doubleforms.elements.cells import Indices
from finat_glue.elements.fingerprint import source_fingerprint
from finat_glue.four_dimensions.plex import PentatopePlex, unavailable
from finat_glue.hooks import Patch


def mesh_topology(plex: PentatopePlex, mesh_name: str) -> MeshTopology:
    """Return Firedrake's topology on a plex that is distributed and ordered already."""
    plex.setName(f"{mesh_name}_topology")
    as_it_is = {"partition": False, "overlap_type": (DistributedMeshOverlapType.NONE, 0)}
    topology = MeshTopology(plex, plex.getName(), False, as_it_is, comm=plex.slabs.comm)
    # Preconditioners read here how far the halo reaches.
    topology._distribution_parameters["overlap_type"] = DistributedMeshOverlapType.FACET, 1
    return topology


def _ufl_cell(original: Callable[..., ufl.Cell], self: MeshTopology) -> ufl.Cell:
    """Firedrake's table of cells stops at three dimensions."""
    if isinstance(self.topology_dm, PentatopePlex):
        self._ufl_cell = ufl.pentatope
    return original(self)


def _signature(original: Callable[..., tuple], self: Any, *args: Any, **kwargs: Any) -> tuple:
    """A form without any field has no element to carry the fingerprint of our code."""
    signature = original(self, *args, **kwargs)
    return (*signature, source_fingerprint()) if self.ufl_cell() == ufl.pentatope else signature


def _closure_ordering(
    original: Callable[..., Indices],
    dm: PETSc.DM,
    vertex_numbering: PETSc.Section,
    cell_numbering: PETSc.Section,
    entity_per_cell: Indices,
) -> Indices:
    """Firedrake's own order leaves out the triangles, and depends on the number of ranks."""
    if not isinstance(dm, PentatopePlex):
        return original(dm, vertex_numbering, cell_numbering, entity_per_cell)
    rows = [cell_numbering.getOffset(cell) for cell in range(len(dm.closures))]
    return dm.closures[np.argsort(rows)]


def _entity_orientations(
    original: Callable[..., Indices], mesh: MeshTopology, cell_closure: Indices
) -> Indices:
    """PETSc has no orientations for a pentatope, and with sorted vertices all are the same."""
    if isinstance(mesh.topology_dm, PentatopePlex):
        return np.zeros_like(cell_closure)
    return original(mesh, cell_closure)


def _initialize_patches(original: Callable[..., None], self: Any, obj: PETSc.Object) -> None:
    """PCPATCH walks the stars of points in C, where they may not fit PETSc's work array."""
    meshes = get_function_space(obj.getDM()).mesh()
    if any(isinstance(mesh.topology_dm, PentatopePlex) for mesh in meshes):
        raise unavailable("PatchPC or PatchSNES", "Use ASMStarPC or algebraic multigrid.")
    original(self, obj)


def _extrude(
    original: Callable[..., None],
    self: MeshTopology,
    mesh: MeshTopology,
    layers: Any,
    periodic: bool = False,
    name: str | None = None,
) -> None:
    """The error that would follow speaks of something else."""
    if isinstance(mesh.topology_dm, PentatopePlex):
        raise unavailable("ExtrudedMesh", "For five dimensions use fiat_doubleforms.GlobalSpace.")
    original(self, mesh, layers, periodic, name)


def _intersections(original: Callable[..., dict], mesh_A: Any, mesh_B: Any) -> dict:
    """libsupermesh would end the process."""
    if isinstance(mesh_A.topology_dm, PentatopePlex):
        raise unavailable("projection between two meshes", "Interpolate to the other mesh first.")
    return original(mesh_A, mesh_B)


_DMCOMMON = "firedrake.cython.dmcommon"
PATCHES = [
    Patch("firedrake.mesh:MeshGeometry._ufl_signature_data_", _signature),
    Patch("firedrake.mesh:AbstractMeshTopology.ufl_cell", _ufl_cell),
    Patch(f"{_DMCOMMON}:closure_ordering", _closure_ordering),
    Patch(f"{_DMCOMMON}:entity_orientations", _entity_orientations),
    Patch("firedrake.preconditioners.patch:PatchBase.initialize", _initialize_patches),
    Patch("firedrake.mesh:ExtrudedMeshTopology.__init__", _extrude),
    Patch("firedrake.supermeshing:intersection_finder", _intersections),
]

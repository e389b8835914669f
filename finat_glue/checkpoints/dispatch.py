"""The methods of `CheckpointFile`. Pentatopes go to our format, and other cells to Firedrake's."""

import ctypes
from collections.abc import Callable, Mapping
from typing import Any

from firedrake import COMM_WORLD, DEFAULT_MESH_NAME, CheckpointFile, Function, MeshGeometry, PETSc
from mpi4py import MPI

from finat_glue.checkpoints import pentatope_files
from finat_glue.checkpoints.guards import committing, forget_meshes, releasing_groups, stored_meshes
from finat_glue.checkpoints.pentatope_format import path_of, read_mesh
from finat_glue.checkpoints.plex_files import require_savable
from finat_glue.checkpoints.values import copy_values
from finat_glue.elements.wrappers import elements_in
from finat_glue.four_dimensions.first_use import install_pentatopes
from finat_glue.four_dimensions.plex import PentatopePlex, unavailable
from finat_glue.hooks import Patch
from finat_glue.meshes.group_hooks import install_measures
from finat_glue.meshes.groups import FIRST_PIECE, LABELS, find_groups, groups_of, store_names


def _has_pentatopes(mesh: MeshGeometry) -> bool:
    return any(isinstance(each.topology_dm, PentatopePlex) for each in mesh)


def _open(
    original: Callable[..., None],
    self: CheckpointFile,
    filename: str,
    mode: Any,
    comm: MPI.Comm = COMM_WORLD,
) -> None:
    try:
        original(self, filename, mode, comm)
    except PETSc.Error as error:
        # Destroying a viewer without a file fails and can crash, so it must outlive even Python.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self.viewer))
        error.add_note(
            f"Cannot open {filename}. Check its path and your rights, and that it is a whole HDF5 "
            "file which is not open elsewhere."
        )
        raise
    if mode in ("w", PETSc.Viewer.FileMode.WRITE):
        forget_meshes(filename)


@releasing_groups()
def _save_mesh(
    original: Callable[..., None],
    self: CheckpointFile,
    mesh: MeshGeometry,
    distribution_name: str | None = None,
    permutation_name: str | None = None,
) -> None:
    mesh = mesh.unique()
    if _has_pentatopes(mesh):
        pentatope_files.save_mesh(self, mesh)
        return
    is_new = mesh.name not in self._get_mesh_name_topology_name_map()
    original(self, mesh, distribution_name, permutation_name)
    if is_new:
        stored_meshes(self, mesh.name).add(mesh)


@releasing_groups()
def _load_mesh(
    original: Callable[..., MeshGeometry],
    self: CheckpointFile,
    name: str = DEFAULT_MESH_NAME,
    reorder: bool | None = None,
    distribution_parameters: Mapping[str, Any] | None = None,
    topology: Any = None,
) -> MeshGeometry:
    if path_of(name) not in self.h5pyfile:
        mesh = original(self, name, reorder, distribution_parameters, topology)
    elif distribution_parameters:
        raise unavailable("choice of distribution_parameters", "Leave them out.")
    else:
        install_pentatopes()
        mesh = read_mesh(self, name, topology)
    stored_meshes(self, name).add(mesh)
    return mesh


def _load_topology(original: Callable[..., Any], self: Any, tmesh_name: str, *rest: Any) -> Any:
    """The earliest checkpoints have no names of groups, but the pieces of those that overlap."""
    topology = original(self, tmesh_name, *rest)
    stored = self.h5pyfile[self._path_to_topology(tmesh_name)].get("labels", {})
    has_pieces = any(str(FIRST_PIECE) in stored.get(label, {}) for label in LABELS.values())
    if has_pieces and groups_of(topology, "cell") is None:
        store_names(topology.topology_dm, {kind: {} for kind in LABELS})
        install_measures()
        find_groups(topology)
    return topology


@releasing_groups()
def _save_function(
    original: Callable[..., None],
    self: CheckpointFile,
    f: Function,
    idx: int | None = None,
    name: str | None = None,
    timestepping_info: Mapping[str, float] = {},
) -> None:
    """Firedrake checks after it has written, and leaves its last writes in memory."""
    if _has_pentatopes(f.function_space().mesh()):
        pentatope_files.save_function(self, f, idx, name, timestepping_info)
    elif name or not elements_in(f):
        # With a name, the original calls this again for a function of that name.
        original(self, f, idx, name, timestepping_info)
    else:
        require_savable(self, f, idx, timestepping_info)
        with committing(self):
            original(self, f, idx, None, timestepping_info)


@releasing_groups()
def _load_function(
    original: Callable[..., Function],
    self: CheckpointFile,
    mesh: MeshGeometry,
    name: str,
    idx: int | None = None,
) -> Function:
    if _has_pentatopes(mesh):
        return pentatope_files.load_function(self, mesh.unique(), name, idx)
    return original(self, mesh, name, idx)


@releasing_groups()
def _history(
    original: Callable[..., dict], self: CheckpointFile, mesh: MeshGeometry, name: str
) -> dict:
    if _has_pentatopes(mesh):
        return pentatope_files.timestepping_history(self, mesh.unique(), name)
    return original(self, mesh, name)


_FILE = "firedrake:CheckpointFile"
PATCHES = [
    Patch(f"{_FILE}.__init__", _open),
    Patch(f"{_FILE}.save_mesh", _save_mesh),
    Patch(f"{_FILE}.load_mesh", _load_mesh),
    Patch(f"{_FILE}._load_mesh_topology", _load_topology),
    Patch(f"{_FILE}.save_function", _save_function),
    Patch(f"{_FILE}.load_function", _load_function),
    Patch(f"{_FILE}.get_timestepping_history", _history),
    Patch(f"{_FILE}._project_function_for_checkpointing", copy_values),
]

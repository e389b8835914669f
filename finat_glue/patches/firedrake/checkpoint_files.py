"""Firedrake's checkpoint files: a save that returns is on disk, and one that raises did nothing."""

import ctypes
import os
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from weakref import WeakSet

import h5py
import numpy as np
from firedrake import COMM_WORLD, DEFAULT_MESH_NAME, CheckpointFile, Function, MeshGeometry, PETSc
from firedrake.checkpointing import PREFIX, PREFIX_EMBEDDED, PREFIX_TIMESTEPPING_HISTORY
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from mpi4py import MPI
from numpy.typing import NDArray

from fiat_doubleforms.interrupts import uninterrupted
from finat_glue.elements.wrappers import elements_in
from finat_glue.hooks import Patch
from finat_glue.parallel import raised_together
from finat_glue.patches.firedrake.checkpoint_values import CHECKPOINTS, require_storable
from finat_glue.strata import label_values, stratum

#: Relative to the largest coordinate, smaller differences come from saving and loading.
ROUND_OFF = 1e-12

#: By file and name, the meshes that were saved or loaded there. They may have moved since.
_stored: dict[Path, dict[str, WeakSet]] = defaultdict(lambda: defaultdict(WeakSet))


class UnreadableFile(PETSc.Error):
    """Still PETSc's error, for a script that catches that, but with a message."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(code)
        self.message = message

    def __str__(self) -> str:
        return self.message


def stored_meshes(file: CheckpointFile, name: str) -> WeakSet:
    """Return the meshes that are known to be the file's mesh of this name."""
    return _stored[Path(file.filename).resolve()][name]


def another_mesh(file: CheckpointFile, name: str, difference: str) -> ValueError:
    """Return the error for a mesh whose name is taken."""
    return ValueError(
        f"{file.filename} holds another mesh named {name!r}, with other {difference}. Give each "
        "its own name, or go on with the one that load_mesh returns."
    )


def same_coordinates(stored: NDArray, present: NDArray, comm: MPI.Comm) -> bool:
    """Return whether two arrays agree to round-off on all ranks."""
    size = comm.allreduce(abs(stored).max(initial=0), MPI.MAX)
    same = stored.shape == present.shape and np.allclose(stored, present, 0, ROUND_OFF * size)
    return not comm.allreduce(not same)


def require_same_keys(given: Iterable[str], earlier: Iterable[str]) -> None:
    """Refuse a `timestepping_info` that does not continue a field's history."""
    if earlier and {*given, "index"} != {*earlier}:
        raise RuntimeError(
            "Provided keys in timestepping_info must remain consistent: the file has "
            f"{sorted({*earlier} - {'index'})}, and these are {sorted(given)}. Nothing was saved."
        )


@contextmanager
def releasing_groups() -> Iterator[None]:
    """Keep an error from holding a file's groups: closing the file would fail, and hide it."""
    try:
        yield
    except BaseException as error:
        traceback.clear_frames(error.__traceback__)
        raise


@contextmanager
def committing(file: CheckpointFile) -> Iterator[None]:
    """Put the block's changes on disk. A job that is told to end meanwhile ends after that."""
    with uninterrupted():
        yield
        file.h5pyfile.flush()


def _open(
    original: Callable[..., None],
    self: CheckpointFile,
    filename: str,
    mode: Any,
    comm: MPI.Comm = COMM_WORLD,
) -> None:
    """PETSc says no more than "error code 76"."""
    is_new = mode in ("w", PETSc.Viewer.FileMode.WRITE)
    try:
        original(self, filename, mode, comm)
    except PETSc.Error as error:
        # Destroying a viewer without a file fails and can crash, so it must outlive even Python.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self.viewer))
        reason = _why_unwritable(Path(filename)) if is_new else _why_unreadable(Path(filename))
        raise UnreadableFile(error.ierr, f"Cannot open {filename}: {reason}") from None
    if is_new:
        _stored.pop(Path(filename).resolve(), None)


def _why_unwritable(path: Path) -> str:
    if not path.resolve().parent.is_dir():
        return "its folder does not exist."
    return "it is open elsewhere or is no file, the disk is full, or you may not write there."


def _why_unreadable(path: Path) -> str:
    try:
        h5py.File(path, "r", locking=False).close()
    except OSError as error:
        if error.errno:
            return f"{os.strerror(error.errno).lower()}."
        kind = "truncated" if "truncated" in str(error) else "damaged, or no HDF5 file"
        return f"it is {kind}. Copy it again, or go back to an earlier checkpoint. {error}"
    return "it is open elsewhere, or you may not write it."


def _save_mesh(
    original: Callable[..., None],
    self: CheckpointFile,
    mesh: MeshGeometry,
    distribution_name: str | None = None,
    permutation_name: str | None = None,
) -> None:
    mesh = mesh.unique()
    is_new = mesh.name not in self._get_mesh_name_topology_name_map()
    original(self, mesh, distribution_name, permutation_name)
    if is_new:
        stored_meshes(self, mesh.name).add(mesh)


def _load_mesh(
    original: Callable[..., MeshGeometry],
    self: CheckpointFile,
    name: str = DEFAULT_MESH_NAME,
    reorder: bool | None = None,
    distribution_parameters: Mapping[str, Any] | None = None,
    topology: Any = None,
) -> MeshGeometry:
    mesh = original(self, name, reorder, distribution_parameters, topology)
    stored_meshes(self, name).add(mesh)
    return mesh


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
    # With a name, the original calls this again for a function of that name.
    if name or not elements_in(f):
        return original(self, f, idx, name, timestepping_info)
    mesh = f.function_space().mesh().unique()
    _require_same_mesh(self, mesh)
    with raised_together(self.comm):
        for field in (f, *f.subfunctions):
            _require_continuation(self, mesh, field, idx, timestepping_info)
    for part in f.subfunctions:
        require_storable(self, part)
    with committing(self):
        return original(self, f, idx, None, timestepping_info)


def _require_same_mesh(file: CheckpointFile, mesh: MeshGeometry) -> None:
    """Firedrake goes by the name, and would put the field on the earlier mesh."""
    topology = file._get_mesh_name_topology_name_map().get(mesh.name)
    if topology is None or mesh in stored_meshes(file, mesh.name):
        return
    if topology != mesh.topology.name:
        # Its fields would take the place of all those of the earlier mesh.
        raise another_mesh(file, mesh.name, "cells, or made by another call")
    path = file._path_to_mesh(topology, mesh.name)
    element = file._load_ufl_element(path, f"{PREFIX}_coordinate_element")
    if element != mesh.ufl_coordinate_element():
        raise another_mesh(file, mesh.name, "coordinates")
    # The file has this distribution, or this raises. So its vectors are in our order.
    file._save_mesh_topology(mesh.topology)
    name = file.get_attr(path, f"{PREFIX}_coordinates")
    layout = file._get_dm_name_for_checkpointing(mesh.topology, element)
    dataset = file.h5pyfile[file._path_to_vec(topology, layout, name)][name]
    with mesh.coordinates.dat.vec_ro as vector:
        # It has a row for each node, and a complex PETSc adds an axis for the two parts.
        rows = dataset[slice(*np.floor_divide(vector.owner_range, vector.size // len(dataset)))]
        own = (rows[..., 0] if "complex" in dataset.attrs else rows).ravel()
        if not same_coordinates(own, vector.array_r.real, mesh.comm):
            raise another_mesh(file, mesh.name, "coordinates")
    if not _same_marks(file.h5pyfile[file._path_to_topology(topology)]["labels"], mesh):
        raise another_mesh(file, mesh.name, "marks")
    stored_meshes(file, mesh.name).add(mesh)


def _same_marks(labels: h5py.Group, mesh: MeshGeometry) -> bool:
    plex, same = mesh.topology_dm, True
    numbers = plex.createPointNumbering().indices
    for label in (CELL_SETS_LABEL, FACE_SETS_LABEL):
        stored = labels.get(label, {})
        for value in {*label_values(plex, label), *map(int, stored)}:
            points = (
                _indices(stored[str(value)]["indices"]) if str(value) in stored else numbers[:0]
            )
            here = numbers[stratum(plex, label, value)]
            same &= np.array_equal(np.intersect1d(numbers, points), np.sort(here[here >= 0]))
    return not mesh.comm.allreduce(not same)


def _indices(dataset: h5py.Dataset) -> NDArray:
    if not dataset.attrs.get("compressed"):
        return dataset[...].ravel()
    runs = dataset[...].reshape(-1, 3)
    return np.concatenate([start + step * np.arange(count) for count, step, start in runs])


def _require_continuation(
    file: CheckpointFile,
    mesh: MeshGeometry,
    f: Function,
    idx: int | None,
    info: Mapping[str, float],
) -> None:
    if idx is not None and not all(isinstance(value, float) for value in info.values()):
        raise NotImplementedError(f"timestepping_info must have float values, unlike {info}.")
    topology, name = mesh.topology.name, f.name()
    space = file._get_function_name_function_space_name_map(topology, mesh.name).get(name)
    if space is None:
        return
    path = file._path_to_function_space(topology, mesh.name, space)
    embedded = file._path_to_function_embedded(topology, mesh.name, space, name)
    if embedded in file.h5pyfile:
        name = file.get_attr(embedded, f"{PREFIX_EMBEDDED}_function")
    history = _history_keys(file, mesh, name)
    element = file._load_ufl_element(path, f"{PREFIX}_ufl_element")
    if history and element != f.ufl_element():
        raise ValueError(f"The file holds a field of another space named {f.name()!r}.")
    if idx is not None:
        require_same_keys(info, history)


def _history_keys(file: CheckpointFile, mesh: MeshGeometry, name: str) -> list[str]:
    topology, start = mesh.topology.name, f"{PREFIX_TIMESTEPPING_HISTORY}_"
    space = file._get_function_name_function_space_name_map(topology, mesh.name)[name]
    path = file._path_to_function_timestepping(topology, mesh.name, space, name)
    if path not in file.h5pyfile:
        return []
    keys = file.h5pyfile[path].attrs
    return ["index", *(key.removeprefix(start) for key in keys if key.startswith(start))]


_FILE = "firedrake:CheckpointFile"
PATCHES = [
    Patch(f"{_FILE}.__init__", _open, CHECKPOINTS),
    Patch(f"{_FILE}.save_mesh", _save_mesh, CHECKPOINTS),
    Patch(f"{_FILE}.load_mesh", _load_mesh, CHECKPOINTS),
    Patch(f"{_FILE}.save_function", _save_function, CHECKPOINTS),
]

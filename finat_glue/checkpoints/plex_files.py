"""Checks before a save in Firedrake's own format, which serves up to three dimensions."""

from collections.abc import Mapping

import h5py
import numpy as np
from firedrake import CheckpointFile, Function, MeshGeometry
from firedrake.checkpointing import PREFIX, PREFIX_EMBEDDED, PREFIX_TIMESTEPPING_HISTORY
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from numpy.typing import NDArray

from finat_glue.checkpoints.guards import (
    another_mesh,
    require_same_keys,
    same_coordinates,
    stored_meshes,
)
from finat_glue.checkpoints.values import require_storable
from finat_glue.parallel import raised_together
from finat_glue.strata import label_values, stratum


def require_savable(
    file: CheckpointFile, f: Function, idx: int | None, info: Mapping[str, float]
) -> None:
    """Raise now what Firedrake would raise in the middle of a save, or would not notice."""
    mesh = f.function_space().mesh().unique()
    _require_same_mesh(file, mesh)
    with raised_together(file.comm):
        for field in (f, *f.subfunctions):
            _require_continuation(file, mesh, field, idx, info)
    for part in f.subfunctions:
        require_storable(file, part)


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
    plex = mesh.topology_dm
    same = True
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
    topology = mesh.topology.name
    name = f.name()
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
    topology = mesh.topology.name
    start = f"{PREFIX_TIMESTEPPING_HISTORY}_"
    space = file._get_function_name_function_space_name_map(topology, mesh.name)[name]
    path = file._path_to_function_timestepping(topology, mesh.name, space, name)
    if path not in file.h5pyfile:
        return []
    keys = file.h5pyfile[path].attrs
    return ["index", *(key.removeprefix(start) for key in keys if key.startswith(start))]

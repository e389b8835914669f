"""The format of meshes of pentatopes in a checkpoint, which PETSc can neither write nor read.

A mesh is the group ``/finat_glue/meshes/NAME``, with the attribute ``version``. Each of its arrays
has a row for each cell, so the file does not depend on the number of ranks:

``vertices``
    The increasing numbers of the cell's vertices.
``cell_marks/ID``, ``facet_marks/ID``
    Whether the cell, or the facet opposite each vertex, has that id.
``coordinates``, ``functions/NAME``
    A field. It has the attribute ``element_repr``, and in ``steps/IDX/PART`` the values of its
    pullback at the equispaced points of its degree. So the file does not depend on our bases.
    The attributes of its group ``history`` list the steps' ``index`` and `timestepping_info`.

``/finat_glue/pending`` is what an ended job has left of a save, and means nothing.
"""

from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

import numpy as np
from firedrake import (
    CheckpointFile,
    CoordinatelessFunction,
    FunctionSpace,
    Mesh,
    MeshGeometry,
)
from h5py import Group
from numpy.typing import NDArray

from fiat_doubleforms.algebra.arguments import integer
from fiat_doubleforms.elements.cells import Indices
from finat_glue.checkpoints.guards import another_mesh, require_same_keys
from finat_glue.elements.reference_values import Field, set_values_at, values_at
from finat_glue.four_dimensions.cell import lattice
from finat_glue.four_dimensions.plex import LABELS, PentatopePlex
from finat_glue.four_dimensions.slabs import Slabs
from finat_glue.four_dimensions.topology import mesh_topology
from finat_glue.strata import label_values, set_stratum, stratum

VERSION = 1
ROOT = "/finat_glue/meshes"
PENDING = "/finat_glue/pending"


def path_of(mesh_name: str, function_name: str | None = None) -> str:
    """Return the path of a mesh, or of a function on it."""
    path = f"{ROOT}/{quote(mesh_name, safe='')}"
    return path if function_name is None else f"{path}/functions/{quote(function_name, safe='')}"


class Rows:
    """Moves arrays between a file and the cells of a mesh, in Firedrake's order."""

    def __init__(self, mesh: Any) -> None:
        self.plex = mesh.topology_dm
        self.cells = mesh.cell_closure[:, -1]
        self._numbers = self.plex.cell_numbers[self.cells]
        self._owned = mesh.cell_set.size

    def write(self, group: Group, name: str, rows: NDArray) -> None:
        slabs = self.plex.slabs
        slab = slabs.collect(rows[: self._owned], self._numbers[: self._owned])
        dataset = group.require_dataset(name, (slabs.count, *slab.shape[1:]), slab.dtype)
        if len(slab):
            dataset[slabs.own] = slab

    def read(self, group: Group, name: str) -> NDArray:
        return self.plex.slabs.fetch(group[name][self.plex.slabs.own], self._numbers)

    def holds(self, group: Group, name: str, rows: NDArray) -> bool:
        same = name in group and len(group[name]) == self.plex.slabs.count
        same = same and np.array_equal(self.read(group, name), rows)
        return not self.plex.slabs.comm.allreduce(not same)

    @property
    def vertices(self) -> Indices:
        return self.plex.cell_vertices[self.cells]

    def marks(self, kind: str) -> dict[str, NDArray]:
        plex = self.plex
        label = LABELS[kind]
        points = plex.markable(kind)[self.cells]
        return {
            str(value): np.isin(points, stratum(plex, label, value)).astype(np.uint8)
            for value in label_values(plex, label)
        }


def require_same_cells(file: CheckpointFile, mesh: Any, name: str) -> None:
    """Refuse a mesh or a topology whose cells are not those of the file's mesh `name`."""
    rows = Rows(mesh)
    if not rows.holds(mesh_group(file, name), "vertices", rows.vertices):
        raise another_mesh(file, name, "cells")


def mesh_group(file: CheckpointFile, name: str) -> Group:
    """Return the group of a mesh, if we can read its format."""
    if path_of(name) not in file.h5pyfile:
        raise RuntimeError(f"{file.filename} holds no four-dimensional mesh named {name!r}.")
    group = file.h5pyfile[path_of(name)]
    if group.attrs["version"] > VERSION:
        raise RuntimeError(
            f"{file.filename} has format {group.attrs['version']}, and this fiat-doubleforms reads "
            f"up to {VERSION}. Upgrade it."
        )
    return group


def function_group(file: CheckpointFile, mesh: MeshGeometry, name: str) -> Group:
    """Return the group of a function on this mesh."""
    require_same_cells(file, mesh, mesh.name)
    if path_of(mesh.name, name) not in file.h5pyfile:
        raise RuntimeError(f"Function ({name}) not found on mesh {mesh.name} in {file.filename}.")
    return file.h5pyfile[path_of(mesh.name, name)]


def lattice_values(field: Field) -> NDArray:
    """Return what is stored of a field that is not mixed."""
    return values_at(field, lattice(field.ufl_element().embedded_superdegree))


def write_field(file: CheckpointFile, path: str, field: Field, idx: int | None) -> Group:
    """Write one step of a field into a new group."""
    group = file.require_group(path)
    file._save_ufl_element(path, "element", field.ufl_element())
    step = file.require_group(f"{path}/steps/{idx}")
    for number, part in enumerate(field.subfunctions):
        if part.ufl_element().family() == "Real":
            step.attrs[str(number)] = part.dat.data_ro
        else:
            Rows(part.function_space().mesh()).write(step, str(number), lattice_values(part))
    return group


def write_mesh(file: CheckpointFile, path: str, mesh: MeshGeometry) -> Group:
    """Write a mesh into a new group."""
    rows = Rows(mesh)
    group = file.require_group(path)
    group.attrs["version"] = VERSION
    rows.write(group, "vertices", rows.vertices)
    for kind in LABELS:
        marks = group.require_group(kind)
        for value, marked in rows.marks(kind).items():
            rows.write(marks, value, marked)
    write_field(file, f"{path}/coordinates", mesh.coordinates, None)
    return group


def extended_history(
    file: CheckpointFile, path: str, idx: int, info: Mapping[str, float]
) -> dict[str, NDArray]:
    """Return a function's history with one more step, or refuse that step."""
    earlier = file.h5pyfile[f"{path}/history"].attrs if f"{path}/history" in file.h5pyfile else {}
    require_same_keys(info, earlier)
    entries = {"index": integer("idx", idx), **info}
    history = {key: np.array([*earlier.get(key, ()), value]) for key, value in entries.items()}
    for key, values in history.items():
        if values.dtype.kind not in "biufc":
            raise TypeError(f"timestepping_info takes numbers, unlike {key}={entries[key]!r}.")
    return history


def read_field(group: Group, field: Field, idx: int | None) -> None:
    """Set a field to one of its stored steps."""
    if str(idx) not in group["steps"]:
        saved = ", ".join(group["steps"])
        raise RuntimeError(f"{field.name()!r} was saved with idx {saved}, not with {idx}.")
    step = group[f"steps/{idx}"]
    for number, part in enumerate(field.subfunctions):
        if part.ufl_element().family() == "Real":
            part.dat.data_wo[...] = step.attrs[str(number)]
        else:
            values = Rows(part.function_space().mesh()).read(step, str(number))
            set_values_at(part, lattice(part.ufl_element().embedded_superdegree), values)


def read_mesh(file: CheckpointFile, name: str, topology: Any) -> MeshGeometry:
    """Return a stored mesh, on `topology` if that is given."""
    group = mesh_group(file, name)
    if topology is None:
        slabs = Slabs(file.comm, len(group["vertices"]))
        plex = PentatopePlex.of_cells(slabs, group["vertices"][slabs.own])
        for kind, label in LABELS.items():
            for value, marks in group[kind].items():
                marked = slabs.fetch(marks[slabs.own], plex.cell_numbers).astype(bool)
                set_stratum(plex, label, int(value), plex.markable(kind)[marked])
        topology = mesh_topology(plex, name)
    require_same_cells(file, topology, name)
    space = FunctionSpace(topology, file._load_ufl_element(group["coordinates"].name, "element"))
    coordinates = CoordinatelessFunction(space, name=f"{name}_coordinates")
    read_field(group["coordinates"], coordinates, None)
    return Mesh(coordinates, name=name)

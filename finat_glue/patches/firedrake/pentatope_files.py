"""Firedrake's checkpoints on meshes of pentatopes, which PETSc can neither write nor read.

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

A save writes into ``/finat_glue/pending``, which means nothing, and then moves that to its place.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote

import numpy as np
from firedrake import (
    DEFAULT_MESH_NAME,
    CheckpointFile,
    CoordinatelessFunction,
    Function,
    FunctionSpace,
    Mesh,
    MeshGeometry,
)
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from h5py import Group
from numpy.typing import NDArray

from fiat_doubleforms.algebra.arguments import integer
from fiat_doubleforms.elements.cells import Indices
from finat_glue.elements.pentatope import lattice
from finat_glue.elements.reference_values import Field, set_values_at, values_at
from finat_glue.parallel import raised_together
from finat_glue.patches.firedrake.checkpoint_files import (
    another_mesh,
    committing,
    releasing_groups,
    require_same_keys,
    same_coordinates,
    stored_meshes,
)
from finat_glue.patches.firedrake.pentatopes import mesh_topology
from finat_glue.patches.installation import Feature, Patch
from finat_glue.patches.petsc.plex import PentatopePlex, unavailable
from finat_glue.patches.petsc.slabs import Slabs
from finat_glue.patches.petsc.strata import label_values, set_stratum, stratum
from finat_glue.patches.wrappers import leaves

VERSION = 1
ROOT, PENDING = "/finat_glue/meshes", "/finat_glue/pending"
LABELS = {"cell_marks": CELL_SETS_LABEL, "facet_marks": FACE_SETS_LABEL}
#: Families that have no values inside a cell.
NOT_POLYNOMIALS = {"HDiv Trace", "Quadrature", "Boundary Quadrature"}


def _is_ours(mesh: object) -> bool:
    return isinstance(getattr(mesh, "topology_dm", None), PentatopePlex)


FILES = Feature(
    "checkpoints in four dimensions",
    tuple(f"firedrake:CheckpointFile.{name}" for name in ("_save_mesh_topology", "require_group")),
    lambda argument: (
        _is_ours(argument) or (isinstance(argument, str) and argument.startswith(ROOT))
    ),
)


def _path(mesh_name: str, function_name: str | None = None) -> str:
    path = f"{ROOT}/{quote(mesh_name, safe='')}"
    return path if function_name is None else f"{path}/functions/{quote(function_name, safe='')}"


class _Rows:
    """Moves arrays between a file and the cells of a mesh, in Firedrake's order."""

    def __init__(self, mesh: Any) -> None:
        self.plex, self.cells = mesh.topology_dm, mesh.cell_closure[:, -1]
        self._numbers, self._owned = self.plex.cell_numbers[self.cells], mesh.cell_set.size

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
        plex, label = self.plex, LABELS[kind]
        points = _markable(plex, kind)[self.cells]
        return {
            str(value): np.isin(points, stratum(plex, label, value)).astype(np.uint8)
            for value in label_values(plex, label)
        }


def _require_same_cells(file: CheckpointFile, mesh: Any, name: str) -> None:
    rows = _Rows(mesh)
    if not rows.holds(_mesh_group(file, name), "vertices", rows.vertices):
        raise another_mesh(file, name, "cells")


def _require_same_mesh(file: CheckpointFile, mesh: MeshGeometry, *, may_move: bool) -> None:
    """Refuse a mesh that is not the file's of its name, or that has moved unless it may."""
    is_known = mesh in stored_meshes(file, mesh.name)
    if is_known and may_move:
        return
    _require_same_cells(file, mesh, mesh.name)
    rows, group = _Rows(mesh), _mesh_group(file, mesh.name)
    for kind in () if is_known else LABELS:
        marks = rows.marks(kind)
        if {*marks} != {*group[kind]} or not all(
            rows.holds(group[kind], *each) for each in marks.items()
        ):
            raise another_mesh(file, mesh.name, "marks")
    stored = rows.read(group["coordinates/steps/None"], "0")
    if same_coordinates(stored, _values(mesh.coordinates), mesh.comm):
        stored_meshes(file, mesh.name).add(mesh)
    elif not is_known:
        raise another_mesh(file, mesh.name, "coordinates")
    else:
        raise ValueError(
            f"The mesh {mesh.name!r} has moved since it was saved in {file.filename}, and this "
            "would load on its old coordinates. Set mesh.name to a new name for each position."
        )


@contextmanager
def _pending(file: CheckpointFile) -> Iterator[Group]:
    """Give a group to write into, so that a save which fails or is cut short leaves no trace."""
    # A flush leaves it in the file, where a job that was ended does not remove it.
    file.h5pyfile.pop(PENDING, None)
    try:
        yield file.require_group(PENDING)
    finally:
        file.h5pyfile.pop(PENDING, None)


def _publish(file: CheckpointFile, source: Group, path: str) -> None:
    file.require_group(path.rpartition("/")[0])
    file.h5pyfile.pop(path, None)
    file.h5pyfile.move(source.name, path)


def _mesh_group(file: CheckpointFile, name: str) -> Group:
    if _path(name) not in file.h5pyfile:
        raise RuntimeError(f"{file.filename} holds no four-dimensional mesh named {name!r}.")
    group = file.h5pyfile[_path(name)]
    if group.attrs["version"] > VERSION:
        raise RuntimeError(
            f"{file.filename} has format {group.attrs['version']}, and this fiat-doubleforms reads "
            f"up to {VERSION}. Upgrade it."
        )
    return group


def _function_group(file: CheckpointFile, mesh: MeshGeometry, name: str) -> Group:
    _require_same_cells(file, mesh, mesh.name)
    if _path(mesh.name, name) not in file.h5pyfile:
        raise RuntimeError(f"Function ({name}) not found on mesh {mesh.name} in {file.filename}.")
    return file.h5pyfile[_path(mesh.name, name)]


def _markable(plex: PentatopePlex, kind: str) -> Indices:
    return plex.cell_facets if kind == "facet_marks" else plex.closures[:, -1:]


def _values(field: Field) -> NDArray:
    return values_at(field, lattice(field.ufl_element().embedded_superdegree))


def _write_field(file: CheckpointFile, path: str, field: Field, idx: int | None) -> Group:
    group = file.require_group(path)
    file._save_ufl_element(path, "element", field.ufl_element())
    step = file.require_group(f"{path}/steps/{idx}")
    for number, part in enumerate(field.subfunctions):
        if part.ufl_element().family() == "Real":
            step.attrs[str(number)] = part.dat.data_ro
        else:
            _Rows(part.function_space().mesh()).write(step, str(number), _values(part))
    return group


def _write_mesh(file: CheckpointFile, path: str, mesh: MeshGeometry) -> Group:
    rows, group = _Rows(mesh), file.require_group(path)
    group.attrs["version"] = VERSION
    rows.write(group, "vertices", rows.vertices)
    for kind in LABELS:
        marks = group.require_group(kind)
        for value, marked in rows.marks(kind).items():
            rows.write(marks, value, marked)
    _write_field(file, f"{path}/coordinates", mesh.coordinates, None)
    return group


def _extended_history(
    file: CheckpointFile, path: str, idx: int, info: Mapping[str, float]
) -> dict[str, NDArray]:
    earlier = file.h5pyfile[f"{path}/history"].attrs if f"{path}/history" in file.h5pyfile else {}
    require_same_keys(info, earlier)
    entries = {"index": integer("idx", idx), **info}
    history = {key: np.array([*earlier.get(key, ()), value]) for key, value in entries.items()}
    for key, values in history.items():
        if values.dtype.kind not in "biufc":
            raise TypeError(f"timestepping_info takes numbers, unlike {key}={entries[key]!r}.")
    return history


def _read_field(group: Group, field: Field, idx: int | None) -> None:
    if str(idx) not in group["steps"]:
        saved = ", ".join(group["steps"])
        raise RuntimeError(f"{field.name()!r} was saved with idx {saved}, not with {idx}.")
    step = group[f"steps/{idx}"]
    for number, part in enumerate(field.subfunctions):
        if part.ufl_element().family() == "Real":
            part.dat.data_wo[...] = step.attrs[str(number)]
        else:
            values = _Rows(part.function_space().mesh()).read(step, str(number))
            set_values_at(part, lattice(part.ufl_element().embedded_superdegree), values)


@releasing_groups()
def _save_mesh(
    original: Callable[..., None],
    self: CheckpointFile,
    mesh: MeshGeometry,
    distribution_name: str | None = None,
    permutation_name: str | None = None,
) -> None:
    if not _is_ours(mesh.unique()):
        return original(self, mesh, distribution_name, permutation_name)
    mesh = mesh.unique()
    if _path(mesh.name) in self.h5pyfile:
        return _require_same_mesh(self, mesh, may_move=False)
    _require_writable(self)
    with _pending(self):
        group = _write_mesh(self, f"{PENDING}/mesh", mesh)
        with committing(self):
            _publish(self, group, _path(mesh.name))
    stored_meshes(self, mesh.name).add(mesh)
    return None


def _require_writable(file: CheckpointFile) -> None:
    if file.h5pyfile.mode == "r":
        raise ValueError(
            f'{file.filename} is open for reading. Open it with mode "a" to add to it.'
        )


@releasing_groups()
def _load_mesh(
    original: Callable[..., MeshGeometry],
    self: CheckpointFile,
    name: str = DEFAULT_MESH_NAME,
    reorder: bool | None = None,
    distribution_parameters: Mapping[str, Any] | None = None,
    topology: Any = None,
) -> MeshGeometry:
    if _path(name) not in self.h5pyfile:
        return original(self, name, reorder, distribution_parameters, topology)
    if distribution_parameters:
        raise unavailable("choice of distribution_parameters", "Leave them out.")
    group = _mesh_group(self, name)
    if topology is None:
        slabs = Slabs(self.comm, len(group["vertices"]))
        plex = PentatopePlex.of_cells(slabs, group["vertices"][slabs.own])
        for kind, label in LABELS.items():
            for value, marks in group[kind].items():
                marked = slabs.fetch(marks[slabs.own], plex.cell_numbers).astype(bool)
                set_stratum(plex, label, int(value), _markable(plex, kind)[marked])
        topology = mesh_topology(plex, name)
    _require_same_cells(self, topology, name)
    space = FunctionSpace(topology, self._load_ufl_element(group["coordinates"].name, "element"))
    coordinates = CoordinatelessFunction(space, name=f"{name}_coordinates")
    _read_field(group["coordinates"], coordinates, None)
    mesh = Mesh(coordinates, name=name)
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
    mesh = f.function_space().mesh().unique()
    if not _is_ours(mesh):
        return original(self, f, idx, name, timestepping_info)
    element, path = f.ufl_element(), _path(mesh.name, name or f.name())
    with raised_together(self.comm):
        _require_writable(self)
        if NOT_POLYNOMIALS & {leaf.family() for leaf in leaves(element)}:
            raise unavailable(
                "checkpoint of trace or quadrature spaces", "Save what defines the field."
            )
        if path in self.h5pyfile and self._load_ufl_element(path, "element") != element:
            raise ValueError(f"The file holds a field of another space named {name or f.name()!r}.")
        history = {} if idx is None else _extended_history(self, path, idx, timestepping_info)
    # Parallel HDF5 needs the same attributes from all ranks, and a clock would differ.
    history, has_mesh = self.comm.bcast(history), _path(mesh.name) in self.h5pyfile
    if has_mesh:
        # Point values move with the mesh, as they do in three dimensions.
        may_move = all(leaf.pullback.is_identity for leaf in leaves(element))
        _require_same_mesh(self, mesh, may_move=may_move)
    with _pending(self):
        moves = [] if has_mesh else [(_write_mesh(self, f"{PENDING}/mesh", mesh), _path(mesh.name))]
        field = _write_field(self, f"{PENDING}/field", f, idx)
        if history:
            # Only in Firedrake's kind of group may an attribute exceed 64 kB.
            self.require_group(f"{field.name}/history").attrs.update(history)
        parts = [f"/steps/{idx}", *["/history"] * bool(history)] if path in self.h5pyfile else [""]
        moves += [(self.h5pyfile[field.name + part], path + part) for part in parts]
        with committing(self):
            for move in moves:
                _publish(self, *move)
    stored_meshes(self, mesh.name).add(mesh)
    return None


@releasing_groups()
def _load_function(
    original: Callable[..., Function],
    self: CheckpointFile,
    mesh: MeshGeometry,
    name: str,
    idx: int | None = None,
) -> Function:
    if not _is_ours(mesh.unique()):
        return original(self, mesh, name, idx)
    group = _function_group(self, mesh.unique(), name)
    element = self._load_ufl_element(group.name, "element")
    function = Function(FunctionSpace(mesh.unique(), element), name=name)
    _read_field(group, function, idx)
    return function


@releasing_groups()
def _timestepping_history(
    original: Callable[..., dict], self: CheckpointFile, mesh: MeshGeometry, name: str
) -> dict:
    if not _is_ours(mesh):
        return original(self, mesh, name)
    group = _function_group(self, mesh, name)
    return dict(group["history"].attrs) if "history" in group else {}


_FILE = "firedrake:CheckpointFile"
PATCHES = [
    Patch(f"{_FILE}.save_mesh", _save_mesh, FILES),
    Patch(f"{_FILE}.load_mesh", _load_mesh, FILES),
    Patch(f"{_FILE}.save_function", _save_function, FILES),
    Patch(f"{_FILE}.load_function", _load_function, FILES),
    Patch(f"{_FILE}.get_timestepping_history", _timestepping_history, FILES),
]

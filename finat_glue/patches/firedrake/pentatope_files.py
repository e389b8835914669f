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
"""

from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import quote, unquote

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

from fiat_doubleforms.elements.cells import Indices
from finat_glue.elements.pentatope import lattice
from finat_glue.elements.reference_values import Field, set_values_at, values_at
from finat_glue.patches.firedrake.pentatopes import mesh_topology
from finat_glue.patches.installation import Feature, Patch
from finat_glue.patches.petsc.plex import PentatopePlex, unavailable
from finat_glue.patches.petsc.slabs import Slabs
from finat_glue.patches.wrappers import leaves

VERSION = 1
ROOT = "/finat_glue/meshes"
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

    def require_same_cells(self, group: Group, name: str) -> None:
        same = len(group["vertices"]) == self.plex.slabs.count and np.array_equal(
            self.read(group, "vertices"), self.plex.cell_vertices[self.cells]
        )
        if self.plex.slabs.comm.allreduce(not same):
            raise ValueError(f"The file holds another mesh named {name!r}. Give each its own name.")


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
    _Rows(mesh).require_same_cells(_mesh_group(file, mesh.name), mesh.name)
    if _path(mesh.name, name) not in file.h5pyfile:
        raise RuntimeError(f"Function ({name}) not found on mesh {mesh.name} in {file.filename}.")
    return file.h5pyfile[_path(mesh.name, name)]


def _markable(plex: PentatopePlex, kind: str) -> Indices:
    return plex.cell_facets if kind == "facet_marks" else plex.closures[:, -1:]


def _write_field(file: CheckpointFile, path: str, field: Field, idx: int | None) -> Group:
    element = field.ufl_element()
    if NOT_POLYNOMIALS & {leaf.family() for leaf in leaves(element)}:
        raise unavailable(
            "checkpoint of trace or quadrature spaces", "Save what defines the field."
        )
    if path not in file.h5pyfile:
        file.require_group(path)
        file._save_ufl_element(path, "element", element)
    elif file._load_ufl_element(path, "element") != element:
        name = unquote(path.rpartition("/")[2])
        raise ValueError(f"The file holds a field of another space named {name!r}.")
    step = file.require_group(f"{path}/steps/{idx}")
    for number, part in enumerate(field.subfunctions):
        if part.ufl_element().family() == "Real":
            step.attrs[str(number)] = part.dat.data_ro
        else:
            points = lattice(part.ufl_element().embedded_superdegree)
            _Rows(part.function_space().mesh()).write(step, str(number), values_at(part, points))
    return file.h5pyfile[path]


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
    rows, path = _Rows(mesh), _path(mesh.name)
    if path in self.h5pyfile:
        return rows.require_same_cells(_mesh_group(self, mesh.name), mesh.name)
    group, plex = self.require_group(path), rows.plex
    group.attrs["version"] = VERSION
    rows.write(group, "vertices", plex.cell_vertices[rows.cells])
    for kind, label in LABELS.items():
        marks = group.require_group(kind)
        here = plex.getLabelIdIS(label).getIndices().tolist() if plex.hasLabel(label) else []
        for value in sorted(set(mesh.comm.allreduce(here))):
            marked = np.isin(_markable(plex, kind)[rows.cells], plex.marked(label, value))
            rows.write(marks, str(value), marked.astype(np.uint8))
    _write_field(self, f"{path}/coordinates", mesh.coordinates, None)
    return None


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
                plex.mark(label, int(value), _markable(plex, kind)[marked])
        topology = mesh_topology(plex, name)
    _Rows(topology).require_same_cells(group, name)
    space = FunctionSpace(topology, self._load_ufl_element(group["coordinates"].name, "element"))
    coordinates = CoordinatelessFunction(space, name=f"{name}_coordinates")
    _read_field(group["coordinates"], coordinates, None)
    return Mesh(coordinates, name=name)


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
    self.save_mesh(mesh)
    group = _write_field(self, _path(mesh.name, name or f.name()), f, idx)
    if idx is not None:
        history = group.require_group("history").attrs
        entries = {"index": idx, **timestepping_info}
        if history and {*history} != {*entries}:
            raise RuntimeError("Provided keys in timestepping_info must remain consistent")
        for key, value in entries.items():
            history[key] = [*history.get(key, ()), value]
    return None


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

"""Firedrake's `CheckpointFile` on meshes of pentatopes. A save is staged, and then moved."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from firedrake import (
    DEFAULT_MESH_NAME,
    CheckpointFile,
    Function,
    FunctionSpace,
    MeshGeometry,
)
from h5py import Group

from finat_glue.elements.wrappers import leaves
from finat_glue.four_dimensions.file_format import (
    PENDING,
    ROOT,
    Rows,
    extended_history,
    function_group,
    lattice_values,
    mesh_group,
    path_of,
    read_field,
    read_mesh,
    require_same_cells,
    write_field,
    write_mesh,
)
from finat_glue.four_dimensions.plex import LABELS, PentatopePlex, unavailable
from finat_glue.hooks import Feature, Patch
from finat_glue.parallel import raised_together
from finat_glue.patches.firedrake.checkpoint_files import (
    another_mesh,
    committing,
    releasing_groups,
    same_coordinates,
    stored_meshes,
)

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


def _require_same_mesh(file: CheckpointFile, mesh: MeshGeometry, *, may_move: bool) -> None:
    """Refuse a mesh that is not the file's of its name, or that has moved unless it may."""
    is_known = mesh in stored_meshes(file, mesh.name)
    if is_known and may_move:
        return
    require_same_cells(file, mesh, mesh.name)
    rows, group = Rows(mesh), mesh_group(file, mesh.name)
    for kind in () if is_known else LABELS:
        marks = rows.marks(kind)
        if {*marks} != {*group[kind]} or not all(
            rows.holds(group[kind], *each) for each in marks.items()
        ):
            raise another_mesh(file, mesh.name, "marks")
    stored = rows.read(group["coordinates/steps/None"], "0")
    if same_coordinates(stored, lattice_values(mesh.coordinates), mesh.comm):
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
    if path_of(mesh.name) in self.h5pyfile:
        return _require_same_mesh(self, mesh, may_move=False)
    _require_writable(self)
    with _pending(self):
        group = write_mesh(self, f"{PENDING}/mesh", mesh)
        with committing(self):
            _publish(self, group, path_of(mesh.name))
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
    if path_of(name) not in self.h5pyfile:
        return original(self, name, reorder, distribution_parameters, topology)
    if distribution_parameters:
        raise unavailable("choice of distribution_parameters", "Leave them out.")
    mesh = read_mesh(self, name, topology)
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
    element, path = f.ufl_element(), path_of(mesh.name, name or f.name())
    with raised_together(self.comm):
        _require_writable(self)
        if NOT_POLYNOMIALS & {leaf.family() for leaf in leaves(element)}:
            raise unavailable(
                "checkpoint of trace or quadrature spaces", "Save what defines the field."
            )
        if path in self.h5pyfile and self._load_ufl_element(path, "element") != element:
            raise ValueError(f"The file holds a field of another space named {name or f.name()!r}.")
        history = {} if idx is None else extended_history(self, path, idx, timestepping_info)
    # Parallel HDF5 needs the same attributes from all ranks, and a clock would differ.
    history, has_mesh = self.comm.bcast(history), path_of(mesh.name) in self.h5pyfile
    if has_mesh:
        # Point values move with the mesh, as they do in three dimensions.
        may_move = all(leaf.pullback.is_identity for leaf in leaves(element))
        _require_same_mesh(self, mesh, may_move=may_move)
    with _pending(self):
        moves = (
            [] if has_mesh else [(write_mesh(self, f"{PENDING}/mesh", mesh), path_of(mesh.name))]
        )
        field = write_field(self, f"{PENDING}/field", f, idx)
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
    group = function_group(self, mesh.unique(), name)
    element = self._load_ufl_element(group.name, "element")
    function = Function(FunctionSpace(mesh.unique(), element), name=name)
    read_field(group, function, idx)
    return function


@releasing_groups()
def _timestepping_history(
    original: Callable[..., dict], self: CheckpointFile, mesh: MeshGeometry, name: str
) -> dict:
    if not _is_ours(mesh):
        return original(self, mesh, name)
    group = function_group(self, mesh, name)
    return dict(group["history"].attrs) if "history" in group else {}


_FILE = "firedrake:CheckpointFile"
PATCHES = [
    Patch(f"{_FILE}.save_mesh", _save_mesh, FILES),
    Patch(f"{_FILE}.load_mesh", _load_mesh, FILES),
    Patch(f"{_FILE}.save_function", _save_function, FILES),
    Patch(f"{_FILE}.load_function", _load_function, FILES),
    Patch(f"{_FILE}.get_timestepping_history", _timestepping_history, FILES),
]

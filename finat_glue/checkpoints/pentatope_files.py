"""Saving and loading on meshes of pentatopes. A save is staged, and then moved."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from firedrake import (
    CheckpointFile,
    Function,
    FunctionSpace,
    MeshGeometry,
)
from h5py import Group

from finat_glue.checkpoints.guards import (
    another_mesh,
    committing,
    same_coordinates,
    stored_meshes,
)
from finat_glue.checkpoints.pentatope_format import (
    PENDING,
    Rows,
    extended_history,
    function_group,
    lattice_values,
    mesh_group,
    path_of,
    read_field,
    require_same_cells,
    write_field,
    write_mesh,
)
from finat_glue.elements.wrappers import leaves
from finat_glue.four_dimensions.plex import LABELS, unavailable
from finat_glue.parallel import raised_together

#: Families that have no values inside a cell.
NOT_POLYNOMIALS = {"HDiv Trace", "Quadrature", "Boundary Quadrature"}


def _require_same_mesh(file: CheckpointFile, mesh: MeshGeometry, *, may_move: bool) -> None:
    """Refuse a mesh that is not the file's of its name, or that has moved unless it may."""
    is_known = mesh in stored_meshes(file, mesh.name)
    if is_known and may_move:
        return
    require_same_cells(file, mesh, mesh.name)
    rows = Rows(mesh)
    group = mesh_group(file, mesh.name)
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


def save_mesh(file: CheckpointFile, mesh: MeshGeometry) -> None:
    """Add a mesh, unless the file has it already."""
    if path_of(mesh.name) in file.h5pyfile:
        _require_same_mesh(file, mesh, may_move=False)
        return
    _require_writable(file)
    with _pending(file):
        group = write_mesh(file, f"{PENDING}/mesh", mesh)
        with committing(file):
            _publish(file, group, path_of(mesh.name))
    stored_meshes(file, mesh.name).add(mesh)


def _require_writable(file: CheckpointFile) -> None:
    if file.h5pyfile.mode == "r":
        raise ValueError(
            f'{file.filename} is open for reading. Open it with mode "a" to add to it.'
        )


def save_function(
    file: CheckpointFile,
    f: Function,
    idx: int | None,
    name: str | None,
    timestepping_info: Mapping[str, float],
) -> None:
    """Add one step of a field, and its mesh if that is new."""
    mesh = f.function_space().mesh().unique()
    element = f.ufl_element()
    path = path_of(mesh.name, name or f.name())
    with raised_together(file.comm):
        _require_writable(file)
        if NOT_POLYNOMIALS & {leaf.family() for leaf in leaves(element)}:
            raise unavailable(
                "checkpoint of trace or quadrature spaces", "Save what defines the field."
            )
        if path in file.h5pyfile and file._load_ufl_element(path, "element") != element:
            raise ValueError(f"The file holds a field of another space named {name or f.name()!r}.")
        history = {} if idx is None else extended_history(file, path, idx, timestepping_info)
    # Parallel HDF5 needs the same attributes from all ranks, and a clock would differ.
    history = file.comm.bcast(history)
    has_mesh = path_of(mesh.name) in file.h5pyfile
    if has_mesh:
        # Point values move with the mesh, as they do in three dimensions.
        may_move = all(leaf.pullback.is_identity for leaf in leaves(element))
        _require_same_mesh(file, mesh, may_move=may_move)
    with _pending(file):
        moves = (
            [] if has_mesh else [(write_mesh(file, f"{PENDING}/mesh", mesh), path_of(mesh.name))]
        )
        field = write_field(file, f"{PENDING}/field", f, idx)
        if history:
            # Only in Firedrake's kind of group may an attribute exceed 64 kB.
            file.require_group(f"{field.name}/history").attrs.update(history)
        parts = [f"/steps/{idx}", *["/history"] * bool(history)] if path in file.h5pyfile else [""]
        moves += [(file.h5pyfile[field.name + part], path + part) for part in parts]
        with committing(file):
            for move in moves:
                _publish(file, *move)
    stored_meshes(file, mesh.name).add(mesh)


def load_function(file: CheckpointFile, mesh: MeshGeometry, name: str, idx: int | None) -> Function:
    """Return one step of a field."""
    group = function_group(file, mesh, name)
    element = file._load_ufl_element(group.name, "element")
    function = Function(FunctionSpace(mesh, element), name=name)
    read_field(group, function, idx)
    return function


def timestepping_history(file: CheckpointFile, mesh: MeshGeometry, name: str) -> dict:
    """Return the indices of a field's steps, and what was saved with each."""
    group = function_group(file, mesh, name)
    return dict(group["history"].attrs) if "history" in group else {}

"""Groups of cells or facets, which have names and may overlap.

The names travel with the plex, as the names of labels: ``finat_glue_groups_1_I_TEXT``, where
1 is the format's version, and the TEXT of I = 0, 1, … make up one percent-encoded JSON object.
PETSc copies labels whenever it refines, filters, clones, distributes or saves a plex.
"""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from urllib.parse import quote, unquote

import numpy as np
from firedrake import MeshGeometry, MeshTopology, PETSc
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from numpy.typing import NDArray

from fiat_doubleforms.elements.cells import Indices
from finat_glue.strata import label_values, set_stratum, stratum

LABELS = {"cell": CELL_SETS_LABEL, "facet": FACE_SETS_LABEL}
#: The pieces of overlapping groups are numbered from here, above any group.
FIRST_PIECE = 2**30
NAMES = "finat_glue_groups_"
VERSION = 1
#: PETSc limits the length of a path in a checkpoint.
CHUNK = 1000

#: For each kind, the name of each group, or an empty one.
Names = dict[str, dict[int, str]]
#: It has a row for each cell of this rank, and its columns are the facets opposite each vertex.
Mask = NDArray[np.bool_]


class Groups(Mapping[int | str, int]):
    """Maps the name or the number of a group to its number.

    Groups that overlap are split into pieces that do not, for the measures to integrate over.
    """

    def __init__(
        self, kind: str, names: Mapping[int, str], pieces: Sequence[Sequence[int]] = ()
    ) -> None:
        """Each piece is given by the groups in which it lies."""
        self._kind = kind
        self._names = dict(names)
        self._pieces = pieces
        self._numbers: dict[int | str, int] = {number: number for number in names}
        self._numbers |= {name: number for number, name in names.items() if name}

    def __getitem__(self, group: int | str) -> int:
        if group not in self._numbers:
            raise KeyError(f"no {self._kind} group {group}; the mesh has {self}")
        return self._numbers[group]

    def __iter__(self) -> Iterator[int | str]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    def __repr__(self) -> str:
        listed = (f"{n} ({name})" if name else str(n) for n, name in self._names.items())
        return ", ".join(listed) or "none (format 2.2 loses them if Gmsh saves with SaveAll)"

    def disjoint(self, groups: Iterable[int | str]) -> tuple[int, ...]:
        """Return subdomain ids that cover these groups, and overlap no other such id."""
        ids: set[int] = set()
        # A number that is no group may be a label that the user has added since.
        for number in (self[each] if isinstance(each, str) else each for each in groups):
            pieces = [i for i, owners in enumerate(self._pieces, FIRST_PIECE) if number in owners]
            ids.update(pieces or [number])
        return tuple(sorted(ids))

    @property
    def next_piece(self) -> int:
        """The id that follows those of the pieces."""
        return FIRST_PIECE + len(self._pieces)


def store_names(plex: PETSc.DMPlex, names: Names) -> None:
    """Let the plex, and all that is derived from it, carry the names of its groups."""
    text = quote(json.dumps({"dim": plex.getDimension(), **names}), safe="")
    for i, start in enumerate(range(0, len(text), CHUNK)):
        plex.createLabel(f"{NAMES}{VERSION}_{i}_{text[start : start + CHUNK]}")


def name_labels(plex: PETSc.DMPlex) -> list[str]:
    """Return the labels that hold the names of groups."""
    labels = map(plex.getLabelName, range(plex.getNumLabels()))
    return [each for each in labels if each.startswith(NAMES)]


def groups_of(mesh: object, kind: str) -> Groups | None:
    """Return the groups of a mesh that comes from `read_gmsh`, or of one derived from that."""
    plex = getattr(mesh, "topology_dm", None)
    return None if plex is None else plex.getAttr(f"{NAMES}{kind}")


def in_groups(mesh: MeshGeometry, groups: Iterable[int]) -> Mask:
    """Return whether each facet lies in one of the groups."""
    points = [stratum(mesh.topology_dm, FACE_SETS_LABEL, group) for group in groups]
    return np.isin(facet_points(mesh), np.concatenate([[-1], *points]))


def facet_points(mesh: MeshGeometry) -> Indices:
    """Return the plex's point for each entry of a `Mask`."""
    return mesh.cell_closure[: mesh.cell_set.size, -mesh.topological_dimension - 2 : -1]


def find_groups(topology: MeshTopology) -> None:
    """Give a new topology the groups whose names its plex carries. Collective."""
    plex = topology.topology_dm
    names = _stored_names(plex)
    for label in name_labels(plex):
        # An empty label would not be saved.
        set_stratum(plex, label, 1, np.arange(*plex.getHeightStratum(0))[:1])
    for height, (kind, label) in enumerate(LABELS.items()):
        _drop_pieces(topology, kind)
        entities = range(*plex.getHeightStratum(height))
        members = {n: stratum(plex, label, n) for n in label_values(plex, label) if n < FIRST_PIECE}
        members = {n: m[(m >= entities.start) & (m < entities.stop)] for n, m in members.items()}
        present = topology.comm.allreduce([n for n in members if len(members[n])])
        known = dict.fromkeys(present, "") | names[kind]
        groups = Groups(kind, dict(sorted(known.items())), _split(plex, label, members))
        plex.setAttr(f"{NAMES}{kind}", groups)
        setattr(topology, f"{kind}_groups", groups)


def _stored_names(plex: PETSc.DMPlex) -> Names:
    parts = [each.removeprefix(NAMES).split("_", 2) for each in name_labels(plex)]
    if (version := int(parts[0][0])) > VERSION:
        raise RuntimeError(
            f"The groups of this mesh have format {version}, and this fiat-doubleforms reads up to "
            f"{VERSION}. Upgrade it."
        )
    stored = json.loads(
        unquote("".join(text for *_, text in sorted(parts, key=lambda p: int(p[1]))))
    )
    if stored["dim"] != plex.getDimension():
        # A mesh of facets has none of its parent's cells.
        stored["cell"] = {}
    return {kind: {int(number): name for number, name in stored[kind].items()} for kind in LABELS}


def _drop_pieces(topology: MeshTopology, kind: str) -> None:
    """The parent's pieces do not fit if the groups have changed."""
    plex = topology.topology_dm
    label = LABELS[kind]
    parent = topology.submesh_parent
    if (inherited := groups_of(parent, kind)) and inherited.next_piece > FIRST_PIECE:
        # A Submesh gives its new boundary the id after the largest, which was a piece's.
        new_boundary = stratum(plex, label, inherited.next_piece)
        set_stratum(plex, label, max(inherited.values()) + 1, new_boundary)
    for value in label_values(plex, label):
        if value >= FIRST_PIECE:
            plex.clearLabelStratum(label, value)


def _split(plex: PETSc.DMPlex, label: str, members: Mapping[int, np.ndarray]) -> list[tuple]:
    """Mark the pieces of the groups that overlap, and return the groups of each."""
    points = np.unique(np.concatenate([np.zeros(0, dtype=int), *members.values()]))
    table = np.zeros((len(points), len(members)), dtype=bool)
    for column, each in zip(table.T, members.values(), strict=True):
        column[np.searchsorted(points, each)] = True
    rows, row_of_point = np.unique(table, axis=0, return_inverse=True)
    numbers = np.array([*members], dtype=int)
    here = [tuple(numbers[row].tolist()) for row in rows]
    patterns = sorted({*plex.comm.tompi4py().allreduce(here)})
    overlapping = {number for each in patterns if len(each) > 1 for number in each}
    pieces = [each for each in patterns if overlapping & {*each}]
    for value, piece in enumerate(pieces, FIRST_PIECE):
        if piece in here:
            set_stratum(plex, label, value, points[row_of_point.ravel() == here.index(piece)])
    return pieces

"""Groups of cells or facets, which have names and may overlap."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from fiat_doubleforms.elements.cells import Indices
from finat_glue.patches.firedrake.groups import FIRST_PIECE


class Groups(Mapping[int | str, int]):
    """Maps the name or the number of a group to its number.

    Groups that overlap are split into pieces that do not, for the measures to integrate over.
    """

    def __init__(self, kind: str, names: Mapping[int, str], members: Mapping[int, Indices]) -> None:
        """The members of a group are numbers, or rows of vertices."""
        self._kind, self._names = kind, dict(names)
        self._numbers: dict[int | str, int] = {number: number for number in names}
        self._numbers |= {name: number for number, name in names.items() if name}
        _, table = _membership(members)
        overlapping = table[table.sum(axis=1) > 1].any(axis=0)
        #: For each piece, whether it lies in each group.
        self._patterns = np.unique(table[table[:, overlapping].any(axis=1)], axis=0)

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
        return ", ".join(listed) or "none"

    def disjoint(self, groups: Iterable[int | str]) -> tuple[int, ...]:
        """Return subdomain ids that cover these groups, and overlap no other such id."""
        columns = dict(zip(self._names, self._patterns.T, strict=True))
        ids: set[int] = set()
        # A number that is no group may be a label that the user has added since.
        for number in (self[each] if isinstance(each, str) else each for each in groups):
            ids.update((FIRST_PIECE + np.flatnonzero(columns.get(number, []))).tolist() or [number])
        return tuple(sorted(ids))

    def pieces(self, members: Mapping[int, Indices]) -> dict[int, Indices]:
        """Return the members of each piece, from those of each group."""
        everything, table = _membership(members)
        return {
            FIRST_PIECE + i: everything[(table == pattern).all(axis=1), 0]
            for i, pattern in enumerate(self._patterns)
        }


def _membership(members: Mapping[int, Indices]) -> tuple[Indices, np.ndarray]:
    """Return all members, as rows, and whether each lies in each group."""
    rows = [np.sort(each.reshape(len(each), -1)) for each in members.values()]
    stacked = np.vstack(rows) if rows else np.zeros((0, 1), dtype=int)
    everything, numbers = np.unique(stacked, axis=0, return_inverse=True)
    table = np.zeros((len(everything), len(rows)), dtype=bool)
    table[numbers.ravel(), np.repeat(np.arange(len(rows)), [*map(len, rows)])] = True
    return everything, table

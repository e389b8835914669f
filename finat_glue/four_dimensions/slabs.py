"""Arrays whose rows are spread over the ranks. Every function here is collective."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fiat_doubleforms.elements.cells import Indices
from finat_glue.parallel import for_large_messages


def send(comm: MPI.Comm, ranks: Indices, *arrays: NDArray) -> list[NDArray]:
    """Send row i of each array to ``ranks[i]``. Return what arrives, sorted by sender."""
    order = np.argsort(ranks, kind="stable")
    cuts = np.searchsorted(ranks[order], np.arange(1, comm.size))
    comm = for_large_messages(comm)
    return [np.concatenate(comm.alltoall(np.split(array[order], cuts))) for array in arrays]


class Slabs:
    """`count` rows, of which each rank holds an equal run of consecutive ones."""

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        self.comm = comm
        self.count = count
        self._starts = np.arange(comm.size + 1) * count // comm.size
        #: The rows of this rank.
        self.own = slice(*self._starts[comm.rank : comm.rank + 2].tolist())

    @property
    def numbers(self) -> Indices:
        """The numbers of this rank's rows."""
        return np.arange(self.own.start, self.own.stop)

    def scatter(self, whole: NDArray | None) -> NDArray:
        """Return this rank's slab of an array that the first rank has."""
        parts: Sequence[NDArray] | None = None
        if self.comm.rank == 0:
            parts = np.split(np.asarray(whole), self._starts[1:-1])
        return for_large_messages(self.comm).scatter(parts)

    def send(self, numbers: Indices, *arrays: NDArray) -> list[NDArray]:
        """Send rows to the holders of `numbers`. Return their places in the slab, and the rows."""
        arrived, *rows = send(self.comm, self._holders(numbers), numbers, *arrays)
        return [arrived - self.own.start, *rows]

    def fetch(self, slab: NDArray, numbers: Indices) -> NDArray:
        """Return the rows with these numbers, wherever they are."""
        ranks = np.full(len(numbers), self.comm.rank)
        places, askers, positions = self.send(numbers, ranks, np.arange(len(numbers)))
        rows, positions = send(self.comm, askers, slab[places], positions)
        return rows[np.argsort(positions)]

    def collect(self, rows: NDArray, numbers: Indices) -> NDArray:
        """Return this rank's slab, where each row is given with its number by exactly one rank."""
        places, rows = self.send(numbers, rows)
        return rows[np.argsort(places)]

    def _holders(self, numbers: Indices) -> Indices:
        return np.searchsorted(self._starts, numbers, side="right") - 1

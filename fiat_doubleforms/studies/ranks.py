"""Doing something once under MPI, without ever importing it."""

import os
import sys
from collections.abc import Callable
from typing import Any

#: Where launchers put the rank, for a program that has not started MPI.
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")


class Ranks:
    """The ranks of a communicator; by default all, if the program uses mpi4py."""

    def __init__(self, comm: Any = None) -> None:
        mpi = sys.modules.get("mpi4py.MPI")
        self._comm = mpi.COMM_WORLD if comm is None and mpi and mpi.Is_initialized() else comm
        if self._comm is None:
            self.is_first = all(os.environ.get(name, "0") == "0" for name in RANK_VARIABLES)
        else:
            self.is_first = self._comm.rank == 0

    def on_first(self, write: Callable[[], object]) -> None:
        """Call `write` on the first rank, and raise on all what it raises."""
        error = None
        try:
            if self.is_first:
                write()
        except Exception as caught:
            error = caught
        shared = error if self._comm is None else self._comm.bcast(error)
        if shared is not None:
            raise error or shared

"""Acting as one on several ranks: errors and messages."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from mpi4py.util import pkl5


@contextmanager
def raised_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks what the block raises on any. The block itself must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(_portable(error) if comm.rank == first else None, root=first)
        raise shared if error is None else error


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(repr(error))


def for_large_messages(comm: MPI.Comm) -> MPI.Intracomm:
    """Return the same communicator, on which pickled arrays may exceed 2 GiB and are not copied."""
    return pkl5.Intracomm(comm)


def say(comm: MPI.Comm, text: str) -> None:
    """Print once, however many ranks there are."""
    if comm.rank == 0:
        print(text, flush=True)

"""In any file, a save that returns is on disk, and one that raises did nothing."""

import traceback
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from weakref import WeakSet

import numpy as np
from firedrake import CheckpointFile
from mpi4py import MPI
from numpy.typing import NDArray

from fiat_doubleforms.interrupts import uninterrupted

#: Relative to the largest coordinate, smaller differences come from saving and loading.
ROUND_OFF = 1e-12

#: By file and name, the meshes that were saved or loaded there. They may have moved since.
_stored: dict[Path, dict[str, WeakSet]] = defaultdict(lambda: defaultdict(WeakSet))


def stored_meshes(file: CheckpointFile, name: str) -> WeakSet:
    """Return the meshes that are known to be the file's mesh of this name."""
    return _stored[Path(file.filename).resolve()][name]


def forget_meshes(filename: str) -> None:
    """Note that a file has been replaced by an empty one."""
    _stored.pop(Path(filename).resolve(), None)


def another_mesh(file: CheckpointFile, name: str, difference: str) -> ValueError:
    """Return the error for a mesh whose name is taken."""
    return ValueError(
        f"{file.filename} holds another mesh named {name!r}, with other {difference}. Give each "
        "its own name, or go on with the one that load_mesh returns."
    )


def same_coordinates(stored: NDArray, present: NDArray, comm: MPI.Comm) -> bool:
    """Return whether two arrays agree to round-off on all ranks."""
    size = comm.allreduce(abs(stored).max(initial=0), MPI.MAX)
    same = stored.shape == present.shape and np.allclose(stored, present, 0, ROUND_OFF * size)
    return not comm.allreduce(not same)


def require_same_keys(given: Iterable[str], earlier: Iterable[str]) -> None:
    """Refuse a `timestepping_info` that does not continue a field's history."""
    if earlier and {*given, "index"} != {*earlier}:
        raise RuntimeError(
            "Provided keys in timestepping_info must remain consistent: the file has "
            f"{sorted({*earlier} - {'index'})}, and these are {sorted(given)}. Nothing was saved."
        )


@contextmanager
def releasing_groups() -> Iterator[None]:
    """Keep an error from holding a file's groups: closing the file would fail, and hide it."""
    try:
        yield
    except BaseException as error:
        traceback.clear_frames(error.__traceback__)
        raise


@contextmanager
def committing(file: CheckpointFile) -> Iterator[None]:
    """Put the block's changes on disk. A job that is told to end meanwhile ends after that."""
    with uninterrupted():
        yield
        file.h5pyfile.flush()

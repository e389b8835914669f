"""Working on cells a run at a time, so that the temporary arrays stay small."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

#: Numbers in the largest array of a batch.
BATCH_SIZE = 2**20


def batches(count: int, size_per_item: int) -> Iterator[NDArray[np.intp]]:
    """Split ``range(count)`` into runs that need a bounded amount of memory."""
    step = max(1, BATCH_SIZE // size_per_item)
    return (np.arange(start, min(start + step, count)) for start in range(0, count, step))

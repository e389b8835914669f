"""Batches of cells, and the global sums of what is computed on them.

Only this module sees more than one batch, so it is the one to replace to distribute the work.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array

from fiat_doubleforms.elements.cells import Array, Indices

#: Numbers in the largest array of a batch.
BATCH_SIZE = 2**20

#: Maps the numbers of some cells to one local vector or matrix for each.
Kernel = Callable[[Indices], Array]


def batches(count: int, size_per_item: int) -> Iterator[Indices]:
    """Split ``range(count)`` into runs that need a bounded amount of memory."""
    step = max(1, BATCH_SIZE // size_per_item)
    return (np.arange(start, min(start + step, count)) for start in range(0, count, step))


def add_vectors(
    total: Array, kernel: Kernel, cells: Indices, cell_dofs: Indices, size_per_cell: int
) -> None:
    """Add the local vectors of `cells` to `total`."""
    for batch in batches(len(cells), size_per_cell):
        np.add.at(total, cell_dofs[cells[batch]], kernel(cells[batch]))


def sum_matrices(kernel: Kernel, cell_dofs: Indices, size_per_cell: int) -> csr_array:
    """Add the local matrices of all cells."""
    count, width = cell_dofs.shape
    size = int(cell_dofs.max()) + 1
    # Entries go straight to their rows, so one pass merges the duplicates in place.
    slots = np.argsort(np.argsort(cell_dofs.ravel(), kind="stable")).reshape(cell_dofs.shape)
    index_type = np.int32 if count * width**2 < 2**31 else np.int64
    values = np.empty((cell_dofs.size, width))
    columns = np.empty(values.shape, dtype=index_type)
    for cells in batches(count, size_per_cell):
        values[slots[cells]] = kernel(cells)
        columns[slots[cells]] = cell_dofs[cells, None]
    row_starts = np.append(0, np.cumsum(np.bincount(cell_dofs.ravel()))) * width
    matrix = csr_array(
        (values.ravel(), columns.ravel(), row_starts.astype(index_type)), shape=(size, size)
    )
    matrix.sum_duplicates()
    return matrix

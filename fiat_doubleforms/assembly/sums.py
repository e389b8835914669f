"""The global sums of what is computed on batches of cells.

Only this module sees more than one batch, so it is the one to replace to distribute the work.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from fiat_doubleforms.batches import batches
from fiat_doubleforms.elements.cells import Array, Indices

#: Maps the numbers of some cells to one local vector or matrix for each.
Kernel = Callable[[Indices], Array]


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

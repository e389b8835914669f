"""The exact rank of a sparse matrix of integers, such as the incidences of a mesh's faces."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from fiat_doubleforms.elements.cells import Indices

#: Up to this size of the entries, a step of the elimination cannot overflow.
LARGEST_ENTRY = 2**16


def eliminate(matrix: csr_array, allowed: NDArray[np.bool_]) -> tuple[Indices, csr_array]:
    """Pivot on entries ±1 in the allowed columns. Return those columns, and the rows that are left.

    The rank is the number of those columns plus the rank of those rows.
    """
    random = np.random.default_rng(0)
    pivoted = [np.zeros(0, dtype=np.intp)]
    while True:
        matrix.eliminate_zeros()
        matrix = matrix[np.flatnonzero(np.diff(matrix.indptr))]
        rows, columns = _independent_pivots(matrix, allowed, random)
        if not len(rows) or abs(matrix.data).max() > LARGEST_ENTRY:
            return np.concatenate(pivoted), matrix
        pivoted.append(columns)
        chosen = matrix[rows]
        signs = diags_array(chosen[:, columns].diagonal(), dtype=matrix.dtype)
        matrix = matrix - matrix[:, columns] @ (signs @ chosen)


def rank(matrix: csr_array) -> int:
    """Return the rank over the rational numbers."""
    pivoted, rest = eliminate(matrix, np.ones(matrix.shape[1], dtype=bool))
    if not rest.nnz:
        return len(pivoted)
    # Few entries are left, as by the torsion of a projective plane. SymPy is slow to import.
    from sympy import QQ
    from sympy.polys.matrices import DomainMatrix

    entries = {key: QQ(int(value)) for key, value in rest.todok().items()}
    return len(pivoted) + DomainMatrix.from_dok(entries, rest.shape, QQ).rank()


def _independent_pivots(
    matrix: csr_array, allowed: NDArray[np.bool_], random: np.random.Generator
) -> tuple[Indices, Indices]:
    """Return the rows and columns of many pivots with little fill, that form a diagonal matrix."""
    lengths = np.diff(matrix.indptr).astype(np.intp)
    heights = np.bincount(matrix.indices, minlength=matrix.shape[1])
    is_candidate = (abs(matrix.data) == 1) & allowed[matrix.indices]
    rows = np.repeat(np.arange(len(lengths)), lengths)[is_candidate]
    columns = matrix.indices[is_candidate]
    # Markowitz's count. With ties broken at random, a fixed share of the rows goes in each step.
    costs = (lengths[rows] - 1) * (heights[columns] - 1) * len(rows) + random.permutation(len(rows))
    kept = np.arange(len(rows))
    for line, size in zip((rows, columns), matrix.shape, strict=True):
        least = np.full(size, costs.max(initial=0))
        np.minimum.at(least, line[kept], costs[kept])
        kept = kept[costs[kept] == least[line[kept]]]
    first, second = matrix[rows[kept]][:, columns[kept]].nonzero()
    dearer = np.where(costs[kept[first]] > costs[kept[second]], first, second)
    kept = np.delete(kept, dearer[first != second])
    return rows[kept], columns[kept]

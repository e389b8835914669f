"""Compound matrices in UFL, and their action on the components of double forms.

Everything is in index notation, so it may be used after UFL has lowered its tensor algebra.
"""

from functools import cache
from math import comb

import ufl
from ufl.core.expr import Expr

from fiat_doubleforms.algebra.multiindex import MultiIndex, increasing


def compound(matrix: Expr, k: int) -> Expr:
    """Return the matrix of k-by-k minors: the action of `matrix` on the components of k-forms."""
    if k == 1:
        return matrix

    @cache
    def minor(rows: MultiIndex, columns: MultiIndex) -> Expr | int:
        if not rows:
            return 1
        return sum(
            (-1) ** place
            * matrix[rows[0], j]
            * minor(rows[1:], tuple(c for c in columns if c != j))
            for place, j in enumerate(columns)
        )

    all_rows, all_columns = (increasing(size, k) for size in matrix.ufl_shape)
    return ufl.as_tensor([[minor(rows, columns) for columns in all_columns] for rows in all_rows])


def axes(dim: int, p: int, q: int) -> tuple[int, ...]:
    """Return the shape of the components of a (p, q)-form, without the axes of length one."""
    return tuple(comb(dim, k) for k in (p, q) if 0 < k < dim)


def transform(vectors: Expr, value: Expr, p: int, q: int) -> Expr:
    """Evaluate a (p, q)-form on the columns of `vectors`: pull it back by that matrix.

    The trailing axes of `value` and of the result are as `axes` gives them.
    """
    old_dim, new_dim = vectors.ufl_shape
    minors = {k: compound(vectors, k) for k in {p, q} - {0}}
    leading = ufl.indices(len(value.ufl_shape) - len(axes(old_dim, p, q)))
    slots = [
        (minors[k], ufl.Index() if k < old_dim else 0, ufl.Index() if k < new_dim else 0)
        for k in (p, q)
        if k
    ]
    old, new = ([slot[i] for slot in slots if isinstance(slot[i], ufl.Index)] for i in (1, 2))
    result = value[*leading, *old] if value.ufl_shape else value
    for matrix, i, j in slots:
        result = matrix[i, j] * result
    return ufl.as_tensor(result, (*leading, *new)) if leading or new else result

"""The components of tensors in UFL: changes of basis, symmetries and inverses."""

from collections.abc import Callable, Sequence
from itertools import combinations, product

import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.domain import AbstractDomain

from fiat_doubleforms.algebra.multiindex import MultiIndex
from finat_glue.elements.compounds import compound, transform

#: A double form, as a function of its two increasing tuples of axes.
Component = Callable[[MultiIndex, MultiIndex], Expr]


def pull_back(form: Expr, mesh: AbstractDomain, k: int = 1) -> Expr:
    """Return a (k, k)-form in reference coordinates."""
    return transform(ufl.Jacobian(mesh), form, k, k)


def on_axes(matrix: Expr, tensor: Expr, axes: Sequence[int]) -> Expr:
    """Multiply each of these axes of a tensor by a matrix."""
    if isinstance(matrix, ufl.Identity):
        return tensor
    for axis in axes:
        slots = ufl.indices(len(tensor.ufl_shape))
        summed = ufl.Index()
        entry = matrix[slots[axis], summed] * tensor[replaced(slots, axis, summed)]
        tensor = ufl.as_tensor(entry, slots)
    return tensor


def replaced(slots: Sequence[ufl.Index], axis: int, index: ufl.Index) -> tuple[ufl.Index, ...]:
    """Return the indices with another one at `axis`."""
    return (*slots[:axis], index, *slots[axis + 1 :])


def dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    """Return the sum of products, written out so that equal terms are compiled once."""
    return sum(a * b for a, b in zip(first, second, strict=True))


def symmetric(matrix: Expr) -> Expr:
    """Return a matrix that is known to be symmetric, with each pair of entries compiled once."""
    size = range(matrix.ufl_shape[0])
    return ufl.as_matrix([[matrix[*sorted((i, j))] for j in size] for i in size])


def factorised(matrix: Expr) -> tuple[list[Expr], list[list[Expr]]]:
    """Return the pivots D of a positive definite matrix L D Lᵀ, and the rows of L⁻¹."""
    size = matrix.ufl_shape[0]
    rest = {(i, j): matrix[i, j] for i in range(size) for j in range(i, size)}
    rows = [[ufl.as_ufl(int(i == j)) for j in range(size)] for i in range(size)]
    for k, i in combinations(range(size), 2):
        factor = rest[k, i] / rest[k, k]
        rest |= {(i, j): rest[i, j] - factor * rest[k, j] for j in range(i, size)}
        rows[i] = [a - factor * b for a, b in zip(rows[i], rows[k], strict=True)]
    return [rest[k, k] for k in range(size)], rows


def inverse_and_determinant(matrix: Expr) -> tuple[Expr, Expr]:
    """Return those of a symmetric matrix. Shared minors make it half of the work of UFL's."""
    size = range(matrix.ufl_shape[0])
    minors = compound(matrix, len(size) - 1)
    cofactors = [[(-1) ** (i + j) * minors[size[~i], size[~j]] for j in size] for i in size]
    determinant = sum(matrix[0, j] * cofactors[0][j] for j in size)
    scale = 1 / determinant
    return symmetric(ufl.as_matrix([[scale * c for c in row] for row in cofactors])), determinant


def alternating_entries(
    dim: int, p: int, q: int
) -> list[tuple[MultiIndex, int, MultiIndex, MultiIndex]]:
    """Return each (index, sign, I, J) with tensor[index] = sign φ_IJ for a (p, q)-form φ."""

    def orderings(k: int) -> list[tuple[MultiIndex, int]]:
        distinct = (index for index in product(range(dim), repeat=k) if len({*index}) == k)
        return [(i, (-1) ** sum(a > b for a, b in combinations(i, 2))) for i in distinct]

    return [
        (left + right, s * t, tuple(sorted(left)), tuple(sorted(right)))
        for (left, s), (right, t) in product(orderings(p), orderings(q))
    ]


def alternating(component: Component, dim: int, p: int, q: int) -> Expr:
    """Return a (p, q)-form as a tensor with p + q axes."""
    entries = np.zeros((dim,) * (p + q), dtype=object)
    for index, sign, left, right in alternating_entries(dim, p, q):
        entries[index] = sign * component(left, right)
    return ufl.as_tensor(entries.tolist()) if p + q else entries[()]

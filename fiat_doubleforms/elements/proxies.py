"""How a double form appears as an array: one axis at most for each factor, left factor first.

Inside the package a form is its components on increasing multi-indices, of shape
(C(dim, p), C(dim, q)). Users see the proxy, which differs from that by signs, order and shape.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from math import comb

import numpy as np

from fiat_doubleforms.algebra.dimensions import SIDES
from fiat_doubleforms.algebra.multiindex import increasing, star
from fiat_doubleforms.elements.cells import Array


class Factor(Enum):
    """How the proxy of one factor maps from the reference cell."""

    SCALAR = "identity"
    #: By J^-T.
    COVECTOR = "covariant"
    #: By J / det J: the vector whose contraction with the volume form is the form.
    FLUX = "contravariant"
    #: By 1 / det J.
    DENSITY = "L2"
    #: By a compound matrix of J^-T.
    MULTICOVECTOR = "compound"

    @classmethod
    def of(cls, dim: int, k: int, rotated: bool) -> Factor:
        """Return the proxy of a k-form in dimension `dim`."""
        if rotated or (dim, k) == (3, 2):
            return cls.FLUX
        if k <= 1:
            return cls.COVECTOR if k else cls.SCALAR
        return cls.DENSITY if k == dim else cls.MULTICOVECTOR

    @property
    def has_axis(self) -> bool:
        return self not in (Factor.SCALAR, Factor.DENSITY)

    @property
    def is_oriented(self) -> bool:
        """Whether the proxy changes sign with the orientation."""
        return self in (Factor.FLUX, Factor.DENSITY)


@dataclass(frozen=True)
class Proxy:
    """The array that stands for a (p, q)-form in dimension `dim`."""

    dim: int
    p: int
    q: int
    rotate: str | None = None

    @property
    def factors(self) -> tuple[Factor, Factor]:
        left, right = SIDES[self.rotate]
        return Factor.of(self.dim, self.p, left), Factor.of(self.dim, self.q, right)

    @property
    def component_shape(self) -> tuple[int, int]:
        return comb(self.dim, self.p), comb(self.dim, self.q)

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = zip(self.component_shape, self.factors, strict=True)
        return tuple(size for size, factor in sizes if factor.has_axis)

    @property
    def mapping(self) -> str:
        """The name of the pullback, which is UFL's own where UFL has it."""
        names = [factor.value for factor in self.factors if factor is not Factor.SCALAR]
        if not names:
            return "identity"
        if names[:1] == names[1:]:
            names[0] = "double"
        # A density has no axis, so its side makes no difference.
        return " ".join([*sorted(names, key=lambda name: name != "L2"), "Piola"])

    @property
    def matrices(self) -> tuple[Array, Array]:
        """The signed permutations that take the components of each factor to its proxy."""
        left, right = self.factors
        return self._matrix(self.p, left), self._matrix(self.q, right)

    def from_components(self, components: Array) -> Array:
        """Convert the last two axes to the proxy."""
        left, right = self.matrices
        return (left @ components @ right.T).reshape(components.shape[:-2] + self.shape)

    def to_components(self, values: Array) -> Array:
        """Convert the trailing axes, which hold a proxy, to components."""
        left, right = self.matrices
        leading = values.shape[: values.ndim - len(self.shape)]
        return left.T @ values.reshape(leading + self.component_shape) @ right

    def _matrix(self, k: int, factor: Factor) -> Array:
        indices = increasing(self.dim, k)
        if factor is not Factor.FLUX:
            return np.eye(len(indices))
        matrix = np.zeros((self.dim, self.dim))
        for i in range(self.dim):
            sign, complement = star(self.dim, (i,))
            matrix[i, indices.index(complement)] = sign
        return matrix


def compound(matrices: Array, k: int) -> Array:
    """Return the k-by-k minors of the last two axes: the action of a matrix on k-forms."""
    if k == 1:
        return matrices
    rows, columns = (
        np.array(increasing(size, k), dtype=np.intp).reshape(comb(size, k), k)
        for size in matrices.shape[-2:]
    )
    blocks = matrices[..., rows[:, None, :, None], columns[None, :, None, :]]
    if k == 2:
        # Much faster than LAPACK on the many small blocks of a curvature computation.
        return blocks[..., 0, 0] * blocks[..., 1, 1] - blocks[..., 0, 1] * blocks[..., 1, 0]
    return np.linalg.det(blocks)


def transform(matrix: Array, components: Array, p: int, q: int) -> Array:
    """Apply a matrix to every slot of (p, q)-forms: rows of tangent vectors give their pullback."""
    return compound(matrix, p) @ components @ np.swapaxes(compound(matrix, q), -1, -2)

"""A double form as one UFL matrix, for operators that are written in index notation.

`DoubleFormField` writes out each component, which suits small results. In a bilinear form with
second derivatives that gives thousands of statements, where this gives a few short loops.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from math import comb

import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from fiat_doubleforms.algebra.multiindex import contractions, increasing, star_signs
from fiat_doubleforms.elements.cells import Array
from finat_glue.elements.compounds import compound
from finat_glue.fields.values import FormValue, components_of, frame_of


@dataclass(frozen=True)
class ComponentMatrix:
    """The components in an orthonormal frame. The operators act on the left factor, the rows."""

    matrix: Expr
    p: int
    q: int
    frame: Expr

    @classmethod
    def of(cls, field: FormValue) -> ComponentMatrix:
        rows = np.fromiter(components_of(field), dtype=object).reshape(comb(field.dim, field.p), -1)
        return cls(ufl.as_matrix(rows.tolist()), field.p, field.q, frame_of(field))

    @property
    def dim(self) -> int:
        return self.frame.ufl_shape[1]

    @property
    def T(self) -> ComponentMatrix:
        return replace(self, matrix=self.matrix.T, p=self.q, q=self.p)

    def __sub__(self, other: ComponentMatrix) -> ComponentMatrix:
        return replace(self, matrix=self.matrix - other.matrix)

    def wedge(self, covector: Expr) -> ComponentMatrix:
        """Return covector ∧ φ."""
        return replace(self, matrix=_wedging(covector, self.p) * self.matrix, p=self.p + 1)

    def interior(self, vector: Expr) -> ComponentMatrix:
        """Return φ with the vector in its first slot."""
        return replace(self, matrix=_wedging(vector, self.p - 1).T * self.matrix, p=self.p - 1)

    def derivative(self) -> ComponentMatrix:
        """Return Σ e^i ∧ ∇_i φ."""
        new, old, i, j = ufl.indices(4)
        entry = (
            ufl.as_tensor(_wedges(self.dim, self.p).tolist())[new, old, i]
            * self._gradient()[old, j, i]
        )
        return replace(self, matrix=ufl.as_tensor(entry, (new, j)), p=self.p + 1)

    def paired(self, other: ComponentMatrix) -> Expr:
        """Return the one component of φ ∧ ψ, if their degrees are complementary."""
        left, right = (np.fliplr(np.diag(star_signs(self.dim, k))) for k in (self.p, self.q))
        starred = ufl.as_matrix(left.tolist()) * other.matrix * ufl.as_matrix(right.T.tolist())
        i, j = ufl.indices(2)
        return self.matrix[i, j] * starred[i, j]

    def _gradient(self) -> Expr:
        if extract_unique_domain(self.matrix) is None:
            return ufl.zero(*self.matrix.ufl_shape, self.dim)
        if isinstance(self.frame, ufl.Identity):
            return ufl.grad(self.matrix)
        # On a surface it is the tangential part of the gradient in the surrounding space.
        left, right = (compound(self.frame, k) for k in (self.p, self.q))
        slope = ufl.grad(left * self.matrix * right.T)
        a, b, c, i, j, k = ufl.indices(6)
        return ufl.as_tensor(
            slope[a, b, c] * left[a, i] * right[b, j] * self.frame[c, k], (i, j, k)
        )


@cache
def _wedges(dim: int, k: int) -> Array:
    """Return the signs with e^i ∧ e^I = signs[K, I, i] e^K, for the k-forms e^I."""
    lower = increasing(dim, k)
    higher = increasing(dim, k + 1)
    signs = np.zeros((len(higher), len(lower), dim))
    for row, index in enumerate(higher):
        for i, sign, rest in contractions(index):
            signs[row, lower.index(rest), i] = sign
    return signs


def _wedging(covector: Expr, k: int) -> Expr:
    return ufl.dot(ufl.as_tensor(_wedges(len(covector), k).tolist()), covector)

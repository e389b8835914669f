"""The forms of a trimmed space among those of the full space."""

from math import comb

import numpy as np

from fiat_doubleforms.algebra.dimensions import chosen_sides
from fiat_doubleforms.algebra.multiindex import contractions, increasing
from fiat_doubleforms.elements.cells import Array, quadrature
from fiat_doubleforms.elements.polynomials import orthonormal_polynomials

#: Separates round-off from the singular values and coefficients that are really there.
NEGLIGIBLE = 1e-9


def trim(forms: Array, n: int, degree: int, p: int, q: int, trimmed: str | None) -> Array:
    """Return a basis of the combinations whose degree the chosen Koszul operators do not raise.

    The forms are independent, and expanded on the unit n-simplex as by `fibre.expand`.
    """
    left, right = chosen_sides(trimmed)
    if left and p:
        forms = orthonormal(forms)
        conditions = _top_of_koszul(forms, n, degree, p).reshape(len(forms), -1)
        is_tall = len(conditions) > conditions.shape[1]
        combinations, singular_values, _ = np.linalg.svd(conditions, full_matrices=is_tall)
        rank = np.count_nonzero(singular_values > NEGLIGIBLE)
        forms = np.tensordot(combinations[:, rank:].T, forms, axes=1)
    if right:
        forms = trim(forms.swapaxes(2, 3), n, degree, q, p, "left").swapaxes(2, 3)
    return forms


def orthonormal(vectors: Array) -> Array:
    """Return an orthonormal basis of the span of independent arrays, along the first axis."""
    return np.linalg.qr(vectors.reshape(len(vectors), -1).T)[0].T.reshape(vectors.shape)


def _top_of_koszul(forms: Array, n: int, degree: int, k: int) -> Array:
    """Return the coefficients of degree ``degree + 1`` of κ on the first factor, a k-form."""
    points, weights = quadrature(n, 2 * degree + 2)
    table = orthonormal_polynomials(degree + 1, points)
    lower = comb(n + degree, n)
    times_coordinate = [(table[lower:] * (weights * x)) @ table[:lower].T for x in points.T]
    results = increasing(n, k - 1)
    top = np.zeros((len(forms), len(table) - lower, len(results), forms.shape[-1]))
    for component, indices in enumerate(increasing(n, k)):
        for axis, sign, rest in contractions(indices):
            top[:, :, results.index(rest)] += sign * times_coordinate[axis] @ forms[:, :, component]
    return top

"""Exact forms as arrays on the unit simplex, and the constant forms of each summand."""

from collections.abc import Sequence
from functools import cache
from math import comb

import numpy as np

from fiat_doubleforms.algebra.double_form import DoubleForm
from fiat_doubleforms.algebra.extension import geometric_basis
from fiat_doubleforms.algebra.multiindex import MultiIndex, exponents_of_degree, increasing
from fiat_doubleforms.algebra.vanishing_trace import constants_covering, restrict
from fiat_doubleforms.elements.cells import Array, barycentric_gradients, quadrature
from fiat_doubleforms.elements.polynomials import monomials, orthonormal_polynomials
from fiat_doubleforms.elements.proxies import transform


def expand(forms: Sequence[DoubleForm], degree: int) -> Array:
    """Expand homogeneous barycentric forms in the orthonormal polynomials of the unit simplex.

    The axes are (form, polynomial, left component, right component).
    """
    dim = forms[0].dim
    p = forms[0].p
    q = forms[0].q
    labels = exponents_of_degree(dim, degree), increasing(dim, p), increasing(dim, q)
    monomial, left, right = ({label: i for i, label in enumerate(axis)} for axis in labels)
    array = np.zeros((len(forms), *map(len, labels)))
    for position, form in enumerate(forms):
        for (exponents, i, j), c in form.terms.items():
            array[position, monomial[exponents], left[i], right[j]] = c
    edges = barycentric_gradients(dim - 1).T
    points, weights = quadrature(dim - 1, 2 * degree)
    projector = (orthonormal_polynomials(degree, points) * weights) @ monomials(labels[0], points).T
    return np.einsum("ka,faij->fkij", projector, transform(edges, array, p, q), optimize=True)


@cache
def frame(n: int, p: int, q: int, m: int) -> Array:
    """Return a basis of the constant forms in summand m on the unit simplex, as components.

    It is the extended basis of degree 0. So a member has a trace only on the faces that contain its
    own, and is there a member of that face's frame. For m = q, which has no such basis, any serves.
    """
    if m == q:
        forms = list(constants_covering(n, p, q, m, frozenset()))
    else:
        by_face = geometric_basis(n, 0, p, q, m)
        forms = [_positive_on(face, form) for face in by_face for form in by_face[face]]
    return expand(forms, 0)[:, 0]


def frame_dimensions(n: int, p: int, q: int, m: int) -> list[int]:
    """Return the dimension of the face of each member of the frame. If m = q, p + q must be n."""
    if m == q:
        return [n]
    by_face = geometric_basis(n, 0, p, q, m)
    return [len(face) - 1 for face in by_face for _ in by_face[face]]


@cache
def frame_gram(n: int, p: int, q: int, m: int) -> Array:
    """Return the inner products of the frame in the metric that makes the simplex equilateral."""
    return np.tensordot(_raised_frame(n, p, q, m), frame(n, p, q, m), axes=([1, 2], [1, 2]))


@cache
def coframe(n: int, p: int, q: int, m: int) -> Array:
    """Return the basis dual to the frame. It annihilates the other summands."""
    raised = _raised_frame(n, p, q, m).reshape(-1, comb(n, p) * comb(n, q))
    return np.linalg.solve(frame_gram(n, p, q, m), raised).reshape(frame(n, p, q, m).shape)


def _positive_on(face: MultiIndex, form: DoubleForm) -> DoubleForm:
    """Fix the sign so that, for instance, the lowest Regge coefficients are squared lengths."""
    _, leading_coefficient = min(restrict(form, face).terms.items())
    return form if leading_coefficient > 0 else -form


def _raised_frame(n: int, p: int, q: int, m: int) -> Array:
    metric = (np.eye(n) + 1) / 2
    return transform(np.linalg.inv(metric), frame(n, p, q, m), p, q)

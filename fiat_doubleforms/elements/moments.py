"""The moments that serve as degrees of freedom inside one simplex.

They depend only on the order of its vertices, so the cells around a face agree on them.
"""

from collections.abc import Callable
from functools import cache, partial
from math import comb

import numpy as np

from fiat_doubleforms.algebra.vanishing_trace import vanishing_trace_basis
from fiat_doubleforms.elements.cells import Array
from fiat_doubleforms.elements.fibre import coframe, expand, frame_dimensions, frame_gram

#: Separates round-off from the singular values and coefficients that are really there.
NEGLIGIBLE = 1e-9


@cache
def interior_moments(n: int, degree: int, p: int, q: int, m: int, graded: bool) -> Array:
    """Return the moments inside an n-simplex that has degrees of freedom, as an array W.

    Moment i of the form Σ_a u_a frame_a is the mean of Σ_ka W[i, k, a] P_k u_a, where the P_k are
    the orthonormal polynomials. They test against the forms with vanishing trace, in the
    equilateral metric, or, if `graded`, against the leading parts of those (see `_leading_parts`).
    """
    bubbles = expand(vanishing_trace_basis(n, degree, p, q, m), degree)
    bubbles = _orthonormal(np.tensordot(bubbles, coframe(n, p, q, m), axes=([2, 3], [1, 2])))
    blocks = _leading_parts(bubbles, n, degree) if graded else [bubbles]
    return np.concatenate([_canonical_basis(block @ frame_gram(n, p, q, m)) for block in blocks])


def scalar_moments(n: int, degree: int, p: int, q: int, m: int) -> Array:
    """Return, as `interior_moments` does, moments that each see one member of the frame.

    The coefficient of a member that belongs to a k-face is tested to degree ``degree - (n - k)``.
    """
    dimensions = frame_dimensions(n, p, q, m)
    wanted = [
        (polynomial, member)
        for member, k in enumerate(dimensions)
        for polynomial in range(comb(degree + k, n))
    ]
    moments = np.zeros((len(wanted), comb(n + degree, n), len(dimensions)))
    moments[np.arange(len(wanted)), *np.transpose(wanted)] = 1
    return moments


#: The moments behind each kind of functionals.
MOMENTS: dict[str, Callable[..., Array]] = {
    "integral": partial(interior_moments, graded=True),
    "geometric": partial(interior_moments, graded=True),
    "bubble": partial(interior_moments, graded=False),
    "scalar": scalar_moments,
}


def _leading_parts(bubbles: Array, n: int, degree: int) -> list[Array]:
    """Return W_0, W_1, ...: W_j is the part of degree j of the bubbles that have no lower part.

    Their pairing with the bubbles is block triangular, hence invertible. Unlike the bubbles they
    contain all polynomials of low degree, which makes interpolation commute with derivatives.
    """
    parts: list[Array] = []
    for j in range(degree + 1):
        if len(bubbles) == 0:
            break
        of_degree = slice(comb(n + j - 1, n) if j else 0, comb(n + j, n))
        projections = bubbles[:, of_degree]
        left, singular_values, right = np.linalg.svd(projections.reshape(len(bubbles), -1))
        rank = np.count_nonzero(singular_values > NEGLIGIBLE)
        part = np.zeros((rank, *bubbles.shape[1:]))
        part[:, of_degree] = right[:rank].reshape(rank, *projections.shape[1:])
        if rank:
            parts.append(part)
        bubbles = np.tensordot(left[:, rank:].T, bubbles, axes=1)
    return parts


def _orthonormal(vectors: Array) -> Array:
    return np.linalg.qr(vectors.reshape(len(vectors), -1).T)[0].T.reshape(vectors.shape)


def _canonical_basis(vectors: Array) -> Array:
    """Return an orthonormal basis that depends only on the span, not on LAPACK's choices.

    It is Gram-Schmidt on the projections of the unit vectors, so it consists of unit vectors if
    the span allows. Each basis function is then a polynomial times one member of the frame.
    """
    span = _orthonormal(vectors).reshape(len(vectors), -1)
    remaining = (span**2).sum(axis=0)
    directions = np.zeros((len(span), len(span)))
    basis = np.zeros_like(span)
    for i in range(len(span)):
        # Near-ties go to the first; no ratio in these spaces equals a transcendental threshold.
        pivot = np.argmax(remaining > remaining.max() * 2 / np.pi)
        direction = span[:, pivot] - basis[:i, pivot] @ directions[:i]
        directions[i] = direction / np.linalg.norm(direction)
        basis[i] = directions[i] @ span
        remaining -= basis[i] ** 2
    basis[abs(basis) < NEGLIGIBLE] = 0
    return basis.reshape(vectors.shape)

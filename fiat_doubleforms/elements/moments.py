"""The moments that serve as degrees of freedom inside one simplex.

They depend only on the order of its vertices, so the cells around a face agree on them.
"""

from collections.abc import Callable
from functools import cache, partial
from math import comb

import numpy as np
from scipy.linalg import block_diag

from fiat_doubleforms.algebra.dimensions import interior_dimension
from fiat_doubleforms.algebra.vanishing_trace import vanishing_trace_basis
from fiat_doubleforms.elements.cells import Array
from fiat_doubleforms.elements.fibre import coframe, expand, frame_dimensions, frame_gram
from fiat_doubleforms.elements.specification import Specification
from fiat_doubleforms.elements.trimming import NEGLIGIBLE, orthonormal, trim


def moments_inside(n: int, spec: Specification) -> Array:
    """Return the moments inside an n-simplex that has degrees of freedom, as an array W.

    Moment i of a form with components u_IJ is the mean of Σ W[i, k, I, J] P_k u_IJ, where the P_k
    are the orthonormal polynomials.
    """
    moments = MOMENTS[spec.functionals]
    return np.concatenate(
        [
            moments(n, spec.degree, spec.p, spec.q, part.summands, part.trimmed)
            for part in spec.parts()
            if part.dofs_inside(n)
        ]
    )


@cache
def _bubble_moments(
    n: int,
    degree: int,
    p: int,
    q: int,
    summands: tuple[int, ...],
    trimmed: str | None,
    graded: bool,
) -> Array:
    """Return moments against the forms with vanishing trace, in the equilateral metric.

    If `graded`, they are against the leading parts of those (see `_leading_parts`).
    """
    present = [m for m in summands if interior_dimension(n, degree, p, q, m)]
    forms = [form for m in present for form in vanishing_trace_basis(n, degree, p, q, m)]
    duals = np.concatenate([coframe(n, p, q, m) for m in present])
    gram = block_diag(*(frame_gram(n, p, q, m) for m in present))
    bubbles = trim(expand(forms, degree), n, degree, p, q, trimmed)
    if len(bubbles) != (room := interior_dimension(n, degree, p, q, summands, trimmed=trimmed)):
        # The paper rules this out for the full spaces. For the trimmed ones we have no proof.
        raise ValueError(
            f"This space has no unisolvent moments: on a face of dimension {n}, {len(bubbles)} of "
            f"its forms have vanishing trace, and its dimension leaves room for {room}. "
            "Use the full space."
        )
    bubbles = orthonormal(np.tensordot(bubbles, duals, axes=([2, 3], [1, 2])))
    blocks = _leading_parts(bubbles, n, degree) if graded else [bubbles]
    in_frame = np.concatenate([_canonical_basis(block @ gram) for block in blocks])
    return np.tensordot(in_frame, duals, axes=1)


def _scalar_moments(
    n: int, degree: int, p: int, q: int, summands: tuple[int], trimmed: None
) -> Array:
    """Return moments of a full space that each see one member of the frame.

    The coefficient of a member that belongs to a k-face is tested to degree ``degree - (n - k)``.
    """
    (m,) = summands
    dimensions = frame_dimensions(n, p, q, m)
    wanted = [
        (polynomial, member)
        for member, k in enumerate(dimensions)
        for polynomial in range(comb(degree + k, n))
    ]
    moments = np.zeros((len(wanted), comb(n + degree, n), len(dimensions)))
    moments[np.arange(len(wanted)), *np.transpose(wanted)] = 1
    return np.tensordot(moments, coframe(n, p, q, m), axes=1)


#: The moments behind each kind of functionals.
MOMENTS: dict[str, Callable[..., Array]] = {
    "integral": partial(_bubble_moments, graded=True),
    "geometric": partial(_bubble_moments, graded=True),
    "bubble": partial(_bubble_moments, graded=False),
    "scalar": _scalar_moments,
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


def _canonical_basis(vectors: Array) -> Array:
    """Return an orthonormal basis that depends only on the span, not on LAPACK's choices.

    It is Gram-Schmidt on the projections of the unit vectors, so it consists of unit vectors if
    the span allows. Each basis function is then a polynomial times one member of the frame.
    """
    span = orthonormal(vectors).reshape(len(vectors), -1)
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

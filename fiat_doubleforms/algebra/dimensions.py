"""Which spaces P_r Λ^{p,q}_m exist, and their dimensions."""

from collections.abc import Sequence
from math import comb

from fiat_doubleforms.algebra.arguments import integer, natural


def summands(n: int, p: int, q: int) -> range:
    """Return the m for which Λ^{p,q}_m is not zero in dimension `n`."""
    return range(max(0, q - p), min(q, n - p) + 1)


def as_summands(m: int | Sequence[int]) -> tuple[int, ...]:
    """Return one summand, or several distinct ones, as an increasing tuple."""
    listed = m if isinstance(m, tuple | list | range) else [m]
    chosen = tuple(sorted(integer("m", each) for each in listed))
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"m must be one summand or a tuple of distinct summands, not {m!r}.")
    return chosen


def space_dimension(n: int, degree: int, p: int, q: int, m: int | Sequence[int]) -> int:
    """Return the dimension of P_degree Λ^{p,q}_m on an n-simplex; 0 if the summand is absent."""
    n, degree, p, q = _naturals(n, degree, p, q)
    return comb(n + degree, n) * sum(_fibre_dimension(n, p, q, each) for each in as_summands(m))


def interior_dimension(n: int, degree: int, p: int, q: int, m: int | Sequence[int]) -> int:
    """Return the number of degrees of freedom inside one n-simplex.

    This is the dimension of the forms in P_degree Λ^{p,q}_m with vanishing trace.
    """
    n, degree, p, q = _naturals(n, degree, p, q)
    return sum(_interior_dimension(n, degree, p, q, each) for each in as_summands(m))


def _naturals(n: int, degree: int, p: int, q: int) -> tuple[int, int, int, int]:
    return natural("n", n), natural("degree", degree), natural("p", p), natural("q", q)


def _fibre_dimension(n: int, p: int, q: int, m: int) -> int:
    if m not in summands(n, p, q):
        return 0
    return (p - q + 2 * m + 1) * comb(n + 1, q - m) * comb(n, p + m) // (p + m + 1)


def _interior_dimension(n: int, degree: int, p: int, q: int, m: int) -> int:
    if (degree, m) == (0, q):
        # Constant (p+q)-forms: only the volume form has vanishing trace.
        return int(p + q == n)
    # The geometric decomposition sums these numbers over the faces; this inverts that sum.
    return sum(
        (-1) ** (n - dim) * comb(n + 1, dim + 1) * space_dimension(dim, degree, p, q, m)
        for dim in range(n + 1)
    )

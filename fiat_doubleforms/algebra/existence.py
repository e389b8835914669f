"""Errors for the forms and spaces that do not exist, with the choices that do."""

from collections.abc import Sequence
from math import comb

from fiat_doubleforms.algebra.arguments import integer, natural
from fiat_doubleforms.algebra.dimensions import as_summands, summands

#: An exact basis is chosen from the terms λ^α dλ_I ⊗ dλ_J. This many would take hours.
MAX_TERMS = 10**8


def require_degrees(n: int, p: int, q: int) -> tuple[int, int]:
    """Return (p, q), if there are such forms in dimension `n`."""
    p = integer("p", p)
    q = integer("q", q)
    if not (0 <= p <= n and 0 <= q <= n):
        raise ValueError(
            f"There are no ({p},{q})-forms in dimension {n}: p and q must be from 0 to {n}."
        )
    return p, q


def require_summands(n: int, p: int, q: int, m: int | Sequence[int]) -> tuple[int, ...]:
    """Return the summands `m` as a tuple, if (p, q)-forms in dimension `n` have them."""
    chosen = as_summands(m)
    valid = summands(n, *require_degrees(n, p, q))
    if not set(chosen) <= set(valid):
        raise ValueError(
            f"({p},{q})-forms in dimension {n} have no summand m = {min({*chosen} - {*valid})}; "
            f"the valid m are {list(valid)}."
        )
    return chosen


def require_space(n: int, degree: int, p: int, q: int, m: int | Sequence[int]) -> tuple[int, ...]:
    """Return the summands `m` as a tuple, if the finite element space exists in dimension `n`."""
    n = natural("The dimension", n)
    degree = natural("degree", degree)
    chosen = require_summands(n, p, q, m)
    valid = summands(n, p, q)
    if degree == 0 and q in chosen and p + q < n:
        others = f", or m in {list(valid[:-1])}" if len(valid) > 1 else ""
        raise ValueError(
            f"No element of degree 0 exists for m = q = {q} when p + q = {p + q} is below the "
            f"dimension {n}: constant {p + q}-forms have no extension. "
            f"Use degree 1 or more{others}."
        )
    return chosen


def require_few_terms(n: int, degree: int, p: int, q: int) -> None:
    """Refuse an exact basis that is too large to compute."""
    if comb(n + degree, n) * comb(n + 1, p) * comb(n + 1, q) > MAX_TERMS:
        raise ValueError(
            f"An exact basis of ({p},{q})-forms of degree {degree} in dimension {n} is past the "
            f"limit of {MAX_TERMS:.0e} terms. space_dimension and interior_dimension give its size."
        )

"""Which spaces P_r Λ^{p,q}_m exist, and their dimensions, full or trimmed."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from math import comb, prod

from fiat_doubleforms.algebra.arguments import integer, natural

#: Whether each value of `rotate` or `trimmed` names the left and the right factor.
SIDES = {
    None: (False, False),
    "left": (True, False),
    "right": (False, True),
    "both": (True, True),
}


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


def chosen_sides(trimmed: str | None) -> tuple[bool, bool]:
    """Return whether the left and the right factor are trimmed."""
    if trimmed not in list(SIDES):
        raise ValueError(f"trimmed must be None, 'left', 'right' or 'both', not {trimmed!r}.")
    return SIDES[trimmed]


def require_trimming(degree: int, trimmed: str | None) -> None:
    """Raise a ValueError unless spaces of this degree can be trimmed so."""
    if any(chosen_sides(trimmed)) and degree == 0:
        raise ValueError(
            "A trimmed space of degree r lies between the full spaces of degrees r - 1 and r, so "
            "none has degree 0. The lowest, such as the Whitney forms, have degree 1."
        )


def space_dimension(
    n: int, degree: int, p: int, q: int, m: int | Sequence[int], *, trimmed: str | None = None
) -> int:
    """Return the dimension of P_degree Λ^{p,q}_m on an n-simplex; 0 if the summand is absent.

    `trimmed` is as for `DoubleFormElement`.

    Examples
    --------
    >>> space_dimension(3, 1, 1, 0, 0), space_dimension(3, 1, 1, 0, 0, trimmed="left")
    (12, 6)
    """
    n, degree, p, q = _naturals(n, degree, p, q)
    require_trimming(degree, trimmed)
    present = [each for each in as_summands(m) if each in summands(n, p, q)]
    full = comb(n + degree, n) * sum(_fibre_dimension(n, p, q, each) for each in present)
    return full - _koszul_rank(n, degree, p, q, present, trimmed)


def interior_dimension(
    n: int, degree: int, p: int, q: int, m: int | Sequence[int], *, trimmed: str | None = None
) -> int:
    """Return the number of degrees of freedom inside one n-simplex.

    This is the dimension of the forms in P_degree Λ^{p,q}_m with vanishing trace.
    `trimmed` is as for `DoubleFormElement`.
    """
    n, degree, p, q = _naturals(n, degree, p, q)
    require_trimming(degree, trimmed)
    # Of the constant (p+q)-forms, which are summand q, only the volume form has vanishing trace.
    regular = [each for each in as_summands(m) if (degree, each) != (0, q)]
    count = int(len(regular) < len(as_summands(m)) and p + q == n)
    # The geometric decomposition sums these numbers over the faces; this inverts that sum.
    for dim in range(n + 1) if regular else ():
        on_face = space_dimension(dim, degree, p, q, regular, trimmed=trimmed)
        count += (-1) ** (n - dim) * comb(n + 1, dim + 1) * on_face
    return count


def _naturals(n: int, degree: int, p: int, q: int) -> tuple[int, int, int, int]:
    return natural("n", n), natural("degree", degree), natural("p", p), natural("q", q)


def _fibre_dimension(n: int, p: int, q: int, m: int) -> int:
    return (p - q + 2 * m + 1) * comb(n + 1, q - m) * comb(n, p + m) // (p + m + 1)


def _koszul_rank(
    n: int, degree: int, p: int, q: int, present: Sequence[int], trimmed: str | None
) -> int:
    """Return the rank of the chosen Koszul operators on the homogeneous forms in these summands.

    Summand m is the representation of GL(n) whose diagram has columns of p + m and q - m boxes.
    By Pieri's rule its homogeneous forms hold one representation for each way to take at most one
    box from each column and to put a new row on top. The operators kill those that keep both
    boxes, and are injective on those that lose both. Two summands may share one that loses one
    box. There each operator is one condition, if the smaller diagram is a summand of its values.
    """
    left, right = chosen_sides(trimmed)
    lowered = [pair for chosen, pair in ((left, (p - 1, q)), (right, (p, q - 1))) if chosen]
    targets = [pair for pair in lowered if min(pair) >= 0]
    if not targets:
        return 0
    diagrams = [(p + m, q - m) for m in present]
    rank = sum(_weyl_dimension(n, degree + 2, a - 1, b - 1) for a, b in diagrams if b)
    copies = Counter(smaller for a, b in diagrams for smaller in ((a - 1, b), (a, b - 1)))
    for (a, b), count in copies.items():
        if a >= b >= 0:
            conditions = sum(a >= max(pair) for pair in targets)
            rank += min(count, conditions) * _weyl_dimension(n, degree + 1, a, b)
    return rank


def _weyl_dimension(n: int, top: int, a: int, b: int) -> int:
    """Return the dimension for GL(n) of a row of `top` boxes above columns of a and b boxes."""
    if a >= n:
        return 0
    rows = [top, *((i < a) + (i < b) for i in range(n - 1))]
    pairs = list(combinations(range(n), 2))
    return prod(rows[i] - rows[j] + j - i for i, j in pairs) // prod(j - i for i, j in pairs)

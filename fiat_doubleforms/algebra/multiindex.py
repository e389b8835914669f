"""Multi-indices: the exponents of monomials and the increasing indices of alternating forms."""

from functools import cache
from itertools import combinations

MultiIndex = tuple[int, ...]
#: (exponents, I, J), standing for x^exponents dx_I ⊗ dx_J.
Term = tuple[MultiIndex, MultiIndex, MultiIndex]


@cache
def increasing(dim: int, length: int) -> tuple[MultiIndex, ...]:
    """Return the increasing tuples from ``range(dim)``, in lexicographic order."""
    return tuple(combinations(range(dim), length)) if length >= 0 else ()


@cache
def exponents_of_degree(dim: int, degree: int) -> tuple[MultiIndex, ...]:
    """Return the exponents of the monomials of exactly this degree, x_0^degree first."""
    if dim == 0:
        return ((),) if degree == 0 else ()
    return tuple(
        (first, *rest)
        for first in range(degree, -1, -1)
        for rest in exponents_of_degree(dim - 1, degree - first)
    )


@cache
def wedge(first: MultiIndex, second: MultiIndex) -> tuple[int, MultiIndex]:
    """Return (sign, K) with dx_first ∧ dx_second = sign dx_K; the sign is 0 if an index repeats."""
    if set(first) & set(second):
        return 0, ()
    inversions = sum(i > j for i in first for j in second)
    return (-1) ** inversions, tuple(sorted(first + second))


@cache
def contractions(indices: MultiIndex) -> tuple[tuple[int, int, MultiIndex], ...]:
    """Return each (i, sign, K) with e_i ⌟ dx_indices = sign dx_K."""
    return tuple((i, (-1) ** a, indices[:a] + indices[a + 1 :]) for a, i in enumerate(indices))


@cache
def star(dim: int, indices: MultiIndex) -> tuple[int, MultiIndex]:
    """Return (sign, K) with ⋆dx_indices = sign dx_K on R^dim."""
    complement = tuple(i for i in range(dim) if i not in indices)
    return wedge(indices, complement)[0], complement


def star_signs(dim: int, length: int) -> list[int]:
    """Return the sign of `star` on each of ``increasing(dim, length)``.

    The complement of each has the mirrored place in the lexicographic order.
    """
    return [star(dim, indices)[0] for indices in increasing(dim, length)]


def shifted(exponents: MultiIndex, axis: int, step: int) -> MultiIndex:
    """Return the exponents with `step` added at `axis`."""
    return (*exponents[:axis], exponents[axis] + step, *exponents[axis + 1 :])

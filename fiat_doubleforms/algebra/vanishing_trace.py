"""Double forms on the standard simplex whose trace on its boundary vanishes.

A form on the n-simplex is held as a homogeneous form on R^(n+1), in barycentric coordinates λ.
"""

from collections.abc import Sequence
from functools import cache

from sympy import QQ
from sympy.polys.matrices import DomainMatrix

from fiat_doubleforms.algebra.arguments import integer
from fiat_doubleforms.algebra.dimensions import interior_dimension
from fiat_doubleforms.algebra.double_form import DoubleForm, Summation, collect, monomial
from fiat_doubleforms.algebra.existence import require_few_terms
from fiat_doubleforms.algebra.multiindex import (
    MultiIndex,
    Term,
    exponents_of_degree,
    increasing,
    wedge,
)


def restrict(form: DoubleForm, face: MultiIndex) -> DoubleForm:
    """Return the normal form of the trace of a homogeneous form on a face.

    It holds the λ of the face, and their differentials but for the first. So it is zero only if
    the trace is, and it is much cheaper than `DoubleForm.trace`, which expands the polynomials.
    """
    outside = [v for v in range(form.dim) if v not in face]

    def tangential(indices: MultiIndex) -> list[tuple[int, MultiIndex]]:
        if any(i in outside for i in indices):
            return []
        if face[0] not in indices:
            return [(1, indices)]
        # The differentials sum to zero on the face.
        products = (wedge((v,), indices[1:]) for v in face[1:])
        return [(-sign, joined) for sign, joined in products if sign]

    summation: Summation = (
        ((exponents, i, j), left_sign * right_sign * c)
        for (exponents, left, right), c in form.terms.items()
        if not any(exponents[v] for v in outside)
        for left_sign, i in tangential(left)
        for right_sign, j in tangential(right)
    )
    return collect(form.dim, form.p, form.q, summation)


def independent(forms: Sequence[DoubleForm]) -> tuple[int, ...]:
    """Return the positions of the forms that are not combinations of earlier ones."""
    rows: dict[Term, dict[int, object]] = {}
    for column, form in enumerate(forms):
        for term, c in form.terms.items():
            rows.setdefault(term, {})[column] = QQ(c.numerator, c.denominator)
    matrix = DomainMatrix(dict(enumerate(rows.values())), (len(rows), len(forms)), QQ)
    return tuple(matrix.rref()[1])


def vanishing_trace_basis(n: int, degree: int, p: int, q: int, m: int) -> list[DoubleForm]:
    """Return a basis of the forms in P_degree Λ^{p,q}_m on the n-simplex with vanishing trace.

    Its members are terms λ^α dλ_I ⊗ dλ_J in which every vertex occurs, projected onto summand m.
    """
    if interior_dimension(n, degree, p, q, integer("m", m)) == 0:
        return []
    require_few_terms(n, degree, p, q)
    if (degree, m) == (0, q):
        # The volume form has no trace although it names only n of the n + 1 vertices.
        return list(constants_covering(n, p, q, m, frozenset()))
    return [
        monomial(exponents).double_wedge(constant)
        for exponents in exponents_of_degree(n + 1, degree)
        for constant in constants_covering(
            n, p, q, m, frozenset(v for v, e in enumerate(exponents) if e == 0)
        )
    ]


@cache
def constants_covering(
    n: int, p: int, q: int, m: int, vertices: frozenset[int]
) -> tuple[DoubleForm, ...]:
    """Return a basis of the constant forms with no trace on the facets opposite `vertices`."""
    candidates = [
        monomial((0,) * (n + 1), left, right).project(m)
        for left in increasing(n + 1, p)
        for right in increasing(n + 1, q)
        if vertices <= {*left, *right}
    ]
    traces = [restrict(form, tuple(range(n + 1))) for form in candidates]
    return tuple(candidates[i] for i in independent(traces))

"""Between the terms of a double form and numbers, arrays or symbols."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from math import prod
from typing import Any

import sympy

from fiat_doubleforms.algebra.multiindex import Term, increasing


def matrix_at(
    terms: Mapping[Term, Fraction], p: int, q: int, x: Sequence[Any], one: Any
) -> list[list[Any]]:
    """Return the components at the coordinates `x`, which may be anything that has a `one`."""
    rows, columns = (increasing(len(x), k) for k in (p, q))
    matrix = [[0 * one for _ in columns] for _ in rows]
    for (exponents, left, right), c in terms.items():
        value = prod((each**e for each, e in zip(x, exponents, strict=True) if e), start=one)
        i = rows.index(left)
        j = columns.index(right)
        matrix[i][j] = matrix[i][j] + c.numerator * value / c.denominator
    return matrix


def polynomial_terms(polynomial: sympy.Expr, dim: int) -> dict[Term, Fraction]:
    """Return the terms of a SymPy polynomial in x0, x1 and so on, whatever their assumptions."""
    x = sympy.symbols(f"x:{max(dim, 1)}")
    plain = polynomial.subs({each: sympy.Symbol(str(each)) for each in polynomial.free_symbols})
    result = plain.as_poly(*x) if plain.free_symbols <= {*x[:dim]} else None
    if result is None or not (result.domain.is_ZZ or result.domain.is_QQ):
        raise ValueError(
            f"The algebra is exact: a factor is a polynomial in {x[:dim]} with rational "
            f"coefficients, not {polynomial}."
        )
    return {(e[:dim], (), ()): Fraction(int(c.p), int(c.q)) for e, c in result.terms()}

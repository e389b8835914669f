"""Double forms as text and as LaTeX."""

from collections.abc import Mapping
from fractions import Fraction

from fiat_doubleforms.algebra.multiindex import MultiIndex, Term


def format_terms(terms: Mapping[Term, Fraction], variable: str, *, latex: bool) -> str:
    """Write a sum of terms c x^exponents dx_I ⊗ dx_J, calling the coordinates `variable`."""

    def coordinate(i: int) -> str:
        return f"{variable}_{{{i}}}" if latex else f"{variable}{i}"

    def power(i: int, exponent: int) -> str:
        if exponent == 1:
            return coordinate(i)
        return f"{coordinate(i)}^{{{exponent}}}" if latex else f"{coordinate(i)}^{exponent}"

    def factor(indices: MultiIndex) -> str:
        return (r" \wedge " if latex else "∧").join(f"d{coordinate(i)}" for i in indices) or "1"

    def number(size: Fraction) -> str:
        if latex and size.denominator > 1:
            return rf"\tfrac{{{size.numerator}}}{{{size.denominator}}}"
        return str(size)

    text = ""
    for exponents, left, right in sorted(terms, key=lambda t: (t[1:], [-e for e in t[0]])):
        coefficient = terms[exponents, left, right]
        parts = [power(i, exponent) for i, exponent in enumerate(exponents) if exponent]
        if right:
            parts.append(factor(left) + (r" \otimes " if latex else " ⊗ ") + factor(right))
        elif left:
            parts.append(factor(left))
        if abs(coefficient) != 1 or not parts:
            parts.insert(0, number(abs(coefficient)))
        if text:
            text += " - " if coefficient < 0 else " + "
        elif coefficient < 0:
            text = "-"
        text += (r"\, " if latex else " ").join(parts)
    return text or "0"

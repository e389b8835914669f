"""Polynomial double forms with rational coefficients, and their operators.

The definitions and signs are those of Berchenko-Kogan and Gawlik, "Finite element spaces of double
forms", sections 2 and 3.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cache, reduce
from itertools import combinations
from numbers import Integral, Rational

import numpy as np
from numpy.typing import ArrayLike
from sympy import Expr, Integer, Matrix, symbols

from fiat_doubleforms.algebra.arguments import integer, natural
from fiat_doubleforms.algebra.dimensions import as_summands, summands
from fiat_doubleforms.algebra.multiindex import MultiIndex, Term, contractions, shifted, star, wedge
from fiat_doubleforms.algebra.printing import format_terms
from fiat_doubleforms.algebra.values import matrix_at, polynomial_terms

Scalar = int | Fraction
Summation = Iterable[tuple[Term, Scalar]]


class _ValidTerms(dict[Term, Fraction]):
    """Terms that need no checks, which would take most of an operator's time."""


class DoubleForm:
    """The (p, q)-form Σ c x^exponents dx_I ⊗ dx_J on R^dim. Immutable.

    A factor may be an int, a Fraction, a (0, 0)-form, or a SymPy polynomial in x0, x1 and so on.

    Parameters
    ----------
    dim
        The number of coordinates.
    p, q
        The degrees of the left and the right factor. Outside 0, ..., dim the only form is zero.
    terms
        Maps (exponents, I, J) to c, an int or a Fraction. I and J increase and count from 0.
    """

    __slots__ = ("_dim", "_p", "_q", "_terms")

    def __init__(self, dim: int, p: int, q: int, terms: Mapping[Term, Scalar]) -> None:
        if isinstance(terms, _ValidTerms):
            self._dim = dim
            self._p = p
            self._q = q
            self._terms: dict[Term, Fraction] = terms
            return
        self._dim = natural("dim", dim)
        self._p = integer("p", p)
        self._q = integer("q", q)
        checked = {self._checked_term(term): _rational(c) for term, c in terms.items()}
        self._terms = {term: c for term, c in checked.items() if c}

    def _checked_term(self, term: Term) -> Term:
        if not (
            isinstance(term, tuple)
            and len(term) == 3
            and all(isinstance(part, tuple) for part in term)
            and all(isinstance(i, Integral) for part in term for i in part)
        ):
            raise ValueError(f"A term is three tuples of integers (exponents, I, J), not {term!r}.")
        exponents, left, right = (tuple(map(int, part)) for part in term)
        if len(exponents) != self.dim or min(exponents, default=0) < 0:
            raise ValueError(f"The term {term} needs {self.dim} exponents, none negative.")
        for name, indices, length in (("I", left, self.p), ("J", right, self.q)):
            if len(indices) != length or list(indices) != sorted({*indices} & {*range(self.dim)}):
                raise ValueError(
                    f"In the term {term}, {name} must be {length} increasing indices "
                    f"from 0 to {self.dim - 1}."
                )
        return exponents, left, right

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self._dim

    @property
    def p(self) -> int:
        """The degree of the left factor."""
        return self._p

    @property
    def q(self) -> int:
        """The degree of the right factor."""
        return self._q

    @property
    def terms(self) -> dict[Term, Fraction]:
        """A copy of the mapping from (exponents, I, J) to the coefficients that are not zero."""
        return dict(self._terms)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DoubleForm):
            return NotImplemented
        return self._kind() == other._kind() and self._terms == other._terms

    def __hash__(self) -> int:
        return hash((self._kind(), frozenset(self._terms.items())))

    def __bool__(self) -> bool:
        return bool(self._terms)

    def __add__(self, other: DoubleForm) -> DoubleForm:
        if not isinstance(other, DoubleForm):
            return NotImplemented
        if self._kind() != other._kind():
            raise ValueError(
                f"Only forms of the same (dim, p, q) add, not {self._kind()} and {other._kind()}."
            )
        return collect(*self._kind(), [*self._terms.items(), *other._terms.items()])

    def __neg__(self) -> DoubleForm:
        return self * -1

    def __sub__(self, other: DoubleForm) -> DoubleForm:
        return self + -other

    def __mul__(self, factor: Scalar | DoubleForm | Expr) -> DoubleForm:
        if isinstance(factor, Expr):
            factor = DoubleForm(self.dim, 0, 0, polynomial_terms(factor, self.dim))
        if isinstance(factor, DoubleForm):
            is_product = (0, 0) in ((self.p, self.q), (factor.p, factor.q))
            return self.double_wedge(factor) if is_product else NotImplemented
        factor = _rational(factor)
        return collect(*self._kind(), ((term, c * factor) for term, c in self._terms.items()))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Scalar) -> DoubleForm:
        return self * (1 / _rational(divisor))

    def __str__(self) -> str:
        return self.text()

    def __repr__(self) -> str:
        return f"<({self.p},{self.q})-form on R^{self.dim}: {self}>"

    def _repr_latex_(self) -> str:
        return f"${self.latex()}$"

    def text(self, variable: str = "x") -> str:
        """Return the form as plain text, in the coordinates `variable`."""
        return format_terms(self._terms, variable, latex=False)

    def latex(self, variable: str = "x") -> str:
        """Return the form as LaTeX, in the coordinates `variable`."""
        return format_terms(self._terms, variable, latex=True)

    def evaluate(self, points: ArrayLike) -> np.ndarray:
        """Return the components at points, with axes (..., I, J). Fractions give exact ones.

        The multi-indices I and J increase, and are in lexicographic order.
        """
        points = np.asarray(points)
        if points.shape[-1:] != (self.dim,):
            raise ValueError(
                f"A point has {self.dim} coordinates, unlike the shape {points.shape}."
            )
        points = points if points.dtype == object else points + 0.0
        one = np.full(points.shape[:-1], Fraction(1) if points.dtype == object else 1.0)
        rows = matrix_at(self._terms, self.p, self.q, list(np.moveaxis(points, -1, 0)), one)
        return np.moveaxis(np.array(rows), (0, 1), (-2, -1))

    def sympy(self) -> Matrix:
        """Return the same components as a SymPy matrix, in the symbols x0, x1 and so on."""
        x = symbols(f"x:{self.dim}")
        return Matrix(matrix_at(self._terms, self.p, self.q, x, Integer(1)))

    def transpose(self) -> DoubleForm:
        """Return τφ, the (q, p)-form with the factors swapped."""
        return self._map(self.q, self.p, lambda e, left, right: [((e, right, left), 1)])

    def bianchi_sum(self) -> DoubleForm:
        """Return sφ = Σ_i (dx_i ∧ left) ⊗ (e_i ⌟ right), a (p + 1, q - 1)-form."""

        def image(e: MultiIndex, left: MultiIndex, right: MultiIndex) -> Summation:
            for i, sign, rest in contractions(right):
                wedge_sign, joined = wedge((i,), left)
                yield (e, joined, rest), sign * wedge_sign

        return self._map(self.p + 1, self.q - 1, image)

    def bianchi_adjoint(self) -> DoubleForm:
        """Return s*φ = τsτφ, a (p - 1, q + 1)-form."""
        return self.transpose().bianchi_sum().transpose()

    def project(self, m: int | Sequence[int]) -> DoubleForm:
        """Return the part in Λ^{p,q}_m, where s*s is m (m + p - q + 1); a tuple sums such parts."""
        chosen = as_summands(m)

        def image(e: MultiIndex, left: MultiIndex, right: MultiIndex) -> Summation:
            for each in chosen:
                for (_, i, j), c in _project_constant(self.dim, left, right, each).terms.items():
                    yield (e, i, j), c

        return self._map(self.p, self.q, image)

    def double_wedge(self, other: DoubleForm) -> DoubleForm:
        """Return the product that wedges left factor with left and right with right."""
        if other.dim != self.dim:
            raise ValueError(f"Cannot multiply forms on R^{self.dim} and R^{other.dim}.")

        def image(e: MultiIndex, left: MultiIndex, right: MultiIndex) -> Summation:
            for (f, other_left, other_right), c in other._terms.items():
                left_sign, i = wedge(left, other_left)
                right_sign, j = wedge(right, other_right)
                if sign := left_sign * right_sign:
                    yield (tuple(a + b for a, b in zip(e, f, strict=True)), i, j), sign * c

        return self._map(self.p + other.p, self.q + other.q, image)

    def wedge_map(self) -> DoubleForm:
        """Return ∧φ, the wedge product of the two factors, as a (p + q, 0)-form."""

        def image(e: MultiIndex, left: MultiIndex, right: MultiIndex) -> Summation:
            sign, joined = wedge(left, right)
            yield (e, joined, ()), sign

        return self._map(self.p + self.q, 0, image)

    def include(self, p: int, q: int) -> DoubleForm:
        """Return i^{p,q}ψ: this (p + q, 0)-form, read as a (p, q)-form."""
        if (self.p, self.q) != (natural("p", p) + natural("q", q), 0):
            raise ValueError(
                f"Only a ({p + q},0)-form can be read as a ({p},{q})-form, "
                f"not a ({self.p},{self.q})-form."
            )

        def image(e: MultiIndex, indices: MultiIndex, _: MultiIndex) -> Summation:
            for left in combinations(indices, p):
                right = tuple(i for i in indices if i not in left)
                yield (e, left, right), wedge(left, right)[0]

        return self._map(p, q, image)

    def hodge_star(self) -> DoubleForm:
        """Return the Euclidean Hodge star of both factors, a (dim - p, dim - q)-form."""

        def image(e: MultiIndex, left: MultiIndex, right: MultiIndex) -> Summation:
            left_sign, i = star(self.dim, left)
            right_sign, j = star(self.dim, right)
            yield (e, i, j), left_sign * right_sign

        return self._map(self.dim - self.p, self.dim - self.q, image)

    def sphere_star(self) -> DoubleForm:
        """Return ⋆(ν ∧ ·) of both factors, ν = Σ x_i dx_i: the double star of the unit sphere."""
        origin = (0,) * self.dim
        normal = collect(
            self.dim, 1, 0, (((shifted(origin, i, 1), (i,), ()), 1) for i in range(self.dim))
        )
        return normal.double_wedge(normal.transpose().double_wedge(self)).hodge_star()

    def derivative_left(self) -> DoubleForm:
        """Return d_L φ, the exterior derivative of the left factor."""

        def image(e: MultiIndex, left: MultiIndex, right: MultiIndex) -> Summation:
            for i, exponent in enumerate(e):
                sign, joined = wedge((i,), left)
                yield (shifted(e, i, -1), joined, right), sign * exponent

        return self._map(self.p + 1, self.q, image)

    def derivative_right(self) -> DoubleForm:
        """Return d_R φ, the exterior derivative of the right factor."""
        return self.transpose().derivative_left().transpose()

    def koszul_left(self) -> DoubleForm:
        """Return κ_L φ, the contraction of the left factor with the position vector."""

        def image(e: MultiIndex, left: MultiIndex, right: MultiIndex) -> Summation:
            for i, sign, rest in contractions(left):
                yield (shifted(e, i, 1), rest, right), sign

        return self._map(self.p - 1, self.q, image)

    def koszul_right(self) -> DoubleForm:
        """Return κ_R φ, the contraction of the right factor with the position vector."""
        return self.transpose().koszul_left().transpose()

    def pullback(self, components: Sequence[DoubleForm]) -> DoubleForm:
        """Return the pullback by the polynomial map whose components are these (0, 0)-forms."""
        kinds = {(each.dim, each.p, each.q) for each in components}
        if len(components) != self.dim or [kind[1:] for kind in kinds] != [(0, 0)]:
            raise ValueError(f"A map into R^{self.dim} is {self.dim} (0,0)-forms on one space.")
        dim = components[0].dim
        lefts = [component.derivative_left() for component in components]
        rights = [differential.transpose() for differential in lefts]

        def pulled_back() -> Iterator[tuple[Term, Scalar]]:
            for (exponents, left, right), c in self._terms.items():
                factors = [lefts[i] for i in left] + [rights[j] for j in right]
                factors += [components[i] for i, e in enumerate(exponents) for _ in range(e)]
                product = reduce(DoubleForm.double_wedge, factors, monomial((0,) * dim) * c)
                yield from product.terms.items()

        return collect(dim, self.p, self.q, pulled_back())

    def trace(self, vertices: Sequence[int] | None = None) -> DoubleForm:
        """Return the pullback to a face of the simplex {x ≥ 0, Σ x = 1}, by default to all of it.

        The coordinates of the result are the x_v of `vertices`, without the first.
        """
        face = list(range(self.dim) if vertices is None else vertices)
        if not face or len(set(face) & set(range(self.dim))) < len(face):
            raise ValueError(f"A face has distinct vertices from 0 to {self.dim - 1}, not {face}.")
        origin = (0,) * (len(face) - 1)
        coordinates = {v: monomial(shifted(origin, i, 1)) for i, v in enumerate(face[1:])}
        coordinates[face[0]] = reduce(DoubleForm.__sub__, coordinates.values(), monomial(origin))
        zero = collect(len(origin), 0, 0, ())
        return self.pullback([coordinates.get(v, zero) for v in range(self.dim)])

    def _kind(self) -> tuple[int, int, int]:
        return self.dim, self.p, self.q

    def _map(
        self, p: int, q: int, image: Callable[[MultiIndex, MultiIndex, MultiIndex], Summation]
    ) -> DoubleForm:
        """Apply the linear map into (p, q)-forms that has this image of a single term."""
        return collect(
            self.dim,
            p,
            q,
            ((new, c * f) for term, c in self._terms.items() for new, f in image(*term) if f),
        )


def collect(dim: int, p: int, q: int, summation: Summation) -> DoubleForm:
    """Sum terms that are known to be valid, without the constructor's checks."""
    terms: dict[Term, Scalar] = {}
    for term, c in summation:
        terms[term] = terms[term] + c if term in terms else c
    exact = ((t, c if isinstance(c, Fraction) else Fraction(c)) for t, c in terms.items() if c)
    return DoubleForm(dim, p, q, _ValidTerms(exact))


def monomial(exponents: MultiIndex, left: MultiIndex = (), right: MultiIndex = ()) -> DoubleForm:
    """Return x^exponents dx_left ⊗ dx_right."""
    return collect(len(exponents), len(left), len(right), [((exponents, left, right), 1)])


def _rational(value: object) -> Fraction:
    if not isinstance(value, Rational):
        raise ValueError(f"The algebra is exact: use an int or a Fraction, not {value!r}.")
    return Fraction(int(value.numerator), int(value.denominator))


@cache
def _project_constant(dim: int, left: MultiIndex, right: MultiIndex, m: int) -> DoubleForm:
    form = monomial((0,) * dim, left, right)
    eigenvalues = {k: k * (k + form.p - form.q + 1) for k in summands(dim, form.p, form.q)}
    if m not in eigenvalues:
        return form * 0
    wanted = eigenvalues.pop(m)
    for other in eigenvalues.values():
        form = (form.bianchi_sum().bianchi_adjoint() - form * other) / (wanted - other)
    return form

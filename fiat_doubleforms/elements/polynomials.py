"""Orthogonal polynomials on a simplex of any dimension, ordered by degree."""

from functools import cache
from math import comb

import numpy as np
from FIAT.expansions import ExpansionSet
from FIAT.reference_element import Simplex
from recursivenodes.polynomials import proriolkoornwinderdubinergrad

from fiat_doubleforms.algebra.multiindex import MultiIndex, exponents_of_degree, shifted
from fiat_doubleforms.elements.cells import (
    FIAT_MAX_DIMENSION,
    Array,
    barycentric,
    quadrature,
    simplex,
)


def expansion_set(ref_el: Simplex) -> ExpansionSet:
    """Return the expansion set on `ref_el` whose members have mean square 1."""
    if ref_el.get_spatial_dimension() > FIAT_MAX_DIMENSION:
        return SimplexExpansionSet(ref_el)
    return ExpansionSet(ref_el, scale=1)


def orthonormal_polynomials(degree: int, points: Array) -> Array:
    """Tabulate that expansion set at points of the unit simplex, as (polynomial, point)."""
    n = points.shape[1]
    if n == 0:
        return np.ones((1, len(points)))
    return _unit_expansion_set(n).tabulate(degree, points)


def orthonormal_derivatives(degree: int, points: Array, order: int) -> list[Array]:
    """Tabulate its derivatives of each order to `order`, as (point, *directions, polynomial)."""
    jet = _unit_expansion_set(points.shape[1]).tabulate_jet(degree, points, order)
    return [np.moveaxis(table, 0, -1) for table in jet]


def monomials(exponents: tuple[MultiIndex, ...], points: Array) -> Array:
    """Tabulate monomials in the barycentric coordinates of the unit simplex: (monomial, point)."""
    coordinates = barycentric(points)
    # Products, not powers, so that the coordinates may be symbols.
    return np.array([np.repeat(coordinates, powers, axis=1).prod(axis=1) for powers in exponents])


class SimplexExpansionSet(ExpansionSet):
    """The Dubiner polynomials of recursivenodes, as a FIAT expansion set above three dimensions."""

    def __init__(self, ref_el: Simplex) -> None:
        # FIAT's constructor needs a reference cell of its own, which it lacks here.
        self.ref_el = ref_el
        self.variant = self.continuity = None
        vertices = np.array(ref_el.get_vertices())
        self._origin = vertices[0]
        self._to_unit = np.linalg.inv(vertices[1:] - vertices[0])

    def get_num_members(self, n: int) -> int:
        return comb(n + len(self._origin), n)

    def get_dmats(self, degree: int, cell: int = 0) -> Array:
        """Return D with ∂_k φ_j = Σ_i D[k, i, j] φ_i, the layout of FIAT's own sets."""
        derivatives = _dubiner_tables(len(self._origin), degree)[1]
        return np.einsum("kl,lji->kij", self._to_unit, derivatives)

    def _tabulate(self, n: int, pts: Array, order: int = 0) -> dict[MultiIndex, Array]:
        dim = len(self._origin)
        points = (np.asarray(pts) - self._origin) @ self._to_unit
        in_monomials = _dubiner_tables(dim, n)[0]
        values = in_monomials @ monomials(exponents_of_degree(dim + 1, n), points.reshape(-1, dim))
        tables = {(0,) * dim: values}
        dmats = self.get_dmats(n)
        for total in range(1, order + 1):
            for alpha in exponents_of_degree(dim, total):
                axis = int(np.argmax(alpha))
                tables[alpha] = dmats[axis].T @ tables[shifted(alpha, axis, -1)]
        shape = (len(values), *points.shape[:-1])
        return {alpha: table.reshape(shape) for alpha, table in tables.items()}


@cache
def _unit_expansion_set(n: int) -> ExpansionSet:
    return expansion_set(simplex(n))


@cache
def _dubiner_tables(n: int, degree: int) -> tuple[Array, Array]:
    """Return the polynomials in barycentric monomials, and their derivatives in themselves.

    recursivenodes divides by the collapsed coordinates and stops at second derivatives. So it is
    asked only inside the simplex; these tables then hold everywhere and to any order.
    """
    points, weights = quadrature(n, 2 * degree)
    indices = [index for j in range(degree + 1) for index in exponents_of_degree(n, j)]
    pairs = [
        proriolkoornwinderdubinergrad(n, index, 2 * points - 1, both=True) for index in indices
    ]
    values, gradients = (np.array(table) for table in zip(*pairs, strict=True))
    norms = np.sqrt(values**2 @ weights)
    values = values / norms[:, None]
    gradients = 2 * gradients / norms[:, None, None]
    projector = (values * weights).T
    in_monomials = np.linalg.inv(monomials(exponents_of_degree(n + 1, degree), points) @ projector)
    degrees = np.array([sum(index) for index in indices])
    derivatives = (gradients.transpose(2, 0, 1) @ projector) * (degrees[:, None] > degrees)
    return in_monomials, derivatives

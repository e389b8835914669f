"""Seeded exact double forms, and their values as proxies."""

import random
from fractions import Fraction
from itertools import combinations, combinations_with_replacement

import numpy as np

from fiat_doubleforms import DoubleForm


def random_form(dim, p, q, degree, seed=0, size=6):
    """Return a homogeneous form with about `size` terms."""
    rng = random.Random(repr((dim, p, q, degree, seed)))
    terms = [
        (tuple(map(variables.count, range(dim))), left, right)
        for variables in combinations_with_replacement(range(dim), degree)
        for left in combinations(range(dim), p)
        for right in combinations(range(dim), q)
    ]
    chosen = rng.sample(terms, min(size, len(terms)))
    return DoubleForm(
        dim, p, q, {t: Fraction(rng.choice((-1, 1)) * rng.randint(1, 9), 4) for t in chosen}
    )


def full_form(space, degree, seed=0):
    """Return a polynomial in the space's summands, with terms of every degree up to `degree`."""
    parts = [random_form(*space[:3], k, seed, size=18) for k in range(degree + 1)]
    return sum(parts[1:], parts[0]).project(space.m)


def proxy(form, x, rotate=None):
    """Return the value at the coordinates `x`, arrays or UFL, as nested lists."""
    dim = form.dim

    def axis(k, rotated):
        if rotated or (dim, k) == (3, 2):
            return [((-1) ** i, tuple(j for j in range(dim) if j != i)) for i in range(dim)]
        return [(1, indices) for indices in combinations(range(dim), k)]

    def component(left, right):
        total = 0 * x[0]
        for (exponents, i, j), c in form.terms.items():
            if (i, j) == (left, right):
                term = float(c)
                for coordinate, exponent in zip(x, exponents, strict=True):
                    term = term * coordinate**exponent if exponent else term
                total = total + term
        return total

    rows = [
        [s * t * component(i, j) for t, j in axis(form.q, rotate in ("right", "both"))]
        for s, i in axis(form.p, rotate in ("left", "both"))
    ]
    if form.q != 1 and form.q in (0, dim):
        rows = [row[0] for row in rows]
    return rows[0] if form.p != 1 and form.p in (0, dim) else rows


def values(form, points, rotate=None):
    """Return the proxies at an array of points, with the point as the first axis."""
    return np.moveaxis(np.array(proxy(form, points.T, rotate)), -1, 0)

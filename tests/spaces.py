"""The list of spaces that drives the tests, and a trace written without the package's help."""

from functools import cache
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from fiat_doubleforms import summands


class Space(NamedTuple):
    dim: int
    p: int
    q: int
    m: object
    rotate: object = None

    def __str__(self):
        m = "+".join(map(str, np.atleast_1d(self.m)))
        return f"{self.dim}D-{self.p}-{self.q}-{m}" + (f"-{self.rotate}" if self.rotate else "")

    @property
    def lowest_degree(self):
        return int(self.q in np.atleast_1d(self.m) and self.p + self.q < self.dim)

    @property
    def pqm(self):
        return self.p, self.q, self.m


def single_summands(dim):
    degrees = range(dim + 1)
    return [Space(dim, p, q, m) for p in degrees for q in degrees for m in summands(dim, p, q)]


def spaces(dim):
    """Every space in a dimension up to 3, where no (p, q) has more than two summands."""
    plain = single_summands(dim)
    plain += [Space(dim, s.p, s.q, (s.m - 1, s.m)) for s in plain if s._replace(m=s.m - 1) in plain]
    turns = {"left": ["p"], "right": ["q"], "both": ["p", "q"]} if dim == 2 else {}
    return plain + [
        space._replace(rotate=rotate)
        for space in plain
        for rotate, factors in turns.items()
        if all(getattr(space, factor) == 1 for factor in factors)
    ]


SPACES = spaces(1) + spaces(2) + spaces(3)
VARIANTS = ["integral", "bubble", "geometric"]
SIDES = ["left", "right", "both"]


@cache
def _subsets(count, size):
    return np.array([*combinations(range(count), size)], dtype=int).reshape(comb(count, size), size)


def trace(space, values, tangents):
    """Evaluate proxies, whose leading axes are free, on all choices from the rows `tangents`."""
    dim = space.dim

    def pairing(k, rotated):
        chosen = np.reshape(tangents, (-1, dim))[_subsets(len(tangents), k)]
        minors = np.linalg.det(chosen[..., _subsets(dim, k)].swapaxes(1, 2))
        if rotated or (dim, k) == (3, 2):
            # The determinants with each unit vector as the first row.
            return minors[:, ::-1] * (-1) ** np.arange(dim)
        return minors

    left = pairing(space.p, space.rotate in ("left", "both"))
    right = pairing(space.q, space.rotate in ("right", "both"))
    axes = sum(k == 1 or 0 < k < dim for k in (space.p, space.q))
    leading = values.shape[: values.ndim - axes]
    return left @ values.reshape(*leading, left.shape[1], right.shape[1]) @ right.T


def rank(rows):
    if rows.size == 0:
        return 0
    return np.linalg.matrix_rank(rows.reshape(len(rows), -1), tol=1e-9 * max(1, abs(rows).max()))


def same_span(first, second):
    return rank(first) == rank(second) == rank(np.concatenate([first, second]))

"""Reference simplices and their quadrature, in any dimension."""

from functools import cache
from itertools import combinations
from math import factorial

import numpy as np
from FIAT.quadrature_schemes import create_quadrature
from FIAT.reference_element import Simplex, UFCSimplex, ufc_simplex
from numpy.typing import NDArray
from recursivenodes.quadrature import simplexgausslegendre

from fiat_doubleforms.algebra.arguments import natural
from fiat_doubleforms.algebra.multiindex import MultiIndex

Array = NDArray[np.floating]
Indices = NDArray[np.intp]

#: FIAT's own cells, expansion sets and quadrature stop here.
FIAT_MAX_DIMENSION = 3
#: A FIAT cell compares all pairs of its 2^(n+1) faces when it is built.
MAX_CELL_DIMENSION = 12
MAX_QUADRATURE_POINTS = 10**7
MAX_QUADRATURE_DEGREE = 500


class UnitSimplex(UFCSimplex):
    """The simplex on the origin and the unit vectors, numbered as FIAT's UFC cells are."""

    def __init__(self, n: int) -> None:
        vertices = tuple(map(tuple, unit_vertices(n).tolist()))
        faces = {d: list(combinations(range(n + 1), d + 1)) for d in range(n + 1)}
        # In reverse lexicographic order, facet i is opposite vertex i.
        topology = {d: dict(enumerate(faces[d][:: -1 if d else 1])) for d in faces}
        # FIAT's shape codes 0 to 3 are dimensions too, but 11 is its quadrilateral.
        super().__init__(1000 + n, vertices, topology)

    def construct_subelement(self, dimension: int) -> Simplex:
        return simplex(dimension)

    def volume_of_subcomplex(self, dim: int, facet_no: int) -> float:
        vertices = np.array(self.get_vertices_of_subcomplex(self.topology[dim][facet_no]))
        edges = vertices[1:] - vertices[0]
        return float(np.sqrt(np.linalg.det(edges @ edges.T))) / factorial(dim)


def simplex(n: int) -> Simplex:
    """Return the FIAT reference simplex of dimension `n`: FIAT's own UFC cell up to n = 3."""
    n = require_cell_dimension("The dimension", n)
    return ufc_simplex(n) if n <= FIAT_MAX_DIMENSION else UnitSimplex(n)


def require_cell_dimension(name: str, value: object, least: int = 0) -> int:
    """Return `value` as an int, or say that the argument `name` is no dimension of a cell."""
    n = natural(name, value, least)
    if n > MAX_CELL_DIMENSION:
        raise ValueError(f"{name} must be from {least} to the limit {MAX_CELL_DIMENSION}, not {n}.")
    return n


def unit_vertices(n: int) -> Array:
    """Return the vertices of ``simplex(n)`` as rows."""
    return np.eye(n + 1, n, -1)


def barycentric(points: Array) -> Array:
    """Return the barycentric coordinates of points of the unit simplex."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def barycentric_gradients(n: int) -> Array:
    """Return, as rows, the gradients of the barycentric coordinates of the unit simplex."""
    return np.vstack([-np.ones(n), np.eye(n)])


def require_quadrature(n: int, degree: int) -> None:
    """Refuse a rule that is too large to compute."""
    if degree > MAX_QUADRATURE_DEGREE:
        raise ValueError(
            f"Quadrature of degree {degree} is past the limit of {MAX_QUADRATURE_DEGREE}. "
            "Use a lower degree."
        )
    if (degree // 2 + 1) ** n > MAX_QUADRATURE_POINTS:
        raise ValueError(
            f"Quadrature of degree {degree} in dimension {n} is past the limit of "
            f"{MAX_QUADRATURE_POINTS:.0e} points. Use a lower degree."
        )


@cache
def quadrature(n: int, degree: int) -> tuple[Array, Array]:
    """Return points in ``simplex(n)`` and weights for the mean, exact to `degree`."""
    require_quadrature(n, degree)
    if n == 0:
        points = np.zeros((1, 0))
        weights = np.ones(1)
    elif n <= FIAT_MAX_DIMENSION:
        rule = create_quadrature(ufc_simplex(n), degree)
        points = rule.get_points()
        weights = rule.get_weights()
    else:
        points, weights = simplexgausslegendre(n, degree // 2 + 1)
        points = (points.reshape(-1, n) + 1) / 2
        weights = weights.ravel()
    return points, weights / weights.sum()


def face_quadrature(n: int, face: MultiIndex, degree: int) -> tuple[Array, Array, Array]:
    """Return points on a face of ``simplex(n)``, weights, and the edges from its first vertex.

    The weights integrate in the coordinates along those edges.
    """
    vertices = unit_vertices(n)[list(face)]
    edges = vertices[1:] - vertices[0]
    points, weights = quadrature(len(edges), degree)
    return vertices[0] + points @ edges, weights / factorial(len(edges)), edges

"""The volumes and shapes of cells, straight or curved, one by one."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fiat_doubleforms.algebra.multiindex import exponents_of_degree
from fiat_doubleforms.batches import batches
from fiat_doubleforms.elements.cells import Array, Indices, barycentric

#: A cell is degenerate if its least extent is below this part of its greatest.
FLATNESS = 1e-12


class Cells:
    """Straight cells, given by their `corners`, with axes (cell, vertex, coordinate)."""

    def __init__(self, corners: Array) -> None:
        # With the cells along the memory, NumPy is many times faster on the short axes.
        self.corners = np.asfortranarray(corners)
        self.edges = self.corners[:, 1:] - self.corners[:, :1]
        self.dim = self.edges.shape[1]
        self.is_embedded = corners.shape[2] > self.dim

    @cached_property
    def determinants(self) -> Array:
        """N! times the volumes. Unless the cells are embedded, the sign is their orientation."""
        if not self.is_embedded:
            return determinants(self.edges)
        result = np.sqrt(abs(determinants(np.einsum("cex,cfx->cef", self.edges, self.edges))))
        thin = result**2 < 1e-6 * self.squares.prod(axis=1)
        result[thin] = np.linalg.svd(self.edges[thin], compute_uv=False).prod(axis=1)
        return result

    @cached_property
    def squares(self) -> Array:
        """The squared lengths of the edges from the first vertex."""
        return np.einsum("cex,cex->ce", self.edges, self.edges)

    @cached_property
    def gradients(self) -> Array:
        """Those of the barycentric coordinates, as columns."""
        inverses = (np.linalg.pinv if self.is_embedded else np.linalg.inv)(self.edges)
        return np.concatenate([-inverses.sum(axis=2, keepdims=True), inverses], axis=2)

    def degenerate(self) -> NDArray[np.bool_]:
        """Return which cells have no volume."""
        # The determinant clears nearly all cells, far sooner than singular values.
        suspect = ~(self.determinants**2 > FLATNESS**2 * self.squares.sum(axis=1) ** self.dim)
        extents = np.linalg.svd(self.edges[suspect], compute_uv=False)
        suspect[suspect] = extents[:, -1] <= FLATNESS * extents[:, 0]
        return suspect

    def shapes(self) -> Array:
        """Return the largest volume that N of a cell's edges span, once their lengths are 1.

        It is the sine of a triangle's largest angle. A thin cell with right angles has 1.
        """
        parts = batches(len(self.corners), 16 * self.corners.shape[1] ** 2)
        trees = [_shortest_trees(self.corners[cells]) for cells in parts]
        return abs(self.determinants) / np.concatenate([np.zeros(0), *trees])

    def facets(self, cells: Indices, opposite: Indices) -> Array:
        """Return the corners of the facets opposite these vertices of these cells."""
        places = np.arange(self.dim)
        return self.corners[cells[:, None], places + (places >= opposite[:, None])]


class CurvedCells:
    """Polynomial cells, given by their `nodes`, with axes (cell, node, coordinate).

    `tabulate` takes points of the reference cell. It returns the values of the nodes' basis
    functions, with axes (point, node), and their slopes, with axes (point, direction, node).
    """

    def __init__(
        self, nodes: Array, dim: int, degree: int, tabulate: Callable[[Array], tuple[Array, Array]]
    ) -> None:
        self._lattice = np.array(exponents_of_degree(dim + 1, 2 * degree))[:, 1:] / (2 * degree)
        self._values, self._slopes = tabulate(self._lattice)
        vertices = barycentric(self._lattice).argmax(axis=0)
        self._nodes = np.ascontiguousarray(nodes.T)
        self._straight = Cells((self._values[vertices] @ self._nodes).T)

    def orientations(self) -> Array:
        """Return 1 or -1 for each cell, against the straight one on its vertices; 0 if it folds."""
        middle = (self._slopes.mean(axis=0) @ self._nodes).T

        def signs(edges: Array) -> Array:
            if self._straight.is_embedded:
                edges = np.einsum("cex,cfx->cef", edges, middle)
            return np.sign(determinants(edges))

        total = sum(signs((slopes @ self._nodes).T) for slopes in self._slopes)
        return np.fix(total / len(self._slopes)) * signs(self._straight.edges)

    def bulges(self) -> Array:
        """Return how far each cell strays from the straight one, in its barycentric coordinates."""
        result = np.zeros(len(self._straight.corners))
        gradients = np.asfortranarray(self._straight.gradients)
        for values, weights in zip(self._values, barycentric(self._lattice), strict=True):
            offsets = (values @ self._nodes - weights @ self._straight.corners.T).T
            result = np.maximum(result, abs(np.einsum("cx,cxv->cv", offsets, gradients)).max(1))
        return result


def determinants(matrices: Array) -> Array:
    """Return ``np.linalg.det(matrices)``, which is slow for many small ones."""
    size = matrices.shape[1]
    if not 0 < size <= 4:
        return np.linalg.det(matrices)
    minors: dict[tuple[int, ...], Any] = {(j,): matrices[:, 0, j].copy() for j in range(size)}
    for row in range(1, size):
        minors = {
            columns: sum(
                (-1) ** (row + i) * matrices[:, row, j] * minors[columns[:i] + columns[i + 1 :]]
                for i, j in enumerate(columns)
            )
            for columns in combinations(range(size), row + 1)
        }
    (result,) = minors.values()
    # Laplace's expansion loses the digits of a cell that is thin in two directions.
    thin = result**2 < 1e-16 * np.einsum("cij,cij->ci", matrices, matrices).prod(axis=1)
    result[thin] = np.linalg.det(matrices[thin])
    return result


def _shortest_trees(corners: Array) -> Array:
    """Return the least product of the lengths of edges that connect a cell, by Prim's method."""
    size = corners.shape[1]
    cells = np.arange(len(corners))
    squares = np.zeros((len(corners), size, size))
    by_vertex = corners.transpose(1, 2, 0).copy()
    for i, j in combinations(range(size), 2):
        squares[:, i, j] = squares[:, j, i] = ((by_vertex[i] - by_vertex[j]) ** 2).sum(axis=0)
    product = np.ones(len(corners))
    distances = squares[:, 0]
    for _ in range(size - 1):
        nearest = np.where(distances, distances, np.inf).argmin(axis=1)
        product *= np.sqrt(distances[cells, nearest])
        distances = np.minimum(distances, squares[cells, nearest])
    return product

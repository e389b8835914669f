"""What spoils a mesh whose cells each have a volume: folds, slivers and cracks."""

import inspect
import warnings
from collections.abc import Callable
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fiat_doubleforms.elements.cells import Array, Indices, barycentric
from fiat_doubleforms.triangulations.assembly import batches
from fiat_doubleforms.triangulations.connectivity import Connectivity

#: A cell is degenerate if its least extent is below this part of its greatest.
FLATNESS = 1e-12
#: A cell of a worse shape is a sliver, up to 4D. docs/mesh-quality.md has the errors behind it.
MIN_SHAPE = 0.05
#: Facets of the boundary touch if they are nearer than this part of their size.
GAP = 1e-8


class MeshWarning(UserWarning):
    """A mesh has slivers or cracks. It can be used, but its results may be far off."""


class Cells:
    """Straight cells, given by their `corners`, with axes (cell, vertex, coordinate)."""

    def __init__(self, corners: Array) -> None:
        self.corners, self.dim = corners, corners.shape[1] - 1
        self.edges = corners[:, 1:] - corners[:, :1]
        self.is_embedded = corners.shape[2] > self.dim
        square = np.linalg.qr(self.edges.swapaxes(1, 2), "r") if self.is_embedded else self.edges
        #: N! times the volumes. Unless the cells are embedded, the sign is their orientation.
        self.determinants = np.linalg.det(square)

    def degenerate(self) -> NDArray[np.bool_]:
        """Return which cells have no volume."""
        bound = np.einsum("cex,cex->c", self.edges, self.edges) ** (self.dim / 2)
        # The determinant clears nearly all cells, in a tenth of the time of singular values.
        suspect = ~(abs(self.determinants) > FLATNESS * bound)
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

    def slivers(self) -> tuple[Indices, Array]:
        """Return the cells that are flat in any units of the axes, worst first, and all shapes."""
        shapes, least = self.shapes(), MIN_SHAPE / 2 ** max(self.dim - 4, 0)
        flat = np.flatnonzero(shapes < least)
        if len(flat):
            flat = flat[self._in_even_units(flat).shapes() < least]
        return flat[np.argsort(shapes[flat], kind="stable")], shapes

    def folded(self, connectivity: Connectivity) -> NDArray[np.bool_]:
        """Return which cells lie on the same side of a facet as their neighbour."""
        folded = np.zeros(len(self.corners), dtype=bool)
        if self.is_embedded:
            return folded
        facets, opposite = connectivity.cell_faces(self.dim - 1), connectivity.opposite_vertices
        sides = np.sign(self.determinants)[:, None] * (-1) ** opposite
        cells, places = np.nonzero((abs(np.bincount(facets.ravel(), sides.ravel())) == 2)[facets])
        order = np.argsort(facets[cells, places])
        # Sides that are glued by a reflection, as for a Klein bottle, lie in different places.
        pairs = self.facets(cells[order], opposite[places[order]])
        folded[cells[order][np.repeat((pairs[::2] == pairs[1::2]).all(axis=(1, 2)), 2)]] = True
        return folded

    def cracked(self, connectivity: Connectivity) -> Indices:
        """Return the cells with a facet on the boundary whose centre lies in another such facet."""
        cells, places = np.nonzero(connectivity.valence(self.dim - 1) == 1)
        opposite = connectivity.opposite_vertices[places]
        if len(cells) and not self.is_embedded:
            facing = self._in_even_units(cells).face_another(opposite)
            cells, opposite = cells[facing], opposite[facing]
        if not len(cells):
            return cells
        outer = self._in_even_units(cells)
        facets = outer.facets(np.arange(len(cells)), opposite)
        centres, found = facets.mean(axis=1), []
        gaps = GAP * abs(outer.edges).max(axis=(1, 2))
        radii = np.linalg.norm(facets - centres[:, None], axis=2).max(axis=1) + gaps
        tree = KDTree(centres)
        for batch in batches(len(cells), 100 * facets[0].size):
            near = tree.query_ball_point(centres[batch], radii[batch])
            counts, guest = [*map(len, near)], np.concatenate(near).astype(np.intp)
            host, edges = np.repeat(batch, counts), facets[batch, 1:] - facets[batch, :1]
            offsets = (centres[guest] - facets[host, 0])[:, None]
            inside = offsets @ np.repeat(np.linalg.pinv(edges), counts, axis=0)
            apart = np.linalg.norm(inside @ np.repeat(edges, counts, axis=0) - offsets, axis=(1, 2))
            touches = (apart <= gaps[host]) & (barycentric(inside[:, 0]).min(axis=1) >= -GAP)
            found.append(guest[touches & (cells[host] != cells[guest])])
        return np.unique(cells[np.concatenate(found)])

    def warn(self, connectivity: Connectivity, name: Callable[[int], str]) -> None:
        """Give one warning for all slivers and cracks, in which `name` describes a cell."""
        (slivers, shapes), cracked, problems = self.slivers(), self.cracked(connectivity), []
        if len(slivers):
            problems.append(
                f"This mesh has slivers, {len(slivers)} of {len(shapes)} cells; the worst is "
                f"{name(slivers[0])}, of shape {shapes[slivers[0]]:.2g}. Derivatives and curvature "
                "can be far off there. Start from a coarse mesh without any, such as a kuhn_grid, "
                "unit_ball or unit_sphere, and subdivide it; or have the mesher optimise its cells."
            )
        if len(cracked):
            problems.append(
                f"This mesh has a crack: {name(cracked[0])}, and {len(cracked) - 1} more, touch "
                "another cell without sharing a facet, so that counts as boundary. Unless a slit "
                "is meant, merge equal points, and make the cells on both sides match."
            )
        if problems:
            warnings.warn(" ".join(problems), MeshWarning, stacklevel=_users_level())

    def _in_even_units(self, cells: Indices) -> "Cells":
        """Return some cells, in units that give the mesh's cells one width along all axes."""
        units = abs(self.edges[:: 1 + len(self.edges) // 1000]).mean(axis=(0, 1))
        return Cells(
            self.corners[cells] / np.where(units > FLATNESS * units.max(), units, units.max())
        )

    def facets(self, cells: Indices, opposite: Indices) -> Array:
        """Return the corners of the facets opposite these vertices of these cells."""
        places = np.arange(self.dim)
        return self.corners[cells[:, None], places + (places >= opposite[:, None])]

    def face_another(self, opposite: Indices) -> NDArray[np.bool_]:
        """Return which of these facets, one of each cell, may face another in their plane."""
        cells, gradients = np.arange(len(opposite)), np.linalg.inv(self.edges)
        gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)
        normals = gradients[cells, :, opposite]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        points = self.corners[cells, (opposite + 1) % (self.dim + 1)] - self.corners[0, 0]
        # One number for each oriented plane. The roots keep different planes apart.
        keys = (
            normals * (points / (abs(points).max() or 1) + np.cbrt(2 + np.arange(self.dim)))
        ).sum(axis=1)
        lower, upper = np.searchsorted(np.sort(keys), [-keys - 100 * GAP, -keys + 100 * GAP])
        return upper > lower


def _shortest_trees(corners: Array) -> Array:
    """Return the least product of the lengths of edges that connect a cell, by Prim's method."""
    size, cells = corners.shape[1], np.arange(len(corners))
    squares, by_vertex = np.zeros((len(corners), size, size)), corners.transpose(1, 2, 0).copy()
    for i, j in combinations(range(size), 2):
        squares[:, i, j] = squares[:, j, i] = ((by_vertex[i] - by_vertex[j]) ** 2).sum(axis=0)
    product, distances = np.ones(len(corners)), squares[:, 0]
    for _ in range(size - 1):
        nearest = np.where(distances, distances, np.inf).argmin(axis=1)
        product *= np.sqrt(distances[cells, nearest])
        distances = np.minimum(distances, squares[cells, nearest])
    return product


def _users_level() -> int:
    """Return the `stacklevel` of the first caller outside our packages."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith(("fiat_double", "finat_glue")):
        frame, level = frame.f_back, level + 1
    return level

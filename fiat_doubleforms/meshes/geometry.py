"""The affine maps from the reference cell to the cells of a mesh."""

from math import factorial

import numpy as np

from fiat_doubleforms.elements.cells import Array, Indices, barycentric

#: How far outside a cell, relative to its size, a point still counts as inside.
TOLERANCE = 1e-7


class Geometry:
    """Cells whose `corners` are rows of `points`, in the order of the reference cell's vertices."""

    def __init__(self, points: Array, corners: Indices) -> None:
        self.points = points
        self.corners = corners

    def edge_vectors(self, cells: Indices) -> Array:
        """Return the transposed Jacobians: as rows, the edges from the first vertex."""
        corners = self.points[self.corners[cells]]
        return corners[:, 1:] - corners[:, :1]

    def gradients(self, cells: Indices) -> Array:
        """Return, as columns, the gradients of the reference coordinates."""
        return np.linalg.pinv(self.edge_vectors(cells))

    def volumes(self, cells: Indices) -> Array:
        extents = np.linalg.svd(self.edge_vectors(cells), compute_uv=False)
        return extents.prod(axis=1) / factorial(extents.shape[1])

    def to_physical(self, cells: Indices, reference: Array) -> Array:
        return barycentric(reference) @ self.points[self.corners[cells]]

    def to_reference(self, cells: Indices, points: Array) -> Array:
        """Map each point to the reference cell from its own cell, which must contain it."""
        distinct, position = np.unique(cells, return_inverse=True)
        offsets = (points - self.points[self.corners[cells, 0]])[:, None]
        reference = offsets @ self.gradients(distinct)[position]
        edges = self.edge_vectors(distinct)[position]
        off_plane = abs(reference @ edges - offsets).max(axis=(1, 2)) / abs(edges).max(axis=(1, 2))
        distance = np.maximum(-barycentric(reference[:, 0]).min(axis=1), off_plane)
        for i in np.flatnonzero(~(distance <= TOLERANCE))[:1]:
            raise ValueError(f"The point {points[i].tolist()} is not in cell {cells[i]}.")
        return reference[:, 0]

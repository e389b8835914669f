"""Simplicial meshes of any dimension."""

from collections.abc import Callable
from functools import cached_property
from math import factorial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fiat_doubleforms.arguments import natural
from fiat_doubleforms.cells import Array, Indices, barycentric, quadrature, simplex
from fiat_doubleforms.triangulations.assembly import batches

#: A cell is degenerate if its least extent is below this part of its greatest.
FLATNESS = 1e-12
#: How far outside a cell, relative to its size, a point still counts as inside.
TOLERANCE = 1e-7


class Triangulation:
    """A mesh of N-simplices in which a facet belongs to at most two cells.

    Parameters
    ----------
    points
        Coordinates, one row for each point, with N columns or, for an embedded mesh, more.
    cells
        N + 1 point numbers for each cell, from 0 and in any order.
    identify
        For a periodic mesh, a vertex number for each point. Points with one number are one vertex.

    Attributes
    ----------
    points, cells
        Read-only copies of the input.
    dim, ambient_dim
        N, and the number of coordinates.
    """

    def __init__(
        self, points: ArrayLike, cells: ArrayLike, *, identify: ArrayLike | None = None
    ) -> None:
        self.points = np.array(points, dtype=float)
        self.cells = _integers("cells", cells)
        if not (
            self.points.ndim == self.cells.ndim == 2
            and len(self.cells)
            and 1 <= self.cells.shape[1] - 1 <= self.points.shape[1]
        ):
            raise ValueError(
                "points must have shape (npoints, N) and cells (ncells, N + 1), with at least one "
                f"cell; got {self.points.shape} and {self.cells.shape}."
            )
        self.points.flags.writeable = self.cells.flags.writeable = False
        self.dim, self.ambient_dim = self.cells.shape[1] - 1, self.points.shape[1]
        labels = (
            np.arange(len(self.points)) if identify is None else _integers("identify", identify)
        )
        if labels.shape != (len(self.points),):
            raise ValueError(f"identify must hold a number for each of {len(self.points)} points.")

        out_of_range = (self.cells < 0) | (self.cells >= len(self.points))
        self._refuse(out_of_range, f"names a point outside 0 to {len(self.points) - 1}")
        self._refuse(~np.isfinite(self.points[self.cells]), "has a NaN or infinite coordinate")
        # With sorted vertices, all cells around a face see its vertices in the same order.
        self._corners = np.take_along_axis(self.cells, np.argsort(labels[self.cells]), axis=1)
        self._vertices = labels[self._corners]
        self._refuse(np.diff(self._vertices) == 0, "repeats a vertex")
        self._topology = simplex(self.dim).get_topology()
        self._numberings: dict[int, tuple[Indices, Indices]] = {}
        self._refuse(self._valence(self.dim) > 1, "occurs more than once")
        extents = np.linalg.svd(self._edge_vectors(np.arange(len(self.cells))), compute_uv=False)
        self._refuse(extents[:, -1] <= FLATNESS * extents[:, 0], "is degenerate: it has no volume")
        self._refuse(
            self._valence(self.dim - 1) > 2,
            "has a facet in more than two cells, so the mesh is not a manifold",
        )

    def faces(self, dim: int) -> Indices:
        """Return the faces of a dimension as rows of increasing vertices, sorted."""
        return self._numbering(dim)[0]

    def boundary_faces(self, dim: int) -> NDArray[np.bool_]:
        """Return, for each row of ``faces(dim)``, whether that face lies on the boundary."""
        mask = np.zeros(len(self.faces(dim)), dtype=bool)
        for facet, vertices in self._topology[self.dim - 1].items():
            within = [i for i, face in self._topology[dim].items() if {*face} <= {*vertices}]
            mask[self._cell_faces(dim)[np.ix_(self._exterior[:, facet], within)]] = True
        return mask

    def integrate(self, f: Callable[[Array, Indices], Array], quadrature_degree: int) -> Array:
        """Integrate ``f(points, cells)``, where ``cells[i]`` holds ``points[i]``."""
        reference, weights = quadrature(self.dim, natural("quadrature_degree", quadrature_degree))
        parts = []
        # The size of the values is unknown; this leaves room for a 4-tensor at each point.
        for cells in batches(len(self.cells), len(weights) * self.ambient_dim**4):
            points = self._to_physical(cells, reference).reshape(-1, self.ambient_dim)
            values = f(points, np.repeat(cells, len(weights)))
            parts.append(np.tensordot(np.outer(self._volumes(cells), weights).ravel(), values, 1))
        return np.sum(parts, axis=0)

    @cached_property
    def _exterior(self) -> NDArray[np.bool_]:
        return self._valence(self.dim - 1) == 1

    def _numbering(self, dim: int) -> tuple[Indices, Indices]:
        if dim not in self._topology:
            raise ValueError(f"Faces have dimensions 0 to {self.dim}, not {dim}.")
        if dim not in self._numberings:
            local = self._vertices[:, list(self._topology[dim].values())]
            faces, numbers = np.unique(local.reshape(-1, dim + 1), axis=0, return_inverse=True)
            faces.flags.writeable = False
            self._numberings[dim] = faces, numbers.reshape(local.shape[:2])
        return self._numberings[dim]

    def _cell_faces(self, dim: int) -> Indices:
        """Return the numbers of each cell's faces, in the order of the reference cell."""
        return self._numbering(dim)[1]

    def _valence(self, dim: int) -> Indices:
        """Return the number of cells around each face of each cell."""
        numbers = self._cell_faces(dim)
        return np.bincount(numbers.ravel())[numbers]

    def _edge_vectors(self, cells: Indices) -> Array:
        """Return the transposed Jacobians: as rows, the edges from the first vertex."""
        corners = self.points[self._corners[cells]]
        return corners[:, 1:] - corners[:, :1]

    def _gradients(self, cells: Indices) -> Array:
        """Return, as columns, the gradients of the reference coordinates."""
        return np.linalg.pinv(self._edge_vectors(cells))

    def _volumes(self, cells: Indices) -> Array:
        extents = np.linalg.svd(self._edge_vectors(cells), compute_uv=False)
        return extents.prod(axis=1) / factorial(self.dim)

    def _to_physical(self, cells: Indices, reference: Array) -> Array:
        return barycentric(reference) @ self.points[self._corners[cells]]

    def _to_reference(self, cells: Indices, points: Array) -> Array:
        """Map each point to the reference cell from its own cell, which must contain it."""
        distinct, position = np.unique(cells, return_inverse=True)
        offsets = (points - self.points[self._corners[cells, 0]])[:, None]
        reference = offsets @ self._gradients(distinct)[position]
        edges = self._edge_vectors(distinct)[position]
        off_plane = abs(reference @ edges - offsets).max(axis=(1, 2)) / abs(edges).max(axis=(1, 2))
        distance = np.maximum(-barycentric(reference[:, 0]).min(axis=1), off_plane)
        for i in np.flatnonzero(~(distance <= TOLERANCE))[:1]:
            raise ValueError(f"The point {points[i].tolist()} is not in cell {cells[i]}.")
        return reference[:, 0]

    def _refuse(self, faults: NDArray[np.bool_], problem: str) -> None:
        faulty = np.flatnonzero(faults.reshape(len(self.cells), -1).any(axis=1))
        if len(faulty):
            others = ", ".join(f"cell {cell}" for cell in faulty[1:4])
            raise ValueError(
                f"Bad mesh: cell {faulty[0]}, {self.cells[faulty[0]].tolist()}, {problem}."
                + (f" So does {others}{', ...' * (len(faulty) > 4)}." if others else "")
            )


def _integers(name: str, values: ArrayLike) -> Indices:
    array = np.asarray(values)
    if array.size and not np.issubdtype(array.dtype, np.integer):
        raise ValueError(f"{name} must hold integers, not {array.dtype}.")
    return array.astype(np.intp)

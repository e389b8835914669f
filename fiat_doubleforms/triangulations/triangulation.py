"""Simplicial meshes of any dimension."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fiat_doubleforms.algebra.arguments import natural
from fiat_doubleforms.elements.cells import Array, Indices, quadrature, require_cell_dimension
from fiat_doubleforms.triangulations.assembly import batches
from fiat_doubleforms.triangulations.connectivity import Connectivity
from fiat_doubleforms.triangulations.geometry import Geometry

#: A cell is degenerate if its least extent is below this part of its greatest.
FLATNESS = 1e-12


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
        self.dim = require_cell_dimension("The dimension of the cells", self.cells.shape[1] - 1, 1)
        self.ambient_dim = self.points.shape[1]
        labels = (
            np.arange(len(self.points)) if identify is None else _integers("identify", identify)
        )
        if labels.shape != (len(self.points),):
            raise ValueError(f"identify must hold a number for each of {len(self.points)} points.")

        out_of_range = (self.cells < 0) | (self.cells >= len(self.points))
        self._refuse(out_of_range, f"names a point outside 0 to {len(self.points) - 1}")
        self._refuse(~np.isfinite(self.points[self.cells]), "has a NaN or infinite coordinate")
        # With sorted vertices, all cells around a face see its vertices in the same order.
        corners = np.take_along_axis(self.cells, np.argsort(labels[self.cells]), axis=1)
        self._refuse(np.diff(labels[corners]) == 0, "repeats a vertex")
        self._connectivity = Connectivity(labels[corners])
        self._geometry = Geometry(self.points, corners)
        self._refuse(self._connectivity.valence(self.dim) > 1, "occurs more than once")
        edges = self._geometry.edge_vectors(np.arange(len(self.cells)))
        extents = np.linalg.svd(edges, compute_uv=False)
        self._refuse(extents[:, -1] <= FLATNESS * extents[:, 0], "is degenerate: it has no volume")
        self._refuse(
            self._connectivity.valence(self.dim - 1) > 2,
            "has a facet in more than two cells, so the mesh is not a manifold",
        )

    def faces(self, dim: int) -> Indices:
        """Return the faces of a dimension as rows of increasing vertices, sorted."""
        return self._connectivity.faces(dim)

    def boundary_faces(self, dim: int) -> NDArray[np.bool_]:
        """Return, for each row of ``faces(dim)``, whether that face lies on the boundary."""
        return self._connectivity.boundary_faces(dim)

    def integrate(self, f: Callable[[Array, Indices], Array], quadrature_degree: int) -> Array:
        """Integrate ``f(points, cells)``, where ``cells[i]`` holds ``points[i]``."""
        reference, weights = quadrature(self.dim, natural("quadrature_degree", quadrature_degree))
        parts = []
        # The size of the values is unknown; this leaves room for a 4-tensor at each point.
        for cells in batches(len(self.cells), len(weights) * self.ambient_dim**4):
            points = self._geometry.to_physical(cells, reference).reshape(-1, self.ambient_dim)
            values = f(points, np.repeat(cells, len(weights)))
            parts.append(
                np.tensordot(np.outer(self._geometry.volumes(cells), weights).ravel(), values, 1)
            )
        return np.sum(parts, axis=0)

    def _refuse(self, faults: NDArray[np.bool_], problem: str) -> None:
        faulty = np.flatnonzero(faults.reshape(len(self.cells), -1).any(axis=1))
        if len(faulty):
            others = ", ".join(f"cell {cell}" for cell in faulty[1:4])
            raise ValueError(
                f"Bad mesh: cell {faulty[0]}, {self.cells[faulty[0]].tolist()}, {problem}."
                + (f" So does {others}{', ...' * (len(faulty) > 4)}." if others else "")
            )


def parts_of(mesh: Triangulation) -> tuple[Connectivity, Geometry]:
    """Return what the other modules need of a triangulation. Methods would be public."""
    return mesh._connectivity, mesh._geometry  # noqa: SLF001


def _integers(name: str, values: ArrayLike) -> Indices:
    array = np.asarray(values)
    if array.size and not np.issubdtype(array.dtype, np.integer):
        raise ValueError(f"{name} must hold integers, not {array.dtype}.")
    return array.astype(np.intp)

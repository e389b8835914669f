"""A mesh as arrays: cells that may be curved, with groups of cells and of facets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from fiat_doubleforms.algebra.multiindex import exponents_of_degree
from fiat_doubleforms.elements.cells import Array, Indices, barycentric
from fiat_doubleforms.elements.polynomials import orthonormal_derivatives, orthonormal_polynomials
from fiat_doubleforms.triangulations.connectivity import Connectivity
from fiat_doubleforms.triangulations.defects import Cells
from fiat_doubleforms.triangulations.subdivision import child_corners, children_of, vertex_names


@dataclass(frozen=True)
class MarkedCells:
    """Simplices up to 3D. The vertices give the topology, and the points the geometry."""

    #: Vertex numbers, from 0 and without gaps.
    cells: Indices
    #: With axes (cell, node, coordinate). The first nodes are the vertices.
    points: Array
    #: The nodes in the reference cell, which determine a polynomial of this degree.
    reference: Array
    degree: int
    #: For each group, the numbers of its cells, or the vertices of its facets.
    cell_groups: dict[int, Indices]
    facet_groups: dict[int, Indices]
    #: By the dimension and the number of a group; empty if it has none.
    names: dict[tuple[int, int], str]
    is_periodic: bool

    @property
    def dim(self) -> int:
        return self.cells.shape[1] - 1

    def weights(self, points: Array) -> Array:
        """Return the matrix that takes a cell's nodes to the images of reference points."""
        weights = orthonormal_polynomials(self.degree, points).T @ self._to_polynomials()
        # Exact weights keep vertices where they are, and flat sides flat.
        simple = np.round(weights * 1024) / 1024
        return np.where(abs(weights - simple) < 1e-13, simple, weights)

    def refined(self) -> MarkedCells:
        """Return the mesh with every edge halved, and the same geometry."""
        stride = 2 * self.cells.max() + 2

        def children(simplices: Indices) -> Indices:
            # The cells keep the order of their vertices, which Gmsh chose, so the names are sorted.
            ends = np.sort(vertex_names(simplices, 2))
            return children_of(ends[..., 0] * stride + ends[..., -1], simplices.shape[1] - 1, 2)

        cells = children(self.cells)
        midpoints = np.unique(cells)
        corners = child_corners(self.dim, 2)[..., 1:]
        weights = np.array([self.weights(barycentric(self.reference) @ each) for each in corners])
        return replace(
            self,
            cells=np.searchsorted(midpoints, cells),
            points=(weights @ self.points[:, None]).reshape(-1, *self.points.shape[1:]),
            cell_groups={
                number: (len(corners) * members[:, None] + np.arange(len(corners))).ravel()
                for number, members in self.cell_groups.items()
            },
            facet_groups={
                number: np.searchsorted(midpoints, children(facets))
                for number, facets in self.facet_groups.items()
            },
        )

    def check(self) -> None:
        """Raise a ValueError that gives a place, unless the mesh can be used; or warn."""
        self._refuse(~np.isfinite(self.points), "has a NaN or infinite coordinate")
        order = np.argsort(self.cells)
        connectivity = Connectivity(np.take_along_axis(self.cells, order, axis=1))
        cells = Cells(np.take_along_axis(self.points, order[..., None], axis=1))
        self._refuse(cells.degenerate(), "has no volume. Mesh it again")
        if self.degree > 1:
            edges = self.points[:, 1 : self.dim + 1] - self.points[:, :1]
            lattice = np.array(exponents_of_degree(self.dim + 1, 2 * self.degree))[:, 1:]
            slopes = orthonormal_derivatives(self.degree, lattice / (2 * self.degree), 1)[1]
            for weights in slopes @ self._to_polynomials():
                self._refuse(
                    np.linalg.det(weights @ self.points @ edges.swapaxes(1, 2)) <= 0,
                    "is so curved that it folds over. Refine there, or set Mesh.HighOrderOptimize",
                )
        if self.is_periodic:
            self._require_distinct_edges()
        branches = connectivity.valence(self.dim - 1) > 2
        self._refuse(branches, "shares a facet with two others, so the mesh branches")
        self._refuse(cells.folded(connectivity), "is folded over a neighbour. Mesh it again")
        known = _as_items(connectivity.faces(self.dim - 1))
        for number, members in self.facet_groups.items():
            if not np.isin(_as_items(np.sort(members)), known).all():
                raise ValueError(
                    f"group {self.names[self.dim - 1, number] or number} has facets that belong to "
                    "no cell. Put the whole body in physical groups, and embed what lies inside it."
                )
        cells.warn(connectivity, self._name)

    def _require_distinct_edges(self) -> None:
        """With too few cells between glued sides, two edges would be taken for one."""
        first, second = np.array(list(combinations(range(self.dim + 1), 2))).T
        ends = np.sort(np.stack([self.cells[:, first], self.cells[:, second]], axis=-1))
        problem = "is too large to glue. Use at least three cells between periodic sides"
        self._refuse(ends[..., 0] == ends[..., 1], problem)
        _, numbers, counts = np.unique(
            _as_items(np.sort(self.cells)), return_inverse=True, return_counts=True
        )
        self._refuse(counts[numbers] > 1, problem)
        # Glued edges have no point in common, whereas two that are mistaken for one have.
        _, numbers = np.unique(_as_items(ends), return_inverse=True)
        segments = np.stack([self.points[:, first], self.points[:, second]], axis=2)
        numbers = numbers.reshape(ends.shape[:2])
        other = np.zeros((numbers.max() + 1, *segments.shape[2:]))
        other[numbers] = segments
        shared = (segments[:, :, :, None] == other[numbers][:, :, None]).all(axis=-1)
        self._refuse(shared.sum(axis=(2, 3)) == 1, problem)

    def _to_polynomials(self) -> Array:
        return np.linalg.inv(orthonormal_polynomials(self.degree, self.reference).T)

    def _refuse(self, faults: NDArray[np.bool_], problem: str) -> None:
        for cell in np.flatnonzero(faults.reshape(len(self.cells), -1).any(axis=1))[:1]:
            raise ValueError(f"{self._name(cell)} {problem}.")

    def _name(self, cell: int) -> str:
        return f"the cell at ({', '.join(f'{x:.6g}' for x in self.points[cell].mean(axis=0))})"


def _as_items(rows: Indices) -> np.ndarray:
    """View each row as one item, which NumPy can sort and search."""
    rows = np.ascontiguousarray(rows, dtype=np.int64)
    return rows.view(f"V{8 * rows.shape[-1]}").ravel()

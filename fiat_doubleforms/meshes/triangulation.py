"""Simplicial meshes of any dimension."""

from __future__ import annotations

from collections.abc import Callable
from math import factorial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fiat_doubleforms.algebra.arguments import natural
from fiat_doubleforms.batches import batches
from fiat_doubleforms.elements.cells import (
    Array,
    Indices,
    barycentric,
    quadrature,
    require_cell_dimension,
)
from fiat_doubleforms.meshes.connectivity import Connectivity, components
from fiat_doubleforms.meshes.geometry import Geometry
from fiat_doubleforms.meshes.inspection import Inspection, warn
from fiat_doubleforms.meshes.quality import (
    MeshQuality,
    count_shapes,
    in_metric,
    worst_cells,
)
from fiat_doubleforms.meshes.shapes import Cells
from fiat_doubleforms.meshes.subdivision import children_of, number_vertices, pattern

MAX_CELLS = 10**7


class Triangulation:
    """A mesh of N-simplices in which a facet belongs to at most two cells.

    A mesh that folds or overlaps is refused. Slivers, cracks and pinches get one `MeshWarning`.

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
        self.dim = require_cell_dimension("The dimension of the cells", self.cells.shape[1] - 1, 1)
        self.ambient_dim = self.points.shape[1]
        labels = (
            np.arange(len(self.points)) if identify is None else _integers("identify", identify)
        )
        if labels.shape != (len(self.points),):
            raise ValueError(f"identify must hold a number for each of {len(self.points)} points.")

        out_of_range = (self.cells < 0) | (self.cells >= len(self.points))
        for cell in np.nonzero(out_of_range)[0][:1]:
            raise ValueError(
                f"Bad mesh: {self._name(cell)} names a point outside 0 to {len(self.points) - 1}."
            )
        self._connect(labels)
        inspection = self._inspection()
        inspection.refuse(np.diff(self._connectivity.vertices) == 0, "repeats a vertex.")
        inspection.refuse(self._connectivity.valence(self.dim) > 1, "occurs more than once.")
        inspection.require_usable()
        self._flaw, slit = inspection.flaws()
        warn(inspection.slivers(), self._flaw, slit)

    def subdivide(self, factor: int) -> Triangulation:
        """Return the mesh with each edge cut into `factor` parts, and each cell into factor^N.

        The children of cell c are those from c factor^N on. Their shapes do not decay when this is
        repeated. The new points lie in the old cells, also on an embedded mesh.
        """
        factor = natural("factor", factor, least=1)
        corners = self._geometry.corners
        require_few_cells(len(self.cells) * factor**self.dim, "a smaller factor")
        numbers = labels = number_vertices(self._connectivity.vertices, factor)
        if len(np.unique(corners)) > len(np.unique(self._connectivity.vertices)):
            numbers = number_vertices(corners, factor)
        sources = np.zeros(numbers.max() + 1, dtype=np.intp)
        sources[numbers.ravel()] = np.arange(numbers.size)
        cell, place = np.divmod(sources, numbers.shape[1])
        weights = pattern(self.dim, factor)[0][place]
        # Steps from one of its parents keep a point exactly on a side where a coordinate is fixed.
        start = self.points[corners[cell, weights.argmax(axis=1)]]
        steps = np.einsum("pv,pvx->px", weights, self.points[corners[cell]] - start[:, None])

        # The children of a good mesh need no checks, and those of a bad one no second warning.
        result = object.__new__(Triangulation)
        result.dim = self.dim
        result.ambient_dim = self.ambient_dim
        result.points = start + steps / factor
        result.cells = children_of(numbers, self.dim, factor)
        result._connect(labels.ravel()[sources])
        result._flaw = self._flaw
        return result

    def quality(self, metric: Callable[[Array], Array] | None = None) -> MeshQuality:
        """Return a report on the cells' shapes, the parts and the boundary.

        `metric` maps rows of points to positive definite matrices. A cell's shape is then that in
        the metric at its centre, and the volumes are integrated with degree 4.
        """
        connectivity = self._connectivity
        corners = self.points[self._geometry.corners]
        cells, places = np.nonzero(connectivity.valence(self.dim - 1) == 1)
        facets = Cells(corners).facets(cells, connectivity.opposite_vertices[places])
        shapes = Cells(_as_seen_in(metric, corners, corners.mean(axis=1))).shapes()
        parts, boundaries = (
            len(np.unique(components(links)[1]))
            for links in (connectivity.cell_faces(self.dim - 1), connectivity.boundary_links())
        )
        volume = _measure(metric, corners)
        area = _measure(metric, facets)
        worst = worst_cells(shapes, self.points[self.cells])
        return MeshQuality(count_shapes(shapes), worst, volume, parts, area, boundaries)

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

    def _connect(self, labels: Indices) -> None:
        self.points.flags.writeable = self.cells.flags.writeable = False
        # With sorted vertices, all cells around a face see its vertices in the same order.
        corners = np.take_along_axis(self.cells, np.argsort(labels[self.cells]), axis=1)
        self._connectivity = Connectivity(labels[corners])
        self._geometry = Geometry(self.points, corners)

    def _inspection(self) -> Inspection:
        corners = self._geometry.corners
        return Inspection(
            self.points[corners],
            self._connectivity.cell_faces,
            is_glued=len(np.unique(corners)) > len(np.unique(self._connectivity.vertices)),
            name=self._name,
        )

    def _name(self, cell: int) -> str:
        return f"cell {cell}, {self.cells[cell].tolist()},"


def require_sound_mesh(mesh: Triangulation) -> None:
    """Refuse a triangulation on which curvature means nothing."""
    if flaw := mesh._flaw:  # noqa: SLF001
        raise ValueError(flaw)


def require_no_slivers(mesh: Triangulation, grams: Array | None = None) -> None:
    """Refuse a lifting on slivers; in a metric, if `grams` gives it on each reference cell."""
    mesh._inspection().require_no_slivers(grams)  # noqa: SLF001


def parts_of(mesh: Triangulation) -> tuple[Connectivity, Geometry]:
    """Return what the other modules need of a triangulation. Methods would be public."""
    return mesh._connectivity, mesh._geometry  # noqa: SLF001


def require_few_cells(count: int, advice: str) -> None:
    """Refuse a mesh that would exhaust the memory."""
    if count > MAX_CELLS:
        raise ValueError(f"This mesh is past the limit of {MAX_CELLS:.0e} cells. Use {advice}.")


def _as_seen_in(metric: Callable[[Array], Array] | None, corners: Array, points: Array) -> Array:
    """Return simplices that have the lengths of these in the metric at a point for each."""
    if metric is None:
        return corners
    values = np.asarray(metric(points), dtype=float)
    size = points.shape[1]
    if values.shape != (len(points), size, size):
        raise ValueError(
            f"metric must return the shape (points, {size}, {size}), not {values.shape}."
        )
    edges = corners[:, 1:] - corners[:, :1]
    gram = edges @ np.nan_to_num(values, posinf=0, neginf=0) @ edges.swapaxes(1, 2)
    is_bad = (np.linalg.eigvalsh(gram) <= 0).any(axis=1) | ~np.isfinite(values).all(axis=(1, 2))
    for point in points[is_bad][:1]:
        raise ValueError(f"The metric is not positive definite at {point.tolist()}.")
    return in_metric(gram)


def _measure(metric: Callable[[Array], Array] | None, corners: Array) -> float:
    if not len(corners):
        return 0.0
    dim = corners.shape[1] - 1
    points, weights = quadrature(dim, 0 if metric is None else 4)
    sums = [
        abs(Cells(_as_seen_in(metric, corners, point @ corners)).determinants).sum()
        for point in barycentric(points)
    ]
    return float(weights @ sums) / factorial(dim)


def _integers(name: str, values: ArrayLike) -> Indices:
    array = np.asarray(values)
    if array.size and not np.issubdtype(array.dtype, np.integer):
        raise ValueError(f"{name} must hold integers, not {array.dtype}.")
    return array.astype(np.intp)

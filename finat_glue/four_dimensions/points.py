"""Firedrake's search for the cells that hold points. Its R-tree stops at three coordinates."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import MeshGeometry
from firedrake.petsc import PETSc
from firedrake.utils import IntType
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from fiat_doubleforms.batches import batches
from fiat_doubleforms.elements.cells import Array, Indices, barycentric
from finat_glue.elements.reference_values import cell_vertices
from finat_glue.hooks import Patch

MAX_RTREE_COORDINATES = 3
#: Distances are rounded to this many places, because the ranks compare them exactly.
DIGITS = 12
#: A guess at how many cells are tried for a point, from which the batches get their size.
CELLS_NEAR_A_POINT = 400


def _locate(
    original: Callable[..., tuple],
    self: MeshGeometry,
    xs: ArrayLike,
    tolerance: float | None = None,
    cells_ignore: Any = None,
) -> tuple[Indices, Array, Array]:
    """Return for each point the nearest cell or -1, its place there, and its distance."""
    if self.geometric_dimension <= MAX_RTREE_COORDINATES:
        return original(self, xs, tolerance, cells_ignore)
    if not self.ufl_cell().is_simplex or self.ufl_coordinate_element().degree() > 1:
        raise NotImplementedError(
            "With more than three coordinates, points can be located only in straight simplices."
        )
    points = np.asarray(xs).real.astype(float)
    if points.shape[1] != self.geometric_dimension:
        raise ValueError(f"A point in this mesh has {self.geometric_dimension} coordinates.")
    if tolerance is not None:
        self.tolerance = tolerance
    unset = cells_ignore is None or cells_ignore[0][0] is None
    ignored = np.zeros((len(points), 0), dtype=int) if unset else np.asarray(cells_ignore)
    return _nearest_cells(_corners(self), points, self.tolerance, ignored)


def _corners(mesh: MeshGeometry) -> Array:
    """Firedrake repeats a search on some ranks alone, which must then not exchange the halo."""
    cache = mesh.geometric_shared_data_cache[__name__]
    version = mesh.coordinates.dat.dat_version
    if cache.get("version") != version:
        cache.update(corners=cell_vertices(mesh), version=version)
    return cache["corners"]


def _nearest_cells(
    corners: Array, points: Array, tolerance: float, ignored: Indices
) -> tuple[Indices, Array, Array]:
    """The distance is Firedrake's, in the reference cell, plus that from the cell's plane."""
    cells = np.full(len(points), -1, dtype=IntType)
    distances = np.full(len(points), np.inf)
    places = np.zeros_like(points)
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    tree = KDTree(points[finite])
    lower = corners.min(axis=1)
    upper = corners.max(axis=1)
    sizes = (upper - lower).max(axis=1)
    share = min(1, CELLS_NEAR_A_POINT / max(1, len(corners)))
    for batch in batches(len(corners), 1 + int(share * len(points)) * points.shape[1] ** 2):
        middles = (lower + upper)[batch] / 2
        radii = (0.5 + tolerance) * sizes[batch]
        near = tree.query_ball_point(middles, radii, p=np.inf)
        counts = np.array([*map(len, near)])
        if not counts.any():
            continue
        batch = batch[counts > 0]
        counts = counts[counts > 0]
        edges = corners[batch, 1:] - corners[batch, :1]
        gradients, edges = (np.repeat(a, counts, axis=0) for a in (np.linalg.pinv(edges), edges))
        cell = np.repeat(batch, counts)
        point = finite[np.concatenate(near).astype(int)]
        offsets = points[point] - corners[cell, 0]
        place = (offsets[:, :, None] * gradients).sum(axis=1)
        distance = np.maximum(-barycentric(place), 0).sum(axis=1)
        if edges.shape[1] < edges.shape[2]:
            normal_part = offsets - (place[:, :, None] * edges).sum(axis=1)
            distance += np.linalg.norm(normal_part, axis=1) / sizes[cell]
        distance = distance.round(DIGITS)
        allowed = (distance <= tolerance) & (ignored[point] != cell[:, None]).all(axis=1)
        better = np.flatnonzero(allowed & (distance < distances[point]))
        better = better[np.argsort(distance[better], kind="stable")]
        found, first = np.unique(point[better], return_index=True)
        best = better[first]
        cells[found] = cell[best]
        distances[found] = distance[best]
        places[found, : place.shape[1]] = place[best]
    return cells, places, distances


def _rtree(original: Callable[..., Any], self: MeshGeometry) -> Any:
    """What else uses the tree would fail without saying why."""
    if self.geometric_dimension > MAX_RTREE_COORDINATES:
        raise NotImplementedError(
            "With more than three coordinates there is no Function.at. Use PointEvaluator."
        )
    return original(self)


def _set_swarm_type(original: Callable[..., None], self: PETSc.DMSwarm, dmswarm_type: Any) -> None:
    """PETSc's particles in cells stop at three coordinates. Firedrake needs only plain ones."""
    if self.getDimension() <= MAX_RTREE_COORDINATES:
        original(self, dmswarm_type)


PATCHES = [
    Patch("firedrake.mesh:FiredrakeDMSwarm.setType", _set_swarm_type),
    Patch("firedrake.mesh:MeshGeometry.locate_cells_ref_coords_and_dists", _locate),
    Patch("firedrake.mesh:MeshGeometry.rtree", _rtree),
]

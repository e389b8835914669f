"""Where cells touch or overlap without being neighbours. It shows at the boundary."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter
from scipy.spatial import KDTree

from fiat_doubleforms.batches import batches
from fiat_doubleforms.elements.cells import Array, Indices
from fiat_doubleforms.meshes.shapes import Cells

#: Cells touch if they are nearer than this part of their size, and overlap if by more than that.
GAP = 1e-8
DEPTH = 1e-6


class Boundary(Cells):
    """A cell for each facet of the boundary, with the vertex opposite that facet first."""

    def is_star_shaped(self) -> bool:
        """Return whether rays from its centre cross it once, outwards. Then nothing touches it."""
        if self.is_embedded or not len(self.corners):
            return False
        arms = self.corners[:, 1:] - self.corners[:, 1:].mean(axis=(0, 1))
        depths = -np.einsum("cx,cx->c", arms[:, 0], self.gradients[:, :, 0])
        if depths.min() <= DEPTH:
            return False
        ray = np.linalg.solve(arms.swapaxes(1, 2), generic_weights(self.dim)[None, :, None])
        return bool((ray >= 0).all(axis=(1, 2)).sum() == 1)

    def cracks(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Return which facets touch another, and which of those do not match it."""
        facets = self.corners[:, 1:]
        points = generic_weights(self.dim) @ facets
        centres, radii = _balls(facets)
        touches, differs = np.zeros((2, len(facets)), dtype=bool)
        for host, guest in _pairs(centres, radii + GAP * np.sqrt(self.squares[:, 0]), points):
            weights = _weights(self, host, points[guest, None])[:, 0]
            lies_in = (abs(weights[:, 0]) <= GAP) & (weights[:, 1:] > GAP).all(axis=1)
            host, guest = np.stack([host, guest])[:, lies_in & (host != guest)]
            touches[guest] = True
            apart = np.linalg.norm(centres[host] - centres[guest], axis=1)
            differs[guest[apart > DEPTH * np.sqrt(self.squares[host, 0])]] = True
        return touches, differs

    def pierced(self) -> NDArray[np.bool_]:
        """Return which facets an edge of another passes through."""
        facets = self.corners[:, 1:]
        centres, radii = _balls(facets)
        result = np.zeros(len(facets), dtype=bool)
        if self.dim == 1:
            return result
        for one, other in _pairs(centres, 2 * radii, centres):
            # The larger of two facets finds the smaller.
            pairs = np.stack([one, other])[:, (radii[one] >= radii[other]) & (one != other)]
            host, guest = np.hstack([pairs, pairs[::-1]])
            heights = np.einsum(
                "pvx,px->pv", facets[guest] - facets[host, :1], self.gradients[host, :, 0]
            )
            across = np.flatnonzero((heights > DEPTH).any(axis=1) & (heights < -DEPTH).any(axis=1))
            weights = _weights(self, host[across], facets[guest[across]])
            heights = weights[:, :, 0]
            pair, up, down = np.nonzero((heights[:, :, None] > DEPTH) & (heights[:, None] < -DEPTH))
            above = weights[pair, up]
            below = weights[pair, down]
            crossing = above + (below - above) * above[:, :1] / (above - below)[:, :1]
            result[host[across[pair[(crossing[:, 1:] > DEPTH).all(axis=1)]]]] = True
        return result

    def probes(self) -> Array:
        """Return a point just inside each facet."""
        on_facets = generic_weights(self.dim) @ self.corners[:, 1:]
        return on_facets + 1e-3 * (self.corners[:, 0] - on_facets)


def covering(cells: Cells, points: Array) -> Indices:
    """Return the number of each point, once for every cell that it lies inside."""
    found = [np.zeros(0, dtype=np.intp)]
    for host, guest in _pairs(*_balls(cells.corners), points):
        hosts, place = np.unique(host, return_inverse=True)
        weights = _weights(Cells(cells.corners[hosts]), place, points[guest, None])
        found.append(guest[(weights > DEPTH).all(axis=(1, 2))])
    return np.concatenate(found)


def generic_weights(count: int) -> Array:
    """Return weights that put a point on no line of a regular mesh."""
    weights = np.random.default_rng(0).uniform(1, 2, count)
    return weights / weights.sum()


def _weights(cells: Cells, host: Indices, points: Array) -> Array:
    """Return the barycentric coordinates of some points for each host, or NaN off its plane."""
    offsets = points - cells.corners[host, :1]
    weights = offsets @ cells.gradients[host]
    if cells.is_embedded:
        apart = ((weights[:, :, 1:] @ cells.edges[host] - offsets) ** 2).sum(axis=2)
        weights[apart > GAP**2 * cells.squares[host].max(axis=1, keepdims=True)] = np.nan
    weights[:, :, 0] += 1
    return weights


def _balls(corners: Array) -> tuple[Array, Array]:
    centres = corners.mean(axis=1)
    arms = corners - centres[:, None]
    return centres, np.sqrt(np.einsum("cvx,cvx->cv", arms, arms).max(axis=1))


def _pairs(centres: Array, radii: Array, points: Array) -> Iterator[tuple[Indices, Indices]]:
    """Yield, in batches, the numbers of balls and of the points in them."""
    if not len(points) or not len(centres):
        return
    tree = KDTree(points)
    near = np.flatnonzero(_may_be_near(centres, points, radii.max()))
    # Two trees find their pairs far sooner than single queries, but only for one radius.
    classes = np.floor(3 * np.log2(radii[near]))
    for each in np.unique(classes):
        members = near[classes == each]
        for batch in batches(len(members), 4 * centres.shape[1] ** 4):
            hosts = members[batch]
            balls = KDTree(centres[hosts], balanced_tree=False)
            pairs = balls.sparse_distance_matrix(tree, radii[hosts].max(), output_type="ndarray")
            pairs = pairs[pairs["v"] <= radii[hosts[pairs["i"]]]]
            yield hosts[pairs["i"]], pairs["j"]


def _may_be_near(centres: Array, points: Array, radius: float) -> NDArray[np.bool_]:
    """Return which centres lie in or beside a box with a point, in a grid on the first axes."""
    centres = centres[:, :3]
    points = points[:, :3]
    lower = np.minimum(centres.min(axis=0), points.min(axis=0))
    sides = np.maximum(centres.max(axis=0), points.max(axis=0)) - lower
    step = np.maximum(radius, sides / len(centres) ** (1 / len(sides)))
    grid = np.zeros((sides / step).astype(int) + 1, dtype=bool)
    grid[tuple(((points - lower) / step).astype(int).T)] = True
    return maximum_filter(grid, 3)[tuple(((centres - lower) / step).astype(int).T)]

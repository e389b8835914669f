"""Ready-made triangulations."""

from collections.abc import Sequence
from itertools import combinations, permutations, product
from math import factorial, prod

import numpy as np
from numpy.typing import ArrayLike

from fiat_doubleforms.algebra.arguments import natural
from fiat_doubleforms.elements.cells import Indices, require_cell_dimension
from fiat_doubleforms.meshes.triangulation import Triangulation, require_few_cells


def kuhn_grid(
    dim: int,
    boxes: int | Sequence[int],
    *,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = 1.0,
    perturbation: float = 0.0,
    seed: int = 0,
    periodic: bool = False,
) -> Triangulation:
    """Return a grid of boxes, each cut into dim! simplices along its diagonal.

    Parameters
    ----------
    dim
        The dimension.
    boxes
        The number of boxes along every axis, or along each.
    lower, upper
        Opposite corners of the domain.
    perturbation
        Each coordinate moves at random by up to this part of a box; the domain keeps its shape.
    seed
        The seed of those moves.
    periodic
        Whether to identify opposite sides.

    Examples
    --------
    >>> kuhn_grid(4, 2).cells.shape
    (384, 5)
    """
    dim = require_cell_dimension("dim", dim, least=1)
    listed = list(boxes) if isinstance(boxes, Sequence | np.ndarray) else [boxes] * dim
    # With two boxes along a periodic axis, different edges would join the same two vertices.
    name, least = ("In a periodic grid, boxes", 3) if periodic else ("boxes", 1)
    counts = np.array([natural(name, count, least) for count in listed])
    if len(counts) != dim:
        raise ValueError(f"boxes must be one number or {dim} numbers, not {boxes!r}.")
    require_few_cells(factorial(dim) * prod(counts.tolist()), "fewer boxes")

    lattice = np.indices(tuple(counts + 1)).reshape(dim, -1).T
    identify = np.ravel_multi_index(tuple(lattice.T), tuple(counts), mode="wrap")
    moves = np.random.default_rng(seed).uniform(-1, 1, lattice.shape) * perturbation
    moves = moves[identify] if periodic else moves * (lattice % counts != 0)

    cells = kuhn_cells(counts.tolist(), np.arange(factorial(dim) * counts.prod()))
    before, after = (np.linalg.det(np.diff(x[cells], axis=1)) for x in (lattice, lattice + moves))
    for cell in np.flatnonzero(before * after <= 0)[:1]:
        raise ValueError(f"perturbation={perturbation} turns cell {cell} inside out. Use less.")
    points = lower + (lattice + moves) / counts * np.subtract(upper, lower)
    return Triangulation(points, cells, identify=identify if periodic else None)


def kuhn_cells(boxes: Sequence[int], numbers: Indices) -> Indices:
    """Return some cells of a grid, as increasing positions in its flattened array of points."""
    points = [count + 1 for count in boxes]
    strides = [prod(points[axis + 1 :]) for axis in range(len(boxes))]
    paths = np.pad(np.cumsum(list(permutations(strides)), axis=1), ((0, 0), (1, 0)))
    box, path = np.divmod(numbers, len(paths))
    return np.ravel_multi_index(np.unravel_index(box, boxes), points)[:, None] + paths[path]


def simplex_boundary(dim: int) -> Triangulation:
    """Return the `dim`-sphere as the boundary of a regular simplex, with vertices at radius 1."""
    dim = require_cell_dimension("dim", dim, least=1)
    points = np.linalg.cholesky(np.eye(dim + 1) + 1)
    points = np.vstack([np.zeros(dim + 1), points])
    points -= points.mean(axis=0)
    cells = list(combinations(range(dim + 2), dim + 1))
    return Triangulation(points / np.linalg.norm(points[0]), cells)


def cross_polytope_boundary(dim: int) -> Triangulation:
    """Return the `dim`-sphere as the boundary of the convex hull of the vectors ±e_i."""
    axes = np.eye(require_cell_dimension("dim", dim, least=1) + 1)
    cells = list(product(*((i, i + len(axes)) for i in range(len(axes)))))
    return Triangulation(np.vstack([axes, -axes]), cells)


def unit_sphere(dim: int, divisions: int) -> Triangulation:
    """Return the `dim`-sphere, with 2^(dim + 1) divisions^dim cells and vertices at radius 1."""
    return _rounded(cross_polytope_boundary(dim), divisions)


def unit_ball(dim: int, divisions: int) -> Triangulation:
    """Return the ball, with (2 divisions)^dim cells and its boundary's vertices at radius 1."""
    axes = np.eye(require_cell_dimension("dim", dim, least=1))
    cells = [
        (0, *ends) for ends in product(*((1 + i, 1 + i + len(axes)) for i in range(len(axes))))
    ]
    return _rounded(Triangulation(np.vstack([0 * axes[0], axes, -axes]), cells), divisions)


def _rounded(polytope: Triangulation, divisions: int) -> Triangulation:
    """Subdivide, and take the spheres of the 1-norm to the round ones."""
    divisions = natural("divisions", divisions, least=1)
    require_few_cells(len(polytope.cells) * divisions**polytope.dim, "fewer divisions")
    fine = polytope.subdivide(divisions)
    radii = abs(fine.points).sum(axis=1, keepdims=True)
    # With the sine, the edges in a coordinate plane have equal lengths.
    points = np.sin(np.pi / 2 * fine.points / np.where(radii, radii, 1))
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    return Triangulation(points * radii / np.where(radii, lengths, 1), fine.cells)

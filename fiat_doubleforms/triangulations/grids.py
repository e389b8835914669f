"""Ready-made triangulations."""

from collections.abc import Sequence
from itertools import combinations, permutations, product
from math import factorial, prod

import numpy as np
from numpy.typing import ArrayLike

from fiat_doubleforms.algebra.arguments import natural
from fiat_doubleforms.triangulations.triangulation import Triangulation

MAX_CELLS = 10**7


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
    """
    dim = natural("dim", dim, least=1)
    listed = list(boxes) if isinstance(boxes, Sequence | np.ndarray) else [boxes] * dim
    # With two boxes along a periodic axis, different edges would join the same two vertices.
    name, least = ("In a periodic grid, boxes", 3) if periodic else ("boxes", 1)
    counts = np.array([natural(name, count, least) for count in listed])
    if len(counts) != dim:
        raise ValueError(f"boxes must be one number or {dim} numbers, not {boxes!r}.")
    if factorial(dim) * prod(counts.tolist()) > MAX_CELLS:
        raise ValueError(f"This grid is past the limit of {MAX_CELLS:.0e} cells. Use fewer boxes.")

    lattice = np.indices(tuple(counts + 1)).reshape(dim, -1).T
    identify = np.ravel_multi_index(tuple(lattice.T), tuple(counts), mode="wrap")
    moves = np.random.default_rng(seed).uniform(-1, 1, lattice.shape) * perturbation
    moves = moves[identify] if periodic else moves * (lattice % counts != 0)

    steps = np.eye(dim, dtype=int)[list(permutations(range(dim)))]
    paths = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0), (0, 0)))
    corners = np.indices(tuple(counts)).reshape(dim, -1).T[:, None, None] + paths
    cells = np.ravel_multi_index(tuple(corners.reshape(-1, dim).T), tuple(counts + 1))
    cells = cells.reshape(-1, dim + 1)
    before, after = (np.linalg.det(np.diff(x[cells], axis=1)) for x in (lattice, lattice + moves))
    for cell in np.flatnonzero(before * after <= 0)[:1]:
        raise ValueError(f"perturbation={perturbation} turns cell {cell} inside out. Use less.")
    points = lower + (lattice + moves) / counts * np.subtract(upper, lower)
    return Triangulation(points, cells, identify=identify if periodic else None)


def simplex_boundary(dim: int) -> Triangulation:
    """Return the `dim`-sphere as the boundary of a regular simplex, with vertices at radius 1."""
    dim = natural("dim", dim, least=1)
    points = np.linalg.cholesky(np.eye(dim + 1) + 1)
    points = np.vstack([np.zeros(dim + 1), points])
    points -= points.mean(axis=0)
    cells = list(combinations(range(dim + 2), dim + 1))
    return Triangulation(points / np.linalg.norm(points[0]), cells)


def cross_polytope_boundary(dim: int) -> Triangulation:
    """Return the `dim`-sphere as the boundary of the convex hull of the vectors ±e_i."""
    axes = np.eye(natural("dim", dim, least=1) + 1)
    cells = list(product(*((i, i + len(axes)) for i in range(len(axes)))))
    return Triangulation(np.vstack([axes, -axes]), cells)

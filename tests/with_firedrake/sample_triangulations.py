"""Triangulations and fields for the tests of four dimensions."""

from functools import cache
from itertools import product

import numpy as np
from scipy.spatial import ConvexHull, Delaunay

from fiat_doubleforms import GlobalSpace, Triangulation, kuhn_grid
from finat_glue import DoubleFormSpace, from_global_space


@cache
def delaunay(dim=4, count=12):
    """The convex hull of random points, with no order in the cells' vertices."""
    points = np.random.default_rng(dim).random((count, dim))
    return Triangulation(points, Delaunay(points).simplices)


@cache
def ball(count=150):
    """All cells meet at the centre, whose support is past what PETSc's work arrays can count."""
    points = np.random.default_rng(0).normal(size=(count, 4))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    cells = np.pad(ConvexHull(points).simplices, ((0, 0), (0, 1)), constant_values=count)
    return Triangulation(np.vstack([points, np.zeros(4)]), cells)


def two_cells():
    points = np.vstack([np.eye(5, 4, -1), np.ones(4)])
    return Triangulation(points, [[0, 1, 2, 3, 4], [5, 1, 2, 3, 4]])


@cache
def four_sphere(boxes):
    """The boundary of a five-dimensional grid, with its vertices moved to the unit sphere."""
    grid = kuhn_grid(5, boxes, lower=-1)
    facets = grid.faces(4)[grid.boundary_faces(4)]
    used, cells = np.unique(facets, return_inverse=True)
    points = grid.points[used]
    return Triangulation(points / np.linalg.norm(points, axis=1)[:, None], cells.reshape(-1, 5))


def random_member(triangulation, mesh, *space, seed=0):
    """Return a GlobalSpace, coefficients in it, and the same field in Firedrake."""
    G = GlobalSpace(triangulation, *space)
    coefficients = np.random.default_rng(seed).normal(size=G.dim)
    return G, coefficients, from_global_space(G, coefficients, DoubleFormSpace(mesh, *space))


def inner_points(triangulation, count=3):
    """Return some cells, each with one point inside it."""
    cells = np.array([c for c, _ in product(range(len(triangulation.cells))[:20], range(count))])
    weights = np.random.default_rng(1).dirichlet(np.ones(triangulation.dim + 1), len(cells))
    return cells, np.einsum("cv,cvx->cx", weights, triangulation.points[triangulation.cells[cells]])

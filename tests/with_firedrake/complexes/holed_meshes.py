"""Perturbed boxes with some boxes missing, whose topology is known."""

from functools import cache

import firedrake as fd
import numpy as np

from fiat_doubleforms import Triangulation, kuhn_grid
from finat_glue import SimplexMesh


def holed(boxes, around, scale=1.0):
    """Take out the boxes whose first `around` indices are all odd. The vertices are shuffled.

    With three boxes along those axes, the body can be shrunk to a sphere of dimension around - 1.
    """
    dim = len(boxes)
    grid = kuhn_grid(dim, boxes, upper=boxes, perturbation=0.1)
    index = np.floor(grid.points[grid.cells].mean(axis=1))[:, :around]
    used, cells = np.unique(grid.cells[~(index % 2 == 1).all(axis=1)], return_inverse=True)
    order = np.random.default_rng(0).permutation(len(used))
    points = grid.points[used][np.argsort(order)]
    return SimplexMesh(Triangulation(scale * points, order[cells].reshape(-1, dim + 1)))


BODIES = {
    "annulus": ([3, 3], 2, [1, 1, 0]),
    "sieve": ([7, 5], 2, [1, 6, 0]),
    "two strips": ([3, 2], 1, [2, 0, 0]),
    "tunnel": ([3, 3, 1], 2, [1, 1, 0, 0]),
    "cavity": ([3, 3, 3], 3, [1, 0, 1, 0]),
    "loop in 4D": ([3, 3, 1, 1], 2, [1, 1, 0, 0, 0]),
    "sphere in 4D": ([3, 3, 3, 1], 3, [1, 0, 1, 0, 0]),
}


@cache
def body(name):
    """Return the mesh and its Betti numbers."""
    boxes, around, betti = BODIES[name]
    return holed(boxes, around), betti


def random_field(space, seed=0):
    field = fd.Function(space)
    random = np.random.default_rng([seed, space.comm.rank])
    field.dat.data[:] = random.normal(size=field.dat.data.shape)
    return field

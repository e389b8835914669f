"""How the cost of harmonic fields and of a decomposition grows with the mesh."""

from time import process_time

import numpy as np
from firedrake import Function

import finat_glue
from fiat_doubleforms import Triangulation, kuhn_grid


def ring(name: str, degree: int, dim: int, boxes: int) -> dict[str, float]:
    """Time all work for k = 1 on a new mesh: a box with a tunnel, and 3 `boxes` boxes a side."""
    for count in (1, boxes):
        grid = kuhn_grid(dim, 3 * count, perturbation=0.1)
        is_kept = (abs(grid.points[grid.cells].mean(axis=1)[:, :2] - 0.5) > 1 / 6).any(axis=1)
        mesh = finat_glue.SimplexMesh(Triangulation(grid.points, grid.cells[is_kept]))
        # The first turn compiles the kernels.
        start = process_time()
        sequence = getattr(finat_glue, name)(mesh, degree)
        sequence.harmonic_fields(1)
        field = Function(sequence.spaces[1])
        field.dat.data[:] = np.random.default_rng(0).normal(size=field.dat.data.shape)
        sequence.decompose(field)
    return {"cells": int(is_kept.sum()), "seconds": process_time() - start}

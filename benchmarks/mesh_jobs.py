"""Subdividing, checking and refining meshes, and what slivers do to a lifting."""

import warnings
from contextlib import suppress
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np
from jobs import best_seconds, peak_gigabytes, seconds
from scipy.spatial import Delaunay

from fiat_doubleforms import Triangulation, kuhn_grid, unit_ball
from fiat_doubleforms.meshes.inspection import Inspection
from fiat_doubleforms.meshes.triangulation import parts_of
from finat_glue import DoubleFormSpace, SimplexMesh, UnitTesseractMesh
from finat_glue.curvature import lift_curvature


def subdividing(factor: int) -> dict[str, Any]:
    coarse = unit_ball(4, 1)
    before = peak_gigabytes()
    # A repeat would reuse the memory of a small mesh, but not that of a large one.
    time = seconds(lambda: coarse.subdivide(factor))
    return {"cells": 16 * factor**4, "seconds": time, "GB": peak_gigabytes() - before}


def multigrid(boxes: list[int]) -> dict[str, Any]:
    """From the coarse mesh to the solution of Poisson's equation, two levels up."""
    before = peak_gigabytes()
    iterations = []

    def work() -> None:
        V = fd.FunctionSpace(fd.MeshHierarchy(UnitTesseractMesh(*boxes), 2)[-1], "CG", 1)
        u, v = fd.TrialFunction(V), fd.TestFunction(V)
        bc = fd.DirichletBC(V, 0, 1)
        a = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
        solver = fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(a, v * fd.dx, fd.Function(V), bc),
            solver_parameters={"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "mg"},
        )
        solver.solve()
        iterations.append(solver.snes.ksp.its)

    row = {"cells": 6144 * int(np.prod(boxes)), "seconds": seconds(work)}
    return row | {"GB": peak_gigabytes() - before, "iterations": iterations[0]}


def checks(dim: int, boxes: int) -> list[float]:
    """Return the times of the checks for folds, slivers and cracks, and of making the meshes."""
    grid = kuhn_grid(dim, boxes, perturbation=0.1)
    connectivity, geometry = parts_of(grid)
    corners = grid.points[geometry.corners]

    def check() -> None:
        inspection = Inspection(corners, connectivity.cell_faces, is_glued=False)
        inspection.require_usable()
        inspection.flaws()
        inspection.slivers()

    return best_seconds(
        check,
        lambda: Triangulation(grid.points, grid.cells),
        lambda: SimplexMesh(Triangulation(grid.points, grid.cells)),
        repeats=2,
    )


def sliver_errors(dim: int, boxes: int) -> list[list[float]]:
    """Return the worst shape, and the error over a Kuhn grid's, for meshes of the grid's size."""
    lattice = np.array(list(product(np.linspace(0, 1, boxes + 1), repeat=dim)))
    meshes = []
    for seed in range(14):
        moves = np.random.default_rng(seed).uniform(-0.3, 0.3, lattice.shape) / boxes
        points = lattice + (lattice % 1 > 0) * moves
        # Some have flat cells, or cells that are turned inside out.
        with suppress(ValueError):
            meshes.append(Triangulation(points, Delaunay(points).simplices))
        with suppress(ValueError):
            meshes.append(kuhn_grid(dim, boxes, perturbation=0.1 + 0.02 * seed, seed=seed))
    usual = _error(kuhn_grid(dim, boxes))
    return [[mesh.quality().worst[0].shape, _error(mesh) / usual] for mesh in meshes]


def _error(triangulation: Triangulation) -> float:
    """Return that of the round sphere's lifting, with the degrees 1 and 0."""
    mesh = SimplexMesh(triangulation)
    dim = triangulation.dim
    x = fd.SpatialCoordinate(mesh)
    scale = 1 / (1 + fd.dot(x, x) / 4) ** 2
    metrics = DoubleFormSpace(mesh, 1, 1, 1, 0)
    g = fd.Function(metrics).interpolate(scale * fd.Identity(dim))
    V = DoubleFormSpace(mesh, 0, dim - 2, dim - 2, 0)
    exact = scale ** (dim - 2) * fd.Identity(V.value_shape[0])
    try:
        Q = lift_curvature(
            g,
            V,
            bcs=fd.DirichletBC(V, exact, "on_boundary"),
            quadrature_degree=5,
            allow_slivers=True,
        )
    except ValueError:
        # The interpolated metric is not even positive.
        return np.inf
    return fd.assemble((Q - exact) ** 2 * fd.dx(degree=4)) ** 0.5


warnings.filterwarnings("ignore", "This mesh has")

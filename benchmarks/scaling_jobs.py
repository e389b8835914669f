"""Large runs: liftings, iterative solvers, and the steps around them on several ranks."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import stokes
from common import perturbed_grid
from elasticity import known_solution
from jobs import peak_gigabytes

from finat_glue import DoubleFormSpace, UnitTesseractMesh, read_gmsh
from finat_glue.curvature import lift_curvature
from finat_glue.four_dimensions.slabs import send
from finat_glue.structures import lame_constants, solve_solid


def measured(work: Callable[[], Any]) -> tuple[Any, dict[str, float]]:
    """Return the result, and over the ranks the longest time and the largest growth of memory."""
    comm = fd.COMM_WORLD
    before = peak_gigabytes()
    comm.barrier()
    start = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - start
    growth = peak_gigabytes() - before
    return result, {"seconds": max(comm.allgather(seconds)), "GB": max(comm.allgather(growth))}


def lifting(dim: int, boxes: int, degrees: list[int], order: int) -> dict[str, float]:
    """The problem of `ngsolve_jobs.lifting`, after one on a tiny mesh."""
    for size in (2, boxes):
        x = fd.SpatialCoordinate(mesh := perturbed_grid(dim, size))
        g = fd.Function(DoubleFormSpace(mesh, degrees[0], 1, 1, 0))
        g.interpolate(fd.Identity(dim) / (1 + fd.dot(x, x) / 4) ** 2)
        start = time.perf_counter()
        V = DoubleFormSpace(mesh, degrees[1], dim - 2, dim - 2, 0)
        Q = lift_curvature(g, V, bcs=fd.DirichletBC(V, 0, "on_boundary"), quadrature_degree=order)
        elapsed = time.perf_counter() - start
    return {"unknowns": V.dim(), "seconds": elapsed, "norm": fd.norm(Q)}


def iterations(boxes: int, poisson: float, coarse: str) -> dict[str, int]:
    fd.PETSc.Options()["hybridization_coarse_pc_type"] = coarse
    body, _ = known_solution(perturbed_grid(3, boxes), *lame_constants(1, poisson))
    return solve_solid(body, 2, "hybrid-iterative").counts


def stokes_solve(boxes: int, degree: int, viscosity: float = 1) -> dict[str, float]:
    for size in (2, boxes):
        mesh = perturbed_grid(3, size)
        start = time.perf_counter()
        state, exact, count = stokes.flow(mesh, degree, viscosity, viscosity, "hybrid-pressure")
        elapsed = time.perf_counter() - start
    return {
        "unknowns": state.function_space().dim(),
        "iterations": count,
        "seconds": elapsed,
        "peak GB": peak_gigabytes(),
        "velocity error": fd.errornorm(exact, state.sub(1)),
        "divergence": fd.norm(fd.div(state.sub(1))),
    }


def write_gmsh(path: str, boxes: int) -> None:
    import gmsh

    from fiat_doubleforms import kuhn_grid

    grid = kuhn_grid(3, boxes, perturbation=0.1)
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.Binary", 1)
    body = gmsh.model.addDiscreteEntity(3)
    gmsh.model.mesh.addNodes(3, body, range(1, len(grid.points) + 1), grid.points.ravel())
    gmsh.model.mesh.addElementsByType(body, 4, [], grid.cells.ravel() + 1)
    gmsh.write(path)


def step(name: str, folder: str, boxes: int) -> dict[str, float]:
    """Measure one step of a large run, after the same on a tiny mesh."""
    path = str(Path(folder) / "field.h5")

    def field(size: int) -> fd.Function:
        mesh = UnitTesseractMesh(size, size, size, size, name=f"box{size}")
        return fd.Function(DoubleFormSpace(mesh, 1, 1, 1, 0), name="g")

    def save(f: fd.Function, mode: str) -> None:
        with fd.CheckpointFile(path, mode) as file:
            file.save_function(f)

    def load(size: int) -> None:
        with fd.CheckpointFile(path, "r") as file:
            file.load_function(file.load_mesh(f"box{size}"), "g")

    if name == "reading":
        return measured(lambda: read_gmsh(Path(folder) / "grid.msh"))[1]
    if name == "loading":
        load(1)
        return measured(lambda: load(boxes))[1]
    save(field(1), "w")
    f, making = measured(lambda: field(boxes))
    saving = measured(lambda: save(f, "a"))[1]
    return {
        f"{n}, {k}": v
        for n, row in (("making", making), ("saving", saving))
        for k, v in row.items()
    }


def large_message() -> dict[str, float]:
    """Send more than 2 GiB from the first rank to the last."""
    comm = fd.COMM_WORLD
    rows = np.ones((2200 * (comm.rank == 0), 10**6), dtype=np.uint8)
    (arrived,), row = measured(lambda: send(comm, np.full(len(rows), comm.size - 1), rows))
    return {
        "GB arrived": comm.allreduce(np.count_nonzero(arrived)) / 1e9,
        "seconds": row["seconds"],
    }

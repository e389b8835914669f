"""The meshes of the Firedrake examples: perturbed grids, and the user's own Gmsh files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from firedrake import (
    COMM_WORLD,
    Mesh,
    MeshGeometry,
    assemble,
    dx,
)
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI
from study import InputError

from fiat_doubleforms import kuhn_grid
from finat_glue import read_gmsh


def perturbed_grid(dim: int, boxes: int, comm: MPI.Comm = COMM_WORLD) -> MeshGeometry:
    """Return the unit square or cube. Its vertices are moved, as regular grids superconverge."""
    cells = points = None
    if comm.rank == 0:
        grid = kuhn_grid(dim, boxes, upper=boxes)
        index = grid.points.round()
        phase = index**2 @ [7, 13, 29][:dim] + 3 * index[:, 0] * index[:, 1]
        moves = 0.15 * np.sin(phase[:, None] + 5 * np.arange(dim)) * (index % boxes != 0)
        cells, points = grid.cells, (index + moves) / boxes
    plex = plex_from_cell_list(dim, cells, points, comm)
    return Mesh(plex, comm=comm)


def grids(dim: int, refinements: int | None) -> Iterator[tuple[float, MeshGeometry]]:
    """Yield the mesh size and the mesh for each step of a study."""
    first, default = {2: (4, 3), 3: (2, 2)}[dim]
    for level in range((default if refinements is None else refinements) + 1):
        yield 1 / (first << level), perturbed_grid(dim, first << level)


def read_mesh(path: Path, refinements: int = 0, cut: tuple[int, ...] = ()) -> MeshGeometry:
    try:
        return read_gmsh(path, refinements=refinements, cut=cut)
    except ValueError as error:
        raise InputError(error) from None


def cell_size(mesh: MeshGeometry) -> float:
    cells = mesh.comm.allreduce(mesh.cell_set.size)
    return (assemble(1 * dx(mesh)).real / cells) ** (1 / mesh.topological_dimension)


def bounding_box(mesh: MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest coordinates."""
    points = mesh.coordinates.dat.data_ro.real
    corners = mesh.comm.allgather([points.min(0, initial=np.inf), points.max(0, initial=-np.inf)])
    return np.min(corners, axis=0)[0], np.max(corners, axis=0)[1]

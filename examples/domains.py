"""The meshes of the Firedrake examples: perturbed grids, and the user's own Gmsh files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    DistributedMeshOverlapType,
    Mesh,
    MeshGeometry,
    MeshHierarchy,
    PETSc,
    assemble,
    ds,
    dx,
)
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI
from study import InputError

from fiat_doubleforms import kuhn_grid

#: The iterative elasticity solver needs all the cells around an edge on one rank.
OVERLAP = {"overlap_type": (DistributedMeshOverlapType.VERTEX, 1)}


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
    return Mesh(plex, comm=comm, distribution_parameters=OVERLAP)


def grids(dim: int, refinements: int | None) -> Iterator[tuple[float, MeshGeometry]]:
    """Yield the mesh size and the mesh for each step of a study."""
    first, default = {2: (4, 3), 3: (2, 2)}[dim]
    for level in range((default if refinements is None else refinements) + 1):
        yield 1 / (first << level), perturbed_grid(dim, first << level)


def refined(mesh: MeshGeometry, refinements: int | None) -> Iterator[tuple[float, MeshGeometry]]:
    """Yield a typical cell size and the mesh, for a mesh and its uniform refinements."""
    cells = mesh.comm.allreduce(mesh.cell_set.size)
    size = (assemble(1 * dx(mesh)) / cells) ** (1 / mesh.topological_dimension)
    for level, each in enumerate(MeshHierarchy(mesh, refinements) if refinements else [mesh]):
        yield size / 2**level, each


def read_gmsh(path: Path) -> MeshGeometry:
    """Read a mesh of triangles in the plane, or of tetrahedra."""
    # One rank tries first, because an error in PETSc's parallel reader leaves the others waiting.
    if problem := COMM_WORLD.bcast(None if COMM_WORLD.rank else _problem_with(path)):
        raise InputError(f"{path}: {problem}")
    return Mesh(str(path), distribution_parameters=OVERLAP)


def _problem_with(path: Path) -> str | None:
    if not path.is_file():
        return "no such file"
    if path.suffix != ".msh":
        return "expected a Gmsh .msh file, named in lower case; make one with gmsh -2 or gmsh -3"
    try:
        plex = PETSc.DMPlex().createFromFile(str(path), comm=COMM_SELF)
    except PETSc.Error:
        return "cannot be read; save it again from Gmsh, in format 2.2 or 4.1"
    dim = plex.getDimension()
    sizes = {plex.getConeSize(cell) for cell in range(*plex.getHeightStratum(0))}
    if dim < 2 or sizes != {dim + 1} or plex.getCoordinateDim() != dim:
        return "needs triangles in the plane z = 0, or tetrahedra, and a physical group for them"
    if plex.getCoordinatesLocal().size != dim * plex.getStratumSize("depth", 0):
        return "has curved cells; mesh it with -order 1"
    return None


def bounding_box(mesh: MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest coordinates."""
    points = mesh.coordinates.dat.data_ro
    corners = mesh.comm.allgather([points.min(0, initial=np.inf), points.max(0, initial=-np.inf)])
    return np.min(corners, axis=0)[0], np.max(corners, axis=0)[1]


def boundary_tags(mesh: MeshGeometry) -> list[int]:
    """Return the tags that occur on the boundary."""
    tags = map(int, sorted(mesh.exterior_facets.unique_markers))
    return [tag for tag in tags if assemble(1 * ds(tag, domain=mesh)) > 0]

"""Firedrake meshes of simplices, up to four dimensions."""

from collections.abc import Sequence
from math import ceil, factorial, prod

import numpy as np
from firedrake import (
    COMM_WORLD,
    DEFAULT_MESH_NAME,
    MeshGeometry,
    UnitCubeMesh,
    UnitSquareMesh,
)
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI
from numpy.typing import ArrayLike

from fiat_doubleforms import Triangulation
from fiat_doubleforms.algebra.arguments import natural
from fiat_doubleforms.elements.cells import unit_vertices
from fiat_doubleforms.meshes.triangulation import parts_of, require_few_cells
from finat_glue.four_dimensions.cell import DIM
from finat_glue.four_dimensions.meshes import UnitTesseractMesh, pentatope_mesh
from finat_glue.meshes.coordinates import mesh_on, vertex_coordinates
from finat_glue.meshes.marked_cells import MarkedCells

#: In a Kuhn grid no face is null below 1. This leaves room for a metric's errors.
COURANT = 0.6


def SimplexMesh(
    triangulation: Triangulation, *, comm: MPI.Comm = COMM_WORLD, name: str | None = None
) -> MeshGeometry:
    """Return the Firedrake mesh of a triangulation of dimension 1 to 4, periodic or embedded too.

    Only the first rank's `triangulation` is read, and the others may pass None. The boundary has
    no ids; Firedrake's `RelabeledMesh` adds them.
    """
    name = name or DEFAULT_MESH_NAME
    vertices = corners = None
    facts: str | tuple[int, bool] = type(triangulation).__name__
    if comm.rank == 0 and isinstance(triangulation, Triangulation):
        connectivity, geometry = parts_of(triangulation)
        vertices = connectivity.cell_faces(0)
        corners = geometry.points[geometry.corners]
        is_periodic = len(np.unique(geometry.corners)) > len(connectivity.faces(0))
        facts = triangulation.dim, is_periodic
    facts = comm.bcast(facts)
    if isinstance(facts, str):
        raise TypeError(f"SimplexMesh takes a fiat_doubleforms.Triangulation, not {facts}.")
    dim, is_periodic = facts
    if dim > DIM:
        raise ValueError(
            f"A Firedrake mesh has at most {DIM} dimensions, not {dim}. Above that, use "
            "fiat_doubleforms.GlobalSpace on the triangulation."
        )
    if dim == DIM:
        return pentatope_mesh(vertices, corners, is_periodic, name, comm)
    marked = points = None
    if vertices is not None and corners is not None:
        marked = MarkedCells(vertices, corners, unit_vertices(dim), 1, {}, {}, {}, is_periodic)
        points = vertex_coordinates(marked)
    return mesh_on(plex_from_cell_list(dim, vertices, points, comm), marked, name, comm)


def SpacetimeMesh(
    boxes: Sequence[int],
    lower: ArrayLike = 0.0,
    upper: ArrayLike = 1.0,
    *,
    light_speed: ArrayLike = 1.0,
    comm: MPI.Comm = COMM_WORLD,
    name: str | None = None,
) -> MeshGeometry:
    """Return a box in space-time that has no null facet or bone. Time is the first coordinate.

    The boundary ids 1 and 2 are the first and the last time, 3 and 4 the ends of x, and so on.

    Parameters
    ----------
    boxes
        Their number along each of the one to three axes of space. The time steps are as many as it
        takes for light to cross at most 0.6 of a box in each.
    lower, upper
        Opposite corners, with the time first.
    light_speed
        The largest speed of light along each axis of space or along any, in these coordinates.
    """
    if not isinstance(boxes, Sequence | np.ndarray) or not 1 <= len(boxes) < DIM:
        raise ValueError(
            f"boxes must list a number for each of 1 to 3 axes of space, not {boxes!r}."
        )
    counts = [natural("boxes", count, least=1) for count in boxes]
    dim = len(boxes) + 1
    if {np.shape(lower), np.shape(upper)} - {(), (dim,)}:
        raise ValueError(f"lower and upper must be one number or {dim}, with the time first.")
    sides = np.broadcast_to(np.subtract(upper, lower, dtype=float), dim)
    speeds = np.asarray(light_speed, dtype=float)
    if speeds.shape not in ((), (dim - 1,)):
        raise ValueError("light_speed must be one number, or one for each of the boxes.")
    if not all(0 < each < np.inf for each in (*sides, *speeds.flat)):
        raise ValueError("upper - lower and light_speed must be positive and finite.")
    steps = sides[0] * max(speeds * counts / sides[1:]) / COURANT
    counts.insert(0, max(1, ceil(steps - 1e-9)))
    if dim < DIM:
        require_few_cells(factorial(dim) * prod(counts), "fewer boxes, or a shorter time")
    make = {2: UnitSquareMesh, 3: UnitCubeMesh, 4: UnitTesseractMesh}[dim]
    mesh = make(*counts, comm=comm, name=name or DEFAULT_MESH_NAME)
    mesh.coordinates.dat.data[:] = lower + sides * mesh.coordinates.dat.data_ro
    return mesh

"""Firedrake meshes of simplices, up to four dimensions."""

import numpy as np
from firedrake import (
    COMM_WORLD,
    DEFAULT_MESH_NAME,
    MeshGeometry,
)
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI

from fiat_doubleforms import Triangulation
from fiat_doubleforms.elements.cells import unit_vertices
from fiat_doubleforms.triangulations.triangulation import parts_of
from finat_glue.four_dimensions.cell import DIM
from finat_glue.four_dimensions.meshes import pentatope_mesh
from finat_glue.meshes.coordinates import mesh_on, vertex_coordinates
from finat_glue.meshes.marked_cells import MarkedCells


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
        vertices, corners = connectivity.cell_faces(0), geometry.points[geometry.corners]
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

"""Firedrake meshes of simplices, up to four dimensions."""

import numpy as np
from firedrake import (
    COMM_WORLD,
    DEFAULT_MESH_NAME,
    Mesh,
    MeshGeometry,
)
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI

from fiat_doubleforms import Triangulation
from fiat_doubleforms.elements.cells import Array, Indices
from fiat_doubleforms.triangulations.triangulation import parts_of
from finat_glue.four_dimensions.cell import DIM
from finat_glue.four_dimensions.meshes import pentatope_mesh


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
    if dim < DIM:
        plex = _native_plex(dim, vertices, corners, is_periodic, comm)
        plex.setName(f"{name}_topology")
        return Mesh(plex, name=name, comm=comm)
    return pentatope_mesh(vertices, corners, is_periodic, name, comm)


def _native_plex(
    dim: int, vertices: Indices | None, corners: Array | None, is_periodic: bool, comm: MPI.Comm
) -> PETSc.DMPlex:
    """Return a plex that PETSc itself can distribute, refine and save. The first rank has it."""
    ambient_dim = comm.bcast(None if corners is None else corners.shape[-1])
    if vertices is None or corners is None:
        vertices, corners = np.zeros((0, dim + 1), dtype=int), np.zeros((0, dim + 1, ambient_dim))
    points = np.zeros((vertices.max(initial=-1) + 1, ambient_dim))
    points[vertices] = corners
    plex = plex_from_cell_list(dim, vertices, points, comm)
    if is_periodic:
        # Each cell gets coordinates of its own, in the order of its closure.
        section = PETSc.Section().create(comm=comm)
        section.setNumFields(1)
        section.setFieldComponents(0, ambient_dim)
        section.setChart(0, len(vertices))
        ordered = np.empty_like(corners, dtype=PETSc.ScalarType)
        for cell, own in enumerate(vertices):
            section.setDof(cell, corners[cell].size)
            section.setFieldDof(cell, 0, corners[cell].size)
            closure = plex.getTransitiveClosure(cell)[0][-dim - 1 :] - len(vertices)
            ordered[cell] = corners[cell, np.searchsorted(own, closure)]
        section.setUp()
        values = PETSc.Vec().createSeq(ordered.size, ambient_dim, comm=PETSc.COMM_SELF)
        values.setArray(ordered.ravel())
        plex.setCellCoordinateDM(plex.getCoordinateDM().clone())
        plex.setCellCoordinateSection(ambient_dim, section)
        plex.setCellCoordinatesLocal(values)
    return plex

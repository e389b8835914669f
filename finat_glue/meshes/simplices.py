"""Firedrake meshes of simplices, up to four dimensions."""

from math import factorial, prod

import numpy as np
from firedrake import (
    COMM_WORLD,
    DEFAULT_MESH_NAME,
    CoordinatelessFunction,
    Mesh,
    MeshGeometry,
    VectorFunctionSpace,
)
from firedrake.cython.dmcommon import FACE_SETS_LABEL
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI

from fiat_doubleforms import Triangulation
from fiat_doubleforms.algebra.arguments import natural
from fiat_doubleforms.elements.cells import Array, Indices
from fiat_doubleforms.triangulations.grids import kuhn_cells
from fiat_doubleforms.triangulations.triangulation import parts_of
from finat_glue.elements.pentatope import DIM
from finat_glue.elements.reference_values import set_local_coefficients
from finat_glue.patches.firedrake.pentatopes import mesh_topology
from finat_glue.patches.petsc.plex import PentatopePlex
from finat_glue.patches.petsc.slabs import Slabs
from finat_glue.patches.petsc.strata import set_stratum

#: A mesh of this many pentatopes takes about 5 GB while it is made.
MAX_CELLS_PER_RANK = 2 * 10**6


def SimplexMesh(
    triangulation: Triangulation, *, comm: MPI.Comm = COMM_WORLD, name: str | None = None
) -> MeshGeometry:
    """Return the Firedrake mesh of a triangulation of dimension 1 to 4, periodic or embedded too.

    Only the first rank's `triangulation` is read, and the others may pass None. The boundary has
    no ids; Firedrake's `RelabeledMesh` adds them.
    """
    name = name or DEFAULT_MESH_NAME
    vertices = corners = None
    facts: str | tuple[int, int, bool] = type(triangulation).__name__
    if comm.rank == 0 and isinstance(triangulation, Triangulation):
        connectivity, geometry = parts_of(triangulation)
        vertices, corners = connectivity.cell_faces(0), geometry.points[geometry.corners]
        is_periodic = len(np.unique(geometry.corners)) > len(connectivity.faces(0))
        facts = triangulation.dim, len(vertices), is_periodic
    facts = comm.bcast(facts)
    if isinstance(facts, str):
        raise TypeError(f"SimplexMesh takes a fiat_doubleforms.Triangulation, not {facts}.")
    dim, count, is_periodic = facts
    if dim > DIM:
        raise ValueError(
            f"A Firedrake mesh has at most {DIM} dimensions, not {dim}. Above that, use "
            "fiat_doubleforms.GlobalSpace on the triangulation."
        )
    if dim < DIM:
        plex = _native_plex(dim, vertices, corners, is_periodic, comm)
        plex.setName(f"{name}_topology")
        return Mesh(plex, name=name, comm=comm)
    slabs = _slabs(comm, count)
    plex = PentatopePlex.of_cells(slabs, slabs.scatter(vertices))
    return _mesh(plex, slabs.fetch(slabs.scatter(corners), plex.cell_numbers), is_periodic, name)


def UnitTesseractMesh(
    nx: int, ny: int, nz: int, nw: int, *, comm: MPI.Comm = COMM_WORLD, name: str | None = None
) -> MeshGeometry:
    """Return the unit cube in four dimensions, with the 24 pentatopes of `kuhn_grid` in each box.

    The boundary ids 1 to 8 are x = 0, x = 1, y = 0, y = 1, z = 0, z = 1, w = 0 and w = 1.
    """
    boxes = [natural(*each, least=1) for each in (("nx", nx), ("ny", ny), ("nz", nz), ("nw", nw))]
    slabs = _slabs(comm, factorial(DIM) * prod(boxes))
    plex = PentatopePlex.of_cells(slabs, kuhn_cells(boxes, slabs.numbers))
    steps = np.stack(np.unravel_index(plex.cell_vertices, np.add(boxes, 1)), axis=-1)
    for axis, count in enumerate(boxes):
        for side in (0, 1):
            on_side = steps[..., axis] == side * count
            opposite = ~on_side & (on_side.sum(axis=1, keepdims=True) == DIM)
            set_stratum(plex, FACE_SETS_LABEL, 2 * axis + side + 1, plex.cell_facets[opposite])
    return _mesh(plex, steps / boxes, False, name or DEFAULT_MESH_NAME)


def _slabs(comm: MPI.Comm, count: int) -> Slabs:
    if count > MAX_CELLS_PER_RANK * comm.size:
        raise ValueError(
            f"{count} cells are past the limit of {MAX_CELLS_PER_RANK:.0e} for each rank. "
            "Use fewer cells or more ranks."
        )
    return Slabs(comm, count)


def _mesh(plex: PentatopePlex, corners: Array, is_periodic: bool, name: str) -> MeshGeometry:
    topology = mesh_topology(plex, name)
    family, variant = ("DG", "equispaced") if is_periodic else ("CG", None)
    space = VectorFunctionSpace(topology, family, 1, dim=corners.shape[-1], variant=variant)
    coordinates = CoordinatelessFunction(space, name=f"{name}_coordinates")
    # In both spaces the nodes are the vertices in order, so the coordinates stay exact.
    set_local_coefficients(coordinates, corners[topology.cell_closure[:, -1]])
    return Mesh(coordinates, name=name)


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

"""Constructors of four-dimensional meshes."""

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
from mpi4py import MPI

from fiat_doubleforms.algebra.arguments import natural
from fiat_doubleforms.elements.cells import Array, Indices
from fiat_doubleforms.meshes.grids import kuhn_cells
from finat_glue.elements.reference_values import set_local_coefficients
from finat_glue.four_dimensions.cell import DIM
from finat_glue.four_dimensions.first_use import install_pentatopes
from finat_glue.four_dimensions.plex import PentatopePlex, cell_slabs
from finat_glue.four_dimensions.topology import mesh_topology
from finat_glue.strata import set_stratum


def UnitTesseractMesh(
    nx: int, ny: int, nz: int, nw: int, *, comm: MPI.Comm = COMM_WORLD, name: str | None = None
) -> MeshGeometry:
    """Return the unit cube in four dimensions, with the 24 pentatopes of `kuhn_grid` in each box.

    The boundary ids 1 to 8 are x = 0, x = 1, y = 0, y = 1, z = 0, z = 1, w = 0 and w = 1.
    """
    boxes = [natural(*each, least=1) for each in (("nx", nx), ("ny", ny), ("nz", nz), ("nw", nw))]
    slabs = cell_slabs(comm, factorial(DIM) * prod(boxes))
    plex = PentatopePlex.of_cells(slabs, kuhn_cells(boxes, slabs.numbers))
    steps = np.stack(np.unravel_index(plex.cell_vertices, np.add(boxes, 1)), axis=-1)
    for axis, count in enumerate(boxes):
        for side in (0, 1):
            on_side = steps[..., axis] == side * count
            opposite = ~on_side & (on_side.sum(axis=1, keepdims=True) == DIM)
            set_stratum(plex, FACE_SETS_LABEL, 2 * axis + side + 1, plex.cell_facets[opposite])
    return _mesh(plex, steps / boxes, False, name or DEFAULT_MESH_NAME)


def pentatope_mesh(
    vertices: Indices | None, corners: Array | None, is_periodic: bool, name: str, comm: MPI.Comm
) -> MeshGeometry:
    """Return the mesh of the first rank's cells, given by their increasing vertices and corners."""
    slabs = cell_slabs(comm, comm.bcast(0 if vertices is None else len(vertices)))
    plex = PentatopePlex.of_cells(slabs, slabs.scatter(vertices))
    return _mesh(plex, slabs.fetch(slabs.scatter(corners), plex.cell_numbers), is_periodic, name)


def _mesh(plex: PentatopePlex, corners: Array, is_periodic: bool, name: str) -> MeshGeometry:
    install_pentatopes()
    topology = mesh_topology(plex, name)
    family, variant = ("DG", "equispaced") if is_periodic else ("CG", None)
    space = VectorFunctionSpace(topology, family, 1, dim=corners.shape[-1], variant=variant)
    coordinates = CoordinatelessFunction(space, name=f"{name}_coordinates")
    # In both spaces the nodes are the vertices in order, so the coordinates stay exact.
    set_local_coefficients(coordinates, corners[topology.cell_closure[:, -1]])
    return Mesh(coordinates, name=name)

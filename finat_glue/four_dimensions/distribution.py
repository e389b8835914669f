"""Partitioning simplices, and finding the owners of their faces, without DMPlexDistribute.

That function writes past an array if the mesh has four dimensions. Here a face is known by its
increasing vertices, and the ranks that have it meet at a rank computed from those. So no rank ever
holds more than its share. Every function is collective.
"""

import numpy as np
from firedrake.petsc import DEFAULT_PARTITIONER, PETSc
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fiat_doubleforms.elements.cells import Indices
from fiat_doubleforms.meshes.connectivity import distinct_rows
from finat_glue.four_dimensions.slabs import Slabs, send

#: With fewer cells for each rank, a graph partitioner has nothing to gain and may fail.
MIN_CELLS_TO_PARTITION = 8


def distribute(slabs: Slabs, vertices: Indices) -> tuple[Indices, NDArray[np.bool_]]:
    """Return the numbers of this rank's cells and their neighbours, and which are its own.

    `vertices` is this rank's slab of the cells. Neighbours in the mesh stay close in the order.
    """
    comm = slabs.comm
    places, neighbours = _neighbours(slabs, vertices)
    owners = _partition(slabs, places, neighbours)
    (own,) = send(comm, owners, slabs.numbers)
    cells, others = send(comm, owners[places], slabs.numbers[places], neighbours)
    numbers = np.union1d(own, others)
    if len(numbers):
        ends = np.searchsorted(numbers, cells), np.searchsorted(numbers, others)
        graph = csr_array((np.ones(len(cells)), ends), shape=(len(numbers),) * 2)
        numbers = numbers[reverse_cuthill_mckee(graph)]
    return numbers, np.isin(numbers, own)


def find_owners(
    comm: MPI.Comm, faces: Indices, points: Indices, eligible: NDArray[np.bool_]
) -> tuple[Indices, Indices]:
    """Return those of `points` that other ranks own, and for each the rank and its point there.

    The owner of a face is one of the ranks that call it `eligible`, chosen evenly.
    """
    here = np.stack([np.full(len(points), comm.rank), points], axis=1)
    faces, holders, eligible = send(comm, _scramble(faces) % comm.size, faces, here, eligible)
    _, face = distinct_rows(faces)
    order = np.lexsort((_scramble(np.c_[faces, holders[:, 0]]), ~eligible, face))
    owners = holders[order[np.flatnonzero(np.diff(face[order], prepend=-1))]][face]
    ghost = owners[:, 0] != holders[:, 0]
    ghosts, owners = send(comm, holders[ghost, 0], holders[ghost, 1], owners[ghost])
    return ghosts, owners


def _neighbours(slabs: Slabs, vertices: Indices) -> list[Indices]:
    """Return pairs of a place in the slab and the number of a cell that shares a facet with it."""
    width = vertices.shape[1]
    facets = np.concatenate([np.delete(vertices, i, axis=1) for i in range(width)])
    meeting = _scramble(facets) % slabs.comm.size
    facets, cells = send(slabs.comm, meeting, facets, np.tile(slabs.numbers, width))
    _, facet = distinct_rows(facets)
    order = np.argsort(facet)
    shared = np.flatnonzero(np.diff(facet[order]) == 0)
    first = cells[order[shared]]
    second = cells[order[shared + 1]]
    return slabs.send(np.r_[first, second], np.r_[second, first])


def _partition(slabs: Slabs, places: Indices, neighbours: Indices) -> Indices:
    """Return the rank for each cell of the slab."""
    comm = slabs.comm
    size = len(slabs.numbers)
    few = slabs.count < MIN_CELLS_TO_PARTITION * comm.size
    if comm.size == 1 or few or DEFAULT_PARTITIONER not in ("parmetis", "ptscotch"):
        return np.full(size, comm.rank)
    graph = csr_array((np.ones(len(places)), (places, neighbours)), shape=(size, slabs.count))
    csr = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), graph.data
    adjacency = PETSc.Mat().createAIJ(((size, slabs.count),) * 2, csr=csr, comm=comm)
    partitioning = PETSc.MatPartitioning().create(comm)
    ranks = PETSc.IS()
    partitioning.setAdjacency(adjacency)
    partitioning.setType(DEFAULT_PARTITIONER)
    partitioning.apply(ranks)
    owners = ranks.getIndices().astype(np.intp)
    for each in (ranks, partitioning, adjacency):
        each.destroy()
    return owners


def _scramble(rows: Indices) -> Indices:
    """Return a number for each row, the same on all ranks, with no pattern that a grid shares."""
    mixed = np.zeros(len(rows), dtype=np.uint64)
    for column in rows.T.astype(np.uint64):
        mixed = (mixed + column + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return (mixed >> np.uint64(1)).astype(np.intp)

"""The separate parts of a mesh, and their rigid motions."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from firedrake import Function, MeshGeometry, VectorFunctionSpace
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fiat_doubleforms.elements.cells import Array, Indices
from finat_glue.elements.reference_values import cell_vertices


class Parts:
    """The sets of cells that facets join. The arrays by cell are for this rank's own.

    Attributes
    ----------
    of_cell, corners
        Each cell's part, and its vertices.
    signs
        With these, the orientations of a part's cells agree. They are zero if it has one side.
    count, centres, lower, upper
        The number of parts, and for each its centroid and its bounding box.
    """

    def __init__(self, mesh: MeshGeometry) -> None:
        self.mesh = mesh
        self.corners = cell_vertices(mesh)[: mesh.cell_set.size]
        front, back = _sheets(mesh).T
        labels = np.unique(mesh.comm.allreduce(np.unique(np.minimum(front, back)).tolist()))
        self.of_cell = np.searchsorted(labels, np.minimum(front, back))
        self.signs = np.sign(back - front)
        self.count = len(labels)
        edges = self.corners[:, 1:] - self.corners[:, :1]
        volumes = np.linalg.svd(edges, compute_uv=False).prod(axis=1)[:, None]
        self.centres = self.sum(volumes * self.corners.mean(axis=1)) / self.sum(volumes)
        self.lower = -self._largest(-self.corners)
        self.upper = self._largest(self.corners)

    def sum(self, by_cell: Array) -> Array:
        """Add up the cells of each part, over all ranks."""
        total = np.zeros((self.count, *by_cell.shape[1:]))
        np.add.at(total, self.of_cell, by_cell)
        return self.mesh.comm.allreduce(total)

    def place(self, part: int) -> str:
        """Return the centre of a part, for a message."""
        size = (self.upper - self.lower)[part].max()
        return ", ".join(
            f"{x:.4g}" for x in self.centres[part] * (abs(self.centres[part]) > 1e-12 * size)
        )

    def require_held(self, is_held: NDArray[np.bool_], advice: str) -> None:
        """Raise a ValueError that names a part which can move rigidly."""
        for part in np.flatnonzero(~is_held)[:1]:
            if self.count == 1:
                raise ValueError(f"the body can move rigidly; {advice}")
            raise ValueError(
                f"the part around ({self.place(part)}) is not held, and can move rigidly: the mesh "
                f"has {self.count} parts that share no facet; fuse them in Gmsh if they are one"
            )

    def _largest(self, corners: Array) -> Array:
        result = np.full((self.count, corners.shape[2]), -np.inf)
        np.maximum.at(result, self.of_cell, corners.max(axis=1))
        self.mesh.comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
        return result


def rigid_motions(arm: Sequence[Any]) -> list[list[Any]]:
    """Return the translations and then the turns at a point, given by numbers, arrays or UFL."""
    axes = range(len(arm))
    zero = 0 * arm[0]
    shifts = [[zero + int(i == k) for k in axes] for i in axes]
    turns = [[{i: -arm[j], j: arm[i]}.get(k, zero) for k in axes] for i, j in combinations(axes, 2)]
    return shifts + turns


def _sheets(mesh: MeshGeometry) -> Indices:
    """Number the connected sets of oriented cells. Return those of each own cell's orientations."""
    size = mesh.cell_set.total_size
    facets = mesh.interior_facets
    cells = facets.facet_cell.reshape(-1, 2)
    places = facets.local_facet_dat.data_ro_with_halos
    is_whole = (cells >= 0).all(axis=1)
    first, second = cells[is_whole].T
    # Both cells order a facet's vertices alike, and those of facets 0 and 2 point the same way.
    flips = places.reshape(-1, 2)[is_whole].sum(axis=1) % 2 == 0
    pairs = np.hstack([[2 * first + s, 2 * second + (s ^ flips)] for s in (0, 1)])
    count, local = _components(pairs, 2 * size)
    local = local.reshape(size, 2) + (mesh.comm.exscan(count) or 0)
    # A cell of the halo joins its sheets here to its sheets on the rank that owns it.
    owners = Function(VectorFunctionSpace(mesh, "DG", 0, dim=2))
    own = local[: mesh.cell_set.size]
    owners.dat.data[:] = own
    there = owners.dat.data_ro_with_halos.real.astype(int)
    joined = np.hstack(mesh.comm.allgather(np.unique([local.ravel(), there.ravel()], axis=1)))
    return _components(joined, mesh.comm.allreduce(count))[1][own]


def _components(pairs: Indices, size: int) -> tuple[int, Indices]:
    links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(size, size))
    return connected_components(links, directed=False)

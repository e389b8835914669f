"""A distributed DMPlex of 4-simplices, which refuses the methods that PETSc would get wrong."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from fiat_doubleforms import simplex
from fiat_doubleforms.elements.cells import Indices
from fiat_doubleforms.meshes.connectivity import Connectivity
from finat_glue.four_dimensions.cell import DIM
from finat_glue.four_dimensions.distribution import distribute, find_owners
from finat_glue.four_dimensions.slabs import Slabs
from finat_glue.strata import set_stratum

#: PETSc's type for the faces of each dimension. It has none for a pentatope.
CELL_TYPES = ("POINT", "SEGMENT", "TRIANGLE", "TETRAHEDRON", "UNKNOWN_CELL")
#: The labels that hold a user's ids, by the names that they have in a file.
LABELS = {"cell_marks": CELL_SETS_LABEL, "facet_marks": FACE_SETS_LABEL}
#: A mesh of this many pentatopes takes about 5 GB while it is made.
MAX_CELLS_PER_RANK = 2 * 10**6


def unavailable(feature: str, instead: str) -> NotImplementedError:
    """Return the error for something that works only up to three dimensions."""
    return NotImplementedError(f"In four dimensions there is no {feature}. {instead}")


def cell_slabs(comm: MPI.Comm, count: int) -> Slabs:
    """Return the slabs of a new mesh's cells, or refuse that many."""
    if count > MAX_CELLS_PER_RANK * comm.size:
        raise ValueError(
            f"{count} cells are past the limit of {MAX_CELLS_PER_RANK:.0e} for each rank. "
            "Use fewer cells or more ranks."
        )
    return Slabs(comm, count)


def _refusal(feature: str, instead: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise unavailable(feature, instead)

    return refuse


class PentatopePlex(PETSc.DMPlex):
    """This rank's cells, and those that share a facet with them. The cells are the first points.

    Each cell orders its vertices by their numbers in the whole mesh. So all cells around a face
    agree on its orientation, and nothing depends on the number of ranks.
    """

    #: How arrays with a row for each cell of the whole mesh are spread over the ranks.
    slabs: Slabs
    #: For each cell: its number in the whole mesh, and those of its vertices.
    cell_numbers: Indices
    cell_vertices: Indices
    #: For each cell, the points of its faces in the order of the reference cell.
    closures: Indices

    @classmethod
    def of_cells(cls, slabs: Slabs, vertices: Indices) -> PentatopePlex:
        """Distribute the cells, of which each rank gives its slab, as increasing vertices."""
        numbers, owned = distribute(slabs, vertices)
        return cls.of_own_cells(slabs, numbers, slabs.fetch(vertices, numbers), owned)

    @classmethod
    def of_own_cells(
        cls, slabs: Slabs, numbers: Indices, vertices: Indices, owned: NDArray[np.bool_]
    ) -> PentatopePlex:
        """Join the ranks, each of which gives its `owned` cells and their neighbours."""
        plex = cls().create(comm=slabs.comm)
        plex.setDimension(DIM)
        plex.slabs = slabs
        plex.cell_numbers = numbers
        plex.cell_vertices = vertices
        connectivity = Connectivity(plex.cell_vertices)
        faces = [*map(connectivity.faces, range(DIM)), plex.cell_vertices]
        cell_faces = [*map(connectivity.cell_faces, range(DIM)), np.arange(len(owned))[:, None]]
        starts = np.cumsum([len(owned), *map(len, faces[:DIM])])
        offsets = [*starts[:DIM], 0]
        points = [
            offset + np.arange(len(each)) for offset, each in zip(offsets, faces, strict=True)
        ]
        by_cell = [points[dim][cell_faces[dim]] for dim in range(DIM + 1)]
        plex.closures = np.hstack(by_cell).astype(PETSc.IntType)
        plex.setChart(0, starts[-1])
        plex._connect(points, by_cell)
        plex._share(
            faces, points, [np.isin(p, c[owned]) for p, c in zip(points, by_cell, strict=True)]
        )
        return plex

    @property
    def cell_facets(self) -> Indices:
        """For each cell, the point of the facet opposite each vertex."""
        return self.closures[:, -DIM - 2 : -1]

    def markable(self, kind: str) -> Indices:
        """Return for each cell the points that one of the `LABELS` can hold."""
        return self.cell_facets if kind == "facet_marks" else self.closures[:, -1:]

    def clone(self) -> PentatopePlex:
        copy = super().clone()
        vars(copy).update(vars(self))
        return copy

    def getOrdering(self, *_: Any, **__: Any) -> PETSc.IS:
        # The cells are in a good order already, and PETSc's search would need stars.
        return PETSc.IS().createGeneral(np.arange(*self.getChart(), dtype=PETSc.IntType), self.comm)

    def getTransitiveClosure(self, p: int, useCone: bool = True) -> tuple[Indices, Indices]:
        # PETSc sizes its work array by a fifth power of the largest support, which overflows. What
        # is left always holds the 31 points of a closure, but perhaps not a star.
        if useCone:
            return super().getTransitiveClosure(p)
        layers = [np.array([p], dtype=PETSc.IntType)]
        while len(layers[-1]):
            layers.append(np.unique(np.concatenate([self.getSupport(q) for q in layers[-1]])))
        star = np.concatenate(layers)
        return star, np.zeros_like(star)

    refine = adaptLabel = _refusal("adaptive refinement", "Refine all cells with MeshHierarchy.")
    setRefinementUniform = setSaveTransform = refine
    filter = _refusal("Submesh", "Mark parts of the mesh with RelabeledMesh.")
    distribute = distributeOverlap = _refusal(
        "repartitioning or further overlap", "Use the mesh as its constructor made it."
    )
    getAdjacency = createColoring = createColoringLabel = _refusal(
        "ordering or colouring of patches", "Leave those options of the preconditioner unset."
    )
    topologyView = _refusal("output of a DMPlex", "Use CheckpointFile.")

    def _connect(self, points: list[Indices], by_cell: list[Indices]) -> None:
        sides = simplex(DIM).get_connectivity()
        for dim in range(1, DIM + 1):
            for point in points[dim].tolist():
                self.setConeSize(point, dim + 1)
        self.setUp()
        cones = np.zeros((self.getChart()[1], DIM + 1), dtype=PETSc.IntType)
        for dim in range(1, DIM + 1):
            cones[by_cell[dim], : dim + 1] = by_cell[dim - 1][:, np.array(sides[dim, dim - 1])]
            for point, cone in zip(
                points[dim].tolist(), cones[points[dim], : dim + 1], strict=True
            ):
                self.setCone(point, cone)
        self.symmetrize()
        self.stratify()
        for name, of_type in zip(CELL_TYPES, points, strict=True):
            set_stratum(self, "celltype", getattr(PETSc.DM.PolytopeType, name), of_type)

    def _share(
        self, faces: list[Indices], points: list[Indices], in_own_cell: list[NDArray[np.bool_]]
    ) -> None:
        comm = self.slabs.comm
        if comm.size == 1:
            return
        found = [find_owners(comm, *each) for each in zip(faces, points, in_own_cell, strict=True)]
        ghosts, owners = (
            np.concatenate(part).astype(PETSc.IntType) for part in zip(*found, strict=True)
        )
        order = np.argsort(ghosts)
        forest = self.getPointSF()
        forest.setGraph(self.getChart()[1], ghosts[order], owners[order].ravel())
        self.setPointSF(forest)

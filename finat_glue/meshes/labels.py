"""A PETSc mesh with labels for its groups, all on the first rank."""

from collections.abc import Sequence

import numpy as np
from firedrake import PETSc
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI

from fiat_doubleforms.elements.cells import Indices
from finat_glue.meshes.coordinates import vertex_coordinates
from finat_glue.meshes.groups import LABELS, Names, store_names
from finat_glue.meshes.marked_cells import MarkedCells
from finat_glue.strata import set_stratum


def labelled_plex(
    marked: MarkedCells | None,
    dim: int,
    names: Names,
    cut: Sequence[int],
    comm: MPI.Comm,
) -> PETSc.DMPlex:
    """Return the plex of the first rank's `marked`, cut open along some groups of facets."""
    cells, points = (marked.cells, vertex_coordinates(marked)) if marked else (None, None)
    plex = plex_from_cell_list(dim, cells, points, comm)

    def facets(number: int) -> Indices:
        rows = marked.facet_groups[number] + len(marked.cells) if marked else ()
        joins = (plex.getFullJoin(row.astype(PETSc.IntType)) for row in rows)
        return np.array([facet for join in joins for facet in join], dtype=int)

    inside = {facet for number in cut for facet in facets(number) if plex.getSupportSize(facet) > 1}
    if comm.bcast(bool(inside)):
        plex = _with_copies(plex, sorted(inside))
    for label in LABELS.values():
        plex.createLabel(label)
    store_names(plex, names)
    if marked:
        members = marked.cell_groups, {number: facets(number) for number in marked.facet_groups}
        for label, by_group in zip(LABELS.values(), members, strict=True):
            for number, each in by_group.items():
                set_stratum(plex, label, number, each)
    return plex


def _with_copies(plex: PETSc.DMPlex, facets: Sequence[int]) -> PETSc.DMPlex:
    """Give the second cell at each of these facets a copy of it, numbered after the others."""
    _, end = plex.getHeightStratum(1)
    _, size = plex.getChart()
    sources = [*range(end), *facets, *range(end, size)]
    copies = {(plex.getSupport(facet)[1], facet): end + i for i, facet in enumerate(facets)}
    result = PETSc.DMPlex().create(plex.comm)
    result.setDimension(plex.getDimension())
    result.setChart(0, len(sources))
    for point, source in enumerate(sources):
        result.setConeSize(point, plex.getConeSize(source))
    result.setUp()
    for point, source in enumerate(sources):
        cone = [copies.get((source, p), p + len(facets) * (p >= end)) for p in plex.getCone(source)]
        result.setCone(point, cone, plex.getConeOrientation(source))
    result.symmetrize()
    result.stratify()
    # The vertices come before the facets, so they have kept their numbers.
    result.setCoordinateDim(plex.getCoordinateDim())
    result.getCoordinateDM().setLocalSection(plex.getCoordinateSection().clone())
    result.setCoordinatesLocal(plex.getCoordinatesLocal())
    return result

"""Firedrake meshes from Gmsh files."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import (
    COMM_WORLD,
    DEFAULT_MESH_NAME,
    Function,
    Mesh,
    MeshGeometry,
    VectorFunctionSpace,
)
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI

from fiat_doubleforms.algebra.arguments import natural
from fiat_doubleforms.elements.cells import Array, Indices, barycentric, unit_vertices
from fiat_doubleforms.triangulations.grids import MAX_CELLS
from finat_glue.meshes.gmsh_file import read_cells
from finat_glue.meshes.groups import Groups, Names
from finat_glue.meshes.labels import labelled_plex
from finat_glue.meshes.marked_cells import MarkedCells
from finat_glue.parallel import raised_together


def read_gmsh(
    path: str | PathLike[str],
    *,
    refinements: int = 0,
    cut: Iterable[int | str] = (),
    periodic: bool = False,
    comm: MPI.Comm = COMM_WORLD,
    name: str | None = None,
    distribution_parameters: Mapping[str, Any] | None = None,
) -> MeshGeometry:
    """Return the mesh of triangles or tetrahedra in a Gmsh file. Collective over the ranks.

    Its measures take groups by name or number, as in ``ds(("wall", 2))``, and count what lies in
    several of them once. ``mesh.facet_groups`` and ``mesh.cell_groups`` give the number of a group.
    A file that cannot be used raises a ValueError, on all ranks.

    Parameters
    ----------
    path
        A file in format 2.2 or 4.1, text or binary. Cells of higher order become curved cells.
        Triangles at constant z give a plane mesh, and other triangles a surface.
    refinements
        How often to halve every edge, on the first rank.
    cut
        Groups whose facets inside the body are to be boundary, seen from both sides. The cells
        there still share their vertices, and in 3D their edges.
    periodic
        Whether to glue the sides that Gmsh has meshed periodically.
    comm, name, distribution_parameters
        As for Firedrake's meshes.
    """
    refinements, path = natural("refinements", refinements), Path(path)
    cut = [cut] if isinstance(cut, int | str) else list(cut)
    marked = facts = None
    with raised_together(comm):
        if comm.rank == 0:
            try:
                marked = _refined(read_cells(path, periodic), refinements)
                names = _names(marked)
                facets = Groups("facet", names["facet"])
                facts = marked.dim, marked.degree, names, [facets[each] for each in cut]
            except (ValueError, KeyError) as error:
                raise ValueError(f"{path}: {error.args[0]}") from None
    dim, degree, names, cut_numbers = comm.bcast(facts)
    plex = labelled_plex(marked, dim, names, cut_numbers, comm)
    name, size = name or DEFAULT_MESH_NAME, plex.getChart()[1]
    plex.setName(f"{name}_topology")
    mesh = Mesh(plex, comm=comm, name=name, distribution_parameters=distribution_parameters)
    if degree == 1 and not periodic:
        return mesh
    space = VectorFunctionSpace(mesh, "DG" if periodic else "CG", degree, variant="equispaced")
    return Mesh(_coordinates(space, marked, size), name=name)


def _refined(marked: MarkedCells, refinements: int) -> MarkedCells:
    if len(marked.cells) * 2 ** min(marked.dim * refinements, 64) > MAX_CELLS:
        raise ValueError(f"would have more than {MAX_CELLS:.0e} cells. Use fewer refinements.")
    marked.check()
    for _ in range(refinements):
        marked = marked.refined()
    return marked


def _names(marked: MarkedCells) -> Names:
    return {
        "cell": {n: marked.names[marked.dim, n] for n in marked.cell_groups},
        "facet": {n: marked.names[marked.dim - 1, n] for n in marked.facet_groups},
    }


def _coordinates(space: WithGeometry, marked: MarkedCells | None, chart: int) -> Function:
    """Return the geometry of the first rank's `marked`, from a plex that had `chart` points."""
    mesh, dim = space.mesh(), space.mesh().topological_dimension
    original = np.arange(chart, dtype=np.int64)
    if mesh.sfBC:
        before, original = original, np.zeros(mesh.topology_dm.getChart()[1], dtype=np.int64)
        mesh.sfBC.bcastBegin(MPI.INT64_T, before, original, MPI.REPLACE)
        mesh.sfBC.bcastEnd(MPI.INT64_T, before, original, MPI.REPLACE)
    functionals = space.finat_element.fiat_equivalent.dual_basis()
    nodes = barycentric(np.array([next(iter(each.get_point_dict())) for each in functionals]))

    def images(closures: Indices) -> Array:
        assert marked is not None
        cells, vertices = closures[:, -1], closures[:, : dim + 1] - len(marked.cells)
        # Firedrake has put each cell's vertices in an order of its own.
        orders = (vertices[:, :, None] == marked.cells[cells, None, :]).argmax(axis=2)
        result = np.zeros((len(cells), len(nodes), marked.points.shape[2]))
        for order in np.unique(orders, axis=0):
            chosen = (orders == order).all(axis=1)
            weights = marked.weights(nodes @ unit_vertices(dim)[order])
            result[chosen] = weights @ marked.points[cells[chosen]]
        return result

    requests = mesh.comm.gather(original[mesh.cell_closure])
    coordinates = Function(space, name=f"{mesh.name}_coordinates")
    values = mesh.comm.scatter(requests and [images(closures) for closures in requests])
    coordinates.dat.data_wo_with_halos[space.cell_node_map().values_with_halo] = values
    return coordinates

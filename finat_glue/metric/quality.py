"""The report on a Firedrake mesh. The ranks exchange only the faces that they share."""

import numpy as np
import ufl
from firedrake import (
    Function,
    MeshGeometry,
    TensorFunctionSpace,
    assemble,
)
from pyadjoint import stop_annotating
from ufl.core.expr import Expr

from fiat_doubleforms import MeshQuality, simplex
from fiat_doubleforms.elements.cells import Indices
from fiat_doubleforms.meshes.connectivity import components
from fiat_doubleforms.meshes.quality import NAMED, count_shapes, in_metric, worst_cells
from fiat_doubleforms.meshes.shapes import Cells
from finat_glue.elements.reference_values import cell_vertices
from finat_glue.integration.faces import Faces
from finat_glue.meshes.checks import inspection_of
from finat_glue.metric.calculus import Metric
from finat_glue.metric.components import pull_back


@stop_annotating()
def mesh_quality(mesh: MeshGeometry, metric: Metric | Expr | None = None) -> MeshQuality:
    """Return a report on the cells' shapes, the parts and the boundary. Collective over the ranks.

    A curved cell has the shape of the straight one on its vertices. With a positive definite
    `metric` it has that in the metric at its centre, and the volumes are those in the metric.
    """
    if not isinstance(mesh, MeshGeometry) or not mesh.ufl_cell().is_simplex:
        raise ValueError("mesh_quality takes a mesh of simplices; a Triangulation has quality().")
    comm = mesh.comm
    dim = mesh.topological_dimension
    own = mesh.cell_set.size
    corners = seen = cell_vertices(mesh)[:own]
    inside = on_facets = 1
    if metric is not None:
        # This also refuses a space-time, where cells have no shape.
        metric = Metric(metric.tensor if isinstance(metric, Metric) else metric, mesh)
        space = TensorFunctionSpace(mesh, "DG", 0, shape=(dim, dim))
        gram = Function(space).interpolate(pull_back(metric.tensor, mesh))
        seen = in_metric(gram.dat.data_ro[space.cell_node_map().values[:, 0]].real)
        inside = metric.volume_density
        on_facets = metric.facet_density
    shapes = Cells(seen).shapes()
    degree = 4 * mesh.ufl_coordinate_element().degree()
    volume, area = (
        float(assemble(density * measure(mesh, degree=degree)).real)
        for density, measure in ((inside, ufl.dx), (on_facets, ufl.ds))
    )

    facets = Faces(mesh, dim - 1)
    cells, places = np.nonzero(facets.valence == 1)
    if dim > 1:
        edges = np.array(simplex(dim).get_connectivity()[dim - 1, dim - 2])
        boundaries = _count(Faces(mesh, dim - 2), cells[:, None], edges[places])
    else:
        boundaries = comm.allreduce(len(cells))
    return MeshQuality(
        {ends: comm.allreduce(count) for ends, count in count_shapes(shapes).items()},
        sorted(comm.allreduce(worst_cells(shapes, corners, comm.rank)))[:NAMED],
        volume,
        _count(facets, np.arange(own)[:, None], np.arange(dim + 1)),
        area,
        boundaries,
        comm.allreduce(int(inspection_of(mesh).folded().sum())) // 2,
    )


def _count(faces: Faces, cells: Indices, places: Indices) -> int:
    """Count the connected sets of rows, each of which lists some faces of one of our cells."""
    comm = faces.mesh.comm
    shape = faces.valence.shape
    numbers, labels = components(faces.numbers[cells, places])
    count = len(np.unique(labels))
    labels = labels + (comm.exscan(count) or 0)
    # Only the faces that other ranks have too can join our sets to theirs.
    local, uses = np.unique(faces.numbers, return_counts=True)
    is_shared = uses[np.searchsorted(local, faces.numbers)].reshape(shape) < faces.valence
    shared = np.isin(numbers, faces.numbers[is_shared])
    links = np.concatenate(comm.allgather(np.stack([labels, -1 - numbers], axis=1)[shared]))
    entries, joined = components(links)
    return comm.allreduce(count) - int((entries >= 0).sum()) + len(np.unique(joined))

"""Between edge lengths and metrics.

The arrays have one entry for each edge that this rank owns, in the order of `edge_endpoints`.
"""

import numpy as np
import ufl
from firedrake import Function, MeshGeometry, TestFunction, assemble
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fiat_doubleforms import simplex
from fiat_doubleforms.elements.cells import Array
from finat_glue.elements.reference_values import cell_vertices
from finat_glue.elements.spaces import DoubleFormSpace
from finat_glue.integration.faces import Faces
from finat_glue.metric.admission import Admission, check_metric
from finat_glue.metric.components import pull_back
from finat_glue.metric.tensor import MetricTensor


def edge_endpoints(mesh: MeshGeometry) -> Array:
    """Return the coordinates of the two ends of each edge, with axes (edge, end, coordinate)."""
    space = DoubleFormSpace(mesh, 0, 1, 1, 0)
    vertices = cell_vertices(mesh)
    nodes = space.cell_node_map().values_with_halo
    endpoints = np.zeros((space.node_set.total_size, 2, mesh.geometric_dimension))
    for edge, ends in simplex(mesh.topological_dimension).get_topology()[1].items():
        (local,) = space.finat_element.entity_dofs()[1][edge]
        endpoints[nodes[:, local]] = vertices[:, ends]
    return endpoints[: space.node_set.size]


def metric_from_edge_lengths(mesh: MeshGeometry, lengths: ArrayLike) -> Function:
    """Return the piecewise constant metric with these edge lengths, in the (1, 1, 0) space."""
    lengths = np.asarray(lengths)
    # Keeping the sign exposes negative lengths.
    return metric_from_squared_lengths(mesh, lengths * abs(lengths), signature="riemannian")


def metric_from_squared_lengths(
    mesh: MeshGeometry, squares: ArrayLike, *, signature: str = "lorentzian"
) -> Function:
    """Return the piecewise constant metric with g(e, e) = `squares`, negative if e is timelike."""
    g = Function(DoubleFormSpace(mesh, 0, 1, 1, 0), name="metric")
    squares = np.asarray(squares)
    if mesh.comm.allreduce(squares.shape != g.dat.data_ro.shape):
        raise ValueError(
            f"This rank needs {len(g.dat.data_ro)} lengths, one for each row of "
            f"edge_endpoints(mesh), and has an array of shape {squares.shape}."
        )
    g.dat.data[:] = squares
    check_metric(g, signature=signature)
    return g


def edge_lengths(g: Expr, *, quadrature_degree: int | None = None) -> Array:
    """Return the length of each edge in a metric of any degree."""
    metric = MetricTensor(g)
    mesh = metric.mesh
    degree = Admission(metric, 0, quadrature_degree).degree
    edges = Faces(mesh, 1)
    (tangent,) = edges.tangents
    # A lowest-order test function has tangential part 1 on its own edge and 0 on the others.
    speed_squared, indicator = (
        ufl.dot(tangent, pull_back(field, mesh) * tangent)
        for field in (g, TestFunction(DoubleFormSpace(mesh, 0, 1, 1, 0)))
    )
    density = ufl.sqrt(speed_squared) * ufl.conj(indicator) / edges.coefficient(edges.valence)
    return assemble(edges.integral(density, degree)).dat.data_ro.real.copy()

"""A Function as arrays on the reference cell, with a row for each of this rank's cells.

The rows are in Firedrake's order, and include the halo, so these functions are collective.
"""

from typing import TypeAlias

import numpy as np
from FIAT import FiniteElement
from firedrake import CoordinatelessFunction, Function, MeshGeometry, op2
from numpy.typing import NDArray

from fiat_doubleforms.elements.cells import Array, unit_vertices

Field: TypeAlias = Function | CoordinatelessFunction


def fiat_element(field: Field) -> FiniteElement:
    """Return the element of a field, or of each component if it is a vector or a tensor."""
    element = field.function_space().finat_element
    return getattr(element, "base_element", element).fiat_equivalent


def local_coefficients(field: Field) -> NDArray:
    """Return the coefficients, with axes (cell, basis function, component)."""
    space = field.function_space()
    data = field.dat.data_ro_with_halos.reshape(-1, space.block_size)
    return data[space.cell_node_map().values_with_halo]


def set_local_coefficients(field: Field, coefficients: NDArray) -> None:
    """Undo `local_coefficients`. Where cells differ by round-off, a node's owner decides."""
    space = field.function_space()
    data = field.dat.data_wo_with_halos
    data.reshape(-1, space.block_size)[space.cell_node_map().values_with_halo] = coefficients
    field.dat.halo_valid = False


def values_at(field: Field, points: Array) -> NDArray:
    """Return the pullback at points of the reference cell: (cell, point, component, value)."""
    return np.einsum(
        "xvn,cnb->cxbv", _table(field, points), local_coefficients(field), optimize=True
    )


def set_values_at(field: Field, points: Array, values: NDArray) -> None:
    """Undo `values_at`, for points at which values determine a member of the space."""
    table = _table(field, points)
    inverse = np.linalg.pinv(table.reshape(-1, table.shape[-1])).reshape(-1, *table.shape[:2])
    set_local_coefficients(field, np.einsum("nxv,cxbv->cnb", inverse, values, optimize=True))


def sum_at_nodes(total: op2.Dat, nodes: np.ndarray, values: Array) -> None:
    """Set `total` to the sums, over all ranks, of the real `values` at their `nodes`."""
    total.data_wo_with_halos[:] = np.bincount(nodes.ravel(), values.ravel(), total.shape[0])
    total.local_to_global_begin(op2.INC)
    total.local_to_global_end(op2.INC)


def cell_vertices(mesh: MeshGeometry) -> Array:
    """Return the coordinates of the vertices of each cell."""
    return values_at(mesh.coordinates, unit_vertices(mesh.topological_dimension))[..., 0].real


def _table(field: Field, points: Array) -> Array:
    table = fiat_element(field).tabulate(0, points)[(0,) * points.shape[1]]
    return table.reshape(len(table), -1, len(points)).T

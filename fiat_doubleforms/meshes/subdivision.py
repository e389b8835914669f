"""Freudenthal's subdivision of simplices, after Annals of Mathematics 43 (1942), 580-582.

In the coordinates x_i = λ_i + ... + λ_N a simplex is a part of a Kuhn grid, whose cells are its
children. If they keep the order of their vertices, subdividing twice is subdividing once by the
product, so at most N!/2 shapes ever come from one cell.
"""

from functools import lru_cache

import numpy as np

from fiat_doubleforms.elements.cells import Array, Indices
from fiat_doubleforms.meshes.connectivity import distinct_rows


@lru_cache(maxsize=8)
def pattern(dim: int, factor: int) -> tuple[Indices, Indices]:
    """Return the new vertices as barycentric coordinates times `factor`, and the children."""
    # A child is a word of `dim` digits: sorted, they give its box, and their order gives its path.
    digits = np.indices((factor,) * dim).reshape(dim, factor**dim).T
    axes = np.argsort(np.argsort(-digits, axis=1, kind="stable"), axis=1)
    steps = np.pad(np.cumsum(np.eye(dim, dtype=np.intp)[axes], axis=1), ((0, 0), (1, 0), (0, 0)))
    x = -np.sort(-digits)[:, None] + steps
    weights, children = distinct_rows(np.diff(x, prepend=factor, append=0).reshape(-1, dim + 1))
    return -weights, children.reshape(-1, dim + 1)


def vertex_names(vertices: Indices, factor: int) -> Indices:
    """Return a row for each new vertex of each cell, on which all cells around it agree.

    It lists the parents with their weights. If those of each cell increase, the rows of each child
    do too, lexicographically.
    """
    weights, _ = pattern(vertices.shape[1] - 1, factor)
    parents = np.argsort(weights == 0, axis=1, kind="stable")[:, :factor]
    shares = np.take_along_axis(weights, parents, axis=1)
    return (vertices[:, parents] * factor + factor - shares) * (shares > 0)


def number_vertices(vertices: Indices, factor: int) -> Indices:
    """Return a number for each new vertex of each cell, in the order of their names."""
    names = vertex_names(vertices, factor)
    return distinct_rows(names.reshape(-1, names.shape[2]))[1].reshape(names.shape[:2])


def children_of(numbers: Indices, dim: int, factor: int) -> Indices:
    """Return the vertices of the children, parent by parent, from those of `number_vertices`."""
    return numbers[:, pattern(dim, factor)[1]].reshape(-1, dim + 1)


def child_corners(dim: int, factor: int) -> Array:
    """Return the barycentric coordinates of each child's vertices in its parent."""
    weights, children = pattern(dim, factor)
    return weights[children] / factor

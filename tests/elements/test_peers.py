"""Basix and Symfem, compared by span, counts per entity and traces."""

import numpy as np
import pytest
from spaces import Space, same_span, trace
from test_element import build, tabulate

from fiat_doubleforms import simplex
from fiat_doubleforms.elements.cells import quadrature

basix = pytest.importorskip("basix")
symfem = pytest.importorskip("symfem")
CELLS = {2: "triangle", 3: "tetrahedron"}


def from_basix(family, dim, degree):
    cell = basix.CellType[CELLS[dim]]
    element = basix.create_element(basix.ElementFamily[family], cell, degree)

    def table(points):
        return element.tabulate(0, points)[0].swapaxes(0, 1).reshape(-1, len(points), dim, dim)

    return table, element.entity_dofs, basix.topology(cell)


def from_symfem(family, dim, degree):
    import sympy

    element = symfem.create_element(CELLS[dim], family, degree)
    entries = [entry for f in element.get_basis_functions() for entry in f.as_sympy()]
    values = sympy.lambdify(symfem.symbols.x[:dim], entries)

    def table(points):
        array = np.array([values(*point) for point in points], dtype=float)
        return array.reshape(len(points), -1, dim, dim).swapaxes(0, 1)

    topology = [element.reference.sub_entities(d) for d in range(dim + 1)]
    dofs = [
        [element.entity_dofs(d, i) for i in range(len(faces))] for d, faces in enumerate(topology)
    ]
    return table, dofs, topology


def same_element(space, degree, table, entity_dofs, topology):
    ours = build(space, degree)
    points = quadrature(space.dim, 2 * degree)[0]
    if not same_span(tabulate(ours, points), table(points)):
        return False
    vertices = np.array(simplex(space.dim).get_vertices())
    for dim, faces in enumerate(topology):
        if {len(dofs) for dofs in entity_dofs[dim]} != {len(ours.entity_dofs()[dim][0])}:
            return False
        for face in faces if 0 < dim < space.dim else ():
            closure = [
                dof
                for d in range(dim + 1)
                for part, dofs in zip(topology[d], entity_dofs[d], strict=True)
                for dof in dofs
                if {*part} <= {*face}
            ]
            tangents = vertices[list(face[1:])] - vertices[face[0]]
            on_face = vertices[face[0]] + quadrature(dim, 2 * degree)[0] @ tangents
            if not np.allclose(np.delete(trace(space, table(on_face), tangents), closure, 0), 0):
                return False
    return True


@pytest.mark.parametrize(
    ("peer", "family", "space", "degrees"),
    [
        (from_basix, "Regge", Space(2, 1, 1, 0), 5),
        (from_basix, "Regge", Space(3, 1, 1, 0), 4),
        (from_basix, "HHJ", Space(2, 1, 1, 0, "both"), 5),
        (from_basix, "HHJ", Space(3, 2, 2, 0), 4),
        (from_symfem, "Regge", Space(2, 1, 1, 0), 3),
        (from_symfem, "Regge", Space(3, 1, 1, 0), 2),
        (from_symfem, "HHJ", Space(2, 1, 1, 0, "both"), 3),
        (from_symfem, "HHJ", Space(3, 2, 2, 0), 2),
    ],
    ids=lambda x: getattr(x, "__name__", str(x)),
)
def test_same_as_the_peer(peer, family, space, degrees):
    for degree in range(degrees):
        assert same_element(space, degree, *peer(family, space.dim, degree))


def test_the_comparison_rejects_other_elements():
    # In 2D these two have the same span and the same counts.
    assert not same_element(Space(2, 1, 1, 0), 1, *from_basix("HHJ", 2, 1))
    assert not same_element(Space(3, 1, 1, 0), 1, *from_basix("HHJ", 3, 1))
    assert not same_element(Space(3, 2, 1, 0), 1, *from_basix("Regge", 3, 1))

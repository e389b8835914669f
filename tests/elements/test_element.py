"""The FIAT elements on one cell."""

from itertools import permutations, product
from math import comb

import exact_forms
import FIAT
import numpy as np
import pytest
from FIAT.dual_set import DualSet
from FIAT.reference_element import UFCQuadrilateral, default_simplex, symmetric_simplex
from spaces import SPACES, VARIANTS, Space, rank, same_span, single_summands, spaces, trace

from fiat_doubleforms import (
    DoubleFormElement,
    geometric_basis,
    interior_dimension,
    simplex,
    space_dimension,
)
from fiat_doubleforms.elements.cells import quadrature
from fiat_doubleforms.elements.polynomials import orthonormal_polynomials


def build(space, degree, variant=None, cell=None):
    cell = cell or simplex(space.dim)
    return DoubleFormElement(cell, degree, *space.pqm, variant=variant, rotate=space.rotate)


def tabulate(element, points):
    """Return the basis with axes (function, point, *value)."""
    return np.moveaxis(element.tabulate(0, points)[(0,) * points.shape[1]], -1, 1)


def apply_functionals(element, f):
    """Apply the dual basis through FIAT's own point dictionaries; f gives (field, point, ...)."""
    nodes = element.dual_basis()
    points = sorted({point for node in nodes for point in node.pt_dict})
    values = f(np.array(points))
    position = {point: i for i, point in enumerate(points)}
    weights = np.zeros((len(nodes), *values.shape[1:]))
    for row, node in zip(weights, nodes, strict=True):
        for point, entries in node.pt_dict.items():
            for weight, component in entries:
                row[position[point], *component] += weight
    return values.reshape(len(values), -1) @ weights.reshape(len(nodes), -1).T


def interpolant(element, f, points):
    (coefficients,) = apply_functionals(element, lambda x: f(x)[None])
    return np.tensordot(coefficients, tabulate(element, points), axes=1)


def assert_traces_are_local(space, element):
    """On each face, exactly the basis functions of its closure have a trace."""
    cell = element.get_reference_element()
    for dim in range(space.dim):
        for number, face in cell.get_topology()[dim].items():
            vertices = np.array(cell.get_vertices_of_subcomplex(face))
            tangents = vertices[1:] - vertices[0]
            points = vertices[0] + quadrature(dim, 2 * element.degree())[0] @ tangents
            traces = trace(space, tabulate(element, points), tangents)
            closure = element.entity_closure_dofs()[dim][number]
            assert rank(traces[closure]) == len(closure)
            assert np.allclose(np.delete(traces, closure, axis=0), 0, atol=1e-10)


def test_the_list_of_spaces_is_complete():
    listed = {s for s in SPACES if isinstance(s.m, int)}
    candidates = [
        Space(dim, p, q, m, rotate)
        for dim in (1, 2, 3)
        for p, q, m in np.ndindex(5, 5, 5)
        for rotate in (None, "left", "right", "both")
    ]

    def exists(space):
        try:
            return bool(build(space, 1))
        except ValueError:
            return False

    assert set(filter(exists, candidates)) == listed


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("space", SPACES, ids=str)
def test_nodal_and_conforming(space, variant):
    for degree in range(space.lowest_degree, 3):
        element = build(space, degree, variant)
        size = space_dimension(space.dim, degree, *space.pqm)
        assert np.allclose(
            apply_functionals(element, lambda x, e=element: tabulate(e, x)),
            np.eye(size),
            atol=1e-11,
        )
        for dim, entities in element.entity_dofs().items():
            counts = {len(dofs) for dofs in entities.values()}
            assert counts == {interior_dimension(dim, degree, *space.pqm)}
        assert_traces_are_local(space, element)
        form = exact_forms.full_form(space, degree)
        points = quadrature(space.dim, 2 * degree)[0]

        def f(x, form=form):
            return exact_forms.values(form, x, space.rotate)

        assert np.allclose(interpolant(element, f, points), f(points), atol=1e-10)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("dim", "degree"), [(2, 8), (3, 6)])
def test_nodal_at_high_degree(dim, degree, variant):
    for space in single_summands(dim):
        element = build(space, degree, variant)
        pairing = element.dual.apply(tabulate(element, element.dual.points))
        assert abs(pairing - np.eye(len(pairing))).max() < 1e-9


@pytest.mark.parametrize(
    ("space", "variant"),
    [*product([Space(4, 2, 2, 0), Space(4, 1, 2, 2)], VARIANTS), (Space(5, 2, 1, 0), "integral")],
    ids=str,
)
def test_tabulation_with_derivatives_above_three_dimensions(space, variant):
    element = build(space, 2, variant)
    assert_traces_are_local(space, element)
    form = exact_forms.full_form(space, 2)
    (coefficients,) = element.dual.apply(exact_forms.values(form, element.dual.points)[None])
    # The vertices and a point outside are where collapsed coordinates break down.
    outside = np.eye(space.dim)[[0]] / 2 + np.eye(space.dim)[[-1]]
    points = np.vstack([simplex(space.dim).get_vertices(), outside])
    tables = element.tabulate(3, points)
    assert len(tables) == comb(space.dim + 3, 3)
    for alpha, table in tables.items():
        terms = form.terms
        for axis in np.repeat(range(space.dim), alpha):
            step = np.eye(space.dim, dtype=int)[axis]
            terms = {
                (tuple(e - step), i, j): c * e[axis] for (e, i, j), c in terms.items() if e[axis]
            }
        expected = exact_forms.values(type(form)(*space[:3], terms), points)
        assert np.allclose(np.einsum("f,f...x->x...", coefficients, table), expected, atol=1e-9)


FIAT_ELEMENTS = [
    (FIAT.Regge, Space(1, 1, 1, 0)),
    (FIAT.Regge, Space(2, 1, 1, 0)),
    (FIAT.Regge, Space(3, 1, 1, 0)),
    (FIAT.HellanHerrmannJohnson, Space(2, 1, 1, 0, "both")),
    (FIAT.HellanHerrmannJohnson, Space(3, 2, 2, 0)),
    (FIAT.GopalakrishnanLedererSchoberlSecondKind, Space(2, 1, 1, 0, "right")),
    (FIAT.GopalakrishnanLedererSchoberlSecondKind, Space(3, 1, 2, 1)),
    (FIAT.Lagrange, Space(3, 0, 0, 0)),
    (FIAT.NedelecSecondKind, Space(3, 1, 0, 0)),
    (FIAT.BrezziDouglasMarini, Space(3, 2, 0, 0)),
    (FIAT.BrezziDouglasMarini, Space(2, 1, 0, 0, "left")),
]


@pytest.mark.parametrize(
    ("family", "space"), FIAT_ELEMENTS, ids=lambda x: getattr(x, "__name__", str(x))
)
@pytest.mark.quick
def test_equal_to_fiat(family, space):
    for degree in range(space.lowest_degree, 5):
        ours = build(space, degree)
        theirs = family(simplex(space.dim), degree)
        points = quadrature(space.dim, 2 * degree)[0]
        assert same_span(tabulate(ours, points), tabulate(theirs, points))
        for dim, entities in ours.entity_dofs().items():
            assert [*map(len, entities.values())] == [*map(len, theirs.entity_dofs()[dim].values())]
        assert ours.mapping() == theirs.mapping()
        # With equal spans, this makes the traces of each closure equal too.
        assert_traces_are_local(space, ours)
        assert_traces_are_local(space, theirs)


def wavy(x):
    return np.sin(x[:, :, None] + 2 * x[:, None, :]) + np.sin(x[:, None, :] + 2 * x[:, :, None])


@pytest.mark.parametrize(
    ("family", "space", "variant"),
    [(*pair, variant) for pair in FIAT_ELEMENTS[:3] for variant in ("integral(0)", "integral(3)")]
    # FIAT's element has another rule inside the cell, so both rules must be accurate.
    + [(*FIAT_ELEMENTS[3], "integral(18)")],
)
def test_the_interpolant_is_the_canonical_one(family, space, variant):
    points = quadrature(space.dim, 8)[0]
    for degree in range(5):
        theirs = interpolant(family(simplex(space.dim), degree, variant=variant), wavy, points)
        assert abs(interpolant(build(space, degree, variant), wavy, points) - theirs).max() < 1e-11


@pytest.mark.parametrize("variant", [None, *VARIANTS])
@pytest.mark.parametrize(
    "space", [Space(2, 1, 1, 0), Space(3, 2, 1, 0), Space(4, 1, 1, 0)], ids=str
)
def test_the_default_moments_are_exact_for_four_degrees_more(space, variant):
    form = exact_forms.full_form(space, 5)
    points = quadrature(space.dim, 2)[0]
    default, exact = (
        np.tensordot(
            each.dual.apply(exact_forms.values(form, each.dual.points)[None])[0],
            tabulate(each, points),
            axes=1,
        )
        for each in (
            build(space, 1, variant),
            build(space, 1, "bubble(8)" if variant == "bubble" else "integral(8)"),
        )
    )
    assert abs(default - exact).max() < 1e-10


@pytest.mark.parametrize(
    "space", [Space(2, 1, 1, 0), Space(2, 1, 0, 0), Space(2, 0, 0, 0)], ids=str
)
def test_graded_moments_hold_all_of_low_degree_at_the_highest_degree(space):
    """Ranks are decided in floating point, where the highest degree is the hardest."""
    element = build(space, 12)
    points, weights = quadrature(2, 24)
    boundary = np.delete(tabulate(element, points), element.entity_dofs()[2][0], axis=0)
    low = orthonormal_polynomials(12 + space.p + space.q - 3, points) * weights
    assert abs(np.tensordot(low, boundary, axes=(1, 1))).max() < 1e-9


def test_bubble_moments_give_another_interpolant_and_test_against_bubbles():
    space = Space(2, 1, 1, 0)
    points, weights = quadrature(2, 14)
    element = build(space, 2, "bubble(10)")
    error = interpolant(element, wavy, points) - wavy(points)
    assert (
        abs(interpolant(build(space, 2, "integral(10)"), wavy, points) - wavy(points) - error).max()
        > 1e-2
    )
    bubbles = tabulate(element, points)[element.entity_dofs()[2][0]]
    inverse = np.linalg.inv([[1, 0.5], [0.5, 1]])
    assert (
        abs(np.einsum("x,xij,fxij->f", weights, inverse @ error @ inverse, bubbles)).max() < 1e-10
    )


@pytest.mark.parametrize("variant", ["integral(2)", "bubble(2)"])
@pytest.mark.parametrize("space", single_summands(3), ids=str)
def test_interpolant_does_not_depend_on_the_vertex_order(space, variant):
    form = exact_forms.full_form(space, 4)
    points = quadrature(3, 4)[0]
    results = []
    for order in list(permutations(range(4)))[::5]:
        cell = simplex(3)
        cell.vertices = tuple(cell.vertices[i] for i in order)
        element = build(space, 2, variant, cell)
        (coefficients,) = element.dual.apply(exact_forms.values(form, element.dual.points)[None])
        results.append(np.tensordot(coefficients, tabulate(element, points), axes=1))
    assert np.ptp(results, axis=0).max() < 1e-10


@pytest.mark.parametrize("space", spaces(2) + spaces(3), ids=str)
def test_geometric_variant_is_the_extended_basis(space):
    element = build(space, 2, "geometric")
    points = quadrature(space.dim, 4)[0]
    table = tabulate(element, points)
    by_face = geometric_basis(space.dim, 2, *space.pqm)
    for dim, entities in simplex(space.dim).get_topology().items():
        for number, face in entities.items():
            dofs = element.entity_dofs()[dim][number]
            for dof, form in zip(dofs, by_face.get(face, []), strict=True):
                exact = exact_forms.values(form.trace(), points, space.rotate)
                assert np.allclose(table[dof], exact, atol=1e-12)


@pytest.mark.parametrize("make_cell", [default_simplex, symmetric_simplex])
@pytest.mark.parametrize("variant", VARIANTS)
def test_other_reference_cells(make_cell, variant):
    space = Space(3, 2, 1, 0)
    element = build(space, 2, variant, make_cell(3))
    assert_traces_are_local(space, element)
    basis = element.get_nodal_basis()
    assert np.allclose(element.dual.to_riesz(basis), DualSet.to_riesz(element.dual, basis))


@pytest.mark.parametrize(("family", "space"), [FIAT_ELEMENTS[2], FIAT_ELEMENTS[4]])
def test_mass_matrix_is_no_worse_conditioned_than_fiats(family, space):
    def condition(element):
        points, weights = quadrature(3, 2 * element.degree())
        table = tabulate(element, points) * np.sqrt(weights)[:, None, None]
        return np.linalg.cond(table.reshape(len(table), -1)) ** 2

    for degree in range(5):
        assert condition(build(space, degree)) <= condition(family(simplex(3), degree)) * (1 + 1e-9)


@pytest.mark.parametrize(
    ("dim", "arguments", "options", "message"),
    [
        (3, (1, 1, 1, 2), {}, r"no summand m = 2; the valid m are \[0, 1\]"),
        (3, (1, 1, 2, 0), {}, r"the valid m are \[1\b"),
        (3, (1, 1, 1, ()), {}, "distinct summands"),
        (3, (1, 1, 1, (0, 0)), {}, "distinct summands"),
        (2, (1, 3, 1, 0), {}, "from 0 to 2"),
        (2, (1, -1, 1, 0), {}, "from 0 to 2"),
        (3, (0, 1, 1, 1), {}, r"Use degree 1 or more, or m in \[0\]"),
        (3, (0, 1, 1, (0, 1)), {}, "Use degree 1 or more"),
        (2, (0, 0, 0, 0), {}, "Use degree 1 or more"),
        (2, (-1, 1, 1, 0), {}, "degree must be an integer of at least 0"),
        (2, (1.5, 1, 1, 0), {}, "degree must be an integer"),
        (2, (True, 1, 1, 0), {}, "degree must be an integer"),
        (2, (1, 1, 1, 0), {"variant": "point"}, "Use 'integral', 'bubble' or 'geometric'"),
        (2, (1, 1, 1, 0), {"variant": "integral(-1)"}, "Unknown variant"),
        (2, (1, 1, 1, 0), {"variant": "geometric(1)"}, "Unknown variant"),
        (2, (1, 1, 1, 0), {"variant": "integral(999)"}, "limit 30"),
        (3, (1, 1, 1, 0), {"rotate": "left"}, "Valid here: None"),
        (2, (1, 2, 1, 0), {"rotate": "both"}, "Valid here: None, 'right'"),
        (2, (1000, 1, 1, 0), {}, "limit 12"),
        (6, (4, 3, 3, 0), {}, "limit of 3000"),
        (6, (2, 2, 2, 1), {"variant": "integral(30)"}, "past the limit"),
        (0, (0, 0, 0, 0), {}, "from 1 to the limit 8"),
    ],
)
@pytest.mark.quick
def test_what_does_not_exist_is_refused(dim, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        DoubleFormElement(simplex(dim), *arguments, **options)


def test_other_cells_are_refused():
    with pytest.raises(ValueError, match="only on simplices"):
        DoubleFormElement(UFCQuadrilateral(), 1, 1, 1, 0)
    with pytest.raises(ValueError, match="limit 12"):
        simplex(40)


def test_simplex_above_three_dimensions():
    cell = simplex(5)
    assert cell.volume() == pytest.approx(1 / 120)
    assert all(i not in facet for i, facet in cell.get_topology()[4].items())
    element = build(Space(5, 1, 1, 0), 1)
    on_facet = element.tabulate(0, [[0.1, 0.2, 0.3, 0.1]], entity=(4, 1))[(0,) * 5]
    assert np.allclose(on_facet, element.tabulate(0, [[0, 0.1, 0.2, 0.3, 0.1]])[(0,) * 5])

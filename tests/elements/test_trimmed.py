"""Trimmed spaces without Firedrake: against their definition, FIAT and Basix."""

from functools import cache, partial
from itertools import combinations, combinations_with_replacement, product
from math import comb

import exact_forms
import FIAT
import numpy as np
import pytest
from scipy.linalg import null_space
from spaces import SIDES, Space, rank, same_span, single_summands, spaces, trace

from fiat_doubleforms import (
    DoubleForm,
    DoubleFormElement,
    GlobalSpace,
    Triangulation,
    curvature_functional,
    interior_dimension,
    kuhn_grid,
    simplex,
    space_dimension,
    summands,
)
from fiat_doubleforms.__main__ import main
from fiat_doubleforms.elements import moments


def families(dim):
    """Every (p, q) with every set of summands."""
    return [
        Space(dim, p, q, chosen)
        for p, q in product(range(dim + 1), repeat=2)
        for count in (1, 2, 3)
        for chosen in combinations(summands(dim, p, q), count)
    ]


def is_new(space, degree, side):
    size = space_dimension(space.dim, degree, *space.pqm, trimmed=side)
    return size not in [space_dimension(space.dim, r, *space.pqm) for r in (degree, degree - 1)]


def new_spaces(candidates, degrees):
    return [case for case in product(candidates, degrees, SIDES) if is_new(*case)]


def build(space, degree, side, cell=None, **options):
    cell = cell or simplex(space.dim)
    return DoubleFormElement(cell, degree, *space.pqm, rotate=space.rotate, trimmed=side, **options)


def tabulate(element, points):
    return np.moveaxis(element.tabulate(0, points)[(0,) * points.shape[1]], -1, 1)


def random_points(dim, count=40):
    return np.random.default_rng(0).dirichlet(np.ones(dim + 1), count)[:, 1:]


@cache
def homogeneous(dim, degree, p, q, m):
    """Return exact forms that span the homogeneous ones in the summands."""
    return [
        DoubleForm(dim, p, q, {(tuple(map(axes.count, range(dim))), left, right): 1}).project(m)
        for axes in combinations_with_replacement(range(dim), degree)
        for left in combinations(range(dim), p)
        for right in combinations(range(dim), q)
    ]


def by_definition(space, degree, side, points):
    """Return the values of forms that span the space, from the exact Koszul operators."""

    def values(forms):
        return np.array([exact_forms.values(form, points, space.rotate) for form in forms])

    *lower, top = (homogeneous(space.dim, r, *space.pqm) for r in range(degree + 1))
    operators = {"left": DoubleForm.koszul_left, "right": DoubleForm.koszul_right}
    conditions = [np.zeros((1, len(top)))]
    for name in {side} & {*operators} or operators:
        images = [operators[name](form).terms for form in top]
        terms = {term for image in images for term in image}
        conditions += [[float(image.get(term, 0)) for image in images] for term in terms]
    kept = np.tensordot(null_space(np.vstack(conditions)).T, values(top), axes=1)
    return np.concatenate([*map(values, lower), kept])


DEFINED = [(space, r) for space in spaces(1) + spaces(2) for r in (1, 2, 3)]
DEFINED += [(space, r) for space in spaces(3) for r in (1, 2)]
DEFINED += [(space, 1) for space in families(4)]


@pytest.mark.parametrize(("space", "degree"), DEFINED, ids=str)
def test_the_nodal_basis_spans_the_space_of_the_definition(space, degree):
    points = random_points(space.dim, 12)
    for side in SIDES:
        element = build(space, degree, side, variant="integral(0)")
        table = tabulate(element, points)
        assert same_span(table, by_definition(space, degree, side, points))
        assert rank(table) == space_dimension(space.dim, degree, *space.pqm, trimmed=side)
        unisolvence = element.dual.apply(tabulate(element, element.dual.points))
        assert np.allclose(unisolvence, np.eye(len(table)), rtol=0, atol=1e-11)
        for n, faces in element.entity_dofs().items():
            count = interior_dimension(n, degree, *space.pqm, trimmed=side)
            assert {len(dofs) for dofs in faces.values()} == {count}


@pytest.mark.quick
def test_the_dimensions_of_trimmed_differential_forms():
    """Arnold, Falk and Winther, Acta Numerica 15 (2006), sections 3.2 and 4.6."""
    for n, r in product(range(1, 9), range(1, 7)):
        for k in range(n + 1):
            assert space_dimension(n, r, k, 0, 0, trimmed="left") == comb(r + k - 1, k) * comb(
                n + r, n - k
            )
            assert interior_dimension(n, r, 0, k, k, trimmed="right") == comb(n, k) * comb(
                r + k - 1, n
            )


def peer_table(library, family, dim, degree, points):
    if library == "FIAT":
        element = {"N1E": FIAT.Nedelec, "RT": FIAT.RaviartThomas}[family](simplex(dim), degree)
        return tabulate(element, points), [len(each[0]) for each in element.entity_dofs().values()]
    basix = pytest.importorskip("basix")
    cell = basix.CellType["triangle" if dim == 2 else "tetrahedron"]
    variant = basix.LagrangeVariant.legendre
    element = basix.create_element(basix.ElementFamily[family], cell, degree, variant)
    table = element.tabulate(0, points)[0].swapaxes(0, 1)
    return table, [len(each[0]) for each in element.entity_dofs]


CLASSICAL = [
    ("N1E", Space(2, 1, 0, 0)),
    ("N1E", Space(3, 1, 0, 0)),
    ("RT", Space(2, 1, 0, 0, "left")),
    ("RT", Space(3, 2, 0, 0)),
]


@pytest.mark.parametrize("library", ["FIAT", "Basix"])
@pytest.mark.parametrize(("family", "space"), CLASSICAL, ids=str)
def test_nedelec_and_raviart_thomas(library, family, space):
    points = random_points(space.dim)
    for degree in (1, 2, 3, 4):
        table, counts = peer_table(library, family, space.dim, degree, points)
        ours = build(space, degree, "left")
        assert same_span(tabulate(ours, points), table)
        assert [len(each[0]) for each in ours.entity_dofs().values()] == counts
        other, _ = peer_table(
            library, "RT" if family == "N1E" else "N1E", space.dim, degree, points
        )
        assert not same_span(tabulate(ours, points), other)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 4), (3, 1), (3, 3), (4, 1), (4, 2)])
def test_the_interpolant_commutes_with_d(dim, degree):
    points = random_points(dim, 5)
    elements = [build(Space(dim, k, 0, 0), degree, "left") for k in range(dim + 1)]

    def interpolant(form, axis=None):
        element = elements[form.p]
        (dofs,) = element.dual.apply(exact_forms.values(form, element.dual.points)[None])
        table = element.tabulate(1, points)[tuple(int(i == axis) for i in range(dim))]
        values = np.moveaxis(np.tensordot(dofs, table, axes=1), -1, 0)
        components = trace(Space(dim, form.p, 0, 0), values, np.eye(dim))[..., 0]
        return dict(zip(combinations(range(dim), form.p), components.T, strict=True))

    for k in range(dim):
        form = exact_forms.full_form(Space(dim, k, 0, 0), degree + 3)
        slopes = [interpolant(form, axis) for axis in range(dim)]
        for indices, expected in interpolant(form.derivative_left()).items():
            found = sum(
                (-1) ** place * slopes[axis][indices[:place] + indices[place + 1 :]]
                for place, axis in enumerate(indices)
            )
            assert np.allclose(found, expected, rtol=0, atol=1e-10)


@cache
def rough_grid(dim, boxes):
    grid = kuhn_grid(dim, boxes)
    rng = np.random.default_rng(0)
    points = grid.points + rng.uniform(-0.05, 0.05, grid.points.shape) / boxes
    order = rng.permutation(len(points))
    return Triangulation(points[order], rng.permuted(np.argsort(order)[grid.cells], axis=1))


@cache
def facets(dim):
    """Return the corners of the facets of `rough_grid(dim, 1)`, and the cells on their sides."""
    mesh = rough_grid(dim, 1)
    sides = {}
    for cell, vertices in enumerate(mesh.cells):
        for facet in combinations(sorted(vertices), dim):
            sides.setdefault(facet, []).append(cell)
    return mesh.points[list(sides)], np.array([(cells[0], cells[-1]) for cells in sides.values()])


GLOBAL = new_spaces(families(2), (1, 2, 3)) + new_spaces(families(3), (1, 2))
GLOBAL += new_spaces(families(4), (1,)) + new_spaces(single_summands(4)[::4], (2,))


@pytest.mark.parametrize(("space", "degree", "side"), GLOBAL, ids=str)
def test_traces_agree_and_lower_degrees_are_reproduced(space, degree, side):
    mesh = rough_grid(space.dim, 1)
    variant = "bubble(0)" if side == "right" else "integral(0)"
    V = GlobalSpace(mesh, degree, *space.pqm, variant=variant, trimmed=side)
    corners, cells = facets(space.dim)
    points = np.random.default_rng(1).dirichlet(np.ones(space.dim)) @ corners
    coefficients = np.random.default_rng(2).normal(size=V.dim)
    coefficients[V.boundary_dofs] = 0
    values = np.stack([V.evaluate(coefficients, each, points) for each in cells.T], axis=1)
    traces = np.array([trace(space, v, x[1:] - x[0]) for v, x in zip(values, corners, strict=True)])
    assert np.allclose(traces[:, 0], traces[:, 1], rtol=0, atol=1e-9)
    assert np.allclose(traces[cells[:, 0] == cells[:, 1]], 0, atol=1e-9)
    assert abs(values).max() > 0.1

    # With affine invariance, this gives the order of approximation.
    f = partial(exact_forms.values, exact_forms.full_form(space, degree - 1))
    assert V.l2_error(V.interpolate(f), f, quadrature_degree=2 * degree) < 1e-10


@pytest.mark.parametrize(
    ("space", "degree", "side", "boxes"),
    [
        (Space(2, 1, 1, 0), 3, "left", 8),
        (Space(2, 1, 1, (0, 1)), 2, "both", 8),
        (Space(3, 1, 2, 1), 1, "left", 4),
        (Space(3, 2, 2, 0), 2, "right", 3),
        (Space(4, 2, 2, (0, 1)), 1, "left", 2),
        (Space(3, 3, 0, 0), 2, "left", 3),
    ],
    ids=str,
)
def test_the_order_of_approximation_is_the_degree(space, degree, side, boxes):
    f = partial(exact_forms.values, exact_forms.full_form(space, degree))
    errors = []
    for count in (boxes, boxes + boxes // 2):
        mesh = rough_grid(space.dim, count)
        V = GlobalSpace(mesh, degree, *space.pqm, variant="integral(1)", trimmed=side)
        errors.append(V.l2_error(V.interpolate(f), f, quadrature_degree=2 * degree))
    assert np.log(errors[0] / errors[1]) / np.log(count / boxes) == pytest.approx(degree, abs=0.1)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_trimmed_metric_has_the_curvature_of_the_same_field_in_the_full_space(degree):
    mesh = rough_grid(2, 3)
    trimmed = GlobalSpace(mesh, degree, 1, 1, 0, trimmed="left")
    full = GlobalSpace(mesh, degree, 1, 1, 0)
    metric = trimmed.project(lambda x: np.eye(2) + x[:, None] * x[:, :, None])
    same = full.interpolate(lambda x, cells: trimmed.evaluate(metric, cells, x), cellwise=True)
    tests = GlobalSpace(mesh, 2, 0, 0, 0)
    found = curvature_functional(trimmed, metric, tests)
    assert abs(found).max() > 0.01
    assert np.allclose(found, curvature_functional(full, same, tests), rtol=0, atol=1e-9)


def test_the_highest_degree_and_another_cell():
    cell = FIAT.reference_element.symmetric_simplex(2)
    points = random_points(2, 200) @ np.array(cell.get_vertices())[1:] / 2
    ours = build(Space(2, 1, 0, 0), 3, "left", cell)
    assert same_span(tabulate(ours, points), tabulate(FIAT.Nedelec(cell, 3), points))
    high = build(Space(2, 1, 1, (0, 1)), 12, "both")
    unisolvence = high.dual.apply(tabulate(high, high.dual.points))
    assert np.allclose(unisolvence, np.eye(len(unisolvence)), rtol=0, atol=1e-9)


@pytest.mark.quick
@pytest.mark.parametrize(
    "make",
    [space_dimension, interior_dimension, lambda n, *a, **k: GlobalSpace(kuhn_grid(n, 1), *a, **k)],
)
def test_bad_arguments_are_named(make):
    with pytest.raises(ValueError, match="none has degree 0"):
        make(2, 0, 1, 0, 0, trimmed="left")
    for side in (True, False, "Left", "", ["left"]):
        with pytest.raises(ValueError, match="None, 'left', 'right' or 'both', not"):
            make(2, 1, 1, 0, 0, trimmed=side)


def test_the_geometric_variant_is_refused():
    with pytest.raises(ValueError, match="no variant 'geometric'"):
        build(Space(2, 1, 1, 0), 2, "left", variant="geometric")


def test_a_space_whose_counts_do_not_add_up_is_refused(monkeypatch):
    monkeypatch.setattr(moments, "trim", lambda forms, *_: forms)
    with pytest.raises(ValueError, match="no unisolvent moments: on a face of dimension 1, 8 of"):
        build(Space(2, 1, 1, 0), 7, "left")


def test_the_command_line_lists_them(capsys):
    main(["--dim", "3", "--trimmed", "left"])
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "1 0 0 0 1 0 0 6 Nédélec, first kind" in lines
    assert "1 1 0 0 1 0 0 6 the full space of degree 0" in lines
    assert "1 2 1 0 0 3 2 14" in lines
    for arguments, message in (("--degree 0", "none has degree 0"), ("--space 1 0 0", "geometric")):
        with pytest.raises(SystemExit, match="2"):
            main(["--trimmed", "left", *arguments.split()])
        assert message in capsys.readouterr().err

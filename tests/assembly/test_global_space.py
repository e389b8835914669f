"""Triangulations and global spaces, without Firedrake."""

from functools import cache, partial
from itertools import combinations
from math import comb, factorial

import exact_forms
import numpy as np
import paper
import pytest
from spaces import VARIANTS, Space, single_summands, trace

from fiat_doubleforms import (
    GlobalSpace,
    Triangulation,
    batches,
    cross_polytope_boundary,
    interior_dimension,
    kuhn_grid,
    simplex_boundary,
)


def shuffled(mesh, seed=0):
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(mesh.points))
    cells = rng.permuted(rng.permutation(np.argsort(order)[mesh.cells]), axis=1)
    return Triangulation(mesh.points[order], cells)


@cache
def rough_mesh(dim):
    grid = kuhn_grid(dim, [2] + [1] * (dim - 1))
    moves = np.random.default_rng(1).uniform(-0.05, 0.05, grid.points.shape)
    return shuffled(Triangulation(grid.points + moves, grid.cells))


def facet_traces(space, V, coefficients):
    """Return the traces on the interior facets from either side, and on the boundary."""
    mesh = V.triangulation
    rng = np.random.default_rng(2)
    sides = {}
    for cell, vertices in enumerate(mesh.cells):
        for facet in combinations(sorted(vertices), mesh.dim):
            sides.setdefault(facet, []).append(cell)
    corners = mesh.points[list(sides)]
    points = rng.dirichlet(np.ones(mesh.dim), len(sides))[:, None] @ corners
    values = np.stack(
        [V.evaluate(coefficients, [c[i] for c in sides.values()], points[:, 0]) for i in (0, -1)], 1
    )
    traces = np.array([trace(space, v, x[1:] - x[0]) for v, x in zip(values, corners, strict=True)])
    interior = np.array([len(cells) == 2 for cells in sides.values()])
    return traces[interior, 0], traces[interior, 1], traces[~interior, 0]


CONFORMING = [(s, r) for s in single_summands(4) for r in range(s.lowest_degree, 2)]
CONFORMING += [(Space(5, *pqm), 0) for pqm in paper.DIMENSIONS]


@pytest.mark.parametrize(("space", "degree"), CONFORMING, ids=str)
def test_counts_and_single_valued_trace(space, degree):
    mesh = rough_mesh(space.dim)
    V = GlobalSpace(mesh, degree, *space.pqm)
    counts = {n: interior_dimension(n, degree, *space.pqm) for n in range(space.dim + 1)}
    if degree == 0 and space.pqm in paper.DIMENSIONS:
        counts = {n: paper.DIMENSIONS[space.pqm].get(n, 0) for n in counts}
    faces = {n: {f for c in mesh.cells for f in combinations(sorted(c), n + 1)} for n in counts}
    assert V.dim == sum(counts[n] * len(faces[n]) for n in counts)

    coefficients = np.random.default_rng(3).normal(size=V.dim)
    coefficients[V.boundary_dofs] = 0
    first, second, boundary = facet_traces(space, V, coefficients)
    assert np.allclose(first, second, atol=1e-9)
    assert np.allclose(boundary, 0, atol=1e-9)
    on_facets = sum(counts[n] for n in range(space.dim))
    assert np.any(abs(facet_traces(space, V, np.ones(V.dim))[0]) > 1e-3) == bool(on_facets)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(
    "space",
    [Space(1, 1, 1, 0), Space(2, 2, 1, 0), Space(3, 2, 1, (0, 1)), Space(4, 2, 2, 0)],
    ids=str,
)
def test_polynomials_are_reproduced(space, variant):
    mesh = rough_mesh(space.dim)
    V = GlobalSpace(mesh, 1, *space.pqm, variant=variant)
    f = partial(exact_forms.values, exact_forms.full_form(space, 1))
    coefficients = V.interpolate(f)
    corners = mesh.points[mesh.cells[1]]
    assert np.allclose(V.evaluate(coefficients, 1, corners), f(corners), atol=1e-10)
    assert V.l2_error(coefficients, f) < 1e-10
    assert np.allclose(V.project(f), coefficients, atol=1e-8)
    norm_squared = mesh.integrate(lambda x, _: (f(x).reshape(len(x), -1) ** 2).sum(axis=1), 2)
    assert coefficients @ V.mass_matrix() @ coefficients == pytest.approx(norm_squared, rel=1e-11)
    assert V.l2_error(0 * coefficients, f) ** 2 == pytest.approx(norm_squared, rel=1e-11)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_curvature_tensors_converge_in_four_dimensions(degree):
    constant = exact_forms.values(exact_forms.full_form(Space(4, 2, 2, 0), 0), np.zeros((1, 4)))

    def f(x):
        return np.exp(x @ [0.4, -0.3, 0.2, 0.5])[:, None, None] * constant

    errors = []
    for boxes in (2, 3):
        V = GlobalSpace(shuffled(kuhn_grid(4, boxes, perturbation=0.03)), degree, 2, 2, 0)
        errors.append(V.l2_error(V.interpolate(f), f, quadrature_degree=2 * degree + 2))
    assert np.log(errors[0] / errors[1]) / np.log(3 / 2) == pytest.approx(degree + 1, abs=0.1)


def test_batch_size_changes_nothing(monkeypatch):
    V = GlobalSpace(rough_mesh(3), 1, 1, 1, 0)
    f = partial(exact_forms.values, exact_forms.full_form(Space(3, 1, 1, 0), 3))
    whole = V.mass_matrix().toarray(), V.project(f), V.interpolate(f)
    monkeypatch.setattr(batches, "BATCH_SIZE", 1)
    pieces = V.mass_matrix().toarray(), V.project(f), V.interpolate(f)
    assert all(np.allclose(a, b, atol=1e-11) for a, b in zip(whole, pieces, strict=True))


def euler_characteristic(mesh):
    return sum((-1) ** n * len(mesh.faces(n)) for n in range(mesh.dim + 1))


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@pytest.mark.quick
def test_ready_made_meshes(dim):
    box = kuhn_grid(dim, 2, lower=-1, upper=[2] * dim, perturbation=0.1)
    torus = kuhn_grid(dim, 3, perturbation=0.1, periodic=True)
    assert len(box.cells) == 2**dim * factorial(dim)
    assert box.integrate(lambda x, _: np.ones(len(x)), 0) == pytest.approx(3**dim)
    assert torus.integrate(lambda x, _: np.ones(len(x)), 0) == pytest.approx(1)
    assert box.boundary_faces(0).sum() == 3**dim - 1
    spheres = simplex_boundary(dim), cross_polytope_boundary(dim)
    assert [*map(euler_characteristic, (box, torus, *spheres))] == [1, 0] + 2 * [1 + (-1) ** dim]
    assert not any(mesh.boundary_faces(dim - 1).any() for mesh in (torus, *spheres))
    assert len(spheres[0].faces(1)) == comb(dim + 2, 2)


def test_periodic_fields_agree_across_the_seam():
    mesh = kuhn_grid(2, 3, periodic=True)
    V = GlobalSpace(mesh, 2, 1, 1, 0)
    coefficients = np.random.default_rng(0).normal(size=V.dim)
    left = V.evaluate(coefficients, 1, [[0.0, 0.1]])
    right = V.evaluate(coefficients, 12, [[1.0, 0.1]])
    assert left[0, 1, 1] == pytest.approx(right[0, 1, 1])


def test_embedded_mesh_holds_the_tangential_part():
    mesh = cross_polytope_boundary(2)
    V = GlobalSpace(mesh, 0, 1, 1, 0)
    metric = V.interpolate(lambda x: np.tile(np.eye(3), (len(x), 1, 1)))
    assert np.allclose(metric, 2)
    assert np.allclose(V.evaluate(metric, 0, [[1 / 3] * 3]), np.eye(3) - 1 / 3)
    with pytest.raises(ValueError, match="not in cell 0"):
        V.evaluate(metric, 0, [[0.4] * 3])


POINTS = [[0, 0], [1, 0], [0, 1], [1, 1], [2, 0], [np.nan, 0], [3, 3]]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([[0, 1, 2], [1, 3, 3]], r"cell 1, \[1, 3, 3\], repeats a vertex"),
        ([[0, 1, 2], [1, 2, 7]], "cell 1.*outside 0 to 6"),
        ([[0, 1, 2], [1, 2, -1]], "cell 1.*outside 0 to 6"),
        ([[1, 2, 3], [0, 1, 2], [2, 0, 1]], "cell 1.*more than once. So does cell 2"),
        ([[0, 1, 2], [0, 1, 4]], "cell 1.*degenerate"),
        ([[0, 1, 2], [1, 2, 5]], "cell 1.*NaN"),
        ([[0, 1, 2], [1, 2, 3], [1, 2, 6]], "cell 0.*not a manifold"),
        ([[0, 1, 2.5]], "integers"),
        ([[0, 1, 2, 3]], "shape"),
        ([], "at least one cell"),
    ],
)
@pytest.mark.quick
def test_bad_meshes_are_refused(cells, message):
    with pytest.raises(ValueError, match=message):
        Triangulation(POINTS, cells)


def test_bad_grids_are_refused():
    with pytest.raises(ValueError, match="periodic grid, boxes must be an integer of at least 3"):
        kuhn_grid(2, 2, periodic=True)
    with pytest.raises(ValueError, match="inside out"):
        kuhn_grid(2, 8, perturbation=0.9)
    with pytest.raises(ValueError, match="limit"):
        kuhn_grid(6, 100)


def test_bad_fields_and_points_are_refused():
    V = GlobalSpace(kuhn_grid(2, 1), 1, 1, 1, 0)
    with pytest.raises(ValueError, match=r"shape \(\d+, 2, 2\)"):
        V.interpolate(lambda x: x)
    with pytest.raises(ValueError, match=r"not finite at .* in cell 0"):
        V.interpolate(lambda x: np.full((len(x), 2, 2), np.nan))
    with pytest.raises(ValueError, match="takes 16 real coefficients"):
        V.evaluate(np.zeros(3), 0, [[0, 0]])
    with pytest.raises(ValueError, match="from 0 to 1"):
        V.evaluate(np.zeros(V.dim), -1, [[0, 0]])
    with pytest.raises(ValueError, match="not in cell 0"):
        V.evaluate(np.zeros(V.dim), 0, [[0, 1]])

"""Fields between a GlobalSpace and a Function."""

import firedrake as fd
import numpy as np
import pytest
from sample_triangulations import delaunay, inner_points, random_member, two_cells

from fiat_doubleforms import GlobalSpace, kuhn_grid
from finat_glue import (
    DoubleFormSpace,
    SimplexMesh,
    UnitTesseractMesh,
    from_global_space,
    to_global_space,
)


def assert_same_field(triangulation, mesh, *space):
    G, coefficients, f = random_member(triangulation, mesh, *space)
    cells, points = inner_points(triangulation)
    expected = G.evaluate(coefficients, cells, points)
    found = fd.PointEvaluator(mesh, points).evaluate(f)
    assert np.allclose(found, expected, rtol=0, atol=1e-10 * abs(expected).max())
    assert np.allclose(to_global_space(f, G), coefficients, rtol=0, atol=1e-11)


def assert_all_dimensions():
    periodic = kuhn_grid(2, 3, periodic=True)
    for triangulation, space in [(periodic, (1, 1, 0, 0)), (delaunay(3), (1, 2, 1, 0))]:
        assert_same_field(triangulation, SimplexMesh(triangulation), *space)
    assert_same_field(two_cells(), SimplexMesh(two_cells()), 1, 2, 2, 0)
    assert_same_field(kuhn_grid(4, [1, 2, 1, 1]), UnitTesseractMesh(1, 2, 1, 1), 1, 2, 2, 0)


def test_values_agree():
    assert_all_dimensions()


@pytest.mark.parallel(3)
def test_values_agree_on_three_ranks():
    assert_all_dimensions()


def test_another_variant_and_a_rotation():
    triangulation = delaunay(2)
    G = GlobalSpace(triangulation, 1, 1, 0, 0, variant="geometric")
    V = DoubleFormSpace(SimplexMesh(triangulation), 1, 1, 0, 0, rotate="left")
    f = from_global_space(G, G.interpolate(lambda x: x), V)
    x = fd.SpatialCoordinate(V.mesh())
    assert fd.norm(f - fd.as_vector([x[1], -x[0]])) < 1e-13


def test_what_does_not_match_is_refused():
    grid = kuhn_grid(2, 3)
    G = GlobalSpace(grid, 1, 1, 1, 0)
    mesh = SimplexMesh(grid)
    for V in (DoubleFormSpace(mesh, 2, 1, 1, 0), fd.FunctionSpace(mesh, "Regge", 1)):
        with pytest.raises(ValueError, match=r"must be DoubleFormSpace\(mesh, 1, 1, 1, 0\)"):
            to_global_space(fd.Function(V), G)
    with pytest.raises(ValueError, match=f"takes {G.dim} real coefficients"):
        from_global_space(G, [1.0], DoubleFormSpace(mesh, 1, 1, 1, 0))
    for other, reason in [
        (kuhn_grid(2, 3, perturbation=0.01), "not those of the triangulation"),
        (kuhn_grid(2, 3, periodic=True), "which sides are periodic"),
    ]:
        with pytest.raises(ValueError, match=reason):
            to_global_space(fd.Function(DoubleFormSpace(SimplexMesh(other), 1, 1, 1, 0)), G)

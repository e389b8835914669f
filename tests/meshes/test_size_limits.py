"""A size past a stated limit is refused before anything is allocated."""

import numpy as np
import pytest

from fiat_doubleforms import (
    GlobalSpace,
    Triangulation,
    cross_polytope_boundary,
    curvature_functional,
    geometric_basis,
    kuhn_grid,
    simplex_boundary,
    vanishing_trace_basis,
)

TOO_LARGE = {
    "cross-polytope": lambda: cross_polytope_boundary(30),
    "simplex": lambda: simplex_boundary(10**6),
    "dimension of a grid": lambda: kuhn_grid(10**10, 1),
    "boxes": lambda: kuhn_grid(2, 10**30),
    "dimension of cells": lambda: Triangulation(np.eye(41, 40), [range(41)]),
    "degree": lambda: GlobalSpace(kuhn_grid(2, 1), 10**9, 1, 1, 0),
    "geometric basis": lambda: geometric_basis(12, 13, 4, 4, 0),
    "vanishing trace": lambda: vanishing_trace_basis(12, 13, 4, 4, 0),
    "quadrature points": lambda: kuhn_grid(4, 1).integrate(lambda x, _: x, 400),
    "quadrature degree": lambda: kuhn_grid(1, 1).integrate(lambda x, _: x, 10**6),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_size_past_the_limit_is_refused(name):
    with pytest.raises(ValueError, match="limit"):
        TOO_LARGE[name]()


def test_a_quadrature_degree_past_the_limit_names_no_dimension():
    grid = kuhn_grid(2, 1)
    metrics, scalars = (GlobalSpace(grid, 1, k, k, 0) for k in (1, 0))
    g = metrics.interpolate(lambda x: np.eye(2) + 0 * x[:, :, None])
    with pytest.raises(ValueError, match="Quadrature of degree 501 is past the limit of 500"):
        curvature_functional(metrics, g, scalars, quadrature_degree=501)

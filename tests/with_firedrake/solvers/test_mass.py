"""The solver for mass matrices, against direct solves."""

import firedrake as fd
import numpy as np
import pytest
from petsctools import OptionsManager
from sample_meshes import box, curved, random_function, sphere
from sample_triangulations import delaunay, two_cells

from finat_glue import DoubleFormSpace, SimplexMesh, solver_options
from finat_glue.curvature import lift_curvature
from finat_glue.solvers.mass import frozen

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
SPACES = {
    "Regge on curved cells": lambda: DoubleFormSpace(curved(2), 2, 1, 1, 0),
    "HHJ on a sphere": lambda: DoubleFormSpace(sphere(), 1, 1, 1, 0, rotate="both"),
    "a basis that does not separate": lambda: DoubleFormSpace(box(3), 1, 1, 1, (0, 1)),
    "Firedrake's Nédélec": lambda: fd.FunctionSpace(box(2, 4), "N1curl", 2),
    "four dimensions": lambda: DoubleFormSpace(SimplexMesh(two_cells()), 0, 1, 1, 0),
}


def assert_solves(V):
    """A time step keeps its solver, and the density may change."""
    density = fd.Function(fd.FunctionSpace(V.mesh(), "CG", 1)).assign(1)
    a = density * fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx(degree=4)
    exact = random_function(V)
    found = fd.Function(V)
    bcs = fd.DirichletBC(V, exact, 1) if 1 in V.mesh().exterior_facets.unique_markers else None
    problem = fd.LinearVariationalProblem(a, fd.action(a, exact), found, bcs)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=solver_options("mass"))
    for scale in (1, 1e-30):
        density.dat.data[:] = scale * np.random.default_rng(0).uniform(1, 5, density.dat.data.shape)
        found.zero()
        solver.solve()
        assert np.allclose(found.dat.data, exact.dat.data, rtol=0, atol=1e-10)
        assert solver.snes.ksp.its < 150


@pytest.mark.parametrize("name", SPACES)
def test_a_weighted_mass_matrix(name):
    assert_solves(SPACES[name]())


def lifting(mesh, V, thinness=1, **options):
    x = fd.SpatialCoordinate(mesh)
    metric = (1 + 30 * x[0] + 30 * x[1]) * fd.Constant(np.diag([1, 1, thinness**-2.0]))
    g = fd.Function(DoubleFormSpace(mesh, 1, 1, 1, 0)).interpolate(metric)
    return lift_curvature(g, V, bcs=fd.DirichletBC(V, metric, 1), quadrature_degree=6, **options)


def assert_lifts(thinness):
    V = DoubleFormSpace(mesh := box(3, 4), 1, 1, 1, 0)
    ours, expected = (lifting(mesh, V, thinness, solver_parameters=s) for s in (None, DIRECT))
    # Round-off grows like the matrix's condition number, for direct solvers too.
    assert fd.norm(ours - expected) < max(1e-8, 1e-15 * thinness**4) * fd.norm(expected)


@pytest.mark.parametrize("thinness", [1, 20, 300])
def test_a_lifting_in_a_metric_that_varies_strongly(thinness):
    assert_lifts(thinness)


@pytest.mark.parallel(3)
def test_on_three_ranks():
    assert_lifts(1)
    assert_lifts(300)
    # One rank has no cell.
    assert_solves(SPACES["four dimensions"]())


def test_slivers_are_factorised_unless_the_matrix_is_too_large(monkeypatch):
    V = DoubleFormSpace(SimplexMesh(delaunay(3, 100)), 1, 1, 1, 0)
    exact = random_function(V)
    options = solver_options("mass") | {"ksp_max_it": 20}
    found, direct = (fd.project(2 * exact, V, solver_parameters=s) for s in (options, DIRECT))
    # Both are left with round-off.
    assert fd.norm(found - 2 * exact) < 10 * fd.norm(direct - 2 * exact) < 1e-8 * fd.norm(exact)
    monkeypatch.setattr(frozen, "MAX_SEPARATOR", 100)
    with pytest.raises(fd.ConvergenceError):
        fd.project(2 * exact, V, solver_parameters=options)


def test_what_cannot_be_solved_says_what_to_try():
    V = DoubleFormSpace(mesh := box(3, 4), 1, 1, 1, 0)
    with (
        OptionsManager({"ksp_max_it": 3}, "lifting_").inserted_options(),
        pytest.raises(fd.ConvergenceError, match=r"in 3 iterations.* direct solver"),
    ):
        lifting(mesh, V)
    W = fd.FunctionSpace(box(2), "CG", 1)
    for space, sign, message in ((W * W, 1, "one space of polynomials"), (W, -1, "not positive")):
        v = fd.TestFunction(space)
        a = fd.Constant(sign) * fd.inner(fd.TrialFunction(space), v) * fd.dx
        with pytest.raises(fd.PETSc.Error) as caught:
            L = fd.action(a, fd.Function(space).assign(1))
            fd.solve(a == L, fd.Function(space), solver_parameters=solver_options("mass"))
        assert message in str(caught.value.__cause__)


def test_a_lifting_into_a_space_that_is_no_plain_polynomial_one():
    mesh = box(2)
    x = fd.SpatialCoordinate(mesh)
    g = (1 + x[0] * x[1]) * fd.Identity(2)
    V = fd.FunctionSpace(mesh, "CG", 1, variant="alfeld")
    ours, expected = (lift_curvature(g, V, solver_parameters=s) for s in (None, DIRECT))
    assert fd.norm(ours - expected) < 1e-12 * fd.norm(expected)

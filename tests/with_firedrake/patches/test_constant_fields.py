"""A constant is a field, not a list of equal unknowns."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import AdjFloat, Control, ReducedFunctional
from pyadjoint import continue_annotation, pause_annotation, set_working_tape
from sample_meshes import box

from finat_glue import DoubleFormSpace, solver_options

HYBRID = solver_options("hybrid")


@pytest.fixture
def densities():
    return DoubleFormSpace(box(2), 1, 2, 0, 0)


def test_constants_in_sums_vectors_and_mixed_spaces(densities):
    mesh, one = densities.mesh(), fd.Function(densities).assign(1)
    pairs = fd.FunctionSpace(mesh, fd.VectorElement(densities.ufl_element(), dim=2))
    mixed = fd.Function(densities * fd.FunctionSpace(mesh, "CG", 1)).assign(2)
    mixed += 1
    for found, expected in (
        (fd.Function(densities).assign(2 * one + fd.Constant(3)), 5),
        (fd.Function(pairs).assign(fd.Constant([1, 2])), fd.Constant([1, 2])),
        (mixed, fd.Constant([3, 3])),
    ):
        assert fd.norm(found - expected) < 1e-13


def test_where_a_number_still_means_the_unknowns(densities):
    metric = fd.Function(DoubleFormSpace(densities.mesh(), 0, 1, 1, 0)).assign(2)
    assert (metric.dat.data_ro == 2).all()
    first = fd.op2.Subset(densities.node_set, [0])
    assert fd.Function(densities).assign(2, subset=first).dat.data_ro[:2].tolist() == [2, 0]


def test_an_assigned_constant_on_the_tape(densities):
    r = fd.Function(fd.FunctionSpace(densities.mesh(), "R", 0)).assign(2)
    continue_annotation()
    try:
        with set_working_tape():
            f = fd.Function(densities).assign(r)
            f += r
            f -= 1
            cube = ReducedFunctional(fd.assemble(f**3 * fd.dx), Control(r))
            with pytest.raises(ValueError, match="Use a Function"):
                f.assign(AdjFloat(1))
    finally:
        pause_annotation()
    assert cube.derivative().dat.data_ro == pytest.approx(6 * (2 * 2 - 1) ** 2)


def test_constant_pressures_as_a_null_space(densities):
    fluxes = DoubleFormSpace(densities.mesh(), 2, 1, 0, 0, rotate="left")
    W, x = fluxes * densities, fd.SpatialCoordinate(densities.mesh())
    (u, p), (v, q), w = fd.TrialFunctions(W), fd.TestFunctions(W), fd.Function(W)
    a = (fd.inner(u, v) + p * fd.div(v) + q * fd.div(u)) * fd.dx
    options = {"bcs": fd.DirichletBC(W.sub(0), 0, "on_boundary"), "solver_parameters": HYBRID}
    constants = fd.VectorSpaceBasis(constant=True, comm=W.comm)
    problem = a == (1 - 2 * x[0]) * q * fd.dx
    fd.solve(problem, w, nullspace=fd.MixedVectorSpaceBasis(W, [W.sub(0), constants]), **options)
    assert fd.norm(fd.div(w.sub(0)) - 1 + 2 * x[0]) < 1e-10
    with pytest.raises(ValueError, match="which constant vector"):
        fd.solve(problem, w, nullspace=fd.MixedVectorSpaceBasis(W, [constants, W.sub(1)]))


@pytest.mark.parametrize("bound", [np.inf, fd.PETSc.NINFINITY, fd.Constant(np.finfo(float).max)])
def test_an_infinite_bound_goes_to_every_unknown(densities, bound):
    assert (fd.Function(densities).assign(bound).dat.data_ro == float(bound)).all()

"""A constant is a field, not a list of equal unknowns."""

import operator

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import AdjFloat, Control, ReducedFunctional
from firedrake.preconditioners.bddc import BrokenDirichletBC
from pyadjoint import continue_annotation, pause_annotation, set_working_tape
from sample_meshes import box

from finat_glue import DoubleFormSpace, solver_options

HYBRID = solver_options("hybrid")


@pytest.fixture
def densities():
    return DoubleFormSpace(box(2), 1, 2, 0, 0)


def test_constants_in_sums_vectors_and_mixed_spaces(densities):
    mesh = densities.mesh()
    one = fd.Function(densities).assign(1)
    pairs = fd.FunctionSpace(mesh, fd.VectorElement(densities.ufl_element(), dim=2))
    mixed = fd.Function(densities * fd.FunctionSpace(mesh, "CG", 1)).assign(2)
    mixed += 1
    for found, expected in (
        (fd.Function(densities).assign(2 * one + fd.Constant(3)), 5),
        (fd.Function(pairs).assign(fd.Constant([1, 2])), fd.Constant([1, 2])),
        (mixed, fd.Constant([3, 3])),
    ):
        assert fd.norm(found - expected) < 1e-13


WAYS_TO_GIVE = {
    "assign": lambda f, value: f.assign(value),
    "+=": operator.iadd,
    "-=": lambda f, value: operator.isub(f, -value),
    "subset": lambda f, value: f.assign(value, subset=everywhere(f).node_set),
    "set": lambda f, value: everywhere(f).set(f, value),
    "DirichletBC": lambda f, value: everywhere(f, value).apply(f),
}


def everywhere(f, value=0):
    """At degree 0, all unknowns on one triangle lie on its boundary."""
    return fd.DirichletBC(f.function_space(), value, "on_boundary")


@pytest.mark.parametrize("give", WAYS_TO_GIVE.values(), ids=WAYS_TO_GIVE)
def test_a_number_is_no_matrix(give):
    mesh = fd.UnitTriangleMesh()
    g = fd.Function(DoubleFormSpace(mesh, 0, 1, 1, 0))
    for number in (1, np.float64(-2.5), 3 * fd.Constant(2), fd.Constant([1, 2])):
        with pytest.raises(
            (ValueError, RuntimeError), match=r"such as Identity\(2\)|does not match shape"
        ):
            give(g, number)
    give(g, 0)
    assert not g.dat.data_ro.any()
    give(g, 3 * fd.Identity(2))
    assert fd.norm(g - 3 * fd.Identity(2)) < 1e-13


def test_a_number_is_no_vector_nor_a_part_of_a_mixed_field(densities):
    vectors = DoubleFormSpace(densities.mesh(), 2, 1, 0, 0, rotate="left")
    real = fd.Function(fd.FunctionSpace(densities.mesh(), "R", 0), val=1.0)
    w = fd.Function(densities * vectors)
    for number in (1, fd.Constant(1), real):
        with pytest.raises(ValueError, match=r"such as Constant\(np.ones\(\(2,\)\)\)"):
            w.assign(number)
    assert w.dat.norm == 0
    w.assign(fd.Constant([1, 2, 3]))
    assert fd.norm(w - fd.Constant([1, 2, 3])) < 1e-12
    w.sub(1).assign(fd.Constant(np.ones((2,))))
    assert fd.norm(w - fd.Constant([1, 1, 1])) < 1e-12
    assert w.assign(fd.Constant(0)).dat.norm == 0


def test_a_constant_on_some_nodes_is_a_field_too():
    f = fd.Function(DoubleFormSpace(box(2, 1), 3, 0, 0, 0))
    everywhere(f).set(f, 2)
    assert fd.assemble((f - 2) ** 2 * fd.ds) < 1e-24
    # BDDC marks its nodes with the same call.
    assert len(BrokenDirichletBC(everywhere(f)).nodes) == 2 * (3 + 2 * 2)


def test_arrays_in_any_order_of_memory():
    V = DoubleFormSpace(box(2), 0, 1, 1, 0)
    with pytest.raises(ValueError, match=r"use Function\(V\).interpolate"):
        fd.Function(V, val=1.0)
    unknowns = fd.Function(V, val=0).interpolate(fd.Identity(2)).dat.data_ro
    columns = np.stack([unknowns, 0 * unknowns], axis=1)
    assert fd.norm(fd.Function(V, val=columns[:, 0]) - fd.Identity(2)) < 1e-13
    matrices = DoubleFormSpace(V.mesh(), 1, 1, 1, (0, 1))
    f = fd.Function(matrices).interpolate(fd.Constant(np.array([[0.0, 1], [2, 3]]).T))
    assert fd.assemble(f[0, 1] * fd.dx) == pytest.approx(2)


def test_bounds_need_values(densities):
    W = densities * fd.FunctionSpace(densities.mesh(), "CG", 1)
    w = fd.Function(W)
    lower = fd.Function(W)
    upper = fd.Function(W).assign(np.inf)
    residual = fd.inner(w + fd.Constant([1, 1]), fd.TestFunction(W)) * fd.dx
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(residual, w), solver_parameters={"snes_type": "vinewtonrsls"}
    )
    with pytest.raises(ValueError, match="Assign -inf and inf"):
        solver.solve(bounds=(lower, upper))
    with pytest.raises(ValueError, match="into a CG or DG space"):
        fd.assemble(fd.interpolate(w[0], densities, access=fd.op2.MAX))
    lower.sub(0).assign(-np.inf)
    solver.solve(bounds=(lower, upper))
    assert fd.norm(w - fd.Constant([-1, 0])) < 1e-10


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
    W = fluxes * densities
    x = fd.SpatialCoordinate(densities.mesh())
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    w = fd.Function(W)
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

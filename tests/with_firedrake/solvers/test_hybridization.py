"""HybridizationPC on forms unlike those of the examples, against LU on the conforming system."""

import firedrake as fd
import numpy as np
import pytest
from sample_meshes import box
from solvers import HYBRID, HYBRID_ITERATIVE

from finat_glue import DoubleFormSpace, ds_cell

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def solution(F, w, parameters, **options):
    problem = fd.NonlinearVariationalProblem(F, w.zero(), bcs=options.pop("bcs", None))
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=parameters, **options)
    solver.solve()
    return np.concatenate(w.dat.data_ro) if len(w.dat) > 1 else w.dat.data_ro.copy(), solver.snes


def assert_equals_lu(F, w, parameters=HYBRID, **options):
    (expected, newton), (ours, snes) = (solution(F, w, p, **options) for p in (LU, parameters))
    assert abs(ours - expected).max() < 1e-9 * abs(expected).max()
    assert snes.its == newton.its
    # More refinements would hide a wrong condensed matrix.
    assert snes.ksp.pc.getPythonContext().iterations == 1
    return snes.its


def darcy(mesh, resistance=1):
    """Mixed Poisson with the usual signs, which make it unsymmetric."""
    W = fd.FunctionSpace(mesh, "DG", 0) * DoubleFormSpace(mesh, 1, 1, 0, 0, rotate="left")
    w = fd.Function(W)
    (p, u), (q, v) = fd.split(w), fd.TestFunctions(W)
    x = fd.SpatialCoordinate(mesh)
    source = x[0] - 0.5
    F = fd.Constant(resistance) * fd.inner(u, v) - p * fd.div(v) + q * (fd.div(u) - source)
    return F * fd.dx, w


@pytest.mark.quick
@pytest.mark.parametrize("mat_type", ["matfree", "aij"])
def test_unsymmetric_form_with_essential_data(mat_type):
    F, w = darcy(box(2, 3))
    bc = fd.DirichletBC(w.function_space().sub(1), fd.Constant([1, 2]), (1, 3))
    assert_equals_lu(F, w, HYBRID | {"mat_type": mat_type}, bcs=bc)


@pytest.mark.parallel([1, 3])
def test_newton_for_a_plate_with_facet_integrals():
    mesh = box(2, 4)
    W = DoubleFormSpace(mesh, 0, 1, 1, 0, rotate="both") * fd.FunctionSpace(mesh, "CG", 1)
    state, n = fd.Function(W), fd.FacetNormal(mesh)
    M, w = fd.split(state)
    work, square = fd.dot(n, M * n) * fd.dot(fd.grad(w), n), fd.inner(M, M)
    # The sign makes the block of M negative definite.
    energy = (200 * w - square / 2 - square**2 / 400 + w**4) * fd.dx
    energy += 2 * fd.avg(work) * fd.dS + work * fd.ds
    bcs = [fd.DirichletBC(W.sub(1), 0, "on_boundary"), fd.DirichletBC(W.sub(0), fd.Identity(2), 1)]
    assert assert_equals_lu(fd.derivative(energy, state), state, bcs=bcs) > 3


@pytest.mark.parallel(3)
def test_nullspace_and_a_rank_with_no_cells():
    F, w = darcy(box(2, 1))
    W = w.function_space()
    constants = fd.VectorSpaceBasis(constant=True, comm=W.comm)
    nullspace = fd.MixedVectorSpaceBasis(W, [constants, W.sub(1)])
    solution(F, w, HYBRID, bcs=fd.DirichletBC(W.sub(1), 0, "on_boundary"), nullspace=nullspace)
    # The source is ±1/6 on the two cells.
    assert fd.norm(fd.div(w.sub(1))) == pytest.approx(1 / 6)


def test_indefinite_block_of_a_single_field():
    mesh = box(2, 3)
    u = fd.Function(DoubleFormSpace(mesh, 1, 1, 0, 0, rotate="left"))
    v, n = fd.TestFunction(u.function_space()), fd.FacetNormal(mesh)
    F = (fd.div(u) * fd.div(v) - 7 * fd.inner(u, v) + v[0]) * fd.dx
    assert_equals_lu(F + fd.dot(u, n) * fd.dot(v, n) / 100 * ds_cell, u)


def assert_fails(kind, message, F, w, parameters=HYBRID, **options):
    with pytest.raises(fd.PETSc.Error) as caught:
        solution(F, w, parameters, **options)
    cause = caught.value
    while isinstance(cause, fd.PETSc.Error):
        cause = cause.__cause__
    assert isinstance(cause, kind)
    assert message in str(cause)


def test_failures_name_their_cause():
    F, w = darcy(box(2, 3))
    W = w.function_space()
    (p, _), (q, _) = fd.split(w), fd.TestFunctions(W)
    assert_fails(ValueError, "couples neighbouring cells", F + fd.jump(p) * fd.jump(q) * fd.dS, w)
    assert_fails(ValueError, "like that are [1]", F, w, HYBRID | {"hybridization_field": 0})
    assert_fails(ValueError, "real symmetric form", F, w, HYBRID_ITERATIVE)
    weak = {"hybridization_ksp_type": "gmres", "hybridization_ksp_max_it": 2}
    weak |= {"hybridization_pc_type": "none"}
    assert_fails(fd.ConvergenceError, "after 2 iterations", F, w, HYBRID | weak)
    # More flows in than the source takes away.
    closed = fd.DirichletBC(W.sub(1), fd.SpatialCoordinate(W.sub(1).mesh()), "on_boundary")
    assert_fails(fd.ConvergenceError, "the system is singular", F, w, bcs=closed)
    # With no resistance, nothing balances a force that turns.
    F, w = darcy(box(2, 3), resistance=0)
    turning = fd.dot(
        fd.perp(fd.SpatialCoordinate(w.sub(1).function_space().mesh())),
        fd.TestFunctions(w.function_space())[1],
    )
    assert_fails(fd.ConvergenceError, "block of the broken field", F + turning * fd.dx, w)

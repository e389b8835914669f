"""The checks of `faults` for the solvers. They import finat_glue only when they are called."""

from importlib import import_module

import firedrake as fd
import pytest


def plate(rigidity):
    glue = import_module("finat_glue")
    mesh = fd.UnitSquareMesh(16, 16)
    W = glue.DoubleFormSpace(mesh, 0, 1, 1, 0, rotate="both") * fd.FunctionSpace(mesh, "CG", 1)
    (M, w), (S, v) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = glue.derivative_form(w, S, "both") + glue.derivative_form(v, M, "both")
    a -= fd.inner(M, S) / fd.Constant(rigidity) * fd.dx
    return a, fd.Function(W), fd.DirichletBC(W.sub(1), 0, "on_boundary")


def stiff_plate():
    a, state, bc = plate(1e12)
    fd.solve(a == fd.TestFunctions(state.function_space())[1] * fd.dx, state, bc)
    assert 1e12 * state.sub(1).dat.data.max() == pytest.approx(0.001265, rel=0.1)


def newton_for_a_stiff_plate():
    a, state, bc = plate(1e12)
    M, _ = fd.split(state)
    S, v = fd.TestFunctions(state.function_space())
    fd.solve(fd.action(a, state) - (1e-9 * M**2 * fd.inner(M, S) + v) * fd.dx == 0, state, bc)
    assert 1e12 * state.sub(1).dat.data.max() > 0.0016


def soft_plate():
    a, state, bc = plate(1e-20)
    W = state.function_space()
    mass = fd.TrialFunctions(W)[1] * fd.TestFunctions(W)[1] * fd.dx
    options = import_module("finat_glue").solver_options("eigenvalues") | {"eps_target": -1}
    solver = fd.LinearEigensolver(
        fd.LinearEigenproblem(a, mass, bc, restrict=False), 1, solver_parameters=options
    )
    solver.solve()
    assert 1e20 * solver.eigenvalue(0) == pytest.approx(1295, rel=0.1)


CHECKS = {
    "firedrake.solving_utils:set_defaults": stiff_plate,
    "firedrake:NonlinearVariationalSolver.solve": newton_for_a_stiff_plate,
    "firedrake:LinearEigensolver.solve": soft_plate,
}

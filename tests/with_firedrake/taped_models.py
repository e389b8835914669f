"""Derivatives from pyadjoint's tape, against differences of the model itself."""

from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import continue_annotation, pause_annotation, set_working_tape

STEP = 1e-4


@contextmanager
def recording():
    continue_annotation()
    try:
        with set_working_tape():
            yield
    finally:
        pause_annotation()


def positive(V, seed):
    """A Real function gets the same value on all ranks."""
    f = fd.Function(V)
    f.dat.data[:] = np.random.default_rng(seed).uniform(0.5, 1.5, f.dat.data.shape)
    return f


def size(f):
    y = fd.SpatialCoordinate(f.function_space().mesh().unique())[1]
    return fd.assemble(fd.inner(f, f) * (1 + y) * fd.dx)


def solution(V, bcs, with_a_solver=False):
    u = fd.Function(V)
    v = fd.TestFunction(V)
    residual = (fd.inner(fd.grad(u), fd.grad(v)) + 10 * fd.inner(u, v)) * fd.dx
    if with_a_solver:
        fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(residual, u, bcs)).solve()
    else:
        fd.solve(residual == 0, u, bcs=bcs)
    return u


def paired(derivative, direction):
    with derivative.dat.vec_ro as left, direction.dat.vec_ro as right:
        return left.dot(right)


def assert_derivatives(model, V, hessian=False):
    """Check the gradient by a control in `V`, a replay, and the tangent and Hessian if asked."""
    direction = positive(V, 1)
    points = [fd.Function(V).assign(positive(V, 0) + s * direction) for s in (0, STEP, -STEP)]
    middle, right, left = map(model, points)
    with recording():
        control = Control(points[0])
        reduced = ReducedFunctional(model(points[0]), control)
    slope = (right - left) / (2 * STEP)
    assert paired(reduced.derivative(), direction) == pytest.approx(slope, rel=1e-6)
    if hessian:
        assert reduced.tlm(direction) == pytest.approx(slope, rel=1e-6)
        bend = (right - 2 * middle + left) / STEP**2
        assert paired(reduced.hessian(direction), direction) == pytest.approx(bend, rel=1e-4)
    assert reduced(points[1]) == pytest.approx(right, rel=1e-9)


def by_shape(model):
    """Return a functional of the displacement of the unit square, and a stretch of that."""
    mesh = fd.UnitSquareMesh(2, 2)
    stretch = fd.Function(mesh.coordinates)
    move = fd.Function(stretch.function_space())
    with recording():
        mesh.coordinates.assign(mesh.coordinates + move)
        return ReducedFunctional(model(mesh), Control(move)), stretch


def assert_no_shape_derivative(field_on):
    reduced, stretch = by_shape(lambda mesh: size(field_on(mesh)))
    for derivative in (reduced.derivative, lambda: reduced.tlm(stretch)):
        try:
            derivative()
        except NotImplementedError as error:
            if "no shape derivative" not in str(error):
                raise
        else:
            raise AssertionError("The derivative was not refused.")

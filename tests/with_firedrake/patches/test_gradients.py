"""A gradient through our spaces is right, or refused. `faults_on_the_tape` has further cases."""

import operator

import firedrake as fd
import pytest
from sample_meshes import box, sphere
from taped_models import (
    assert_derivatives,
    assert_no_shape_derivative,
    by_shape,
    paired,
    positive,
    recording,
    size,
    solution,
)

from finat_glue import DoubleFormSpace, cell_interpolant

ONE = fd.Identity(2)


def metrics(mesh):
    return DoubleFormSpace(mesh, 0, 1, 1, 0)


def scalars(mesh):
    return DoubleFormSpace(mesh, 3, 0, 0, 0)


def reals(mesh):
    return fd.FunctionSpace(mesh, "R", 0)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("with_a_solver", [False, True])
def test_boundary_values_that_overlap_or_are_expressions(with_a_solver):
    V = scalars(box(2))
    y = fd.SpatialCoordinate(V.mesh())[1]

    def model(level):
        changed = fd.DirichletBC(V, 0, 3)
        changed.set_value(level)
        bcs = fd.DirichletBC(V, g=level**2 * y, sub_domain=(1, 3)), changed, fd.DirichletBC(V, 1, 2)
        return size(solution(V, bcs, with_a_solver))

    assert_derivatives(model, reals(V.mesh()), hessian=True)


def test_boundary_values_in_a_mixed_space():
    mesh = box(2)
    W = metrics(mesh) * fd.VectorFunctionSpace(mesh, "CG", 1)

    def model(c):
        bcs = [
            fd.DirichletBC(W.sub(1), fd.as_vector([c, 1]), (1, 3)),
            fd.DirichletBC(W.sub(0), c * ONE, 1),
            fd.DirichletBC(W.sub(1).sub(0), c**2, 2),
        ]
        return size(solution(W, bcs))

    assert_derivatives(model, reals(mesh))


def test_a_constant_on_the_boundary_that_changes_in_time():
    V = scalars(box(2))

    def model(weight):
        time = fd.Constant(0)
        bc = fd.DirichletBC(V, time, 1)
        total = fd.Function(V)
        for step in (1, 2):
            time.dat.data[:] = step
            total.assign(total + weight * solution(V, bc))
        return size(total)

    assert_derivatives(model, reals(V.mesh()))


@pytest.mark.parallel([1, 3])
def test_an_interpolant_on_which_the_cells_disagree():
    V = metrics(box(2))
    assert_derivatives(
        lambda c: size(fd.Function(V).interpolate(c**2 * ONE)),
        fd.FunctionSpace(V.mesh(), "DG", 0),
        hessian=True,
    )
    P = fd.FunctionSpace(V.mesh(), "CG", 1)
    assert_derivatives(lambda g: size(fd.Function(P).interpolate(fd.tr(g))), V)


def test_sums_and_subsets():
    V = scalars(box(2))
    nodes = fd.DirichletBC(V, 0, 1).node_set

    def model(c):
        f = operator.iadd(positive(V, 2), c)
        return size(f.assign(3 * c, subset=nodes)) + size(operator.isub(positive(V, 3), c))

    assert_derivatives(model, V, hessian=True)
    cells = fd.op2.Subset(V.mesh().cell_set, [0])
    with recording(), pytest.raises(NotImplementedError, match="use assign with a subset"):
        fd.Function(V).interpolate(fd.Constant(1), subset=cells)


def test_values_at_points_and_on_other_meshes():
    coarse, fine = map(metrics, fd.MeshHierarchy(box(2), 1))
    points = fd.FunctionSpace(fd.VertexOnlyMesh(coarse.mesh(), [[0.3, 0.4]]), "DG", 0)
    assert_derivatives(lambda g: size(fd.Function(points).interpolate(fd.tr(g))), coarse)
    # This is what the refusal of `inject` advises.
    assert_derivatives(lambda g: size(fd.Function(coarse).interpolate(g)), fine)


def test_no_gradient_through_prolong_on_a_surface_or_a_limiter():
    coarse, fine = map(metrics, fd.MeshHierarchy(sphere(0), 1))
    with pytest.raises(NotImplementedError, match="Use interpolate"):
        assert_derivatives(lambda g: size(fd.prolong(g, fd.Function(fine))), coarse)
    V = DoubleFormSpace(box(2), 1, 2, 0, 0)
    with recording(), pytest.raises(NotImplementedError, match="limiter has no gradient"):
        fd.VertexBasedLimiter(V).apply_limiter(fd.Function(V))


@pytest.mark.parametrize(
    "field_on",
    [
        lambda mesh: fd.Function(metrics(mesh)).assign(ONE),
        lambda mesh: solution(V := metrics(mesh), fd.DirichletBC(V, ONE, 1)),
        lambda mesh: fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(
            fd.tr(positive(metrics(mesh), 0))
        ),
    ],
    ids=["assign", "boundary value", "out of our space"],
)
def test_no_shape_derivative_through_an_interpolation(field_on):
    assert_no_shape_derivative(field_on)


@pytest.mark.parametrize(
    "trace_on",
    [
        lambda mesh: fd.tr(fd.project(ONE, metrics(mesh), solver_parameters={"ksp_rtol": 1e-13})),
        lambda mesh: fd.tr(cell_interpolant(ONE, metrics(mesh))),
        lambda mesh: fd.Function(scalars(mesh)).assign(2),
    ],
    ids=["project", "cell_interpolant", "a scalar, which needs no advice"],
)
def test_the_shape_derivatives_that_the_refusal_advises(trace_on):
    """Twice the area grows as (1 + t)²."""
    reduced, stretch = by_shape(lambda mesh: fd.assemble(trace_on(mesh) * fd.dx(mesh)))
    assert paired(reduced.derivative(), stretch) == pytest.approx(4)


def test_a_field_that_is_set_before_the_mesh_moves():
    """Its edge lengths stay, and so in the plane does the integral of its trace under a stretch."""

    def model(move):
        mesh = move.function_space().mesh()
        g = fd.Function(metrics(mesh)).interpolate(ONE)
        mesh.coordinates.assign(mesh.coordinates + move)
        return fd.assemble((fd.tr(g) + 1) * fd.dx)

    stretch = fd.Function(box(2).coordinates)
    move = fd.Function(stretch.function_space())
    with recording():
        reduced = fd.adjoint.ReducedFunctional(model(move), fd.adjoint.Control(move))
    assert paired(reduced.derivative(), stretch) == pytest.approx(2)
    assert [reduced(stretch), reduced(stretch)] == pytest.approx([2 + 4] * 2)

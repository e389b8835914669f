"""Space-times, against exact solutions and Regge's own angles."""

from collections import defaultdict
from itertools import combinations
from math import factorial

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
import spacetime
from firedrake.adjoint import Control, ReducedFunctional
from sample_meshes import random_function

from fiat_doubleforms import Triangulation, kuhn_grid
from finat_glue import (
    DoubleFormField,
    DoubleFormSpace,
    Metric,
    SimplexMesh,
    SpacetimeMesh,
    UnitTesseractMesh,
)
from finat_glue.curvature import (
    check_metric,
    curvature_form,
    edge_endpoints,
    einstein_curvature,
    kretschmann_scalar,
    largest_step,
    lift_curvature,
    metric_from_squared_lengths,
    regge_action,
    ricci_curvature,
    riemann_curvature,
    scalar_curvature,
    volume_density,
    weyl_curvature,
)

L = {"signature": "lorentzian"}


def minkowski(dim):
    return np.diag([-1.0] + [1.0] * (dim - 1))


def grid(dim, boxes, start=1):
    """Time runs from `start` to 0.3 later. The cells are perturbed, and none is null."""
    lower = np.eye(dim)[0] * start
    return kuhn_grid(
        dim, boxes, lower=lower, upper=lower + 1 - 0.7 * np.eye(dim)[0], perturbation=0.05
    )


def regge(mesh, value, degree=2):
    return fd.Function(DoubleFormSpace(mesh, degree, 1, 1, 0)).interpolate(value)


def de_sitter(mesh, time=None):
    """Return its metric, in which all sectional curvatures are 1, and its lifting."""
    dim = mesh.topological_dimension
    x = fd.SpatialCoordinate(mesh)
    t = fd.dot(fd.Constant(np.eye(dim)[0] if time is None else time), x)
    metric = fd.Constant(minkowski(dim)) / t**2
    return metric, metric if dim == 3 else fd.Constant(1)


def lifted(g, degree=1, known=None, **options):
    mesh = g.function_space().mesh()
    k = mesh.topological_dimension - 2
    V = DoubleFormSpace(mesh, degree, k, k, 0)
    bcs = None if known is None else fd.DirichletBC(V, known, "on_boundary")
    return lift_curvature(g, V, bcs=bcs, quadrature_degree=8, **options, **L)


def size(value):
    return fd.assemble(fd.inner(value, value) * fd.dx(degree=4)) ** 0.5


def perturbed_lengths(triangulation, seed=0):
    """Return a function for the squared length between two points, and the metric with those."""
    mesh = SimplexMesh(triangulation)
    dim = triangulation.dim

    def square(a, b):
        wobble = np.sin((a + b) @ (7 + seed + np.arange(dim) ** 2))
        return (a - b) @ minkowski(dim) @ (a - b) + 0.01 * wobble * (a - b) @ (a - b)

    return square, metric_from_squared_lengths(mesh, [square(*e) for e in edge_endpoints(mesh)])


def regges_action(triangulation, square):
    """Sum areas times defects, from the two edges of each cell that leave a bone."""
    dim = triangulation.dim
    defects = defaultdict(float)
    areas = {}
    for cell in np.sort(triangulation.cells):
        for bone in combinations(cell, dim - 1):
            x = triangulation.points[[*bone, *({*cell} - {*bone})]]
            s = np.array([[square(a, b) for a in x] for b in x])
            gram = (s[0, 1:, None] + s[0, 1:] - s[1:, 1:]) / 2
            k = dim - 2
            (aa, ab), (_, bb) = gram[k:, k:] - gram[k:, :k] @ np.linalg.solve(
                gram[:k, :k], gram[:k, k:]
            )
            areas[bone] = np.linalg.det(gram[:k, :k])
            if areas[bone] < 0:
                defects[bone] -= np.arccos(ab / np.sqrt(aa * bb))
            else:
                defects[bone] -= np.log(abs(ab + np.sqrt(ab**2 - aa * bb)) / np.sqrt(abs(aa * bb)))
    bones = map(tuple, triangulation.faces(dim - 2))
    flat = dict(zip(bones, np.pi * (2 - triangulation.boundary_faces(dim - 2)), strict=True))
    return sum(
        2 * abs(area) ** 0.5 / factorial(dim - 2) * (defects[bone] + flat[bone] * (area < 0))
        for bone, area in areas.items()
    )


@pytest.mark.parametrize("dim", [3, 4])
def test_at_degree_zero_it_is_regges_action(dim):
    triangulation = grid(dim, [2, 2, 2, 1][:dim])
    square, g = perturbed_lengths(triangulation)
    expected = regges_action(triangulation, square)
    assert abs(expected) > 1
    assert fd.assemble(regge_action(g, **L)) == pytest.approx(expected, rel=1e-11)


def test_the_action_is_topological_in_2d():
    g = regge(mesh := SimplexMesh(grid(2, 3)), de_sitter(mesh)[0])
    total = fd.assemble(curvature_form(g, fd.TestFunction(fd.FunctionSpace(mesh, "CG", 1)), **L))
    assert abs(total.dat.data.sum()) < 1e-11 < 1e-2 < abs(total.dat.data).max()


def test_the_action_varies_by_the_einstein_tensor():
    """With the boundary's terms. The unperturbed grid has right angles, where a sign changes."""
    for mesh in (SimplexMesh(grid(3, 2)), SpacetimeMesh([1, 1], [1, 0, 0], [1.3, 1, 1])):
        g = regge(mesh, de_sitter(mesh)[0], 1)
        action = regge_action(g, quadrature_degree=16, **L)
        V = g.function_space()
        gradient = fd.assemble(fd.derivative(action, g))
        functional = fd.assemble(curvature_form(g, fd.TestFunction(V), quadrature_degree=16, **L))
        assert np.allclose(gradient.dat.data, functional.dat.data, rtol=0, atol=1e-9)
        step = random_function(V)
        value = fd.assemble(action)
        remainders = []
        for factor in (1e-5, -5e-6):
            g.dat.data[:] += factor * step.dat.data
            t = 1e-5 / (1 + len(remainders))
            remainders.append(fd.assemble(action) - value - t * gradient.dat.inner(step.dat))
        assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_flat_metric_in_curved_coordinates(dim):
    mesh = SimplexMesh(grid(dim, 2))
    x = fd.SpatialCoordinate(mesh)
    jacobian = fd.grad(x + fd.as_vector([x[1] ** 2, *(x[0] * x[i] for i in range(1, dim))]) / 20)
    g = regge(mesh, jacobian.T * fd.Constant(minkowski(dim)) * jacobian)
    assert size(lifted(g, known=0)) < 1e-8
    assert size(lifted(g, boundary_metric=g)) < 1e-8
    assert size(lifted(g)) < 1e-9
    # The boundary itself is curved.
    assert size(lifted(g, boundary_metric=fd.Constant(minkowski(dim)))) > 1e-3


@pytest.mark.parametrize(("dim", "sizes"), [(2, (8, 16)), (3, (3, 6))])
@pytest.mark.parametrize("boundary", ["bcs", "boundary_metric"])
def test_rates(dim, sizes, boundary):
    """A multiple of Minkowski's metric has a curvature in closed form."""
    errors = []
    eta = fd.Constant(minkowski(dim))
    for boxes in sizes:
        x = fd.SpatialCoordinate(mesh := SimplexMesh(grid(dim, boxes)))
        wave = fd.sin(2 * x[0] + x[1]) / 4
        metric = fd.exp(2 * wave) * eta
        slope = fd.grad(wave)
        exact = fd.grad(slope) - fd.outer(slope, slope) - 3 * wave * eta
        exact = exact if dim == 3 else -3 * wave / fd.exp(2 * wave)
        given = {"known": exact} if boundary == "bcs" else {"boundary_metric": metric}
        errors.append(size(lifted(regge(mesh, metric), **given) - exact))
    # With bcs in 3D the rate falls to 2 from above.
    assert 1.8 < np.log2(errors[0] / errors[1]) < 2.3


def scalar_error(triangulation, matrix, comm=fd.COMM_WORLD):
    """Lift de Sitter's curvature in other linear coordinates."""
    mesh = SimplexMesh(triangulation, comm=comm)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data @ matrix.T
    inverse = np.linalg.inv(matrix)
    t = fd.dot(fd.Constant(inverse[0]), fd.SpatialCoordinate(mesh))
    metric = fd.Constant(inverse.T @ minkowski(3) @ inverse) / t**2
    g = regge(mesh, metric)
    error = scalar_curvature(g, lifted(g, known=metric)) - 6
    return fd.assemble(error**2 * volume_density(g) * fd.dx(degree=10)) ** 0.5


def test_boosts_and_units_change_nothing():
    boost = np.array([[np.cosh(2), np.sinh(2), 0], [np.sinh(2), np.cosh(2), 0], [0, 0, 1]])
    errors = [scalar_error(grid(3, 2), m) for m in (np.eye(3), boost, np.diag([1 / 3e8, 1, 1e3]))]
    assert 1e-4 < errors[0] < 0.2
    assert errors == pytest.approx([errors[0]] * 3, rel=1e-7)


def test_short_time_steps_do_not_spoil_the_lifting():
    """The positive metric of the lifting must be near to g, not to the shape of the cells."""
    thin = kuhn_grid(3, 2, lower=[1, 0, 0], upper=[1.02, 1, 1], perturbation=0.05)
    assert scalar_error(thin, np.eye(3)) < 0.02


@pytest.mark.parallel(3)
def test_on_three_ranks():
    assert scalar_error(grid(3, 2), np.eye(3)) == pytest.approx(
        scalar_error(grid(3, 2), np.eye(3), fd.COMM_SELF), rel=1e-5
    )
    square, g = perturbed_lengths(triangulation := grid(4, [2, 2, 2, 1]))
    assert fd.assemble(regge_action(g, **L)) == pytest.approx(regges_action(triangulation, square))
    refusals()


def test_schwarzschild_converges_at_second_order():
    (study,) = spacetime.main(["--metric", "schwarzschild", "--boxes", "1", "2"])
    for name in ("kretschmann", "einstein"):
        assert study.rows[-1][f"{name}_error"] < 0.01
        assert 1.9 < study.rows[-1][f"{name}_rate"] < 2.3


def test_what_follows_from_a_lifting():
    """A product of 2D de Sitter and a sphere, with K = 3 and 1, in slanted coordinates."""
    mesh = UnitTesseractMesh(1, 1, 1, 1)
    frame = np.eye(4) + np.arange(16).reshape(4, 4) / 20
    eta = minkowski(4)
    R = np.zeros((4,) * 4)
    for (i, j), K in (((0, 1), 3), ((2, 3), 1)):
        R[i, j, j, i] = R[j, i, i, j] = K * eta[i, i]
        R[i, j, i, j] = R[j, i, j, i] = -K * eta[i, i]
    R = np.einsum("abcd,ai,bj,ck,dl", R, *[frame] * 4)
    metric = frame.T @ eta @ frame
    ricci = frame.T @ np.diag([-3, 3, 1, 1]) @ frame
    g = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0)).assign(fd.Constant(metric))
    planes = list(combinations(range(4), 2))
    form = DoubleFormField(
        fd.Constant([[R[i, j, n, k] for k, n in planes] for i, j in planes]), 2, 2, mesh=mesh
    )

    def value(expression):
        space = fd.TensorFunctionSpace(mesh, "DG", 0, shape=expression.ufl_shape or (1,))
        return (
            fd.Function(space)
            .interpolate(expression if expression.ufl_shape else fd.as_vector([expression]))
            .dat.data[0]
        )

    Q = fd.Constant(value(form.hodge_star(Metric(g, **L)).proxy()))
    scalars = scalar_curvature(g, Q), kretschmann_scalar(g, Q), volume_density(g)
    assert value(fd.as_vector(scalars)) == pytest.approx([8, 40, abs(np.linalg.det(frame))])
    found = value(fd.as_tensor([ricci_curvature(g, Q), einstein_curvature(g, Q)]))
    assert np.allclose(found, [ricci, ricci - 4 * metric])
    weyl = value(weyl_curvature(g, Q))
    assert abs(np.einsum("ijkl,il", weyl, np.linalg.inv(metric))).max() < 1e-10 < abs(weyl).max()
    assert np.allclose(value(riemann_curvature(g, Q)), R)


def test_normals_volumes_and_derivatives():
    mesh = SpacetimeMesh([2], [1, 0], [1.3, 1])
    x = fd.SpatialCoordinate(mesh)
    dx = fd.dx(degree=16)
    ds = fd.ds(degree=16)
    metric = Metric(fd.as_matrix([[-1, 0.2], [0.2, 1]]) / x[0] ** 2, **L)
    n = metric.facet_normal
    X = fd.as_vector([x[0] * x[1], x[1] ** 2])
    square = metric.inner(n, n, upper=0)
    area = metric.facet_density
    flux = square * metric.inner(X, n, upper=0) * area
    assert fd.assemble(flux * ds) == pytest.approx(
        fd.assemble(metric.divergence(X, upper=0) * metric.volume_density * dx)
    )
    # The last time has length 1 / t, and shrinks. Its outward normal points to the future.
    facts = fd.as_vector(
        [square, fd.sign(n[0]), area, metric.trace(metric.second_fundamental_form)]
    )
    last = [fd.assemble(fd.dot(fd.Constant(e), facts) * ds(2)) for e in np.eye(4)]
    assert last == pytest.approx([-1, 1, 1 / 1.3, -(1.04**-0.5)])


def refusals():
    square = fd.UnitSquareMesh(2, 2)
    t = fd.SpatialCoordinate(square)[0]
    for value, options, message in [
        (fd.Constant(minkowski(2)), {}, 'positive definite in cell .* signature="lorentzian"'),
        (fd.Constant(np.eye(2)), L, r"signature \(-, \+, ..., \+\) in cell"),
        (fd.Constant(np.nan * np.eye(2)), L, r"signature \(-, \+, ..., \+\) in cell"),
        (fd.Constant(minkowski(2)), L, "facet that is null .* SpacetimeMesh"),
        (fd.diag(fd.as_vector([-0.5 - t**2, 1])), L, "facet that is null or changes its type"),
        (fd.Constant(np.eye(2)), {"signature": "Lorentz"}, "signature must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            check_metric(regge(square, value), **options)
    for mesh, diagonal, message in [
        (UnitTesseractMesh(1, 1, 1, 1), [-1, 1, 1, 1], "facet that is null"),
        (UnitTesseractMesh(1, 1, 1, 1), [-2, 1, 1, 1], "bone that is null"),
        (UnitTesseractMesh(1, 1, 1, 1), [0.3, -1, -1, -1], "with the signature"),
        (fd.UnitCubeMesh(1, 1, 1), [-1, -1, -1], "with the signature"),
    ]:
        g = fd.Function(DoubleFormSpace(mesh, 0, 1, 1, 0)).interpolate(
            fd.Constant(np.diag(diagonal))
        )
        with pytest.raises(ValueError, match=message):
            regge_action(g, **L)
    # Around the centre of this fan lie two futures and two pasts.
    angles = np.arange(8) * np.pi / 4
    points = np.vstack([np.stack([np.cos(angles), np.sin(angles)], axis=1), [0, 0]])
    fan = SimplexMesh(Triangulation(points, [[i, (i + 1) % 8, 8] for i in range(8)]))
    ends = edge_endpoints(fan)
    is_spoke = ~ends.any(axis=2).all(axis=1)
    on_axis = abs(ends.sum(axis=1).prod(axis=1)) < 1e-9
    with pytest.raises(ValueError, match="other than four light rays"):
        metric_from_squared_lengths(fan, np.where(is_spoke, np.where(on_axis, 1, -2), -1.0))


def test_refusals():
    refusals()
    mesh = SimplexMesh(grid(3, 2))
    metric, _ = de_sitter(mesh)
    g = regge(mesh, metric)
    trace = fd.Function(DoubleFormSpace(mesh, 1, 1, 1, 0))
    fd.DirichletBC(trace.function_space(), metric, "on_boundary").apply(trace)
    with pytest.raises(ValueError, match="the whole lifting, not only its trace"):
        lifted(g, known=trace)
    flat = Metric(fd.Constant(minkowski(2)), fd.UnitSquareMesh(1, 1), **L)
    with pytest.raises(ValueError, match="facet that is null"):
        _ = flat.facet_normal
    for arguments in ((3,), ([1] * 4,), ([0],), ([2], 1, 0), ([2], [0, 0, 0]), ([10**5] * 2,)):
        with pytest.raises(ValueError, match=r"boxes|lower"):
            SpacetimeMesh(*arguments)


def test_the_tape_and_the_largest_step():
    mesh = SpacetimeMesh([2, 2], [1, 0, 0], [1.3, 1, 1])
    metric, _ = de_sitter(mesh)
    g = regge(mesh, metric)
    direction = regge(mesh, fd.Constant(np.diag([-1.0, 0, 0])) * metric[1, 1])
    # Light then crosses a box of 1/2 in the time step of 0.3.
    assert largest_step(g, direction, **L) == pytest.approx(16 / 9, rel=0.02)
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            functional = ReducedFunctional(
                fd.assemble(lifted(g, known=metric) ** 2 * fd.dx), Control(g)
            )
        finally:
            pyadjoint.pause_annotation()
    assert pyadjoint.taylor_test(functional, g, direction) == pytest.approx(2, abs=0.02)
    with pytest.raises(ValueError, match="with the signature"):
        functional(regge(mesh, -metric))

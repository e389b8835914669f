"""With no optional argument a curvature is right or refused, whenever the metric changed."""

from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pytest
from sample_meshes import box, from_cells
from ufl.domain import extract_unique_domain as mesh_of

from finat_glue import DoubleFormSpace, Metric, SpacetimeMesh, UnitTesseractMesh
from finat_glue.curvature import (
    curvature_form,
    edge_endpoints,
    incompatibility_form,
    lift_curvature,
    metric_from_squared_lengths,
    regge_action,
)


def regge(mesh, degree, factor=1):
    V = DoubleFormSpace(mesh, degree, 1, 1, 0)
    return fd.Function(V).interpolate(factor * fd.Identity(mesh.geometric_dimension))


def lowest(mesh):
    k = mesh.topological_dimension - 2
    return DoubleFormSpace(mesh, int(k == 0), k, k, 0)


def functional(g, **options):
    return curvature_form(g, fd.TestFunction(lowest(mesh_of(g))), **options)


def total(form):
    with fd.assemble(form).dat.vec_ro as values:
        return values.sum()


def largest(field):
    with field.dat.vec_ro as values:
        return values.norm(fd.PETSc.NormType.NORM_INFINITY)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: box(2, 4), marks=pytest.mark.quick),
        lambda: box(3),
        lambda: UnitTesseractMesh(1, 1, 1, 1),
    ],
    ids=["2D", "3D", "4D"],
)
def test_a_flat_box_lifts_to_zero(make):
    g = regge(mesh := make(), 1)
    V = lowest(mesh)
    assert largest(lift_curvature(g, V)) < 1e-9
    assert largest(lift_curvature(g, V, bcs=fd.DirichletBC(V, 0, 1))) < 1e-9


def sphere_errors(degree, boxes, known):
    x = fd.SpatialCoordinate(mesh := box(2, boxes))
    V = DoubleFormSpace(mesh, degree, 0, 0, 0)
    bcs = fd.DirichletBC(V, 1, "on_boundary") if known else None
    K = lift_curvature(regge(mesh, degree, 4 / (1 + fd.dot(x, x)) ** 2), V, bcs=bcs)
    return fd.norm(K - 1)


@pytest.mark.parametrize(
    ("degree", "known", "rate"), [(2, True, 3.8), (2, False, 1.5), (1, False, 1)]
)
def test_the_rates_of_a_plain_interpolant(degree, known, rate):
    coarse, fine = (sphere_errors(degree, boxes, known) for boxes in (8, 16))
    assert np.log2(coarse / fine) == pytest.approx(rate, abs=0.15)


def ramp(boxes, c):
    return regge(mesh := box(2, boxes), 1, c + fd.SpatialCoordinate(mesh)[0])


def test_the_quadrature_follows_the_metric_or_refuses_it():
    for c in (1, 0.1):
        assert total(functional(ramp(2, fd.Constant(c)))) == pytest.approx(2 * np.pi, abs=1e-8)
    for compute in (functional, regge_action, lambda g: lift_curvature(g, lowest(mesh_of(g)))):
        with pytest.raises(ValueError, match=r"varies too strongly .* Refine the mesh"):
            compute(ramp(2, fd.Constant(0.001)))
    assert total(functional(ramp(64, fd.Constant(0.001)))) == pytest.approx(2 * np.pi, abs=1e-8)


def test_a_gentle_wave_that_the_cells_do_not_resolve():
    x, _ = fd.SpatialCoordinate(box(2))
    frequency = fd.Constant(50)
    g = (1 + 1e-4 * fd.sin(frequency * x)) * fd.Identity(2)
    assert total(functional(g)) == pytest.approx(2 * np.pi, abs=1e-8)


@pytest.mark.parametrize("factor", [-1, 0, np.nan, "steep"])
def test_a_metric_that_turns_bad_gives_no_number(factor):
    c = fd.Constant(1)
    g = ramp(2, c)
    x = fd.SpatialCoordinate(mesh_of(g))[0]
    form = functional(g)
    action = regge_action(g)
    volume = Metric(g).volume_density * fd.dx(degree=4)
    good = g.dat.data.copy()
    if factor == "steep":
        g.interpolate((c.assign(0.001) + x) * fd.Identity(2))
    else:
        g.dat.data[:] *= factor
        assert np.isnan(fd.assemble(volume))
    assert np.isnan([total(form), fd.assemble(action)]).all()
    assert np.isnan(fd.assemble(fd.derivative(form, g)).M.values).any()
    g.dat.data[:] = 2 * good
    assert total(form) == pytest.approx(2 * np.pi, abs=1e-9)


def test_a_space_time_that_turns_null_or_irregular_gives_no_number():
    mesh = SpacetimeMesh([2], [0, 0], [0.6, 1])
    edges = np.diff(edge_endpoints(mesh), axis=1)[:, 0]
    g = metric_from_squared_lengths(mesh, edges**2 @ [-1, 1])
    form = functional(g, signature="lorentzian")
    light = (edges[:, 1].max() / edges[:, 0].max()) ** 2
    for signs, is_good in (([-1.1, 1], True), ([1, 1], False), ([-light, 1], False)):
        g.dat.data[:] = edges**2 @ signs
        assert np.isfinite(total(form)) == is_good


@pytest.mark.parallel(3)
def test_a_folded_mesh_is_refused_whenever_it_was_folded():
    g = regge(mesh := box(2, 4), 1)
    form = functional(g)
    points = mesh.coordinates.dat.data
    points[abs(points - 0.5).sum(axis=1) < 1e-9] += [0.4, 0]
    assert np.isnan(total(form))
    for compute in (
        lambda: lift_curvature(g, lowest(mesh)),
        lambda: functional(g),
        lambda: incompatibility_form(g, fd.TestFunction(lowest(mesh))),
    ):
        with pytest.raises(ValueError, match="folded over"):
            compute()


@pytest.mark.parallel(3)
def test_ranks_agree_on_the_quadrature_also_if_one_has_no_cells():
    assert total(functional(ramp(1, fd.Constant(0.2)))) == pytest.approx(2 * np.pi, abs=1e-8)
    with pytest.raises(ValueError, match="varies too strongly"):
        functional(ramp(1, fd.Constant(0.001)))
    g = ramp(1, fd.Constant(2))
    assert np.isfinite(largest(lift_curvature(g, lowest(mesh_of(g)))))


def test_a_torus_that_is_too_narrow_is_refused():
    with pytest.raises(ValueError, match="at least three cells"):
        functional(regge(fd.PeriodicUnitCubeMesh(2, 3, 3), 0))


FAN = [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 1]]


def fan(width, slant=0):
    tip = (1 + slant * width) * np.array([0.6, 0.8]) + width * np.array([-0.8, 0.6])
    return np.array([[0, 0], [0.6, 0.8], tip, [-1, 0.2], [0.3, -1]])


def inner_values(mesh):
    values = fd.assemble(functional(regge(mesh, 0))).dat.data
    return np.delete(values, lowest(mesh).boundary_nodes("on_boundary"))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e3])
def test_a_flat_fan_with_a_needle_is_flat(unit):
    assert abs(inner_values(from_cells(unit * fan(1e-7), FAN))).max() < 1e-8
    points = np.vstack([np.pad(fan(1e-7), ((0, 0), (0, 1))), [[0, 0, 1], [0, 0, -1]]])
    solid = from_cells(unit * points, [[*cell, apex] for cell in FAN for apex in (5, 6)])
    assert unit * abs(inner_values(solid)).max() < 1e-8


def test_thin_cells_are_right_until_round_off_refuses_them():
    assert abs(inner_values(fd.BoxMesh(2, 2, 2, 1, 1e-3, 1e-3))).max() < 1e-5
    with pytest.raises(ValueError, match="round-off spoils its angles"):
        inner_values(fd.BoxMesh(2, 2, 2, 1, 1e-7, 1e-7))
    plate = fd.BoxMesh(2, 2, 2, 1, 1, 1e-5)
    with pytest.raises(ValueError, match="round-off spoils the mass matrix"):
        lift_curvature(regge(plate, 0), lowest(plate))


def test_a_lifting_on_slivers_goes_on_only_when_told_to():
    mesh = from_cells([[0, 0], [1, 0], [0.5, 0.01], [0.5, 1]], [[0, 1, 2], [0, 2, 3], [1, 2, 3]])
    with pytest.raises(ValueError, match="allow_slivers=True"):
        lift_curvature(regge(mesh, 1), lowest(mesh))
    assert largest(lift_curvature(regge(mesh, 1), lowest(mesh), allow_slivers=True)) < 1e-8


@contextmanager
def lifting_options(**options):
    database = fd.PETSc.Options("lifting_")
    for name, value in options.items():
        database[name] = value
    try:
        yield
    finally:
        for name in options:
            del database[name]


def test_the_options_of_a_lifting_take_effect():
    g = ramp(4, fd.Constant(1))
    V = lowest(mesh_of(g))
    expected = lift_curvature(g, V)
    for parameters in (None, {"ksp_type": "cg", "pc_type": "jacobi"}):
        with lifting_options(ksp_max_it=1), pytest.raises(fd.ConvergenceError):
            lift_curvature(g, V, solver_parameters=parameters)
        # One step is enough only if the factorisation is used.
        with lifting_options(ksp_max_it=2, pc_type="lu"):
            found = lift_curvature(g, V, solver_parameters=parameters)
        assert fd.errornorm(expected, found) < 1e-10

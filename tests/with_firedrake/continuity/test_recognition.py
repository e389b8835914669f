"""An expression is accepted only if it is known to be continuous enough, and then it is right."""

import sys

import firedrake as fd
import numpy as np
import programs
import pytest
from sample_meshes import at_vertices, box, curved, facet_traces, random_function, sphere
from spaces import Space
from ufl.domain import extract_unique_domain as mesh_of

from finat_glue import (
    DoubleFormField,
    DoubleFormSpace,
    Metric,
    assume_continuous,
    cell_interpolant,
    derivative_form,
)
from finat_glue.continuity.recognition import recognise
from finat_glue.curvature import curvature_form, incompatibility_form


def fields(mesh):
    def make(family, degree, space=fd.FunctionSpace):
        return random_function(space(mesh, family, degree), degree)

    dim = mesh.topological_dimension
    turned = {"rotate": "both"} if dim == 2 else {}
    return {
        "x": fd.SpatialCoordinate(mesh),
        "w": make("CG", 2),
        "step": make("DG", 0),
        "u": make("CG", 1, fd.VectorFunctionSpace),
        "E": make("N1curl", 1),
        "B": make("RT", 1),
        "g": random_function(DoubleFormSpace(mesh, 0, 1, 1, 0)),
        "M": random_function(DoubleFormSpace(mesh, 0, dim - 1, dim - 1, 0, **turned)),
        "I": fd.Identity(mesh.geometric_dimension),
    }


def green_strain(u):
    F = fd.Identity(len(u)) + fd.grad(u)
    return F.T * F - fd.Identity(len(u))


def strains(x, w, step, u, E, B, g, M, I):  # noqa: E741
    """Return matrices whose tangential part is continuous, and matrices where it is not."""
    mixed = fd.Function(g.function_space() * u.function_space() * step.function_space())
    for part, value in zip(mixed.subfunctions, (g, u, step), strict=True):
        part.assign(value)
    h, v, jumping = fd.split(mixed)
    i, j = fd.indices(2)
    good = [
        fd.sym(g) + 2 * g.T,
        fd.exp(w) * g / (2 + fd.sin(x[0])) + I,
        fd.sym(fd.grad(u)),
        green_strain(u),
        fd.outer(fd.grad(w), E),
        fd.grad(fd.grad(fd.sin(x[0] * x[1]))) * fd.tr(fd.grad(x * x[0])),
        fd.as_tensor(E[i] * E[j], (i, j)),
        v[0] * h + fd.nabla_grad(v),
        fd.conditional(fd.Constant(1) > 0, g, I),
        cell_interpolant(w * I, g.function_space()),
    ]
    bad = [
        (step + 1) * g,
        jumping * h,
        h[0, 0] * I,
        fd.tr(g) * I,
        g * g,
        fd.dev(g),
        fd.inv(g),
        g + M,
        fd.sym(M),
        fd.grad(u) * fd.grad(u).T,
        fd.div(u) * I,
        w.dx(0) * I,
        fd.outer(B, E),
        fd.conditional(step > 0, g, I),
        cell_interpolant(step * I, g.function_space()),
        fd.CellVolume(mesh_of(u)) * step * I,
    ]
    return good, bad


def test_what_is_known_agrees_with_the_jumps():
    mesh = box(2)
    good, bad = strains(**fields(mesh))
    values = at_vertices(fd.as_tensor([*good, *bad]), mesh)
    space = fd.TensorFunctionSpace(mesh, "DG", 1, variant="equispaced")
    for number, strain in enumerate([*good, *bad]):
        f = fd.Function(space)
        f.dat.data[f.cell_node_map().values] = values[:, :, number]
        is_continuous = abs(facet_traces(Space(2, 1, 1, (0, 1)), f)[0]).max() < 1e-10
        assert recognise(strain, mesh).has_trace((1, 1, None), mesh) == is_continuous, number
        assert is_continuous == (number < len(good)), number


@pytest.mark.quick
@pytest.mark.parametrize("make", [lambda: box(3, 1), lambda: curved(2)])
def test_curvature_forms_refuse_what_may_jump(make):
    mesh = make()
    k = mesh.topological_dimension - 2
    good, bad = strains(**fields(mesh))
    test = fd.TestFunction(DoubleFormSpace(mesh, 1, k, k, 0))
    assert all(recognise(each, mesh).has_trace((1, 1, None), mesh) for each in good)
    for strain in bad:
        for form in (incompatibility_form, curvature_form):
            with pytest.raises(ValueError, match=r"may jump.*assume_continuous"):
                form(strain, test)


@pytest.mark.quick
def test_a_step_is_refused_however_it_is_written():
    mesh = box(2, 4)
    x, _ = fd.SpatialCoordinate(mesh)
    one = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
    step = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    ramp = fd.Function(one)
    flux = fd.Function(DoubleFormSpace(mesh, 2, 1, 2, 1))
    for factor in (
        step + 1,
        fd.conditional(x > 0.5, 1, 0),
        fd.sign(x - 0.5),
        (x - 0.5) / abs(x - 0.5),
        fd.atan2(x - 0.5, -1),
        ramp.dx(0),
        fd.max_value(x, 0.5).dx(0),
        fd.Function(fd.FunctionSpace(mesh, "Morley", 2)),
    ):
        for field in (factor * one, factor * DoubleFormField(one)):
            with pytest.raises(ValueError, match="trace of phi is not continuous"):
                derivative_form(field, flux, "left")


def test_the_advice_for_a_kink_gives_its_weight():
    mesh = box(2, 4)
    x, _ = fd.SpatialCoordinate(mesh)
    V = fd.FunctionSpace(mesh, "CG", 2)
    M = fd.Function(DoubleFormSpace(mesh, 1, 1, 1, 0, rotate="both"))
    M.interpolate(fd.as_matrix([[1 - abs(2 * x - 1), 0], [0, 0]]))
    for kinked in (abs(x - 0.5), fd.Function(fd.FunctionSpace(mesh, "CG", 1, variant="iso"))):
        with pytest.raises(ValueError, match=r"kink inside a cell.*interpolate it"):
            derivative_form(kinked, M, "both")
    kink = fd.Function(V).interpolate(abs(x - 0.5))
    assert fd.assemble(derivative_form(kink, M, "both")) == pytest.approx(2)
    # The user knows that this broken field is continuous.
    broken = fd.Function(fd.FunctionSpace(mesh, "DG", 2)).interpolate(kink)
    for trusted in (assume_continuous(broken), assume_continuous(DoubleFormField(broken))):
        assert fd.assemble(derivative_form(trusted, M, "both")) == pytest.approx(2)


@pytest.mark.parametrize("wrap", [lambda S: S, lambda S: DoubleFormField(S, 1, 1)])
def test_the_plate_with_the_symmetric_part_of_its_moments(wrap):
    mesh = box(2, 16)
    W = DoubleFormSpace(mesh, 1, 1, 1, 0, rotate="both") * fd.FunctionSpace(mesh, "CG", 2)
    (M, w), (S, v) = fd.TrialFunctions(W), fd.TestFunctions(W)
    state = fd.Function(W)
    a = fd.inner(M, S) * fd.dx - derivative_form(w, wrap(fd.sym(S)), "both")
    a -= derivative_form(v, wrap(fd.sym(M)), "both")
    fd.solve(a == -v * fd.dx, state, bcs=fd.DirichletBC(W.sub(1), 0, "on_boundary"))
    assert state.sub(1).dat.data.max() == pytest.approx(1.265e-3, rel=1e-3)


@pytest.mark.quick
def test_which_form_it_is_survives_sums_factors_and_transposes():
    plane = fields(box(2))
    space = fields(box(3, 1))
    flow = fd.Function(DoubleFormSpace(mesh_of(plane["w"]), 1, 1, 1, 0, rotate="right"))
    lopsided = fd.Function(DoubleFormSpace(mesh_of(space["w"]), 1, 2, 1, 0))
    upper = fd.Function(DoubleFormSpace(mesh_of(space["w"]), 1, 0, 2, 2))
    for value, expected in [
        (plane["w"] * fd.sym(plane["M"]).T / 2 + plane["I"], (1, 1, "both")),
        (flow.T, (1, 1, "left")),
        (fd.dev(flow) - flow, (1, 1, "right")),
        (fd.perp(plane["E"]) + fd.curl(plane["w"]), (1, 0, "left")),
        (lopsided.T, (1, 2, None)),
        (-upper * space["w"] + space["u"], (0, 2, None)),
        (fd.curl(space["E"]) + space["B"], (2, 0, None)),
    ]:
        mesh = mesh_of(value)
        known = recognise(value, mesh)
        assert known.form(mesh.topological_dimension) == expected
        assert known.has_trace(expected, mesh)


@pytest.mark.parametrize(("rotate", "family"), [("both", "N2curl"), ("right", "BDM")])
def test_a_lagrange_vector_is_a_displacement_or_a_velocity(rotate, family):
    mesh = box(2)
    u = fields(mesh)["u"]
    tau = random_function(DoubleFormSpace(mesh, 1, 1, 1, 0, rotate=rotate))
    same = fd.Function(fd.FunctionSpace(mesh, family, 1)).interpolate(u)
    expected = fd.assemble(derivative_form(same, tau, "right"))
    assert fd.assemble(derivative_form(u, tau, "right")) == pytest.approx(expected, rel=1e-11)
    assert abs(fd.assemble(derivative_form(tau, u, "right"))) == pytest.approx(abs(expected))


def test_a_plain_matrix_in_the_plane_must_say_what_it_is():
    mesh = box(2)
    x, y = fd.SpatialCoordinate(mesh)
    v = random_function(fd.FunctionSpace(mesh, "CG", 2))
    fd.DirichletBC(v.function_space(), 0, "on_boundary").apply(v)
    matrix = fd.as_matrix([[y**2 + 3 * x**2, 0], [0, 0]])
    with pytest.raises(TypeError, match=r"DoubleFormField\(phi, 1, 1\)"):
        derivative_form(matrix, v, "both")
    for rotate, second_derivatives in ((None, 2), ("both", 6)):
        form = derivative_form(DoubleFormField(matrix, 1, 1, rotate=rotate), v, "both")
        assert fd.assemble(form) == pytest.approx(second_derivatives * fd.assemble(v * fd.dx))


def test_strains_and_metrics_that_are_plainly_fine():
    mesh = box(2)
    u = fields(mesh)["u"]
    V = fd.FunctionSpace(mesh, "CG", 1)
    v = fd.TestFunction(V)
    inside = fd.DirichletBC(V, 0, "on_boundary")
    g = fd.Function(DoubleFormSpace(mesh, 0, 1, 1, 0)).interpolate(fd.Identity(2))
    for form in (
        incompatibility_form(fd.sym(fd.grad(u)), v),
        incompatibility_form(fd.grad(u), v),
        curvature_form(fd.sym(g) + green_strain(0.02 * u), v),
        curvature_form(Metric(g).tensor, v),
        curvature_form(DoubleFormField(g).transpose().proxy(), v),
    ):
        assert fd.assemble(form, bcs=inside).dat.norm < 1e-11


def test_on_a_surface_a_continuous_vector_has_no_continuous_flux():
    mesh = sphere(0, orientation=1)
    u = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    test = fd.TestFunction(DoubleFormSpace(mesh, 0, 1, 1, 0, rotate="both"))
    assert derivative_form(u, test, "right").arguments() == (test,)
    with pytest.raises(ValueError, match="trace of phi is not continuous"):
        derivative_form(DoubleFormField(u, 1, 0, rotate="left"), test, "right")


@pytest.mark.parallel(3)
def test_on_a_periodic_mesh_a_function_of_the_coordinates_must_be_periodic():
    mesh = fd.PeriodicUnitSquareMesh(4, 4)
    x, _ = fd.SpatialCoordinate(mesh)
    one = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
    frequency = fd.Constant(2 * np.pi)
    g = (3 + fd.sin(frequency * x)) * fd.Identity(2)
    assert abs(fd.assemble(curvature_form(g, one))) < 1e-9
    frequency.assign(1)
    with pytest.raises(ValueError, match="jumps between the glued sides"):
        curvature_form(g, one)
    with pytest.raises(ValueError, match="jumps between the glued sides"):
        derivative_form(x * one, fd.TestFunction(DoubleFormSpace(mesh, 1, 1, 2, 1)), "left")


STEPS = """
import irksome
from firedrake import *
from finat_glue import DoubleFormSpace, derivative_form, ds_cell

mesh = UnitSquareMesh(2, 2)
W = DoubleFormSpace(mesh, 1, 1, 1, 0, rotate="both") * FunctionSpace(mesh, "CG", 2)
state, t = Function(W), Constant(0)
(M, w), (S, v), x = split(state), TestFunctions(W), SpatialCoordinate(mesh)
speed = (x[0] * x[1]) ** 2
rate = Function(W.sub(1)).interpolate(speed)
F = inner(irksome.Dt(M), S) * dx - derivative_form(irksome.Dt(w), S, "both")
F += (irksome.Dt(w) - rate) * v * dx + (irksome.Dt(w) - rate) * v * ds_cell
irksome.TimeStepper(F, irksome.BackwardEuler(), t, Constant(0.5), state).advance()
assert errornorm(0.5 * rate, state.sub(1)) < 1e-10
assert assemble(inner(M, S) * dx - derivative_form(w, S, "both")).dat.norm < 1e-9
assert norm(state.sub(0)) > 1
"""


def test_irksomes_time_derivative():
    """Irksome must be imported before any form is compiled, so this needs a process of its own."""
    programs.run(sys.executable, "-c", STEPS)

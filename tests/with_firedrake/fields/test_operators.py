"""The UFL operators, against the exact algebra and against vector calculus."""

import exact_forms
import firedrake as fd
import numpy as np
import pytest
from firedrake import pyplot
from matplotlib.figure import Figure
from sample_meshes import as_ufl, at_vertices, box, build, distance, random_function, sphere
from spaces import Space, spaces
from ufl.algorithms import expand_derivatives

from fiat_doubleforms import summands
from finat_glue import DoubleFormField, DoubleFormSpace, ds_cell

UNARY = [
    "transpose",
    "bianchi_sum",
    "bianchi_adjoint",
    "hodge_star",
    "derivative_left",
    "derivative_right",
]
#: All summands of each (p, q), with each rotation.
WHOLE = [
    s._replace(m=tuple(summands(*s[:3])))
    for dim in (1, 2, 3)
    for s in spaces(dim)
    if s.m == summands(*s[:3])[0]
]


def assert_equal(field, form, point):
    """UFL evaluates expressions in the coordinates itself, which spares a kernel for each."""
    value = expand_derivatives(field.proxy())
    computed = [value(tuple(point), component=i) for i in np.ndindex(value.ufl_shape)]
    exact = exact_forms.values(form, point[None])[0]
    assert (field.p, field.q, value.ufl_shape) == (form.p, form.q, exact.shape)
    assert np.allclose(computed, exact.ravel(), atol=1e-12)


@pytest.mark.parametrize("space", WHOLE, ids=str)
def test_operators_agree_with_the_exact_algebra(space):
    mesh = fd.UnitIntervalMesh(1) if space.dim == 1 else box(space.dim, 1)
    point = np.array([0.3, 0.7, 0.2][: space.dim])
    form = exact_forms.full_form(space, 2)
    value = as_ufl(form, mesh, space.rotate)
    field = DoubleFormField(value, space.p, space.q, rotate=space.rotate, mesh=mesh)
    for name in UNARY:
        exact = getattr(form, name)()
        if min(exact.p, exact.q) >= 0 and max(exact.p, exact.q) <= space.dim:
            assert_equal(getattr(field, name)(), exact, point)
        else:
            with pytest.raises(ValueError, match="There are no"):
                getattr(field, name)()
    for m in space.m:
        assert_equal(field.project(m), form.project(m), point)
    for p, q in ((1, 0), (1, 1)):
        if space.p + p <= space.dim and space.q + q <= space.dim:
            other = exact_forms.random_form(space.dim, p, q, 1)
            product = field.double_wedge(DoubleFormField(as_ufl(other, mesh), p, q))
            assert_equal(product, form.double_wedge(other), point)


@pytest.mark.quick
def test_classical_names_in_three_dimensions():
    mesh = box(3, 1)
    g = random_function(build(Space(3, 1, 1, 0), mesh, 2))
    s = random_function(build(Space(3, 2, 1, (0, 1)), mesh, 1))
    G = DoubleFormField(g)
    S = DoubleFormField(s)
    pairs = [
        (G.derivative_right().proxy()[0, :], fd.curl(g[0, :])),
        (S.derivative_left().proxy(), fd.nabla_div(s)),
        (S.project(0).proxy()[1, :], fd.dev(s)[1, :]),
        (G.double_wedge(G).proxy()[2, :], 2 * fd.cofac(g)[2, :]),
    ]
    ours, classical = (at_vertices(fd.as_tensor(side), mesh) for side in zip(*pairs, strict=True))
    assert np.allclose(ours, classical, rtol=1e-10)


def test_hodge_star_of_a_metric_in_itself():
    mesh = box(3, 1)
    g = fd.as_matrix([[2, 1, 0], [1, 3, 1], [0, 1, 4]]) * (1 + fd.SpatialCoordinate(mesh)[0])
    star = DoubleFormField(g, 1, 1).hodge_star(g).proxy()
    assert np.allclose(at_vertices(star - fd.cofac(g), mesh), 0)


@pytest.mark.parametrize("space", [Space(2, 1, 1, 0, "left"), Space(3, 2, 1, 0)], ids=str)
def test_trace_is_single_valued_and_is_the_exact_trace(space):
    mesh = box(space.dim, 1)
    V = build(space, mesh, 1)
    trace = DoubleFormField(random_function(V)).trace().proxy(space.rotate)
    jump = trace("+") - trace("-")
    assert fd.assemble(fd.inner(jump, jump) * fd.dS) < 1e-20

    # On the side x_0 = 0 the trace keeps the terms without dx_0.
    form = exact_forms.full_form(space, 1)
    kept = type(form)(*space[:3], {t: c for t, c in form.terms.items() if 0 not in t[1] + t[2]})
    f = fd.Function(V).interpolate(as_ufl(form, mesh, space.rotate))
    error = DoubleFormField(f).trace().proxy() - as_ufl(kept, mesh)
    assert kept
    assert fd.assemble(fd.inner(error, error) * fd.ds(1)) < 1e-24


def test_operators_on_a_curved_surface():
    mesh = sphere(0, degree=2)
    x = fd.SpatialCoordinate(mesh)
    identity = fd.Identity(3)
    g = DoubleFormField(identity, 1, 1, mesh=mesh)
    u = x[0] + x[1] * x[2]
    assert np.allclose(at_vertices(g.double_wedge(g).proxy(), mesh), 2)

    mesh.init_cell_orientations(x)
    # The metric is parallel only for the covariant derivative.
    assert np.allclose(at_vertices(g.derivative_left().proxy(), mesh), 0)
    turned = DoubleFormField(u, 0, 0).derivative_left().proxy("left")
    assert distance(turned, fd.cross(fd.grad(u), fd.CellNormal(mesh)), degree=2) < 1e-12


@pytest.mark.quick
def test_bad_input_is_refused():
    mesh = box(2, 1)
    with pytest.raises(ValueError, match="Give p and q"):
        DoubleFormField(mesh.coordinates)
    with pytest.raises(ValueError, match=r"has shape \(2, 2\)"):
        DoubleFormField(mesh.coordinates, 1, 1)
    with pytest.raises(ValueError, match="names no mesh"):
        DoubleFormField(fd.Identity(2), 1, 1)
    with pytest.raises(ValueError, match="the valid m"):
        DoubleFormField(fd.Identity(2), 1, 1, mesh=mesh).project(2)


def test_the_rotation_of_a_space_is_never_dropped():
    mesh = box(2, 2)
    x, y = fd.SpatialCoordinate(mesh)
    W = fd.FunctionSpace(mesh, "CG", 1) * DoubleFormSpace(mesh, 2, 1, 1, 0, rotate="both")
    z = fd.Function(W)
    M = z.sub(1).interpolate(fd.as_matrix([[y**2, x], [x, 1]]))
    part = fd.split(z)[1]

    def inc(*arguments, **options):
        field = DoubleFormField(*arguments, **options)
        return fd.assemble(field.derivative_left().derivative_right().proxy() * fd.dx)

    # For a rotated field that is div div.
    for value in (M, part, 2 * part - M / 3):
        assert [inc(value), inc(value, 1, 1)] == pytest.approx([0, 0], abs=1e-11)
    assert inc(part, 1, 1, rotate=None) == pytest.approx(2)
    assert DoubleFormField(fd.TestFunctions(W)[0]).p == 0
    with pytest.raises(ValueError, match="Give p and q"):
        DoubleFormField(part[0, :])


def test_a_field_in_place_of_an_expression_names_the_way_out():
    V = DoubleFormSpace(box(2, 1), 1, 1, 1, 0)
    f = fd.Function(V).interpolate(fd.Identity(2))
    F = DoubleFormField(f)
    assert fd.assemble(F.double_wedge(f).proxy() * fd.dx) == pytest.approx(2)
    assert fd.assemble(F.trace().inner(F) * ds_cell) == pytest.approx(4 + 2 * np.sqrt(2))
    for attempt, message in [
        (lambda: f.interpolate(F), "use its .proxy"),
        (lambda: fd.inner(F, f), "use its .proxy"),
        (lambda: fd.norm(F), "use its .proxy"),
        (lambda: fd.errornorm(f, F), "use its .proxy"),
        (lambda: F.trace() * fd.dx, "use its .proxy"),
        (lambda: F.double_wedge(fd.Constant([1, 2])), r"DoubleFormField\(value, p, q\)"),
        (lambda: pyplot.tripcolor(f, axes=Figure().subplots()), "Interpolate an entry"),
        (lambda: F.hodge_star(fd.diag(fd.as_vector([1, -1]))), "not symmetric positive definite"),
    ]:
        with pytest.raises((ValueError, TypeError, AttributeError), match=message):
            attempt()


@pytest.mark.quick
def test_a_field_is_a_value():
    mesh = box(3, 1)
    x = fd.SpatialCoordinate(mesh)
    V = DoubleFormSpace(mesh, 1, 2, 1, 0)
    f, g = (random_function(V, seed) for seed in (1, 2))
    F = DoubleFormField(f)
    G = DoubleFormField(g)
    total = sum([x[0] * F, -G / (2 + x[1]), np.float64(3) * F - G * fd.Constant(2)])
    assert distance(total.proxy(), (x[0] + 3) * f - g / (2 + x[1]) - 2 * g, degree=2) < 1e-11
    # The row of a flux is the axis that its 2-form leaves out.
    entries = fd.as_vector([F[(1, 2), 0], F[(0, 2), (1,)], F[(2, 0), 1], F[(1, 1), 2]])
    assert distance(entries, fd.as_vector([f[0, 0], -f[1, 1], f[1, 1], 0])) < 1e-11
    inner = F.interior_right(x).interior_left(fd.as_vector([0, 0, 1])).proxy()
    assert distance(inner, fd.cross(f * x, fd.as_vector([0, 0, 1]))) < 1e-11
    jump = F("+") - F("-")
    assert (
        fd.assemble(jump.trace().inner(jump) * fd.dS) < 1e-9 < fd.assemble(jump.inner(jump) * fd.dS)
    )
    assert "(2,1)-form in 3D, with continuous trace, on the side +" in repr(F("+"))
    for attempt, message in [
        (lambda: F + F.transpose(), "cannot be added"),
        (lambda: F + f, "Only a DoubleFormField"),
        (lambda: F * G, "double_wedge and inner"),
        (lambda: F[0, 1], r"as in \[\(0, 1\), \(0,\)\]"),
        (lambda: F("+")("-"), "restricted once"),
    ]:
        with pytest.raises((ValueError, TypeError, IndexError), match=message):
            attempt()


def test_the_two_sides_of_a_facet_on_a_surface():
    f = random_function(DoubleFormSpace(sphere(0), 1, 1, 1, 0))
    plus, minus = (DoubleFormField(f)(side) for side in "+-")
    assert fd.assemble((plus.trace().proxy() - minus.trace().proxy()) ** 2 * fd.dS) < 1e-20
    assert fd.assemble((plus[0, 2] - f("+")[0, 2]) ** 2 * fd.dS) < 1e-20
    with pytest.raises(ValueError, match="different tangent spaces"):
        plus - minus


def test_an_exact_form_on_a_mesh():
    mesh = fd.UnitCubeMesh(1, 1, 1)
    form = exact_forms.random_form(3, 2, 1, 2)
    assert distance(DoubleFormField.from_exact(form, mesh).proxy(), as_ufl(form, mesh)) < 1e-13
    form = exact_forms.random_form(3, 1, 0, 1)
    mesh = sphere(0, orientation=1)
    vector = as_ufl(form, mesh)
    n = fd.CellNormal(mesh)
    tangential = vector - fd.dot(vector, n) * n
    assert distance(DoubleFormField.from_exact(form, mesh).proxy(), tangential) < 1e-13
    with pytest.raises(ValueError, match=r"needs a DoubleForm on R\^2"):
        DoubleFormField.from_exact(form, fd.UnitSquareMesh(1, 1))

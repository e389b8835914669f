"""The interpolant inside a form, against Firedrake's interpolation and Taylor's theorem."""

import firedrake as fd
import numpy as np
import pytest
import tsfc
from sample_meshes import box, build, curved, distance, moebius_strip, random_function, sphere
from spaces import SPACES, VARIANTS, Space

from fiat_doubleforms import DoubleFormElement, simplex
from fiat_doubleforms.elements.polynomials import monomials
from finat_glue import (
    DoubleFormSpace,
    UnitTesseractMesh,
    cell_interpolant,
    double_form_element,
    ds_cell,
)
from finat_glue.elements.families import CELLS
from finat_glue.interpolants.rule import interpolation_rule

REGGE = Space(2, 1, 1, 0)


def broken(V):
    return fd.FunctionSpace(V.mesh(), fd.BrokenElement(V.ufl_element()))


def rough(V):
    """Return an expression with no symmetry and no continuity, which is not in the space."""
    shape = V.value_shape
    mesh = V.mesh()
    f = random_function(fd.TensorFunctionSpace(mesh, "DG", 0, shape=shape or (1,)))
    return (f if shape else f[0]) * fd.exp(sum(fd.SpatialCoordinate(mesh)))


def green_strain(u):
    return fd.sym(fd.grad(u)) + fd.grad(u).T * fd.grad(u) / 2


@pytest.mark.parametrize("space", [*SPACES, Space(4, 2, 2, 0), Space(4, 2, 1, 1)], ids=str)
def test_the_rule_of_every_space(space):
    rng = np.random.default_rng(0)
    for variant in VARIANTS if space.dim < 4 else ["integral"]:
        arguments = (1 if space.dim > 2 else 2, *space.pqm)
        options = {"variant": variant, "rotate": space.rotate}
        element = DoubleFormElement(simplex(space.dim), *arguments, **options)
        rule = interpolation_rule(double_form_element(CELLS[space.dim], *arguments, **options))
        values = rng.normal(size=(len(rule.points), *element.value_shape()))
        points = rng.dirichlet(np.ones(space.dim + 1), 5)[:, 1:]
        table = element.tabulate(0, points)[(0,) * space.dim]
        expected = np.tensordot(element.dual.apply(values[None])[0], table, axes=1)
        components = values.reshape(len(values), -1) @ rule.coframe.reshape(len(rule.frame), -1).T
        subscripts = "xaf,xf->af" if rule.weights.ndim == 3 else "xafg,xg->af"
        coefficients = np.einsum(subscripts, rule.weights, components)
        result = np.einsum(
            "af,ay,f...->...y", coefficients, monomials(rule.exponents, points), rule.frame
        )
        assert result == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    ("mesh", "space", "degree", "variant"),
    [
        pytest.param(lambda: curved(2), REGGE, 2, "integral(2)", marks=pytest.mark.quick),
        (lambda: curved(2), Space(2, 2, 2, 0), 1, "bubble"),
        (moebius_strip, REGGE._replace(rotate="both"), 0, None),
        (lambda: sphere(0, 2, orientation=1), Space(2, 2, 1, 0), 1, "geometric"),
        (lambda: box(3, 1), Space(3, 1, 1, (0, 1)), 1, None),
        (lambda: UnitTesseractMesh(1, 1, 1, 1), Space(4, 1, 1, 0), 0, None),
    ],
    ids=["curved", "scalar", "one-sided", "oriented", "two summands", "4D"],
)
def test_it_is_the_interpolant_in_the_broken_space(mesh, space, degree, variant):
    V = build(space, mesh(), degree, variant=variant)
    value = rough(V)
    expected = fd.Function(broken(V)).interpolate(value)
    assert distance(cell_interpolant(value, V), expected, degree=2 * degree) < 1e-11


def test_taylors_theorem_to_second_order():
    mesh = box(2, 3)
    V = build(REGGE, mesh, 1)
    U = fd.VectorFunctionSpace(mesh, "CG", 2)
    u = random_function(U)
    direction = random_function(U, 1)
    strain = fd.Function(broken(V))
    interpolant = cell_interpolant(green_strain(u), V)
    energy = fd.inner(interpolant, interpolant) * fd.dx
    first = fd.derivative(energy, u)
    with direction.dat.vec_ro as d, fd.assemble(first).dat.vec_ro as gradient:
        slope = gradient.dot(d)
        bend = (fd.assemble(fd.derivative(first, u)).petscmat @ d).dot(d)

    def independent_energy(step):
        strain.interpolate(green_strain(fd.Function(U).assign(u + float(step) * direction)))
        return fd.assemble(fd.inner(strain, strain) * fd.dx)

    steps = np.array([1e-3, 5e-4, 2.5e-4])
    changes = np.array([*map(independent_energy, steps)]) - independent_energy(0)
    remainders = changes - steps * slope - steps**2 * bend / 2
    assert np.log2(remainders[:-1] / remainders[1:]) == pytest.approx([3, 3], abs=0.02)


def test_a_trial_function_on_facets_and_under_a_gradient():
    mesh = box(2)
    V = DoubleFormSpace(mesh, 1, 1, 0, 0)
    U = build(REGGE, mesh, 2) * fd.FunctionSpace(mesh, "DG", 0)
    w = fd.Function(U)
    x = fd.SpatialCoordinate(mesh)
    w.sub(0).assign(random_function(U[0]))
    v = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))

    def form(e):
        cells = fd.inner(fd.rot(e), v) * fd.dx + fd.inner(e[0], v) * ds_cell
        return cells + fd.inner(e("+")[0] + 3 * e("-")[1], v("-")) * fd.dS

    expected = fd.assemble(form(fd.Function(broken(V)).interpolate(w.sub(0) * x)))
    matrix = fd.assemble(form(cell_interpolant(fd.TrialFunctions(U)[0] * x, V)), mat_type="aij")
    with w.dat.vec_ro as vector:
        assert (matrix.petscmat @ vector).array == pytest.approx(expected.dat.data, abs=1e-11)


def test_second_derivatives_on_curved_cells():
    """No field in the form shows that it holds a double form, whose derivatives need a patch."""
    mesh = curved(2)
    V = DoubleFormSpace(mesh, 1, 1, 0, 0)
    x = fd.SpatialCoordinate(mesh)
    value = fd.as_vector([x[1] ** 3, x[0] * x[1]])
    expected, result = (
        fd.assemble(each[0].dx(1).dx(1) * fd.dx(degree=2))
        for each in (fd.Function(broken(V)).interpolate(value), cell_interpolant(value, V))
    )
    assert result == pytest.approx(expected, rel=1e-11)


def test_nesting_variables_and_shape_derivatives():
    mesh = fd.UnitIntervalMesh(1)
    linear, quadratic = (DoubleFormSpace(mesh, k, 0, 0, 0) for k in (1, 2))
    X = fd.SpatialCoordinate(mesh)
    c = fd.variable(fd.Constant(3))
    # The inner interpolant is c² x, and the outer one is exact.
    square = cell_interpolant(cell_interpolant(c**2 * X[0] ** 5, linear) ** 2, broken(quadratic))
    assert fd.assemble(square * fd.dx) == pytest.approx(3**4 / 3)
    assert fd.assemble(fd.diff(square, c) * fd.dx) == pytest.approx(4 * 3**3 / 3)
    # On an interval of length l the integral is c⁴ l¹¹ / 3.
    stretching = fd.derivative(square * fd.dx, X, mesh.coordinates.copy(deepcopy=True))
    assert fd.assemble(stretching) == pytest.approx(11 * 3**4 / 3)


def test_it_compiles_in_complex_mode():
    mesh = box(2)
    U = fd.FunctionSpace(mesh, "CG", 2)
    V = DoubleFormSpace(mesh, 1, 1, 0, 0)
    u, v = (
        cell_interpolant(fd.grad(each), V) for each in (fd.TrialFunction(U), fd.TestFunction(U))
    )
    parameters = {"scalar_type": np.dtype(complex), "scalar_type_c": "double complex"}
    (kernel,) = tsfc.compile_form(fd.inner(u, v) * fd.dx, parameters=parameters)
    assert "conj" in str(kernel.ast)


def test_refusals():
    mesh = box(2)
    V = build(REGGE, mesh, 1)
    x = fd.SpatialCoordinate(mesh)
    n = fd.FacetNormal(mesh)
    value = fd.outer(x, x)
    elsewhere = fd.SpatialCoordinate(box(2))
    for expression, space, message in [
        (x, V, r"shape \(2,\) into \(2, 2\)"),
        (value * x[fd.Index()], V, "free indices"),
        (value("+"), V, "one cell at a time"),
        (fd.outer(n, n), V, "no FacetNormal"),
        (fd.outer(elsewhere, elsewhere), V, "on one mesh"),
        (2 * fd.interpolate(value, V), V, "cannot see through Interpolate"),
        (value, fd.FunctionSpace(mesh, "Regge", 1), "needs one DoubleFormSpace"),
        (value, V * V, "needs one DoubleFormSpace"),
    ]:
        with pytest.raises(ValueError, match=message):
            cell_interpolant(expression, space)
    with pytest.raises(TypeError, match="not a FiniteElement"):
        cell_interpolant(value, V.ufl_element())

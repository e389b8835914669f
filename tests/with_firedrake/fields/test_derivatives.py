"""The distributional derivatives: adjoints, smooth fields, and the forms that they replace."""

import os
from itertools import product

import firedrake as fd
import firedrake.adjoint
import numpy as np
import pyadjoint
import pytest
import tsfc
from sample_meshes import box, curved, moebius_strip, random_function, sphere

from fiat_doubleforms import kuhn_grid, summands
from finat_glue import (
    DoubleFormField,
    DoubleFormSpace,
    SimplexMesh,
    derivative_form,
    ds_cell,
    solver_options,
)
from finat_glue.curvature import curvature_form, incompatibility_form

RAISED = {"left": (1, 0), "right": (0, 1), "both": (1, 1)}


def perturbed(dim):
    return SimplexMesh(
        kuhn_grid(dim, [3, 2, 2, 1][:dim] if dim < 4 else [2, 1, 1, 1], perturbation=0.1)
    )


def whole(mesh, p, q, degree=1, rotate=None):
    m = tuple(summands(mesh.topological_dimension, p, q))
    return DoubleFormSpace(mesh, degree, p, q, m, rotate=rotate)


def dual(dim, p, q, side):
    return dim - p - RAISED[side][0], dim - q - RAISED[side][1]


def assert_adjoint(phi, psi, side, **options):
    """Stokes' theorem gives one sign, and exchanging the factors of the wedge another."""
    first, second = (DoubleFormField(each) for each in (phi, psi))
    p, q = (first.p, first.q)
    P, Q = (second.p, second.q)
    a, b = RAISED[side]
    sign = (-1) ** (a * (p + 1) + b * (q + 1) + p * (P + a) + q * (Q + b))
    ours, theirs = (
        fd.assemble(derivative_form(*pair, side, **options)) for pair in ((phi, psi), (psi, phi))
    )
    assert abs(ours) > 1e-3
    assert ours == pytest.approx(sign * theirs, rel=1e-9)


def pairs(dim):
    """One of each pair and its dual. The right derivative is the left one of the transposes."""
    for side, p, q in product(("left", "both"), range(dim), range(dim + 1)):
        other = dual(dim, p, q, side)
        if min(other) >= 0 and (p, q) <= other:
            yield pytest.param(
                dim, p, q, side, marks=[pytest.mark.quick] * ((dim, p, q) == (2, 0, 0))
            )


#: Compiling takes too long for all pairs in each run. In 3D, inc has tests of its own.
HIGHER = [(3, 1, 1, "left"), (3, 1, 2, "both"), (4, 3, 1, "right")]
if os.environ.get("ALL_PAIRS"):
    HIGHER = [*pairs(3), *pairs(4)]


@pytest.mark.parametrize(("dim", "p", "q", "side"), [*pairs(1), *pairs(2), *HIGHER])
def test_each_pair_is_the_adjoint_of_its_dual(dim, p, q, side):
    mesh = perturbed(dim)
    degree = 2 if dim < 3 else 1
    spaces = (whole(mesh, *each, degree) for each in ((p, q), dual(dim, p, q, side)))
    assert_adjoint(*map(random_function, spaces, (1, 2)), side)


def smooth_field(mesh, p, q):
    x = fd.SpatialCoordinate(mesh)
    size = mesh.geometric_dimension
    rng = np.random.default_rng(0)
    a, b = (fd.Constant(rng.normal(size=(size,) * (p + q))) for _ in range(2))
    return DoubleFormField.from_tensor(x[0] ** 2 * x[1] * a + x[size - 1] * x[0] * b, p, q)


def assert_is_classical(mesh, p, q, side, degree=None):
    phi = smooth_field(mesh, p, q)
    V = whole(mesh, *dual(mesh.topological_dimension, p, q, side))
    psi = random_function(V)
    slope = phi
    if mesh.comm.allreduce(mesh.exterior_facets.set.size):
        fd.DirichletBC(V, 0, "on_boundary").apply(psi)
    slope = slope.derivative_right() if side != "left" else slope
    slope = slope.derivative_left() if side != "right" else slope
    expected = fd.assemble(slope.double_wedge(psi).proxy() * fd.dx(degree=degree or 4))
    assert abs(expected) > 1e-3
    found = fd.assemble(derivative_form(phi, psi, side, quadrature_degree=degree))
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("dim", "p", "q", "side"), [(2, 1, 1, "right"), (2, 1, 1, "both")])
def test_for_a_smooth_field_it_is_the_classical_derivative(dim, p, q, side):
    assert_is_classical(perturbed(dim), p, q, side)


def test_on_curved_cells():
    mesh = curved(2)
    strain = random_function(DoubleFormSpace(mesh, 0, 1, 1, 0))
    assert_adjoint(strain, random_function(whole(mesh, 0, 0)), "both", quadrature_degree=12)
    assert_is_classical(mesh, 1, 0, "both", degree=12)


def pairing_by_hand(vector, M, n, degree=None):
    """Return ⟨∇vector, M⟩, for an M with a continuous normal-normal part."""
    on_facets = fd.dot(n, M * n) * fd.dot(vector, n) * ds_cell(degree=degree)
    return fd.inner(fd.grad(vector), M) * fd.dx(degree=degree) - on_facets


@pytest.mark.parametrize(
    ("make", "p", "side"), [(moebius_strip, 1, "right"), (lambda: sphere(0, degree=2), 0, "both")]
)
def test_on_surfaces(make, p, side):
    """The strip has no orientation, and the sphere curved cells."""
    mesh = make()
    field = random_function(whole(mesh, p, 0))
    n = fd.FacetNormal(mesh)
    M = fd.TestFunction(DoubleFormSpace(mesh, 0, 1, 1, 0, rotate="both"))
    by_hand = pairing_by_hand(field if p else fd.grad(field), M, n, degree=4)
    assert_same(derivative_form(field, M, side, quadrature_degree=4), by_hand)
    with pytest.raises(ValueError, match="differ by the curvature"):
        derivative_form(fd.Function(whole(mesh, 1, 0)), fd.Function(whole(mesh, 0, 1)), "both")


def assert_same(first, second, bcs=None):
    ours, expected = (fd.assemble(each, bcs=bcs).dat.data_ro for each in (first, second))
    assert abs(ours - expected).max() < 1e-10 * abs(expected).max()


def test_the_classical_methods_with_firedrakes_own_elements():
    mesh = perturbed(2)
    n = fd.FacetNormal(mesh)
    grad = fd.grad
    dx = fd.dx
    u, w, flow = (random_function(fd.FunctionSpace(mesh, f, 2)) for f in ("N1curl", "CG", "RT"))
    M, S = (fd.TestFunction(fd.FunctionSpace(mesh, family, 1)) for family in ("HHJ", "GLS2"))
    for field, side, vector in ((u, "right", u), (w, "both", grad(w))):
        assert_same(derivative_form(field, M, side), pairing_by_hand(vector, M, n))
    slip = flow - fd.dot(flow, n) * n
    by_hand = fd.inner(grad(flow), S) * dx - fd.dot(slip, S * n) * ds_cell
    assert_same(derivative_form(flow, S, "right"), -by_hand)


@pytest.mark.parametrize("make", [lambda: sphere(0), lambda: perturbed(3)])
def test_inc_is_the_linearised_curvature(make):
    mesh = make()
    k = mesh.topological_dimension - 2
    strain = random_function(DoubleFormSpace(mesh, 1, 1, 1, 0))
    V = DoubleFormSpace(mesh, 1, k, k, 0)
    # On the boundary, the other form also has that boundary's curvature.
    inside = [fd.DirichletBC(V, 0, "on_boundary")] * k
    test = fd.TestFunction(V)
    assert_same(derivative_form(strain, test, "both"), incompatibility_form(strain, test), inside)


@pytest.mark.parallel(3)
def test_a_symmetric_gradient_is_compatible():
    mesh = perturbed(3)
    V = DoubleFormSpace(mesh, 1, 1, 1, 0)
    u = random_function(fd.VectorFunctionSpace(mesh, "CG", 2))
    slope = DoubleFormField(u, 1, 0).derivative_right()
    test = fd.TestFunction(V)
    inside = fd.DirichletBC(V, 0, "on_boundary")
    compatible = slope + slope.transpose()
    # The expression is accepted, and its interpolant shares the kernel of the other strain.
    assert derivative_form(compatible, test, "both").arguments() == (test,)
    symmetric, other = (
        fd.assemble(derivative_form(strain, test, "both"), bcs=inside).dat.norm
        for strain in (fd.Function(V).interpolate(compatible.proxy()), random_function(V))
    )
    assert symmetric < 1e-11 * other


def test_elasticity_in_four_dimensions():
    """A polynomial in the space is found exactly from its boundary values."""
    mesh = perturbed(4)
    x = fd.SpatialCoordinate(mesh)
    n = fd.FacetNormal(mesh)
    W = DoubleFormSpace(mesh, 1, 3, 3, 0) * DoubleFormSpace(mesh, 1, 1, 0, 0)
    (sigma, u), (tau, v) = fd.TrialFunctions(W), fd.TestFunctions(W)
    state = fd.Function(W)
    exact = fd.as_vector([x[1], 2 * x[1] + x[3], x[0], -x[2]])
    coupling = derivative_form(u, tau, "right") + derivative_form(v, sigma, "right")
    L = fd.dot(n, DoubleFormField(tau).hodge_star().proxy() * n) * fd.dot(exact, n) * fd.ds
    bc = fd.DirichletBC(W.sub(1), exact, "on_boundary")
    equation = fd.inner(sigma, tau) * fd.dx - coupling == L
    fd.solve(equation, state, bcs=bc, solver_parameters=solver_options("hybrid"))
    stress = DoubleFormField(state.sub(0)).hodge_star().proxy()
    assert fd.norm(stress - fd.sym(fd.grad(exact))) + fd.norm(state.sub(1) - exact) < 1e-9


def test_the_plates_pairing_in_four_dimensions():
    mesh = perturbed(4)
    w = random_function(DoubleFormSpace(mesh, 2, 0, 0, 0))
    n = fd.FacetNormal(mesh)
    test = fd.TestFunction(DoubleFormSpace(mesh, 0, 3, 3, 0))
    by_hand = pairing_by_hand(fd.grad(w), DoubleFormField(test).hodge_star().proxy(), n)
    assert_same(derivative_form(w, test, "both"), by_hand)


def test_it_is_differentiated_taped_and_condensed():
    mesh = box(2, 3)
    W = DoubleFormSpace(mesh, 1, 1, 1, 0, rotate="both") * fd.FunctionSpace(mesh, "CG", 2)
    state = fd.Function(W)
    load = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(300)
    M, w = fd.split(state)
    energy = (M**2 / 2 + load * w - 100 * w**4) * fd.dx - derivative_form(w, M, "both")
    bc = fd.DirichletBC(W.sub(1), 0, "on_boundary")
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            options = solver_options("hybrid")
            fd.solve(fd.derivative(energy, state) == 0, state, bcs=bc, solver_parameters=options)
            work = fd.assemble(derivative_form(w, M, "both"))
            reduced = pyadjoint.ReducedFunctional(work, pyadjoint.Control(load))
        finally:
            pyadjoint.pause_annotation()
        assert pyadjoint.taylor_test(reduced, load, load) == pytest.approx(2, abs=0.01)


def test_the_test_function_is_conjugated_on_either_side():
    mesh = box(2, 1)
    V = whole(mesh, 0, 0)
    W = whole(mesh, 1, 1)
    complex_mode = {"scalar_type": np.dtype(complex), "scalar_type_c": "double complex"}
    for first, second in ((fd.TrialFunction, fd.TestFunction), (fd.TestFunction, fd.TrialFunction)):
        assert tsfc.compile_form(
            derivative_form(first(V), second(W), "both"), parameters=complex_mode
        )


@pytest.mark.quick
def test_bad_pairs_name_the_space_to_use():
    mesh = box(3, 1)
    regge, edges = (fd.Function(DoubleFormSpace(mesh, 1, 1, q, 0)) for q in (1, 0))
    steps = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    broken, _ = fd.split(
        fd.Function(regge.function_space().broken_space() * steps.function_space())
    )
    fluxes = fd.Function(fd.FunctionSpace(mesh, "RT", 1))
    for phi, psi, side, message in [
        (regge, regge, "up", "side must be"),
        (regge, edges, "both", r"DoubleFormSpace\(mesh, degree, 1, 1, m\), with m in \[0, 1\]"),
        (fd.Function(whole(mesh, 2, 1)), fluxes, "left", r"DoubleFormField\(psi\).transpose"),
        (broken, regge, "both", "trace of phi is not continuous"),
        (regge, steps * regge, "both", "trace of psi is not continuous"),
        (DoubleFormField(fluxes, 1, 0), fd.Function(whole(mesh, 2, 2)), "right", "of phi is not"),
        (DoubleFormField(regge).hodge_star(), edges, "right", "trace of phi is not continuous"),
        (regge, fd.grad(fluxes)[0, :], "both", "not a"),
        (regge, fd.as_vector([1, 0, 0]), "both", r"DoubleFormField\(psi, 1, 1\)"),
        (DoubleFormField(steps, 3, 0), edges, "left", "has no derivative on the side 'left'"),
        (regge("+"), regge, "both", "one cell at a time"),
        (regge, fd.Function(whole(box(3, 1), 1, 1)), "both", "on one mesh"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            derivative_form(phi, psi, side)
    with pytest.raises(ValueError, match="The metric must lie in"):
        curvature_form(broken, regge)

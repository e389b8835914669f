"""Identities at a point, for a metric with no symmetry that is an expression."""

from functools import cache
from itertools import product
from math import factorial

import firedrake as fd
import numpy as np
import pytest
import ufl
from point_values import value_at
from sample_meshes import box

from finat_glue import DoubleFormField, Metric, UnitTesseractMesh

POINT = np.array([0.3, 0.7, 0.2, 0.5])
every_dimension = pytest.mark.parametrize("dim", [2, 3, 4])


@cache
def mesh_of(dim):
    return UnitTesseractMesh(1, 1, 1, 1) if dim == 4 else box(dim, 1)


def waves(dim, rank, seed):
    """Return a tensor whose entries are unrelated, as a function of the coordinates."""
    numbers = np.random.default_rng(seed).uniform(-2, 2, (dim,) * rank + (dim + 1,))
    return lambda x, sin: np.frompyfunc(sin, 1, 1)(numbers @ np.array([*x, 1], dtype=object))


def field(dim, rank, seed=1):
    entries = waves(dim, rank, seed)(fd.SpatialCoordinate(mesh_of(dim)), ufl.sin)
    return fd.as_tensor(entries.tolist()) if rank else entries


def form(dim, p, q, seed=1):
    return DoubleFormField.from_tensor(field(dim, p + q, seed), p, q)


def entries_of_the_metric(x, sin=np.sin):
    upper = np.triu(waves(len(x), 2, 0)(x, sin))
    return 2 * np.eye(len(x)) + (upper + upper.T) / 3


@cache
def metric(dim):
    x = fd.SpatialCoordinate(mesh_of(dim))
    return Metric(fd.as_tensor(entries_of_the_metric(x, ufl.sin).tolist()))


def at(expression, dim, normal=None):
    if isinstance(expression, DoubleFormField):
        expression = expression.proxy()
    return value_at(expression, POINT[:dim], normal)


def assert_equal(found, expected):
    assert found.shape == np.shape(expected)
    assert abs(expected).max() > 1e-3
    assert abs(found - expected).max() < 1e-12 * max(1, abs(expected).max())


@every_dimension
def test_algebra_and_christoffel_symbols_against_numpy(dim):
    m = metric(dim)
    x = POINT[:dim]
    g = entries_of_the_metric(x).astype(float)
    inverse = np.linalg.inv(g)
    S = field(dim, 3)
    T = field(dim, 3, 2)
    s = at(S, dim)
    t = at(T, dim)
    # A complex step gives the derivative to round-off.
    steps = [entries_of_the_metric(x + 1e-30j * e).astype(complex) for e in np.eye(dim)]
    slope = 1e30 * np.imag(steps)
    first_kind = (slope + slope.transpose(1, 0, 2) - slope.transpose(1, 2, 0)) / 2
    for found, expected in (
        (m.tensor, g),
        (m.inverse, inverse),
        (m.volume_density, np.linalg.det(g) ** 0.5),
        (m.christoffel, np.einsum("kl,ijl->kij", inverse, first_kind)),
        (m.raise_index(S, 1), np.einsum("ja,iak->ijk", inverse, s)),
        (m.lower_index(S, (0, -1)), np.einsum("ia,kc,ajc->ijk", g, g, s)),
        (m.inner(S, T, upper=1), np.einsum("ia,jb,kc,ijk,abc", inverse, g, inverse, s, t)),
        (m.trace(S), np.einsum("jk,ijk->i", inverse, s)),
        (m.trace(S, (0, 2), upper=2), np.einsum("iji->j", s)),
        (m.trace(S, (1, 0), upper=(0, 1)), np.einsum("ij,ijk->k", g, s)),
    ):
        assert_equal(at(found, dim), expected)


@pytest.mark.parametrize("dim", [pytest.param(2, marks=pytest.mark.quick), 3, 4])
def test_the_metric_is_parallel(dim):
    m = metric(dim)
    assert abs(at(fd.grad(m.tensor), dim)).max() > 0.1
    for tensor, upper in ((m.tensor, ()), (m.inverse, (0, 1)), (fd.Identity(dim), 1)):
        assert abs(at(m.covariant_derivative(tensor, upper=upper), dim)).max() < 1e-14


@every_dimension
def test_divergence_and_laplacian_in_conservation_form(dim):
    m = metric(dim)
    u = field(dim, 0)
    X = field(dim, 1)
    omega = m.volume_density
    expected = at(fd.div(omega * X) / omega, dim)
    assert_equal(at(m.divergence(X, upper=0), dim), expected)
    assert_equal(at(m.divergence(m.lower_index(X)), dim), expected)
    assert_equal(at(m.laplacian(u), dim), at(fd.div(omega * m.inverse * fd.grad(u)) / omega, dim))
    # Of a matrix, the divergence takes the last axis.
    Y = field(dim, 1, 2)
    leibniz = expected * at(Y, dim) + at(m.covariant_derivative(Y) * X, dim)
    assert_equal(at(m.divergence(fd.outer(Y, X), upper=1), dim), leibniz)


@every_dimension
def test_riccis_identity(dim):
    m = metric(dim)
    T = field(dim, 2)
    hessian = at(m.hessian(T, upper=0), dim)
    t = at(T, dim)
    R = at(m.riemann, dim) @ at(m.inverse, dim)
    expected = np.einsum("ijka,kb->abij", R, t) - np.einsum("ijbk,ak->abij", R, t)
    assert_equal(hessian.swapaxes(2, 3) - hessian, expected)


@pytest.mark.parametrize("dim", [3, 4])
def test_bianchis_identities(dim):
    m = metric(dim)
    R = at(m.riemann, dim)
    slope = at(m.covariant_derivative(m.riemann), dim)
    assert_equal(np.einsum("jkil->ijkl", R) + np.einsum("kijl->ijkl", R), -R)
    assert_equal(np.einsum("jmkli->ijklm", slope) + np.einsum("miklj->ijklm", slope), -slope)

    curvature = DoubleFormField.from_tensor(m.riemann, 2, 2)
    assert abs(at(curvature.bianchi_sum(), dim)).max() < 1e-13
    assert abs(at(curvature.derivative_left(m), dim)).max() < 1e-12
    assert abs(at(curvature.derivative_right(), dim)).max() > 1e-3


def alternation(array, axes):
    """Return Σ_a (-1)^a T[..., i_a last, ...], the sum in an exterior derivative."""
    return sum((-1) ** a * np.moveaxis(array, -1, axis) for a, axis in enumerate(axes))


DEGREES = [(dim, p, q) for dim in (2, 3) for p, q in product(range(dim + 1), repeat=2) if p + q < 5]


@pytest.mark.parametrize(("dim", "p", "q"), [*DEGREES, (4, 1, 2), (4, 2, 1), (4, 0, 3)])
def test_double_forms_against_their_tensors(dim, p, q):
    m = metric(dim)
    phi = form(dim, p, q)
    psi = form(dim, p, q, 2)
    tensor = phi.tensor()
    inverse = at(m.inverse, dim)
    slope = at(m.covariant_derivative(tensor), dim)

    def check(found, expected):
        assert_equal(at(found.tensor(), dim), expected)

    def traced(array, *axes):
        return np.tensordot(array, inverse, (axes, (0, 1)))

    check(DoubleFormField.from_tensor(tensor, p, q), at(tensor, dim))
    product = at(m.inner(tensor, psi.tensor()), dim) / factorial(p) / factorial(q)
    assert_equal(at(phi.inner(psi, m), dim), product)
    star = phi.double_wedge(psi.hodge_star(m)).hodge_star(m)
    assert_equal(at(star, dim), product)
    if p < dim:
        check(phi.derivative_left(m), alternation(slope, range(p + 1)))
    if q < dim:
        check(phi.derivative_right(m), alternation(slope, range(p, p + q + 1)))
    if p:
        check(phi.codifferential_left(m), -traced(slope, 0, -1))
    if q:
        check(phi.codifferential_right(m), -traced(slope, p, -1))
    if p and q:
        check(phi.contraction(m), traced(at(tensor, dim), 0, p))


def test_tensors_and_the_meshs_own_metric_in_vector_calculus():
    u = field(3, 1)
    v = field(3, 1, 2)
    flux = DoubleFormField(u, 2, 0)
    covector = DoubleFormField(v, 0, 1)
    for found, expected in (
        (fd.dot(v, flux.tensor()), fd.cross(u, v)),
        (DoubleFormField.from_tensor(fd.outer(u, v), 2, 0), fd.cross(u, v) / 2),
        (flux.codifferential_left(), fd.curl(u)),
        (covector.codifferential_right(), -fd.div(v)),
        (flux.inner(DoubleFormField(v, 2, 0)), fd.dot(u, v)),
        (DoubleFormField(fd.outer(u, v), 1, 1).contraction(), fd.dot(u, v)),
        (covector.codifferential_right(2 * fd.Identity(3)), -fd.div(v) / 2),
    ):
        assert_equal(at(found, 3), at(expected, 3))


@every_dimension
def test_a_facet_as_a_level_set(dim):
    m = metric(dim)
    n = np.arange(1, dim + 1) / np.linalg.norm(np.arange(1, dim + 1))
    covector = fd.as_vector(n.tolist())
    covector /= fd.sqrt(m.inner(covector, covector))
    g = at(m.tensor, dim)
    normal = at(m.raise_index(covector), dim)
    assert_equal(at(m.facet_normal, dim, n), normal)
    tangents = np.linalg.svd(n[None])[2][1:]
    assert_equal(at(m.facet_density, dim, n), np.linalg.det(tangents @ g @ tangents.T) ** 0.5)

    second = at(m.second_fundamental_form, dim, n)
    expected = tangents @ at(m.covariant_derivative(covector), dim) @ tangents.T
    assert_equal(tangents @ second @ tangents.T, expected)
    assert abs(second @ normal).max() + abs(normal @ second).max() < 1e-14
    mean = at(m.trace(m.second_fundamental_form), dim, n)
    assert_equal(mean, at(m.divergence(covector), dim))


def test_signs_in_polar_coordinates_on_a_sphere():
    colatitude = fd.SpatialCoordinate(mesh_of(2))[0] + 0.5
    m = Metric(fd.diag(fd.as_vector([1, fd.sin(colatitude) ** 2])))
    angle = POINT[0] + 0.5
    assert_equal(at(m.riemann[0, 1, 1, 0], 2), np.sin(angle) ** 2)
    assert_equal(at(m.laplacian(fd.cos(colatitude)), 2), -2 * np.cos(angle))
    # The boundary of a cap around the pole.
    assert_equal(at(m.trace(m.second_fundamental_form), 2, [1, 0]), 1 / np.tan(angle))


@pytest.mark.quick
def test_bad_input_is_refused():
    m = metric(2)
    mesh = mesh_of(2)
    T = field(2, 2)
    phi = form(2, 1, 1)
    elsewhere = fd.SpatialCoordinate(box(2, 1))
    for message, call in (
        ("pass mesh=", lambda: Metric(fd.Identity(2))),
        (r"has shape \(2, 2\)", lambda: Metric(fd.Identity(3), mesh)),
        ("not quadrilateral cells", lambda: Metric(T, box(2, 1, quadrilateral=True))),
        ("on one mesh", lambda: Metric(T, box(2, 1))),
        ("on one mesh", lambda: m.divergence(elsewhere)),
        ("on one mesh", lambda: DoubleFormField(elsewhere, 1, 0).derivative_left(m)),
        ("has length 2", lambda: m.hessian(fd.Identity(3))),
        ("by number, not 2", lambda: m.raise_index(T, 2)),
        ("by number, not True", lambda: m.divergence(T, upper=True)),
        ("distinct ones", lambda: m.trace(T, (1, -1))),
        ("over two axes", lambda: m.trace(T, (0,))),
        ("equal shapes", lambda: m.inner(T, T[0, :])),
        ("use laplacian", lambda: m.divergence(T[0, 0])),
        (r"must be a \(1,1\)-form", lambda: phi.inner(form(2, 1, 0))),
        (r"needs the shape \(2, 2, 2\)", lambda: DoubleFormField.from_tensor(T, 2, 1)),
        (r"no \(1,-1\)-forms", lambda: form(2, 1, 0).codifferential_right(m)),
        (r"no \(0,-1\)-forms", lambda: form(2, 1, 0).contraction(m)),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match=r"tensor\(\) for a DoubleFormField"):
        m.laplacian(phi)
    for matrix in ([[1, 2], [2, 1]], [[2, 1], [0, 2]]):
        with pytest.raises(ValueError, match="not symmetric positive definite in cell"):
            phi.derivative_left(fd.Constant(matrix))

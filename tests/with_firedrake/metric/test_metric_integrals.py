"""Calculus in Regge metrics: integral theorems, curved cells, surfaces and a spectrum."""

import firedrake as fd
import laplace_beltrami
import numpy as np
import pytest
from sample_meshes import box, curved, moebius_strip, moved, random_function, sphere

from finat_glue import DoubleFormField, DoubleFormSpace, Metric, UnitTesseractMesh, ds_cell
from finat_glue.curvature import curvature_form


def rough_metric(mesh):
    """Return a Regge function with no symmetry, whose normal parts jump."""
    # With the variant of the curvature's tests, to share their kernels.
    V = DoubleFormSpace(mesh, 1, 1, 1, 0)
    g = fd.Function(V).interpolate(fd.Identity(mesh.geometric_dimension))
    g.dat.data[:] *= np.random.default_rng(mesh.comm.rank).uniform(0.97, 1.03, len(g.dat.data))
    return g


def by_cell(mesh, integrands, measure):
    """Integrate several scalars with one kernel, over each cell or its boundary."""
    test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(integrands)))
    sums = fd.assemble(fd.inner(fd.as_vector(integrands), test) * measure)
    return sums.dat.data_ro.reshape(-1, len(integrands)).T


def bent_strip():
    """It has curved cells, a boundary, and no orientation."""
    return moved(moebius_strip(), lambda x: [x[0], x[1], x[2] + x[0] * x[1] / 5], degree=2)


def assert_stokes(mesh, degree, tolerance):
    """The codifferential is the adjoint of d, up to the term on the boundary of each cell."""
    m = Metric(rough_metric(mesh))
    size = mesh.geometric_dimension
    x = fd.SpatialCoordinate(mesh)
    a, b = np.random.default_rng(0).normal(size=(2, size, size))
    phi = DoubleFormField(fd.Constant(a) * x, 0, 1)
    psi = DoubleFormField(fd.Constant(b) * (1 + x[0]), 1, 1)
    inside = [phi.derivative_left(m).inner(psi, m), phi.inner(psi.codifferential_left(m), m)]
    normal = DoubleFormField(m.lower_index(m.facet_normal), 1, 0)
    flux = normal.double_wedge(phi).inner(psi, m) * m.facet_density
    d, delta = by_cell(mesh, [each * m.volume_density for each in inside], fd.dx(degree=degree))
    (boundary,) = by_cell(mesh, [flux], ds_cell(degree=degree))
    assert min(np.linalg.norm(each) for each in (d, delta, boundary)) > 1e-2
    assert abs(d - delta - boundary).max() < tolerance * abs(boundary).max()


@pytest.mark.parametrize(
    ("make_mesh", "degree", "tolerance"),
    [
        (lambda: box(2), 14, 1e-10),
        (bent_strip, 20, 1e-8),
        (lambda: UnitTesseractMesh(1, 1, 1, 1), 9, 1e-6),
    ],
    ids=["2D", "surface", "4D"],
)
def test_stokes_theorem(make_mesh, degree, tolerance):
    assert_stokes(make_mesh(), degree, tolerance)


@pytest.mark.parallel(3)
def test_stokes_theorem_on_several_ranks():
    assert_stokes(box(2, 3), 14, 1e-10)


def test_the_measure_of_a_facet_is_single_valued_and_its_normal_is_not():
    m = Metric(rough_metric(curved(2)))
    density = m.facet_density
    normal = m.facet_normal
    switch = fd.Constant(0)
    jumps = (fd.jump(density) ** 2 + switch * fd.avg(normal) ** 2) * fd.dS(degree=4)
    assert abs(fd.assemble(jumps)) < 1e-24
    switch.assign(1)
    assert abs(fd.assemble(jumps)) > 1e-6


def test_the_curvature_form_away_from_the_vertices():
    mesh = box(2)
    g = rough_metric(mesh)
    V = DoubleFormSpace(mesh, 2, 0, 0, 0)
    m = Metric(g)
    v = random_function(V)
    vertices = [node for (node,) in V.finat_element.entity_dofs()[0].values()]
    v.dat.data[V.cell_node_map().values[:, vertices]] = 0
    gauss = m.riemann[0, 1, 1, 0] / m.volume_density
    geodesic = m.trace(m.second_fundamental_form) * m.facet_density
    found = fd.assemble(gauss * v * fd.dx(degree=18) + geodesic * v * ds_cell(degree=18))
    functional = fd.assemble(curvature_form(g, fd.TestFunction(V)))
    assert found == pytest.approx(functional.dat.data @ v.dat.data, rel=1e-10)


@pytest.mark.parametrize("kind", ["ours", "Firedrake's", "expression"])
def test_a_flat_metric_on_curved_cells(kind):
    """A map to the plane induces it, so the map has no Hessian, and a facet its image's curvature.

    Unless the calculus protects them, UFL gets the second derivatives of Firedrake's element wrong.
    """
    mesh = curved(2)
    x = fd.SpatialCoordinate(mesh)
    image = fd.as_vector([x[0] + x[0] * x[1] / 4, x[1] - x[0] ** 2 / 3])
    if kind == "expression":
        g = fd.grad(image).T * fd.grad(image)
    else:
        image = fd.Function(mesh.coordinates.function_space()).interpolate(image)
        V = fd.FunctionSpace(mesh, "DoubleForm(1,1,0)" if kind == "ours" else "Regge", 2)
        g = fd.Function(V).interpolate(fd.grad(image).T * fd.grad(image))
    m = Metric(g)
    # In the image, the curvature vector of an edge is the normal part of ∇_t t.
    tangent = fd.perp(fd.FacetNormal(mesh))
    velocity = fd.grad(image) * tangent
    turning = fd.dot(fd.perp(velocity), fd.grad(velocity) * tangent) / fd.dot(velocity, velocity)
    errors = [
        m.riemann[0, 1, 1, 0],
        m.hessian(image[0])[0, 1],
        m.trace(m.second_fundamental_form) * m.facet_density - turning,
    ]
    *errors, size = by_cell(mesh, [abs(e) for e in (*errors, turning)], fd.ds(degree=1))
    assert abs(np.array(errors)).max() < 1e-11 < 0.1 < abs(size).max()


def test_double_forms_protect_firedrakes_element_on_curved_cells():
    mesh = curved(2)
    identity = fd.Function(fd.FunctionSpace(mesh, "Regge", 2))
    identity.interpolate(fd.grad(mesh.coordinates))
    inc = DoubleFormField(identity, 1, 1).derivative_left().derivative_right().proxy()
    assert abs(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(inc).dat.data).max() < 1e-11


def test_a_curved_surface_in_its_own_metric_and_in_a_conformal_one():
    mesh = sphere(0, degree=2)
    x = fd.SpatialCoordinate(mesh)
    J = fd.Jacobian(mesh)
    normal = fd.cross(J[:, 0], J[:, 1])
    normal /= fd.sqrt(fd.dot(normal, normal))
    P = fd.Identity(3) - fd.outer(normal, normal)
    shape = fd.grad(normal)
    own = Metric(fd.Identity(3), mesh)
    conformal = Metric(fd.exp(2 * x[0]) * fd.Identity(3))
    i, j = fd.indices(2)
    pairs = [
        # Gauss's equation, and his formula for the coordinates.
        (own.riemann[i, j, j, i], fd.tr(shape) ** 2 - fd.tr(shape * shape)),
        (own.hessian(x[2])[0, 1], -normal[2] * shape[0, 1]),
        (conformal.christoffel[1, 2, 0], P[1, 2] * P[0, 0]),
        (conformal.laplacian(x[1]), -fd.exp(-2 * x[0]) * normal[1] * fd.tr(shape)),
    ]
    differences = [a - b for a, b in pairs]
    sizes = [b for _, b in pairs]
    values = abs(by_cell(mesh, differences + sizes, fd.dx(degree=1)))
    assert values[: len(pairs)].max() < 1e-12 < 1e-2 < values[len(pairs) :].max(axis=1).min()


def test_a_gradient_that_ufl_would_lose_is_refused():
    f = random_function(fd.FunctionSpace(curved(2), "Regge", 0))
    with pytest.raises(ValueError, match="gradient is lost on curved cells"):
        DoubleFormField(f, 1, 1).derivative_left()
    with pytest.raises(ValueError, match="gradient is lost on curved cells"):
        Metric(fd.Identity(2), curved(2)).divergence(f)


def test_the_spectrum_of_the_round_metric_on_a_polyhedron():
    exact = np.repeat([0, 2, 6, 12], [1, 3, 5, 7])
    assert laplace_beltrami.eigenvalues(3, 2) == pytest.approx(exact, rel=1e-4, abs=1e-9)
    last = laplace_beltrami.main([]).rows[-1]
    assert last["eigenvalue_rate"] == pytest.approx(6, abs=0.3)

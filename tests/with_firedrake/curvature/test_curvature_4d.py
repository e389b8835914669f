"""Distributional curvature in four dimensions. The tests share their kernels."""

from itertools import combinations

import chern_gauss_bonnet
import curvature_4d as example
import firedrake as fd
import numpy as np
import pytest
from sample_triangulations import ball, delaunay, random_member

import fiat_doubleforms as numpy_layer
from fiat_doubleforms import GlobalSpace, Triangulation, double_hodge_star, kuhn_grid
from finat_glue import (
    DoubleFormSpace,
    SimplexMesh,
    from_global_space,
    to_global_space,
)
from finat_glue.curvature import (
    curvature_form,
    edge_endpoints,
    edge_lengths,
    lift_curvature,
    metric_from_edge_lengths,
    regge_action,
    riemann_curvature,
    weyl_curvature,
)

FIRST = example.FIRST
SECOND = example.SECOND
COMPLEX_STRUCTURE = np.kron(np.eye(2), [[0, -1], [1, 0]])
#: The example's quadrature degree for a metric of degree 2 and a lifting of degree 1.
DEGREE = 7


def fubini_study(x):
    scale = 1 + (x**2).sum(axis=1)[:, None, None]
    radial = sum(y[:, :, None] * y[:, None, :] for y in (x, x @ COMPLEX_STRUCTURE.T))
    return (scale * np.eye(4) - radial) / scale**2


def minors(matrices):
    rows = matrices[:, FIRST], matrices[:, SECOND]
    return rows[0][..., FIRST] * rows[1][..., SECOND] - rows[0][..., SECOND] * rows[1][..., FIRST]


def fubini_study_riemann(x):
    """Constant holomorphic sectional curvature 4."""
    kaehler = fubini_study(x) @ COMPLEX_STRUCTURE
    components = kaehler[:, FIRST, SECOND]
    return (
        minors(fubini_study(x)) + minors(kaehler) + 2 * components[:, :, None] * components[:, None]
    )


def interpolated(triangulation, mesh, metric, degree):
    G = GlobalSpace(triangulation, degree, 1, 1, 0)
    coefficients = G.interpolate(metric)
    V = DoubleFormSpace(mesh, degree, 1, 1, 0)
    return G, coefficients, from_global_space(G, coefficients, V)


def assert_equal_functionals(grid):
    mesh = SimplexMesh(grid)
    G, metric, g = interpolated(grid, mesh, fubini_study, 2)
    W, coefficients, U = random_member(grid, mesh, 1, 2, 2, 0)
    V = U.function_space()
    options = {"quadrature_degree": DEGREE}
    functional = fd.assemble(curvature_form(g, fd.TestFunction(V), **options))
    expected = numpy_layer.curvature_functional(G, metric, W, **options) @ coefficients
    assert fd.assemble(fd.action(functional, U)) == pytest.approx(expected, rel=1e-11)
    return (G, metric, g), (W, coefficients, U)


def assert_equal_to_numpy():
    grid = kuhn_grid(4, [1, 1, 1, 2], lower=0.2, upper=0.7, perturbation=0.1)
    (G, metric, g), (W, coefficients, U) = assert_equal_functionals(grid)
    V = U.function_space()
    options = {"quadrature_degree": DEGREE}
    lifted = lift_curvature(g, V, bcs=fd.DirichletBC(V, U, "on_boundary"), **options)
    expected = numpy_layer.lift_curvature(G, metric, W, boundary_values=coefficients, **options)
    assert np.allclose(to_global_space(lifted, W), expected, rtol=0, atol=1e-9)


def test_numpy_layer():
    assert_equal_to_numpy()


@pytest.mark.parallel(3)
def test_numpy_layer_on_several_ranks():
    assert_equal_to_numpy()


def test_functional_on_a_mesh_with_a_sliver():
    """There the round-off in NumPy's mass matrix alone moves its lifting by 1e-9."""
    assert_equal_functionals(Triangulation(ball(20).points / 4, ball(20).cells))


def test_boundary_metric_on_an_unstructured_mesh():
    triangulation = Triangulation(ball(19).points / 4, ball(19).cells)
    mesh = SimplexMesh(triangulation)
    G, metric, g = interpolated(triangulation, mesh, fubini_study, 2)
    _, other, h = interpolated(triangulation, mesh, example.graph_metric, 2)
    W = GlobalSpace(triangulation, 1, 2, 2, 0)
    V = DoubleFormSpace(mesh, 1, 2, 2, 0)
    lifted = lift_curvature(g, V, boundary_metric=h, quadrature_degree=DEGREE)
    expected = numpy_layer.lift_curvature(
        G, metric, W, boundary_metric=(G, other), quadrature_degree=DEGREE
    )
    assert np.allclose(
        to_global_space(lifted, W), expected, rtol=0, atol=1e-9 * abs(expected).max()
    )


def areas_and_defects(triangulation, squared_lengths):
    """Regge calculus, from each cell laid out in Euclidean space."""
    squares = dict(zip(map(tuple, triangulation.faces(1)), squared_lengths, strict=True))
    triangles = [*map(tuple, triangulation.faces(2))]
    areas = {}
    defects = dict(zip(triangles, np.pi * (2 - triangulation.boundary_faces(2)), strict=True))
    for cell in triangulation.faces(4):
        d = np.array([[squares.get((min(a, b), max(a, b)), 0) for a in cell] for b in cell])
        x = np.vstack([np.zeros(4), np.linalg.cholesky((d[:1, 1:] + d[1:, :1] - d[1:, 1:]) / 2)])
        for bone in map(list, combinations(range(5), 3)):
            plane, sides = np.linalg.qr((x[bone[1:]] - x[bone[0]]).T)
            a, b = (np.delete(x, bone, axis=0) - x[bone[0]]) @ (np.eye(4) - plane @ plane.T)
            areas[tuple(cell[bone])] = abs(np.linalg.det(sides)) / 2
            defects[tuple(cell[bone])] -= np.arccos(a @ b / np.sqrt((a @ a) * (b @ b)))
    return np.array([[areas[t], defects[t]] for t in triangles]).T


def test_regge_calculus_and_schlaeflis_identity():
    grid = kuhn_grid(4, [2, 2, 1, 1], perturbation=0.1)
    mesh = SimplexMesh(grid)
    G, squares, g = interpolated(grid, mesh, example.graph_metric, 0)
    areas, defects = areas_and_defects(grid, squares)
    action = regge_action(g)
    assert fd.assemble(action) == pytest.approx(2 * areas @ defects, rel=1e-12)

    # By Schläfli's identity the change of the defects drops out of the derivative.
    direction = np.random.default_rng(0).normal(size=G.dim)
    more, less = (areas_and_defects(grid, squares + s * direction)[0] for s in (1e-6, -1e-6))
    gradient = fd.assemble(fd.derivative(action, g))
    found = gradient.dat.data @ from_global_space(G, direction, g.function_space()).dat.data
    assert found == pytest.approx(2 * (more - less) / 2e-6 @ defects, rel=1e-7)


def test_edge_lengths():
    mesh = SimplexMesh(delaunay())
    lengths = 3 * np.linalg.norm(np.diff(edge_endpoints(mesh), axis=1)[:, 0], axis=1)
    assert np.allclose(edge_lengths(metric_from_edge_lengths(mesh, lengths)), lengths)
    lengths[0] = 99
    with pytest.raises(ValueError, match="not symmetric positive definite in cell"):
        metric_from_edge_lengths(mesh, lengths)


def test_other_test_spaces_are_refused():
    mesh = SimplexMesh(kuhn_grid(4, 1))
    V = DoubleFormSpace(mesh, 0, 2, 2, 0)
    for other in (
        V.broken_space(),
        DoubleFormSpace(mesh, 0, 2, 2, 1),
        DoubleFormSpace(mesh, 0, 1, 1, 0),
    ):
        with pytest.raises(
            ValueError, match=r"must lie in DoubleFormSpace\(mesh, degree, 2, 2, 0\)"
        ):
            lift_curvature(fd.Identity(4), other)


MANIFOLDS = example.MANIFOLDS | {
    "Fubini-Study": example.Manifold(fubini_study, fubini_study_riemann, (0.1, 0.2, 0.3, 0.4))
}


@pytest.mark.parametrize("name", MANIFOLDS)
def test_lifting_converges_to_the_exact_tensor(name):
    """One box shrinks, which shows the rate at a sixteenth of the cost of refining it."""
    metric, riemann, corner = MANIFOLDS[name]
    errors = []
    for side in (0.2, 0.1):
        grid = kuhn_grid(
            4, 1, lower=np.add(corner, 0.3 - side / 2), upper=np.add(corner, 0.3 + side / 2)
        )
        mesh = SimplexMesh(grid)
        W = GlobalSpace(grid, 1, 2, 2, 0)
        V = DoubleFormSpace(mesh, 1, 2, 2, 0)

        def exact(x):
            return double_hodge_star(riemann(x), metric(x), 2)

        bcs = fd.DirichletBC(V, from_global_space(W, W.interpolate(exact), V), "on_boundary")
        g = interpolated(grid, mesh, metric, 2)[2]
        lifted = lift_curvature(g, V, bcs=bcs, quadrature_degree=DEGREE)
        errors.append(
            W.l2_error(to_global_space(lifted, W), exact) / W.l2_error(np.zeros(W.dim), exact)
        )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_named_tensors():
    """Fubini-Study has a Weyl part, and the graph adds a trace-free Ricci part."""
    point = np.array([[0.1, 0.2, 0.3, 0.4]])
    metric = fubini_study(point)
    form = fubini_study_riemann(point) + example.graph_riemann(point)
    mesh = SimplexMesh(kuhn_grid(4, 1))
    g, lifted = (
        fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0, shape=value.shape[1:]))
        for value in (metric, form)
    )
    g.dat.data[:] = metric
    lifted.dat.data[:] = double_hodge_star(form, metric, 2)

    pairs = np.zeros((6, 4, 4))
    pairs[range(6), FIRST, SECOND], pairs[range(6), SECOND, FIRST] = 1, -1
    riemann = np.einsum("aij,ab,blk->ijkl", pairs, form[0], pairs)
    inverse = np.linalg.inv(metric[0])

    # The Weyl tensor is what no product with the metric can fit, in the metric's norm.
    units = np.eye(16).reshape(16, 4, 4)
    products = np.einsum("sil,jk->sijkl", units + units.swapaxes(1, 2), metric[0])
    products = products - products.swapaxes(1, 2)
    products = products - products.swapaxes(3, 4)
    raised = np.einsum("sabcd,ai,bj,ck,dl->sijkl", products, *[inverse] * 4, optimize=True)
    gram = np.tensordot(raised, products, ([1, 2, 3, 4],) * 2)
    moments = np.tensordot(raised, riemann, 4)
    weyl = riemann - np.tensordot(np.linalg.lstsq(gram, moments, rcond=1e-10)[0], products, 1)
    assert abs(weyl).max() > 0.5

    # The Riemann tensor is put together from the Einstein, Ricci and scalar curvatures.
    errors = [
        named(g, lifted) - fd.Constant(value.tolist())
        for named, value in ((riemann_curvature, riemann), (weyl_curvature, weyl))
    ]
    assert fd.assemble(sum(fd.inner(error, error) for error in errors) * fd.dx(degree=0)) < 1e-24


def test_chern_gauss_bonnet_on_the_sphere():
    """Finer meshes take minutes, and are among the benchmarks."""
    assert chern_gauss_bonnet.of_sphere(2) == pytest.approx(2, abs=0.01)


def test_chern_gauss_bonnet_on_a_curved_torus():
    coarse, fine = map(chern_gauss_bonnet.of_torus, (6, 12))
    assert 1.5 < np.log2(coarse / fine) < 2.5

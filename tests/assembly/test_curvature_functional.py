"""Distributional curvature in any dimension, without Firedrake."""

from functools import partial
from itertools import combinations, permutations

import numpy as np
import pytest
import reference
from scipy.sparse.linalg import spsolve
from spaces import Space, trace
from test_global_space import rough_mesh, shuffled

from fiat_doubleforms import (
    GlobalSpace,
    Triangulation,
    cross_polytope_boundary,
    curvature_functional,
    double_hodge_star,
    kuhn_grid,
    lift_curvature,
    ricci_tensor,
    simplex_boundary,
)
from fiat_doubleforms.assembly.cell_curvature import MetricMass
from fiat_doubleforms.assembly.sums import sum_matrices


def identity(x):
    return np.tile(np.eye(x.shape[1]), (len(x), 1, 1))


def space_of_tests(mesh, degree):
    return GlobalSpace(mesh, degree, mesh.dim - 2, mesh.dim - 2, 0)


def reference_metric(dim, case):
    data = reference.load(f"mesh_{dim}d")
    mesh = Triangulation(data["vertices"], data["cells"])
    assert mesh.faces(1).tolist() == data["edges"]
    lowest = GlobalSpace(mesh, 0, 1, 1, 0)
    a = reference.field(case["a"])
    P = reference.field(case["P"])

    def g(x, cells):
        constant = lowest.evaluate(np.square(data["edge_lengths"]), cells, x)
        return a(x)[:, None, None] * constant + P(x)

    G = GlobalSpace(mesh, case["regge_degree"], 1, 1, 0)
    return G, G.interpolate(g, cellwise=True)


@pytest.mark.parametrize("name", ["edge_lengths", "broken_1", "smooth"])
@pytest.mark.parametrize("dim", [2, 3])
def test_ngsolve_values(dim, name):
    case = reference.load(f"curvature_{dim}d")["cases"][name]
    G, g = reference_metric(dim, case)
    mesh = G.triangulation
    V = space_of_tests(mesh, max(G.degree, 3 - dim))
    functional = curvature_functional(G, g, V)
    for row in case["functional"]:
        test = g if row["test"] == "g" else V.interpolate(reference.field(row["test"]))
        assert functional @ test == pytest.approx(row["total"], rel=1e-8)

    for lifting in case["liftings"]:
        V = space_of_tests(mesh, lifting["m"])
        assert (V.dim, V.dim - len(V.boundary_dofs)) == (lifting["dim"], lifting["dim_zero_trace"])
        mass = sum_matrices(partial(MetricMass(G, V, 20), g), V.cell_dofs, 10**4)
        liftings = {
            "free": spsolve(mass, curvature_functional(G, g, V)),
            "zero_trace": lift_curvature(G, g, V, boundary_values=np.zeros(V.dim)),
            "neumann": lift_curvature(G, g, V, boundary_metric=(G, g)),
        }
        assert np.allclose(lift_curvature(G, g, V), liftings["neumann"], rtol=0, atol=1e-9)
        for kind in liftings.keys() & lifting.keys():
            lifted = liftings[kind]

            def invariants(x, cells, V=V, lifted=lifted):
                metric = G.evaluate(g, cells, x)
                Q = V.evaluate(lifted, cells, x)
                mixed = Q[:, None, None] if dim == 2 else np.linalg.solve(metric, Q)
                traces = [np.einsum("xij,xji->x", mixed, mixed), np.einsum("xii->x", mixed)]
                return (traces * np.sqrt(np.linalg.det(metric))).T

            expected = [lifting[kind]["norm_squared"], lifting[kind]["integral"]]
            assert mesh.integrate(invariants, 12) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("mesh", "euler"),
    [(kuhn_grid(2, 2), 1), (kuhn_grid(2, 3, periodic=True), 0), (simplex_boundary(2), 2)],
)
@pytest.mark.quick
def test_gauss_bonnet(mesh, euler):
    G = GlobalSpace(mesh, 2, 1, 1, 0)
    V = space_of_tests(mesh, 1)
    g = G.interpolate(identity)
    g += np.random.default_rng(0).uniform(-1, 1, G.dim) * 0.003 * abs(g).max()
    assert curvature_functional(G, g, V).sum() == pytest.approx(2 * np.pi * euler, abs=1e-9)


@pytest.mark.parametrize("mesh", [rough_mesh(4), cross_polytope_boundary(4), simplex_boundary(5)])
@pytest.mark.quick
def test_piecewise_constant_metric_gives_regges_angle_defects(mesh):
    dim = mesh.dim
    rng = np.random.default_rng(0)
    G = GlobalSpace(mesh, 0, 1, 1, 0)
    V = space_of_tests(mesh, 0)
    squares = G.interpolate(identity) * rng.uniform(0.98, 1.02, G.dim)
    distance = np.zeros((len(mesh.points),) * 2)
    distance[tuple(mesh.faces(1).T)] = squares
    distance += distance.T

    def gram(vertices):
        d = distance[np.ix_(vertices, vertices)]
        return (d[0, 1:, None] + d[0, None, 1:] - d[1:, 1:]) / 2

    # Angles from the edge lengths alone: between the two other vertices, seen across the bone.
    angles = {}
    hosts = {}
    for number, cell in enumerate(mesh.cells):
        for bone in combinations(sorted(cell), dim - 1):
            corners = np.linalg.cholesky(gram([*bone, *({*cell} - {*bone})]))
            a, b = corners[-2:, -2:]
            cosine = a @ b / np.linalg.norm(a) / np.linalg.norm(b)
            angles[bone] = angles.get(bone, 0) + np.arccos(cosine)
            hosts[bone] = number

    test = rng.normal(size=V.dim)
    total = 0
    for bone, boundary in zip(
        map(tuple, mesh.faces(dim - 2)), mesh.boundary_faces(dim - 2), strict=True
    ):
        x = mesh.points[list(bone)]
        value = V.evaluate(test, hosts[bone], x[:1])
        on_bone = trace(Space(mesh.ambient_dim, dim - 2, dim - 2, 0), value, x[1:] - x[0]).item()
        defect = (2 - boundary) * np.pi - angles[bone]
        total += defect * on_bone / np.sqrt(np.linalg.det(gram(bone))) / np.prod(range(1, dim - 1))
    assert curvature_functional(G, squares, V) @ test == pytest.approx(total, rel=1e-10)


@pytest.mark.parametrize("dim", [3, 4])
def test_flat_metric_in_bent_coordinates_has_no_interior_curvature(dim):
    mesh = rough_mesh(dim)
    rng = np.random.default_rng(0)
    scalars = GlobalSpace(mesh, 2, 0, 0, 0)
    bends = [scalars.interpolate(lambda x, i=i: x[:, i]) for i in range(dim)]
    bends += rng.normal(size=(dim, scalars.dim)) * 1e-3
    centres = mesh.points[mesh.cells].mean(axis=1)

    def pullback(x, cells):
        # Central differences of a quadratic are exact; its gradient is affine about the centre.
        def jacobian(y):
            steps = 1e-2 * np.eye(dim)
            values = [
                [
                    scalars.evaluate(b, cells, y + s) - scalars.evaluate(b, cells, y - s)
                    for s in steps
                ]
                for b in bends
            ]
            return np.moveaxis(values, -1, 0) / 2e-2

        centre = jacobian(centres[cells])
        J = centre + 4 * (jacobian(centres[cells] + (x - centres[cells]) / 4) - centre)
        return J.swapaxes(1, 2) @ J

    G = GlobalSpace(mesh, 2, 1, 1, 0)
    V = space_of_tests(mesh, 1)
    g = G.interpolate(pullback, cellwise=True)
    interior = np.delete(np.arange(V.dim), V.boundary_dofs)
    assert abs(curvature_functional(G, g, V)[interior]).max() < 1e-9
    # The cancellation is between the terms of neighbours: one cell alone is far from zero.
    g[G.cell_dofs[0]] *= 1.001
    assert abs(curvature_functional(G, g, V)[interior]).max() > 1e-4


HESSIAN = np.array([[4, 1, 0, -1], [1, -3, 2, 0], [0, 2, 2, 1], [-1, 0, 1, 5]]) / 10


def graph_metric(x):
    slope = x @ HESSIAN
    return identity(x) + slope[:, :, None] * slope[:, None, :]


def graph_riemann(x):
    """R_ijkl by Gauss's equation, with R(X, Y, Y, X) > 0 on a sphere."""
    h = HESSIAN
    tensor = np.einsum("il,jk->ijkl", h, h) - np.einsum("ik,jl->ijkl", h, h)
    return tensor / np.linalg.det(graph_metric(x))[:, None, None, None, None]


def test_smooth_metric_gives_the_integral_of_classical_curvature():
    mesh = rough_mesh(4)
    G = GlobalSpace(mesh, 2, 1, 1, 0)
    V = space_of_tests(mesh, 1)
    test = np.random.default_rng(0).normal(size=V.dim)
    test[V.boundary_dofs] = 0
    epsilon = np.zeros((4,) * 4)
    for order in permutations(range(4)):
        epsilon[order] = np.linalg.det(np.eye(4)[list(order)])
    dual = np.stack([epsilon[:, :, i, j] for i, j in combinations(range(4), 2)], axis=-1)

    def density(x, cells):
        U = V.evaluate(test, cells, x)
        pairing = np.einsum("xijkl,ija,lkb,xab->x", graph_riemann(x), dual, dual, U, optimize=True)
        return pairing / 4 / np.sqrt(np.linalg.det(graph_metric(x)))

    functional = curvature_functional(G, G.interpolate(graph_metric), V, quadrature_degree=13)
    assert functional @ test == pytest.approx(mesh.integrate(density, 13), rel=1e-9)


def test_lifting_of_a_smooth_metric_in_four_dimensions():
    mesh = shuffled(kuhn_grid(4, 1, lower=0.5, upper=0.7))
    G = GlobalSpace(mesh, 2, 1, 1, 0)
    V = space_of_tests(mesh, 1)
    g = G.interpolate(graph_metric)
    i, j = np.array(list(combinations(range(4), 2))).T

    def exact(x):
        return graph_riemann(x)[:, i[:, None], j[:, None], j, i]

    x = mesh.points[mesh.cells[5]].mean(axis=0, keepdims=True)
    known = V.interpolate(lambda x: double_hodge_star(exact(x), graph_metric(x), 2))
    for boundary in ({"boundary_metric": (G, g)}, {"boundary_values": known}):
        lifted = V.evaluate(lift_curvature(G, g, V, **boundary), 5, x)
        riemann = double_hodge_star(lifted, graph_metric(x), 2)
        assert np.allclose(riemann, exact(x), atol=3e-4)
    ricci = np.einsum("xil,xijkl->xjk", np.linalg.inv(graph_metric(x)), graph_riemann(x))
    assert np.allclose(ricci_tensor(exact(x), graph_metric(x)), ricci, atol=1e-13)


@pytest.mark.parametrize("compute", [curvature_functional, lift_curvature])
def test_bad_input_is_refused(compute):
    mesh = kuhn_grid(3, 1)
    G = GlobalSpace(mesh, 0, 1, 1, 0)
    V = space_of_tests(mesh, 0)
    flat = G.interpolate(identity)
    for bad in (100, np.nan):
        g = flat.copy()
        g[np.setdiff1d(G.cell_dofs[3], G.cell_dofs[:3])[0]] = bad
        with pytest.raises(ValueError, match="not positive definite in cell 3"):
            compute(G, g, V)
    with pytest.raises(ValueError, match=r"test space must have \(p, q, m\) = \(1, 1, 0\)"):
        compute(G, flat, GlobalSpace(mesh, 0, 2, 2, 0))
    with pytest.raises(ValueError, match="same Triangulation"):
        compute(G, flat, space_of_tests(kuhn_grid(3, 1), 0))


def conformal(factor):
    return lambda x: factor(x)[:, None, None] * identity(x)


@pytest.mark.parametrize("dim", [2, 3, 4, 5])
def test_a_flat_box_lifts_to_zero(dim):
    mesh = kuhn_grid(dim, [2] + [1] * (dim - 1))
    G = GlobalSpace(mesh, 0, 1, 1, 0)
    lifted = lift_curvature(G, G.interpolate(identity), space_of_tests(mesh, int(dim == 2)))
    assert abs(lifted).max() < 1e-10


@pytest.mark.parametrize(("degree", "rate"), [(1, 2), (2, 3)])
def test_the_default_interpolant_keeps_the_order_of_the_lifting(degree, rate):
    errors = []
    for boxes in (16, 32):
        mesh = kuhn_grid(2, boxes, perturbation=0.15)
        G = GlobalSpace(mesh, degree, 1, 1, 0)
        V = space_of_tests(mesh, degree)
        g = G.interpolate(conformal(lambda x: 4 / (1 + (x**2).sum(axis=1)) ** 2))

        def one(x):
            return np.ones(len(x))

        errors.append(V.l2_error(lift_curvature(G, g, V, boundary_values=V.interpolate(one)), one))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(rate, abs=0.3)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_quadrature_follows_the_metric_or_refuses_it(degree):
    def total(c, boxes=2, **options):
        mesh = kuhn_grid(2, boxes)
        G = GlobalSpace(mesh, degree, 1, 1, 0)
        V = space_of_tests(mesh, 1)
        g = G.interpolate(conformal(lambda x: c**degree + (x[:, 0] - 0.3 * (degree - 1)) ** degree))
        return curvature_functional(G, g, V, **options).sum()

    for c in (1, 0.3, 0.1, 0.05):
        assert total(c) == pytest.approx(2 * np.pi, abs=1e-6)
    steep = [0.001, 0.02][degree - 1]
    with pytest.raises(ValueError, match=r"varies too strongly .* in cell"):
        total(steep)
    assert total(steep, boxes=16) == pytest.approx(2 * np.pi, abs=1e-6)
    assert total(steep, quadrature_degree=400) == pytest.approx(2 * np.pi, abs=1e-5)


def test_a_lifting_on_slivers_goes_on_only_when_told_to():
    points = [[0, 0], [1, 0], [0.5, 0.01], [0.5, 1]]
    with pytest.warns(UserWarning, match="slivers"):
        mesh = Triangulation(points, [[0, 1, 2], [0, 2, 3], [1, 2, 3]])
    G = GlobalSpace(mesh, 0, 1, 1, 0)
    V = space_of_tests(mesh, 1)
    with pytest.raises(ValueError, match="allow_slivers=True"):
        lift_curvature(G, G.interpolate(identity), V)
    assert abs(lift_curvature(G, G.interpolate(identity), V, allow_slivers=True)).max() < 1e-10

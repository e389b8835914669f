"""Distributional curvature in Firedrake."""

import curvature as example
import firedrake as fd
import numpy as np
import pytest
import reference
import scipy.linalg
from common import perturbed_grid
from sample_meshes import at_vertices, box, curved, from_cells, random_function, unstructured

from finat_glue import DoubleFormSpace, Metric
from finat_glue.curvature import (
    check_metric,
    curvature_form,
    edge_endpoints,
    edge_lengths,
    einstein_curvature,
    incompatibility_form,
    inverse_metric,
    lift_curvature,
    metric_from_edge_lengths,
    ricci_curvature,
    riemann_curvature,
    scalar_curvature,
    volume_density,
)

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def nothing_is_printed(capfd, caplog):
    yield
    assert capfd.readouterr().err == ""
    assert not [record for record in caplog.get_records("call") if record.levelname != "INFO"]


def metrics(mesh, degree):
    return DoubleFormSpace(mesh, degree, 1, 1, 0)


def space_of_tests(mesh, degree):
    k = mesh.topological_dimension - 2
    return DoubleFormSpace(mesh, degree, k, k, 0)


def formula(text, mesh):
    value = reference.evaluate(text, list(fd.SpatialCoordinate(mesh)))
    return fd.as_tensor(value) if isinstance(value, list) else value


def reference_metric(dim, case):
    data = reference.load(f"mesh_{dim}d")
    mesh = unstructured(dim)
    midpoints = np.array(data["vertices"])[data["edges"]].mean(axis=1)
    offsets = edge_endpoints(mesh).mean(axis=1)[:, None] - midpoints
    lengths = np.array(data["edge_lengths"])[abs(offsets).sum(axis=2).argmin(axis=1)]
    lowest = metric_from_edge_lengths(mesh, lengths)
    assert np.allclose(edge_lengths(lowest), lengths, rtol=1e-13)
    expression = formula(case["a"], mesh) * lowest + formula(case["P"], mesh)
    return fd.Function(metrics(mesh, case["regge_degree"])).interpolate(expression)


def invariants(g, lifted):
    """Return the squared norm and the integral of the trace."""
    mixed = inverse_metric(g) * lifted if lifted.ufl_shape else fd.as_matrix([[lifted]])
    traces = fd.as_vector([fd.tr(mixed * mixed), fd.tr(mixed)]) * volume_density(g)
    # One kernel gives both.
    test = fd.TestFunction(fd.VectorFunctionSpace(g.function_space().mesh(), "DG", 0, dim=2))
    return fd.assemble(fd.inner(traces, test) * fd.dx(degree=12)).dat.data.sum(axis=0)


def with_the_boundarys_curvature(g, V):
    metric = Metric(g)
    Q = fd.Function(V)
    U = fd.TestFunction(V)
    mass = metric.inner(fd.TrialFunction(V), U) * metric.volume_density * fd.dx(degree=14)
    fd.solve(mass == fd.assemble(curvature_form(g, U)), Q)
    return Q


@pytest.mark.parametrize("name", ["edge_lengths", "broken_1", "smooth"])
@pytest.mark.parametrize("dim", [2, 3])
def test_ngsolve_values(dim, name):
    case = reference.load(f"curvature_{dim}d")["cases"][name]
    g = reference_metric(dim, case)
    mesh = unstructured(dim)
    V = space_of_tests(mesh, max(case["regge_degree"], 3 - dim))
    functional = fd.assemble(curvature_form(g, fd.TestFunction(V)))
    for row in case["functional"]:
        test = g if row["test"] == "g" else fd.Function(V).interpolate(formula(row["test"], mesh))
        assert functional.dat.data @ test.dat.data == pytest.approx(row["total"], rel=1e-8)

    for lifting in case["liftings"]:
        V = space_of_tests(mesh, lifting["m"])
        boundaries = {
            "zero_trace": {"bcs": fd.DirichletBC(V, 0, "on_boundary")},
            "neumann": {"boundary_metric": formula(case["P"], mesh)},
        }
        for kind in sorted({"free", *boundaries} & lifting.keys()):
            expected = [lifting[kind]["norm_squared"], lifting[kind]["integral"]]
            if kind == "free":
                lifted = with_the_boundarys_curvature(g, V)
            else:
                lifted = lift_curvature(g, V, **boundaries[kind])
            assert invariants(g, lifted) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "row", reference.load("inc_3d")["results"], ids=lambda row: f"k={row['k']}"
)
def test_spectrum_of_the_incompatibility(row):
    V = metrics(unstructured(3), row["k"])
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    free = np.setdiff1d(np.arange(V.dim()), V.boundary_nodes("on_boundary")).astype(np.int32)
    inc, mass = (
        fd.assemble(a).petscmat.getValues(free, free)
        for a in (incompatibility_form(u, v), fd.inner(u, v) * fd.dx)
    )
    assert abs(inc - inc.T).max() < 1e-11 * abs(inc).max()
    values = scipy.linalg.eigh(inc, mass, eigvals_only=True, driver="gv", lower=False)
    positive = values[values > 1e-6]
    negative = values[values < -1e-6][::-1]
    assert (len(free), len(positive), len(negative)) == tuple(
        row[key] for key in ("dim_zero_trace", "n_positive", "n_negative")
    )
    expected = [
        *row["smallest_positive"],
        row["largest"],
        *row["negative_closest_to_zero"],
        row["most_negative"],
    ]
    assert [*positive[:8], positive[-1], *negative[:4], negative[-1]] == pytest.approx(
        expected, rel=1e-9
    )


@pytest.mark.quick
def test_incompatibility_of_a_smooth_strain_in_2d():
    mesh = box(2)
    x, y = fd.SpatialCoordinate(mesh)
    strain = fd.as_matrix([[x * y**2, x**2 * y], [x**2 * y, 3 * x**2]])
    v = random_function(space_of_tests(mesh, 2))
    fd.DirichletBC(v.function_space(), 0, "on_boundary").apply(v)
    classical = fd.assemble((2 * x - 4 * x + 6) * v * fd.dx)
    assert fd.assemble(incompatibility_form(strain, v)) == pytest.approx(classical, rel=1e-11)


CONVERGENCE = reference.load("curvature_convergence")


@pytest.mark.parametrize(
    ("dim", "row"),
    [(dim, row) for dim in (2, 3) for row in CONVERGENCE[f"{dim}d"]],
    ids=lambda x: f"k={x['k']},m={x['m']}" if isinstance(x, dict) else f"{x}D",
)
def test_errors_on_coarse_meshes(dim, row):
    for n, expected in zip(row["n"][: 5 - dim], row["L2_error"], strict=False):
        _, _, error = example.lift(perturbed_grid(dim, n), row["k"], row["m"])
        assert error == pytest.approx(expected, rel=0.02)


def without_boxes(removed):
    grid = box(2, 3)
    corners = at_vertices(grid.coordinates, grid).real
    kept = [tuple((3 * c.mean(axis=0)).astype(int)) not in removed for c in corners]
    used, cells = np.unique(grid.coordinates.cell_node_map().values[kept], return_inverse=True)
    return from_cells(grid.coordinates.dat.data_ro[used].real, cells.reshape(-1, 3))


SURFACES = {
    "disc": (lambda: fd.UnitDiskMesh(1), 1),
    "L-shape": (lambda: without_boxes({(2, 2), (1, 2), (2, 1), (1, 1)}), 1),
    "annulus": (lambda: without_boxes({(1, 1)}), 0),
    "sphere": (lambda: fd.UnitIcosahedralSphereMesh(1), 2),
    "torus": (lambda: fd.TorusMesh(6, 5, 2.0, 1.0), 0),
    "periodic": (lambda: fd.PeriodicUnitSquareMesh(3, 3), 0),
    "cylinder": (lambda: fd.PeriodicUnitSquareMesh(3, 3, direction="x"), 0),
    "curved": (lambda: curved(2), 1),
}


def rough_metric(mesh, degree, size=0.01):
    g = fd.Function(metrics(mesh, degree)).interpolate(fd.Identity(mesh.geometric_dimension))
    g.dat.data[:] += np.random.default_rng(0).uniform(-size, size, len(g.dat.data)) * np.median(
        np.sort(abs(g.dat.data))[-len(g.dat.data) // 4 :]
    )
    return g


@pytest.mark.parametrize("name", SURFACES)
def test_gauss_bonnet(name):
    make_mesh, euler = SURFACES[name]
    mesh = make_mesh()
    g = rough_metric(mesh, 1)
    one = fd.Function(space_of_tests(mesh, 1)).assign(1)
    assert fd.assemble(curvature_form(g, one)) == pytest.approx(2 * np.pi * euler, abs=1e-9)


def test_gauss_bonnet_with_firedrakes_own_elements_on_curved_cells():
    """The example of Ricci flow has a curved surface."""
    g = fd.Function(fd.FunctionSpace(curved(2), "Regge", 1)).interpolate(fd.Identity(2))
    assert fd.assemble(curvature_form(g, 1)) == pytest.approx(2 * np.pi, abs=1e-9)


def test_flat_piecewise_constant_metric_has_no_interior_curvature():
    mesh = unstructured(3)
    bend = random_function(fd.VectorFunctionSpace(mesh, "CG", 1))
    deformation = fd.Identity(3) + 0.01 * fd.grad(bend)
    V = metrics(mesh, 0)
    g = fd.Function(V).interpolate(deformation.T * deformation)
    functional = fd.assemble(curvature_form(g, fd.TestFunction(V))).dat.data
    boundary = V.boundary_nodes("on_boundary")
    assert abs(np.delete(functional, boundary)).max() < 1e-11 < 1 < abs(functional[boundary]).max()


def test_flat_three_torus_has_no_curvature():
    mesh = fd.PeriodicUnitCubeMesh(3, 3, 3)
    V = metrics(mesh, 0)
    g = fd.Function(V).interpolate(fd.Identity(3))
    assert abs(fd.assemble(curvature_form(g, fd.TestFunction(V))).dat.data).max() < 1e-11


@pytest.mark.parametrize("dim", [2, 3])
def test_derivative_passes_a_taylor_test(dim):
    mesh = box(dim, 1)
    g = rough_metric(mesh, 1)
    V = space_of_tests(mesh, 1)
    form = curvature_form(g, fd.TestFunction(V))
    value = fd.assemble(form).dat.data.copy()
    jacobian = fd.assemble(fd.derivative(form, g)).M.values
    start = g.dat.data.copy()
    direction = random_function(g.function_space()).dat.data
    remainders = []
    for step in (1e-4, 5e-5):
        g.dat.data[:] = start + step * direction
        remainders.append(
            np.linalg.norm(fd.assemble(form).dat.data - value - step * jacobian @ direction)
        )
    assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("dim", [2, 3])
def test_named_curvatures_follow_gausss_equation(dim):
    mesh = box(dim, 1)
    g, lifted = example.graph_metric(mesh)
    x = at_vertices(mesh.coordinates, mesh).reshape(-1, dim)
    slope = x - x**3 / 3
    h = (1 - x**2)[:, :, None] * np.eye(dim)
    metric = np.eye(dim) + slope[:, :, None] * slope[:, None, :]
    riemann = np.einsum("xil,xjk,x->xijkl", h, h, 1 / np.linalg.det(metric))
    riemann -= riemann.swapaxes(3, 4).copy()
    ricci = np.einsum("xil,xijkl->xjk", np.linalg.inv(metric), riemann)
    scalar = np.einsum("xij,xij->x", np.linalg.inv(metric), ricci)
    for named, expected in (
        (riemann_curvature, riemann),
        (ricci_curvature, ricci),
        (scalar_curvature, scalar),
        (einstein_curvature, ricci - scalar[:, None, None] * metric / 2),
    ):
        assert np.allclose(at_vertices(named(g, lifted), mesh).reshape(expected.shape), expected)


def test_lifting_with_dirichlet_data_on_part_of_the_boundary():
    errors = []
    for n in (16, 32):
        mesh = box(2, n)
        exact_metric, exact = example.graph_metric(mesh)
        g = fd.Function(metrics(mesh, 1)).interpolate(exact_metric)
        V = space_of_tests(mesh, 1)
        K = lift_curvature(g, V, bcs=fd.DirichletBC(V, exact, (2, 3)), boundary_metric=exact_metric)
        errors.append(fd.assemble((K - exact) ** 2 * fd.dx(degree=8)) ** 0.5)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


@pytest.mark.quick
def test_edge_lengths_of_a_varying_metric():
    mesh = box(2)
    x = fd.SpatialCoordinate(mesh)
    ends = edge_endpoints(mesh)
    expected = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) * (1 + ends[:, :, 0].mean(axis=1))
    assert np.allclose(edge_lengths((1 + x[0]) ** 2 * fd.Identity(2)), expected, rtol=1e-13)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("length", [9.0, 0.0, -0.5, np.nan, np.inf])
def test_impossible_edge_lengths_name_a_cell(dim, length):
    mesh = unstructured(dim)
    ends = edge_endpoints(mesh)
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    lengths[5] = length
    with pytest.raises(ValueError, match=r"not symmetric positive definite in cell \d+") as error:
        metric_from_edge_lengths(mesh, lengths)
    assert all(str(end.round(6).tolist()) in str(error.value) for end in ends[5])


def test_bad_input_is_refused():
    mesh = box(2)
    V = space_of_tests(mesh, 1)
    x = fd.SpatialCoordinate(mesh)
    indefinite = fd.Function(metrics(mesh, 1)).interpolate(fd.diag(fd.as_vector([1, 0.9 - x[0]])))
    for compute in (
        lambda g: curvature_form(g, fd.TestFunction(V)),
        lambda g: lift_curvature(g, V),
        check_metric,
    ):
        with pytest.raises(ValueError, match="positive definite in cell"):
            compute(indefinite)
        with pytest.raises(ValueError, match="The metric must lie in"):
            compute(fd.Function(DoubleFormSpace(mesh, 1, 1, 1, 0, rotate="both")))
    with pytest.raises(ValueError, match="The test field must lie in"):
        lift_curvature(rough_metric(mesh, 1), fd.FunctionSpace(mesh, "DG", 1))
    with pytest.raises(ValueError, match="gradient is lost on curved cells"):
        curvature_form(fd.Function(fd.FunctionSpace(curved(2), "Regge", 0)), 1)
    with pytest.raises(ValueError, match="on one mesh"):
        lift_curvature(rough_metric(box(2), 1), V)
    with pytest.raises(ValueError, match="needs 16 lengths"):
        metric_from_edge_lengths(mesh, [1.0])

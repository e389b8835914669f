"""Every space in four dimensions, against the NumPy layer."""

import firedrake as fd
import numpy as np
import pytest
from sample_meshes import moved
from sample_triangulations import delaunay, random_member
from spaces import Space, single_summands

from fiat_doubleforms import Triangulation, kuhn_grid, simplex_boundary
from finat_glue import DoubleFormField, DoubleFormSpace, SimplexMesh, to_global_space

GRID = kuhn_grid(4, 1, upper=[1, 2e-2, 3, 40])
CASES = [(GRID, space, space.lowest_degree) for space in single_summands(4)]
CASES += [(delaunay(), Space(4, 2, 2, 0), 1), (GRID, Space(4, 2, 2, (0, 1, 2)), 0)]
CASES += [(simplex_boundary(4), space, 0) for space in (Space(4, 2, 1, 0), Space(4, 4, 3, 0))]


@pytest.mark.parametrize(
    ("triangulation", "space", "degree"), CASES, ids=[f"{c[1]}-{c[2]}" for c in CASES]
)
def test_values_and_interpolation(triangulation, space, degree):
    """The constant needs the right inverse pullback, and then the field the right pullback."""
    mesh = SimplexMesh(triangulation)
    G, coefficients, f = random_member(triangulation, mesh, degree, *space.pqm)
    constant = np.random.default_rng(0).normal(size=G.value_shape)
    weight = fd.SpatialCoordinate(mesh)[0] ** 2
    found = fd.Function(f.function_space()).interpolate(weight * (fd.Constant(constant) + f))

    def field(x, cells):
        return (x[:, 0] ** 2 * (constant + G.evaluate(coefficients, cells, x)).T).T

    expected = G.interpolate(field, cellwise=True)
    assert np.allclose(to_global_space(found, G), expected, rtol=0, atol=1e-9 * abs(expected).max())


def test_mass_operator_projection_and_the_broken_space():
    mesh = SimplexMesh(kuhn_grid(4, 1))
    G, coefficients, f = random_member(kuhn_grid(4, 1), mesh, 1, 2, 2, 0)
    V = f.function_space()
    expected = coefficients @ G.mass_matrix() @ coefficients
    mass = fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx
    for mat_type in ("aij", "matfree"):
        image = fd.assemble(fd.action(fd.assemble(mass, mat_type=mat_type), f))
        assert image.dat.data @ f.dat.data == pytest.approx(expected, rel=1e-12)
    broken = fd.project(f, V.broken_space())
    assert broken.function_space().dim() == 24 * 100
    assert np.allclose(broken.dat.data[broken.cell_node_map().values], f.dat.data[V.cell_node_list])


def test_the_trace_is_single_valued_and_obeys_dirichlet_conditions():
    mesh = SimplexMesh(delaunay())
    f = random_member(delaunay(), mesh, 1, 2, 2, 0)[2]
    fd.DirichletBC(f.function_space(), 0, "on_boundary").apply(f)
    switch = fd.Constant(1)
    field = switch * DoubleFormField(f).trace().proxy() + (1 - switch) * f
    jumps = fd.inner(fd.jump(field), fd.jump(field)) * fd.dS + fd.inner(field, field) * fd.ds
    traces = fd.assemble(jumps)
    switch.assign(0)
    assert traces < 1e-20 * fd.assemble(jumps)


def test_operators_on_the_four_sphere():
    """The double wedge of a field with its star is its squared norm times the volume form."""
    triangulation = simplex_boundary(4)
    mesh = SimplexMesh(triangulation)
    G, coefficients, f = random_member(triangulation, mesh, 0, 2, 2, 0)
    field = DoubleFormField(f)
    squared_norm = field.double_wedge(field.hodge_star()).hodge_star().proxy()
    found = fd.assemble(squared_norm * fd.dx(degree=0))
    assert found == pytest.approx(coefficients @ G.mass_matrix() @ coefficients, rel=1e-11)


def test_derivatives_and_a_star_in_a_metric():
    mesh = SimplexMesh(delaunay())
    x = fd.SpatialCoordinate(mesh)
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(x[0] * x[3])
    hessian = DoubleFormField(u, 0, 0).derivative_left().derivative_right()
    scales = np.array([1.0, 2, 3, 4])
    starred = hessian.double_wedge(hessian).hodge_star(fd.Constant(np.diag(scales))).proxy()
    values = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0, shape=(6, 6))).interpolate(starred)
    # The square is -2 (dx₀ ∧ dx₃)², whose star is a multiple of (dx₁ ∧ dx₂)².
    expected = np.zeros((6, 6))
    expected[3, 3] = -2 * scales[1] * scales[2] / (scales[0] * scales[3])
    assert np.allclose(values.dat.data, expected)


LARGE_KERNEL = """
import resource, sys
import numpy as np
from firedrake import *
from fiat_doubleforms import Triangulation
from finat_glue import SimplexMesh
_, most = resource.getrlimit(resource.RLIMIT_STACK)
resource.setrlimit(resource.RLIMIT_STACK, (int(sys.argv[1]) * 2**20, most))
mesh = SimplexMesh(Triangulation(np.eye(5, 4, -1), [range(5)]))
V = VectorFunctionSpace(mesh, "DG", 1, dim=300)
assemble(inner(TrialFunction(V), TestFunction(V)) * dx)
"""


def test_a_kernel_that_would_overflow_the_stack_is_refused_from_the_cache_too(forked):
    forked(LARGE_KERNEL, 62)
    assert "needs 18 MB of stack" in forked(LARGE_KERNEL, 8, status=1, keep_kernels=True).stderr


def test_second_derivatives_on_a_curved_cell():
    flat = SimplexMesh(Triangulation(np.eye(5, 4, -1), [range(5)]))
    mesh = moved(flat, lambda x: [x[i] + x[(i + 1) % 4] ** 2 / 5 for i in range(4)], degree=2)
    x = fd.SpatialCoordinate(mesh)
    V = DoubleFormSpace(mesh, 1, 1, 0, 0)
    # A constant covector pulls back to a polynomial of degree 1.
    constant = fd.Function(V).interpolate(fd.as_vector([1, 2, 3, 4]))
    assert abs(fd.assemble(x[0] * constant[0].dx(1).dx(1) * fd.dx(degree=1))) < 1e-13

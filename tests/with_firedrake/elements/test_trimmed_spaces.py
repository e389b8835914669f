"""Trimmed spaces in Firedrake, against its own elements and the NumPy layer."""

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
import trimmed_fields
from firedrake.preconditioners import hiptmair
from reference import DATA
from sample_meshes import (
    box,
    build,
    curved,
    distance,
    facet_traces,
    random_function,
    sphere,
    unstructured,
)
from sample_triangulations import delaunay
from spaces import Space
from taped_models import recording

from fiat_doubleforms import GlobalSpace, kuhn_grid
from finat_glue import (
    DoubleFormSpace,
    SimplexMesh,
    cell_interpolant,
    derivative_form,
    double_form_element,
    from_global_space,
    solver_options,
    to_global_space,
)
from finat_glue.elements import families, finat_element

MOMENTS = Space(2, 1, 1, 0, "both")


def moments(mesh, **options):
    return build(MOMENTS, mesh, 2, trimmed="left", **options)


def mass(V):
    return fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx


def test_traces_are_single_valued_and_obey_boundary_conditions():
    f = random_function(moments(unstructured(2)))
    jumps, boundary = facet_traces(MOMENTS, f)
    assert np.allclose(jumps, 0, atol=1e-8)
    assert abs(boundary).max() > 0.1
    fd.DirichletBC(f.function_space(), 0, "on_boundary").apply(f)
    assert np.allclose(facet_traces(MOMENTS, f)[1], 0, atol=1e-8)


def darcy(W):
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (fd.inner(u, v) + p * fd.div(v) + q * fd.div(u)) * fd.dx
    return a == fd.SpatialCoordinate(W.mesh())[0] * q * fd.dx


FIREDRAKES_HYBRID = solver_options("hybrid") | {
    "pc_python_type": "firedrake.HybridizationPC",
    "hybridization_pc_type": "lu",
}


@pytest.mark.parametrize(
    "options", [solver_options("hybrid"), FIREDRAKES_HYBRID], ids=["ours", "its"]
)
def test_hybridisation_gives_firedrakes_raviart_thomas_solution(options):
    mesh = unstructured(2)
    pressures = fd.FunctionSpace(mesh, "DG", 0)
    ours = fd.Function(DoubleFormSpace(mesh, 1, 1, 0, 0, rotate="left", trimmed="left") * pressures)
    theirs = fd.Function(fd.FunctionSpace(mesh, "RT", 1) * pressures)
    fd.solve(darcy(ours.function_space()), ours, solver_parameters=options)
    fd.solve(darcy(theirs.function_space()), theirs)
    assert abs(theirs.dat.data[1]).max() > 0.01
    assert np.allclose(ours.dat.data[1], theirs.dat.data[1], rtol=0, atol=1e-11)


def test_derivative_form_and_cell_interpolant_on_curved_cells():
    """The interpolant commutes with d, so a smooth field has the derivative of its interpolant."""
    mesh = curved(2)
    x, y = fd.SpatialCoordinate(mesh)
    smooth = fd.as_vector([x * y, x - y])
    V = DoubleFormSpace(mesh, 1, 1, 0, 0, trimmed="left")
    test = fd.TestFunction(DoubleFormSpace(mesh, 1, 2, 2, 0, trimmed="both"))
    u = fd.Function(V).interpolate(smooth)
    assert distance(cell_interpolant(smooth, V), u, degree=2) < 1e-12

    # This test function is ± the inverse of the square of the Jacobian's determinant.
    scale = fd.JacobianDeterminant(mesh) ** 2
    found = fd.assemble(fd.rot(u) * scale * test * fd.dx(degree=6)).dat.data
    expected = fd.assemble(fd.rot(smooth) * scale * test * fd.dx(degree=6)).dat.data
    assert abs(expected).max() > 0.01
    assert np.allclose(found, expected, rtol=0, atol=1e-12)

    psi = random_function(DoubleFormSpace(mesh, 1, 0, 2, 2, trimmed="left"))
    form = derivative_form(u, psi, "left", quadrature_degree=6)
    assert fd.assemble(form) == pytest.approx(fd.assemble(fd.rot(u) * psi * fd.dx(degree=6)))


@pytest.mark.parametrize(("space", "degree"), [(MOMENTS, 2), (Space(2, 2, 0, 0), 1)], ids=str)
def test_multigrid_transfer(space, degree):
    meshes = fd.MeshHierarchy(box(2), 1)
    Vc, Vf = (build(space, mesh, degree, trimmed="left") for mesh in meshes)
    u = random_function(Vc)
    prolonged = fd.prolong(u, fd.Function(Vf))
    assert fd.norm(prolonged) == pytest.approx(fd.norm(u), rel=1e-11)
    assert np.allclose(fd.inject(prolonged, fd.Function(Vc)).dat.data, u.dat.data, atol=1e-10)
    residual = random_function(Vf.dual(), 1)
    restricted = fd.restrict(residual, fd.Cofunction(Vc.dual()))
    assert restricted.dat.data @ u.dat.data == pytest.approx(residual.dat.data @ prolonged.dat.data)


@pytest.mark.parametrize(
    ("potentials", "k", "side", "classical"),
    [
        (hiptmair.curl_to_grad, 1, "left", "N1curl"),
        (hiptmair.curl_to_grad, 1, "right", "N2curl"),
        (hiptmair.div_to_curl, 2, "both", "RT"),
    ],
)
def test_hiptmairs_potentials(potentials, k, side, classical):
    ours = double_form_element("tetrahedron", 2, k, 0, 0, trimmed=side)
    assert potentials(ours) == potentials(fd.FiniteElement(classical, "tetrahedron", 2))


def test_the_mass_solver_on_a_sphere():
    V = moments(sphere())
    exact = random_function(V)
    found = fd.Function(V)
    problem = fd.LinearVariationalProblem(mass(V), fd.action(mass(V), exact), found)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=solver_options("mass"))
    solver.solve()
    assert np.allclose(found.dat.data, exact.dat.data, rtol=0, atol=1e-10)
    assert solver.snes.ksp.its < 100


def test_the_gradient_through_an_interpolation():
    V = moments(box(2))
    control = random_function(fd.FunctionSpace(V.mesh(), "CG", 1))
    direction = random_function(control.function_space(), 1)
    with recording():
        f = fd.Function(V).interpolate(control**2 * fd.Identity(2))
        J = fd.assemble(fd.inner(f, f) * fd.dx)
        reduced = pyadjoint.ReducedFunctional(J, pyadjoint.Control(control))
    assert pyadjoint.taylor_test(reduced, control, direction) > 1.95


@pytest.mark.parametrize("written_out", [9, 0])
def test_coupled_tables_give_the_numbers_of_plain_tabulation(written_out, monkeypatch):
    """The second case takes the ways of the largest elements."""
    mesh = box(2)

    def numbers(V):
        f = random_function(V)
        u, v = fd.TrialFunction(V), fd.TestFunction(V)
        a = fd.inner(fd.div(u)("+"), fd.div(v)("-")) * fd.dS
        interpolant = fd.Function(V).interpolate(fd.SpatialCoordinate(mesh)[0] * f)
        return fd.assemble(a).M.values, interpolant.dat.data

    if not written_out:
        for name in ("MAX_WRITTEN_OUT", "MAX_DENSE_WEIGHTS", "MAX_DIRECT_ENTRIES"):
            monkeypatch.setattr(finat_element, name, 0)
    # Other names for the same element keep them apart in the caches.
    coupled = moments(mesh, variant="integral(06)" if written_out else "integral(006)")
    assert isinstance(coupled.finat_element, finat_element.CoupledElement)
    found = numbers(coupled)
    monkeypatch.undo()
    monkeypatch.setattr(families, "wrap", finat_element.TabulatedElement)
    for ours, expected in zip(found, numbers(moments(mesh, variant="integral(6)")), strict=True):
        assert abs(ours - expected).max() < 1e-12 * abs(expected).max()


def test_a_long_basis_has_the_facet_values_of_firedrakes_nedelec_space():
    mesh = box(2)
    ours = random_function(DoubleFormSpace(mesh, 4, 1, 0, 0, trimmed="left"))
    assert ours.function_space().finat_element.space_dimension() >= finat_element.LONG_BASIS
    theirs = fd.Function(fd.FunctionSpace(mesh, "N1curl", 4)).interpolate(ours)
    pairs = ((ours - theirs)("+"), theirs("-"))
    error, size = (fd.assemble(fd.inner(each, each) * fd.dS) for each in pairs)
    assert error < 1e-22 * size


def assert_agrees_with_numpy(triangulation, *space):
    G = GlobalSpace(triangulation, *space, trimmed="left")
    coefficients = np.random.default_rng(0).normal(size=G.dim)
    V = DoubleFormSpace(SimplexMesh(triangulation), *space, trimmed="left")
    f = from_global_space(G, coefficients, V)
    assert np.allclose(to_global_space(f, G), coefficients, rtol=0, atol=1e-11)
    square = coefficients @ G.mass_matrix() @ coefficients
    assert fd.assemble(fd.inner(f, f) * fd.dx) == pytest.approx(square, rel=1e-10)


def test_four_dimensions():
    assert_agrees_with_numpy(delaunay(), 1, 2, 0, 0)


@pytest.mark.parallel(3)
def test_three_ranks():
    assert_agrees_with_numpy(kuhn_grid(3, 2, perturbation=0.1), 1, 1, 2, 1)


def assert_holds(path, fields):
    with fd.CheckpointFile(str(path), "r") as file:
        meshes = {
            dim: file.load_mesh(f"{dim}D") for dim in {each[0].dim for each in fields.values()}
        }
        for name, (space, *rest) in fields.items():
            mesh = meshes[space.dim]
            loaded = file.load_function(mesh, name)
            expected = trimmed_fields.field(mesh, name, space, *rest)
            assert loaded.ufl_element() == expected.ufl_element()
            assert np.allclose(loaded.dat.data, expected.dat.data, rtol=0, atol=1e-12)


@pytest.mark.parametrize("filename", trimmed_fields.FILES)
def test_stored_checkpoints_open(filename):
    assert_holds(DATA / filename, trimmed_fields.FILES[filename])


def test_a_new_checkpoint_opens(tmp_path):
    kind = MOMENTS, 2, "left"
    with fd.CheckpointFile(str(tmp_path / "f.h5"), "w") as file:
        file.save_function(trimmed_fields.field(box(2, name="2D"), "f", *kind))
    assert_holds(tmp_path / "f.h5", {"f": kind})


@pytest.mark.quick
def test_names_and_refusals():
    mesh = SimplexMesh(triangulation := kuhn_grid(2, 1))
    V = moments(mesh)
    assert V.ufl_element().family() == "DoubleForm2D(1,1,0,both,trimmed=left)"
    assert fd.FunctionSpace(mesh, "DoubleForm(1,1,0,both,trimmed=left)", 2) == V
    on_edges = V.ufl_element().reconstruct(cell="interval")
    assert on_edges.family() == "DoubleForm1D(1,1,0,trimmed=left)"
    for family in ("DoubleForm(1,1,0,trimmed=left)", "DoubleForm2D(1,1,0,trimmed=left)"):
        with pytest.raises(ValueError, match="none has degree 0"):
            fd.FunctionSpace(mesh, family, 0)
    with pytest.raises(ValueError, match="'right' or 'both', not True"):
        DoubleFormSpace(mesh, 1, 1, 0, 0, trimmed=True)
    with pytest.raises(ValueError, match="no variant 'geometric'"):
        moments(mesh, variant="geometric")
    with pytest.raises(
        ValueError, match=r"must be DoubleFormSpace\(mesh, 2, 1, 1, 0, trimmed='both'"
    ):
        to_global_space(fd.Function(V), GlobalSpace(triangulation, 2, 1, 1, 0, trimmed="both"))

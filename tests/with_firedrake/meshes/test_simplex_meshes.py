"""SimplexMesh and UnitTesseractMesh, and Firedrake's own features on them."""

import gc
import weakref
from math import factorial

import firedrake as fd
import numpy as np
import pytest
from finat.quadrature import make_quadrature
from sample_triangulations import ball, delaunay, four_sphere, inner_points, two_cells
from scipy.spatial import ConvexHull

from fiat_doubleforms import Triangulation, cross_polytope_boundary, kuhn_grid, simplex
from finat_glue import SimplexMesh, UnitTesseractMesh


def volume(triangulation):
    return triangulation.integrate(lambda x, _: np.ones(len(x)), 0)


def assert_measures(triangulation):
    """Against Qhull, and by the divergence theorem in each cell."""
    mesh = SimplexMesh(triangulation)
    hull = ConvexHull(triangulation.points)
    x = fd.SpatialCoordinate(mesh)
    n = fd.FacetNormal(mesh)
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(hull.volume, rel=1e-12)
    assert fd.assemble(1 * fd.ds(mesh)) == pytest.approx(hull.area, rel=1e-10)
    weight = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    weight.dat.data[:] = np.random.default_rng(mesh.comm.rank).random(len(weight.dat.data))
    flux = weight * fd.dot(x, n)
    by_cell = fd.assemble(flux * fd.ds + 2 * fd.avg(flux) * fd.dS)
    assert by_cell == pytest.approx(4 * fd.assemble(weight * fd.dx), rel=1e-10)
    assert fd.FunctionSpace(mesh, "CG", 2).dim() == sum(len(triangulation.faces(d)) for d in (0, 1))


def assert_poisson_is_exact(mesh, where="on_boundary", **parameters):
    V = fd.FunctionSpace(mesh, "CG", 2)
    x = fd.SpatialCoordinate(mesh)
    exact = fd.Function(V).interpolate(x[0] ** 2 + x[1] * x[3] + x[2])
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    solution = fd.Function(V)
    fd.solve(
        fd.inner(fd.grad(u), fd.grad(v)) * fd.dx == -2 * v * fd.dx,
        solution,
        bcs=fd.DirichletBC(V, exact, where),
        restrict=parameters.pop("restrict", False),
        solver_parameters={"ksp_type": "cg", "ksp_rtol": 1e-13, **parameters},
    )
    assert np.allclose(solution.dat.data_ro, exact.dat.data_ro, rtol=0, atol=1e-9)
    return solution


def assert_tesseract(mesh):
    x = fd.SpatialCoordinate(mesh)
    centres = np.full((8, 4), 0.5)
    centres[np.arange(8), np.arange(8) // 2] = np.arange(8) % 2
    # Each side has volume 1, so this tells its centre.
    digits = 10.0 ** np.arange(4)
    found = [fd.assemble(fd.dot(fd.Constant(digits), x) * fd.ds(i)) for i in range(1, 9)]
    assert found == pytest.approx(centres @ digits, rel=1e-12)
    solution = assert_poisson_is_exact(mesh, tuple(range(1, 9)), pc_type="gamg")
    # On vertices, on facets between ranks, and inside cells.
    points = np.vstack(
        [np.random.default_rng(0).integers(0, 5, (30, 4)) / 4, [[0.1, 0.2, 0.3, 0.7]]]
    )
    expected = points[:, 0] ** 2 + points[:, 1] * points[:, 3] + points[:, 2]
    assert fd.PointEvaluator(mesh, points).evaluate(solution) == pytest.approx(expected, abs=1e-9)
    with pytest.raises(fd.VertexOnlyMeshMissingPointsError):
        solution([0.5, 0.5, 0.5, 2.0])


def assert_closed_and_low_dimensional_meshes():
    periodic = [kuhn_grid(dim, 3, periodic=True, perturbation=0.1) for dim in (1, 2, 3, 4)]
    for triangulation in (*periodic, *map(cross_polytope_boundary, (1, 2, 3, 4)), delaunay(3)):
        mesh = SimplexMesh(triangulation if fd.COMM_WORLD.rank == 0 else None)
        assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(volume(triangulation), rel=1e-12)
        assert fd.FunctionSpace(mesh, "CG", 1).dim() == len(triangulation.faces(0))
        exterior = mesh.comm.allreduce(mesh.exterior_facets.set.size)
        assert exterior == triangulation.boundary_faces(triangulation.dim - 1).sum()


def assert_marking():
    mesh = SimplexMesh(kuhn_grid(4, 2))
    x = fd.SpatialCoordinate(mesh)
    part = fd.conditional(fd.And(x[0] < 1e-9, x[1] < 0.5), 1, 0)
    spaces = fd.FunctionSpace(mesh, "HDiv Trace", 0), fd.FunctionSpace(mesh, "DG", 0)
    facets = fd.Function(spaces[0]).interpolate(part)
    cells = fd.Function(spaces[1]).interpolate(fd.conditional(x[3] < 0.5, 1, 0))
    marked = fd.RelabeledMesh(mesh, [facets, cells], [11, 12])
    sizes = [fd.assemble(1 * each) for each in (fd.ds(11, domain=marked), fd.dx(12, domain=marked))]
    assert sizes == pytest.approx([0.5, 0.5])
    bc = fd.DirichletBC(fd.FunctionSpace(marked, "CG", 1), 0, 11)
    assert marked.comm.allreduce(np.sum(bc.nodes < bc.function_space().node_set.size)) == 2 * 3 * 3


@pytest.mark.quick
def test_measures_on_an_unstructured_mesh():
    assert_measures(delaunay())


def test_tesseract():
    assert_tesseract(UnitTesseractMesh(1, 2, 3, 2))


def test_closed_and_low_dimensional_meshes():
    assert_closed_and_low_dimensional_meshes()


def test_marking():
    assert_marking()


def test_a_periodic_mesh_of_triangles_can_be_refined():
    fine = fd.MeshHierarchy(SimplexMesh(kuhn_grid(2, 3, periodic=True, upper=2)), 1)[1]
    assert fd.assemble(1 * fd.dx(fine)) == pytest.approx(4)


@pytest.mark.parallel(3)
def test_three_ranks():
    for triangulation in (delaunay(), ball(), two_cells()):
        assert_measures(triangulation)
    assert 0 in fd.COMM_WORLD.allgather(SimplexMesh(two_cells()).cell_set.total_size)
    assert_poisson_is_exact(SimplexMesh(two_cells()), pc_type="jacobi")
    assert_tesseract(UnitTesseractMesh(1, 2, 3, 2))
    assert_closed_and_low_dimensional_meshes()
    assert_marking()
    mesh = UnitTesseractMesh(4, 4, 4, 4)
    share = 24 * 4**4 / 3
    assert mesh.cell_set.size == pytest.approx(share, rel=0.1)
    assert mesh.cell_set.total_size < 1.3 * share
    assert UnitTesseractMesh(1, 1, 1, 1, comm=fd.COMM_SELF).cell_set.total_size == 24
    with pytest.raises(TypeError, match="not list"):
        SimplexMesh([] if fd.COMM_WORLD.rank == 0 else two_cells())


@pytest.mark.parametrize(
    "parameters",
    [
        {"mat_type": "matfree", "pc_type": "none"},
        {"pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"},
        {"pc_type": "jacobi", "restrict": True},
    ],
    ids=["matrix-free", "stars", "restricted"],
)
def test_solvers_around_a_vertex_of_many_cells(parameters):
    mesh = SimplexMesh(ball())
    plex = mesh.topology_dm
    assert plex.getMaxSizes()[1] > 73
    centre = max(range(*plex.getDepthStratum(0)), key=plex.getSupportSize)
    faces = sum((ball().faces(dim) == 150).any(axis=1).sum() for dim in range(5))
    assert len(plex.getTransitiveClosure(centre, useCone=False)[0]) == faces
    assert_poisson_is_exact(mesh, **parameters)


def test_newton_in_a_mixed_space_with_a_real_number():
    mesh = SimplexMesh(delaunay())
    W = fd.VectorFunctionSpace(mesh, "DG", 1) * fd.FunctionSpace(mesh, "CG", 1)
    x = fd.SpatialCoordinate(mesh)
    w = fd.Function(W)
    u, p = fd.split(w)
    scale = fd.Function(fd.FunctionSpace(mesh, "R", 0)).assign(2)
    energy = fd.inner(u - scale * x, u - scale * x) + (p - u[3]) ** 2 + (p - u[3]) ** 4
    fd.solve(
        fd.derivative(energy * fd.dx(degree=4), w) == 0, w, solver_parameters={"snes_rtol": 1e-13}
    )
    assert fd.assemble(((p - 2 * x[3]) ** 2 + (u[0] - 2 * x[0]) ** 2) * fd.dx) < 1e-22


def test_interpolation_from_the_torus_to_another_mesh():
    torus = SimplexMesh(kuhn_grid(4, 3, periodic=True))
    box = UnitTesseractMesh(1, 1, 1, 2)
    V = fd.VectorFunctionSpace(box, "DG", 0)
    found, expected = (fd.Function(V).interpolate(mesh.coordinates) for mesh in (torus, box))
    assert np.allclose(found.dat.data, expected.dat.data)


def test_points_on_the_sphere():
    triangulation = four_sphere(1)
    mesh = SimplexMesh(triangulation)
    _, points = inner_points(triangulation)
    assert np.allclose(fd.PointEvaluator(mesh, points).evaluate(mesh.coordinates), points)
    with pytest.raises(fd.VertexOnlyMeshMissingPointsError):
        mesh.coordinates([0.0, 0.0, 0.0, 0.0, 2.0])


@pytest.mark.parametrize("degree", range(6))
def test_quadrature_is_exact(degree):
    rule = make_quadrature(simplex(4), degree)
    for powers in np.ndindex((degree + 1,) * 4):
        if sum(powers) <= degree:
            exact = np.prod([factorial(k) for k in powers]) / factorial(sum(powers) + 4)
            assert rule.weights @ np.prod(rule.point_set.points**powers, axis=1) == pytest.approx(
                exact
            )


def test_the_mesh_lets_go_of_the_triangulation():
    triangulation = kuhn_grid(4, 1)
    mesh = SimplexMesh(triangulation, name="box")
    reference = weakref.ref(triangulation)
    del triangulation
    gc.collect()
    assert (reference(), mesh.name) == (None, "box")


REFUSED = {
    "Submesh": lambda mesh: fd.Submesh(mesh, 3, 1),
    "ExtrudedMesh": lambda mesh: fd.ExtrudedMesh(mesh, 2),
    "Raviart-Thomas element": lambda mesh: fd.FunctionSpace(mesh, "RT", 1),
    "Regge element": lambda mesh: fd.FunctionSpace(mesh, "Regge", 1),
    "variant 'alfeld'": lambda mesh: fd.FunctionSpace(mesh, "CG", 1, variant="alfeld"),
    "variant 'integral'": lambda mesh: fd.FunctionSpace(mesh, "DG", 1, variant="integral"),
    "scheme 'KMV'": lambda mesh: fd.assemble(1 * fd.dx(mesh, scheme="KMV", degree=1)),
    "Function.at": lambda mesh: mesh.coordinates.at([0.5] * 4),
    "refinement": lambda mesh: mesh.refine_marked_elements(
        fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    ),
    "projection between": lambda mesh: fd.project(
        mesh.coordinates, UnitTesseractMesh(1, 1, 1, 2).coordinates.function_space()
    ),
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", REFUSED)
def test_what_does_not_work_is_named(name):
    with pytest.raises(NotImplementedError, match=f"(four dimensions|three coordinates).*{name}"):
        REFUSED[name](UnitTesseractMesh(1, 1, 1, 1))


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="nz must be an integer of at least 1"):
        UnitTesseractMesh(1, 1, 0, 1)
    with pytest.raises(ValueError, match="past the limit"):
        UnitTesseractMesh(10**6, 10**6, 10**6, 10**6)
    with pytest.raises(ValueError, match="at most 4 dimensions, not 5"):
        SimplexMesh(Triangulation(np.eye(6, 5, -1), [range(6)]))

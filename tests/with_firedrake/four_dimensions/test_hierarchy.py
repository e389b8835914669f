"""Hierarchies of meshes in four dimensions."""

import firedrake as fd
import loopy
import numpy as np
import pytest
from sample_triangulations import two_cells
from scipy.spatial import Delaunay

from fiat_doubleforms import GlobalSpace, Triangulation, kuhn_grid, simplex_boundary
from finat_glue import (
    DoubleFormSpace,
    SimplexMesh,
    UnitTesseractMesh,
    from_global_space,
    mesh_quality,
    to_global_space,
)
from finat_glue.curvature import lift_curvature


@pytest.fixture(autouse=True)
def loopy_remembers():
    """Firedrake would generate the transfers' code again for each hierarchy, on each rank."""
    with loopy.CacheMode(True):
        yield


def levels_and_marks():
    coarse = UnitTesseractMesh(2, 1, 1, 1)
    x = fd.SpatialCoordinate(coarse)
    marks = [
        fd.Function(fd.FunctionSpace(coarse, family, 0)).interpolate(fd.conditional(where, 1, 0))
        for family, where in (("DG", x[0] < 0.5), ("HDiv Trace", abs(x[0] - 0.5) < 1e-9))
    ]
    levels = fd.MeshHierarchy(fd.RelabeledMesh(coarse, marks, [1, 9]), 1, refinements_per_level=2)
    fine = levels[1]
    expected = kuhn_grid(4, [2, 1, 1, 1]).subdivide(2).subdivide(2)
    plex = fine.topology_dm
    x = fd.SpatialCoordinate(fine)
    assert np.array_equal(plex.cell_vertices, expected.cells[plex.cell_numbers])
    assert fine.cell_set.total_size < 1.7 * len(expected.cells) / fine.comm.size
    assert fd.FunctionSpace(fine, "CG", 1).dim() == 9 * 5**3
    measures = fd.dx(1), fd.ds, fd.ds(2), fd.ds(3), fd.dS(9)
    assert [fd.assemble(x[0] * each) for each in measures] == pytest.approx([1 / 8, 4, 1, 0.5, 0.5])


def exact_transfers():
    """NumPy's spaces on the subdivided mesh are the independent answer."""
    cases = [(two_cells(), [(2, 0, 0, 0), (0, 2, 2, 0)]), (simplex_boundary(4), [(0, 1, 1, 0)])]
    if fd.COMM_WORLD.size > 1:
        # The least torus is large, and no more is at stake on one rank.
        cases = [(two_cells(), [(0, 2, 2, 0)]), (kuhn_grid(4, 3, periodic=True), [(1, 0, 0, 0)])]
    for coarse, spaces in cases:
        fine = coarse.subdivide(2)
        levels = fd.MeshHierarchy(SimplexMesh(coarse), 1)
        for space in spaces:
            G, H = (GlobalSpace(each, *space) for each in (coarse, fine))
            V, W = (
                DoubleFormSpace(mesh, *space)
                if space[1]
                else fd.FunctionSpace(mesh, "CG", space[0])
                for mesh in levels
            )
            ours = np.random.default_rng(0).normal(size=G.dim)
            u = fd.Function(V).interpolate(
                from_global_space(G, ours, DoubleFormSpace(levels[0], *space))
            )
            prolonged = fd.prolong(u, fd.Function(W))
            expected = H.interpolate(
                lambda x, c, G=G, u=ours: G.evaluate(u, c // 16, x), cellwise=True
            )
            found = fd.Function(DoubleFormSpace(levels[1], *space)).interpolate(prolonged)
            assert np.allclose(to_global_space(found, H), expected, atol=1e-11)
            assert np.allclose(
                fd.inject(prolonged, fd.Function(V)).dat.data, u.dat.data, atol=1e-11
            )
            load = fd.Cofunction(W.dual())
            load.dat.data[:] = np.random.default_rng(1).normal(size=load.dat.data.shape)
            restricted = fd.restrict(load, fd.Cofunction(V.dual()))
            assert restricted.dat.inner(u.dat) == pytest.approx(load.dat.inner(prolonged.dat))


def multigrid():
    levels = fd.MeshHierarchy(UnitTesseractMesh(1, 1, 1, 1), 2 + (fd.COMM_WORLD.size == 1))
    counts = []
    for mesh in levels[2:]:
        V = fd.FunctionSpace(mesh, "CG", 1)
        u, v = fd.TrialFunction(V), fd.TestFunction(V)
        solution = fd.Function(V)
        a = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
        bc = fd.DirichletBC(V, 0, 1)
        options = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "mg"}
        solver = fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(a, v * fd.dx, solution, bc), solver_parameters=options
        )
        solver.solve()
        counts.append(solver.snes.ksp.its)
    assert counts[-1] <= counts[0] + 1 <= 13
    assert fd.assemble(solution * fd.dx) == pytest.approx(1 / 3, rel=0.02)


@pytest.mark.parametrize("check", [levels_and_marks, exact_transfers, multigrid])
def test_on_one_rank(check):
    check()


@pytest.mark.parallel(3)
def test_on_three_ranks():
    """The two cells leave a rank with none."""
    for check in (levels_and_marks, exact_transfers, multigrid):
        check()


def test_a_lifting_converges_on_an_unstructured_mesh():
    points = np.vstack([np.eye(4), -np.eye(4)]) + np.random.default_rng(0).uniform(
        -0.3, 0.3, (8, 4)
    )
    coarse = Triangulation(points / 2, Delaunay(points).simplices)
    errors = []
    for mesh in map(SimplexMesh, (coarse.subdivide(3), coarse.subdivide(4))):
        x = fd.SpatialCoordinate(mesh)
        scale = 1 / (1 + fd.dot(x, x) / 4) ** 2
        metrics = DoubleFormSpace(mesh, 1, 1, 1, 0, variant="integral(4)")
        g = fd.Function(metrics).interpolate(scale * fd.Identity(4))
        V = DoubleFormSpace(mesh, 0, 2, 2, 0)
        exact = scale**2 * fd.Identity(6)
        Q = lift_curvature(g, V, bcs=fd.DirichletBC(V, exact, "on_boundary"), quadrature_degree=4)
        errors.append(fd.assemble((Q - exact) ** 2 * fd.dx(degree=3)) ** 0.5)
    assert np.log(errors[0] / errors[1]) / np.log(4 / 3) == pytest.approx(1, abs=0.2)


def test_curved_cells_keep_their_geometry():
    box = UnitTesseractMesh(1, 1, 1, 1)
    x, y, z, w = fd.SpatialCoordinate(box)
    bent = fd.as_vector([x + x * y / 2, y, z, w])
    mesh = fd.Mesh(fd.Function(fd.VectorFunctionSpace(box, "CG", 2)).interpolate(bent))
    assert mesh_quality(fd.MeshHierarchy(mesh, 1)[1]).volume == pytest.approx(1.25)


def test_bad_input_is_refused_at_once():
    mesh = UnitTesseractMesh(1, 1, 1, 1)
    with pytest.raises(ValueError, match="past the limit"):
        fd.MeshHierarchy(mesh, 10**9)
    with pytest.raises(NotImplementedError, match="callbacks"):
        fd.MeshHierarchy(mesh, 1, callbacks=(print, print))

"""A Firedrake mesh gets the checks that a triangulation gets."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.mesh import plex_from_cell_list
from sample_triangulations import two_cells

from fiat_doubleforms import MeshWarning, kuhn_grid, unit_ball, unit_sphere
from finat_glue import SimplexMesh, SpacetimeMesh, UnitTesseractMesh
from finat_glue.meshes.checks import require_no_slivers, require_sound_mesh

pytestmark = pytest.mark.filterwarnings("error::fiat_doubleforms.MeshWarning")


def unchecked(points, cells):
    cells = np.array(cells, dtype=np.int32)
    points = np.array(points, dtype=float)
    return fd.Mesh(plex_from_cell_list(cells.shape[1] - 1, cells, points, fd.COMM_WORLD))


def both(mesh, shift, scale=1, shared=None):
    """Return a triangulation and a moved copy, which may share the point at `shared` with it."""
    points = np.vstack([mesh.points, scale * mesh.points + shift])
    cells = np.vstack([mesh.cells, mesh.cells + len(mesh.points)])
    if shared is not None:
        first, second = np.flatnonzero(abs(points - shared).max(axis=1) < 1e-9)
        cells[cells == second] = first
    used, cells = np.unique(cells, return_inverse=True)
    return unchecked(points[used], cells.reshape(-1, mesh.dim + 1))


def curved(mesh, shape):
    space = fd.VectorFunctionSpace(mesh, "CG", 2)
    return fd.Mesh(fd.Function(space).interpolate(fd.as_vector(shape(*fd.SpatialCoordinate(mesh)))))


@pytest.mark.parallel([1, 3])
def test_good_meshes_pass():
    def thin_ring(r, t):
        return (1 + r / 1000) * fd.cos(5 * t), (1 + r / 1000) * fd.sin(5 * t)

    needle = [[0, 0], [0.6, 0.8], [0.6 - 0.8e-7, 0.8 + 0.6e-7], [-1, 0.2], [0.3, -1]]
    for mesh in (
        fd.UnitSquareMesh(1, 1),
        fd.UnitDiskMesh(2),
        fd.UnitBallMesh(1),
        fd.UnitIcosahedralSphereMesh(1, degree=2),
        fd.TorusMesh(8, 5, 2, 1),
        fd.CylinderMesh(6, 2),
        fd.BoxMesh(2, 2, 2, 1e-9, 1, 1e6),
        fd.PeriodicUnitSquareMesh(3, 3, direction="x"),
        fd.PeriodicUnitCubeMesh(3, 3, 3),
        fd.MeshHierarchy(UnitTesseractMesh(1, 1, 1, 1), 1)[1],
        SimplexMesh(two_cells()),
        SimplexMesh(unit_ball(4, 2)),
        SimplexMesh(unit_sphere(4, 1)),
        SpacetimeMesh([2, 2], upper=[1e-8, 1, 1], light_speed=3e8),
        unchecked(needle, [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 1]]),
        both(kuhn_grid(3, 2), [1.001, 0.3, 0]),
    ):
        require_sound_mesh(mesh)
        require_no_slivers(mesh)
    require_sound_mesh(curved(fd.UnitSquareMesh(3, 12), thin_ring))


@pytest.mark.parallel([1, 3])
def test_bad_meshes_are_refused():
    grid = kuhn_grid(2, 3)
    hanging = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]], [[0, 1, 2], [0, 4, 3], [4, 2, 3]]
    book = np.vstack([np.eye(3), -np.eye(3)[1:]]), [[0, 1, 2], [0, 1, 3], [0, 1, 4]]
    for mesh, message in (
        (fd.PeriodicUnitCubeMesh(2, 3, 3), "at least three cells"),
        (fd.PeriodicUnitSquareMesh(2, 3), "folded .* at least three cells"),
        (both(grid, [1, 1], shared=[1, 1]), "a vertex at which two fans"),
        (both(unit_sphere(2, 2), [2, 0, 0], shared=[1, 0, 0]), "a vertex at which two fans"),
        (both(grid, [0.4, 0.4], 0.1), r"overlap, around \(0.4"),
        (both(kuhn_grid(3, 2), [0.5, 0.5, 0]), "overlap"),
        (curved(both(grid, [0.4, 0.4], 0.1), lambda x, y: (x, y + x**2 / 9)), "overlap"),
        (curved(fd.UnitSquareMesh(1, 1), lambda x, y: (x, y - 0.6 * y**2)), "so curved"),
        (unchecked(*hanging), "hanging vertex"),
        (unchecked(*book), "branches"),
    ):
        with pytest.raises(ValueError, match=message):
            require_sound_mesh(mesh)
    with pytest.warns(MeshWarning, match="Unless a slit is meant"):
        require_sound_mesh(both(grid, [1, 0]))


@pytest.mark.parallel([1, 3])
def test_a_mesh_is_checked_again_after_it_moved():
    for mesh in (fd.UnitSquareMesh(4, 4), fd.UnitCubeMesh(4, 4, 4), UnitTesseractMesh(4, 2, 2, 2)):
        for x, message in ((0.9, "folded"), (0.75, "no volume"), (np.nan, "NaN"), (0.749, "")):
            points = mesh.coordinates.dat.data_with_halos
            centre = abs(points - 0.5).max(axis=1) < 1e-9
            require_sound_mesh(mesh)
            points[centre, 0] = x
            if message:
                with pytest.raises(ValueError, match=message):
                    require_sound_mesh(mesh)
            else:
                require_sound_mesh(mesh)
            points[centre, 0] = 0.5


@pytest.mark.parallel([1, 3])
def test_slivers_are_those_in_the_metric():
    mesh = unchecked([[0, 0], [1, 1], [1, 0], [0.499, 0.501]], [[0, 1, 2], [0, 1, 3]])
    regular = np.tile([[1, 0.5], [0.5, 1]], (mesh.cell_set.size, 1, 1))
    with pytest.raises(ValueError, match=r"1 of 2 cells; .* at \(0.49.* allow_slivers=True"):
        require_no_slivers(mesh)
    require_no_slivers(mesh, regular)
    with pytest.raises(ValueError, match="slivers in this metric, 2 of 2 cells"):
        require_no_slivers(mesh, regular - 1.4999 * (1 - np.eye(2)))

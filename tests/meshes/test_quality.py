"""Folds, slivers and cracks, and the report on a mesh."""

import warnings
from itertools import combinations, product

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import Delaunay

from fiat_doubleforms import MeshWarning, Triangulation, kuhn_grid, simplex_boundary
from fiat_doubleforms.meshes.triangulation import require_no_slivers, require_sound_mesh

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.quick]


def lattice(dim, n):
    return np.array(list(product(np.linspace(0, 1, n + 1), repeat=dim)))


def the_warning(*arguments):
    with pytest.warns(MeshWarning) as caught:
        mesh = Triangulation(*arguments)
    (only,) = caught
    assert only.filename == __file__
    return mesh, str(only.message)


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 5])
def test_a_fold_is_refused(dim):
    points = np.vstack([np.zeros(dim), np.eye(dim), [0.1] * dim])
    with pytest.raises(ValueError, match=r"cell 0, .* is folded over a neighbour. So does cell 1"):
        Triangulation(points, [range(dim + 1), range(1, dim + 2)])


def test_a_klein_bottle_has_no_fold():
    grid = kuhn_grid(2, 4)
    i, j = np.rint(4 * grid.points).astype(int).T
    labels = 4 * (i % 4) + np.where(i == 4, -j, j) % 4
    report = Triangulation(grid.points, grid.cells, identify=labels).quality()
    assert (report.parts, report.boundary_components) == (1, 0)


def test_delaunays_slivers_get_one_warning():
    points = lattice(4, 3)
    points += (points % 1 > 0) * np.random.default_rng(0).uniform(-0.25, 0.25, points.shape) / 3
    mesh, message = the_warning(points, Delaunay(points).simplices)
    worst = mesh.quality().worst[0]
    assert f"the worst is cell {worst.cell}, " in message
    assert "subdivide" in message
    assert "crack" not in message
    with pytest.raises(ValueError, match="allow_slivers=True"):
        require_no_slivers(mesh.subdivide(2))


def test_a_lattice_without_its_flat_cells_has_cracks():
    cells = Delaunay(points := lattice(4, 2)).simplices
    solid = abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-12
    mesh, message = the_warning(points, cells[solid])
    assert "has a crack: cell" in message
    assert mesh.quality().boundary_measure > 8.1


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("is_embedded", [False, True])
def test_a_slit_and_a_hanging_vertex(scale, is_embedded):
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5], [0, 0], [1, 1]]) + 100
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(2 + is_embedded, 2)))[0].T
    for cells in ([[0, 1, 2], [5, 6, 3]], [[0, 1, 2], [0, 4, 3], [4, 2, 3]]):
        mesh, message = the_warning(scale * points @ turn, cells)
        assert "Unless a slit is meant" in message
        if len(cells) == 2:
            require_sound_mesh(mesh)
    with pytest.raises(ValueError, match="hanging vertex"):
        require_sound_mesh(mesh.subdivide(2))


@pytest.mark.parametrize("dim", [2, 3, 4])
@pytest.mark.parametrize("is_closed", [False, True])
def test_two_fans_at_one_bone(dim, is_closed):
    part = simplex_boundary(dim)
    cells = part.cells if is_closed else part.cells[:1]
    bone = part.points[: dim - 1]
    # The copy is turned by a half around the bone.
    along = np.linalg.pinv(bone - bone[0]) @ (bone - bone[0])
    points = np.vstack(
        [part.points, bone[0] + (part.points - bone[0]) @ (2 * along - np.eye(dim + 1))]
    )
    mesh, message = the_warning(
        points, [*cells, *np.where(cells < dim - 1, cells, cells + dim + 2)]
    )
    assert "two fans" in message
    with pytest.raises(ValueError, match="two fans"):
        require_sound_mesh(mesh)


def test_a_fold_in_a_tilted_plane_is_refused():
    grid = kuhn_grid(2, 4)
    points = grid.points + [0.4, 0] * (grid.points == 0.5).all(axis=1, keepdims=True)
    with pytest.raises(ValueError, match="folded"):
        Triangulation(points @ [[1, 0.3, 2], [0, 1, 1]], grid.cells)


@pytest.mark.parametrize(("dim", "ambient"), [(2, 2), (2, 3), (3, 3)])
def test_two_simplices_overlap_if_a_linear_program_says_so(dim, ambient):
    rng = np.random.default_rng(0)
    verdicts = []
    for points in rng.normal(size=(60, 2, dim + 1, dim)):
        # The largest t for which a point has all its barycentric coordinates above t.
        to_weights = np.hstack(np.linalg.inv(np.insert(points, 0, 1, axis=2))).T
        depth = -linprog(
            [-1] + [0] * dim,
            np.insert(-to_weights[:, 1:], 0, 1, axis=1),
            to_weights[:, 0],
            bounds=(None, None),
        ).fun
        placed = np.vstack(points) @ rng.normal(size=(dim, ambient))
        with warnings.catch_warnings(action="ignore"):
            try:
                Triangulation(placed, np.arange(2 * dim + 2).reshape(2, -1))
                verdicts.append((depth > 0, False))
            except ValueError as error:
                verdicts.append((depth > 0, "overlap" in str(error)))
    assert {*verdicts} == {(True, True), (False, False)}


def test_a_fan_that_winds_twice_overlaps():
    turns = np.exp(4j * np.pi * np.arange(7) / 7)
    with pytest.raises(ValueError, match="overlap"):
        Triangulation(
            np.append(turns, 0).view(float).reshape(-1, 2), [[7, i, (i + 1) % 7] for i in range(7)]
        )


def test_thin_cells_and_other_units_get_no_warning():
    plate = kuhn_grid(3, [4, 4, 1], upper=[1, 1, 1e-4])
    turned = Triangulation(plate.points @ np.linalg.qr(lattice(3, 1)[5:] + 0.3)[0], plate.cells)
    assert turned.quality().worst[0].shape == pytest.approx(1)
    kuhn_grid(4, 3, upper=[1e-9, 1, 1, 1e2], perturbation=0.15)
    # Two sheets that are close, but do not touch.
    Triangulation(
        np.vstack([plate.points, plate.points + [0, 0, 1.01e-4]]),  # noqa: RUF005
        np.vstack([plate.cells, plate.cells + len(plate.points)]),
    )


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_the_shape_is_the_largest_volume_of_unit_edges(dim):
    for points in np.random.default_rng(dim).normal(size=(5, dim + 1, dim)):
        edges = [(a - b) / np.linalg.norm(a - b) for a, b in combinations(points, 2)]
        expected = abs(np.linalg.det(list(combinations(edges, dim)))).max()
        with warnings.catch_warnings(action="ignore"):
            (cell,) = Triangulation(points, [range(dim + 1)]).quality().worst
        assert cell.shape == pytest.approx(expected)
    regular = simplex_boundary(dim).quality().worst[0].shape
    assert regular == pytest.approx(((dim + 1) / 2**dim) ** 0.5)


def test_the_report():
    grid = kuhn_grid(2, 3)
    ring = grid.cells[abs(grid.points[grid.cells].mean(axis=1) - 0.5).max(axis=1) > 1 / 6]
    mesh = Triangulation(
        np.vstack([grid.points, grid.points + 2]), np.vstack([ring, grid.cells + 16])
    )
    report = mesh.quality()
    assert (report.cells, report.parts, report.boundary_components) == (34, 2, 3)
    assert (report.volume, report.boundary_measure) == pytest.approx((17 / 9, 28 / 3))
    assert report.shapes[0.5, 1] == 34
    assert str(report).startswith("cells: 34; parts: 2; volume: 1.88889\nboundaries: 3;")


def test_the_report_in_a_metric():
    shear = np.array([[1, -0.99], [0, 0.02]])
    grid = kuhn_grid(2, 2)
    report = grid.quality(lambda x: np.broadcast_to(shear.T @ shear, (len(x), 2, 2)))
    moved = Triangulation(grid.points @ shear.T, grid.cells).quality()
    assert report.worst[0].shape == pytest.approx(moved.worst[0].shape)
    assert (report.volume, report.boundary_measure) == pytest.approx((0.02, moved.boundary_measure))
    conformal = grid.quality(lambda x: (1 + x[:, 0, None, None]) ** 2 * np.eye(2))
    assert (conformal.volume, conformal.boundary_measure) == pytest.approx((7 / 3, 6))
    for bad, message in ((-np.ones((8, 1, 1)) * np.eye(2), "not positive"), (np.eye(2), "shape")):
        with pytest.raises(ValueError, match=message):
            grid.quality(lambda _, bad=bad: bad)

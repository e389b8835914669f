"""Subdivision, and the ball and the sphere."""

from math import comb, factorial, gamma, pi

import numpy as np
import pytest
import reference

from fiat_doubleforms import Triangulation, kuhn_grid, simplex_boundary, unit_ball, unit_sphere

pytestmark = pytest.mark.filterwarnings("error")


def euler_characteristic(mesh):
    return sum((-1) ** d * len(mesh.faces(d)) for d in range(mesh.dim + 1))


def scrambled(mesh):
    """The same mesh, with no order in its points or in its cells' vertices."""
    rng = np.random.default_rng(0)
    order = rng.permutation(len(mesh.points))
    return Triangulation(mesh.points[np.argsort(order)], rng.permuted(order[mesh.cells], axis=1))


def one_cell(dim):
    points = np.eye(dim + 1, dim, -1) + np.random.default_rng(dim).random((dim + 1, dim)) / 5
    return Triangulation(points, [range(dim + 1)])


MESHES = {
    "interval": (lambda: scrambled(kuhn_grid(1, 3, perturbation=0.2)), 1),
    "square": (
        lambda: Triangulation(*map(reference.load("mesh_2d").get, ("vertices", "cells"))),
        1,
    ),
    "cube": (lambda: scrambled(kuhn_grid(3, 2, perturbation=0.1)), 1),
    "tesseract": (lambda: scrambled(kuhn_grid(4, 1)), 1),
    "5-simplex": (lambda: one_cell(5), 1),
    "2-torus": (lambda: kuhn_grid(2, 3, periodic=True, perturbation=0.1), 0),
    "3-torus": (lambda: kuhn_grid(3, 3, periodic=True), 0),
    "4-sphere": (lambda: simplex_boundary(4), 2),
}


@pytest.mark.parametrize("factor", [1, 2, pytest.param(3, marks=pytest.mark.quick)])
@pytest.mark.parametrize("name", MESHES)
def test_the_children_are_a_conforming_mesh_of_the_same_manifold(name, factor):
    make, expected = MESHES[name]
    coarse = make()
    fine = coarse.subdivide(factor)
    before = coarse.quality()
    after = fine.quality()
    assert after.cells == before.cells * factor**coarse.dim
    assert after.volume == pytest.approx(before.volume, rel=1e-13)
    assert after.boundary_measure == pytest.approx(before.boundary_measure, rel=1e-13)
    assert (after.parts, after.boundary_components) == (1, before.boundary_components)
    assert euler_characteristic(fine) == expected
    # Each face of dimension d has this many new vertices inside it.
    inside = [len(coarse.faces(d)) * comb(factor - 1, d) for d in range(coarse.dim + 1)]
    assert len(fine.faces(0)) == sum(inside)
    centres = fine.points[fine.cells].mean(axis=1).reshape(len(coarse.cells), -1, fine.ambient_dim)
    assert np.allclose(centres.mean(axis=1), coarse.points[coarse.cells].mean(axis=1))
    # The constructor would find a fold or a crack.
    Triangulation(fine.points, fine.cells)


def shapes(mesh):
    corners = mesh.points[mesh.cells]
    lengths = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=-1).reshape(
        len(corners), -1
    )
    return np.unique(np.sort(lengths / lengths.max(axis=1, keepdims=True)).round(7), axis=0)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_shapes_do_not_decay(dim):
    cell = one_cell(dim)
    thrice = cell.subdivide(2).subdivide(2).subdivide(2)
    assert len(shapes(thrice)) == factorial(dim) // 2
    assert np.allclose(shapes(thrice), shapes(cell.subdivide(8)))
    assert thrice.quality().worst[0].shape == pytest.approx(
        cell.subdivide(4).quality().worst[0].shape
    )


def test_flat_sides_stay_exactly_flat():
    points = kuhn_grid(3, 1, lower=0.1, upper=0.7).subdivide(7).points
    assert {*np.unique(points[:, 0], return_counts=True)[1][[0, -1]]} == {64}


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_the_ball_and_the_sphere(dim):
    volume = lambda n: pi ** (n / 2) / gamma(n / 2 + 1)  # noqa: E731
    sizes = 4, 6
    for make, exact, euler in (
        (unit_ball, volume(dim), 1),
        (unit_sphere, (dim + 1) * volume(dim + 1), 1 + (-1) ** dim),
    ):
        assert euler_characteristic(make(dim, 2)) == euler_characteristic(make(dim + 2, 1)) == euler
        reports = [make(dim, n).quality() for n in sizes]
        assert {(r.parts, r.boundary_components) for r in reports} == {
            (1, (make is unit_ball) * (1 + (dim == 1)))
        }
        assert min(r.worst[0].shape for r in reports) > 0.6 ** (dim - 1) / 1.5
        errors = [1 - r.volume / exact for r in reports]
        if (make, dim) != (unit_ball, 1):
            assert 1.6 < np.log(errors[0] / errors[1]) / np.log(sizes[1] / sizes[0]) < 2.05


def test_a_size_past_the_limit_is_refused_at_once():
    for make in (kuhn_grid(4, 1).subdivide, lambda n: unit_ball(4, n), lambda n: unit_sphere(3, n)):
        with pytest.raises(ValueError, match=r"past the limit of 1e\+07 cells"):
            make(10**9)
        for bad in (0, 1.5):
            with pytest.raises(ValueError, match="must be an integer of at least 1"):
                make(bad)

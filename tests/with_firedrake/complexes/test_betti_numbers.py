"""Betti numbers, against bodies whose topology is known."""

import firedrake as fd
import numpy as np
import pytest
from holed_meshes import BODIES, body
from scipy.sparse import csr_array

from fiat_doubleforms import Triangulation, kuhn_grid
from finat_glue import SimplexMesh
from finat_glue.complexes.integer_rank import rank
from finat_glue.complexes.topology import betti_numbers, facets_in


def betti(mesh, groups=()):
    return betti_numbers(mesh, facets_in(mesh, groups), mesh.topological_dimension)


@pytest.mark.parametrize("seed", range(10))
def test_the_rank_of_integer_matrices(seed):
    random = np.random.default_rng(seed)
    left, right = random.integers(-2, 3, (2, 30, 20)) * (random.random((2, 30, 20)) < 0.15)
    matrix = left @ right.T
    assert rank(csr_array(matrix)) == np.linalg.matrix_rank(matrix)


@pytest.mark.parallel([1, 3])
def test_bodies_with_holes_and_lefschetz_duality():
    for mesh, expected in map(body, BODIES):
        assert betti(mesh) == expected
        assert betti(mesh, "on_boundary") == expected[::-1]


@pytest.mark.parallel([1, 3])
def test_closed_manifolds():
    assert betti(fd.PeriodicUnitCubeMesh(3, 3, 3)) == [1, 3, 3, 1]
    assert betti(SimplexMesh(kuhn_grid(4, 3, periodic=True))) == [1, 4, 6, 4, 1]
    assert betti(fd.UnitIcosahedralSphereMesh(1)) == [1, 0, 1]
    # Counted modulo 2, the projective plane would have 1, 1, 1.
    cells = [
        cell for i in range(5) for cell in ([5, i, (i + 1) % 5], [i, (i + 1) % 5, (i + 3) % 5])
    ]
    assert betti(SimplexMesh(Triangulation(np.eye(6), cells))) == [1, 0, 0]


def test_parts_of_the_boundary():
    cube = fd.UnitCubeMesh(2, 2, 2)
    assert betti(cube, 1) == [0, 0, 0, 0]
    assert betti(cube, [1, 2]) == [0, 1, 0, 0]
    assert betti(cube, [1, 2, 3, 4]) == [0, 0, 1, 0]

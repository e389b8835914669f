"""The report on a Firedrake mesh is that on its triangulation."""

import firedrake as fd
import numpy as np
import pytest
from sample_triangulations import two_cells

from fiat_doubleforms import MeshWarning, Triangulation, kuhn_grid
from finat_glue import SimplexMesh, mesh_quality, read_gmsh


def assert_same(ours, expected):
    for name in ("shapes", "parts", "boundary_components", "folded_facets"):
        assert getattr(ours, name) == getattr(expected, name), name
    measures = [
        [r.volume, r.boundary_measure, *(c.shape for c in r.worst)] for r in (ours, expected)
    ]
    assert measures[0] == pytest.approx(measures[1])


def reports():
    grid = kuhn_grid(2, 9, perturbation=0.24)
    distance = abs(grid.points[grid.cells].mean(axis=1) - 0.5).max(axis=1)
    rings = Triangulation(grid.points, grid.cells[(distance < 3 / 18) | (distance > 5 / 18)])
    for triangulation in (kuhn_grid(1, 4), kuhn_grid(2, 3, periodic=True), two_cells(), rings):
        assert_same(mesh_quality(mesh := SimplexMesh(triangulation)), triangulation.quality())
    x = fd.SpatialCoordinate(mesh)
    assert_same(
        mesh_quality(mesh, (1 + x[0]) ** 2 * fd.Constant([[1, 0.9], [0.9, 1]])),
        rings.quality(lambda x: (1 + x[:, 0, None, None]) ** 2 * [[1, 0.9], [0.9, 1]]),
    )
    mesh = fd.UnitSquareMesh(4, 4)
    mesh.coordinates.dat.data[:, 0] = abs(mesh.coordinates.dat.data[:, 0] - 0.5)
    assert "FOLDED over at 4 facets" in str(mesh_quality(mesh))


def test_on_one_rank():
    reports()


@pytest.mark.parallel(3)
def test_on_three_ranks():
    reports()


def test_a_gmsh_file_is_checked_too(tmp_path):
    def read(height):
        points = np.array([[0, 0], [1, 1], [1, 0], [0.5 - height, 0.5 + height]])
        nodes = "".join(f"{i + 1} {x} {y} 0\n" for i, (x, y) in enumerate(points))
        (tmp_path / "two.msh").write_text(
            f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n{nodes}$EndNodes\n"
            "$Elements\n2\n1 2 2 0 1 1 2 3\n2 2 2 0 1 1 2 4\n$EndElements\n"
        )
        return read_gmsh(tmp_path / "two.msh")

    with pytest.warns(MeshWarning, match=r"slivers, 1 of 2 cells; the worst is the cell at \(0.49"):
        read(0.001)
    with pytest.raises(ValueError, match="is folded over a neighbour"):
        read(-0.2)

"""Slices, as VTK reads them back."""

import firedrake as fd
import numpy as np
import pytest
from sample_triangulations import delaunay
from scipy.spatial import ConvexHull, HalfspaceIntersection
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from finat_glue import SimplexMesh, UnitTesseractMesh, write_slice


def assert_slice(mesh, w, volume, folder):
    x = fd.SpatialCoordinate(mesh)
    path = mesh.comm.bcast(folder) / "slice.vtu"
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 2), name="u")
    u.interpolate(x[0] ** 2 + x[1] * x[3] + x[2])
    write_slice(path, u, mesh.coordinates, w=w)
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutput()
    points = vtk_to_numpy(grid.GetPoints().GetData()).reshape(-1, 10, 3)
    values, positions = (vtk_to_numpy(grid.GetPointData().GetArray(i)) for i in (0, 1))
    assert np.allclose(
        positions, np.pad(points.reshape(-1, 3), ((0, 0), (0, 1)), constant_values=w)
    )
    volumes = np.linalg.det(np.diff(points[:, :4], axis=1)) / 6
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(volume, rel=1e-10)
    # VTK's own interpolation shows that the nodes are in its order.
    place = [0.0] * 3
    weights = [0.0] * 10
    grid.GetCell(0).EvaluateLocation(reference(0), [0.1, 0.2, 0.3], place, weights)
    assert place == pytest.approx([0.4, 0.1, 0.2, 0.3] @ points[0, :4])
    assert values[:10] @ weights == pytest.approx(place[0] ** 2 + place[1] * w + place[2])


@pytest.mark.parametrize("w", [0, 0.3, 0.5, 1])
def test_slices_between_and_along_facets(w, tmp_path):
    assert_slice(UnitTesseractMesh(1, 1, 1, 2), w, 1, tmp_path)


@pytest.mark.parallel(2)
def test_slice_of_an_unstructured_mesh(tmp_path):
    points = delaunay().points
    centre = points.mean(axis=0)
    planes = ConvexHull(points).equations
    halves = np.c_[planes[:, :3], planes[:, 3] * centre[3] + planes[:, 4]]
    volume = ConvexHull(HalfspaceIntersection(halves, centre[:3]).intersections).volume
    assert_slice(SimplexMesh(delaunay()), centre[3], volume, tmp_path)
    assert_slice(UnitTesseractMesh(1, 1, 1, 4), 0, 1, tmp_path)
    with pytest.raises(OSError):
        write_slice("/dev/null/slice.vtu", SimplexMesh(delaunay()).coordinates, w=centre[3])


def test_bad_input_is_refused(tmp_path):
    f = UnitTesseractMesh(1, 1, 1, 1).coordinates
    path = tmp_path / "slice.vtu"
    for arguments, w, reason in [
        ((path, f), 1.5, "does not cut"),
        ((path, f), np.nan, "does not cut"),
        ((path, f, f), 0.5, "different names"),
        ((path.with_suffix(".pvd"), f), 0.5, "must end in .vtu"),
        ((path, fd.UnitCubeMesh(1, 1, 1).coordinates), 0.5, "straight pentatopes"),
    ]:
        with pytest.raises(ValueError, match=reason):
            write_slice(*arguments, w=w)

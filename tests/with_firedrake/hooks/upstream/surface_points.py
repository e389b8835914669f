"""Interpolation at points reads the orientation of the cell that has the point's number."""

from firedrake import *

mesh = UnitIcosahedralSphereMesh(0)
x = SpatialCoordinate(mesh)
mesh.init_cell_orientations(x)
f = Function(FunctionSpace(mesh, "RT", 1)).interpolate(as_vector([1, 2, 3]))
plain = Function(VectorFunctionSpace(mesh, "DG", 1)).interpolate(f)
centres = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(x).dat.data_ro
points = PointEvaluator(mesh, centres[::3])
assert abs(points.evaluate(f) - points.evaluate(plain)).max() > 1

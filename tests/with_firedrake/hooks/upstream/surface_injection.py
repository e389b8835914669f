"""`inject` steps through the integer orientations of a surface as if they were scalars."""

from firedrake import *

meshes = MeshHierarchy(UnitIcosahedralSphereMesh(0), 1)
for mesh in meshes:
    mesh.init_cell_orientations(SpatialCoordinate(mesh))
coarse, fine = (Function(FunctionSpace(mesh, "RT", 1)) for mesh in meshes)
expected = Function(coarse.interpolate(as_vector([1, 2, 3])))
assert not norm(inject(fine.interpolate(as_vector([1, 2, 3])), coarse) - expected) < 1

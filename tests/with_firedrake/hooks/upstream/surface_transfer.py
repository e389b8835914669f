"""The transfer kernels step through the integer orientations of a surface as through scalars."""

from firedrake import *
from firedrake.mg.kernels import prolong_kernel

meshes = MeshHierarchy(UnitIcosahedralSphereMesh(0), 1)
for mesh in meshes:
    mesh.init_cell_orientations(SpatialCoordinate(mesh))
coarse, fine = (FunctionSpace(mesh, "RT", 1) for mesh in meshes)
assert "PetscScalar *co" in prolong_kernel(Function(coarse), fine).code

"""Transfer kernels are cached by the layout of the unknowns, so N1curl gets those of RT."""

from firedrake import *

meshes = MeshHierarchy(UnitSquareMesh(2, 2), 1)
for family in ("RT", "N1curl"):
    coarse, fine = (Function(FunctionSpace(mesh, family, 1)) for mesh in meshes)
    prolong(coarse.interpolate(as_vector([1, 2])), fine)
assert norm(fine - as_vector([1, 2])) > 0.1

"""The cells of a broken element share their samples on facets."""

from firedrake import *

meshes = MeshHierarchy(UnitSquareMesh(2, 2), 1)
coarse, fine = (Function(FunctionSpace(mesh, "RT", 1).broken_space()) for mesh in meshes)
coarse.dat.data[:] = range(coarse.function_space().dim())
assert abs(norm(prolong(coarse, fine)) - norm(coarse)) > 0.1

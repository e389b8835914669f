"""A hierarchy forgets that its coarse mesh has moved."""

from firedrake import *

mesh = UnitSquareMesh(2, 2)
mesh.coordinates.dat.data[:] *= 2
assert abs(assemble(1 * dx(MeshHierarchy(mesh, 1)[1])) - 1) < 1e-12

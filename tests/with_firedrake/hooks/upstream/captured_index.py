"""UFL's `cancel_jacobian_products` captures an index that is used in two sums."""

from firedrake import *

flat = UnitTriangleMesh()
mesh = Mesh(Function(VectorFunctionSpace(flat, "CG", 2)).interpolate(flat.coordinates))
x, (i, j) = SpatialCoordinate(mesh), indices(2)
A = grad(Function(FunctionSpace(mesh, "Regge", 1)).interpolate(x[0] * Identity(2)))
indexed = Identity(2)[i, j] * (A[0, j, i] * x[i]) * x[i]
assert abs(assemble((indexed - dot(x, A[0, :, :] * x)) * dx(degree=2))) > 1e-3

"""A constant on curved cells gets the interpolation kernel of straight ones."""

from firedrake import *

flat = UnitTriangleMesh()
x, y = SpatialCoordinate(flat)
bent = as_vector([x + x * y / 3, y + x**2 / 4])
curved = Mesh(Function(VectorFunctionSpace(flat, "CG", 2)).interpolate(bent))
_, f = (Function(FunctionSpace(m, "Regge", 3)).interpolate(Identity(2)) for m in (flat, curved))
assert norm(f - Identity(2)) > 1e-3

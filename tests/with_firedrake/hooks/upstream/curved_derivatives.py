"""On curved cells, derivatives of mapped fields break the divergence theorem."""

from firedrake import *

flat = UnitTriangleMesh()
x, y = SpatialCoordinate(flat)
bent = as_vector([x + x * y / 3, y + x**2 / 4])
mesh = Mesh(Function(VectorFunctionSpace(flat, "CG", 2)).interpolate(bent))
linear, constant = (Function(FunctionSpace(mesh, "Regge", k)).assign(1) for k in (1, 0))
for f, slope in [
    (linear[0, 0].dx(1), linear[0, 0].dx(1).dx(1)),
    (constant[0, 0], grad(constant)[0, 0, 1]),
]:
    flux = f * FacetNormal(mesh)[1] * ds(degree=16)
    assert abs(assemble(slope * dx(mesh, degree=16) - flux)) > 1e-3

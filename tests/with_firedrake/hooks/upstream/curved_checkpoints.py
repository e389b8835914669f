"""A mapped field is stored as its projection to polynomials, which it is not."""

from firedrake import *

flat = UnitTriangleMesh()
x, y = SpatialCoordinate(flat)
bent = as_vector([x + x * y / 3, y + x**2 / 4])
mesh = Mesh(Function(VectorFunctionSpace(flat, "CG", 2)).interpolate(bent), name="bent")
f = Function(FunctionSpace(mesh, "Regge", 0), name="f").assign(1)
with CheckpointFile("f.h5", "w") as file:
    file.save_function(f)
with CheckpointFile("f.h5", "r") as file:
    assert abs(file.load_function(file.load_mesh("bent"), "f").dat.data - 1).max() > 1e-3

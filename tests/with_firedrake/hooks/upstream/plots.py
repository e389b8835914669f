"""`FunctionPlotter` skips the pullback."""

from firedrake import *
from firedrake.pyplot import FunctionPlotter

mesh = UnitSquareMesh(2, 2)
one = Function(FunctionSpace(mesh, "DG L2", 0)).interpolate(Constant(1))
assert abs(FunctionPlotter(mesh, 1)(one)).max() < 0.5

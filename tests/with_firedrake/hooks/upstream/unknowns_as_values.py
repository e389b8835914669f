"""`assign` and the supermesh of `project` take the unknowns for point values."""

from firedrake import *

V, W = (FunctionSpace(UnitSquareMesh(n, n), "CG", 3, variant="integral") for n in (1, 2))
assert norm(Function(V).assign(1) - 1) > 0.1
assert norm(project(Function(V).interpolate(Constant(1)), W) - 1) > 0.01

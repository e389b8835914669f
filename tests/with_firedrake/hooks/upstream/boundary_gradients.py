"""A gradient by a boundary value counts twice the nodes that two conditions share."""

from firedrake import *
from firedrake.adjoint import *

V = FunctionSpace(UnitIntervalMesh(1), "CG", 1)
level, u = Function(V).assign(1.0), Function(V)
continue_annotation()
solve(u * TestFunction(V) * dx == 0, u, [DirichletBC(V, level, side) for side in (1, (1, 2))])
slope = compute_derivative(assemble(u * dx), Control(level))
pause_annotation()
get_working_tape().clear_tape()
assert abs(slope.dat.data.sum() - 1) > 0.4

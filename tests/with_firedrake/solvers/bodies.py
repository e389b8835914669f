"""Mixed problems on a box of any size and modulus, for the tests of the solvers."""

from typing import NamedTuple

import firedrake as fd

from finat_glue import DoubleFormSpace, derivative_form, solver_options

#: Sides and moduli, from micrometres to kilometres. The second is 1 cm of steel as a plate.
UNITS = [(1, 1), (1, 19230.8), (1e-6, 1), (1e-6, 1e12), (1e3, 1), (1e3, 1e12)]


class Body(NamedTuple):
    a: fd.Form
    L: fd.Form
    bcs: list
    #: What each field is proportional to.
    units: list
    nullspace: object = None

    @property
    def space(self):
        return self.a.arguments()[0].function_space()

    def mass(self, density=1):
        u, v = fd.TrialFunctions(self.space)[1], fd.TestFunctions(self.space)[1]
        return fd.Constant(density) * fd.inner(u, v) * fd.dx


def box(dim, boxes, side):
    return fd.SquareMesh(boxes, boxes, side) if dim == 2 else fd.CubeMesh(*[boxes] * 3, side)


def moments(mesh):
    k = mesh.topological_dimension - 1
    return DoubleFormSpace(mesh, 1, k, k, 0, rotate="both" if k == 1 else None)


def plate(side=1, modulus=1, dim=2, boxes=16):
    """Clamped, under a unit load, and with the signs of the README."""
    mesh = box(dim, boxes, side)
    W = moments(mesh) * fd.FunctionSpace(mesh, "CG", 2)
    (M, w), (S, v) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = fd.inner(M, S) / fd.Constant(modulus) * fd.dx
    a -= derivative_form(w, S, "both") + derivative_form(v, M, "both")
    clamped = fd.DirichletBC(W.sub(1), 0, "on_boundary")
    return Body(a, -v * fd.dx, [clamped], [side**2, side**4 / modulus])


def softened_deflection(side, modulus, name):
    """Return the size, free of units, of the deflection of a plate with a cubic law."""
    body = plate(side, modulus, boxes=4)
    state = fd.Function(body.space)
    M = fd.split(state)[0]
    S = fd.TestFunctions(body.space)[0]
    cubic = fd.Constant(1e3 / side**4 / modulus) * fd.inner(M, M) * fd.inner(M, S) * fd.dx
    F = fd.action(body.a, state) + cubic - body.L
    fd.solve(F == 0, state, body.bcs, solver_parameters=name and solver_options(name))
    return fd.norm(state.sub(1)) / body.units[1] / side


def solid(side=1, modulus=1, dim=2, boxes=4):
    """A cantilever under its weight."""
    mesh = box(dim, boxes, side)
    W = moments(mesh) * DoubleFormSpace(mesh, 1, 1, 0, 0)
    (sigma, u), (tau, v) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = fd.inner(sigma, tau) / fd.Constant(modulus) * fd.dx
    a -= derivative_form(u, tau, "right") + derivative_form(v, sigma, "right")
    bcs = [fd.DirichletBC(W.sub(1), 0, 1), fd.DirichletBC(W.sub(0), 0, (*range(2, 2 * dim + 1),))]
    return Body(a, -v[1] * fd.dx, bcs, [side, side**2 / modulus])


def flow(side=1, modulus=1, dim=2, boxes=4, leak=0):
    """Stokes flow through a box, in which the part `leak` of the inflow stays."""
    mesh = box(dim, boxes, side)
    stresses = DoubleFormSpace(mesh, 1, 1, dim - 1, 0, rotate="right" if dim == 2 else None)
    W = stresses * fd.FunctionSpace(mesh, "RT", 2) * fd.FunctionSpace(mesh, "DG", 1)
    (sigma, u, p), (tau, v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    nu = fd.Constant(modulus)
    x = fd.SpatialCoordinate(mesh) / fd.Constant(side)
    a = (fd.inner(sigma, tau) / nu + (p - nu * fd.div(u)) * fd.div(v) + fd.div(u) * q) * fd.dx
    a += (-1) ** dim * (derivative_form(u, tau, "right") + derivative_form(v, sigma, "right"))
    leak = leak if isinstance(leak, fd.Constant) else fd.Constant(leak)
    speed = fd.Constant(side**2 / modulus) * x[1] * (1 - x[1]) * (1 - leak * x[0])
    through = fd.DirichletBC(W.sub(1), fd.as_vector([speed] + [0] * (dim - 1)), "on_boundary")
    constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    nullspace = fd.MixedVectorSpaceBasis(W, [W.sub(0), W.sub(1), constants])
    return Body(a, x[1] * v[0] * fd.dx, [through], [side, side**2 / modulus, side], nullspace)

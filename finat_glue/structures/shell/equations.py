"""Kirchhoff-Love and Koiter shells, with Hellan-Herrmann-Johnson moments.

After Neunteufel and Schöberl, arXiv:1907.06232 and 2304.13806. examples/shell.py states the
energy, whose symbols are used here.
"""

from functools import partial

import numpy as np
from firedrake import (
    CellNormal,
    Cofunction,
    Constant,
    DirichletBC,
    FacetNormal,
    Form,
    Function,
    FunctionSpace,
    Identity,
    Jacobian,
    TestFunction,
    TestFunctions,
    TrialFunctions,
    VectorFunctionSpace,
    as_vector,
    assemble,
    atan2,
    cross,
    derivative,
    dot,
    dx,
    grad,
    inner,
    outer,
    split,
    sqrt,
    sym,
    tr,
)
from firedrake.assemble import get_assembler
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from finat_glue.elements.spaces import DoubleFormSpace
from finat_glue.integration.cell_boundary import ds_cell
from finat_glue.interpolants.cell_interpolant import cell_interpolant
from finat_glue.structures.facets import FreeBoundary, on_facets
from finat_glue.structures.fields import at_nodes
from finat_glue.structures.inputs import Scalar, as_expression, require_positive, scalar
from finat_glue.structures.shell.gauges import Gauge
from finat_glue.structures.shell.problem import (
    Shell,
    has_free_edges,
    require_degree,
    require_values,
)
from finat_glue.structures.tape import Equilibrium, without_derivative


class KirchhoffLove:
    """Small displacements: ε, κ and θ are linear in u.

    The displacement has this `degree`. Without `interpolate`, a thin shell locks.

    Attributes
    ----------
    state, space, bcs
        The moment over D and the displacement, their mixed space, and its essential conditions.
        D is E t³ / 12, or its mean if that varies.
    """

    def __init__(self, shell: Shell, degree: int, interpolate: bool = True) -> None:
        require_degree(shell.surface, degree)
        self.shell = shell
        mesh = shell.surface.mesh
        moments = DoubleFormSpace(mesh, degree - 1, 1, 1, 0, rotate="both")
        self.space = moments * VectorFunctionSpace(mesh, "CG", degree)
        self.state = Function(self.space)
        self.moment_bcs = self._moment_conditions()
        self.bcs = self.moment_bcs + [
            DirichletBC(self.space.sub(1).sub(axis), 0, support.group)
            for support in shell.supports
            for axis in support.axes
        ]
        # With this quadrature the moments of the strain are exact.
        variant = f"integral({degree - 1})"
        self._regge = DoubleFormSpace(mesh, degree - 1, 1, 1, 0, variant=variant)
        self._interpolate = interpolate
        self._dx = dx(mesh, degree=2 * degree)
        self._ds_cell = ds_cell(mesh, degree=2 * degree)
        self._N = CellNormal(mesh)
        self._mu = FacetNormal(mesh)
        self._P = Identity(3) - outer(self._N, self._N)
        self._nu = as_expression(shell.poisson)
        self._p = as_expression(shell.pressure)
        # The equations are divided by D.
        if isinstance(shell.young, float) and isinstance(shell.thickness, float):
            self._D = Constant(shell.young * shell.thickness**3 / 12)
            self._slenderness = Constant(12 / shell.thickness**2)
            self._softness = 1
        else:
            young = as_expression(shell.young)
            thickness = as_expression(shell.thickness)
            self._D = Function(FunctionSpace(mesh, "R", 0))
            self._rigidity = young * thickness**3 / 12
            self._slenderness = young * thickness / self._D
            self._softness = self._D / self._rigidity
        self.update()

    def update(self) -> None:
        """Check the present thickness and moduli, and take D from them. Each solve does that."""
        require_values(self.shell)
        if isinstance(self._D, Constant):
            return

        def integral(value: Expr) -> float:
            return assemble(value * self._dx)

        def residual() -> list[Form]:
            return [inner(self._D - self._rigidity, TestFunction(space)) * self._dx]

        def solve_linearised(load: Cofunction, transpose: bool) -> Function:
            return Function(space, val=load.dat.data_ro[0] / integral(1))

        space = self._D.function_space()
        Equilibrium(self._D, residual, solve_linearised).find(
            lambda: self._D.assign(integral(self._rigidity) / integral(1))
        )

    def stiffness(self) -> Form:
        """Return the bilinear form of the linear model."""
        require_values(self.shell)
        (m, u), (n, v) = TrialFunctions(self.space), TestFunctions(self.space)
        membrane = self._slenderness * inner(self._law(self._strain(u)), self._strain(v))
        bending = inner(self._hessian(u), n) + inner(m, self._hessian(v))
        edges = inner(self._turn(u), self._on_edge(n)) + inner(self._on_edge(m), self._turn(v))
        cells = membrane + bending - inner(self._inverse_law(m), n)
        return cells * self._dx - edges * self._ds_cell

    def mass(self, density: Scalar) -> Form:
        """Return the form whose eigenvalues with `stiffness` are ω², for a mass per volume."""
        (_, u), (_, v) = TrialFunctions(self.space), TestFunctions(self.space)
        density = scalar("density", density, self.shell.surface.mesh)
        require_positive("`density`", density)
        return as_expression(density * self.shell.thickness) / self._D * inner(u, v) * self._dx

    def loads(self) -> Form:
        """Return the right-hand side of the linear model."""
        return sum(self._forces(), self._pressure(self._N))

    def fields(self) -> list[Function]:
        """Return the displacement, the membrane force and the moment, for a `VTKFile`."""
        m, u = self.state.subfunctions
        force = self._D * self._slenderness * self._law(self._strain(u))
        values = {"displacement": u, "membrane_force": force, "moment": self._D * m}
        return [at_nodes(value, u.ufl_element().degree(), name) for name, value in values.items()]

    def readings(self) -> dict[str, float]:
        """Return what the gauges show, or without any, the largest displacement of a node."""
        u = self.state.subfunctions[1]
        shell = self.shell
        if not shell.gauges:
            return {"deflection": without_derivative("deflection", u, partial(_longest, u))}
        return {name: Gauge(name, at, shell.surface).read(u) for name, at in shell.gauges.items()}

    def _strain(self, u: Expr) -> Expr:
        return self._relaxed(sym(grad(u)))

    def _hessian(self, u: Expr) -> Expr:
        """Return κ."""
        return dot(self._N, grad(grad(u)))

    def _turn(self, u: Expr) -> Expr:
        """Return θ."""
        return dot(self._N, grad(u) * self._mu)

    def _relaxed(self, strain: Expr) -> Expr:
        """Return the tangential part, of which a thin shell must feel only the interpolant."""
        if self._interpolate:
            return cell_interpolant(strain, self._regge)
        return self._P * strain * self._P

    def _law(self, strain: Expr) -> Expr:
        return ((1 - self._nu) * strain + self._nu * tr(strain) * self._P) / (1 - self._nu**2)

    def _inverse_law(self, m: Expr) -> Expr:
        return self._softness * ((1 + self._nu) * m - self._nu * tr(m) * self._P)

    def _on_edge(self, m: Expr) -> Expr:
        return dot(self._mu, m * self._mu)

    def _forces(self) -> list[Form]:
        shell = self.shell
        v = TestFunctions(self.space)[1]
        forms = []
        if shell.area_force is not None:
            forms.append(inner(shell.area_force / self._D, v) * self._dx)
        if shell.line_force is not None:
            work = inner(shell.line_force / self._D, v)
            mesh = shell.surface.mesh
            forms += on_facets(work, mesh, shell.loaded, metadata=self._dx.metadata())
        return forms

    def _pressure(self, area: Expr) -> Form:
        """`area` is the outward normal, times the factor by which the surface has stretched."""
        # An exact rule keeps the derivative symmetric where it should be.
        exact = self._dx(degree=3 * self.space[1].ufl_element().degree() - 2)
        force = -self._p / self._D * area
        return inner(force, TestFunctions(self.space)[1]) * exact

    def _moment_conditions(self) -> list[DirichletBC]:
        stiff = tuple(each.group for each in self.shell.supports if each.holds_rotation)
        if stiff:
            return [FreeBoundary(self.space.sub(0), stiff)]
        is_closed = not has_free_edges(self.shell.surface, supports=())
        return [] if is_closed else [DirichletBC(self.space.sub(0), 0, "on_boundary")]


class Koiter(KirchhoffLove):
    """Large rotations and small strains.

    Each cell measures θ from a *director*, a vector that it shares with its neighbour on the edge.
    The two angles add up to the change of the angle between the cells, whatever the director is,
    and unlike an arc cosine they are smooth where the edge is flat.
    """

    def __init__(self, shell: Shell, degree: int, interpolate: bool = True) -> None:
        super().__init__(shell, degree, interpolate)
        directors = VectorFunctionSpace(shell.surface.mesh, "FacetBubble", 2)
        self.director = Function(directors)
        self._first_director = Function(directors)
        area = self._area(self.state.subfunctions[1])
        self._mean_normal = get_assembler(inner(area, TestFunction(directors)) * self._ds_cell)
        stiff = [each for each in shell.supports if each.holds_rotation]
        # On the boundary, the director stands for the mirror plane or the clamp.
        self._director_bcs = [
            DirichletBC(directors.sub(each.axes[0]), 0, each.group)
            for each in stiff
            if len(each.axes) == 1
        ]
        self.turn_directors()
        self._first_director.assign(self.director, annotate=False)
        self._director_bcs += [
            DirichletBC(directors, self._first_director, each.group)
            for each in stiff
            if len(each.axes) != 1
        ]

    @no_annotations
    def turn_directors(self) -> None:
        """Put them between the present normals, far from where the angles jump."""
        self.director.dat.data[:] = self._mean_normal.assemble().dat.data_ro
        for bc in self._director_bcs:
            bc.apply(self.director)

    def residual_and_jacobian(self, load: Constant) -> tuple[Form, Form]:
        """Return them at `state`, under the loads times `load`."""
        residual, *forces = self.residual_terms(load)
        return sum(forces, residual), derivative(residual, self.state)

    def residual_terms(self, load: Constant) -> list[Form]:
        """Return the part of the residual that depends on `state`, and then those of the forces."""
        m, u = split(self.state)
        strain = self._strain(u)
        theta = self._turn(u)
        membrane = self._slenderness * inner(self._law(strain), strain) / 2
        bending = self._bending_work(m, u) - inner(self._inverse_law(m), m) / 2
        energy = (membrane + bending) * self._dx - self._on_edge(m) * theta * self._ds_cell
        residual = derivative(energy, self.state) - load * self._pressure(self._area(u))
        return [residual, *(-load * force for force in self._forces())]

    def _strain(self, u: Expr) -> Expr:
        return self._relaxed(sym(grad(u)) + grad(u).T * grad(u) / 2)

    def _bending_work(self, m: Expr, u: Expr) -> Expr:
        """Return m : κ, where κ = n · ∇²u + (1 - n · N) ∇N and the normal N has turned into n."""
        area = self._area(u)
        initial = inner(m, grad(self._N))
        # Contracting with m first makes the kernels much smaller.
        curvature = as_vector([inner(m, grad(grad(each))) for each in u]) - initial * self._N
        return dot(area, curvature) / sqrt(dot(area, area)) + initial

    def _turn(self, u: Expr) -> Expr:
        N = self._N
        mu = self._mu
        now = self.director
        first = self._first_director
        along = _moved(cross(N, mu), u)
        across = _moved(mu, u)
        square = dot(along, along)
        # The director's components on the deformed conormal and normal, times a common factor.
        sine = dot(now, across) - dot(now, along) * dot(across, along) / square
        cosine = dot(now, cross(across, along)) / sqrt(square)
        return atan2(sine, cosine) - atan2(dot(first, mu), dot(first, N))

    def _area(self, u: Expr) -> Expr:
        """Return the deformed normal, times the factor by which the surface has stretched."""
        J = Jacobian(self.shell.surface.mesh)
        a = J[:, 0]
        b = J[:, 1]
        return cross(_moved(a, u), _moved(b, u)) / dot(cross(a, b), self._N)


def _moved(tangent: Expr, u: Expr) -> Expr:
    return tangent + grad(u) * tangent


def _longest(u: Function) -> float:
    return max(u.comm.allgather(np.linalg.norm(u.dat.data_ro, axis=1).max(initial=0)))

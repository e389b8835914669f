"""Linear elasticity by the TDNNS method of Pechstein and Schöberl.

The stress σ has continuous normal-normal part, and the displacement u continuous tangential part:

    (Aσ, τ) + b(τ, u) = ∫_clamped τ_nn u_D·n,     b(σ, v) = -(f, v) - ∫_loaded t_t·v_t,
    b(τ, v) = Σ_cells [ -∫ τ : ∇v + ∫_boundary τ_nn v·n ].

u_t is prescribed where the body is clamped, and σ_nn on the rest of the boundary.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    FacetNormal,
    Form,
    Function,
    Identity,
    MeshGeometry,
    TestFunction,
    TestFunctions,
    TrialFunction,
    TrialFunctions,
    dot,
    dS,
    ds,
    dx,
    grad,
    inner,
    solve,
    tr,
    zero,
)
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from finat_glue import DoubleFormSpace

#: The mixed system is indefinite, so MUMPS pivots and needs room to spare.
DIRECT = {
    "mat_type": "aij",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}


@dataclass(frozen=True)
class Problem:
    """An elastic body. Boundaries that are neither clamped nor loaded are free."""

    mesh: MeshGeometry
    degree: int
    mu: float
    lam: float
    force: Expr | None = None
    clamped: tuple[int, ...] | str = "on_boundary"
    #: The displacement of the clamped boundary, if it is not zero.
    displacement: Expr | None = None
    loaded: tuple[int, ...] = ()
    traction: Expr | None = None

    @property
    def dim(self) -> int:
        return self.mesh.topological_dimension

    def stress_space(self) -> WithGeometry:
        k, rotate = self.dim - 1, "both" if self.dim == 2 else None
        return DoubleFormSpace(self.mesh, self.degree, k, k, 0, rotate=rotate)

    def displacement_space(self) -> WithGeometry:
        return DoubleFormSpace(self.mesh, self.degree, 1, 0, 0, variant="integral(2)")

    def normal_displacement_space(self) -> WithGeometry:
        # Errors in the flux through the boundary would be amplified by λ, hence the quadrature.
        k, rotate = self.dim - 1, "left" if self.dim == 2 else None
        return DoubleFormSpace(
            self.mesh, self.degree, k, 0, 0, variant="integral(8)", rotate=rotate
        )

    def scaled_boundary_data(self, space: WithGeometry) -> Function:
        """Return μ u_D. The solvers find μ u, so that the units of μ do not scale the matrix."""
        data = Function(space)
        if self.displacement is not None:
            data.interpolate(Constant(self.mu) * self.displacement)
        return data

    def compliance(self, sigma: Expr, tau: Expr) -> Form:
        """Return μ (Aσ, τ)."""
        ratio = Constant(self.lam / (2 * self.mu + self.dim * self.lam))
        return inner(sigma - ratio * tr(sigma) * Identity(self.dim), tau) / 2 * dx

    def normal_part(self, tau: Expr) -> Expr:
        n = FacetNormal(self.mesh)
        return dot(n, tau * n)

    def pairing(self, tau: Expr, v: Expr, normal_displacement: Expr | None = None) -> Form:
        """Return b(τ, v), less the work of τ_nn on a displacement of the facets."""
        gap = v if normal_displacement is None else v - normal_displacement
        work = self.normal_part(tau) * dot(gap, FacetNormal(self.mesh))
        return -inner(tau, grad(v)) * dx + (work("+") + work("-")) * dS + work * ds

    def load(self, v: Expr, normal_displacement: Expr | None = None) -> Form:
        """Return the work of the body force and of the traction."""
        force = Constant(np.zeros(self.dim)) if self.force is None else self.force
        work = inner(force, v) * dx(degree=2 * self.degree + 3)
        if self.loaded:
            n = FacetNormal(self.mesh)
            normal = zero(self.dim) if normal_displacement is None else normal_displacement
            work += inner(self.traction, v + dot(normal - v, n) * n) * ds(self.loaded)
        return work


class NodeBC(DirichletBC):
    """A Dirichlet condition on given nodes, for parts of the boundary that have no tag."""

    def __init__(self, space: WithGeometry, data: Function | float, nodes: np.ndarray) -> None:
        self._given_nodes = nodes
        super().__init__(space, data, "on_boundary")

    @cached_property
    def nodes(self) -> np.ndarray:
        return self._given_nodes


def solve_conforming(problem: Problem) -> tuple[Function, Function]:
    """Return the stress and the displacement, from the mixed system."""
    S, V = problem.stress_space(), problem.displacement_space()
    W = S * V
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    a = problem.compliance(sigma, tau) + problem.pairing(tau, u) + problem.pairing(sigma, v)
    L = -problem.load(v)
    if problem.displacement is not None:
        data = problem.scaled_boundary_data(problem.normal_displacement_space())
        clamped = ds if problem.clamped == "on_boundary" else ds(problem.clamped)
        L += problem.normal_part(tau) * dot(data, FacetNormal(problem.mesh)) * clamped

    bcs = [DirichletBC(W.sub(1), problem.scaled_boundary_data(V), problem.clamped)]
    if problem.clamped != "on_boundary":
        free = np.setdiff1d(S.boundary_nodes("on_boundary"), S.boundary_nodes(problem.clamped))
        bcs.append(NodeBC(W.sub(0), _normal_traction(problem, S), free))
    solution = Function(W)
    solve(a == L, solution, bcs=bcs, solver_parameters=DIRECT)
    stress, displacement = solution.subfunctions
    return stress, Function(V).assign(displacement / problem.mu)


def _normal_traction(problem: Problem, S: WithGeometry) -> Function:
    """Return a stress whose normal-normal part is the projection of t·n on the loaded boundary."""
    stress = Function(S)
    if problem.loaded:
        sigma_nn, tau_nn = map(problem.normal_part, (TrialFunction(S), TestFunction(S)))
        t_n = dot(problem.traction, FacetNormal(problem.mesh))
        others = np.setdiff1d(np.arange(S.node_set.total_size), S.boundary_nodes(problem.loaded))
        solve(
            sigma_nn * tau_nn * ds(problem.loaded) == t_n * tau_nn * ds(problem.loaded),
            stress,
            bcs=NodeBC(S, 0, others.astype(np.int32)),
            solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14},
        )
    return stress

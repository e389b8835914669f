"""Mass matrices: conjugate gradients, preconditioned by the cells' inverses with frozen weights."""

from collections.abc import Sequence

import numpy as np
import ufl
from firedrake import (
    Cofunction,
    ConvergenceError,
    DirichletBC,
    Function,
    PCBase,
    PETSc,
    TestFunction,
    TrialFunction,
    VectorFunctionSpace,
)
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives

from fiat_doubleforms.elements.cells import Array
from finat_glue.solvers.cell_matrices import cell_matrices
from finat_glue.solvers.inner import InnerSolver
from finat_glue.solvers.mass.frozen import DIRECT, FrozenInverse
from finat_glue.solvers.mass.separable import Factors, SeparableOperator
from finat_glue.solvers.operator import Operator
from finat_glue.solvers.options import MASS_ITERATION


class MassPC(PCBase):
    """For a real positive definite form without derivatives on one space, under CG.

    On each cell it inverts the form with its coefficients frozen, and averages where cells meet
    (Neumann-Neumann). It keeps one matrix of the frame for each cell, whatever the degree. With
    slivers or thin cells it factorises the frozen matrix instead, unless that is very large.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        operator = Operator(pc)
        form = operator.form
        V = operator.form.arguments()[0].function_space()
        if (factors := Factors.of(V.ufl_element())) is None or V.boundary_set:
            raise ValueError(
                "MassPC takes one space of polynomials on simplices, not a mixed, vector, enriched "
                "or restricted one. Split the fields, or choose another pc_type."
            )
        work = Function(V), Function(V)
        prefix = pc.getOptionsPrefix() or ""
        self._inverse = FrozenInverse(factors, _means(form, factors), operator.bcs, work, prefix)

    def update(self, pc: PETSc.PC) -> None:
        self.initialize(pc)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        self._inverse.apply(pc, residual, result)

    applyTranspose = apply


class MomentSolver:
    """The same iteration, on the moments of the frame's matrix in place of a form.

    `moments` has the axes (own cell, entry of the lower triangle, point). It holds the integrals of
    that matrix times the Lagrange polynomials of the reference `points`, of twice the degree of V.
    """

    def __init__(self, V: WithGeometry, points: Array, moments: Array, options_prefix: str) -> None:
        factors = Factors.of(V.ufl_element())
        assert factors is not None
        self._factors = factors
        self._moments = moments
        self._prefix = options_prefix
        self._work = Function(V), Function(V)
        self._operator = SeparableOperator(factors, factors.at(points), moments, self._work)

    def solve(self, load: Cofunction, solution: Function, bcs: Sequence[DirichletBC]) -> None:
        """Solve, or raise a ConvergenceError on all ranks."""
        inverse = FrozenInverse(
            self._factors, self._moments.sum(axis=2), bcs, self._work, self._prefix
        )
        self._fixed = inverse.fixed
        template = solution.function_space().dof_dset.layout_vec
        matrix = PETSc.Mat().createPython((template.sizes,) * 2, self, comm=template.comm)
        inner = InnerSolver(matrix, self._prefix, MASS_ITERATION | {"pc_type": "python"}, inverse)
        ksp = inner.ksp
        try:
            for bc in bcs:
                bc.apply(solution)
            with load.dat.vec_ro as right, solution.dat.vec as known:
                residual = matrix @ known
                residual.aypx(-1, right)
                residual.array[self._fixed] = 0
                # In place, PETSc keeps its own copy of the right-hand side.
                inner.solve(residual, residual)
                known.axpy(1, residual)
                residual.destroy()
            if not ksp.is_converged:
                raise not_converged(f"in {ksp.its} iterations")
        finally:
            ksp.destroy()
            matrix.destroy()
            # In parallel, petsc4py keeps every vector until this is called.
            PETSc.garbage_cleanup(solution.comm)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._operator.mult(matrix, x, y)
        y.array[self._fixed] = 0


def not_converged(detail: str) -> ConvergenceError:
    """Return the error for a mass matrix that the iteration could not solve."""
    return ConvergenceError(
        f"The mass matrix was not solved {detail}. If the load is finite, cells are slivers or "
        f"very thin in the metric. Look at mesh_quality, or give {DIRECT}."
    )


def _means(form: ufl.Form, factors: Factors) -> Array:
    """Return the form on the members of the frame, as a lower triangle for each cell."""
    V = form.arguments()[0].function_space()
    mesh = V.mesh()
    frame = ufl.as_tensor(factors.frame.tolist())
    constants = VectorFunctionSpace(mesh, "DG", 0, dim=len(factors.frame))
    member, *axes = ufl.indices(len(frame.ufl_shape))
    frozen = {
        argument: V.ufl_element().pullback.apply(
            ufl.as_tensor(new[member] * frame[member, *axes], tuple(axes)), mesh
        )
        for argument, new in zip(
            form.arguments(), (TestFunction(constants), TrialFunction(constants)), strict=True
        )
    }
    blocks = cell_matrices(ufl.replace(expand_derivatives(form), frozen)).real
    return np.ascontiguousarray(blocks[:, *np.tril_indices(len(factors.frame))])

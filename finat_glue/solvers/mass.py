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
    op2,
)
from firedrake.functionspaceimpl import WithGeometry
from petsctools import OptionsManager
from ufl.algorithms import expand_derivatives

from fiat_doubleforms.elements.cells import Array
from fiat_doubleforms.triangulations.assembly import batches
from finat_glue.solvers.cell_matrices import cell_matrices
from finat_glue.solvers.elimination import factorising
from finat_glue.solvers.operator import Operator
from finat_glue.solvers.options import MASS_ITERATION
from finat_glue.solvers.separable import Factors, SeparableOperator
from finat_glue.solvers.unknowns import fixed_unknowns

#: Relative to the diagonal, this keeps round-off from making a thin cell's matrix indefinite.
SHIFT = 1e-13
DIRECT = "solver_parameters for a direct solver, such as {'pc_type': 'cholesky'}"
INDEFINITE = (
    f"The mass matrix is not positive definite on some cell. Check its weights, or give {DIRECT}."
)


class MassPC(PCBase):
    """For a real positive definite form without derivatives on one space, under CG.

    On each cell it inverts the form with its coefficients frozen, and averages where cells meet
    (Neumann-Neumann). It keeps one matrix of the frame for each cell, whatever the degree.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        operator = Operator(pc)
        form, V = operator.form, operator.form.arguments()[0].function_space()
        if (factors := Factors.of(V.ufl_element())) is None or V.boundary_set:
            raise ValueError(
                "MassPC takes one space of polynomials on simplices, not a mixed, vector, enriched "
                "or restricted one. Split the fields, or choose another pc_type."
            )
        work = Function(V), Function(V)
        self._inverse = _FrozenInverse(factors, _means(form, factors), operator.bcs, work)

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
        self._factors, self._moments, self._prefix = factors, moments, options_prefix
        self._work = Function(V), Function(V)
        self._operator = SeparableOperator(factors, factors.at(points), moments, self._work)

    def solve(self, load: Cofunction, solution: Function, bcs: Sequence[DirichletBC]) -> None:
        """Solve, or raise a ConvergenceError on all ranks."""
        inverse = _FrozenInverse(self._factors, self._moments.sum(axis=2), bcs, self._work)
        self._fixed, template = inverse.fixed, solution.function_space().dof_dset.layout_vec
        ksp = PETSc.KSP().create(template.comm)
        matrix = PETSc.Mat().createPython((template.sizes,) * 2, self, comm=template.comm)
        options = OptionsManager(MASS_ITERATION | {"pc_type": "python"}, self._prefix)
        try:
            ksp.setOperators(matrix)
            options.set_from_options(ksp)
            if ksp.pc.getType() == "python":
                ksp.pc.setPythonContext(inverse)
            for bc in bcs:
                bc.apply(solution)
            with load.dat.vec_ro as right, solution.dat.vec as known, options.inserted_options():
                residual = matrix @ known
                residual.aypx(-1, right)
                residual.array[self._fixed] = 0
                # In place, PETSc keeps its own copy of the right-hand side.
                ksp.solve(residual, residual)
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


class _FrozenInverse:
    def __init__(
        self,
        factors: Factors,
        means: Array,
        bcs: Sequence[DirichletBC],
        work: tuple[Function, Function],
    ) -> None:
        """`means` has each cell's matrix of the frame as a lower triangle, and is overwritten."""
        V, table = work[0].function_space(), factors.coefficients
        rows, columns = np.tril_indices(len(factors.frame))
        products = np.einsum("iak,ibk->abi", table, table)[rows, columns]
        diagonal = means @ (products * np.where(rows == columns, 1, 2)[:, None])
        with factorising(V.comm, INDEFINITE):
            _invert(means, len(factors.frame))
        total = work[0].dat
        total.data_wo_with_halos[:] = 0
        np.add.at(total.data_with_halos, V.cell_node_map().values, diagonal)
        total.local_to_global_begin(op2.INC)
        total.local_to_global_end(op2.INC)
        self.fixed = np.flatnonzero(fixed_unknowns(V, bcs).array_r)
        total.data[self.fixed] = np.inf
        diagonal /= total.data_ro_with_halos.real[V.cell_node_map().values]
        dual = np.linalg.pinv(table.reshape(len(table), -1)).T.reshape(table.shape)
        self._operator = SeparableOperator(factors, dual, means[:, :, None], work, diagonal)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        self._operator.mult(pc, residual, result)
        result.array[self.fixed] = residual.array_r[self.fixed]


def _invert(triangles: Array, size: int) -> None:
    rows, columns = np.tril_indices(size)
    for cells in batches(len(triangles), 8 * size**2):
        diagonal = triangles[cells][:, rows == columns]
        if not (diagonal > 0).all():
            raise np.linalg.LinAlgError
        scales = (diagonal[:, rows] * diagonal[:, columns]) ** -0.5
        matrices = np.zeros((len(cells), size, size))
        matrices[:, rows, columns] = scales * triangles[cells] + SHIFT * (rows == columns)
        factors = np.linalg.inv(np.linalg.cholesky(matrices))
        triangles[cells] = scales * (factors.swapaxes(1, 2) @ factors)[:, rows, columns]


def _means(form: ufl.Form, factors: Factors) -> Array:
    """Return the form on the members of the frame, as a lower triangle for each cell."""
    V = form.arguments()[0].function_space()
    mesh, frame = V.mesh(), ufl.as_tensor(factors.frame.tolist())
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

"""Factorising a mixed system in a scale that is free of units."""

from itertools import accumulate

import numpy as np
from firedrake import ConvergenceError, PETSc, dmhooks

from finat_glue.solvers.checked import CheckedPC, reciprocal
from finat_glue.solvers.unknowns import pin

#: Balancing ends when the sums of all rows and columns are within this factor of 1.
BALANCED = 1.05
MAX_SWEEPS = 200
#: MUMPS's control of the room for pivoting, in percent.
ROOM = 14
WITHOUT_SCALAPACK = 13
OUT_OF_ROOM = PETSc.PC.FailedReason.FACTOR_OUTMEMORY


class FactorizationError(ConvergenceError):
    """A direct solve has found no solution."""


class Factorization:
    """LU of a matrix, or LDLᵀ of a symmetric one, after balancing. By MUMPS, unless options differ.

    Attributes
    ----------
    rows, columns
        The factors that balance the matrix.
    is_coupled
        For each of this rank's rows, whether it has entries beside the diagonal.
    is_singular
        Whether a pivot was zero.
    """

    def __init__(self, matrix: PETSc.Mat, prefix: str, is_symmetric: bool = False) -> None:
        self._prefix = prefix
        self._is_symmetric = is_symmetric
        self._scaled = matrix.copy()
        self._scaled.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self.pc: PETSc.PC = None
        self._failure = 0

    def factorise(self, matrix: PETSc.Mat, held: PETSc.Vec | None = None, lift: float = 0) -> None:
        """Take these values. The `held` unknowns stay zero; `lift` joins the balanced diagonal."""
        scaled = self._scaled
        comm = matrix.comm.tompi4py()
        magnitudes = absolute(matrix)
        if not np.isfinite(magnitudes.norm(PETSc.NormType.NORM_1)):
            raise ValueError("The form's matrix holds NaN or infinity. Check its coefficients.")
        self.is_coupled = magnitudes.getRowSum().array_r != magnitudes.getDiagonal().array_r
        self.rows, self.columns = balance(magnitudes, self._is_symmetric)
        magnitudes.destroy()
        diagonal = 0 * self.rows if held is None else held.copy()
        self._left, self._right = (each * (1 - diagonal) for each in (self.rows, self.columns))
        matrix.copy(scaled, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        scaled.diagonalScale(self._left, self._right)
        scaled.setDiagonal(diagonal + lift, PETSc.InsertMode.ADD_VALUES)
        scaled.setOption(PETSc.Mat.Option.SYMMETRIC, self._is_symmetric)
        for room in (200, 1000, 5000):
            # A factorisation that has failed cannot be used again.
            if self.pc is None or self._failure:
                self._start(room)
            self.pc.setUp()
            self._failure = max(comm.allgather(self.pc.getFailedReason()))
            if self._failure != OUT_OF_ROOM:
                self.is_singular = bool(self._failure)
                return
        raise FactorizationError(
            "MUMPS has too little memory for this system. Raise the option mat_mumps_icntl_14, "
            'or take solver_options("hybrid").'
        )

    def solve(self, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        scaled = load * self._left
        self.pc.apply(scaled, solution)
        scaled.destroy()
        solution.pointwiseMult(solution, self._right)

    def negative_pivots(self) -> int:
        """Return how many eigenvalues of a symmetric matrix are negative."""
        return self.pc.getFactorMatrix().getMumpsInfog(12)

    def destroy(self) -> None:
        self._scaled.destroy()
        if self.pc is not None:
            self.pc.destroy()

    def _start(self, room: int) -> None:
        if self.pc is not None:
            self.pc.destroy()
        self.pc = PETSc.PC().create(self._scaled.comm)
        self.pc.setOptionsPrefix(self._prefix)
        self.pc.setOperators(self._scaled)
        self.pc.setType("cholesky" if self._is_symmetric else "lu")
        package = PETSc.Options(self._prefix).getString("pc_factor_mat_solver_type", "mumps")
        self.pc.setFactorSolverType("mumps" if self._is_symmetric else package)
        self.pc.setFactorSetUpSolverType()
        factor = self.pc.getFactorMatrix()
        factor.setMumpsIcntl(ROOM, room)
        # ScaLAPACK would not count its negative pivots.
        factor.setMumpsIcntl(WITHOUT_SCALAPACK, self._is_symmetric)


class FactorizationPC(CheckedPC):
    """Solves an assembled system by LU, with the same digits in any units.

    It refines until the system is solved, and raises a `ConvergenceError` if it cannot, or if the
    load is out of balance on a `nullspace`. It reads PETSc's options for the package and for MUMPS.

    Options, after the prefix ``factorization_``:

    ``rtol``
        The relative residual, or else the relative correction, at which refinement ends: 1e-10.
    ``imbalance``
        The part of the load that may have no solution, and is dropped: 1e-5.
    """

    prefix = "factorization_"
    failure = FactorizationError
    #: A direct solver has none.
    iterations = None

    def initialize(self, pc: PETSc.PC) -> None:
        super().initialize(pc)
        if "aij" not in self._matrix.getType():
            raise ValueError('FactorizationPC needs an assembled matrix: "mat_type": "aij".')
        self._starts = _starts_of_fields(pc)
        self._held = self._matrix.createVecRight()
        pin(self._held, self._null_vectors, self._held + 1)
        self._factors = Factorization(self._matrix, pc.getOptionsPrefix() or "")
        self._take_new_values(pc)

    def applyTranspose(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        raise NotImplementedError("To factorise the transpose, solve with adjoint(form).")

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        super().view(pc, viewer)
        if self.initialized:
            self._factors.pc.view(viewer)

    def destroy(self, pc: PETSc.PC) -> None:
        if self.initialized:
            self._factors.destroy()
            self.initialized = False

    def _take_new_values(self, pc: PETSc.PC) -> None:
        factors = self._factors
        factors.factorise(self._matrix, self._held)
        # The row of a boundary condition is solved exactly, and has no units in common with others.
        self._row_weights = factors.rows.array_r.real * factors.is_coupled
        self._column_weights = factors.is_coupled / factors.columns.array_r.real

    def _correct(self, residual: PETSc.Vec, correction: PETSc.Vec, needed: float) -> None:
        if self._factors.is_singular:
            raise self.failure(self._why_unsolved())
        self._factors.solve(residual, correction)

    def _why_unsolved(self) -> str:
        return f"The factorisation cannot reach a solution: {self._why_singular()}"


def absolute(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the matrix of the entries' magnitudes."""
    starts, columns, values = matrix.getValuesCSR()
    result = matrix.duplicate()
    result.setValuesCSR(starts, columns, abs(values))
    result.assemble()
    return result


def balance(magnitudes: PETSc.Mat, is_symmetric: bool) -> tuple[PETSc.Vec, PETSc.Vec]:
    """Return factors on the rows and on the columns, with which all sum to about 1.

    The result does not depend on the unit of any unknown, and so neither do the pivots. MUMPS's own
    scaling looks only at the largest entries, and can leave a whole block as small as round-off.
    """
    rows = magnitudes.getDiagonal()
    rows.array[:] = reciprocal(np.sqrt(rows.array_r))
    # An unknown with no diagonal, such as a pressure, is measured through its neighbours.
    comm = magnitudes.comm.tompi4py()
    while True:
        through = reciprocal((magnitudes @ rows).array_r) * (rows.array_r == 0)
        if not comm.allreduce(through.any()):
            break
        rows.array[:] += through
    rows.array[rows.array_r == 0] = 1
    columns = rows.copy()
    across = rows.duplicate()
    down = rows.duplicate()
    # Sinkhorn's iteration, on both sides at once, which keeps a symmetric matrix so.
    for _ in range(MAX_SWEEPS):
        magnitudes.mult(columns, across)
        (magnitudes.mult if is_symmetric else magnitudes.multTranspose)(rows, down)
        sums = np.real([rows.array_r * across.array_r, columns.array_r * down.array_r])
        sums[sums == 0] = 1
        if not comm.allreduce(((sums > BALANCED) | (BALANCED * sums < 1)).any()):
            break
        rows.array[:] /= np.sqrt(sums[0])
        columns.array[:] /= np.sqrt(sums[1])
    return rows, columns


def _starts_of_fields(pc: PETSc.PC) -> list[int]:
    dm = pc.getDM()
    if not (dm.handle and dmhooks.get_appctx(dm)):
        return []
    sizes = [part.dof_dset.layout_vec.local_size for part in dmhooks.get_function_space(dm)]
    return [*accumulate(sizes[:-1])]

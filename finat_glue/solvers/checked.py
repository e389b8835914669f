"""Solving to the end, and checking the answer against the system that the user stated."""

from abc import abstractmethod
from collections.abc import Sequence
from math import inf, nan

import numpy as np
from firedrake import ConvergenceError, PCBase, PETSc, dmhooks

from fiat_doubleforms.elements.cells import Array

MAX_REFINEMENTS = 60
#: Round-off in the residual can stop the corrections from shrinking; this much is accepted.
ROUND_OFF_FLOOR = 1e-6
#: A field that is smaller than this part of the solution is measured against that part.
NEGLIGIBLE_FIELD = 1e-6
#: The part of a load that may be out of balance, as quadrature leaves it on a fine mesh.
IMBALANCE = 1e-5
#: As a part of the solution, a smaller imbalance is round-off.
ROUND_OFF = 1e-13


class CheckedPC(PCBase):
    """Refines a subclass's solution until the system holds, in norms that are free of units."""

    #: What stands before the options.
    prefix: str
    failure = ConvergenceError
    initialized: bool
    #: The factors that make the residual and the solution pure numbers; zero where they are fixed.
    _row_weights: Array
    _column_weights: Array
    #: Where each field but the first begins, among this rank's unknowns.
    _starts: Sequence[int]
    #: While a KSP solves: its right-hand side, and the first error.
    _stated_load: PETSc.Vec | None = None
    _error: Exception | None = None

    def initialize(self, pc: PETSc.PC) -> None:
        self._prefix = (pc.getOptionsPrefix() or "") + self.prefix
        options = PETSc.Options(self._prefix)
        self._rtol = options.getReal("rtol", 1e-10)
        self._imbalance = options.getReal("imbalance", IMBALANCE)
        self._matrix = pc.getOperators()[1]
        self._null_vectors = [each.copy() for each in _basis(self._matrix)]

    def update(self, pc: PETSc.PC) -> None:
        if self._has_the_structure_of(pc):
            self._take_new_values(pc)
        else:
            self.destroy(pc)
            self.initialize(pc)
            self.initialized = True

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        # After this, PETSc drops what a transpose_nullspace sees of it.
        self._stated_load = load.copy() if load == solution else load
        self._error = None

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        try:
            # PETSc does not set up again for a new null space.
            if not self._has_the_structure_of(pc):
                self.update(pc)
            self._require_null_vectors()
            load = load.copy()
            for vector in self._balances():
                load.axpy(-load.dot(vector) / vector.dot(vector), vector)
            self._solve(load, solution)
        except Exception as error:
            if self._stated_load is None:
                raise
            # Raised here, it would leave the solver's vectors locked for good.
            self._error = self._error or error
            solution.set(nan)
        # In parallel, petsc4py keeps every temporary vector until this is called.
        PETSc.garbage_cleanup(pc.comm)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        stated = self._stated_load
        self._stated_load = None
        error = self._error
        self._error = None
        if error:
            raise error
        self._require_balance(pc, stated, solution)

    def size_of_load(self, load: PETSc.Vec) -> float:
        """Return a norm of a load or a residual, in which all fields have the same unit."""
        return self._size(load, self._row_weights)

    def size_of_solution(self, solution: PETSc.Vec) -> float:
        """Return such a norm of a solution or a correction."""
        return self._size(solution, self._column_weights)

    @abstractmethod
    def _take_new_values(self, pc: PETSc.PC) -> None:
        """Follow a matrix that has changed only in its values."""

    @abstractmethod
    def _correct(self, residual: PETSc.Vec, correction: PETSc.Vec, needed: float) -> None:
        """Solve once. The residual has yet to shrink by the factor `needed`, or zero at first."""

    @abstractmethod
    def _why_unsolved(self) -> str:
        """Return the message for a refinement that does not converge."""

    def _solve(self, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        residual = load.copy()
        correction = solution.duplicate()
        load_size = self.size_of_load(load)
        if not np.isfinite(load_size):
            raise self.failure("The right-hand side holds NaN or infinity.")
        solution.set(0)
        changes = [inf, inf]
        needed = 0.0
        for _ in range(MAX_REFINEMENTS):
            self._correct(residual, correction, needed)
            solution += correction
            self._matrix.mult(solution, residual)
            residual.aypx(-1, load)
            misfit = self.size_of_load(residual)
            if misfit <= self._rtol * load_size:
                return
            needed = self._rtol * load_size / misfit
            # On thin cells even the rounded exact solution has a large residual.
            sizes = self._sizes(solution, self._column_weights)
            floor = NEGLIGIBLE_FIELD * np.linalg.norm(sizes) + np.finfo(float).tiny
            changes.append((self._sizes(correction, self._column_weights) / (sizes + floor)).max())
            if changes[-1] <= self._rtol or not changes[-1] < changes[-3] / 2:
                break
        tolerance = max(self._rtol, ROUND_OFF_FLOOR)
        if not (changes[-1] <= tolerance and misfit <= tolerance * np.linalg.norm(sizes)):
            raise self.failure(self._why_unsolved())

    def _why_singular(self) -> str:
        if self._null_vectors:
            return (
                "the system is singular, and this load has no solution. Balance the load, give "
                "the transpose_nullspace too, or complete the nullspace."
            )
        return (
            "the system is singular, or nearly so. Check the boundary conditions and the spaces, "
            "or give the solver the nullspace."
        )

    def _has_the_structure_of(self, pc: PETSc.PC) -> bool:
        matrix = pc.getOperators()[1]
        if matrix != self._matrix:
            return False
        vectors = _basis(matrix)
        return len(vectors) == len(self._null_vectors) and all(
            map(PETSc.Vec.equal, vectors, self._null_vectors)
        )

    def _require_null_vectors(self) -> None:
        """PETSc would take them out of the solution, whether or not the operator ignores them."""
        for number, vector in enumerate(self._null_vectors):
            image = self.size_of_load(self._matrix @ vector)
            if not image <= ROUND_OFF_FLOOR * self.size_of_solution(vector):
                raise ValueError(
                    f"Vector {number} of the nullspace is no null vector of this system. Leave it "
                    "out, or check the boundary conditions."
                )

    def _balances(self) -> list[PETSc.Vec]:
        """Return the known null vectors of the transpose, to which a load must be orthogonal."""
        return _basis(self._matrix, transpose=True) or [
            *filter(self._balances_rows, self._null_vectors)
        ]

    def _balances_rows(self, vector: PETSc.Vec) -> bool:
        image = vector.duplicate()
        self._matrix.multHermitian(vector, image)
        size = self._size(vector, reciprocal(self._row_weights))
        return self._size(image, reciprocal(self._column_weights)) <= ROUND_OFF_FLOOR * size

    def _require_balance(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        if not (vectors := self._balances()):
            return
        # Firedrake solves for a correction of its state. Near a solution, the imbalance is all that
        # is left of that right-hand side, so it is measured against the whole problem's.
        state = _state(pc, solution)
        load = load - self._matrix @ state
        size = sum(self.size_of_solution(each) for each in (state, solution))
        for vector in vectors:
            net = abs(load.dot(vector))
            gross = abs(load).dot(abs(vector)).real
            round_off = ROUND_OFF * size * self._size(vector, reciprocal(self._row_weights))
            if net > self._imbalance * gross + round_off:
                raise self.failure(
                    f"The system has no solution: {net / gross:.2g} of the load is out of balance, "
                    "as when more flows into a closed box than out of it, or a free body feels a "
                    "net force. Balance the load and the boundary values. If only quadrature has "
                    f"left that part, the option '{self.prefix}imbalance': {2 * net / gross:.2g} "
                    "drops it."
                )

    def _sizes(self, vector: PETSc.Vec, weights: Array) -> Array:
        """Return each field's weighted norm."""
        fields = np.split(abs(vector.array_r * weights) ** 2, self._starts)
        return np.sqrt(vector.comm.tompi4py().allreduce(np.array([*map(np.sum, fields)])))

    def _size(self, vector: PETSc.Vec, weights: Array) -> float:
        return float(np.linalg.norm(self._sizes(vector, weights)))


def reciprocal(values: Array) -> Array:
    """Return 1 / values, and zero for zero."""
    return np.divide(1, values, where=values != 0, out=np.zeros_like(values))


def _basis(matrix: PETSc.Mat, transpose: bool = False) -> list[PETSc.Vec]:
    nullspace = matrix.getTransposeNullSpace() if transpose else matrix.getNullSpace()
    if not nullspace.handle:
        return []
    ones = matrix.createVecRight()
    ones.set(1)
    return [*nullspace.getVecs(), *[ones] * nullspace.hasConstant()]


def _state(pc: PETSc.PC, like: PETSc.Vec) -> PETSc.Vec:
    """Return the function that Firedrake's solver is correcting, or else zero."""
    dm = pc.getDM()
    if dm.handle and (context := dmhooks.get_appctx(dm)):
        with context.appctx["state"].dat.vec_ro as state:
            if state.size == like.size:
                return state.copy()
    return 0 * like

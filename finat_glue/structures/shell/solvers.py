"""Solving a shell's equations: at once if they are linear, and else in load steps."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from firedrake import (
    Argument,
    Cofunction,
    Constant,
    ConvergenceError,
    Form,
    Function,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    PETSc,
    action,
    as_vector,
    assemble,
    derivative,
    replace,
)
from firedrake.utils import complex_mode
from pyadjoint import no_annotations, stop_annotating
from ufl.core.expr import Expr

from fiat_doubleforms.algebra.arguments import natural
from finat_glue.parallel import say
from finat_glue.solvers.inner import InnerSolver
from finat_glue.structures.inputs import is_uniform, require_finite_load
from finat_glue.structures.shell.equations import KirchhoffLove, Koiter
from finat_glue.structures.shell.problem import (
    Shell,
    has_free_edges,
    has_pressure,
    require_solvable,
    require_values,
)
from finat_glue.structures.tape import Equilibrium, assembled

#: All blocks of the matrix scale alike with the unit of length, and none with that of force. It is
#: indefinite, so MUMPS needs room. In parallel, it counts pivots only if it does without ScaLAPACK.
MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_13": 1, "mat_mumps_icntl_14": 200}
#: LDLᵀ, and LU with the determinant.
SYMMETRIC = MUMPS | {"pc_type": "cholesky"}
GENERAL = MUMPS | {"pc_type": "lu", "mat_mumps_icntl_33": 1}
NEGATIVE_PIVOTS = DETERMINANT = 12
#: TSFC would spend a minute on factorising Koiter's forms.
AS_WRITTEN = {"mode": "vanilla"}
#: A linear solve is repeated until its correction is this part of the solution. Round-off grows
#: like (size / thickness)².
REFINEMENT = {
    "ksp_type": "richardson",
    "ksp_norm_type": "preconditioned",
    "ksp_rtol": 1e-5,
    "ksp_atol": 0,
    "ksp_max_it": 20,
}
STEPS = 8
MAX_ITERATIONS = 25
#: Newton's method ends with a correction below this part of the displacement.
TOLERANCE = 1e-7
#: As a part of the shell's size, a smaller correction is round-off.
ROUND_OFF = 1e-14
#: In radians. After a larger turn in one step, an equilibrium may belong to another path.
MAX_TURN = 1
#: On a smooth path no node outruns both ends' tangents by this part of the largest motion.
JUMP = 0.2
#: If a tangent is off by this factor, there is room for a jump that the test above would miss.
BENDING = 3
#: As a part of the load reached.
SHORTEST_STEP = 1e-3
#: As a part of the whole load.
SHORTEST_FIRST_STEP = 1e-6


class StepFailure(Exception):
    """Why a load step has not found the next equilibrium."""


class Doubt(StepFailure):
    """An equilibrium that may lie beyond a snap-through. Shorter steps will tell."""


def solve_shell(equations: KirchhoffLove) -> None:
    """Set the state of the equations to their solution. Koiter's take eight `load_steps`."""
    if isinstance(equations, Koiter):
        for _ in load_steps(equations, STEPS):
            pass
        return
    require_solvable(equations.shell)
    equations.update()

    def solve_linearised(load: Cofunction, transpose: bool = False) -> Function:
        return _solution(_stiffness_matrix(equations), SYMMETRIC, load, equations)

    def solve() -> None:
        require_values(equations.shell)
        require_finite_load(load := assemble(equations.loads()))
        equations.state.assign(solve_linearised(load))

    def residual() -> list[Form]:
        return [action(equations.stiffness(), equations.state), -equations.loads()]

    Equilibrium(equations.state, residual, solve_linearised).find(solve)


def _solution(
    matrix: PETSc.Mat, options: dict[str, Any], load: Cofunction, equations: KirchhoffLove
) -> Function:
    """Firedrake's `solve` would compile more kernels, to lift boundary values that are zero."""
    for bc in equations.bcs:
        bc.zero(load)
    result = Function(equations.space)
    with _solver(matrix, options) as solver, load.dat.vec_ro as b, result.dat.vec_wo as x:
        solver.solve(b, x)
        is_converged = solver.ksp.is_converged
    if not is_converged:
        raise ValueError(
            "round-off swamps the bending stiffness; check the thickness against the mesh's units"
        )
    return result


@contextmanager
def _solver(matrix: PETSc.Mat, options: dict[str, Any]) -> Iterator[InnerSolver]:
    solver = InnerSolver(matrix, "shell_", REFINEMENT | options)
    yield solver
    solver.ksp.destroy()


def _stiffness_matrix(equations: KirchhoffLove) -> PETSc.Mat:
    """It is symmetric, and each block that couples the fields takes seconds to compile."""
    stiffness = equations.stiffness()
    test, trial = stiffness.arguments()
    moments = equations.space[0].value_size

    def weighted(field: Argument, moment: float, displacement: float) -> Expr:
        return as_vector(
            [(moment if i < moments else displacement) * c for i, c in enumerate(field)]
        )

    upper = replace(stiffness, {test: weighted(test, 1, 0), trial: weighted(trial, 1, 2)})
    upper += replace(stiffness, {test: weighted(test, 0, 1), trial: weighted(trial, 0, 1)})
    return _symmetric_part(assemble(upper, bcs=equations.bcs, mat_type="aij").petscmat)


def _symmetric_part(matrix: PETSc.Mat) -> PETSc.Mat:
    result = matrix.transpose(PETSc.Mat())
    result.axpy(1, matrix)
    result.scale(0.5)
    return result


def load_steps(equations: Koiter, steps: int) -> Iterator[tuple[float, int]]:
    """Raise the load from zero, and yield its factor and Newton's iterations at each equilibrium.

    A step that fails, or that the shell may have snapped through in, is halved. If that does not
    help, a ValueError leaves the last equilibrium in the state of the equations.
    """
    if complex_mode:
        raise ValueError("Koiter's model needs a Firedrake with real numbers")
    if not isinstance(equations, Koiter):
        raise ValueError("load steps are for Koiter's model; the linear one takes solve_shell")
    steps = natural("steps", steps, least=1)
    require_solvable(equations.shell)
    equations.update()
    newton = Newton(equations)
    start = Fraction(0)
    path = _path(newton, start, Fraction(1), steps)
    while start < 1:
        with stop_annotating():
            end, iterations = next(path)
        replay = partial(_follow, newton, start, end, steps)
        newton.equilibrium.record(replay, continues=start > 0)
        yield float(end), iterations
        start = end


def _follow(newton: Newton, start: Fraction, end: Fraction, steps: int) -> None:
    for _ in _path(newton, start, end, steps):
        pass


def _path(
    newton: Newton, reached: Fraction, end: Fraction, steps: int
) -> Iterator[tuple[Fraction, int]]:
    """Go on from the equilibrium at one factor of the load, to another."""
    equations = newton.equations
    if not reached:
        equations.state.zero()
    saved = Function(equations.space)
    step = Fraction(1, steps)
    shown = reached
    iterations = 0
    while reached < end:
        target = min(reached + step, Fraction(int(reached * steps) + 1, steps), end)
        shortest = max(SHORTEST_STEP * reached, SHORTEST_FIRST_STEP)
        saved.assign(equations.state)
        try:
            iterations += newton.solve(
                float(reached), float(target), (target - reached) / 2 < shortest
            )
        except StepFailure as failure:
            equations.state.assign(saved)
            step = (target - reached) / 2
            if step < shortest:
                advice = "Check the units of the loads, the thickness and the modulus."
                if reached:
                    advice = "The shell may buckle or snap through. The results so far are kept."
                raise ValueError(
                    f"stopped at {float(reached):.4g} of the load, as beyond it {failure}. {advice}"
                ) from None
            if isinstance(failure, Doubt):
                # The steps that only check the path get no rows.
                shown = max(shown, target)
            else:
                shown = reached
                message = f"At {float(target):.6g} of the load {failure}; halving the step."
                say(equations.space.comm, message)
        else:
            reached = target
            step = min(2 * step, Fraction(1, steps))
            if reached >= shown:
                yield reached, iterations
                iterations = 0


def _has_potential(shell: Shell) -> bool:
    """A uniform pressure has one if no edge can sweep out a volume."""
    closing = [s for s in shell.supports if len(s.axes) + s.holds_rotation >= 2]
    return not has_pressure(shell) or (
        is_uniform(shell.pressure) and not has_free_edges(shell.surface, closing)
    )


def _norm(field: Function) -> float:
    """`dat.norm` would build a kernel for each new field, a quarter of a small solve."""
    with field.dat.vec_ro as vector:
        return vector.norm()


class Newton:
    """Newton's method, which accepts only stable equilibria."""

    @no_annotations
    def __init__(self, equations: Koiter) -> None:
        self.equations = equations
        self._load = Constant(0)
        self._has_potential = _has_potential(equations.shell)
        self._options = SYMMETRIC if self._has_potential else GENERAL
        terms = equations.residual_terms(self._load)
        self._jacobian = derivative(terms[0], equations.state)
        # Assembled apart, the forces leave the costly kernels the same for all shells.
        self._force_terms = terms[1:]
        self._forces = Cofunction(equations.space.dual())
        problem = NonlinearVariationalProblem(
            terms[0] + self._forces,
            equations.state,
            equations.bcs,
            self._jacobian,
            form_compiler_parameters=AS_WRITTEN,
        )
        one_iteration = {"mat_type": "aij", "snes_type": "ksponly", "ksp_type": "preonly"}
        self._solver = NonlinearVariationalSolver(
            problem, solver_parameters=one_iteration | self._options
        )
        self.equilibrium = Equilibrium(
            equations.state,
            lambda: terms,
            self._solve_linearised,
            auxiliary=[equations.director, self._load],
            form_compiler_parameters=AS_WRITTEN,
        )
        moments = equations.space[0]
        fixed = sum(np.sum(bc.nodes < moments.node_set.size) for bc in equations.moment_bcs)
        self._free_moments = moments.dim() - moments.comm.allreduce(fixed)

    def solve(self, last_load: float, load: float, is_shortest: bool) -> int:
        """Move the state to equilibrium and return the iterations, or raise a StepFailure."""
        require_values(self.equations.shell)
        self._set_load(load)
        u = self.equations.state.subfunctions[1]
        round_off = ROUND_OFF * self.equations.shell.surface.size * u.function_space().dim() ** 0.5
        start = self._directors()
        origin = u.dat.data_ro.copy()
        for iteration in range(1, MAX_ITERATIONS + 1):
            before = u.copy(deepcopy=True)
            try:
                self._solver.solve()
            except ConvergenceError:
                break
            if iteration == 1:
                forward = u.dat.data_ro - origin
            cosines = np.sum(start * self._directors(), axis=1)
            if _norm(before.assign(before - u)) <= TOLERANCE * _norm(u) + round_off:
                if u.comm.allreduce(np.count_nonzero(cosines < np.cos(MAX_TURN))):
                    raise StepFailure("the shell turns too far at once")
                self._require_stability()
                if iteration > 1:
                    self._require_one_path(origin, forward, last_load, load, is_shortest)
                return iteration
        raise StepFailure("Newton's method does not converge")

    def _require_one_path(
        self,
        origin: np.ndarray,
        forward: np.ndarray,
        last_load: float,
        load: float,
        is_shortest: bool,
    ) -> None:
        """Compare the step with its first iteration, and with the first of the way back."""
        state = self.equations.state
        end = state.copy(deepcopy=True)
        u = state.subfunctions[1]
        self._set_load(last_load)
        with suppress(ConvergenceError):
            self._solver.solve()
        arrived = end.subfunctions[1].dat.data_ro
        motions = np.linalg.norm([arrived - origin, forward, arrived - u.dat.data_ro], axis=2)
        state.assign(end)
        self._set_load(load)
        beyond = motions[0] - motions[1:].max(axis=0)
        step, first, last, excess = np.max(
            u.comm.allgather([each.max(initial=0) for each in (*motions, beyond)]), axis=0
        )
        is_bent = max(first, last) > BENDING * step or BENDING * min(first, last) < step
        if not excess <= JUMP * step or (is_bent and not is_shortest):
            raise Doubt("the shell snaps through")

    def _directors(self) -> np.ndarray:
        """Bring the directors up to date, and return them as unit vectors."""
        self.equations.turn_directors()
        vectors = self.equations.director.dat.data_ro
        with np.errstate(all="ignore"):
            return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def _require_stability(self) -> None:
        """At a minimum of the energy, only the moments give the Jacobian negative eigenvalues.

        With no energy, a shell is stable if the Jacobian's symmetric part is like that. If that
        part gives way in one direction, the determinant tells whether the Jacobian does too.
        """
        pc = self._solver.snes.ksp.pc
        if self._has_potential:
            is_stable = pc.getFactorMatrix().getMumpsInfog(NEGATIVE_PIVOTS) == self._free_moments
        else:
            with _solver(_symmetric_part(pc.getOperators()[0]), SYMMETRIC) as solver:
                factors = solver.set_up().ksp.pc.getFactorMatrix()
                soft = factors.getMumpsInfog(NEGATIVE_PIVOTS) - self._free_moments
            if soft > 1:
                raise StepFailure("the equilibrium may be unstable")
            sign = pc.getFactorMatrix().getMumpsRinfog(DETERMINANT) * (-1) ** self._free_moments
            is_stable = sign > 0
        if not is_stable:
            raise StepFailure("the equilibrium is unstable")

    def _set_load(self, load: float) -> None:
        self._load.assign(load)
        self._forces.assign(assembled(self._force_terms, self.equations.space))
        require_finite_load(self._forces)

    def _solve_linearised(self, load: Cofunction, transpose: bool) -> Function:
        bcs = self.equations.bcs
        matrix = assemble(
            self._jacobian, bcs=bcs, mat_type="aij", form_compiler_parameters=AS_WRITTEN
        ).petscmat
        matrix = matrix.transpose(PETSc.Mat()) if transpose else matrix
        return _solution(matrix, self._options, load, self.equations)

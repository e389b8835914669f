"""Solving a shell's equations: at once if they are linear, and else in load steps."""

from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction

import numpy as np
from firedrake import (
    Argument,
    Constant,
    ConvergenceError,
    Function,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    PETSc,
    as_vector,
    assemble,
    replace,
)
from firedrake.utils import complex_mode
from petsctools import OptionsManager
from ufl.core.expr import Expr

from fiat_doubleforms.algebra.arguments import natural
from finat_glue.parallel import say
from finat_glue.solvers.options import solver_options
from finat_glue.structures.shells import KirchhoffLove, Koiter, has_free_edges
from finat_glue.structures.supports import shell_is_held
from finat_glue.structures.surfaces import parts_of

#: LDLᵀ. In parallel, MUMPS counts the negative pivots only if it does without ScaLAPACK.
SYMMETRIC = {"pc_type": "cholesky", "mat_mumps_icntl_13": 1}
NEGATIVE_PIVOTS = 12
#: TSFC would spend a minute on factorising Koiter's forms.
AS_WRITTEN = {"mode": "vanilla"}
#: In a linear solve, as a part of the solution. Round-off grows like (size / thickness)².
ROUND_OFF_ACCEPTED = 1e-5
MAX_ITERATIONS = 25
#: Newton's method ends with a correction below the first part of the displacement, or below the
#: second part of the shell's size, which is round-off.
TOLERANCE, ROUND_OFF = 1e-7, 1e-14
#: In radians. After a larger turn in one step, an equilibrium may belong to another path.
MAX_TURN = 1
#: On one smooth path no node outruns both ends' tangents by more than the first part of the largest
#: motion. If a tangent is off by the second factor, there is room for a jump that this would miss.
JUMP, BENDING = 0.2, 3
#: No step is shorter than the first part of the load reached, or the second of the whole load.
SHORTEST_STEP, SHORTEST_FIRST_STEP = 1e-3, 1e-6


class StepFailure(Exception):
    """Why a load step has not found the next equilibrium."""


class Doubt(StepFailure):
    """An equilibrium that may lie beyond a snap-through. Shorter steps will tell."""


def solve_shell(equations: KirchhoffLove) -> None:
    """Set the state of the equations to the solution of the linear model."""
    _require_held(equations)
    loads = assemble(equations.loads(), bcs=equations.bcs)
    # Firedrake's `solve` would compile more kernels, to lift boundary values that are zero.
    ksp = PETSc.KSP().create(equations.space.comm)
    ksp.setOperators(_stiffness_matrix(equations))
    options = OptionsManager(
        solver_options("conforming") | SYMMETRIC | {"ksp_rtol": ROUND_OFF_ACCEPTED}, "shell_"
    )
    options.set_from_options(ksp)
    with options.inserted_options(), loads.dat.vec_ro as b, equations.state.dat.vec_wo as x:
        ksp.solve(b, x)
    if not ksp.is_converged:
        raise ValueError(
            "round-off swamps the bending stiffness; check the thickness against the mesh's units"
        )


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
    matrix = assemble(upper, bcs=equations.bcs, mat_type="aij").petscmat
    result = matrix.transpose(PETSc.Mat())
    result.axpy(1, matrix)
    result.scale(0.5)
    return result


def load_steps(equations: Koiter, steps: int) -> Iterator[tuple[float, int]]:
    """Raise the load, and yield its factor and Newton's iterations at each equilibrium.

    A step that fails, or that the shell may have snapped through in, is halved. If that does not
    help, a ValueError leaves the last equilibrium in the state of the equations.
    """
    if complex_mode:
        raise ValueError("Koiter's model needs a Firedrake with real numbers")
    _require_held(equations)
    steps = natural("steps", steps, least=1)
    newton, saved = Newton(equations), Function(equations.space)
    reached, step, shown, iterations = Fraction(0), Fraction(1, steps), Fraction(0), 0
    while reached < 1:
        target = min(reached + step, Fraction(int(reached * steps) + 1, steps))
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
            reached, step = target, min(2 * step, Fraction(1, steps))
            if reached >= shown:
                yield float(reached), iterations
                iterations = 0


def _require_held(equations: KirchhoffLove) -> None:
    parts = parts_of(equations.shell.surface)
    parts.require_held(
        shell_is_held(parts, equations.shell.supports), "clamp it, or hold more edges"
    )


def _norm(field: Function) -> float:
    """`dat.norm` would build a kernel for each new field, a quarter of a small solve."""
    with field.dat.vec_ro as vector:
        return vector.norm()


class Newton:
    """Newton's method, which accepts only stable equilibria if the loads have a potential."""

    def __init__(self, equations: Koiter) -> None:
        self._equations, self._load, shell = equations, Constant(0), equations.shell
        self._has_potential = not (shell.pressure and has_free_edges(shell.surface, shell.supports))
        if not self._has_potential:
            say(
                equations.space.comm,
                "Note: under a pressure on a shell with free edges, stability is not checked.",
            )
        residual, jacobian = equations.residual_and_jacobian(self._load)
        one_iteration = solver_options("conforming") | {
            "snes_type": "ksponly",
            "ksp_type": "preonly",
        }
        del one_iteration["ksp_norm_type"]
        problem = NonlinearVariationalProblem(
            residual, equations.state, equations.bcs, jacobian, form_compiler_parameters=AS_WRITTEN
        )
        self._solver = NonlinearVariationalSolver(
            problem,
            solver_parameters=one_iteration | (SYMMETRIC if self._has_potential else {}),
        )
        moments = equations.space[0]
        fixed = sum(np.sum(bc.nodes < moments.node_set.size) for bc in equations.moment_bcs)
        self._free_moments = moments.dim() - moments.comm.allreduce(fixed)

    def solve(self, last_load: float, load: float, is_shortest: bool) -> int:
        """Move the state to equilibrium and return the iterations, or raise a StepFailure."""
        self._load.assign(load)
        u = self._equations.state.subfunctions[1]
        round_off = ROUND_OFF * self._equations.shell.surface.size * u.function_space().dim() ** 0.5
        start, origin = self._directors(), u.dat.data_ro.copy()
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
                if self._has_potential and not self._is_stable():
                    raise StepFailure("the equilibrium is unstable")
                if iteration > 1:
                    self._require_one_path(origin, forward, last_load, is_shortest)
                return iteration
        raise StepFailure("Newton's method does not converge")

    def _require_one_path(
        self, origin: np.ndarray, forward: np.ndarray, last_load: float, is_shortest: bool
    ) -> None:
        """Compare the step with its first iteration, and with the first of the way back."""
        state = self._equations.state
        end, u = state.copy(deepcopy=True), state.subfunctions[1]
        self._load.assign(last_load)
        with suppress(ConvergenceError):
            self._solver.solve()
        arrived = end.subfunctions[1].dat.data_ro
        motions = np.linalg.norm([arrived - origin, forward, arrived - u.dat.data_ro], axis=2)
        state.assign(end)
        beyond = motions[0] - motions[1:].max(axis=0)
        step, first, last, excess = np.max(
            u.comm.allgather([each.max(initial=0) for each in (*motions, beyond)]), axis=0
        )
        is_bent = max(first, last) > BENDING * step or BENDING * min(first, last) < step
        if not excess <= JUMP * step or (is_bent and not is_shortest):
            raise Doubt("the shell snaps through")

    def _directors(self) -> np.ndarray:
        """Bring the directors up to date, and return them as unit vectors."""
        self._equations.turn_directors()
        vectors = self._equations.director.dat.data_ro
        with np.errstate(all="ignore"):
            return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def _is_stable(self) -> bool:
        """At a minimum of the energy, only the moments give the Jacobian negative eigenvalues."""
        negative = self._solver.snes.ksp.pc.getFactorMatrix().getMumpsInfog(NEGATIVE_PIVOTS)
        return negative == self._free_moments

"""Firedrake's variational solver, where its defaults would depend on the units."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from firedrake import Argument, PETSc

from finat_glue.elements.wrappers import names_our_family
from finat_glue.hooks import Patch
from finat_glue.solvers.checked import CheckedPC
from finat_glue.solvers.factorization import FactorizationError
from finat_glue.solvers.options import FACTORIZATION

PLAIN_LU = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu"}
REASONS = PETSc.SNES.ConvergedReason


def _is_our_mixed_system(arguments: Sequence[Argument]) -> bool:
    space = arguments[0].function_space()
    return len(space) > 1 and any(names_our_family(part.ufl_element()) for part in space)


def _set_defaults(
    original: Callable[..., dict[str, Any]],
    solver_parameters: Mapping[str, Any],
    arguments: Sequence[Argument],
    **rest: Any,
) -> dict[str, Any]:
    """In real units, plain LU of a mixed system fails, or is wrong without a word."""
    result = original(solver_parameters, arguments, **rest)
    is_default = "pc_type" not in (solver_parameters or {}) and PLAIN_LU.items() <= result.items()
    return result | FACTORIZATION if is_default and _is_our_mixed_system(arguments) else result


class _NewtonTest:
    """PETSc's test of convergence, which must also hold in norms that are free of units.

    In its own, the equation with the largest unit decides. If that is linear, one step passes.
    """

    def __call__(self, snes: PETSc.SNES, step: int, norms: tuple[float, float, float]) -> int:
        solution, update, misfit = norms
        rtol, atol, stol, _ = snes.getTolerances()
        residual = snes.getFunction()[0]
        pc = _checked_pc(snes)
        if misfit < atol:
            return REASONS.CONVERGED_FNORM_ABS
        if step == 0:
            self._first = residual.copy()
            return REASONS.ITERATING
        is_small = misfit <= rtol * self._first.norm()
        has_settled = update < stol * solution
        if pc is not None:
            misfit, first = map(pc.size_of_load, (residual, self._first))
            if 0 < snes.getDivergenceTolerance() * first < misfit:
                return REASONS.DIVERGED_DTOL
            update, solution = map(pc.size_of_solution, (snes.getSolutionUpdate(), snes.vec_sol))
            if misfit > rtol * first and update > stol * solution:
                return REASONS.ITERATING
        if is_small:
            return REASONS.CONVERGED_FNORM_RELATIVE
        return REASONS.CONVERGED_SNORM_RELATIVE if has_settled else REASONS.ITERATING


def _checked_pc(snes: PETSc.SNES) -> CheckedPC | None:
    if snes.getType() != "newtonls" or snes.ksp.pc.getType() != "python":
        return None
    context = snes.ksp.pc.getPythonContext()
    return context if isinstance(context, CheckedPC) else None


def _solve(original: Callable[..., Any], self: Any, bounds: Any = None, **rest: Any) -> Any:
    is_chosen = "snes_convergence_test" in self.parameters or self.snes.getConvergenceTest()
    if _checked_pc(self.snes) and not is_chosen:
        self.snes.setConvergenceTest(_NewtonTest())
    try:
        return original(self, bounds=bounds, **rest)
    except PETSc.Error as error:
        # Scripts catch the ConvergenceError of a failed factorisation, which PETSc has wrapped.
        if isinstance(error.__cause__, FactorizationError):
            raise error.__cause__ from None
        raise


PATCHES = [
    Patch("firedrake.solving_utils:set_defaults", _set_defaults),
    Patch("firedrake:NonlinearVariationalSolver.solve", _solve),
]

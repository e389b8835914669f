"""Firedrake's `solve` with no options, for mixed systems of our spaces."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from firedrake import Argument, PETSc

from finat_glue.hooks import Feature, Patch, names_our_family
from finat_glue.solvers.factorization import FactorizationError
from finat_glue.solvers.options import FACTORIZATION

PLAIN_LU = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu"}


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


def _solve(original: Callable[..., Any], self: Any, *args: Any, **rest: Any) -> Any:
    """Scripts catch the ConvergenceError of a failed factorisation, which PETSc would wrap."""
    try:
        return original(self, *args, **rest)
    except PETSc.Error as error:
        if isinstance(error.__cause__, FactorizationError):
            raise error.__cause__ from None
        raise


DEFAULT_SOLVER = Feature(
    "solvers for its mixed spaces",
    ("firedrake:NonlinearVariationalSolver.__init__",),
    lambda problem: hasattr(problem, "J") and _is_our_mixed_system(problem.J.arguments()),
)
PATCHES = [
    Patch("firedrake.solving_utils:set_defaults", _set_defaults, DEFAULT_SOLVER),
    Patch("firedrake:NonlinearVariationalSolver.solve", _solve, None),
]

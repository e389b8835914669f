"""The hyperboloid of examples/shell.py, from making the mesh to reading the deflection."""

from functools import partial

from jobs import least_cpu_seconds
from shell import readings
from shell_equations import KirchhoffLove
from shell_problems import PROBLEMS
from shell_solvers import solve_at_once


def deflection(level: int, thickness: float) -> float:
    equations = KirchhoffLove(PROBLEMS["hyperboloid"](level, 2, thickness), 2)
    solve_at_once(equations)
    return readings(equations)["deflection"]


def hyperboloid(level: int, thickness: float) -> list[float]:
    work = partial(deflection, level, thickness)
    return [work(), least_cpu_seconds(work)]

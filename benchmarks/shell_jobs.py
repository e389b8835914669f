"""The hyperboloid of examples/shell.py, from making the mesh to reading the deflection."""

from functools import partial

from jobs import least_cpu_seconds
from shell import PROBLEMS

from finat_glue.structures import KirchhoffLove, solve_shell


def deflection(level: int, thickness: float) -> float:
    equations = KirchhoffLove(PROBLEMS["hyperboloid"](level, 2, thickness), 2)
    solve_shell(equations)
    return equations.readings()["deflection"]


def hyperboloid(level: int, thickness: float) -> list[float]:
    work = partial(deflection, level, thickness)
    return [work(), least_cpu_seconds(work)]

"""Trimmed forms on tetrahedra beside Firedrake's own. Of two numbers, ours comes first."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
from common import perturbed_grid
from firedrake_jobs import reassembly
from jobs import least_cpu_seconds

from finat_glue import DoubleFormSpace

FORM_DEGREES = {"N1curl": 1, "RT": 2}
ROUNDS = 8


def mass_matrix(family: str, degree: int, boxes: int) -> list[float]:
    return _in_turns(*map(reassembly, _mass_forms(family, degree, boxes)))


def mass_operator(family: str, degree: int, boxes: int) -> list[float]:
    forms = _mass_forms(family, degree, boxes)
    operators = [fd.assemble(a, mat_type="matfree").petscmat for a in forms]
    return _in_turns(*(partial(A.mult, *A.createVecs()) for A in operators))


def _mass_forms(family: str, degree: int, boxes: int) -> list[fd.Form]:
    mesh = perturbed_grid(3, boxes)
    ours = DoubleFormSpace(mesh, degree, FORM_DEGREES[family], 0, 0, trimmed="left")
    spaces = ours, fd.FunctionSpace(mesh, family, degree)
    return [fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx for V in spaces]


def _in_turns(*works: Callable[[], object]) -> list[float]:
    rounds = [[least_cpu_seconds(work, 2) for work in works] for _ in range(ROUNDS)]
    return [min(times) for times in zip(*rounds, strict=True)]

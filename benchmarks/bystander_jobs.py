"""What importing finat_glue costs a script that uses nothing of it."""

from collections.abc import Callable
from importlib import import_module

import firedrake as fd
from jobs import least_cpu_seconds


def milliseconds(with_us: bool) -> dict[str, float]:

    if with_us:
        import_module("finat_glue")
    V = fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "CG", 1)
    u = fd.Function(V)
    v = fd.TestFunction(V)
    w = fd.Function(V)
    works: dict[str, Callable[[], object]] = {
        "u * ds(1)": lambda: u * fd.ds(1),
        "assign": lambda: u.assign(w + 1),
        "assemble": lambda: fd.assemble(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx + v * fd.ds(1)),
        "solve": lambda: fd.solve((u - 1) * v * fd.dx == 0, u.zero(), fd.DirichletBC(V, 1, 1)),
    }
    return {name: 1e3 * least_cpu_seconds(work, repeats=200) for name, work in works.items()}

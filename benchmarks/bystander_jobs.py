"""What importing finat_glue costs a script that uses nothing of it."""

from collections.abc import Callable
from importlib import import_module

import firedrake as fd
from jobs import least_cpu_seconds, seconds


def before_and_after() -> list[dict[str, object]]:
    V = fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "CG", 1)
    u, v, w = fd.Function(V), fd.TestFunction(V), fd.Function(V)
    works: dict[str, Callable[[], object]] = {
        "u * ds(1)": lambda: u * fd.ds(1),
        "assign": lambda: u.assign(w + 1),
        "assemble": lambda: fd.assemble(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx + v * fd.ds(1)),
        "solve": lambda: fd.solve((u - 1) * v * fd.dx == 0, u.zero(), fd.DirichletBC(V, 1, 1)),
    }

    def times() -> list[float]:
        return [least_cpu_seconds(work, repeats=300) for work in works.values()]

    before, importing = times(), seconds(lambda: import_module("finat_glue"))
    print(f"The import takes {importing:.2f} s.")
    return [
        {"work": work, "before, ms": 1e3 * old, "after, ms": 1e3 * new, "ratio": new / old}
        for work, old, new in zip(works, before, times(), strict=True)
    ]

"""Running one measurement in a process of its own, with kernel caches of its own."""

import json
import os
import resource
import subprocess
import sys
import time
import timeit
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

#: Those of the checkout that is measured, which comes first on the path.
EXAMPLES = Path(os.environ["PYTHONPATH"].split(os.pathsep)[0]) / "examples"


def job(name: str, *arguments: object, cache: Path | None = None, ranks: int = 1) -> Any:
    """Return ``module.function(*arguments)`` from a new process; without `cache`, a cold one."""
    with TemporaryDirectory() as scratch:
        folder = cache or Path(scratch)
        variables = {
            "PYOP2_CACHE_DIR": str(folder / "pyop2"),
            "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": str(folder / "tsfc"),
            "XDG_CACHE_HOME": str(folder / "loopy"),
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
        }
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        result = Path(scratch) / "result.json"
        command = [*launcher, sys.executable, __file__, name, json.dumps(arguments), str(result)]
        subprocess.run(command, env=os.environ | variables, check=True)
        return json.loads(result.read_text())


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_seconds(*works: Callable[[], object], repeats: int = 15) -> list[float]:
    """Return the least time of each. Taking turns exposes them to the same disturbances."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def least_cpu_seconds(work: Callable[[], object], repeats: int = 7) -> float:
    """Return the least processor time, which other programs disturb less than the clock's."""
    return min(timeit.repeat(work, timer=time.process_time, repeat=repeats, number=1))


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


if __name__ == "__main__":
    sys.path.append(str(EXAMPLES))
    target, encoded, output = sys.argv[1:]
    sys.argv[1:] = []
    module, function = target.split(".")
    value = getattr(import_module(module), function)(*json.loads(encoded))
    if import_module("common").is_first_rank():
        Path(output).write_text(json.dumps(value))

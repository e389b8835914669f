import sys
from importlib import import_module
from importlib.util import find_spec

import pytest
from programs import run


class SkippedModule(pytest.Module):
    def collect(self):
        pytest.skip("needs Firedrake: run ci/with-firedrake pytest")


def pytest_pycollect_makemodule(module_path, parent):
    if find_spec("firedrake") is None:
        return SkippedModule.from_parent(parent, path=module_path)
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Start the ranks with one command. mpi-pytest's two crash the mpiexec of Debian 13."""
    marker = pyfuncitem.get_closest_marker("parallel")
    if marker is None or import_module("mpi4py.MPI").COMM_WORLD.size > 1:
        return None
    chosen = pyfuncitem.callspec.params if hasattr(pyfuncitem, "callspec") else {}
    if (ranks := chosen.get("_nprocs", marker.args[0])) == 1:
        return None
    test = f"{pyfuncitem.path}::{pyfuncitem.name}"
    result = run("mpiexec", "-n", ranks, sys.executable, "-m", "pytest", "-q", "--color=no", test)
    assert result.stdout.count("1 passed") == ranks, result.stdout
    return True

from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from importlib.util import find_spec

import pytest
from ranks import Ranks

WAITING = {}


class SkippedModule(pytest.Module):
    def collect(self):
        pytest.skip("needs Firedrake: run ci/with-firedrake pytest")


def pytest_pycollect_makemodule(module_path, parent):
    if find_spec("firedrake") is None:
        return SkippedModule.from_parent(parent, path=module_path)
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    marker = pyfuncitem.get_closest_marker("parallel")
    if marker is None or import_module("mpi4py.MPI").COMM_WORLD.size > 1:
        return None
    chosen = pyfuncitem.callspec.params if hasattr(pyfuncitem, "callspec") else {}
    if (ranks := chosen.get("_nprocs", marker.args[0])) == 1:
        return None
    job = WAITING.pop(ranks, None) or Ranks(ranks)
    if failure := job.run(f"{pyfuncitem.path}::{pyfuncitem.name}"):
        pytest.fail(failure, pytrace=False)
    WAITING[ranks] = job
    return True


@pytest.fixture(scope="session", autouse=True)
def _one_look_at_the_compiler():
    """PyOP2 would start it twice for each kernel, to ask for its name."""
    compilation = import_module("pyop2.compilation")
    if compilation._compiler is None:
        compilation.set_default_compiler(import_module("petsctools").get_petscvariables()["CC"])


@pytest.fixture(scope="session", autouse=True)
def _ranks_end_cleanly():
    yield
    with ThreadPoolExecutor() as pool:
        assert not any(pool.map(Ranks.close, [WAITING.pop(count) for count in [*WAITING]]))

from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from importlib.util import find_spec

import pytest
from forks import Forks
from programs import ranks_for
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
    if (ranks := ranks_for(pyfuncitem)) == 1 or import_module("mpi4py.MPI").COMM_WORLD.size > 1:
        return None
    job = WAITING.pop(ranks, None) or Ranks(ranks)
    if failure := job.run(f"{pyfuncitem.path}::{pyfuncitem.name}"):
        pytest.fail(failure, pytrace=False)
    WAITING[ranks] = job
    return True


@pytest.fixture(scope="session")
def forked(tmp_path_factory):
    """Runs a script in a process that has only imported Firedrake, which saves those seconds."""
    forks = Forks(tmp_path_factory.mktemp("forks"))
    with forks.server:
        yield forks.run
    assert forks.server.returncode == 0


@pytest.fixture(scope="session", autouse=True)
def _ranks_end_cleanly():
    yield
    with ThreadPoolExecutor() as pool:
        assert not any(pool.map(Ranks.close, [WAITING.pop(count) for count in [*WAITING]]))

import os
import runpy
import signal
import subprocess
from importlib import import_module
from importlib.util import find_spec

import pytest
from programs import STARTUP, ranks_for, with_room_for_frames
from worker_exits import pytest_configure  # noqa: F401

# PETSc would list pytest's options as unused.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"
# These save a tenth of the time of compiling kernels, which PyOP2 caches anyway.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
# Each program that a test starts would compile our Python files anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# A shell's background job ignores Ctrl-C, and so would the programs that must notice it.
signal.signal(signal.SIGINT, signal.default_int_handler)
# All ranks are on this machine, and looking for a network takes Open MPI a second at each start.
os.environ.setdefault("OMPI_MCA_pml", "ob1")
# While one rank compiles, the others would spin and take the cores from it and from other tests.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
os.environ.setdefault("OMPI_MCA_threads_pthreads_yield_strategy", "nanosleep")
os.environ.setdefault("OMPI_MCA_threads_pthreads_nanosleep_time", "50000")
# Huge pages spare the compilers most of their page faults.
os.environ.setdefault("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1")
runpy.run_path(str(STARTUP / "sitecustomize.py"))
if str(STARTUP) not in (inherited := os.environ.get("PYTHONPATH", "")):
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [inherited, str(STARTUP)]))

if find_spec("mpi4py") and import_module("mpi4py.MPI").COMM_WORLD.size == 1:
    # Starting Open MPI leaves variables behind, unseen by os.environ, with which mpiexec fails.
    listing = subprocess.run(["env", "-0"], capture_output=True, check=True).stdout
    for name in {entry.split(b"=")[0] for entry in listing.split(b"\0") if entry} - {*os.environb}:
        os.unsetenv(name)


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """The whole suite mostly compiles kernels, so it uses several cores if xdist is there."""
    unset = getattr(config.option, "numprocesses", 0) is None
    whole = not config.option.file_or_dir and not config.option.usepdb
    if hasattr(config, "workerinput"):
        # A worker sees only the command line, and not the options that are set below.
        config.option.loadgroup = True
    elif unset and whole:
        config.option.numprocesses = min(os.cpu_count() or 1, 4)
        config.option.dist = "loadgroup"
        config.option.loadscopereorder = False


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """One worker gets a whole file, since its tests share kernels. One gets all the ranks.

    They come after the folders, as each rank would compile what is not yet in the cache. The
    short files come last, so that the workers end together.
    """

    def place(item):
        if "with_firedrake" not in item.path.parts:
            return 3
        if ranks_for(item) > 1:
            return 1
        return 2 if item.path.parent.name == "with_firedrake" else 0

    items.sort(key=place)
    if hasattr(config, "workerinput"):
        for item in items:
            group = "ranks" if ranks_for(item) > 1 else item.path.stem
            item.add_marker(pytest.mark.xdist_group(group))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call(item):
    item.runtest = with_room_for_frames(item.runtest)


def pytest_sessionfinish(session):
    """In CI nothing may be skipped: a skip there means that Firedrake or a peer is missing."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nTests were skipped, which is a failure in CI.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED

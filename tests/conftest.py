import os

import pytest

# PETSc would list pytest's options as unused.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"
# Otherwise Open MPI leaves variables behind that make it refuse to start the parallel tests.
os.environ["OMPI_MCA_ess_singleton_isolated"] = "1"


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """The whole suite mostly compiles kernels, so it uses several cores if xdist is there."""
    unset = getattr(config.option, "numprocesses", 0) is None
    whole = not config.option.file_or_dir and not config.option.usepdb
    if unset and whole and not hasattr(config, "workerinput"):
        config.option.numprocesses = min(os.cpu_count() or 1, 4)
        config.option.dist = "worksteal"


def pytest_sessionfinish(session):
    """In CI nothing may be skipped: a skip there means that Firedrake or a peer is missing."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nTests were skipped, which is a failure in CI.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED

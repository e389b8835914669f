import os

import pytest

# PETSc would list pytest's options as unused.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"


def pytest_sessionfinish(session):
    """In CI nothing may be skipped: a skip there means that Firedrake or a peer is missing."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nTests were skipped, which is a failure in CI.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED

"""A crash in a destructor comes after the last test has passed."""

import sys

import pytest
from programs import ROOT, run


@pytest.mark.parametrize(("last_call", "status"), [("os.getpid", 0), ("os.abort", 1)])
def test_a_worker_that_crashes_at_its_exit_fails_the_run(last_call, status, tmp_path):
    test = f"import atexit, os\ndef test(): atexit.register({last_call})"
    (tmp_path / "test_it.py").write_text(test)
    command = sys.executable, "-m", "pytest", "-p", "xdist", "-p", "worker_exits", "-n", 1
    variables = {"PYTHONPATH": ROOT / "tests", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": 1}
    output = run(*command, cwd=tmp_path, status=status, **variables).stdout
    assert "1 passed" in output
    assert ("ended with the status -6" in output) == bool(status)

"""Running other programs from the tests."""

import os
import re
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[1]
STARTUP = ROOT / "tests" / "startup"
TIMEOUT = 600


def python_path(*folders):
    """Return a PYTHONPATH with only these folders, and the tests' settings for Python."""
    return os.pathsep.join(map(str, [*folders, STARTUP]))


def run(*command, cwd=ROOT, status=0, **variables):
    """Run a command, with variables that are None removed, and check its exit status."""
    environment = {k: str(v) for k, v in (os.environ | variables).items() if v is not None}
    result = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=TIMEOUT,
    )
    assert result.returncode == status, result.stdout + result.stderr
    return result


def ranks_for(test):
    """Return the number of ranks on which a collected test runs."""
    marker = test.get_closest_marker("parallel")
    chosen = test.callspec.params if hasattr(test, "callspec") else {}
    return chosen.get("_nprocs", marker.args[0]) if marker else 1


def with_room_for_frames(function):
    """Call it from a frame so large that CPython takes one block of memory for all further ones.

    Otherwise loopy's deep recursions map and unmap a small block thousands of times a second.
    """

    def call():
        return function()

    call.__code__ = call.__code__.replace(co_stacksize=2**16)
    return call


def snippets(page, language):
    """Return the blocks of code on a page of the manual."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)

"""Running other programs from the tests."""

import os
import re
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[1]
STARTUP = ROOT / "tests" / "startup"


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
        timeout=600,
    )
    assert result.returncode == status, result.stdout + result.stderr
    return result


def snippets(page, language):
    """Return the blocks of code on a page of the manual."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)

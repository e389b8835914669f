"""Scripts in processes of their own, forked from one that has imported Firedrake and not us."""

import json
import os
import shutil
import signal
import sys
import traceback
from importlib import import_module
from pathlib import Path
from subprocess import PIPE, CompletedProcess, Popen

from programs import ROOT, TIMEOUT, python_path, with_room_for_frames

FOLDERS = ROOT, ROOT / "tests", Path(__file__).parent
#: What most scripts would import.
LIBRARIES = (
    "firedrake",
    "firedrake.adapt",
    "firedrake.pyplot",
    "firedrake.supermeshing",
    "pyop2.codegen.rep2loopy",
    "pytest",
    "scipy.sparse.linalg",
    "scipy.spatial",
    "unittest.mock",
)


class Forks:
    """A script may compile wrong kernels, so TSFC's cache is in `folder`."""

    def __init__(self, folder):
        self._kernels = folder / "kernels"
        self._outputs = [folder / "out", folder / "err"]
        variables = {
            "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": str(self._kernels),
            "PYTHONPATH": python_path(*FOLDERS),
        }
        command = sys.executable, __file__, *self._outputs
        self.server = Popen(
            command, stdin=PIPE, stdout=PIPE, text=True, cwd=ROOT, env=os.environ | variables
        )

    def run(self, script, *arguments, status=0, keep_kernels=False):
        """Run it like `python -c`, with an empty cache unless that of the last script is kept."""
        if not keep_kernels:
            shutil.rmtree(self._kernels, ignore_errors=True)
        print(json.dumps([script, *map(str, arguments)]), file=self.server.stdin, flush=True)
        found = int(self.server.stdout.readline())
        result = CompletedProcess(script, found, *(path.read_text() for path in self._outputs))
        assert found == status, result.stdout + result.stderr
        return result


def _execute(script, arguments, outputs):
    """Return the exit status."""
    for stream, path in zip((sys.stdout, sys.stderr), outputs, strict=True):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), stream.fileno())
    signal.alarm(TIMEOUT)
    sys.argv = ["-c", *arguments]
    try:
        with_room_for_frames(lambda: exec(script, {}))()
    except BaseException:
        traceback.print_exc()
        return 1
    finally:
        sys.stdout.flush()
    return 0


def _serve(outputs):
    for name in LIBRARIES:
        import_module(name)
    for script, *arguments in map(json.loads, sys.stdin):
        if (child := os.fork()) == 0:
            # The usual way out would end the MPI that all the scripts share.
            os._exit(_execute(script, arguments, outputs))
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)


if __name__ == "__main__":
    _serve(sys.argv[1:])

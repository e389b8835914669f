"""Quick compiling for the tests, whose two thousand kernels mostly run once on a few cells."""

import os
import shlex
import subprocess
import sys
from hashlib import sha256
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

#: PyOP2's flags for GCC, which a precompiled header must share. Otherwise GCC reads the plain one.
USUAL = "-fPIC -std=gnu11 -march=native -O3 -ffast-math"
#: The kernel of the mass solver is short and runs in every iteration, so it keeps its -O3.
HEADER = """#include <petsc.h>
static void separable() __attribute__((optimize("O3"), unused));
"""


def use(folder):
    """Compile with -Og, and read PETSc's headers once. Flags that name a level are left."""
    flags = os.environ.get("PYOP2_CFLAGS", "")
    if "-O" in flags or find_spec("firedrake") is None:
        return
    flags += " -Og"
    if sys.platform == "linux":
        flags += f" -include {shlex.quote(str(_header(folder, flags)))} -Wl,--as-needed"
    os.environ["PYOP2_CFLAGS"] = flags


def prepare_this_process():
    """Call it after importing Firedrake."""
    import_module("fast_loopy").use()
    # PyOP2 would start the compiler twice for each kernel, to ask for its name.
    compilation = import_module("pyop2.compilation")
    if compilation._compiler is None:
        compilation.set_default_compiler(import_module("petsctools").get_petscvariables()["CC"])


def with_room_for_frames(function):
    """Call it from a frame so large that CPython takes one block of memory for all further ones.

    Otherwise loopy's deep recursions map and unmap a small block thousands of times a second.
    """

    def call():
        return function()

    call.__code__ = call.__code__.replace(co_stacksize=2**16)
    return call


def _header(folder, flags):
    tools = import_module("petsctools")
    command = [*shlex.split(f"{tools.get_petscvariables()['CC']} {USUAL} {flags}")]
    command += tools.get_petsc_dirs(prefix="-I", subdir="include")
    header = Path(folder) / f"petsc-{sha256(repr((command, HEADER)).encode()).hexdigest()[:12]}.h"
    header.parent.mkdir(parents=True, exist_ok=True)
    if not header.exists():
        draft = header.with_suffix(f".{os.getpid()}.h")
        draft.write_text(HEADER)
        if subprocess.run([*command, "-c", draft, "-o", f"{draft}.gch"]).returncode == 0:
            Path(f"{draft}.gch").rename(f"{header}.gch")
        draft.rename(header)
    return header

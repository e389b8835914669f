"""PyOP2: the flags of a compiler that gets kernels wrong, or takes too long."""

import platform
from collections.abc import Callable

import petsctools
from mpi4py import MPI
from pyop2 import caching, compilation

from finat_glue.hooks import Patch

#: GCC 16 has the fault too, and no release is known to be without it.
FIRST_FAULTY_GCC = 15
CURE = "-fno-tree-loop-vectorize"
#: This pass takes most of the time for a long kernel. It only reorders, as x86 does anyway.
UNSCHEDULED = "-fno-schedule-insns2"


def kernel_compiler() -> compilation.Compiler:
    """Return the compiler that PyOP2 would use on this rank."""
    program = petsctools.get_petscvariables()["CC"]
    kind = compilation._compiler or compilation.sniff_compiler(program, MPI.COMM_SELF)
    return kind(debug=compilation.configuration["debug"])


def _flags(original: Callable[..., tuple[str, ...]], self: compilation.Compiler) -> tuple[str, ...]:
    """The loop vectoriser miscompiles valid kernels, at -O2 too, and the result is just wrong.

    The flags are in the key of the cache on disk, so what was compiled without the cure is left.
    """
    flags = original(self)
    if self._debug:
        return flags
    is_faulty = self._version is not None and self._version.major >= FIRST_FAULTY_GCC
    return (*flags, *[CURE] * is_faulty, *[UNSCHEDULED] * (platform.machine() == "x86_64"))


def forget_miscompiled_kernels() -> None:
    """Drop what a script has compiled before importing us. These caches know no flags."""
    names = ("load", "compile_global_kernel")
    caches = [each.cache() for each in caching._KNOWN_CACHES if each.func_name in names]
    if any(caches) and CURE in kernel_compiler().cflags:
        for each in filter(None, caches):
            each.clear()


PATCHES = [
    Patch(f"pyop2.compilation:{name}.bugfix_cflags", _flags)
    for name in ("LinuxGnuCompiler", "MacGNUCompiler")
]

"""PyOP2: the flags of a compiler that gets kernels wrong, or takes too long."""

import platform
from collections.abc import Callable
from functools import cache
from typing import Any

import petsctools
from mpi4py import MPI
from pyop2 import caching, compilation

from finat_glue.hooks import Feature, Patch

#: GCC 16 has the fault too, and no release is known to be without it.
FIRST_FAULTY_GCC = 15
CURE = "-fno-tree-loop-vectorize"

#: Any kernel may be wrong, so nothing less than the spaces themselves can be refused.
COMPILER = Feature("double-form spaces that are safe from GCC 15", (), bool)


def kernel_compiler() -> compilation.Compiler:
    """Return the compiler that PyOP2 would use on this rank."""
    program = petsctools.get_petscvariables()["CC"]
    kind = compilation._compiler or compilation.sniff_compiler(program, MPI.COMM_SELF)
    return kind(debug=compilation.configuration["debug"])


def _flags(original: Callable[..., tuple[str, ...]], self: compilation.Compiler) -> tuple[str, ...]:
    """The loop vectoriser miscompiles valid kernels, at -O2 too, and the result is just wrong.

    The flags are in the key of the cache on disk, so what was compiled without the cure is left.
    """
    is_faulty = self._version is not None and self._version.major >= FIRST_FAULTY_GCC
    return (*original(self), CURE) if is_faulty and not self._debug else original(self)


def _compile(
    original: Callable[..., None], cc: tuple[str, ...], *rest: Any, **options: Any
) -> None:
    """One pass of GCC takes most of the time for a long kernel, and changes no result.

    It only reorders instructions, as x86 does anyway. So it is left out here, in no cache's key.
    """
    original((*cc, "-fno-schedule-insns2") if _is_gcc_on_x86() else cc, *rest, **options)


@cache
def _is_gcc_on_x86() -> bool:
    is_gcc = isinstance(kernel_compiler(), compilation.LinuxGnuCompiler)
    return is_gcc and platform.machine() == "x86_64"


def forget_miscompiled_kernels() -> None:
    """Drop what a script has compiled before importing us. These caches know no flags."""
    names = ("load", "compile_global_kernel")
    caches = [each.cache() for each in caching._KNOWN_CACHES if each.func_name in names]
    if any(caches) and CURE in kernel_compiler().cflags:
        for each in filter(None, caches):
            each.clear()


PATCHES = [
    Patch(f"pyop2.compilation:{name}.bugfix_cflags", _flags, COMPILER)
    for name in ("LinuxGnuCompiler", "MacGNUCompiler")
]
PATCHES.append(Patch("pyop2.compilation:_run", _compile, None))

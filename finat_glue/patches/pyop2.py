"""PyOP2: the flags of a compiler that gets kernels wrong, and kernels too large for the stack."""

import resource
from collections.abc import Callable
from math import prod
from typing import Any

import loopy
import petsctools
from mpi4py import MPI
from pyop2 import caching, compilation, op2

from finat_glue.parallel import raised_together
from finat_glue.patches.fiat import PENTATOPES
from finat_glue.patches.installation import Feature, Patch

#: GCC 16 has the fault too, and no release is known to be without it.
FIRST_FAULTY_GCC = 15
CURE = "-fno-tree-loop-vectorize"
#: In bytes, the widest vector registers. Only our four-dimensional kernels align their arrays so.
ALIGNMENT = 64
#: The bytes of the stack that are left to Python and PETSc.
STACK_RESERVE = 2**19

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


def forget_miscompiled_kernels() -> None:
    """Drop what a script has compiled before importing us. These caches know no flags."""
    names = ("load", "compile_global_kernel")
    caches = [each.cache() for each in caching._KNOWN_CACHES if each.func_name in names]
    if any(caches) and CURE in kernel_compiler().cflags:
        for cache in filter(None, caches):
            cache.clear()


def _code(original: Callable[..., str], kernel: op2.GlobalKernel, comm: MPI.Comm) -> str:
    """A kernel's arrays live on the stack, and in four dimensions they soon outgrow it.

    Each process comes here once for each kernel, whether or not that is in a cache on disk.
    """
    needed, (limit, _) = _stack_bytes(kernel), resource.getrlimit(resource.RLIMIT_STACK)
    if needed > STACK_RESERVE:
        with raised_together(comm):
            if limit != resource.RLIM_INFINITY and needed > limit - STACK_RESERVE:
                raise NotImplementedError(
                    f"This four-dimensional kernel needs {needed / 1e6:.0f} MB of stack, near or "
                    f"past the limit of {limit / 1e6:.0f} MB. Lower the degree of the space or of "
                    "the quadrature, use mat_type='matfree', or run `ulimit -s unlimited` first."
                )
    return original(kernel, comm)


def _stack_bytes(kernel: op2.GlobalKernel) -> int:
    code = kernel.local_kernel.code
    if not isinstance(code, loopy.TranslationUnit):
        return 0
    parts = [getattr(each, "subkernel", None) for each in code.callables_table.values()]
    return max(map(_array_bytes, filter(None, parts)), default=0)


def _array_bytes(kernel: Any) -> int:
    temporaries = kernel.temporary_variables.values()
    if not any(each.alignment == ALIGNMENT for each in temporaries):
        return 0
    return sum(
        prod(each.shape or ()) * each.dtype.itemsize for each in (*kernel.args, *temporaries)
    )


PATCHES = [
    *(
        Patch(f"pyop2.compilation:{name}.bugfix_cflags", _flags, COMPILER)
        for name in ("LinuxGnuCompiler", "MacGNUCompiler")
    ),
    Patch("pyop2.global_kernel:_generate_code_from_global_kernel", _code, PENTATOPES),
]

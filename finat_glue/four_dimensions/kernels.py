"""TSFC and PyOP2: the large arrays of four-dimensional kernels."""

import re
import resource
from collections.abc import Callable
from math import prod
from typing import Any

import loopy
import ufl
from mpi4py import MPI
from pyop2 import op2

from finat_glue.hooks import Patch
from finat_glue.parallel import raised_together

#: In bytes, the widest vector registers. Only our four-dimensional kernels align their arrays so.
ALIGNMENT = 64
#: The bytes of the stack that are left to Python and PETSc.
STACK_RESERVE = 2**19
#: The declaration of one of their tables. Unless it is static, GCC takes long to trace its uses.
_TABLE = re.compile(
    rf"(?<=  )double t\d+\[[\d *]+\] __attribute__ \(\(aligned \({ALIGNMENT}\)\)\) = {{"
)


def _aligned(builder: Any, program: loopy.TranslationUnit) -> loopy.TranslationUnit:
    """With AVX-512, GCC 12 may load from a local array as if it were aligned, and so crash.

    The 6-by-6 arrays of four dimensions provoke that. Here they are aligned in fact.
    """
    if all(mesh.ufl_cell() != ufl.pentatope for mesh in builder.domain_integral_type_map):
        return program
    kernel = program.default_entrypoint
    temporaries = {
        name: variable.copy(alignment=ALIGNMENT) if variable.shape else variable
        for name, variable in kernel.temporary_variables.items()
    }
    return program.with_kernel(kernel.copy(temporary_variables=temporaries))


def _form_kernel(original: Callable[..., Any], self: Any, *rest: Any, **options: Any) -> Any:
    kernel = original(self, *rest, **options)
    if kernel is not None and kernel.ast is not None:
        kernel.ast = _aligned(self, kernel.ast)
    return kernel


def _interpolation_kernel(
    original: Callable[..., Any], self: Any, *rest: Any, **options: Any
) -> Any:
    kernel = original(self, *rest, **options)
    return kernel._replace(ast=_aligned(self, kernel.ast))


def _code(original: Callable[..., str], kernel: op2.GlobalKernel, comm: MPI.Comm) -> str:
    """A kernel's arrays live on the stack, and in four dimensions they soon outgrow it.

    Each process comes here once for each kernel, whether or not that is in a cache on disk.
    """
    needed = _stack_bytes(kernel)
    limit, _ = resource.getrlimit(resource.RLIMIT_STACK)
    if needed > STACK_RESERVE:
        with raised_together(comm):
            if limit != resource.RLIM_INFINITY and needed > limit - STACK_RESERVE:
                raise NotImplementedError(
                    f"This four-dimensional kernel needs {needed / 1e6:.0f} MB of stack, near or "
                    f"past the limit of {limit / 1e6:.0f} MB. Lower the degree of the space or of "
                    "the quadrature, use mat_type='matfree', or run `ulimit -s unlimited` first."
                )
    return _TABLE.sub(r"static const \g<0>", original(kernel, comm))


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
    arrays = [*kernel.args, *(each for each in temporaries if each.initializer is None)]
    return sum(prod(each.shape or ()) * each.dtype.itemsize for each in arrays)


_BUILDERS = "tsfc.kernel_interface.firedrake_loopy"
PATCHES = [
    Patch(f"{_BUILDERS}:KernelBuilder.construct_kernel", _form_kernel),
    Patch(f"{_BUILDERS}:ExpressionKernelBuilder.construct_kernel", _interpolation_kernel),
    Patch("pyop2.global_kernel:_generate_code_from_global_kernel", _code),
]

"""Spare loopy some bookkeeping. It generates the same code, and still validates each kernel.

Programs that the tests start, such as `python -m finat_glue`, go without.
"""

from dataclasses import dataclass
from functools import cache

from loopy import LoopKernel, TemporaryVariable, translation_unit
from loopy.codegen import control
from pymbolic.mapper import CachedMapper
from pyop2.codegen import loopycompat

_digest_temporary = TemporaryVariable.update_persistent_hash
_rename = translation_unit.rename_resolved_functions_in_a_single_kernel
_dataclasses = {}


@cache
def use():
    TemporaryVariable.update_persistent_hash = _digest_with_table
    LoopKernel.__hash__ = _kernel_hash
    CachedMapper.get_cache_key = _expression_key
    translation_unit.rename_resolved_functions_in_a_single_kernel = _rename_if_needed
    control.dataclass = _dataclass_once
    # Most kernels index their arguments alike.
    loopycompat.simplify_via_aff = cache(loopycompat.simplify_via_aff)


def _digest_with_table(variable, digest, builder):
    """Loopy would digest each number of a table on its own."""
    if (table := variable.initializer) is not None:
        digest.update(table.tobytes())
        variable = variable.copy(initializer=None)
    _digest_temporary(variable, digest, builder)


def _kernel_hash(kernel):
    """It serves only dictionaries, which go on to compare the kernels."""
    return hash((kernel.name, kernel.state, len(kernel.instructions)))


def _expression_key(mapper, expression, *arguments, **options):
    """Pymbolic would build and hash an immutable dictionary at each node."""
    return type(expression), expression, arguments, tuple(options.items())


def _rename_if_needed(kernel, names):
    return _rename(kernel, names) if any(old != new for old, new in names.items()) else kernel


def _dataclass_once(**options):
    """Loopy would build the same record class anew for each loop."""

    def build(record):
        if record.__qualname__ not in _dataclasses:
            _dataclasses[record.__qualname__] = dataclass(record, **options)
        return _dataclasses[record.__qualname__]

    return build

"""Cheaper keys for the caches of loopy, which generates and validates the same code with them.

Programs that the tests start, such as `python -m finat_glue`, go without.
"""

from functools import cache

from loopy import LoopKernel, TemporaryVariable
from pymbolic.mapper import CachedMapper
from pyop2.codegen import loopycompat

_digest_temporary = TemporaryVariable.update_persistent_hash


@cache
def use():
    TemporaryVariable.update_persistent_hash = _digest_with_table
    LoopKernel.__hash__ = _kernel_hash
    CachedMapper.get_cache_key = _expression_key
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

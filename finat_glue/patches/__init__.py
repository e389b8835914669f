"""Everything that replaces a part of another library, or touches its private members.

There is one module for each library. A replacement acts only on what is ours and hands the rest to
the original. If the original has changed, only the feature that needs it is refused.
"""

from collections.abc import Iterable

from finat_glue.patches import fiat, finat, gem, point_sums, pyop2, tsfc, ufl
from finat_glue.patches.firedrake import (
    checkpoint_files,
    checkpoint_values,
    constants,
    kernel_keys,
    multigrid,
    pentatope_files,
    pentatopes,
    point_values,
    points,
    preconditioners,
)
from finat_glue.patches.installation import Patch, install

_LIBRARIES = fiat, finat, gem, point_sums, pyop2, tsfc, ufl
_FIREDRAKE = (
    checkpoint_files,
    checkpoint_values,
    constants,
    kernel_keys,
    preconditioners,
    multigrid,
    point_values,
    pentatope_files,
    pentatopes,
    points,
)
PATCHES = [patch for module in (*_LIBRARIES, *_FIREDRAKE) for patch in module.PATCHES]


def apply(*others: Iterable[Patch]) -> None:
    """Install these replacements, and the others that features need."""
    PATCHES.extend(patch for each in others for patch in each)
    install(PATCHES)
    pyop2.forget_miscompiled_kernels()

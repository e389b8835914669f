"""Corrections of other libraries, with one module for each. All are installed at import.

A correction acts only on what is ours, or on a result that is wrong, and hands the rest to the
original. Features keep the hooks that they need beside their own code.
"""

from finat_glue.patches import finat, gem, pyop2, tsfc, ufl
from finat_glue.patches.firedrake import (
    constants,
    kernel_keys,
    multigrid,
    point_values,
    preconditioners,
    tape,
    taped_boundaries,
)

_MODULES = (
    *(finat, gem, pyop2, tsfc, ufl),
    # These come before `constants`, which hands them fields.
    *(tape, taped_boundaries),
    *(constants, kernel_keys),
    *(multigrid, point_values, preconditioners),
)
PATCHES = [patch for module in _MODULES for patch in module.PATCHES]

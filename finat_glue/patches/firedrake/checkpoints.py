"""Firedrake's checkpoints."""

from collections.abc import Callable

import firedrake

from finat_glue.elements.checkpoints import restore_from_nodal_values
from finat_glue.patches.installation import Feature, Patch
from finat_glue.patches.wrappers import elements_in, family_of

CHECKPOINTS = Feature(
    "checkpoints of double forms",
    ("firedrake:CheckpointFile.save_function", "firedrake:CheckpointFile.load_function"),
    lambda argument: bool(elements_in(argument)),
)


def _checkpoint_copy(
    original: Callable[..., None],
    self: firedrake.CheckpointFile,
    f: firedrake.Function,
    _f: firedrake.Function,
    method: str,
) -> None:
    """Firedrake projects to and from a discontinuous space, which loses data on curved cells."""
    if _is_stored_by_values(_f):
        f.interpolate(_f)
    elif _is_stored_by_values(f):
        restore_from_nodal_values(f, _f)
    else:
        original(self, f, _f, method)


def _is_stored_by_values(field: firedrake.Function) -> bool:
    # Format 1 holds the projection of an enriched element.
    element = field.ufl_element()
    return family_of(element) is not None and "EnrichedElement" not in repr(element)


PATCHES = [
    Patch(
        "firedrake:CheckpointFile._project_function_for_checkpointing",
        _checkpoint_copy,
        CHECKPOINTS,
    )
]

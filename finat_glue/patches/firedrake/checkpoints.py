"""Firedrake's checkpoints."""

from collections.abc import Callable

import firedrake

from finat_glue.elements.checkpoints import restore_from_nodal_values
from finat_glue.patches.installation import Feature, Patch
from finat_glue.patches.ufl import is_curved
from finat_glue.patches.wrappers import elements_in, family_of

MAX_CORRECTIONS, ROUND_OFF = 30, 1e-12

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
        if elements_in(_f) and is_curved(_f):
            _make_reversible(lambda target, source: original(self, target, source, method), f, _f)


def _make_reversible(
    copy: Callable[[firedrake.Function, firedrake.Function], None],
    stored: firedrake.Function,
    field: firedrake.Function,
) -> None:
    """Correct `stored` until it projects back to `field`, as it will when it is loaded."""
    loss, correction = (firedrake.Function(each.function_space()) for each in (field, stored))
    tolerance = ROUND_OFF * firedrake.norm(field).real
    for _ in range(MAX_CORRECTIONS):
        copy(loss, stored)
        loss.assign(field - loss)
        if firedrake.norm(loss).real <= tolerance:
            return
        copy(correction, loss)
        stored += correction
    raise ValueError(
        "The cells are too curved for a checkpoint of an enriched element. Save its interpolant "
        "in a DoubleFormSpace."
    )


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

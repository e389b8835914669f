"""Between a field and the discontinuous one that Firedrake's format stores for it."""

from collections.abc import Callable

import firedrake
from firedrake.embedding import get_embedding_dg_element
from pyadjoint import stop_annotating

from finat_glue.elements.wrappers import family_of
from finat_glue.patches.ufl import is_ours_on_curved_cells

MAX_CORRECTIONS = 30
ROUND_OFF = 1e-12
#: Relative to the stored values, a larger misfit is no round-off, even on very thin cells.
MISFIT = 1e-5


def copy_values(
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
        _restore_from_nodal_values(f, _f)
        _require_a_fit(self, f, _f)
    else:
        original(self, f, _f, method)
        if _is_spoiled_by_projection(_f):
            _make_reversible(lambda target, source: original(self, target, source, method), f, _f)


def require_storable(file: firedrake.CheckpointFile, field: firedrake.Function) -> None:
    """Raise now what `_make_reversible` would raise in the middle of a save."""
    if _is_spoiled_by_projection(field) and not _is_stored_by_values(field):
        element = get_embedding_dg_element(field.ufl_element(), field.ufl_shape)
        stored = firedrake.Function(firedrake.FunctionSpace(field.function_space().mesh(), element))
        file._project_function_for_checkpointing(stored, field, "project")


def _restore_from_nodal_values(target: firedrake.Function, stored: firedrake.Function) -> None:
    """Set `target` from its values at the nodes of the discontinuous space of the same degree.

    On a curved cell the form is no polynomial, but its pullback to the reference cell is, so these
    values determine it exactly.
    """
    element = target.ufl_element()
    mesh = target.function_space().mesh()
    polynomials = firedrake.FunctionSpace(
        mesh, get_embedding_dg_element(element, element.reference_value_shape)
    )
    reference = firedrake.Function(polynomials).interpolate(
        element.pullback.apply_inverse(stored, mesh)
    )
    target.interpolate(element.pullback.apply(reference, mesh))


@stop_annotating()
def _require_a_fit(
    file: firedrake.CheckpointFile, field: firedrake.Function, stored: firedrake.Function
) -> None:
    misfit = firedrake.Function(stored.function_space()).interpolate(field)
    misfit -= stored
    if misfit.dat.norm > MISFIT * stored.dat.norm:
        raise ValueError(
            f"The values of {field.name()!r} in {file.filename} are those of no field of its space "
            "on this mesh. If the mesh had moved when they were saved, move it there before you "
            "load them. Otherwise GCC 15 may have spoiled them; see CHANGELOG.md. To get them "
            f"as they are, in a DG space, load the name {stored.name()!r}."
        )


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
        "The cells are too curved for a checkpoint of this element. Save its interpolant in a "
        "DoubleFormSpace."
    )


def _is_spoiled_by_projection(field: firedrake.Function) -> bool:
    return is_ours_on_curved_cells(field) and not field.ufl_element().pullback.is_identity


def _is_stored_by_values(field: firedrake.Function) -> bool:
    # Format 1 holds the projection of an enriched element.
    element = field.ufl_element()
    return family_of(element) is not None and "EnrichedElement" not in repr(element)

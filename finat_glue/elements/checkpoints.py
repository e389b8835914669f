"""Restoring a double form from what a checkpoint holds."""

from firedrake import Function, FunctionSpace
from firedrake.embedding import get_embedding_dg_element


def restore_from_nodal_values(target: Function, stored: Function) -> None:
    """Set `target` from its values at the nodes of the discontinuous space of the same degree.

    On a curved cell the form is no polynomial, but its pullback to the reference cell is, so these
    values determine it exactly.
    """
    element, mesh = target.ufl_element(), target.function_space().mesh()
    polynomials = FunctionSpace(
        mesh, get_embedding_dg_element(element, element.reference_value_shape)
    )
    reference = Function(polynomials).interpolate(element.pullback.apply_inverse(stored, mesh))
    target.interpolate(element.pullback.apply(reference, mesh))

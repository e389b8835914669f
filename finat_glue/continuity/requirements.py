"""Refusing an expression that is not known to be continuous enough for its derivatives."""

import numpy as np
import ufl
from firedrake import MeshGeometry, TestFunction, VectorFunctionSpace, assemble
from pyadjoint import stop_annotating
from ufl.algorithms import extract_type
from ufl.classes import FormArgument, GeometricQuantity
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from finat_glue.continuity.knowledge import Inside
from finat_glue.continuity.recognition import declaration_of, recognise

#: Relative to a function, a larger jump between glued sides is no round-off.
MAX_JUMP = 1e-6


def ways_out(space: str) -> str:
    """Return the advice for an expression that may jump."""
    return (
        f"Take it from {space}, or interpolate it into that. If you know that it has a continuous "
        "trace and is smooth inside each cell, wrap it in finat_glue.assume_continuous."
    )


def require_derivatives(role: str, value: Expr, mesh: MeshGeometry, order: int, space: str) -> None:
    """Refuse a value whose derivatives of this order would be wrong inside the cells."""
    if (inside := recognise(value, mesh).inside) < order:
        fault = "jump" if inside is Inside.JUMPS else "have a kink"
        raise ValueError(
            f"{role} may {fault} inside a cell, as conditional, sign, atan2, abs, min, max and "
            f"macroelements do, and its derivative there would be lost. {ways_out(space)}"
        )
    require_gradient(role, value, mesh)


def require_gradient(role: str, field: Expr, mesh: MeshGeometry) -> None:
    """Refuse a field whose gradient UFL would take for zero."""
    if mesh.is_piecewise_linear_simplex_domain():
        return
    elements = [part.ufl_element() for part in extract_type(field, FormArgument)]
    if any(each.is_cellwise_constant() and not each.pullback.is_identity for each in elements):
        raise ValueError(
            f"{role} holds one of Firedrake's own Piola-mapped elements of degree 0, whose "
            "gradient is lost on curved cells. Use a DoubleFormSpace."
        )


@stop_annotating()
def require_periodicity(role: str, value: Expr, mesh: MeshGeometry, space: str) -> None:
    """The coordinates jump between glued sides, and only its values show if a function does."""
    if mesh.ufl_coordinate_element().sobolev_space <= ufl.H1:
        return
    if not (parts := _functions_of_the_coordinates(value)):
        return
    test = TestFunction(VectorFunctionSpace(mesh, "DG", 0, dim=len(parts) + 1))

    def mean_squares(values: list[Expr], test: Expr, measure: ufl.Measure) -> np.ndarray:
        squares = ufl.as_vector([1, *(ufl.inner(each, each) for each in values)])
        cells = assemble(ufl.inner(squares, test) * measure(mesh, degree=2)).dat.data_ro
        size, *totals = mesh.comm.allreduce(cells.real.sum(axis=0))
        return np.array(totals) / (size or 1)

    jumps = mean_squares([each("+") - each("-") for each in parts], test("+"), ufl.dS)
    if (jumps > MAX_JUMP**2 * mean_squares(parts, test, ufl.dx)).any():
        raise ValueError(
            f"{role} holds a function of the coordinates that jumps between the glued sides of "
            f"this mesh. Make it periodic. {ways_out(space)}"
        )


def _functions_of_the_coordinates(value: Expr) -> list[Expr]:
    """Return the largest parts that vary with the coordinates alone, as tensors."""
    pure: dict[Expr, bool] = {}
    largest: dict[Expr, dict[Expr, None]] = {}
    for node in unique_post_traversal(value):
        if isinstance(node, FormArgument | GeometricQuantity):
            is_real = isinstance(node, ufl.Coefficient) and node.ufl_element().family() == "Real"
            pure[node] = is_real or isinstance(node, ufl.SpatialCoordinate)
        else:
            pure[node] = all(pure[each] for each in node.ufl_operands)
        largest[node] = {part: None for each in node.ufl_operands for part in largest[each]}
        if (known := declaration_of(node)) and known.is_assumed:
            pure[node] = False
            largest[node] = {}
        elif pure[node] and (largest[node] or isinstance(node, ufl.SpatialCoordinate)):
            largest[node] = {node: None}
    return [*map(_as_tensor, largest[value])]


def _as_tensor(node: Expr) -> Expr:
    if not node.ufl_free_indices:
        return node
    axes = ufl.indices(len(node.ufl_shape))
    free = (ufl.Index(count) for count in node.ufl_free_indices)
    return ufl.as_tensor(node[axes] if axes else node, (*axes, *free))

"""What is known of a UFL expression, from its fields and a rule for each operator.

An operator without a rule here leaves nothing known. So a gap gives a refusal, and no wrong number.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import inf, prod
from weakref import WeakKeyDictionary

import ufl
from finat.ufl import FiniteElementBase, MixedElement
from ufl import classes as node_types
from ufl.classes import FixedIndex, FormArgument, Indexed, Label, ListTensor, Variable
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal
from ufl.domain import AbstractDomain

from finat_glue.continuity.knowledge import (
    BROKEN,
    TANGENTIAL,
    Axis,
    Inside,
    Knowledge,
    is_embedded,
    of_element,
)
from finat_glue.integration.estimates import is_time_derivative

#: For the label of a variable, what is known of it without looking inside.
_DECLARED: WeakKeyDictionary[Label, Knowledge] = WeakKeyDictionary()
_LINEAR = (node_types.Conj, node_types.Real, node_types.Imag, node_types.Restricted, Variable)
_SMOOTH = (
    node_types.MathFunction,
    node_types.BesselFunction,
    node_types.CompoundTensorOperator,
    node_types.Power,
)
_KINKED = (node_types.Abs, node_types.MinValue, node_types.MaxValue)


def recognise(value: Expr, mesh: AbstractDomain | None) -> Knowledge:
    """Return what is known of an expression. The coordinates count as continuous."""
    found: dict[Expr, Knowledge] = {}
    for node in unique_post_traversal(value):
        if not isinstance(node, Label | node_types.MultiIndex):
            operands = [found[each] for each in node.ufl_operands if each in found]
            found[node] = _of_field(node) or _of_operator(node, operands, mesh)
    return found[value]


def declared(value: Expr, knowledge: Knowledge) -> Expr:
    """Return the same value, of which `recognise` then knows this."""
    if isinstance(value, node_types.ConstantValue):
        return value
    _DECLARED[label := Label()] = knowledge
    return Variable(value, label)


def declaration_of(node: Expr) -> Knowledge | None:
    """Return what `declared` has said of a node."""
    return _DECLARED.get(node.label()) if isinstance(node, Variable) else None


def element_of(value: Expr) -> FiniteElementBase | None:
    """Return the element of a field, or of the part of a mixed field that `split` returns."""
    if isinstance(value, FormArgument | ufl.Interpolate):
        return value.ufl_element()
    entries = _entries(value)
    if not entries or any(field is not entries[0][0] for field, _ in entries):
        return None
    field, start = entries[0]
    space, places = _part_at(field, start)
    is_all = [place for _, place in entries] == list(places)
    return space.ufl_element() if is_all and value.ufl_shape == space.value_shape else None


def _entries(value: Expr) -> list[tuple[FormArgument, int]] | None:
    """Return the mixed field and the place in it of each entry, if they are all like that."""
    if isinstance(value, ListTensor):
        rows = [_entries(each) for each in value.ufl_operands]
        return [entry for row in rows for entry in row or ()] if all(rows) else None
    if not isinstance(value, Indexed):
        return None
    field, (index, *_) = value.ufl_operands
    is_mixed = isinstance(field, FormArgument) and type(field.ufl_element()) is MixedElement
    return [(field, int(index))] if is_mixed and isinstance(index, FixedIndex) else None


def _part_at(field: FormArgument, place: int) -> tuple[ufl.FunctionSpace, range]:
    """Return the space to which an entry of a mixed field belongs, and the places of that."""
    places = range(0)
    for space in field.ufl_function_space():
        places = range(places.stop, places.stop + prod(space.value_shape))
        if place in places:
            break
    return space, places


def _of_field(node: Expr) -> Knowledge | None:
    if (element := element_of(node)) is not None:
        return of_element(element, len(node.ufl_shape))
    if isinstance(node, Indexed) and (entries := _entries(node)):
        space, _ = _part_at(*entries[0])
        return _mixing(node, [of_element(space.ufl_element(), len(space.value_shape))])
    return declaration_of(node)


def _of_operator(node: Expr, parts: list[Knowledge], mesh: AbstractDomain | None) -> Knowledge:
    if isinstance(node, node_types.ExprList | node_types.ExprMapping):
        return Knowledge(order=BROKEN, inside=Inside.JUMPS)
    unknown = _mixing(node, parts)
    if isinstance(node, node_types.ConstantValue | ufl.Constant):
        return replace(unknown, is_constant=True)
    if isinstance(node, ufl.SpatialCoordinate):
        return replace(unknown, order=0 if mesh is None or is_embedded(mesh) else inf)
    if isinstance(node, node_types.GeometricQuantity | node_types.CellAvg):
        return replace(unknown, order=BROKEN, inside=Inside.SMOOTH)
    if parts and all(part.is_constant for part in parts):
        return replace(unknown, is_constant=True)
    if isinstance(node, _LINEAR) or is_time_derivative(node):
        return parts[0]
    if isinstance(node, node_types.CompoundDerivative):
        return _derivative(node, parts[0], mesh)
    if (known := _of_tensor_algebra(node, parts, mesh)) is not None:
        return known
    if isinstance(node, _KINKED):
        return replace(
            unknown, order=min(unknown.order, 0), inside=min(unknown.inside, Inside.KINKS)
        )
    # x / abs(x) is a step.
    divides = isinstance(
        node, node_types.Power | node_types.Inverse | node_types.VariableDerivative
    )
    if unknown.inside is Inside.SMOOTH if divides else isinstance(node, _SMOOTH):
        return unknown
    return replace(unknown, order=BROKEN, inside=Inside.JUMPS)


def _of_tensor_algebra(
    node: Expr, parts: list[Knowledge], mesh: AbstractDomain | None
) -> Knowledge | None:
    """Follow the axes through the operators that may keep a trace continuous."""
    match node, parts:
        case node_types.Sum(), _:
            return _sum(parts, mesh)
        case node_types.Conditional(), [condition, *branches] if condition.is_constant:
            return _sum(branches, mesh)
        case ListTensor(), _:
            rows = _sum(parts, mesh)
            return replace(rows, axes=(Axis(), *rows.axes), degrees=None)
        case node_types.Product() | node_types.Outer(), [first, second]:
            return _product(first, second)
        case node_types.Division(), [first, second] if second.inside is Inside.SMOOTH:
            return _product(first, second)
        case node_types.Dot(), [first, second]:
            both = _product(first, second)
            kept = *first.axes[:-1], *second.axes[1:]
            return _without(replace(both, axes=kept), [*first.axes[-1:], *second.axes[:1]])
        case Indexed(), [tensor]:
            return _indexed(tensor, node.ufl_operands[1])
        case node_types.ComponentTensor(), [entry]:
            indices = dict(entry.indices)
            axes = tuple(indices.pop(index.count()) for index in node.ufl_operands[1])
            return replace(entry, axes=axes, indices=indices)
        case node_types.IndexSum(), [term]:
            indices = dict(term.indices)
            summed = indices.pop(node.index().count())
            return _without(replace(term, indices=indices), [summed])
        case node_types.Transposed(), [matrix]:
            return _transposed(matrix)
        case node_types.Sym() | node_types.Skew(), [matrix]:
            return _sum([matrix, _transposed(matrix)], mesh)
        case node_types.Deviatoric(), [matrix] if {*matrix.axes} == {TANGENTIAL, _normal(mesh)}:
            # The identity has no tangential-normal part.
            return matrix
        case node_types.Perp(), [Knowledge(axes=[Axis(degree=1) as axis]) as vector]:
            return replace(vector, axes=(replace(axis, is_rotated=not axis.is_rotated),))
    return None


def _mixing(node: Expr, parts: Sequence[Knowledge]) -> Knowledge:
    """Return what is known of a smooth function of all entries."""
    return Knowledge(
        (Axis(),) * len(node.ufl_shape),
        dict.fromkeys(node.ufl_free_indices, Axis()),
        min((part.order if part.is_whole else BROKEN for part in parts), default=inf),
        min((part.inside for part in parts), default=Inside.SMOOTH),
    )


def _shared(parts: Sequence[Knowledge]) -> Knowledge:
    degrees = {part.degrees for part in parts} - {None, (0, 0)}
    return Knowledge(
        order=min(part.order for part in parts),
        inside=min(part.inside for part in parts),
        degrees=degrees.pop() if len(degrees) == 1 else None,
        is_ours=any(part.is_ours for part in parts if part.degrees != (0, 0)),
    )


def _sum(terms: Sequence[Knowledge], mesh: AbstractDomain | None) -> Knowledge:
    by_axis = [*zip(*(term.axes for term in terms), strict=True)]
    by_index = {count: [term.indices[count] for term in terms] for count in terms[0].indices}
    total = replace(
        _shared(terms),
        axes=tuple(map(_common, by_axis)),
        indices={count: _common(axes) for count, axes in by_index.items()},
    )
    for axes in (*by_axis, *by_index.values()):
        common = _common(axes)
        if not all(a.is_whole if common.is_whole else a.has_trace(common, mesh) for a in axes):
            return replace(total, order=BROKEN)
    return total


def _common(axes: Sequence[Axis]) -> Axis:
    """Return the one factor that the terms of a sum name. Those that are not whole decide."""
    named = {a for a in axes if not a.is_whole} or {a for a in axes if a.degree}
    return named.pop() if len(named) == 1 else Axis()


def _product(first: Knowledge, second: Knowledge) -> Knowledge:
    repeated = first.indices.keys() & second.indices.keys()
    both = replace(
        _shared([first, second]),
        axes=first.axes + second.axes,
        indices={**first.indices, **second.indices} | dict.fromkeys(repeated, Axis()),
    )
    return _without(both, [each.indices[count] for each in (first, second) for count in repeated])


def _indexed(tensor: Knowledge, indices: Sequence[ufl.Index | FixedIndex]) -> Knowledge:
    entry = replace(tensor, axes=())
    for axis, index in zip(tensor.axes, indices, strict=True):
        if isinstance(index, FixedIndex):
            entry = _without(entry, [axis])
        else:
            entry = _product(entry, Knowledge(indices={index.count(): axis}))
    return entry


def _without(value: Knowledge, axes: Sequence[Axis]) -> Knowledge:
    """Picking or summing entries along these axes needs all of them to be continuous."""
    if not axes:
        return value
    order = value.order if all(axis.is_whole for axis in axes) else BROKEN
    return replace(value, order=order, degrees=None)


def _transposed(matrix: Knowledge) -> Knowledge:
    return replace(matrix, axes=matrix.axes[::-1], degrees=None)


def _derivative(node: Expr, value: Knowledge, mesh: AbstractDomain | None) -> Knowledge:
    """Cells that agree on a value agree on its derivatives along their facet."""
    inside = Inside.SMOOTH if value.inside is Inside.SMOOTH else Inside.JUMPS
    is_whole = value.is_whole and value.order >= 1
    # The tangents of a curved facet turn, which brings in the other entries.
    is_flat = mesh is not None and mesh.is_piecewise_linear_simplex_domain()
    order = value.order - 1 if is_whole else min(value.order, 0)
    new = replace(TANGENTIAL, is_whole=is_whole)
    if isinstance(node, node_types.Grad | node_types.NablaGrad):
        axes = (*value.axes, new) if isinstance(node, node_types.Grad) else (new, *value.axes)
        order = order if value.is_whole or is_flat else BROKEN
    elif isinstance(node, node_types.Curl) and node.ufl_shape and (normal := _normal(mesh)):
        axes = (replace(normal, is_whole=is_whole),)
        order = order if all(axis.has_trace(TANGENTIAL, mesh) for axis in value.axes) else BROKEN
    else:
        axes = (Axis(),) * len(node.ufl_shape)
        order = order if is_whole else BROKEN
    order = order if inside is Inside.SMOOTH else BROKEN
    return replace(value, axes=axes, order=order, inside=inside, degrees=None)


def _normal(mesh: AbstractDomain | None) -> Axis | None:
    """Return the axis of a vector whose normal part is continuous, in the plane or in space."""
    if mesh is None or is_embedded(mesh):
        return None
    return {2: Axis(1, True, False), 3: Axis(2, False, False)}.get(mesh.topological_dimension)

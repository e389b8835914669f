"""Which double form a UFL expression is, and how continuous."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import ufl
from finat.ufl import FiniteElementBase, MixedElement, TensorElement, VectorElement
from ufl.algorithms import extract_type
from ufl.classes import (
    ComponentTensor,
    Conj,
    Derivative,
    Division,
    FixedIndex,
    FormArgument,
    GeometricQuantity,
    Indexed,
    ListTensor,
    Product,
    Restricted,
    Sum,
    Variable,
)
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from fiat_doubleforms import summands
from finat_glue.elements.families import FAMILIES
from finat_glue.elements.wrappers import leaves


@dataclass(frozen=True)
class KnownForm:
    """What the space of a field says about it."""

    p: int
    q: int
    rotate: str | None
    summands: tuple[int, ...]
    #: Whether the cells around a face agree on the tangential trace; None if that is not known.
    is_conforming: bool | None
    #: Whether the element is one of ours, and not a classical one that is read as a form.
    is_ours: bool


def form_of(value: Expr) -> KnownForm | None:
    """Recognise a field of a space, a part of a mixed one, and their sums and scalar multiples."""
    return _recognise(value)[0]


def conformity(
    value: Expr, p: int, q: int, rotate: str | None = None, summands: Collection[int] | None = None
) -> bool | None:
    """Return whether `value`, read as this form, has a continuous trace and only these summands.

    None means that it is an expression of which neither is known.
    """
    known, is_continuous = _recognise(value)
    if known and summands is not None and known.is_ours and not {*known.summands} <= {*summands}:
        return False
    if known and _degrees(known) == (p, q, rotate):
        return is_continuous or known.is_conforming
    return is_continuous or (None if known is None and element_of(value) is None else False)


def _recognise(value: Expr) -> tuple[KnownForm | None, bool]:
    """Return the form, and whether all its components are known to be continuous."""
    forms: dict[Expr, KnownForm | None] = {}
    continuous: dict[Expr, bool] = {}
    for node in unique_post_traversal(value):
        if (element := element_of(node)) is not None:
            forms[node] = _form_of_element(element)
            continuous[node] = element.family() == "Real" or element.sobolev_space <= ufl.H1
        else:
            forms[node] = _combined(node, forms, continuous)
            continuous[node] = _keeps_continuity(node) and all(
                continuous[each] for each in node.ufl_operands
            )
    return forms[value], continuous[value]


def _combined(
    node: Expr, forms: dict[Expr, KnownForm | None], continuous: dict[Expr, bool]
) -> KnownForm | None:
    if isinstance(node, Conj | Restricted | Variable):
        return forms[node.ufl_operands[0]]
    if isinstance(node, Sum):
        first, second = (forms[each] for each in node.ufl_operands)
        if not first or not second or _degrees(first) != _degrees(second):
            return None
        return replace(
            first,
            summands=tuple(sorted({*first.summands, *second.summands})),
            is_conforming=min(
                first.is_conforming, second.is_conforming, key=[False, None, True].index
            ),
            is_ours=first.is_ours or second.is_ours,
        )
    for factor, field in _factorisations(node):
        known, scalar = forms[field], forms[factor]
        if known and (scalar is None or scalar.p == scalar.q == 0):
            if continuous[factor]:
                return known
            # A factor such as sqrt(det(g)) may well be meant, and is not known to jump.
            return replace(known, is_conforming=False if scalar else known.is_conforming and None)
    return None


def _keeps_continuity(node: Expr) -> bool:
    if isinstance(node, GeometricQuantity):
        return isinstance(node, ufl.SpatialCoordinate)
    return not isinstance(node, Derivative) or not extract_type(node, FormArgument)


def element_of(value: Expr) -> FiniteElementBase | None:
    """Return the element of a field, or of the part of a mixed field that `split` returns."""
    if isinstance(value, FormArgument):
        return value.ufl_element()
    entries = _entries(value)
    if not entries or any(field is not entries[0][0] for field, _ in entries):
        return None
    field, start = entries[0][0], 0
    for space in field.ufl_function_space():
        size = prod(space.value_shape)
        if [place for _, place in entries] == list(range(start, start + size)):
            return space.ufl_element() if value.ufl_shape == space.value_shape else None
        start += size
    return None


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


def _factorisations(value: Expr) -> list[tuple[Expr, Expr]]:
    """Return the ways to read `value` as a field times, or over, a scalar."""
    axes = None
    if isinstance(value, ComponentTensor):
        value, axes = value.ufl_operands
    if not isinstance(value, Product | Division):
        return []
    first, second = value.ufl_operands
    pairs = [(second, first), *[(first, second)] * isinstance(value, Product)]
    if axes is None:
        return pairs
    return [
        (factor, entry.ufl_operands[0])
        for factor, entry in pairs
        if isinstance(entry, Indexed) and entry.ufl_operands[1] == axes
        if not factor.ufl_free_indices
    ]


def _degrees(known: KnownForm) -> tuple[int, int, str | None]:
    return known.p, known.q, known.rotate


def _form_of_element(element: FiniteElementBase) -> KnownForm | None:
    if isinstance(element, MixedElement | VectorElement | TensorElement):
        return None
    forms = [_form_of_leaf(leaf) for leaf in leaves(element)]
    if not all(forms) or len({*map(_degrees, filter(None, forms))}) > 1:
        return None
    known = [*filter(None, forms)]
    is_broken = "BrokenElement" in repr(element)
    return replace(
        known[0],
        summands=tuple(np.unique([m for each in known for m in each.summands]).tolist()),
        is_conforming=all(each.is_conforming for each in known) and not is_broken,
    )


def _form_of_leaf(element: FiniteElementBase) -> KnownForm | None:
    if family := FAMILIES.get(element.family()):
        proxy = family.proxy
        return KnownForm(proxy.p, proxy.q, proxy.rotate, family.summands, True, True)
    dim, space = element.cell.topological_dimension, element.sobolev_space
    degrees = {
        "identity": (0, 0),
        "L2 Piola": (dim, 0),
        "covariant Piola": (1, 0),
        "contravariant Piola": (dim - 1, 0),
        "double covariant Piola": (1, 1),
        "double contravariant Piola": (dim - 1, dim - 1),
    }.get(element.mapping())
    if degrees is None or (degrees == (0, 0) and element.reference_value_shape):
        return None
    rotations = {"contravariant Piola": "left", "double contravariant Piola": "both"}
    rotate = rotations.get(element.mapping()) if dim == 2 else None
    is_conforming = element.family() == "Real" or space != ufl.L2 or degrees == (dim, 0)
    return KnownForm(*degrees, rotate, (summands(dim, *degrees)[0],), is_conforming, False)

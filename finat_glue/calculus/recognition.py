"""Which double form a UFL expression is, and how continuous."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from math import prod
from typing import NamedTuple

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

#: For the pullback of a classical element: p and q, where -1 is N - 1, and the rotation in 2D.
CLASSICAL: dict[str, tuple[int, int, str | None]] = {
    "identity": (0, 0, None),
    "covariant Piola": (1, 0, None),
    "contravariant Piola": (-1, 0, "left"),
    "double covariant Piola": (1, 1, None),
    "double contravariant Piola": (-1, -1, "both"),
    "covariant contravariant Piola": (1, -1, "right"),
}


class Continuity(IntEnum):
    """On what the cells around a face agree."""

    BROKEN = 0
    #: An expression such as sym(grad(u)), which is taken on trust.
    UNKNOWN = 1
    TRACE = 2
    FULL = 3


@dataclass(frozen=True)
class KnownForm:
    """What the space of a field says about it."""

    p: int
    q: int
    rotate: str | None
    summands: tuple[int, ...]
    continuity: Continuity
    #: Whether the element is one of ours, and not a classical one that is read as a form.
    is_ours: bool


class Recognition(NamedTuple):
    """Which form an expression is, if that is known, and how continuous its entries are."""

    form: KnownForm | None
    entries: Continuity

    def continuity(self, p: int, q: int, rotate: str | None = None) -> Continuity:
        """Return the continuity of the expression when it is read as this form."""
        if self.form and _degrees(self.form) == (p, q, rotate):
            return max(self.form.continuity, self.entries)
        return self.entries


def recognise(value: Expr) -> Recognition:
    """Recognise a field of a space, a part of a mixed one, and their sums and scalar multiples."""
    found: dict[Expr, Recognition] = {}
    for node in unique_post_traversal(value):
        if (element := element_of(node)) is not None:
            is_full = element.family() == "Real" or element.sobolev_space <= ufl.H1
            entries = Continuity.FULL if is_full else Continuity.BROKEN
            found[node] = Recognition(_form_of_element(element), entries)
            continue
        form = _combined(node, found)
        is_full = _keeps_continuity(node) and all(
            found[each].entries is Continuity.FULL for each in node.ufl_operands
        )
        unless_full = Continuity.BROKEN if form else Continuity.UNKNOWN
        found[node] = Recognition(form, Continuity.FULL if is_full else unless_full)
    return found[value]


def _combined(node: Expr, found: dict[Expr, Recognition]) -> KnownForm | None:
    if isinstance(node, Conj | Restricted | Variable):
        return found[node.ufl_operands[0]].form
    if isinstance(node, Sum):
        first, second = (found[each].form for each in node.ufl_operands)
        if not first or not second or _degrees(first) != _degrees(second):
            return None
        return replace(
            first,
            summands=tuple(sorted({*first.summands, *second.summands})),
            continuity=min(first.continuity, second.continuity),
            is_ours=first.is_ours or second.is_ours,
        )
    for factor, field in _factorisations(node):
        form, scalar = found[field].form, found[factor]
        if form and (scalar.form is None or scalar.form.p == scalar.form.q == 0):
            return replace(form, continuity=min(form.continuity, scalar.continuity(0, 0)))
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
        continuity=Continuity.BROKEN if is_broken else min(each.continuity for each in known),
    )


def _form_of_leaf(element: FiniteElementBase) -> KnownForm | None:
    if family := FAMILIES.get(element.family()):
        proxy = family.proxy
        return KnownForm(proxy.p, proxy.q, proxy.rotate, family.summands, Continuity.TRACE, True)
    dim, mapping = element.cell.topological_dimension, element.mapping()
    if mapping not in CLASSICAL or (mapping == "identity" and element.reference_value_shape):
        return None
    left, right, rotate = CLASSICAL[mapping]
    p, q = (dim - 1 if k == -1 else k for k in (left, right))
    is_broken = element.sobolev_space == ufl.L2 and element.family() != "Real"
    continuity = Continuity.BROKEN if is_broken else Continuity.TRACE
    return KnownForm(p, q, rotate if dim == 2 else None, (*summands(dim, p, q),), continuity, False)

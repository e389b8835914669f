"""What is known of a field or an expression: which form it is, and on what its cells agree."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from math import inf

import ufl
from finat.element_factory import create_element
from finat.ufl import FiniteElementBase, MixedElement, TensorElement, VectorElement
from ufl.domain import AbstractDomain

from fiat_doubleforms.algebra.dimensions import SIDES
from finat_glue.elements.families import FAMILIES
from finat_glue.elements.wrappers import leaves

#: p, q and `rotate`.
Degrees = tuple[int, int, str | None]

#: The form behind the pullback of a classical element, where -1 is N - 1.
CLASSICAL: dict[str, Degrees] = {
    "covariant Piola": (1, 0, None),
    "contravariant Piola": (-1, 0, "left"),
    "double covariant Piola": (1, 1, None),
    "double contravariant Piola": (-1, -1, "both"),
    "covariant contravariant Piola": (1, -1, "right"),
}
#: These are filed under the space that they approximate, and do not lie in it.
NONCONFORMING = {
    "Mardal-Tai-Winther": ufl.HDiv,
    "Morley": ufl.L2,
    "Nonconforming Arnold-Winther": ufl.HDivDiv,
    "Nonconforming Wu-Xu": ufl.H1,
    "Nonconforming Robust Wu-Xu": ufl.H1,
}
#: The number of continuous derivatives.
ORDERS = {ufl.HInf: inf, ufl.H3: 2, ufl.H2: 1, ufl.H1: 0}
BROKEN = -1


class Inside(IntEnum):
    """The worst that may happen inside a cell, where no facet's term would make up for it."""

    JUMPS = 0
    KINKS = 1
    SMOOTH = 2


@dataclass(frozen=True)
class Axis:
    """The factor of a double form that an axis stands for, if that is known."""

    degree: int | None = None
    is_rotated: bool = False
    #: Whether the cells agree on all entries along it, and not only on the factor's trace.
    is_whole: bool = True

    def has_trace(self, factor: Axis, mesh: AbstractDomain | None) -> bool:
        """Return whether the trace is continuous if this axis is read as that factor."""
        if not self.is_whole:
            return (self.degree, self.is_rotated) == (factor.degree, factor.is_rotated)
        if mesh is None or not is_embedded(mesh):
            return True
        # A flux needs the normal of a facet, which on an embedded mesh differs between its cells.
        return not factor.is_rotated and (factor.degree, mesh.topological_dimension) != (2, 3)


TANGENTIAL = Axis(1, is_whole=False)


@dataclass(frozen=True)
class Knowledge:
    """The cells agree on a value once each axis that is not whole has been reduced to its trace."""

    axes: tuple[Axis, ...] = ()
    #: The same for the free indices, by their count.
    indices: Mapping[int, Axis] = field(default_factory=dict)
    #: They agree on this many derivatives too. With `BROKEN` they are not known to agree at all.
    order: float = inf
    inside: Inside = Inside.SMOOTH
    is_constant: bool = False
    #: p and q of a field, since a factor of degree 0 or N has no axis.
    degrees: tuple[int, int] | None = None
    #: Whether it comes from one of our elements, and not from one that is only read as a form.
    is_ours: bool = False
    #: Whether the user has vouched for it.
    is_assumed: bool = False

    @property
    def is_whole(self) -> bool:
        """Whether all entries are continuous."""
        return self.order >= 0 and all(a.is_whole for a in (*self.axes, *self.indices.values()))

    def form(self, dim: int) -> Degrees | None:
        """Return which form it is, unless the axes leave that open."""
        # An axis that says nothing beside one that does, as in grad(u), is a plain 1-form's.
        visible = [axis.degree or 1 for axis in self.axes]
        if len(visible) > 2 or (visible and not any(axis.degree for axis in self.axes)):
            return None
        p, q = (*visible, 0, 0)[:2]
        if self.degrees and [k for k in self.degrees if 0 < k < dim] == visible:
            p, q = self.degrees
        turns = iter(axis.is_rotated for axis in self.axes)
        rotated = tuple(0 < k < dim and next(turns) for k in (p, q))
        return p, q, next(name for name, each in SIDES.items() if each == rotated)

    def has_trace(self, form: Degrees, mesh: AbstractDomain) -> bool:
        """Return whether the trace is continuous when the value is read as this form."""
        factors = axes_of(form, mesh.topological_dimension)
        pairs = zip(self.axes, factors, strict=False)
        return self.order >= 0 and all(axis.has_trace(factor, mesh) for axis, factor in pairs)


def is_embedded(mesh: AbstractDomain) -> bool:
    """Return whether a mesh has more coordinates than dimensions."""
    return mesh.geometric_dimension > mesh.topological_dimension


def axes_of(form: Degrees, dim: int) -> tuple[Axis, ...]:
    """Return the axes of a form of which only the trace is continuous."""
    p, q, rotate = form
    factors = zip((p, q), SIDES[rotate], strict=True)
    return tuple(Axis(k, is_rotated, False) for k, is_rotated in factors if 0 < k < dim)


def of_form(form: Degrees, dim: int) -> Knowledge:
    """Return what is known of a field in one of our spaces."""
    order = BROKEN if dim in form[:2] else 0
    return Knowledge(axes_of(form, dim), order=order, degrees=form[:2], is_ours=True)


def of_element(element: FiniteElementBase, rank: int) -> Knowledge:
    """Return what is known of a field with this element and this number of axes."""
    if isinstance(element, VectorElement | TensorElement):
        added = 1 if isinstance(element, VectorElement) else len(element._shape)  # noqa: SLF001
        part = of_element(element.sub_elements[0], rank - added)
        return replace(part, axes=(Axis(),) * added + part.axes, degrees=None)
    parts = [_of_leaf(leaf, rank) for leaf in leaves(element)]
    order = BROKEN if "BrokenElement" in repr(element) else min(part.order for part in parts)
    inside = min(part.inside for part in parts)
    first = min(parts, key=lambda part: part.is_whole)
    if isinstance(element, MixedElement) or len({part.form(_dim(element)) for part in parts}) > 1:
        order = order if first.is_whole else BROKEN
        return Knowledge((Axis(),) * rank, order=order, inside=inside)
    return replace(first, order=order, inside=inside)


def _of_leaf(element: FiniteElementBase, rank: int) -> Knowledge:
    dim = _dim(element)
    if family := FAMILIES.get(element.family()):
        return of_form((family.proxy.p, family.proxy.q, family.proxy.rotate), dim)
    space = NONCONFORMING.get(element.family(), element.sobolev_space)
    is_whole = space <= ufl.H1
    order = next((k for each, k in ORDERS.items() if space <= each), BROKEN)
    axes = (Axis(),) * rank
    degrees = None
    if element.mapping() in CLASSICAL:
        left, right, rotate = CLASSICAL[element.mapping()]
        degrees = left % dim, right % dim
        factors = axes_of((*degrees, rotate if dim == 2 else None), dim)
        if len(factors) == rank:
            axes = tuple(replace(factor, is_whole=is_whole) for factor in factors)
            order = max(order, BROKEN if space == ufl.L2 else 0)
    inside = Inside.SMOOTH
    if element.cell.is_simplex and create_element(element).complex.is_macrocell():
        inside = Inside(int(min(order + 1, Inside.SMOOTH))) if is_whole else Inside.JUMPS
    is_constant = element.family() == "Real"
    return Knowledge(axes, order=order, inside=inside, is_constant=is_constant, degrees=degrees)


def _dim(element: FiniteElementBase) -> int:
    return next(leaves(element)).cell.topological_dimension

"""Finding our elements inside the wrappers of finat.ufl and FInAT."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import finat
import finat.ufl
from finat.cube import FlattenedDimensions
from finat.fiat_elements import FiatElement
from finat.hdivcurl import WrapperElementBase
from finat.mixed import MixedSubElement
from finat.ufl.enrichedelement import EnrichedElementBase
from ufl import Form
from ufl.algorithms import extract_type
from ufl.classes import Terminal
from ufl.core.expr import Expr

from fiat_doubleforms.elements.dual_set import WeightedSum
from finat_glue.elements.families import FAMILIES, Family

_IS_OURS = "_finat_glue_is_ours"

#: What each kind of wrapper holds.
PARTS: dict[type, Callable[[Any], Iterable[Any]]] = {
    finat.ufl.BrokenElement: lambda e: [e._element],
    finat.ufl.HCurlElement: lambda e: [e._element],
    finat.ufl.HDivElement: lambda e: [e._element],
    finat.ufl.MixedElement: lambda e: e.sub_elements,
    finat.ufl.RestrictedElement: lambda e: [e.sub_element()],
    finat.ufl.TensorProductElement: lambda e: e.factor_elements,
    finat.ufl.WithMapping: lambda e: [e.wrapee],
    EnrichedElementBase: lambda e: e._elements,
    finat.DiscontinuousElement: lambda e: [e.element],
    finat.EnrichedElement: lambda e: e.elements,
    finat.TensorFiniteElement: lambda e: [e.base_element],
    finat.TensorProductElement: lambda e: e.factors,
    FlattenedDimensions: lambda e: [e.product],
    MixedSubElement: lambda e: [e.element],
    WrapperElementBase: lambda e: [e.wrappee],
}


def leaves(element: Any) -> Iterator[Any]:
    """Yield the elements that are left when all wrappers are taken off."""
    parts = next((PARTS[kind] for kind in type(element).__mro__ if kind in PARTS), None)
    if parts is None:
        yield element
    else:
        for part in parts(element):
            yield from leaves(part)


def names_our_family(element: object) -> bool:
    """Return whether one of our elements is anywhere inside a finat.ufl element."""
    if not isinstance(element, finat.ufl.FiniteElementBase):
        return False
    # Every hook asks this first, of any script's elements. They never change.
    if (answer := vars(element).get(_IS_OURS)) is None:
        answer = vars(element)[_IS_OURS] = "DoubleForm" in repr(element)
    return answer


def our_leaves(element: Any) -> list[finat.ufl.FiniteElement]:
    """Return the double-form elements inside a finat.ufl element."""
    if not names_our_family(element):
        return []
    return [leaf for leaf in leaves(element) if leaf.family() in FAMILIES]


def family_of(element: finat.ufl.FiniteElementBase) -> Family | None:
    """Return our family behind an element, if all its parts are of that one."""
    if not names_our_family(element):
        return None
    first, *others = {FAMILIES.get(leaf.family()) for leaf in leaves(element)}
    return None if others else first


def holds_double_forms(element: finat.finiteelementbase.FiniteElementBase) -> bool:
    """Return whether one of our elements is inside a FInAT element."""
    # FIAT's wrappers forget their parts, but they keep the functionals.
    return any(
        isinstance(node, WeightedSum)
        for leaf in leaves(element)
        if isinstance(leaf, FiatElement)
        for node in leaf.fiat_equivalent.dual_basis()
    )


def elements_in(thing: object) -> list[finat.ufl.FiniteElement]:
    """Return the double-form elements of a space, a field, an expression or a form."""
    if hasattr(type(thing), "ufl_element"):
        return our_leaves(thing.ufl_element())  # type: ignore[attr-defined]
    if isinstance(thing, Expr | Form):
        # Fields, and the weights inside a `cell_interpolant`.
        fields = (
            each for each in extract_type(thing, Terminal) if hasattr(type(each), "ufl_element")
        )
        return [leaf for field in fields for leaf in elements_in(field)]
    return []

"""FInAT: what finat.ufl tells UFL about an element, and elements and quadrature on pentatopes."""

from collections.abc import Callable
from typing import Any

import ufl
from FIAT.quadrature import QuadratureRule
from FIAT.reference_element import Cell
from finat.fiat_elements import ScalarFiatElement
from finat.ufl import FiniteElement, FiniteElementBase
from ufl.functionspace import BaseFunctionSpace
from ufl.pullback import AbstractPullback

from finat_glue.elements import pentatope
from finat_glue.elements.families import FAMILIES
from finat_glue.elements.fingerprint import fingerprint, source_fingerprint
from finat_glue.elements.pullbacks import UnorientedDoubleContravariantPiola
from finat_glue.patches.fiat import PENTATOPES
from finat_glue.patches.installation import Feature, Patch
from finat_glue.patches.petsc.plex import unavailable
from finat_glue.patches.ufl import CURVED_DERIVATIVES
from finat_glue.patches.wrappers import elements_in, family_of, our_leaves

_UNORIENTED = UnorientedDoubleContravariantPiola()

#: Any kernel may be stale, so nothing less than the spaces themselves can be refused.
KERNEL_CACHES = Feature("double-form spaces with safe kernel caches", (), bool)
SURFACE_MOMENTS = Feature(
    'spaces with rotate="both" on surfaces',
    ("firedrake:Function.__init__", "firedrake:Argument.__init__"),
    lambda space: (
        isinstance(space, BaseFunctionSpace)
        and any(FAMILIES[leaf.family()].proxy.rotate == "both" for leaf in elements_in(space))
        and any(mesh.geometric_dimension > 2 for mesh in space.ufl_domains())
    ),
)
RECONSTRUCTION = Feature(
    "double-form spaces rebuilt on another mesh",
    ("firedrake.functionspaceimpl:WithGeometryBase.reconstruct",),
    lambda space: bool(elements_in(space)),
)


def _is_cellwise_constant(
    original: Callable[..., bool], self: FiniteElementBase, component: Any = None
) -> bool:
    """finat.ufl calls all of degree 0 constant, which drops the gradient on curved cells."""
    return original(self, component) and not our_leaves(self)


def _pullback(
    original: Callable[..., AbstractPullback], self: FiniteElementBase
) -> AbstractPullback:
    """UFL's double contravariant map asks for orientations that cancel, and may not exist."""
    family = family_of(self)
    if family and family.proxy.rotate == "both" and self.mapping() == family.proxy.mapping:
        return _UNORIENTED
    return original(self)


def _with_fingerprints(original: Callable[..., str], self: FiniteElementBase) -> str:
    """Kernels are cached on disk by this text, and the name alone outlives a change of basis.

    The repr stays as it is, because checkpoints store it.
    """
    name = original(self)
    if name not in _signatures:
        marks = (
            fingerprint(FAMILIES[leaf.family()], leaf.degree(), leaf.variant())
            for leaf in our_leaves(self)
        )
        _signatures[name] = name + "".join(marks)
        # On a pentatope, Lagrange elements and quadrature are ours too.
        _signatures[name] += source_fingerprint() if "pentatope" in name else ""
    return _signatures[name]


def _description(
    original: Callable[..., tuple], family: str, cell: Any, order: Any, form_degree: Any
) -> tuple:
    """finat.ufl gives each axis of a value the cell's dimension, but a 2-form has 6 components."""
    name, short_name, degree, shape, *others = original(family, cell, order, form_degree)
    return (
        name,
        short_name,
        degree,
        FAMILIES[name].proxy.shape if name in FAMILIES else shape,
        *others,
    )


def _reconstruct(
    original: Callable[..., FiniteElement],
    self: FiniteElement,
    family: str | None = None,
    cell: Any = None,
    degree: int | None = None,
    quad_scheme: Any = None,
    variant: str | None = None,
) -> FiniteElement:
    """Our names fix the dimension, so another cell needs another family."""
    ours = FAMILIES.get(self.family()) if family is None else None
    if ours and cell is not None and ufl.as_cell(cell).topological_dimension != ours.proxy.dim:
        family = ours.alias_in(ufl.as_cell(cell).topological_dimension)
    return original(self, family, cell, degree, quad_scheme, variant)


def _convert(original: Callable[..., tuple], element: FiniteElementBase, **kwargs: Any) -> tuple:
    """FIAT's own elements fail on a pentatope, and not all of them at once."""
    if type(element) is not FiniteElement or element.cell != ufl.pentatope:
        return original(element, **kwargs)
    family, degree, variant = element.family(), element.degree(), element.variant()
    if family in FAMILIES or family in ("Quadrature", "Boundary Quadrature"):
        return original(element, **kwargs)
    if family in ("Lagrange", "Discontinuous Lagrange", "Real"):
        return pentatope.lagrange(degree, variant, family != "Lagrange"), set()
    if family == "HDiv Trace":
        return ScalarFiatElement(pentatope.Trace(degree, variant)), set()
    raise unavailable(
        f"{family} element", "Use CG, DG, R, HDiv Trace, Quadrature or a DoubleFormSpace."
    )


def _quadrature(
    original: Callable[..., QuadratureRule],
    ref_el: Cell,
    degree: int,
    scheme: str = "default",
    entity: Any = None,
) -> QuadratureRule:
    """FIAT has no rule for a pentatope."""
    if ref_el.get_shape() != pentatope.CELL.get_shape():
        return original(ref_el, degree, scheme, entity)
    if scheme not in ("default", "canonical"):
        raise unavailable(f"quadrature scheme {scheme!r}", "Use the default.")
    return pentatope.quadrature_rule(degree)


_signatures: dict[str, str] = {}
_BASE = "finat.ufl:FiniteElementBase"
PATCHES = [
    Patch(f"{_BASE}.is_cellwise_constant", _is_cellwise_constant, CURVED_DERIVATIVES),
    Patch(f"{_BASE}.pullback", _pullback, SURFACE_MOMENTS),
    # Forms use the first, and interpolation the second.
    Patch(f"{_BASE}._ufl_signature_data_", _with_fingerprints, KERNEL_CACHES),
    Patch(f"{_BASE}._ufl_hash_data_", _with_fingerprints, KERNEL_CACHES),
    Patch("finat.ufl:FiniteElement.reconstruct", _reconstruct, RECONSTRUCTION),
    Patch("finat.ufl.finiteelement:canonical_element_description", _description, PENTATOPES),
    Patch("finat.element_factory:convert", _convert, PENTATOPES),
    Patch("finat.quadrature:fiat_scheme", _quadrature, PENTATOPES),
]

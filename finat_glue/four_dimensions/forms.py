"""FIAT, FInAT and UFL: the pentatope, with its elements, quadrature and geometry."""

from collections.abc import Callable
from functools import partial
from typing import Any

import ufl
from FIAT.quadrature import QuadratureRule
from FIAT.reference_element import Cell
from finat.element_factory import convert
from finat.fiat_elements import ScalarFiatElement
from finat.ufl import FiniteElement, FiniteElementBase
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from finat_glue.elements.families import FAMILIES
from finat_glue.four_dimensions.cell import CELL, Trace, lagrange, quadrature_rule
from finat_glue.four_dimensions.plex import unavailable
from finat_glue.hooks import Patch


def _ufc_cell(original: Callable[..., Cell], cell: Any, dtype: Any = None) -> Cell:
    """FIAT's cells stop at the tetrahedron."""
    name = cell if isinstance(cell, str) else cell.cellname
    return CELL if name == "pentatope" else original(cell, dtype)


def _convert(original: Callable[..., tuple], element: FiniteElementBase, **kwargs: Any) -> tuple:
    """FIAT's own elements fail on a pentatope, and not all of them at once."""
    if element.cell != ufl.pentatope:
        return original(element, **kwargs)
    family = element.family()
    degree = element.degree()
    variant = element.variant()
    if family in FAMILIES or family in ("Quadrature", "Boundary Quadrature"):
        return original(element, **kwargs)
    if family in ("Lagrange", "Discontinuous Lagrange", "Real"):
        return lagrange(degree, variant, family != "Lagrange"), set()
    if family == "HDiv Trace":
        return ScalarFiatElement(Trace(degree, variant)), set()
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
    if ref_el.get_shape() != CELL.get_shape():
        return original(ref_el, degree, scheme, entity)
    if scheme not in ("default", "canonical"):
        raise unavailable(f"quadrature scheme {scheme!r}", "Use the default.")
    return quadrature_rule(degree)


def _is_simplex(original: Callable[..., bool], self: ufl.Cell) -> bool:
    """UFL takes a pentatope for a curved cell, and so doubles the degree of every quadrature."""
    return self.cellname == "pentatope" or original(self)


def _circumradius(original: Callable[..., Expr], self: Any, o: Expr) -> Expr:
    """UFL has a formula for each cell up to the tetrahedron, and returns None for others."""
    mesh = extract_unique_domain(o)
    if mesh.ufl_cell() != ufl.pentatope or not mesh.is_piecewise_linear_simplex_domain():
        return original(self, o)
    # The centre c, seen from the first vertex, has c · e = |e|² / 2 for each edge e from there.
    J = self.jacobian(ufl.Jacobian(mesh))
    K = self.jacobian_inverse(ufl.JacobianInverse(mesh))
    rows, columns = map(range, J.ufl_shape)
    halves = [sum(J[i, a] ** 2 for i in rows) / 2 for a in columns]
    return ufl.sqrt(sum(sum(halves[a] * K[a, i] for a in columns) ** 2 for i in rows))


def register_elements() -> None:
    """Put our elements on pentatopes in FInAT's dispatch."""
    convert.register(FiniteElement, partial(_convert, convert.dispatch(FiniteElement)))


_LOWERING = "ufl.algorithms.apply_geometry_lowering:GeometryLoweringApplier"
PATCHES = [
    Patch("FIAT:ufc_cell", _ufc_cell),
    Patch("finat.quadrature:fiat_scheme", _quadrature),
    Patch("ufl:Cell.is_simplex", _is_simplex),
    Patch(f"{_LOWERING}.circumradius", _circumradius),
]

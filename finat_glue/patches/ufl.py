"""UFL: derivatives on curved cells, and the geometry of pentatopes."""

from collections.abc import Callable, Iterable
from typing import Any

import ufl
from ufl import Form, Integral
from ufl.algorithms import extract_type
from ufl.classes import Label
from ufl.core.expr import Expr
from ufl.domain import AbstractDomain, extract_domains, extract_unique_domain

from finat_glue.patches.fiat import PENTATOPES
from finat_glue.patches.installation import Feature, Patch
from finat_glue.patches.wrappers import elements_in

#: In the metadata of an integral, this protects its derivatives whatever its elements are.
KEEP_INDICES = "finat_glue_keep_indices"
#: As a factor, this does the same for an expression. It outlives derivatives, and costs nothing.
_MARK = ufl.variable(1.0)


def is_curved(o: Form | Integral | Expr) -> bool:
    """Return whether a form or an expression lives on a mesh whose cells may be curved."""
    domains = [o.ufl_domain()] if isinstance(o, Integral) else extract_domains(o)
    return not all(domain.is_piecewise_linear_simplex_domain() for domain in domains)


def protected(expression: Expr, mesh: AbstractDomain) -> Expr:
    """Return the same value, with derivatives that are right on curved cells for any element."""
    return expression if mesh.is_piecewise_linear_simplex_domain() else _MARK * expression


def _is_protected(integrals: Iterable[Integral]) -> bool:
    return any(KEEP_INDICES in each.metadata() and is_curved(each) for each in integrals)


def _is_curved_double_form(o: Form | Expr) -> bool:
    return is_curved(o) and (bool(elements_in(o)) or _MARK.label() in extract_type(o, Label))


CURVED_DERIVATIVES = Feature(
    "derivatives of double forms, and integrals over faces, on curved cells",
    (
        *(f"ufl.classes:{name}.__new__" for name in ("Grad", "Div", "Curl")),
        *(f"ufl.classes:{name}.__new__" for name in ("NablaGrad", "NablaDiv")),
        "ufl.classes:Form.__init__",
    ),
    # The operand of a derivative, or the integrals of a form. A bare derivative is still empty.
    lambda o: (
        _is_protected(o)
        if isinstance(o, list | tuple)
        else isinstance(o, Expr) and hasattr(o, "ufl_operands") and _is_curved_double_form(o)
    ),
)


def _simplify_indices(original: Callable[..., Form | Expr], o: Form | Expr) -> Form | Expr:
    """These optional passes confuse nested sums over one index, such as those in ∇∇(J⁻¹).

    That silently corrupts second derivatives of Piola-mapped functions on curved cells.
    """
    integrals = o.integrals() if isinstance(o, Form) else ()
    return o if _is_protected(integrals) or _is_curved_double_form(o) else original(o)


def _is_simplex(original: Callable[..., bool], self: ufl.Cell) -> bool:
    """UFL takes a pentatope for a curved cell, and so doubles the degree of every quadrature."""
    return self.cellname == "pentatope" or original(self)


def _circumradius(original: Callable[..., Expr], self: Any, o: Expr) -> Expr:
    """UFL has a formula for each cell up to the tetrahedron, and returns None for others."""
    mesh = extract_unique_domain(o)
    if mesh.ufl_cell() != ufl.pentatope or not mesh.is_piecewise_linear_simplex_domain():
        return original(self, o)
    # The centre c, seen from the first vertex, has c · e = |e|² / 2 for each edge e from there.
    J, K = self.jacobian(ufl.Jacobian(mesh)), self.jacobian_inverse(ufl.JacobianInverse(mesh))
    rows, columns = map(range, J.ufl_shape)
    halves = [sum(J[i, a] ** 2 for i in rows) / 2 for a in columns]
    return ufl.sqrt(sum(sum(halves[a] * K[a, i] for a in columns) ** 2 for i in rows))


_LOWERING = "ufl.algorithms.apply_geometry_lowering:GeometryLoweringApplier"
PATCHES = [
    *(
        Patch(f"ufl.algorithms.compute_form_data:{name}", _simplify_indices, CURVED_DERIVATIVES)
        for name in ("remove_component_tensors", "cancel_jacobian_products")
    ),
    Patch("ufl:Cell.is_simplex", _is_simplex, PENTATOPES),
    Patch(f"{_LOWERING}.circumradius", _circumradius, PENTATOPES),
]

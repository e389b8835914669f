"""UFL: derivatives on curved cells."""

from collections.abc import Callable, Iterable

import ufl
from ufl import Form, Integral
from ufl.algorithms import extract_type
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import Label
from ufl.core.expr import Expr
from ufl.domain import AbstractDomain, extract_domains

from finat_glue.elements.wrappers import elements_in
from finat_glue.hooks import Feature, Patch
from finat_glue.patches.bound_indices import with_distinct_sums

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
    if _is_protected(integrals) or _is_curved_double_form(o):
        return map_integrands(with_distinct_sums, o)
    return original(o)


PATCHES = [
    Patch(f"ufl.algorithms.compute_form_data:{name}", _simplify_indices, CURVED_DERIVATIVES)
    for name in ("remove_component_tensors", "cancel_jacobian_products")
]

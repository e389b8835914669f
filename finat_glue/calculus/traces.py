"""The normal in the trace of a field, and the error for a trace that is used inside the cells."""

from collections.abc import Callable
from typing import Any

import ufl
from ufl.algorithms import extract_type
from ufl.classes import FacetNormal, Label
from ufl.core.expr import Expr
from ufl.domain import AbstractDomain

from finat_glue.hooks import FirstUse, Patch

_MARK = ufl.variable(1.0)


def facet_normal(mesh: AbstractDomain) -> Expr:
    """Return the normal, with a factor 1 by which it is known as that of a trace."""
    _install_explanations()
    return _MARK * FacetNormal(mesh)


def _explain(value: Expr | ufl.Integral) -> None:
    # In ds_cell the normal has become an expression on the cell.
    if extract_type(value, FacetNormal) and _MARK.label() in extract_type(value, Label):
        raise ValueError(
            "DoubleFormField.trace() is the tangential part on a facet, so it needs ds, dS or "
            "ds_cell. For the trace of a matrix, use contraction()."
        )


def _form_data(original: Callable[..., Any], form: ufl.Form, *rest: Any, **options: Any) -> Any:
    """UFL would speak of a ReferenceNormal, which the user never wrote."""
    try:
        return original(form, *rest, **options)
    except ValueError:
        for integral in form.integrals_by_type("cell"):
            _explain(integral)
        raise


def _interpolation(
    original: Callable[..., Any], expression: Expr, *rest: Any, **options: Any
) -> Any:
    """TSFC would fail an assertion."""
    try:
        return original(expression, *rest, **options)
    except AssertionError:
        _explain(expression)
        raise


_install_explanations = FirstUse(
    [
        Patch("tsfc.ufl_utils:compute_form_data", _form_data, None),
        Patch("tsfc.driver:compile_expression_dual_evaluation", _interpolation, None),
    ]
)

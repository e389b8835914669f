"""TSFC: the expressions that it interpolates."""

from collections.abc import Callable

from finat.ufl import FiniteElementBase
from ufl.core.expr import Expr
from ufl.domain import AbstractDomain, extract_unique_domain

from finat_glue.elements.pullbacks import DoubleFormPullback
from finat_glue.hooks import Patch


def _apply_mapping(
    original: Callable[..., Expr],
    expression: Expr,
    element: FiniteElementBase,
    domain: AbstractDomain,
) -> Expr:
    """TSFC inverts only the pullbacks on a fixed list of names."""
    pullback = element.pullback
    if not isinstance(pullback, DoubleFormPullback):
        return original(expression, element, domain)
    mesh = extract_unique_domain(expression) or domain
    if domain is not None and mesh != domain:
        raise NotImplementedError("The expression and the space must be on one mesh here.")
    shape = pullback.physical_value_shape(element, mesh)
    if expression.ufl_shape != shape:
        raise ValueError(
            f"Cannot interpolate a value of shape {expression.ufl_shape} into {shape}."
        )
    return pullback.apply_inverse(expression, mesh)


PATCHES = [Patch("tsfc.ufl_utils:apply_mapping", _apply_mapping)]

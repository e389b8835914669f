"""Every place where this package replaces a part of another library.

Each replacement acts only on double-form elements and hands all others to the original. If the
original no longer has the expected parameters, importing the package fails.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Any

import firedrake
import firedrake.mg.kernels
import gem.optimise
import tsfc.driver
import tsfc.ufl_utils
from finat.finiteelementbase import FiniteElementBase as FinatElement
from finat.ufl import EnrichedElement, FiniteElementBase, TensorElement, VectorElement
from ufl import Form
from ufl.algorithms import extract_type
from ufl.classes import FormArgument
from ufl.core.expr import Expr
from ufl.domain import AbstractDomain, extract_domains, extract_unique_domain
from ufl.pullback import AbstractPullback

from finat_glue.checkpoints import restore_from_nodal_values
from finat_glue.curvature.faces import FaceRule
from finat_glue.families import Family, family_of
from finat_glue.finat_element import MEMBER_INDEX, holds_double_forms
from finat_glue.pullbacks import DoubleFormPullback, UnorientedDoubleContravariantPiola

_UNORIENTED = UnorientedDoubleContravariantPiola()


def apply() -> None:
    """Install the replacements."""
    for module in (tsfc.ufl_utils, tsfc.driver):
        _replace(module, "apply_mapping", _apply_mapping)
    _replace(FiniteElementBase, "is_cellwise_constant", _is_cellwise_constant)
    _replace(FiniteElementBase, "pullback", _pullback)
    _replace(firedrake.CheckpointFile, "_project_function_for_checkpointing", _checkpoint_copy)
    _replace(gem.optimise, "_select_expression", _select_expression)
    _replace(firedrake.mg.kernels, "_make_element_key", _transfer_kernel_key)
    _replace(firedrake.mg.kernels, "_make_kernel_args", _transfer_kernel_arguments)
    for module in (tsfc.ufl_utils, import_module("ufl.algorithms.compute_form_data")):
        for name in ("remove_component_tensors", "cancel_jacobian_products"):
            _replace(module, name, _simplify_indices)


def _replace(owner: Any, name: str, replacement: Callable[..., Any]) -> None:
    """Replace a function or property by `replacement`, whose first argument is the original."""
    attribute = inspect.getattr_static(owner, name, None)
    original = attribute.fget if isinstance(attribute, property) else attribute
    expected = list(inspect.signature(replacement).parameters)[1:]
    if not callable(original) or list(inspect.signature(original).parameters) != expected:
        raise ImportError(
            f"finat_glue needs {owner.__name__}.{name}({', '.join(expected)}), which this version "
            "of Firedrake lacks. Use Firedrake 2026.10."
        )

    @wraps(original)
    def patched(*args: Any, **kwargs: Any) -> Any:
        return replacement(original, *args, **kwargs)

    setattr(owner, name, property(patched) if isinstance(attribute, property) else patched)


def _family(element: FiniteElementBase) -> Family | None:
    if isinstance(element, VectorElement | TensorElement):
        element = element.sub_elements[0]
    return family_of(element)


def _involves_family(element: FiniteElementBase) -> bool:
    parts = element._elements if isinstance(element, EnrichedElement) else element.sub_elements
    return family_of(element) is not None or any(map(_involves_family, parts))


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


def _is_cellwise_constant(
    original: Callable[..., bool], self: FiniteElementBase, component: Any = None
) -> bool:
    """finat.ufl calls all of degree 0 constant, which drops the gradient on curved cells."""
    return original(self, component) and family_of(self) is None


def _pullback(
    original: Callable[..., AbstractPullback], self: FiniteElementBase
) -> AbstractPullback:
    """UFL's double contravariant map asks for orientations that cancel, and may not exist."""
    family = _family(self)
    if family and family.proxy.rotate == "both" and self.mapping() == family.proxy.mapping:
        return _UNORIENTED
    return original(self)


def _simplify_indices(original: Callable[..., Form | Expr], o: Form | Expr) -> Form | Expr:
    """These optional passes of UFL confuse the summation indices in ∇∇(J⁻¹).

    That silently corrupts second derivatives of Piola-mapped functions on curved cells.
    """
    if all(domain.is_piecewise_linear_simplex_domain() for domain in extract_domains(o)):
        return original(o)
    integrals = o.integrals() if isinstance(o, Form) else ()
    rules = [integral.metadata().get("quadrature_rule") for integral in integrals]
    elements = [field.ufl_element() for field in extract_type(o, FormArgument)]
    if any(isinstance(rule, FaceRule) for rule in rules) or any(map(_involves_family, elements)):
        return o
    return original(o)


def _select_expression(
    original: Callable[..., gem.Node], expressions: list[gem.Node], index: gem.VariableIndex
) -> gem.Node:
    """GEM has no rule to merge the tables of several facets inside a sum over an index."""
    first = expressions[0]
    if isinstance(first, gem.IndexSum) and first.multiindex[0].name == MEMBER_INDEX:
        summands = [expression.children[0] for expression in expressions]
        return gem.IndexSum(original(summands, index), first.multiindex)
    return original(expressions, index)


def _transfer_kernel_key(original: Callable[..., tuple], element: FinatElement) -> tuple:
    """Multigrid caches its kernels by the layout of the unknowns, which many spaces share."""
    return original(element) + ((element,) if holds_double_forms(element) else ())


def _transfer_kernel_arguments(
    original: Callable[..., str], kernel: Any, element: FinatElement, *args: str
) -> str:
    """Multigrid passes no point at degree 0, but the pullback on a curved cell needs one."""
    listed = original(kernel, element, *args)
    if holds_double_forms(element) and element.degree == 0 and kernel.tabulations:
        return f"{listed}, {args[-1]}"
    return listed


def _checkpoint_copy(
    original: Callable[..., None],
    self: firedrake.CheckpointFile,
    f: firedrake.Function,
    _f: firedrake.Function,
    method: str,
) -> None:
    """Firedrake projects to and from a discontinuous space, which loses data on curved cells."""
    if _family(_f.ufl_element()):
        f.interpolate(_f)
    elif _family(f.ufl_element()):
        restore_from_nodal_values(f, _f)
    else:
        original(self, f, _f, method)

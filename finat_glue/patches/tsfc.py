"""TSFC: the expressions that it interpolates, and its kernels in four dimensions."""

from collections.abc import Callable
from typing import Any

import loopy
import ufl
from finat.ufl import FiniteElementBase
from ufl.core.expr import Expr
from ufl.domain import AbstractDomain, extract_unique_domain
from ufl.functionspace import BaseFunctionSpace

from finat_glue.elements.pullbacks import DoubleFormPullback
from finat_glue.patches.fiat import PENTATOPES
from finat_glue.patches.installation import Feature, Patch
from finat_glue.patches.pyop2 import ALIGNMENT
from finat_glue.patches.wrappers import elements_in

INTERPOLATION = Feature(
    "interpolation into double forms whose pullback UFL lacks",
    ("firedrake.interpolation:Interpolate.__init__",),
    lambda space: (
        isinstance(space, BaseFunctionSpace)
        and any(isinstance(leaf.pullback, DoubleFormPullback) for leaf in elements_in(space))
    ),
)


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


def _aligned(builder: Any, program: loopy.TranslationUnit) -> loopy.TranslationUnit:
    """With AVX-512, GCC 12 may load from a local array as if it were aligned, and so crash.

    The 6-by-6 arrays of four dimensions provoke that. Here they are aligned in fact.
    """
    if all(mesh.ufl_cell() != ufl.pentatope for mesh in builder.domain_integral_type_map):
        return program
    kernel = program.default_entrypoint
    temporaries = {
        name: variable.copy(alignment=ALIGNMENT) if variable.shape else variable
        for name, variable in kernel.temporary_variables.items()
    }
    return program.with_kernel(kernel.copy(temporary_variables=temporaries))


def _form_kernel(
    original: Callable[..., Any], self: Any, name: str, ctx: dict, log: bool = False
) -> Any:
    kernel = original(self, name, ctx, log)
    if kernel is not None and kernel.ast is not None:
        kernel.ast = _aligned(self, kernel.ast)
    return kernel


def _interpolation_kernel(
    original: Callable[..., Any],
    self: Any,
    impero_c: Any,
    index_names: dict,
    needs_external_coords: bool,
    log: bool = False,
    name: str | None = None,
) -> Any:
    kernel = original(self, impero_c, index_names, needs_external_coords, log, name)
    return kernel._replace(ast=_aligned(self, kernel.ast))


_BUILDERS = "tsfc.kernel_interface.firedrake_loopy"
PATCHES = [
    Patch(f"{_BUILDERS}:KernelBuilder.construct_kernel", _form_kernel, PENTATOPES),
    Patch(
        f"{_BUILDERS}:ExpressionKernelBuilder.construct_kernel", _interpolation_kernel, PENTATOPES
    ),
    Patch("tsfc.ufl_utils:apply_mapping", _apply_mapping, INTERPOLATION),
]

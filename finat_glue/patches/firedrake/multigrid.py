"""Firedrake's transfers between the levels of a mesh hierarchy."""

from collections.abc import Callable
from typing import Any

from finat.finiteelementbase import FiniteElementBase as FinatElement

from finat_glue.patches.installation import Feature, Patch
from finat_glue.patches.wrappers import elements_in, holds_double_forms

MULTIGRID = Feature(
    "multigrid transfers of double forms",
    tuple(
        f"firedrake.mg.kernels:{name}_kernel"
        for name in ("prolong", "prolong_matrix", "restrict", "inject")
    ),
    lambda argument: bool(elements_in(argument)),
)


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


PATCHES = [
    Patch("firedrake.mg.kernels:_make_element_key", _transfer_kernel_key, MULTIGRID),
    Patch("firedrake.mg.kernels:_make_kernel_args", _transfer_kernel_arguments, MULTIGRID),
]

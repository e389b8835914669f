"""Firedrake's transfers between the levels of a mesh hierarchy."""

import re
from collections.abc import Callable
from typing import Any

import ufl
from finat.finiteelementbase import FiniteElementBase as FinatElement
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mg import kernels

from finat_glue.elements.wrappers import elements_in, holds_double_forms
from finat_glue.hooks import Patch


def _transfer_kernel_key(original: Callable[..., tuple], element: FinatElement) -> tuple:
    """Multigrid caches its kernels by the layout of the unknowns, which many spaces share."""
    return (*original(element), element)


def _node_map_key(
    original: Callable[..., tuple], Vc: Any, Vf: Any, needs_coarse_entity_dofs: bool = True
) -> tuple:
    """So it does its maps, but DG reorders the unknowns of a turned cell, and we do not."""
    ours = tuple(bool(elements_in(V)) for V in (Vc, Vf))
    return original(Vc, Vf, needs_coarse_entity_dofs) + (ours if any(ours) else ())


def _transfer_kernel_arguments(
    original: Callable[..., str], kernel: Any, element: FinatElement, *args: str
) -> str:
    """Multigrid passes no point at degree 0, but the pullback on a curved cell needs one."""
    listed = original(kernel, element, *args)
    needs_a_point = element.degree == 0 and kernel.tabulations and holds_double_forms(element)
    return f"{listed}, {args[-1]}" if needs_a_point else listed


def _with_orientations(kernel: Any) -> Any:
    """These integers are declared as scalars, which reads another cell's or does not compile."""
    kernel.code = re.sub(r"PetscScalar (\*co\b)", r"int32_t \1", kernel.code)
    return kernel


def _prolongation(original: Callable[..., Any], expression: Any, Vf: Any) -> Any:
    return _with_orientations(original(expression, Vf))


def _prolongation_matrix(original: Callable[..., Any], Vc: Any, Vf: Any) -> Any:
    return _with_orientations(original(Vc, Vf))


def _restriction(original: Callable[..., Any], Vf: Any, Vc: Any) -> Any:
    return _with_orientations(original(Vf, Vc))


def _injection_kernel(original: Callable[..., tuple], Vf: Any, Vc: Any) -> tuple:
    """Where all unknowns lie inside the cells, multigrid averages them as if they were DG's."""
    if not elements_in(Vf):
        return original(Vf, Vc)
    return kernels.prolong_kernel(ufl.Coefficient(Vf), Vc), False


def _samples(original: Callable[..., WithGeometry], self: WithGeometry) -> WithGeometry:
    """Two cells share their samples on a facet, which is right only if they share the trace."""
    space = original(self)
    mesh = self.mesh()
    is_broken = "BrokenElement" in repr(self.ufl_element())
    if elements_in(self) and (is_broken or mesh.geometric_dimension > mesh.topological_dimension):
        return space.broken_space()
    return space


PATCHES = [
    Patch("firedrake.functionspaceimpl:WithGeometryBase.quadrature_space", _samples),
    Patch("firedrake.mg.kernels:inject_kernel", _injection_kernel),
    Patch("firedrake.mg.kernels:_make_element_key", _transfer_kernel_key),
    Patch("firedrake.mg.utils:_cache_key", _node_map_key),
    Patch("firedrake.mg.kernels:_make_kernel_args", _transfer_kernel_arguments),
    Patch("firedrake.mg.kernels:prolong_kernel", _prolongation),
    Patch("firedrake.mg.kernels:prolong_matrix_kernel", _prolongation_matrix),
    Patch("firedrake.mg.kernels:restrict_kernel", _restriction),
]

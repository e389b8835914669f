"""Firedrake's preconditioners that go by the name of a family."""

from collections.abc import Callable
from typing import Any

import firedrake
from firedrake import FiniteElement, PETSc

from finat_glue.elements.families import FAMILIES
from finat_glue.elements.wrappers import elements_in
from finat_glue.hooks import Patch


def _is_trimmed(element: FiniteElement) -> bool:
    """Trimming a factor of degree 0 takes nothing away, whatever the name says."""
    return FAMILIES[element.family()].specification(element.degree()).trimmed is not None


def _has_our_full_flux(pc: object) -> bool:
    if not isinstance(pc, PETSc.PC) or pc.getOperators()[1].getType() != "python":
        return False
    form = getattr(pc.getOperators()[1].getPythonContext(), "a", None)
    spaces = () if form is None else form.arguments()[0].function_space()
    fluxes = (each for space in spaces if space.value_shape for each in elements_in(space))
    return not all(map(_is_trimmed, fluxes))


def _initialize(original: Callable[..., None], self: Any, pc: PETSc.PC) -> None:
    """It takes every flux but "BDM" for a trimmed one, whose traces have one degree less."""
    if not _has_our_full_flux(pc):
        original(self, pc)
        return
    make_space = firedrake.FunctionSpace

    def with_full_traces(mesh: Any, family: Any, degree: Any = None, **options: Any) -> Any:
        return make_space(mesh, family, degree + 1 if family == "HDiv Trace" else degree, **options)

    # The method imports this name when it runs, and offers no other way in.
    firedrake.FunctionSpace = with_full_traces
    try:
        original(self, pc)
    finally:
        firedrake.FunctionSpace = make_space


#: The names of the full and of the trimmed space.
CLASSICAL = {"covariant Piola": ("N2curl", "N1curl"), "contravariant Piola": ("BDM", "RT")}


def _potentials(original: Callable[..., Any], ele: Any) -> Any:
    """Only under its classical name does a space of full polynomials get the right potentials."""
    if ele.family() in FAMILIES:
        if ele.mapping() not in CLASSICAL:
            raise ValueError(f"HiptmairPC needs vector fields, not {ele.family()}.")
        ele = FiniteElement(CLASSICAL[ele.mapping()][_is_trimmed(ele)], ele.cell, ele.degree())
    return original(ele)


PATCHES = [
    Patch("firedrake:HybridizationPC.initialize", _initialize),
    Patch("firedrake.preconditioners.hiptmair:curl_to_grad", _potentials),
    Patch("firedrake.preconditioners.hiptmair:div_to_curl", _potentials),
]

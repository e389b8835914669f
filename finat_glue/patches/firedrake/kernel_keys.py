"""Firedrake: the key under which it caches the kernel of an interpolation."""

from collections.abc import Callable
from typing import Any

from ufl.domain import extract_domains

from finat_glue.hooks import Patch


def _compile_expression(original: Callable[..., Any], comm: Any, *args: Any, **kwargs: Any) -> Any:
    """The key knows the mesh only through the expression, and a constant names none.

    So a curved mesh would get the kernel of a straight one, with the wrong pullback.
    """
    interpolation, element = args
    if not element.pullback.is_identity and not extract_domains(interpolation.argument_slots()[1]):
        coordinates = repr(kwargs["domain"].ufl_coordinate_element())
        kwargs["parameters"] = {**(kwargs["parameters"] or {}), "coordinates": coordinates}
    return original(comm, *args, **kwargs)


PATCHES = [Patch("firedrake.interpolation:compile_expression", _compile_expression)]

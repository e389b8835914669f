"""The hooks for four dimensions, and the elements and meshes whose first use installs them."""

from collections.abc import Callable
from typing import Any

import ufl
from firedrake import MeshGeometry

from finat_glue.elements.families import FAMILIES
from finat_glue.four_dimensions import forms, hierarchy, kernels, points, topology
from finat_glue.hooks import FirstUse, Patch

install_pentatopes = FirstUse(
    [patch for module in (forms, kernels, topology) for patch in module.PATCHES],
    forms.register_elements,
)
_install_points = FirstUse(points.PATCHES)


def _description(
    original: Callable[..., tuple], family: str, cell: Any, order: Any, form_degree: Any
) -> tuple:
    """finat.ufl gives each axis of a value the cell's dimension, but a 2-form has 6 components."""
    if cell == ufl.pentatope:
        install_pentatopes()
    name, short_name, degree, shape, *others = original(family, cell, order, form_degree)
    return (
        name,
        short_name,
        degree,
        FAMILIES[name].proxy.shape if name in FAMILIES else shape,
        *others,
    )


def _new_geometry(original: Callable[..., None], self: MeshGeometry, coordinates: Any) -> None:
    """A mesh of any dimension may have many coordinates."""
    original(self, coordinates)
    if self.geometric_dimension > points.MAX_RTREE_COORDINATES:
        _install_points()


PATCHES = [
    Patch("finat.ufl.finiteelement:canonical_element_description", _description),
    Patch("firedrake.mesh:MeshGeometry.__init__", _new_geometry),
    hierarchy.PATCH,
]

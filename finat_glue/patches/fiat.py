"""FIAT: the reference cell of a pentatope."""

from collections.abc import Callable
from typing import Any

from FIAT.reference_element import Cell

from finat_glue.elements.pentatope import CELL
from finat_glue.patches.installation import Feature, Patch
from finat_glue.patches.petsc.plex import PentatopePlex

PENTATOPES = Feature(
    "four-dimensional meshes",
    ("firedrake.mesh:MeshTopology.__init__",),
    lambda plex: isinstance(plex, PentatopePlex),
)


def _ufc_cell(original: Callable[..., Cell], cell: Any, dtype: Any = None) -> Cell:
    """FIAT's cells stop at the tetrahedron."""
    name = cell if isinstance(cell, str) else cell.cellname
    return CELL if name == "pentatope" else original(cell, dtype)


PATCHES = [Patch("FIAT:ufc_cell", _ufc_cell, PENTATOPES)]

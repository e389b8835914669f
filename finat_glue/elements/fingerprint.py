"""What tells the kernels of an element from those of an earlier release under the same name."""

from functools import cache
from hashlib import sha256
from pathlib import Path

import numpy as np

import fiat_doubleforms
from fiat_doubleforms import simplex
from fiat_doubleforms.elements.cells import Array
from finat_glue.elements.families import Family


@cache
def fingerprint(family: Family, degree: int, variant: str | None) -> str:
    """Return a text that changes with the basis, its order, its functionals or their wrappers."""
    element = family.fiat_element(simplex(family.proxy.dim), degree, variant)
    arrays = element.get_coeffs(), *(block.weights for block in element.dual.blocks.values())
    numbers = [_summary(array) for array in (*arrays, element.dual.points)]
    return sha256(
        repr((numbers, element.entity_dofs(), source_fingerprint())).encode()
    ).hexdigest()[:16]


def _summary(array: Array) -> str:
    """One generic combination of the entries, rounded so that all machines agree on it."""
    scale = abs(array).max()
    return f"{scale:.6e} {np.sin(np.arange(1, array.size + 1)) @ array.ravel() / scale:.7f}"


@cache
def source_fingerprint() -> str:
    """Return a text that changes with any of our code. No list of files could follow a move."""
    packages = Path(fiat_doubleforms.__file__).parent, Path(__file__).parents[1]
    paths = [path for package in packages for path in sorted(package.rglob("*.py"))]
    return sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]

"""The pages that come from the code: the gallery of elements, and the reference."""

from importlib import import_module
from inspect import isclass, isfunction
from itertools import product
from pathlib import Path

import numpy as np

from fiat_doubleforms import (
    DoubleFormElement,
    plot_basis,
    simplex,
    summands,
)
from fiat_doubleforms.__main__ import classical_name, trimmed_name, unknowns
from fiat_doubleforms.elements.proxies import Factor, Proxy
from fiat_doubleforms.elements.specification import Specification

PACKAGES = "fiat_doubleforms", "finat_glue", "finat_glue.curvature", "finat_glue.structures"
FACES = "vertex", "edge", "triangle", "tetrahedron", "pentatope"
GALLERY = """# Gallery of elements

Each family (p, q, m) has its unknowns on the faces of a cell. The tables count those inside *one*
face of each kind. *Continuous* is what two cells share on their facet, with its tangents t and its
normal n. The families with p < q are the transposes of those shown.

The pictures come from `plot_basis`, and show the functions of one face of each kind, at the lowest
degree. That face is yellow. A scalar is a disc, and a vector an arrow. A matrix has a stroke along
each eigenvector of its symmetric part, red if positive and blue if negative. The skew part
is green.

Each family is followed by its trimmed spaces, unless they all equal full ones. In a transpose, left
and right change places.
"""


def api() -> str:
    lines = ["Reference", "=========", "", "Every public name, from its docstring.", ""]
    for package in PACKAGES:
        module = import_module(package)
        lines += [f"``{package}``", "-" * (len(package) + 4), "", f".. automodule:: {package}", ""]
        for name in module.__all__:
            thing = getattr(module, name)
            if (home := thing.__module__.split(".")[0]) != package.split(".")[0]:
                lines += [f"This package also has :class:`{home}.{name}`.", ""]
            elif isclass(thing):
                # Our own base classes are not public, but their methods are.
                others = [
                    c.__name__ for c in thing.__mro__ if not c.__module__.startswith(PACKAGES)
                ]
                options = [
                    "   :members:",
                    "   :undoc-members:",
                    f"   :inherited-members: {','.join(others)}",
                ]
                lines += [f".. autoclass:: {name}", *options, ""]
            elif isfunction(thing):
                lines += [f".. autofunction:: {name}", ""]
            else:
                text = type(thing).__doc__ or ""
                lines += [
                    f".. data:: {name}",
                    "",
                    *(f"   {each.strip()}" for each in text.splitlines()),
                    "",
                ]
    return "\n".join(lines)


def gallery(folder: Path) -> str:
    """Return the page, and put its pictures in the folder."""
    lines = [GALLERY]
    for dim in (2, 3, 4):
        lines += [f"## {dim}D", ""]
        for p, q in product(range(dim + 1), repeat=2):
            for m in summands(dim, p, q) if p >= q else ():
                lines += _family(dim, p, q, m, folder)
    return "\n".join(lines)


def _family(dim: int, p: int, q: int, m: int, folder: Path) -> list[str]:
    least = int(m == q and p + q != dim)
    name = classical_name(dim, p, q, m)
    shape = " × ".join(map(str, Proxy(dim, p, q).shape)) or "scalar"
    lines = [
        f"### ({p},{q},{m}) in {dim}D{f': {name}' * bool(name)}",
        "",
        f"Shape of the values: {shape}. Continuous: {_continuity(dim, p, q, m)}.",
        "",
        *_table(dim, range(least, least + 3), p, q, m, None),
        *_picture(dim, least, p, q, m, None, folder),
    ]
    return lines + _trimmed_families(dim, p, q, m, folder)


def _trimmed_families(dim: int, p: int, q: int, m: int, folder: Path) -> list[str]:
    """Sides with the same numbers of unknowns share a table, and the first has the picture."""
    degrees = range(1, 4)
    alike: dict[tuple[str, ...], list[str]] = {}
    for side in ("left", "right", "both"):
        alike.setdefault(tuple(_table(dim, degrees, p, q, m, side)), []).append(side)
    lines = []
    for table, sides in alike.items():
        specs = [Specification.checked(dim, r, p, q, m, trimmed=sides[0]) for r in degrees]
        if new := [spec.degree for spec in specs if spec.trimmed]:
            name = trimmed_name(dim, new[0], p, q, m, sides[0])
            options = " or ".join(f'`trimmed="{side}"`' for side in sides)
            lines += [f"With {options}{f' ({name})' * bool(name)}:", "", *table]
            lines += _picture(dim, new[0], p, q, m, sides[0], folder)
    return lines


def _table(dim: int, degrees: range, p: int, q: int, m: int, trimmed: str | None) -> list[str]:
    rows = ([degree, *unknowns(dim, degree, p, q, m, trimmed)] for degree in degrees)
    return [
        f"| degree | {' | '.join(FACES[: dim + 1])} | whole cell |",
        "|---" * (dim + 3) + "|",
        *(f"| {' | '.join(map(str, row))} |" for row in rows),
        "",
    ]


def _picture(
    dim: int, degree: int, p: int, q: int, m: int, trimmed: str | None, folder: Path
) -> list[str]:
    if dim > 3:
        return []
    element = DoubleFormElement(simplex(dim), degree, p, q, m, trimmed=trimmed)
    picture = f"{dim}{p}{q}{m}{trimmed or ''}.png"
    first = np.concatenate([faces[0] for faces in element.entity_dofs().values()])
    plot_basis(element, first.astype(int).tolist()).savefig(folder / picture, dpi=90)
    kind = f"({p},{q},{m}), trimmed {trimmed}," if trimmed else f"({p},{q},{m})"
    return [f"![Basis functions of {kind} of degree {degree}]({picture})", ""]


def _continuity(dim: int, p: int, q: int, m: int) -> str:
    if p + m == dim:
        return "nothing"
    sides = {Factor.SCALAR: "", Factor.COVECTOR: "t", Factor.FLUX: "n"}
    left, right = (sides.get(factor) for factor in Proxy(dim, p, q).factors)
    if left is None or right is None:
        return "the values on tangent vectors"
    return f"{left}·φ{right}" if left else "the value"

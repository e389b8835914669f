"""The UFL families, one for each dimension and space.

Checkpoints store the family names, so they must never change.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations, product

import finat.ufl
import ufl
from FIAT.reference_element import Simplex
from finat.element_factory import supported_elements
from finat.fiat_elements import FiatElement
from finat.ufl.elementlist import register_alias, register_element
from finat.ufl.finiteelementbase import supported_pullbacks
from ufl.sobolevspace import SobolevSpace

from fiat_doubleforms import DoubleFormElement, summands
from fiat_doubleforms.algebra.dimensions import SIDES
from fiat_doubleforms.elements.cells import FIAT_MAX_DIMENSION
from fiat_doubleforms.elements.element import ProductBasisElement
from fiat_doubleforms.elements.proxies import Proxy
from fiat_doubleforms.elements.specification import Specification, rotations
from finat_glue.elements.finat_element import wrap
from finat_glue.elements.pullbacks import CompoundPullback, DoubleFormPullback

CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron", 4: "pentatope"}

SOBOLEV_SPACES = {
    "identity": ufl.H1,
    "covariant Piola": ufl.HCurl,
    "contravariant Piola": ufl.HDiv,
    "double covariant Piola": ufl.HEin,
    "double contravariant Piola": ufl.HDivDiv,
    "covariant contravariant Piola": ufl.HCurlDiv,
}
#: For the traces that UFL has no name for. In L2, its `exterior_derivative` would do nothing.
OTHER_TRACES = SobolevSpace("HDoubleForm", [ufl.L2])


@dataclass(frozen=True)
class Family:
    """The spaces of all degrees with one proxy and one choice of summands and of trimming."""

    proxy: Proxy
    summands: tuple[int, ...]
    trimmed: str | None = None

    @property
    def name(self) -> str:
        """For instance ``DoubleForm2D(1,1,0+1,left)`` or ``DoubleForm3D(1,0,0,trimmed=left)``."""
        return self.alias.replace("(", f"{self.proxy.dim}D(")

    @property
    def alias(self) -> str:
        """The name without the dimension, which the cell then supplies."""
        parts = [self.proxy.p, self.proxy.q, "+".join(map(str, self.summands)), self.proxy.rotate]
        parts.append(self.trimmed and f"trimmed={self.trimmed}")
        return f"DoubleForm({','.join(str(part) for part in parts if part is not None)})"

    @property
    def has_compound_pullback(self) -> bool:
        """Whether the family is four-dimensional and has a factor that UFL cannot map."""
        return self.proxy.dim > FIAT_MAX_DIMENSION and max(self.proxy.p, self.proxy.q) > 1

    @property
    def mapping(self) -> str:
        """The name under which finat.ufl finds the pullback."""
        if self.has_compound_pullback:
            return f"({self.proxy.p},{self.proxy.q}) compound Piola"
        return self.proxy.mapping

    def alias_in(self, dim: int) -> str:
        """Name the same forms in another dimension. In a lower one they are the traces."""
        p = self.proxy.p
        q = self.proxy.q
        kept = tuple(m for m in self.summands if max(p, q) <= dim and m in summands(dim, p, q))
        if not kept:
            raise ValueError(f"The forms of {self.name} vanish in dimension {dim}.")
        return Family(Proxy(dim, p, q), kept, self.trimmed).alias

    def resolve(self, _: str, dim: int, degree: int, form_degree: None) -> tuple[str, int]:
        """Turn the alias into the name; the arguments are those of finat.ufl's aliases."""
        family = replace(self, proxy=replace(self.proxy, dim=dim))
        family.specification(degree)
        return family.name, int(degree)

    def specification(self, degree: int) -> Specification:
        """Return the space of this degree, or say why there is none."""
        proxy = self.proxy
        return Specification.checked(
            proxy.dim, degree, proxy.p, proxy.q, self.summands, None, proxy.rotate, self.trimmed
        )

    def create(
        self, cell: Simplex, degree: int, variant: str | None = None, quad_scheme: str | None = None
    ) -> FiatElement:
        """Build the FInAT element; the arguments are those of FInAT's element factory."""
        if quad_scheme is not None:
            raise ValueError("Double forms take no quad_scheme; use variant='integral(k)'.")
        return wrap(self.fiat_element(cell, degree, variant))

    @lru_cache(maxsize=16)  # noqa: B019 - families live as long as the process
    def fiat_element(self, cell: Simplex, degree: int, variant: str | None) -> DoubleFormElement:
        """Build the FIAT element, once for both its fingerprint and its wrapper."""
        p = self.proxy.p
        q = self.proxy.q
        options = {"variant": variant, "rotate": self.proxy.rotate, "trimmed": self.trimmed}
        kind = ProductBasisElement if self.proxy.dim > FIAT_MAX_DIMENSION else DoubleFormElement
        return kind(cell, degree, p, q, self.summands, **options)


def _all_families() -> Iterator[Family]:
    for dim in CELLS:
        for p, q in product(range(dim + 1), repeat=2):
            valid = summands(dim, p, q)
            for count, rotate in product(range(1, len(valid) + 1), rotations(dim, p, q)):
                for chosen, trimmed in product(combinations(valid, count), SIDES):
                    yield Family(Proxy(dim, p, q, rotate), chosen, trimmed)


FAMILIES = {family.name: family for family in _all_families()}


def register() -> None:
    """Make the families known to finat.ufl and FInAT."""
    for name, family in FAMILIES.items():
        proxy = family.proxy
        sobolev_space = SOBOLEV_SPACES.get(proxy.mapping, OTHER_TRACES if proxy.shape else ufl.L2)
        register_element(
            name,
            None,
            len(proxy.shape),
            sobolev_space,
            family.mapping,
            (0, None),
            [CELLS[proxy.dim]],
        )
        register_alias(family.alias, family.resolve)
        supported_elements[name] = family.create
        if family.has_compound_pullback:
            supported_pullbacks[family.mapping] = CompoundPullback(proxy.p, proxy.q)
        elif proxy.mapping not in supported_pullbacks:
            supported_pullbacks[proxy.mapping] = DoubleFormPullback(*proxy.factors)


def double_form_element(
    cell: ufl.AbstractCell | str,
    degree: int,
    p: int,
    q: int,
    m: int | Sequence[int],
    *,
    variant: str | None = None,
    rotate: str | None = None,
    trimmed: str | None = None,
) -> finat.ufl.FiniteElement:
    """Return the UFL element for P_degree Λ^{p,q}_m on a simplex of dimension 1 to 4.

    The other arguments are those of `fiat_doubleforms.DoubleFormElement`.
    """
    cell = ufl.as_cell(cell)
    if cell.cellname not in CELLS.values():
        raise ValueError(
            f"Double-form spaces exist only on simplices, not on {cell.cellname} cells. "
            "Use a mesh of intervals, triangles, tetrahedra or pentatopes that is not extruded."
        )
    dim = cell.topological_dimension
    spec = Specification.checked(dim, degree, p, q, m, variant, rotate, trimmed)
    family = Family(Proxy(spec.dim, spec.p, spec.q, rotate), spec.summands, trimmed)
    return finat.ufl.FiniteElement(family.name, cell, int(degree), variant=variant)

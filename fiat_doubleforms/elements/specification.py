"""The arguments that name an element, checked before anything is built."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import comb

from fiat_doubleforms.algebra.arguments import natural
from fiat_doubleforms.algebra.dimensions import (
    SIDES,
    interior_dimension,
    require_trimming,
    space_dimension,
)
from fiat_doubleforms.algebra.existence import require_space

MAX_DIMENSION = 8
MAX_DEGREE = 12
MAX_DOFS = 3000
MAX_EXTRA_QUADRATURE = 30
#: Curvature takes two derivatives of the moments' errors, and may gain an order on regular meshes.
#: The fourth degree is for coarse meshes.
DEFAULT_EXTRA_QUADRATURE = 4
#: Floating-point numbers in the largest array of an element.
MAX_TABLE_SIZE = 10**8


@dataclass(frozen=True)
class Specification:
    """A finite element that exists and is within the size limits."""

    dim: int
    degree: int
    p: int
    q: int
    summands: tuple[int, ...]
    #: "integral", "bubble" or "geometric"; inside the package also "scalar".
    functionals: str
    extra_quadrature: int
    rotate: str | None
    trimmed: str | None

    @classmethod
    def checked(
        cls,
        dim: int,
        degree: int,
        p: int,
        q: int,
        m: int | Sequence[int],
        variant: str | None = None,
        rotate: str | None = None,
        trimmed: str | None = None,
    ) -> Specification:
        """Return the specification, or raise a ValueError that says what would be valid.

        A trimmed space that equals a full one is specified as that, perhaps of one degree less.
        """
        require_trimming(natural("degree", degree), trimmed)
        chosen = require_space(dim, degree, p, q, m)
        require_rotation(dim, p, q, rotate)
        functionals, extra = _parse_variant(variant)
        if trimmed and functionals == "geometric":
            raise ValueError(
                "A trimmed space has no variant 'geometric': that basis comes from the extension "
                "operator of the full spaces. Use 'integral' or 'bubble'."
            )
        named = cls(
            dim, int(degree), int(p), int(q), chosen, functionals, extra or 0, rotate, trimmed
        )
        result = named.simplified()
        result.require_size()
        if extra is not None:
            return result
        # The largest elements, none of which is a metric's, have no room for all of the default.
        raised = (replace(result, extra_quadrature=k) for k in range(DEFAULT_EXTRA_QUADRATURE + 1))
        return [each for each in raised if each.table_size() <= MAX_TABLE_SIZE][-1]

    @property
    def dofs(self) -> int:
        """The dimension of the space."""
        return space_dimension(
            self.dim, self.degree, self.p, self.q, self.summands, trimmed=self.trimmed
        )

    def dofs_inside(self, n: int) -> int:
        """Return the number of degrees of freedom inside a face of dimension `n`."""
        return interior_dimension(
            n, self.degree, self.p, self.q, self.summands, trimmed=self.trimmed
        )

    def parts(self) -> list[Specification]:
        """Return spaces of which this is the direct sum. Trimming couples the summands."""
        return [self] if self.trimmed else [replace(self, summands=(m,)) for m in self.summands]

    def simplified(self) -> Specification:
        """Return the full space that equals this one, if there is one, or else this one."""
        degrees = (self.degree, self.degree - 1) if self.trimmed else ()
        full = (replace(self, degree=degree, trimmed=None) for degree in degrees)
        return next((each for each in full if each.dofs == self.dofs), self)

    def require_size(self) -> None:
        """Raise a ValueError if the element is past a limit."""
        dim = self.dim
        degree = self.degree
        if not 1 <= dim <= MAX_DIMENSION:
            raise ValueError(
                f"The dimension must be from 1 to the limit {MAX_DIMENSION}, not {dim}."
            )
        if degree > MAX_DEGREE:
            raise ValueError(f"degree must be from 0 to the limit {MAX_DEGREE}, not {degree}.")
        if (dofs := self.dofs) > MAX_DOFS:
            raise ValueError(
                f"This element has {dofs} degrees of freedom, past the limit of {MAX_DOFS}. "
                "Use a lower degree or fewer summands."
            )
        if (size := self.table_size()) > MAX_TABLE_SIZE:
            raise ValueError(
                f"This element needs tables of {size:.1e} numbers, past the limit of "
                f"{MAX_TABLE_SIZE:.0e}. Use a lower degree or less extra quadrature."
            )

    def table_size(self) -> int:
        """Return about how many numbers the element's largest array has."""
        dim = self.dim
        degree = self.degree
        p = self.p
        q = self.q
        # A trimmed space is cut out of the full one.
        dofs = replace(self, trimmed=None).dofs
        points_per_axis = degree + self.extra_quadrature // 2 + 1
        weights = sum(
            comb(dim + 1, d + 1) * self.dofs_inside(d) * points_per_axis**d for d in range(dim + 1)
        )
        return max(weights, dofs * comb(dim + degree, dim)) * comb(dim, p) * comb(dim, q)


def require_rotation(dim: int, p: int, q: int, rotate: str | None) -> None:
    """Raise a ValueError unless `rotate` names only 1-form factors in two dimensions."""
    valid = rotations(dim, p, q)
    if rotate not in valid:
        raise ValueError(
            f"rotate={rotate!r} is not valid for ({p},{q})-forms in dimension {dim}: only 1-form "
            f"factors in dimension 2 rotate. Valid here: {', '.join(map(repr, valid))}."
        )


def rotations(dim: int, p: int, q: int) -> list[str | None]:
    """Return the valid values of `rotate`."""
    return [
        name
        for name, rotated in SIDES.items()
        if all((dim, k) == (2, 1) for k, turn in zip((p, q), rotated, strict=True) if turn)
    ]


def _parse_variant(variant: str | None) -> tuple[str, int | None]:
    if variant is None:
        return "integral", None
    if variant == "geometric":
        return "geometric", None
    match = re.fullmatch(r"(integral|bubble)(?:\(([0-9]+)\))?", str(variant))
    if match is None or int(match[2] or 0) > MAX_EXTRA_QUADRATURE:
        raise ValueError(
            f"Unknown variant {variant!r}. Use 'integral', 'bubble' or 'geometric', or "
            f"'integral(k)' or 'bubble(k)' with k from 0 to the limit {MAX_EXTRA_QUADRATURE}."
        )
    return match[1], None if match[2] is None else int(match[2])

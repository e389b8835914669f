"""The Levi-Civita connection in coordinates, from which `Metric` and the curvature forms are built.

Curvature is intrinsic, so in the coordinates of the reference cell one set of formulas covers flat,
curved, periodic and embedded meshes. Symmetric entries are one expression, compiled once.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement, product
from math import prod

import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.domain import AbstractDomain, extract_unique_domain

from fiat_doubleforms.algebra.multiindex import MultiIndex
from finat_glue.continuity.requirements import require_gradient
from finat_glue.integration.faces import Faces
from finat_glue.metric.components import (
    dot,
    factorised,
    inverse_and_determinant,
    on_axes,
    pull_back,
    replaced,
    symmetric,
)


class Chart:
    """A metric in the coordinates of the mesh, or in those of the reference cell.

    An embedded mesh has only the latter. `upper` lists the contravariant axes of a tensor.
    """

    def __init__(
        self, g: Expr, mesh: AbstractDomain, *, reference: bool = False, is_positive: bool = False
    ) -> None:
        self._mesh = mesh
        self.axes = range(mesh.topological_dimension)
        self.is_reference = reference or mesh.geometric_dimension > len(self.axes)
        #: As it is given, whereas `metric` takes its symmetry on trust.
        self.pulled_back = pull_back(g, mesh) if self.is_reference else g
        self.metric = symmetric(self.pulled_back)
        # On a thin cell, minors and the entries of the inverse cancel, and the factors do not.
        self._factors = factorised(self.metric) if is_positive else None
        if self._factors:
            rows = [self.raised([int(i == j) for j in self.axes]) for i in self.axes]
            self.inverse = symmetric(ufl.as_matrix(rows))
            self.determinant = prod(self._factors[0])
        else:
            self.inverse, self.determinant = inverse_and_determinant(self.metric)

    def from_mesh(self, tensor: Expr, upper: Sequence[int] = ()) -> Expr:
        """Return the components in this chart. On an embedded mesh that drops the normal part."""
        return self._mapped(tensor, upper, ufl.JacobianInverse, ufl.Jacobian)

    def to_mesh(self, tensor: Expr, upper: Sequence[int] = ()) -> Expr:
        """Return the components in the coordinates of the mesh."""
        return self._mapped(tensor, upper, ufl.Jacobian, ufl.JacobianInverse)

    def volume_density(self, *, is_positive: bool = False) -> Expr:
        """Return the volume form of the metric over that of the mesh."""
        size = self.determinant if is_positive else abs(self.determinant)
        # UFL's determinant has an orientation, which a surface may lack.
        return ufl.sqrt(size / self.of_the_mesh.determinant if self.is_reference else size)

    @cached_property
    def of_the_mesh(self) -> "Chart":
        """The mesh's own metric in the same coordinates."""
        identity = ufl.Identity(self._mesh.geometric_dimension)
        return Chart(identity, self._mesh, reference=self.is_reference)

    def raised(self, covector: Sequence[Expr]) -> list[Expr]:
        """Return the vector that belongs to a covector."""
        if not self._factors:
            return [dot([self.inverse[i, j] for j in self.axes], covector) for i in self.axes]
        pivots, rows = self._factors
        scaled = [dot(row, covector) * (1 / pivot) for row, pivot in zip(rows, pivots, strict=True)]
        return [dot(column, scaled) for column in zip(*rows, strict=True)]

    @cached_property
    def christoffel(self) -> Expr:
        """Γ^k_ij, with axes (k, i, j)."""
        axes = self.axes
        symbols = self._second_kind
        return ufl.as_tensor(
            [[[symbols[*sorted((i, j))][k] for j in axes] for i in axes] for k in axes]
        )

    def covariant_derivative(self, tensor: Expr, upper: Sequence[int] = ()) -> Expr:
        """Return ∇ tensor, with the direction as the last axis."""
        slots = ufl.indices(len(tensor.ufl_shape))
        k = ufl.Index()
        entry = self._partial(tensor)[*slots, k]
        for axis, i in enumerate(slots):
            j = ufl.Index()
            symbol = self.christoffel[i, j, k] if axis in upper else -self.christoffel[j, i, k]
            entry += symbol * tensor[replaced(slots, axis, j)]
        return ufl.as_tensor(entry, (*slots, k))

    def riemann(self, first: MultiIndex, second: MultiIndex) -> Expr:
        """Return Rm(e_i ∧ e_j; e_k ∧ e_l), which is positive on a sphere."""

        def half(first: MultiIndex, second: MultiIndex) -> Expr:
            a, b = sorted((tuple(sorted(first)), tuple(sorted(second))))
            hessians = self._hessian[*a, *b] + self._hessian[*b, *a]
            return hessians / 2 + dot(self._first_kind[a], self._second_kind[b])

        i, j = first
        k, n = second
        return half((i, n), (j, k)) - half((i, k), (j, n))

    def second_fundamental_form(self, normal: Sequence[Expr]) -> Expr:
        """Return that of a hyperplane of the chart, times the length of its normal vector.

        It is positive on the boundary of a ball, and has a meaning only on tangent vectors.
        """
        entries = {pair: -dot(symbols, normal) for pair, symbols in self._first_kind.items()}
        return ufl.as_matrix([[entries[*sorted((i, j))] for j in self.axes] for i in self.axes])

    def steepness(self, faces: Faces) -> Expr:
        """Return the square of that of the faces' own metric, as `curvature_quadrature` has it."""
        inverse = self.inverse
        slopes = self._gradient
        if faces.dim < len(self.axes):
            tangents = ufl.as_tensor(faces.tangents)
            inverse, _ = inverse_and_determinant(symmetric(on_axes(tangents, self.metric, (0, 1))))
            slopes = on_axes(tangents, slopes, (0, 1, 2))
        axes = range(faces.dim)
        rates = np.empty((faces.dim,) * 3, dtype=object)
        for a, i, j in product(axes, repeat=3):
            rates[a, i, j] = sum(inverse[i, k] * slopes[*sorted((k, j)), a] for k in axes)
        # The sum over all edges, from those at the first vertex.
        *own, total = (abs(sum((each * each.T).flat)) for each in (*rates, rates.sum(axis=0)))
        return abs((faces.dim + 1) * sum(own) - total) / faces.dim

    @cached_property
    def _first_kind(self) -> dict[MultiIndex, list[Expr]]:
        """For i ≤ j, the symbols Γ_ijk = g(∇_i e_j, e_k) for each k."""

        def slope(i: int, j: int, k: int) -> Expr:
            return self._gradient[*sorted((i, j)), k]

        return {
            (i, j): [(slope(j, k, i) + slope(i, k, j) - slope(i, j, k)) / 2 for k in self.axes]
            for i, j in combinations_with_replacement(self.axes, 2)
        }

    @cached_property
    def _second_kind(self) -> dict[MultiIndex, list[Expr]]:
        return {pair: self.raised(symbols) for pair, symbols in self._first_kind.items()}

    @cached_property
    def _gradient(self) -> Expr:
        return self._partial(self.pulled_back)

    @cached_property
    def _hessian(self) -> Expr:
        return self._partial(self._gradient)

    def _partial(self, tensor: Expr) -> Expr:
        if extract_unique_domain(tensor) is None:
            # The gradient of a constant is a zero that has forgotten its mesh.
            return ufl.zero(*tensor.ufl_shape, len(self.axes))
        require_gradient("This expression", tensor, self._mesh)
        if not self.is_reference:
            return ufl.grad(tensor)
        *free, k, a = ufl.indices(len(tensor.ufl_shape) + 2)
        return ufl.as_tensor(
            ufl.grad(tensor)[*free, k] * ufl.Jacobian(self._mesh)[k, a], (*free, a)
        )

    def _mapped(self, tensor: Expr, upper: Sequence[int], forward: type, backward: type) -> Expr:
        if not self.is_reference:
            return tensor
        lower = [axis for axis in range(len(tensor.ufl_shape)) if axis not in upper]
        return on_axes(backward(self._mesh).T, on_axes(forward(self._mesh), tensor, upper), lower)

"""The operators of the exact algebra, on UFL fields."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product
from math import factorial

import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.domain import AbstractDomain, extract_unique_domain

from fiat_doubleforms import DoubleForm
from fiat_doubleforms.algebra.existence import require_degrees, require_summands
from fiat_doubleforms.algebra.multiindex import contractions, increasing
from fiat_doubleforms.algebra.values import matrix_at
from finat_glue.continuity.knowledge import TANGENTIAL
from finat_glue.continuity.recognition import recognise
from finat_glue.continuity.requirements import require_gradient
from finat_glue.elements.compounds import compound, transform
from finat_glue.fields.values import Continuity, FormValue, Terms, on_each_axis
from finat_glue.metric.calculus import Metric
from finat_glue.metric.components import alternating_entries, on_axes
from finat_glue.patches.ufl import protected


class DoubleFormField(FormValue):
    """A UFL expression read as a (p, q)-form, with the operators of `DoubleForm`.

    Fields add, subtract, and take scalar factors. ``F[I, J]`` is a component, and ``F("+")`` the
    field on one side of a facet. Each operator returns a new field; `proxy` gives UFL back.
    Derivatives are taken cell by cell, and on a surface they are covariant. Where an operator takes
    a `metric`, that is a `Metric` or an expression for one, and by default the mesh's own.

    Parameters
    ----------
    value
        A Function, TestFunction or TrialFunction, a part of a mixed one, or any expression.
    p, q, rotate
        What the expression stands for. A field of a space knows them, and so do its multiples,
        sums, transposes and symmetric parts. Of any other expression, `rotate` is None unless it
        is given.
    mesh
        The mesh, if the expression does not name one.
    """

    @classmethod
    def from_tensor(
        cls, tensor: Expr, p: int, q: int, *, mesh: AbstractDomain | None = None
    ) -> DoubleFormField:
        """Return the part of a covariant tensor that alternates in its first p and last q axes."""
        tensor = ufl.as_ufl(tensor)
        zero = cls(0, 0, 0, mesh=mesh or extract_unique_domain(tensor))
        p, q = require_degrees(zero.dim, p, q)
        shape = (zero.mesh.geometric_dimension,) * (p + q)
        if tensor.ufl_shape != shape:
            raise ValueError(f"This tensor needs the shape {shape}, not {tensor.ufl_shape}.")
        known = recognise(tensor, zero.mesh)
        has_trace = known.order >= 0 and all(a.has_trace(TANGENTIAL, zero.mesh) for a in known.axes)
        return zero._alternated(tensor, p, q, Continuity.TRACE if has_trace else Continuity.NOTHING)

    @classmethod
    def from_exact(cls, form: DoubleForm, mesh: AbstractDomain) -> DoubleFormField:
        """Return an exact form in the mesh's coordinates. On a surface that is its pullback."""
        zero = cls(0, 0, 0, mesh=mesh)
        size = mesh.geometric_dimension
        if not isinstance(form, DoubleForm) or form.dim != size:
            raise ValueError(f"This mesh needs a DoubleForm on R^{size}, not {form!r}.")
        p, q = require_degrees(zero.dim, form.p, form.q)
        rows = matrix_at(form.terms, p, q, list(ufl.SpatialCoordinate(mesh)), ufl.as_ufl(1.0))
        left, right = (compound(zero._frame, k) for k in (p, q))
        matrix = ufl.dot(ufl.dot(left.T, ufl.as_matrix(rows)), right)
        keys = product(*(enumerate(increasing(zero.dim, k)) for k in (p, q)))
        terms = [(zero._basis(first, second), matrix[i, j]) for (i, first), (j, second) in keys]
        return zero._sum(terms, Continuity.FULL if size == zero.dim else Continuity.TRACE)

    def transpose(self) -> DoubleFormField:
        """Return τφ."""
        return self._map(DoubleForm.transpose)

    def bianchi_sum(self) -> DoubleFormField:
        """Return sφ."""
        return self._map(DoubleForm.bianchi_sum)

    def bianchi_adjoint(self) -> DoubleFormField:
        """Return s*φ."""
        return self._map(DoubleForm.bianchi_adjoint)

    def project(self, m: int | Sequence[int]) -> DoubleFormField:
        """Return the part in summand m."""
        chosen = require_summands(self.dim, self.p, self.q, m)
        return self._map(lambda form: form.project(chosen))

    def double_wedge(self, other: DoubleFormField) -> DoubleFormField:
        """Return the product that wedges left factor with left and right with right.

        `other` may also be a field of a space, which knows its degrees.
        """
        if not isinstance(other, DoubleFormField):
            return self.double_wedge(as_field(other))
        return self._joined(other)._sum(
            [
                (self._basis(*mine).double_wedge(self._basis(*theirs)), a * b)
                for (mine, a), (theirs, b) in product(
                    self._components.items(), other._components.items()
                )
            ]
        )

    def hodge_star(self, metric: Metric | Expr | None = None) -> DoubleFormField:
        """Return the Hodge star of both factors, which takes 1 to g^N / N!.

        In a space-time that is minus the volume form times itself.
        """
        if metric is None:
            return self._map(DoubleForm.hodge_star, Continuity.NOTHING)
        checked = self._metric(metric)
        g = on_each_axis(
            self._coframe, self._on_side(checked.tensor if checked is metric else metric)
        )
        return self._transformed(ufl.inv(g), ufl.det(g))._map(
            DoubleForm.hodge_star, Continuity.NOTHING
        )

    def inner(self, other: DoubleFormField, metric: Metric | Expr | None = None) -> Expr:
        """Return ⟨φ, ψ⟩, in which the e^I ⊗ e^J of an orthonormal basis are orthonormal.

        As in UFL, `other` is conjugated.
        """
        if not isinstance(other, DoubleFormField):
            raise TypeError(f"This needs another DoubleFormField, not a {type(other).__name__}.")
        if (other.mesh, other.p, other.q) != (self.mesh, self.p, self.q):
            raise ValueError(f"The other field must be a ({self.p},{self.q})-form on this mesh.")
        raised = self._joined(other)._matrix()
        if metric is not None:
            raised = transform(self._inverse(metric), raised, self.p, self.q)
        return ufl.inner(raised, other._matrix())

    def contraction(self, metric: Metric | Expr | None = None) -> DoubleFormField:
        """Return the trace over the first slot of each factor, a (p - 1, q - 1)-form."""
        require_degrees(self.dim, self.p - 1, self.q - 1)
        inverse = self._inverse(metric)
        return self._sum(
            [
                (s * t * self._basis(first, second), inverse[i, j] * c)
                for (left, right), c in self._components.items()
                for i, s, first in contractions(left)
                for j, t, second in contractions(right)
            ],
            Continuity.NOTHING,
        )

    def interior_left(self, vector: Expr) -> DoubleFormField:
        """Return the (p - 1, q)-form that has `vector` in the first slot of its left factor."""
        require_degrees(self.dim, self.p - 1, self.q)
        if getattr(vector, "ufl_shape", None) != (self.mesh.geometric_dimension,):
            raise ValueError(f"This needs a UFL vector of length {self.mesh.geometric_dimension}.")
        in_frame = on_each_axis(self._coframe, vector)
        terms = [
            (sign * self._basis(rest, right), in_frame[i] * c)
            for (left, right), c in self._components.items()
            for i, sign, rest in contractions(left)
        ]
        return self._sum(terms, Continuity.NOTHING)

    def interior_right(self, vector: Expr) -> DoubleFormField:
        """Return the same for the right factor."""
        require_degrees(self.dim, self.p, self.q - 1)
        return self.transpose().interior_left(vector).transpose()

    def derivative_left(self, metric: Metric | Expr | None = None) -> DoubleFormField:
        """Return d_L φ = Σ_i dx^i ∧ ∇_i φ, the exterior covariant derivative of the left factor."""
        require_degrees(self.dim, self.p + 1, self.q)
        # The symbols are symmetric, so their terms in the left factor would cancel.
        slopes = self._slopes(self._metric(metric), in_left_factor=False)
        # The trace of d_L φ is d_L of the trace, but for the bending of the facet.
        is_natural = self.q == 0 or (
            metric is None and self.mesh.is_piecewise_linear_simplex_domain()
        )
        return self._sum(
            [
                (self._basis((i,), ()).double_wedge(form), c)
                for i, terms in enumerate(slopes)
                for form, c in terms
            ],
            min(self._continuity, Continuity.TRACE if is_natural else Continuity.NOTHING),
        )

    def derivative_right(self, metric: Metric | Expr | None = None) -> DoubleFormField:
        """Return d_R φ, the exterior covariant derivative of the right factor."""
        require_degrees(self.dim, self.p, self.q + 1)
        return self.transpose().derivative_left(metric).transpose()

    def codifferential_left(self, metric: Metric | Expr | None = None) -> DoubleFormField:
        """Return δ_L φ = -Σ g^ij e_j ⌟ ∇_i φ, the formal adjoint of d_L."""
        require_degrees(self.dim, self.p - 1, self.q)
        metric = self._metric(metric)
        inverse = self._inverse(metric)
        slopes = self._slopes(metric, in_left_factor=True)
        return self._sum(
            [
                (-sign * self._basis(rest, right), inverse[i, j] * c)
                for i, terms in enumerate(slopes)
                for (left, right), c in self._collected(terms).items()
                for j, sign, rest in contractions(left)
            ],
            Continuity.NOTHING,
        )

    def codifferential_right(self, metric: Metric | Expr | None = None) -> DoubleFormField:
        """Return δ_R φ, the formal adjoint of d_R."""
        require_degrees(self.dim, self.p, self.q - 1)
        return self.transpose().codifferential_left(metric).transpose()

    def trace(self) -> DoubleFormField:
        """Return the tangential part on a facet, for use in ``ds``, ``dS`` and ``ds_cell``.

        The trace of a matrix is `contraction`.
        """
        normal = ufl.FacetNormal(self.mesh)
        normal = on_each_axis(self._coframe, normal(self._sides[0]) if self._sides else normal)
        return self._transformed(ufl.Identity(self.dim) - ufl.outer(normal, normal), 1)

    def _map(
        self, operator: Callable[[DoubleForm], DoubleForm], continuity: Continuity | None = None
    ) -> DoubleFormField:
        terms = [(operator(self._basis(*key)), c) for key, c in self._components.items()]
        return self._sum(terms, continuity)

    def _alternated(self, tensor: Expr, p: int, q: int, continuity: Continuity) -> DoubleFormField:
        in_frame = on_axes(self._coframe, tensor, range(p + q))
        count = factorial(p) * factorial(q)
        return self._sum(
            [
                (sign * self._basis(left, right) / count, in_frame[index] if index else in_frame)
                for index, sign, left, right in alternating_entries(self.dim, p, q)
            ],
            continuity,
        )

    def _metric(self, metric: Metric | Expr | None) -> Metric | None:
        if not isinstance(metric, Metric):
            return None if metric is None else Metric(metric, self.mesh)
        self._require_mesh(metric)
        return metric

    def _require_mesh(self, metric: Metric) -> None:
        if metric.mesh != self.mesh:
            raise ValueError("The metric and the field must be on one mesh.")

    def _inverse(self, metric: Metric | Expr | None) -> Expr:
        """Return the inverse metric in the frame."""
        if (metric := self._metric(metric)) is None:
            return ufl.Identity(self.dim)
        return on_each_axis(self._coframe, self._on_side(metric.inverse))

    def _slopes(self, metric: Metric | None, *, in_left_factor: bool) -> list[Terms]:
        """Return ∇_i φ for each vector of the frame."""
        proxy = self._proxy(None)
        value = self._write(proxy)
        slopes = []
        require_gradient("This field", value, self.mesh)
        for i in range(self.dim):
            if extract_unique_domain(value) is None:
                slope = 0 * value
            elif isinstance(self._frame, ufl.Identity):
                slope = value.dx(i)
            else:
                slope = ufl.dot(ufl.grad(value), self._frame[:, i])
            components = self._read(protected(slope, self.mesh), proxy)
            slopes.append([(self._basis(*key), c) for key, c in components.items()])
        if metric is not None:
            symbols = on_axes(self._coframe, self._on_side(metric.christoffel), range(3))
            # Each slot in turn changes by ∇_i e^k = -Γ^k_ij e^j.
            for ((left, right), c), j in product(self._components.items(), range(self.dim)):
                changes = [
                    (k, -sign * self._basis((), (j,)).double_wedge(self._basis(left, rest)))
                    for k, sign, rest in contractions(right)
                ] + [
                    (k, -sign * self._basis((j,), ()).double_wedge(self._basis(rest, right)))
                    for k, sign, rest in contractions(left if in_left_factor else ())
                ]
                for i, terms in enumerate(slopes):
                    terms += [(form, symbols[k, i, j] * c) for k, form in changes if form]
        return slopes

    def _transformed(self, matrix: Expr, scale: Expr | int) -> DoubleFormField:
        """Apply a matrix to every slot."""
        # As one tensor, the components are mapped by two short loops, and not by a sum for each.
        mapped = scale * transform(matrix.T, self._matrix(), self.p, self.q)
        entries = (mapped[index] if index else mapped for index in np.ndindex(mapped.ufl_shape))
        return self._with(dict(zip(self._components, entries, strict=True)), self._continuity)


def as_field(value: Expr) -> DoubleFormField:
    """Return the field of an expression that knows its degrees."""
    mesh = extract_unique_domain(value) if isinstance(value, Expr) else None
    if mesh is None or recognise(value, mesh).form(mesh.topological_dimension) is None:
        raise TypeError(
            f"This needs a DoubleFormField, and the degrees of a {type(value).__name__} are not "
            "known. Pass DoubleFormField(value, p, q)."
        )
    return DoubleFormField(value)

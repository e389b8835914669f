"""The operators of the exact algebra, on UFL fields."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from itertools import product
from math import factorial
from types import EllipsisType
from typing import NoReturn

import numpy as np
import ufl
from ufl.classes import CellOrientation
from ufl.core.expr import Expr
from ufl.domain import AbstractDomain, extract_unique_domain

from fiat_doubleforms import DoubleForm
from fiat_doubleforms.algebra.double_form import monomial
from fiat_doubleforms.algebra.existence import require_degrees, require_summands
from fiat_doubleforms.algebra.multiindex import MultiIndex, contractions, increasing
from fiat_doubleforms.elements.cells import FIAT_MAX_DIMENSION
from fiat_doubleforms.elements.proxies import Proxy
from fiat_doubleforms.elements.specification import require_rotation
from finat_glue.calculus.components import alternating, alternating_entries, on_axes
from finat_glue.calculus.metric import Metric
from finat_glue.calculus.metric_checks import require_gradient
from finat_glue.calculus.recognition import form_of
from finat_glue.calculus.traces import facet_normal
from finat_glue.elements.compounds import axes, transform
from finat_glue.patches.ufl import protected

Components = dict[tuple[MultiIndex, MultiIndex], Expr]
#: Constant exact forms, each with a scalar factor.
Terms = list[tuple[DoubleForm, Expr]]


class DoubleFormField:
    """A UFL expression read as a (p, q)-form, with the operators of `DoubleForm`.

    Each operator returns a new field; `proxy` gives the UFL expression back. Derivatives are taken
    cell by cell, and on a surface they are covariant. Where an operator takes a `metric`, that is a
    `Metric` or an expression for one, and by default the mesh's own.

    Parameters
    ----------
    value
        A Function, TestFunction or TrialFunction, a part of a mixed one, or any expression.
    p, q, rotate
        What the expression stands for. A field of a space knows them, and so do its multiples and
        sums. Of any other expression, `rotate` is None unless it is given.
    mesh
        The mesh, if the expression does not name one.
    """

    def __init__(
        self,
        value: Expr,
        p: int | None = None,
        q: int | None = None,
        *,
        rotate: str | EllipsisType | None = ...,
        mesh: AbstractDomain | None = None,
    ) -> None:
        value = ufl.as_ufl(value)
        self.mesh = mesh or extract_unique_domain(value)
        if self.mesh is None:
            raise ValueError("This expression names no mesh; pass mesh=.")
        self.dim = self.mesh.topological_dimension
        known = form_of(value)
        if p is None or q is None:
            if known is None or (p, q) != (None, None) or rotate not in (None, ...):
                raise ValueError(
                    "Give p and q, unless the value is a function of a DoubleFormSpace."
                )
            p, q, rotate = known.p, known.q, known.rotate
        elif rotate is ...:
            # Firedrake's own vectors and matrices may be meant either way.
            rotate = (
                known.rotate if known and known.is_ours and (known.p, known.q) == (p, q) else None
            )
        self.p, self.q = require_degrees(self.dim, p, q)
        proxy = self._proxy(rotate)
        ambient_dim = self.mesh.geometric_dimension
        shape = (ambient_dim,) * len(proxy.shape)
        if self.dim > FIAT_MAX_DIMENSION:
            shape = axes(ambient_dim, self.p, self.q)
        if value.ufl_shape != shape:
            raise ValueError(f"A ({p},{q})-form here has shape {shape}, not {value.ufl_shape}.")
        self._frame = _orthonormal_frame(self.mesh)
        self._coframe = self._frame if isinstance(self._frame, ufl.Identity) else self._frame.T
        self._components = self._read(self._orientation(proxy) * value, proxy)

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
        return zero._alternated(tensor, p, q)

    def __repr__(self) -> str:
        # UFL quotes this when it is given a field in place of an expression.
        return (
            f"<DoubleFormField: a ({self.p},{self.q})-form in {self.dim}D; "
            "for UFL and Firedrake, use its .proxy()>"
        )

    @property
    def ufl_shape(self) -> NoReturn:
        raise AttributeError(f"{self!r} is no UFL expression.")

    def __mul__(self, other: object) -> NoReturn:
        raise TypeError(f"{self!r} cannot be integrated, or multiplied by that.")

    def tensor(self) -> Expr:
        """Return the covariant tensor with p + q axes, for the methods of `Metric`."""
        in_frame = alternating(lambda *key: self._components[key], self.dim, self.p, self.q)
        return on_axes(self._frame, in_frame, range(self.p + self.q))

    def proxy(self, rotate: str | None = None) -> Expr:
        """Return the UFL expression, with the axes of a function in a `DoubleFormSpace`."""
        proxy = self._proxy(rotate)
        return self._orientation(proxy) * self._write(proxy)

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
            return self.double_wedge(_as_field(other))
        if other.mesh != self.mesh:
            raise ValueError("The two fields must be on one mesh.")
        return self._sum(
            [
                (self._basis(*mine).double_wedge(self._basis(*theirs)), a * b)
                for (mine, a), (theirs, b) in product(
                    self._components.items(), other._components.items()
                )
            ]
        )

    def hodge_star(self, metric: Metric | Expr | None = None) -> DoubleFormField:
        """Return the Hodge star of both factors."""
        if metric is None:
            return self._map(DoubleForm.hodge_star)
        checked = self._metric(metric)
        g = _on_each_axis(self._coframe, checked.tensor if checked is metric else metric)
        return self._transformed(ufl.inv(g), ufl.det(g)).hodge_star()

    def inner(self, other: DoubleFormField, metric: Metric | Expr | None = None) -> Expr:
        """Return ⟨φ, ψ⟩, in which the e^I ⊗ e^J of an orthonormal basis are orthonormal.

        As in UFL, `other` is conjugated.
        """
        if not isinstance(other, DoubleFormField):
            raise TypeError(f"This needs another DoubleFormField, not a {type(other).__name__}.")
        if (other.mesh, other.p, other.q) != (self.mesh, self.p, self.q):
            raise ValueError(f"The other field must be a ({self.p},{self.q})-form on this mesh.")
        raised = self._matrix()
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
            ]
        )

    def derivative_left(self, metric: Metric | Expr | None = None) -> DoubleFormField:
        """Return d_L φ = Σ_i dx^i ∧ ∇_i φ, the exterior covariant derivative of the left factor."""
        require_degrees(self.dim, self.p + 1, self.q)
        # The symbols are symmetric, so their terms in the left factor would cancel.
        slopes = self._slopes(self._metric(metric), in_left_factor=False)
        return self._sum(
            [
                (self._basis((i,), ()).double_wedge(form), c)
                for i, terms in enumerate(slopes)
                for form, c in terms
            ]
        )

    def derivative_right(self, metric: Metric | Expr | None = None) -> DoubleFormField:
        """Return d_R φ, the exterior covariant derivative of the right factor."""
        require_degrees(self.dim, self.p, self.q + 1)
        return self.transpose().derivative_left(metric).transpose()

    def codifferential_left(self, metric: Metric | Expr | None = None) -> DoubleFormField:
        """Return δ_L φ = -Σ g^ij e_j ⌟ ∇_i φ, the formal adjoint of d_L."""
        require_degrees(self.dim, self.p - 1, self.q)
        metric = self._metric(metric)
        inverse, slopes = self._inverse(metric), self._slopes(metric, in_left_factor=True)
        return self._sum(
            [
                (-sign * self._basis(rest, right), inverse[i, j] * c)
                for i, terms in enumerate(slopes)
                for (left, right), c in self._collected(terms).items()
                for j, sign, rest in contractions(left)
            ]
        )

    def codifferential_right(self, metric: Metric | Expr | None = None) -> DoubleFormField:
        """Return δ_R φ, the formal adjoint of d_R."""
        require_degrees(self.dim, self.p, self.q - 1)
        return self.transpose().codifferential_left(metric).transpose()

    def trace(self) -> DoubleFormField:
        """Return the tangential part on a facet, for use in ``ds`` and ``dS`` integrals."""
        normal = _on_each_axis(self._coframe, facet_normal(self.mesh))
        return self._transformed(ufl.Identity(self.dim) - ufl.outer(normal, normal), 1)

    def _proxy(self, rotate: str | None) -> Proxy:
        require_rotation(self.dim, self.p, self.q, rotate)
        return Proxy(self.dim, self.p, self.q, rotate)

    def _orientation(self, proxy: Proxy) -> Expr | int:
        """The frame of a surface follows the reference cell, but a proxy the chosen side."""
        left, right = proxy.factors
        has_sides = self.mesh.geometric_dimension > self.dim and self.dim <= FIAT_MAX_DIMENSION
        return (
            CellOrientation(self.mesh) if has_sides and left.is_oriented != right.is_oriented else 1
        )

    def _mapped(self, matrix: Expr, value: Expr) -> Expr:
        """Move a proxy between the frame and the surrounding space."""
        if self.dim > FIAT_MAX_DIMENSION and not isinstance(matrix, ufl.Identity):
            return transform(matrix.T, value, self.p, self.q)
        return _on_each_axis(matrix, value)

    def _read(self, value: Expr, proxy: Proxy) -> Components:
        in_frame = self._mapped(self._coframe, value)
        return {
            key: sign * (in_frame[index] if index else in_frame)
            for key, sign, index in _entries(proxy)
        }

    def _write(self, proxy: Proxy) -> Expr:
        entries = np.empty(proxy.shape, dtype=object)
        for key, sign, index in _entries(proxy):
            entries[index] = sign * self._components[key]
        return self._mapped(
            self._frame, ufl.as_tensor(entries.tolist()) if proxy.shape else entries[()]
        )

    def _basis(self, left: MultiIndex, right: MultiIndex) -> DoubleForm:
        return monomial((0,) * self.dim, left, right)

    def _map(self, operator: Callable[[DoubleForm], DoubleForm]) -> DoubleFormField:
        return self._sum([(operator(self._basis(*key)), c) for key, c in self._components.items()])

    def _sum(self, terms: Terms) -> DoubleFormField:
        result: DoubleFormField = copy(self)
        first = terms[0][0]
        result.p, result.q = require_degrees(self.dim, first.p, first.q)
        result._components = self._collected(terms)
        return result

    def _collected(self, terms: Terms) -> Components:
        first = terms[0][0]
        keys = product(increasing(self.dim, first.p), increasing(self.dim, first.q))
        components = dict.fromkeys(keys, ufl.zero())
        for form, scalar in terms:
            for (_, left, right), c in form.terms.items():
                components[left, right] += float(c) * scalar
        return components

    def _alternated(self, tensor: Expr, p: int, q: int) -> DoubleFormField:
        in_frame, count = on_axes(self._coframe, tensor, range(p + q)), factorial(p) * factorial(q)
        return self._sum(
            [
                (sign * self._basis(left, right) / count, in_frame[index] if index else in_frame)
                for index, sign, left, right in alternating_entries(self.dim, p, q)
            ]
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
        return _on_each_axis(self._coframe, metric.inverse)

    def _slopes(self, metric: Metric | None, *, in_left_factor: bool) -> list[Terms]:
        """Return ∇_i φ for each vector of the frame."""
        proxy = self._proxy(None)
        value, slopes = self._write(proxy), []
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
            symbols = on_axes(self._coframe, metric.christoffel, range(3))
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

    def _matrix(self) -> Expr:
        """Return the components as one expression, with the axes that `transform` takes."""
        values = np.fromiter(self._components.values(), dtype=object)
        shape = axes(self.dim, self.p, self.q)
        return ufl.as_tensor(values.reshape(shape).tolist()) if shape else values[0]

    def _transformed(self, matrix: Expr, scale: Expr | int) -> DoubleFormField:
        """Apply a matrix to every slot."""
        # As one tensor, the components are mapped by two short loops, and not by a sum for each.
        mapped = scale * transform(matrix.T, self._matrix(), self.p, self.q)
        result: DoubleFormField = copy(self)
        entries = (mapped[index] if index else mapped for index in np.ndindex(mapped.ufl_shape))
        result._components = dict(zip(self._components, entries, strict=True))
        return result


def _as_field(value: Expr) -> DoubleFormField:
    if not isinstance(value, Expr) or form_of(value) is None:
        raise TypeError(
            f"This needs a DoubleFormField, and the degrees of a {type(value).__name__} are not "
            "known. Pass DoubleFormField(value, p, q)."
        )
    return DoubleFormField(value)


def _entries(proxy: Proxy) -> list[tuple[tuple[MultiIndex, MultiIndex], int, tuple[int, ...]]]:
    """Return, for each component, the sign and the index with which the proxy holds it."""
    keys = product(increasing(proxy.dim, proxy.p), increasing(proxy.dim, proxy.q))
    size = proxy.component_shape[0] * proxy.component_shape[1]
    units = proxy.from_components(np.eye(size).reshape(size, *proxy.component_shape))
    return [
        (key, int(unit.sum()), tuple(np.argwhere(unit)[0].tolist()))
        for key, unit in zip(keys, units, strict=True)
    ]


def _on_each_axis(matrix: Expr, value: Expr) -> Expr:
    if not value.ufl_shape or isinstance(matrix, ufl.Identity):
        return value
    return ufl.dot(matrix, ufl.dot(value, matrix.T) if len(value.ufl_shape) == 2 else value)


def _orthonormal_frame(mesh: AbstractDomain) -> Expr:
    """Return a matrix whose columns are an orthonormal basis of the tangent space."""
    if mesh.geometric_dimension == mesh.topological_dimension:
        return ufl.Identity(mesh.geometric_dimension)
    columns: list[Expr] = []
    for i in range(mesh.topological_dimension):
        edge = ufl.Jacobian(mesh)[:, i]
        for column in columns:
            edge -= ufl.dot(edge, column) * column
        columns.append(edge / ufl.sqrt(ufl.dot(edge, edge)))
    return ufl.as_tensor(columns).T

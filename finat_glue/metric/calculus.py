"""Tensor calculus in a metric, as UFL expressions."""

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from numbers import Integral

import ufl
from firedrake import MeshGeometry
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from finat_glue.continuity.knowledge import Knowledge
from finat_glue.continuity.recognition import declared, recognise
from finat_glue.integration.estimates import polynomial_degree
from finat_glue.metric.chart import Chart
from finat_glue.metric.components import alternating, dot, on_axes, replaced
from finat_glue.metric.signature import SignatureCheck, has_signature, nan_unless
from finat_glue.metric.tensor import SIGNS, MetricTensor
from finat_glue.patches.ufl import protected


class Metric:
    """A metric on a mesh, with its Levi-Civita connection.

    Tensors are UFL expressions in the coordinates of the mesh. Their axes are covariant, except for
    those that `upper` lists: a vector has ``upper=0``. On a surface only the tangential part of a
    tensor counts, and the results are tangential. Derivatives are taken cell by cell.

    Parameters
    ----------
    g
        A Function in a (1, 1, 0) space, or any expression for a symmetric matrix. It is checked
        now, collectively over the ranks. The results follow its later changes, and where it is
        then no metric, `volume_density`, `facet_density` and `riemann` are NaN.
    mesh
        The mesh, if `g` does not name one.
    signature
        "riemannian" for a positive definite `g`, or "lorentzian" for (-, +, ..., +).

    Examples
    --------
    >>> from firedrake import Identity, UnitSquareMesh, assemble, dx
    >>> metric = Metric(4 * Identity(2), UnitSquareMesh(2, 2))
    >>> print(f"{assemble(metric.volume_density * dx(metric.mesh, degree=0)):.3f}")
    4.000
    """

    def __init__(
        self, g: Expr, mesh: MeshGeometry | None = None, *, signature: str = "riemannian"
    ) -> None:
        self._metric = MetricTensor(g, signature, mesh)
        self.signature = signature
        self.mesh = self._metric.mesh
        self._checked(self._metric.g)
        self._require_signature()
        self._chart = self._metric.chart

    @cached_property
    def tensor(self) -> Expr:
        """The metric g_ij itself."""
        known = recognise(self._metric.g, self.mesh)
        return declared(self._result(self._chart.metric), known)

    @cached_property
    def inverse(self) -> Expr:
        """The inverse g^ij, on a surface within the tangent plane."""
        return self._result(self._chart.inverse, (0, 1))

    @cached_property
    def volume_density(self) -> Expr:
        """The factor that turns ``dx`` into the volume form; ``√|det g|`` on a flat mesh."""
        return self._result(
            self._guard * self._chart.volume_density(is_positive=self._metric.sign > 0)
        )

    @cached_property
    def christoffel(self) -> Expr:
        """The symbols Γ^k_ij, with axes (k, i, j).

        On a surface, which has no coordinates of its own, they are the tensor by which the
        connection differs from that of the surface.
        """
        return self._result(self._chart.christoffel - self._chart.of_the_mesh.christoffel, (0,))

    @cached_property
    def riemann(self) -> Expr:
        """R_ijkl = g(∇_i ∇_j e_k - ∇_j ∇_i e_k, e_l) inside the cells; R_ijji > 0 on a sphere."""
        chart = self._chart
        tensor = alternating(lambda a, b: -chart.riemann(a, b), len(chart.axes), 2, 2)
        return self._result(self._guard * tensor)

    @cached_property
    def facet_normal(self) -> Expr:
        """The outward unit normal of a facet, as a vector. In a space-time no facet may be null."""
        normal, square = self._normal(self._chart)
        return self._result(ufl.as_vector(self._chart.raised(normal)) * self._to_unit(square), (0,))

    @cached_property
    def facet_density(self) -> Expr:
        """The factor that turns ``ds``, ``dS`` or ``ds_cell`` into the volume form of a facet."""
        square = self._normal(self._chart)[1]
        return self.volume_density * self._result(
            ufl.sqrt(square if self._metric.sign > 0 else abs(square))
        )

    @cached_property
    def second_fundamental_form(self) -> Expr:
        """II(X, Y) = g(∇_X n, Y) on a facet: positive on the boundary of a ball, and zero on n."""
        # A curved facet is a hyperplane only in the reference cell.
        chart = self._chart
        if not self.mesh.is_piecewise_linear_simplex_domain():
            chart = self._metric.reference
        normal, square = self._normal(chart)
        vector = chart.raised(normal)
        along_normal = ufl.as_matrix([[a * b / square for b in vector] for a in normal])
        projection = ufl.Identity(len(normal)) - along_normal
        form = on_axes(projection, chart.second_fundamental_form(vector), (0, 1))
        return protected(chart.to_mesh(form * self._to_unit(square)), self.mesh)

    def raise_index(self, tensor: Expr, axis: int | Sequence[int] = 0) -> Expr:
        """Return the tensor with this covariant axis, or these, made contravariant."""
        return on_axes(self.inverse, *self._checked(tensor, axis))

    def lower_index(self, tensor: Expr, axis: int | Sequence[int] = 0) -> Expr:
        """Return the tensor with this contravariant axis, or these, made covariant."""
        return on_axes(self.tensor, *self._checked(tensor, axis))

    def inner(self, first: Expr, second: Expr, *, upper: int | Sequence[int] = ()) -> Expr:
        """Return the inner product of two tensors of one kind, with `second` conjugated."""
        first, upper = self._checked(first, upper)
        second, _ = self._checked(second)
        if first.ufl_shape != second.ufl_shape:
            raise ValueError(
                f"An inner product needs equal shapes, not {first.ufl_shape} and "
                f"{second.ufl_shape}."
            )
        lower = [axis for axis in range(len(first.ufl_shape)) if axis not in upper]
        return ufl.inner(self.raise_index(self.lower_index(first, upper), lower), second)

    def trace(
        self, tensor: Expr, axes: Sequence[int] = (-2, -1), *, upper: int | Sequence[int] = ()
    ) -> Expr:
        """Return the contraction of two axes, by default the last two."""
        tensor, upper = self._checked(tensor, upper)
        _, pair = self._checked(tensor, axes)
        if len(pair) != 2:
            raise ValueError(f"A trace is over two axes, not over {axes}.")
        return self._contracted(self._chart.from_mesh(tensor, upper), pair, upper)

    def covariant_derivative(self, tensor: Expr, *, upper: int | Sequence[int] = ()) -> Expr:
        """Return ∇T. As with UFL's `grad`, the direction is a new last axis, which is covariant."""
        return self._result(*self._derivatives(tensor, upper, 1))

    def hessian(self, tensor: Expr, *, upper: int | Sequence[int] = ()) -> Expr:
        """Return ∇∇T, whose entry [..., i, j] is ∇_j ∇_i T."""
        return self._result(*self._derivatives(tensor, upper, 2))

    def divergence(self, tensor: Expr, *, upper: int | Sequence[int] = ()) -> Expr:
        """Return the trace of ∇T over the last axis of T and the direction, as UFL's `div` does."""
        slope, upper = self._derivatives(tensor, upper, 1)
        if (rank := len(slope.ufl_shape)) < 2:
            raise ValueError("A scalar has no divergence; for div grad, use laplacian.")
        return self._contracted(slope, (rank - 2, rank - 1), upper)

    def laplacian(self, tensor: Expr, *, upper: int | Sequence[int] = ()) -> Expr:
        """Return div ∇T, whose eigenvalues are negative: for a scalar, Laplace-Beltrami."""
        hessian, upper = self._derivatives(tensor, upper, 2)
        rank = len(hessian.ufl_shape)
        return self._contracted(hessian, (rank - 2, rank - 1), upper)

    def _derivatives(
        self, tensor: Expr, upper: int | Sequence[int], order: int
    ) -> tuple[Expr, tuple[int, ...]]:
        """Return a derivative in the chart, and its contravariant axes."""
        tensor, upper = self._checked(tensor, upper)
        tensor = self._chart.from_mesh(tensor, upper)
        for _ in range(order):
            tensor = self._chart.covariant_derivative(tensor, upper)
        return tensor, upper

    def _contracted(self, tensor: Expr, pair: Sequence[int], upper: Sequence[int]) -> Expr:
        """Return the trace of a tensor in the chart, on the mesh."""
        slots = ufl.indices(len(tensor.ufl_shape))
        a, b = pair
        if (a in upper) != (b in upper):
            entry = tensor[replaced(slots, a, slots[b])]
        else:
            matrix = self._chart.metric if a in upper else self._chart.inverse
            entry = matrix[slots[a], slots[b]] * tensor[slots]
        kept = [axis for axis in range(len(slots)) if axis not in pair]
        return self._result(
            ufl.as_tensor(entry, tuple(slots[axis] for axis in kept)),
            [place for place, axis in enumerate(kept) if axis in upper],
        )

    def _normal(self, chart: Chart) -> tuple[list[Expr], Expr]:
        """Return the mesh's unit normal as a covector of the chart, and its square in g."""
        normal = list(chart.from_mesh(ufl.FacetNormal(self.mesh)))
        return normal, dot(normal, chart.raised(normal))

    def _to_unit(self, square: Expr) -> Expr:
        """Raising the index of a timelike normal turns it inwards, which this factor undoes."""
        if self._metric.sign > 0:
            return 1 / ufl.sqrt(square)
        self._require_signature(typed=(self.mesh.topological_dimension - 1,))
        return ufl.sqrt(abs(square)) / square

    @cached_property
    def _guard(self) -> Expr:
        return _guard(self._metric, [self._metric.sign])

    def _require_signature(self, typed: Sequence[int] = ()) -> None:
        dim = self.mesh.topological_dimension
        degree = 2 * polynomial_degree(self._metric.g) + 2
        dims = range(dim - 2, dim + 1)
        SignatureCheck(self._metric, degree, dims, typed=typed).require()

    def _result(self, tensor: Expr, upper: Sequence[int] = ()) -> Expr:
        return protected(self._chart.to_mesh(tensor, upper), self.mesh)

    def _checked(
        self, tensor: Expr, axes: int | Sequence[int] = ()
    ) -> tuple[Expr, tuple[int, ...]]:
        """Return a tensor on this mesh, and some of its axes counted from the first."""
        if not isinstance(tensor, Expr | int | float | complex):
            raise TypeError(
                f"A tensor is a UFL expression, not a {type(tensor).__name__}. Use as_tensor for "
                "a list, and tensor() for a DoubleFormField."
            )
        tensor = ufl.as_ufl(tensor)
        size = self.mesh.geometric_dimension
        if extract_unique_domain(tensor) not in (None, self.mesh):
            raise ValueError("The metric and its tensors must be on one mesh.")
        if {*tensor.ufl_shape} - {size}:
            raise ValueError(
                f"Each axis of a tensor here has length {size}, but the shape is "
                f"{tensor.ufl_shape}. For a double form, use DoubleFormField(...).tensor()."
            )
        given = tuple(axes) if isinstance(axes, Sequence) else (axes,)
        rank = len(tensor.ufl_shape)
        # A bool is an int, and upper=True would silently mean the second axis.
        numbers = [a for a in given if isinstance(a, Integral) and not isinstance(a, bool)]
        chosen = tuple(int(axis) % rank for axis in numbers if -rank <= int(axis) < rank)
        if len({*chosen}) != len(given):
            raise ValueError(
                f"A tensor of shape {tensor.ufl_shape} has the axes {list(range(rank))}. "
                f"Give distinct ones by number, not {axes!r}."
            )
        return tensor, chosen


def volume_density(g: Expr) -> Expr:
    """Return the factor that turns ``dx`` into the volume form of `g`, in either signature.

    It is NaN where `g` is no metric.
    """
    metric = MetricTensor(g)
    return _guard(metric, SIGNS.values()) * metric.chart.volume_density()


def _guard(metric: MetricTensor, signs: Iterable[int]) -> Expr:
    """Return 1 where it has one of these signatures, and NaN elsewhere."""
    is_metric = reduce(
        ufl.Or, (has_signature(metric.reference.pulled_back, sign) for sign in signs)
    )
    return declared(nan_unless([is_metric], 1), Knowledge())


def inverse_metric(g: Expr) -> Expr:
    """Return the inverse of `g`, on a surface the inverse within the tangent plane."""
    chart = MetricTensor(g).chart
    return chart.to_mesh(chart.inverse, (0, 1))

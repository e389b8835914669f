"""The classical curvatures, from a metric and its lifted curvature. All are covariant."""

from functools import cached_property

import ufl
from ufl.core.expr import Expr

from fiat_doubleforms.algebra.multiindex import increasing
from finat_glue.elements.compounds import transform
from finat_glue.metric.components import alternating
from finat_glue.metric.tensor import MetricTensor, mesh_of


def scalar_curvature(g: Expr, lifted: Expr) -> Expr:
    """Return the scalar curvature S from the metric and its lifted curvature."""
    return _Curvatures(g, lifted).scalar


def einstein_curvature(g: Expr, lifted: Expr) -> Expr:
    """Return the Einstein tensor Ric - S g / 2, which is zero in 2D."""
    return _Curvatures(g, lifted).einstein


def ricci_curvature(g: Expr, lifted: Expr) -> Expr:
    """Return the Ricci tensor."""
    return _Curvatures(g, lifted).ricci


def riemann_curvature(g: Expr, lifted: Expr) -> Expr:
    """Return the Riemann tensor R_ijkl, with R(X, Y, Y, X) > 0 on a sphere."""
    curvatures = _Curvatures(g, lifted)
    return curvatures.weyl + curvatures.without_weyl(curvatures.ricci)


def weyl_curvature(g: Expr, lifted: Expr) -> Expr:
    """Return the Weyl tensor, the trace-free part of the Riemann tensor. It is zero below 4D."""
    return _Curvatures(g, lifted).weyl


def kretschmann_scalar(g: Expr, lifted: Expr) -> Expr:
    """Return R_ijkl R^ijkl, which is 48 M² / r⁶ for Schwarzschild's metric."""
    return _Curvatures(g, lifted).kretschmann


class _Curvatures:
    def __init__(self, g: Expr, lifted: Expr) -> None:
        metric = MetricTensor(g, mesh=mesh_of(g, lifted))
        chart = metric.chart
        self._lifted = lifted
        self._dim = metric.dim if lifted.ufl_shape else 2
        # On an embedded mesh an expression, such as the identity, may have a normal part.
        self._g = chart.to_mesh(chart.metric) if chart.is_reference else metric.g
        self._inverse = chart.to_mesh(chart.inverse, (0, 1))

    @cached_property
    def scalar(self) -> Expr:
        if self._dim == 2:
            return 2 * self._lifted
        return -2 / (self._dim - 2) * _product(self._inverse, self.einstein)

    @cached_property
    def einstein(self) -> Expr:
        if self._dim < 4:
            return -self._lifted if self._dim == 3 else ufl.zero(*self._g.ufl_shape)
        i, j, k, n = ufl.indices(4)
        return ufl.as_tensor(-self._inverse[i, n] * self._four_tensor[i, j, k, n], (j, k))

    @cached_property
    def ricci(self) -> Expr:
        return self.einstein + self.scalar / 2 * self._g

    @cached_property
    def weyl(self) -> Expr:
        if self._dim < 4:
            return ufl.zero(*self._g.ufl_shape, *self._g.ufl_shape)
        # The double Hodge star keeps the Weyl tensor and S, and turns Ric into minus Einstein.
        return self._four_tensor - self.without_weyl(-self.einstein)

    @cached_property
    def kretschmann(self) -> Expr:
        if self._dim == 2:
            return 4 * self._lifted * self._lifted
        # The double Hodge star keeps the square, and each pair of indices is counted in two orders.
        k = self._dim - 2
        return 4 * _product(transform(self._inverse, self._lifted, k, k), self._lifted)

    def without_weyl(self, ricci: Expr) -> Expr:
        """Return the tensor with no Weyl part that has this Ricci tensor, whose trace is S."""
        # In 2D the Ricci tensor is a multiple of the metric, and the formula of 3D serves.
        dim = max(self._dim, 3)
        g = self._g
        P = (ricci - self.scalar / (2 * dim - 2) * g) / (dim - 2)
        i, j, k, n = ufl.indices(4)
        entry = P[i, n] * g[j, k] + P[j, k] * g[i, n] - P[i, k] * g[j, n] - P[j, n] * g[i, k]
        return ufl.as_tensor(entry, (i, j, k, n))

    @cached_property
    def _four_tensor(self) -> Expr:
        """R_ijkl = lifted(e_i ∧ e_j; e_l ∧ e_k)."""
        size = self._g.ufl_shape[0]
        place = increasing(size, 2).index
        return alternating(lambda a, b: -self._lifted[place(a), place(b)], size, 2, 2)


def _product(first: Expr, second: Expr) -> Expr:
    i, j = ufl.indices(2)
    return first[i, j] * second[i, j]

"""The classical curvatures, from a metric and its lifted curvature. All are covariant."""

import ufl
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from fiat_doubleforms.algebra.multiindex import increasing
from finat_glue.calculus.chart import Chart
from finat_glue.calculus.components import alternating
from finat_glue.calculus.metric import tangential_inverse
from finat_glue.calculus.metric_checks import mesh_of
from finat_glue.elements.compounds import transform


def scalar_curvature(g: Expr, lifted: Expr) -> Expr:
    """Return the scalar curvature S from the metric and its lifted curvature."""
    if not lifted.ufl_shape:
        return 2 * lifted
    trace = _trace(einstein_curvature(g, lifted), tangential_inverse(g, mesh_of(g, lifted)))
    return -2 / (_dimension(g, lifted) - 2) * trace


def einstein_curvature(g: Expr, lifted: Expr) -> Expr:
    """Return the Einstein tensor Ric - S g / 2, which is zero in 2D."""
    if not lifted.ufl_shape:
        return ufl.zero(*g.ufl_shape)
    if _dimension(g, lifted) == 3:
        return -lifted
    inverse, tensor = tangential_inverse(g, mesh_of(g, lifted)), _four_tensor(lifted, g)
    i, j, k, n = ufl.indices(4)
    return ufl.as_tensor(-inverse[i, n] * tensor[i, j, k, n], (j, k))


def ricci_curvature(g: Expr, lifted: Expr) -> Expr:
    """Return the Ricci tensor."""
    return einstein_curvature(g, lifted) + scalar_curvature(g, lifted) / 2 * _tangential(g, lifted)


def riemann_curvature(g: Expr, lifted: Expr) -> Expr:
    """Return the Riemann tensor R_ijkl, with R(X, Y, Y, X) > 0 on a sphere."""
    return weyl_curvature(g, lifted) + _ricci_part(ricci_curvature(g, lifted), g, lifted)


def weyl_curvature(g: Expr, lifted: Expr) -> Expr:
    """Return the Weyl tensor, the trace-free part of the Riemann tensor. It is zero below 4D."""
    if _dimension(g, lifted) < 4:
        return ufl.zero(*g.ufl_shape, *g.ufl_shape)
    # The double Hodge star keeps the Weyl tensor and S, and turns Ric into minus Einstein.
    return _four_tensor(lifted, g) - _ricci_part(-einstein_curvature(g, lifted), g, lifted)


def kretschmann_scalar(g: Expr, lifted: Expr) -> Expr:
    """Return R_ijkl R^ijkl, which is 48 M² / r⁶ for Schwarzschild's metric."""
    if not lifted.ufl_shape:
        return 4 * lifted * lifted
    # The double Hodge star keeps the square, and each pair of indices is counted in two orders.
    k, inverse = _dimension(g, lifted) - 2, tangential_inverse(g, mesh_of(g, lifted))
    return 4 * _trace(lifted, transform(inverse, lifted, k, k))


def _ricci_part(ricci: Expr, g: Expr, lifted: Expr) -> Expr:
    """Return the tensor with no Weyl part that has this Ricci tensor, whose trace is S."""
    # In 2D the Ricci tensor is a multiple of the metric, and the formula of 3D serves.
    dim, scalar, g = (
        max(_dimension(g, lifted), 3),
        scalar_curvature(g, lifted),
        _tangential(g, lifted),
    )
    P = (ricci - scalar / (2 * dim - 2) * g) / (dim - 2)
    i, j, k, n = ufl.indices(4)
    entry = P[i, n] * g[j, k] + P[j, k] * g[i, n] - P[i, k] * g[j, n] - P[j, n] * g[i, k]
    return ufl.as_tensor(entry, (i, j, k, n))


def _four_tensor(form: Expr, g: Expr) -> Expr:
    """Return R_ijkl = form(e_i ∧ e_j; e_l ∧ e_k)."""
    size = g.ufl_shape[0]
    place = increasing(size, 2).index
    return alternating(lambda a, b: -form[place(a), place(b)], size, 2, 2)


def _trace(tensor: Expr, inverse: Expr) -> Expr:
    i, j = ufl.indices(2)
    return inverse[i, j] * tensor[i, j]


def _dimension(g: Expr, lifted: Expr) -> int:
    return mesh_of(g, lifted).topological_dimension if lifted.ufl_shape else 2


def _tangential(g: Expr, lifted: Expr) -> Expr:
    """On an embedded mesh an expression, such as the identity, may have a normal part."""
    mesh = extract_unique_domain(g) or extract_unique_domain(lifted)
    if mesh is None or mesh.geometric_dimension == mesh.topological_dimension:
        return g
    chart = Chart(g, mesh)
    return chart.to_mesh(chart.metric)

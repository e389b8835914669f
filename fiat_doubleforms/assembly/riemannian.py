"""Pointwise Riemannian geometry, on arrays with any leading axes.

Curvature is the (2,2)-form Rm(X ∧ Y; Z ∧ W) = R(X, Y, W, Z), positive on a sphere.
"""

from math import comb

import numpy as np
from numpy.typing import ArrayLike

from fiat_doubleforms.algebra.multiindex import increasing, star_signs
from fiat_doubleforms.elements.cells import Array, Indices
from fiat_doubleforms.elements.proxies import Proxy, transform


def christoffel(gradient: Array) -> Array:
    """Return Γ_ijk from ∂_a g_ij, whose last axes are (a, i, j)."""
    return (gradient + gradient.swapaxes(-3, -2) - np.moveaxis(gradient, -3, -1)) / 2


def riemann_components(metric: Array, gradient: Array, hessian: Array) -> Array:
    """Return the components of Rm from the metric and its first and second derivatives."""
    dim = metric.shape[-1]
    symbols = christoffel(gradient).reshape(*metric.shape[:-2], dim * dim, dim)
    products = symbols @ np.linalg.inv(metric) @ symbols.swapaxes(-1, -2)
    second: Array = hessian.reshape(products.shape)
    i, j = np.array(increasing(dim, 2)).T
    k = i[:, None]
    n = j[:, None]

    def half(first_pair: Indices, second_pair: Indices) -> Array:
        mixed = second[..., first_pair, second_pair] + second[..., second_pair, first_pair]
        return mixed / 2 + products[..., first_pair, second_pair]

    return half(i * dim + n, j * dim + k) - half(i * dim + k, j * dim + n)


def complement(components: Array, dim: int, k: int) -> Array:
    """Return the Euclidean double Hodge star of (k, k)-forms."""
    signs = star_signs(dim, k)
    return (components * np.outer(signs, signs))[..., ::-1, ::-1]


def double_hodge_star(values: ArrayLike, metric: ArrayLike, k: int) -> Array:
    """Return the double Hodge star of (k, k)-forms in a metric, point by point.

    With k = N - 2 it turns values of a lifted curvature into the Riemann tensor, and with k = 2
    back. `metric` has shape (..., N, N), and `values` the same leading axes.
    """
    metric = np.asarray(metric, dtype=float)
    values = np.asarray(values, dtype=float)
    dim = metric.shape[-1]
    if not 0 <= k <= dim or values.shape != metric.shape[:-2] + Proxy(dim, k, k).shape:
        raise ValueError(
            f"Values of shape {values.shape} are not ({k},{k})-forms to go with "
            f"metrics of shape {metric.shape}."
        )
    raised = transform(np.linalg.inv(metric), Proxy(dim, k, k).to_components(values), k, k)
    starred = complement(raised, dim, k) * np.linalg.det(metric)[..., None, None]
    return Proxy(dim, dim - k, dim - k).from_components(starred)


def ricci_tensor(riemann: ArrayLike, metric: ArrayLike) -> Array:
    """Return the Ricci tensor from values of the Riemann tensor as a (2,2)-form."""
    metric = np.asarray(metric, dtype=float)
    dim = metric.shape[-1]
    pairs = np.zeros((comb(dim, 2), dim, dim))
    for position, (i, j) in enumerate(increasing(dim, 2)):
        pairs[position, i, j], pairs[position, j, i] = 1, -1
    components = Proxy(dim, 2, 2).to_components(np.asarray(riemann, dtype=float))
    contraction = np.einsum("aij,bkl->ikabjl", pairs, pairs)
    weights = np.tensordot(components, contraction, axes=([-2, -1], [2, 3]))
    return np.einsum("...ikjl,...ik->...jl", weights, np.linalg.inv(metric))

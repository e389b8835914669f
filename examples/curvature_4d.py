"""Convergence of the lifted Riemann tensor of a Regge metric in four dimensions.

The metric is that of a graph, or a patch of the Euclidean Schwarzschild metric, whose Ricci tensor
vanishes while its Riemann tensor does not. The lifting lies in the (2,2,0) space of algebraic
curvature tensors and has the exact trace on the boundary. No theorem gives the orders.
This example needs no Firedrake.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from study import Parser, Table, run
from tqdm import tqdm

from fiat_doubleforms import (
    GlobalSpace,
    double_hodge_star,
    kuhn_grid,
    lift_curvature,
    ricci_tensor,
)

#: The two axes of each coordinate plane, in the order of the components of a 2-form.
FIRST, SECOND = np.array(list(combinations(range(4), 2))).T


class Manifold(NamedTuple):
    """A metric and its Riemann tensor on the unit box that starts at `corner`."""

    metric: Callable[[np.ndarray], np.ndarray]
    riemann: Callable[[np.ndarray], np.ndarray]
    corner: tuple[float, ...]


def diagonal(entries: np.ndarray) -> np.ndarray:
    return entries[:, :, None] * np.eye(entries.shape[1])


def graph_metric(x: np.ndarray) -> np.ndarray:
    """The graph of f = Σ (x_i²/2 - x_i⁴/12)."""
    slope = x - x**3 / 3
    return np.eye(4) + slope[:, :, None] * slope[:, None, :]


def graph_riemann(x: np.ndarray) -> np.ndarray:
    """By Gauss's equation, the minors of the Hessian of f over 1 + |∇f|²."""
    hessian = 1 - x**2
    stretch = 1 + ((x - x**3 / 3) ** 2).sum(axis=1, keepdims=True)
    return diagonal(hessian[:, FIRST] * hessian[:, SECOND] / stretch)


def schwarzschild_metric(x: np.ndarray) -> np.ndarray:
    """Unit mass, in the coordinates (τ, r, θ, φ)."""
    r, theta = x[:, 1], x[:, 2]
    return diagonal(np.stack([1 - 2 / r, 1 / (1 - 2 / r), r**2, (r * np.sin(theta)) ** 2], axis=1))


def schwarzschild_riemann(x: np.ndarray) -> np.ndarray:
    sectional = np.array([2, -1, -1, -1, -1, 2]) / x[:, 1:2] ** 3
    scales = np.diagonal(schwarzschild_metric(x), axis1=1, axis2=2)
    return diagonal(sectional * scales[:, FIRST] * scales[:, SECOND])


MANIFOLDS = {
    "graph": Manifold(graph_metric, graph_riemann, (0, 0, 0, 0)),
    "schwarzschild": Manifold(schwarzschild_metric, schwarzschild_riemann, (0, 4, 1, 0)),
}


def errors(
    manifold: Manifold, boxes: int, degree: int, lifting_degree: int, advance: Callable[[], object]
) -> dict[str, float]:
    """Return the L2 errors of the Riemann and Ricci tensors, relative to the Riemann tensor."""
    corner = np.array(manifold.corner)
    mesh = kuhn_grid(4, boxes, lower=corner, upper=corner + 1, perturbation=0.05)
    metrics = GlobalSpace(mesh, degree, 1, 1, 0, variant="integral(4)")
    V = GlobalSpace(mesh, lifting_degree, 2, 2, 0)
    g = metrics.interpolate(manifold.metric)
    known = V.interpolate(lambda x: double_hodge_star(manifold.riemann(x), manifold.metric(x), 2))
    advance()
    quadrature_degree = degree + 2 * lifting_degree + 3
    lifted = lift_curvature(
        metrics, g, V, boundary_values=known, quadrature_degree=quadrature_degree
    )
    advance()

    def squares(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        metric, exact = metrics.evaluate(g, cells, x), manifold.riemann(x)
        riemann = double_hodge_star(V.evaluate(lifted, cells, x), metric, 2)
        ricci_error = ricci_tensor(riemann, metric) - ricci_tensor(exact, manifold.metric(x))
        return np.stack([(a**2).sum(axis=(1, 2)) for a in (exact, riemann - exact, ricci_error)], 1)

    size, riemann, ricci = np.sqrt(mesh.integrate(squares, 2 * lifting_degree + 3))
    advance()
    return {"unknowns": V.dim, "riemann_error": riemann / size, "ricci_error": ricci / size}


def main(arguments: Sequence[str] | None = None) -> list[Table]:
    parser = Parser(__doc__, degree=2)
    parser.add_argument("--lifting-degree", type=int, choices=range(4), help="(default: one less)")
    parser.add_argument("--metric", choices=MANIFOLDS, help="(default: both)")
    options = parser.parse_args(arguments)
    degree, lifting_degree = options.degree, options.lifting_degree
    if lifting_degree is None:
        lifting_degree = max(degree - 1, 0)
    # A refinement adds one box along each axis, since halving h would cost sixteen times more.
    sizes = range(1, 2 + (2 if options.refinements is None else options.refinements))

    tables = []
    for name in [options.metric] if options.metric else MANIFOLDS:
        title = f"{name}: metric of degree {degree}, lifting of degree {lifting_degree}"
        tables.append(Table(title, options.output, name))
        for boxes in sizes:
            with tqdm(desc=f"{24 * boxes**4} cells", total=3, unit="stage", leave=False) as bar:
                row = errors(MANIFOLDS[name], boxes, degree, lifting_degree, bar.update)
            tables[-1].add(h=1 / boxes, **row)
    return tables


if __name__ == "__main__":
    run(main)

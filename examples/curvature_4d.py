"""Convergence of the lifted Riemann tensor of a Regge metric in four dimensions.

The metric is that of a graph, or a patch of the Euclidean Schwarzschild metric, whose Ricci tensor
vanishes while its Riemann tensor does not. The lifting lies in the (2,2,0) space of algebraic
curvature tensors and has the exact trace on the boundary. No theorem gives the orders.
The errors are relative to the norm of the Riemann tensor. With Firedrake the example runs under
mpiexec too; without it, NumPy gives the same numbers.
"""

from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec
from itertools import combinations
from typing import NamedTuple

import numpy as np
from common import MAX_CELLS, Parser, at_least, levels, output, run

from fiat_doubleforms import (
    ConvergenceStudy,
    GlobalSpace,
    Triangulation,
    double_hodge_star,
    kuhn_grid,
    lift_curvature,
    ricci_tensor,
)

HAS_FIREDRAKE = find_spec("firedrake") is not None
#: The two axes of each coordinate plane, in the order of the components of a 2-form.
FIRST, SECOND = np.array(list(combinations(range(4), 2))).T


class Manifold(NamedTuple):
    """A metric and its Riemann tensor on the unit box that starts at `corner`.

    They map rows of points to matrices. The coordinates may be numbers or UFL expressions.
    """

    metric: Callable[[np.ndarray], np.ndarray]
    riemann: Callable[[np.ndarray], np.ndarray]
    corner: tuple[float, ...]


def diagonal(entries: np.ndarray) -> np.ndarray:
    return entries[:, :, None] * np.eye(entries.shape[1])


def sin(angles: np.ndarray) -> np.ndarray:
    return (
        np.frompyfunc(import_module("ufl").sin, 1, 1)(angles)
        if angles.dtype == object
        else np.sin(angles)
    )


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
    r = x[:, 1]
    theta = x[:, 2]
    return diagonal(np.stack([1 - 2 / r, 1 / (1 - 2 / r), r**2, (r * sin(theta)) ** 2], axis=1))


def schwarzschild_riemann(x: np.ndarray) -> np.ndarray:
    sectional = np.array([2, -1, -1, -1, -1, 2]) / x[:, 1:2] ** 3
    scales = np.diagonal(schwarzschild_metric(x), axis1=1, axis2=2)
    return diagonal(sectional * scales[:, FIRST] * scales[:, SECOND])


MANIFOLDS = {
    "graph": Manifold(graph_metric, graph_riemann, (0, 0, 0, 0)),
    "schwarzschild": Manifold(schwarzschild_metric, schwarzschild_riemann, (0, 4, 1, 0)),
}


def firedrake_errors(
    manifold: Manifold, grid: Triangulation, degree: int, lifting_degree: int
) -> tuple[int, Sequence[float]]:
    """Return the unknowns, and the squared L2 norms of Riemann, its error and that of Ricci."""
    import firedrake as fd

    from finat_glue import DoubleFormField, DoubleFormSpace, SimplexMesh, curvature

    mesh = SimplexMesh(grid)
    x = np.array([list(fd.SpatialCoordinate(mesh))], dtype=object)
    metric, exact = (fd.as_tensor(f(x)[0].tolist()) for f in (manifold.metric, manifold.riemann))
    g = fd.Function(DoubleFormSpace(mesh, degree, 1, 1, 0)).interpolate(metric)
    V = DoubleFormSpace(mesh, lifting_degree, 2, 2, 0)
    known = DoubleFormField(exact, 2, 2).hodge_star(metric).proxy()
    bcs = fd.DirichletBC(V, fd.Function(V).interpolate(known), "on_boundary")
    lifted = curvature.lift_curvature(
        g, V, bcs=bcs, quadrature_degree=degree + 2 * lifting_degree + 3
    )

    riemann = DoubleFormField(lifted).hodge_star(g).proxy()
    ricci_error = curvature.ricci_curvature(g, lifted) - curvature.ricci_curvature(metric, known)
    dx = fd.dx(degree=2 * lifting_degree + 3)
    return V.dim(), [
        fd.assemble(fd.inner(a, a) * dx) for a in (exact, riemann - exact, ricci_error)
    ]


def numpy_errors(
    manifold: Manifold, grid: Triangulation, degree: int, lifting_degree: int
) -> tuple[int, Sequence[float]]:
    """Return the same without Firedrake, on one core."""
    metrics = GlobalSpace(grid, degree, 1, 1, 0)
    V = GlobalSpace(grid, lifting_degree, 2, 2, 0)
    g = metrics.interpolate(manifold.metric)
    known = V.interpolate(lambda x: double_hodge_star(manifold.riemann(x), manifold.metric(x), 2))
    quadrature_degree = degree + 2 * lifting_degree + 3
    lifted = lift_curvature(
        metrics, g, V, boundary_values=known, quadrature_degree=quadrature_degree
    )

    def squares(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        metric = metrics.evaluate(g, cells, x)
        exact = manifold.riemann(x)
        riemann = double_hodge_star(V.evaluate(lifted, cells, x), metric, 2)
        ricci_error = ricci_tensor(riemann, metric) - ricci_tensor(exact, manifold.metric(x))
        return np.stack([(a**2).sum(axis=(1, 2)) for a in (exact, riemann - exact, ricci_error)], 1)

    return V.dim, list(grid.integrate(squares, 2 * lifting_degree + 3))


BACKENDS = {"firedrake": firedrake_errors, "numpy": numpy_errors}


def main(arguments: Sequence[str] | None = None) -> list[ConvergenceStudy]:
    parser = Parser(__doc__, degree=2)
    parser.add_argument("--lifting-degree", type=int, choices=range(4), help="(default: one less)")
    parser.add_argument("--metric", choices=MANIFOLDS, help="(default: both)")
    parser.add_argument(
        "--boxes", type=at_least(1), nargs="+", help="boxes a side, in place of --refinements"
    )
    parser.add_argument(
        "--backend",
        choices=BACKENDS,
        default="firedrake" if HAS_FIREDRAKE else "numpy",
        help="(default: firedrake if it is installed)",
    )
    options = parser.parse_args(arguments)
    if options.backend == "firedrake" and not HAS_FIREDRAKE:
        parser.error("Firedrake is not installed: use ci/with-firedrake, or --backend numpy")
    degree = options.degree
    lifting_degree = options.lifting_degree
    if lifting_degree is None:
        lifting_degree = max(degree - 1, 0)
    # A refinement adds one box along each axis, since halving h would cost sixteen times more.
    sizes = sorted(set(options.boxes or [1 + level for level in levels(options, 2)]))
    if 24 * sizes[-1] ** 4 > MAX_CELLS:
        parser.error(f"{sizes[-1]} boxes a side are past the limit of {MAX_CELLS:.0e} cells")

    studies = []
    for name in [options.metric] if options.metric else MANIFOLDS:
        title = f"{name}: metric of degree {degree}, lifting of degree {lifting_degree}"
        studies.append(study := ConvergenceStudy(title, name=name, **output(options)))
        manifold = MANIFOLDS[name]
        errors = BACKENDS[options.backend]
        corner = np.array(manifold.corner)
        for boxes in study.progress(sizes):
            grid = kuhn_grid(4, boxes, lower=corner, upper=corner + 1, perturbation=0.05)
            unknowns, squares = errors(manifold, grid, degree, lifting_degree)
            norm, riemann, ricci = np.sqrt(squares)
            study.add(size=1 / boxes, unknowns=unknowns, riemann=riemann / norm, ricci=ricci / norm)
    return studies


if __name__ == "__main__":
    if HAS_FIREDRAKE:
        # This starts MPI, which must come before anything is printed.
        import_module("firedrake")
    run(main)

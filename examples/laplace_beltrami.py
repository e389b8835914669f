"""The spectrum of the round sphere, computed on a polyhedron.

The cells are flat. All the geometry is in a Regge function g, which interpolates the unit sphere's
metric pulled back along the rays from its centre. The eigenvalues λ of

    ∫ ⟨∇u, ∇v⟩ ω = λ ∫ u v ω     for all v

tend to l (l + 1), each 2l + 1 times. The table shows those up to l = 3, and their largest error.
"""

from collections.abc import Sequence

import numpy as np
from common import Parser, levels, output, run
from firedrake import (
    Function,
    FunctionSpace,
    Identity,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    UnitIcosahedralSphereMesh,
    dot,
    dx,
    grad,
    outer,
)

from finat_glue import ConvergenceStudy, DoubleFormSpace, Metric, natural_modes

EXACT = np.repeat([0, 2, 6, 12], [1, 3, 5, 7])


def eigenvalues(level: int, degree: int) -> np.ndarray:
    """Return the lowest, for a metric of this degree and Lagrange elements of one more."""
    mesh = UnitIcosahedralSphereMesh(level)
    x = SpatialCoordinate(mesh)
    g = Function(DoubleFormSpace(mesh, degree, 1, 1, 0))
    metric = Metric(g.interpolate((Identity(3) - outer(x, x) / dot(x, x)) / dot(x, x)))

    V = FunctionSpace(mesh, "CG", degree + 1)
    u, v = TrialFunction(V), TestFunction(V)
    measure = dx(degree=2 * degree + 6)
    stiffness = metric.inner(grad(u), grad(v)) * metric.volume_density * measure
    mass = metric.inner(u, v) * metric.volume_density * measure
    values, _ = natural_modes(stiffness, mass, len(EXACT))
    return values


def main(arguments: Sequence[str] | None = None) -> ConvergenceStudy:
    options = Parser(__doc__, degree=2).parse_args(arguments)
    title = f"Laplace-Beltrami in a metric of degree {options.degree}"
    study = ConvergenceStudy(title, readings=[f"l={n}" for n in range(4)], **output(options))
    for level in study.progress([1 + each for each in levels(options, 2)]):
        found = eigenvalues(level, options.degree)
        means = {f"l={n}": found[n**2 : (n + 1) ** 2].mean() for n in range(4)}
        study.add(size=0.5**level, **means, eigenvalue=abs(found - EXACT).max())
    return study


if __name__ == "__main__":
    run(main)

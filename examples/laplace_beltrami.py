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
    COMM_SELF,
    Function,
    FunctionSpace,
    Identity,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    UnitIcosahedralSphereMesh,
    assemble,
    dot,
    dx,
    grad,
    outer,
)
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import eigsh

from finat_glue import ConvergenceStudy, DoubleFormSpace, Metric

EXACT = np.repeat([0, 2, 6, 12], [1, 3, 5, 7])


def eigenvalues(level: int, degree: int) -> np.ndarray:
    """Return the lowest, for a metric of this degree and Lagrange elements of one more."""
    # SciPy needs the whole matrix.
    mesh = UnitIcosahedralSphereMesh(level, comm=COMM_SELF)
    x = SpatialCoordinate(mesh)
    g = Function(DoubleFormSpace(mesh, degree, 1, 1, 0, variant="integral(4)"))
    metric = Metric(g.interpolate((Identity(3) - outer(x, x) / dot(x, x)) / dot(x, x)))

    V = FunctionSpace(mesh, "CG", degree + 1)
    u, v = TrialFunction(V), TestFunction(V)
    stiffness, mass = (
        assemble(integrand * metric.volume_density * dx(degree=2 * degree + 6)).petscmat
        for integrand in (metric.inner(grad(u), grad(v)), metric.inner(u, v))
    )
    A, M = (csr_matrix(matrix.getValuesCSR()[::-1]) for matrix in (stiffness, mass))
    # With some to spare, so that Lanczos finds every copy of a multiple eigenvalue.
    found = eigsh(A, 2 * len(EXACT), M, sigma=-1, return_eigenvectors=False)
    return np.sort(found.real)[: len(EXACT)]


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

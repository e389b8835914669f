"""Convergence of the lifted curvature of a Regge metric, in 2D and 3D.

The metric is that of the graph of f = Σ (x_i²/2 - x_i⁴/12). Its canonical interpolant has only a
distributional curvature, whose lifting approximates the Gauss curvature in 2D and minus the
Einstein tensor in 3D.

The table has the L2 error of that lifting, and the H^-2 error of the distribution itself. For a
metric of degree k, theorems of Gawlik and Neunteufel give the latter the order k + 1, in 3D from
k = 1 on. It takes a plate solve of degree k + 2, so in 3D the column is there only up to k = 2,
and on straight cells.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from common import Parser, cell_size, fields, grids, is_first_rank, levels, output, run
from firedrake import (
    Function,
    FunctionSpace,
    Identity,
    MeshGeometry,
    PointEvaluator,
    SpatialCoordinate,
    TestFunction,
    as_vector,
    assemble,
    cofac,
    det,
    diag,
    dx,
    inner,
    inv,
    outer,
    sqrt,
)
from matplotlib.figure import Figure
from ufl.core.expr import Expr

from finat_glue import ConvergenceStudy, DoubleFormSpace, dual_norm, read_gmsh
from finat_glue.curvature import curvature_form, lift_curvature, scalar_curvature


def graph_metric(mesh: MeshGeometry) -> tuple[Expr, Expr]:
    """Return the metric and the exact value of its lifted curvature."""
    x = SpatialCoordinate(mesh)
    slope = as_vector([s - s**3 / 3 for s in x])
    hessian = diag(as_vector([1 - s**2 for s in x]))
    g = Identity(len(x)) + outer(slope, slope)
    return g, (det(hessian) if len(x) == 2 else g * cofac(hessian) * g) / det(g) ** 2


def lift(mesh: MeshGeometry, degree: int, lifting_degree: int) -> tuple[Function, Function, float]:
    """Return the interpolated metric, its lifted curvature and the L2 error of that."""
    exact_metric, exact = graph_metric(mesh)
    g = Function(DoubleFormSpace(mesh, degree, 1, 1, 0), name="metric")
    g.interpolate(exact_metric)
    k = mesh.topological_dimension - 2
    V = DoubleFormSpace(mesh, lifting_degree, k, k, 0)
    lifted = lift_curvature(g, V, boundary_metric=exact_metric)
    error = assemble(inner(lifted - exact, lifted - exact) * dx(degree=2 * lifting_degree + 6))
    return g, lifted, error**0.5


def distribution_error(g: Function) -> float:
    """Return the H^-2 error of the distributional curvature."""
    mesh = g.function_space().mesh()
    k = mesh.topological_dimension - 2
    # The canonical interpolant's error is nearly orthogonal to test fields of a lower degree.
    degree = g.ufl_element().degree() + 2
    test = TestFunction(DoubleFormSpace(mesh, degree, k, k, 0))
    metric, exact = graph_metric(mesh)
    raised = inv(metric) * exact * inv(metric) if k else exact
    smooth = inner(raised, test) * sqrt(det(metric)) * dx(degree=2 * degree + 4)
    return dual_norm(curvature_form(g, test) - smooth, 2)


def save(g: Function, lifted: Function, folder: Path) -> None:
    """Save the fields, and a picture of the scalar curvature, in 3D on the middle plane."""
    fields([g, lifted])(folder)
    mesh = g.function_space().mesh()
    space = FunctionSpace(mesh, "DG", lifted.ufl_element().degree() + 1)
    scalar = Function(space).interpolate(scalar_curvature(g, lifted))
    vertices = np.vstack(mesh.comm.allgather(mesh.coordinates.dat.data_ro.real))
    lower = vertices.min(axis=0)
    upper = vertices.max(axis=0)
    pixels = np.full((150, 150, len(lower)), 0.5)
    pixels[..., 0], pixels[..., 1] = np.meshgrid(*2 * [(np.arange(150) + 0.5) / 150])
    points = lower + pixels.reshape(-1, len(lower)) * (upper - lower)
    values = PointEvaluator(
        mesh, points, tolerance=1e-9, missing_points_behaviour="ignore"
    ).evaluate(scalar)
    if is_first_rank():
        figure = Figure(figsize=(6, 4.5), layout="constrained")
        axes = figure.subplots()
        extent = (lower[0], upper[0], lower[1], upper[1])
        figure.colorbar(axes.imshow(values.reshape(150, 150), origin="lower", extent=extent))
        axes.set(title="Lifted scalar curvature", xlabel="x", ylabel="y")
        figure.savefig(folder / "curvature.png")


def main(arguments: Sequence[str] | None = None) -> ConvergenceStudy:
    parser = Parser(__doc__, degree=1, dim=2)
    parser.add_argument("--mesh", type=Path, help="your own Gmsh .msh file, in place of the grids")
    parser.add_argument(
        "--lifting-degree", type=int, choices=range(8), help="(default: the metric's)"
    )
    options = parser.parse_args(arguments)
    own_mesh = read_gmsh(options.mesh) if options.mesh else None
    if own_mesh and own_mesh.geometric_dimension > own_mesh.topological_dimension:
        parser.error(f"{options.mesh} is a surface; this metric needs a plane mesh or a solid")
    dim = own_mesh.topological_dimension if own_mesh else options.dim
    lifting_degree = options.lifting_degree
    if lifting_degree is None:
        lifting_degree = max(options.degree, 3 - dim)
    if lifting_degree < 3 - dim:
        parser.error("in 2D the curvature is continuous, so --lifting-degree must be 1 or more")

    title = f"Metric of degree {options.degree}, lifting of degree {lifting_degree}, in {dim}D"
    study = ConvergenceStudy(title, **output(options))
    steps = grids(dim, options)
    if own_mesh:
        meshes = (read_gmsh(options.mesh, refinements=level) for level in levels(options, 0))
        steps = ((cell_size(mesh), mesh) for mesh in meshes)
    for h, mesh in study.progress(steps):
        g, lifted, error = lift(mesh, options.degree, lifting_degree)
        errors = {"curvature": error}
        if dim == 2 or (options.degree <= 2 and mesh.is_piecewise_linear_simplex_domain()):
            errors["H-2"] = distribution_error(g)
        unknowns = lifted.function_space().dim()
        study.add(size=h, unknowns=unknowns, **errors, save=partial(save, g, lifted))
    return study


if __name__ == "__main__":
    run(main)

"""Convergence of the lifted curvature of a Regge metric, in 2D and 3D.

The metric is that of the graph of f = Σ (x_i²/2 - x_i⁴/12). Its canonical interpolant has only a
distributional curvature, whose lifting approximates the Gauss curvature in 2D and minus the
Einstein tensor in 3D.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from domains import bounding_box, cell_size, grids, read_mesh
from firedrake import (
    Function,
    FunctionSpace,
    Identity,
    MeshGeometry,
    PointEvaluator,
    SpatialCoordinate,
    VTKFile,
    as_vector,
    assemble,
    cofac,
    det,
    diag,
    dx,
    inner,
    outer,
)
from study import InputError, Parser, Table, is_first_rank, new_figure, run
from ufl.core.expr import Expr

from finat_glue import DoubleFormSpace
from finat_glue.curvature import lift_curvature, scalar_curvature


def graph_metric(mesh: MeshGeometry) -> tuple[Expr, Expr]:
    """Return the metric and the exact value of its lifted curvature."""
    x = SpatialCoordinate(mesh)
    slope, hessian = as_vector([s - s**3 / 3 for s in x]), diag(as_vector([1 - s**2 for s in x]))
    g = Identity(len(x)) + outer(slope, slope)
    return g, (det(hessian) if len(x) == 2 else g * cofac(hessian) * g) / det(g) ** 2


def lift(mesh: MeshGeometry, degree: int, lifting_degree: int) -> tuple[Function, Function, float]:
    """Return the interpolated metric, its lifted curvature and the L2 error of that."""
    exact_metric, exact = graph_metric(mesh)
    # The orders depend on exact moments, and this metric has degree 6.
    g = Function(DoubleFormSpace(mesh, degree, 1, 1, 0, variant="integral(6)"), name="metric")
    g.interpolate(exact_metric)
    k = mesh.topological_dimension - 2
    V = DoubleFormSpace(mesh, lifting_degree, k, k, 0)
    lifted = lift_curvature(g, V, boundary_metric=exact_metric)
    error = assemble(inner(lifted - exact, lifted - exact) * dx(degree=2 * lifting_degree + 6))
    return g, lifted, error**0.5


def draw(g: Function, lifted: Function, path: Path) -> None:
    """Save a picture of the scalar curvature, in 3D on the middle plane."""
    mesh = g.function_space().mesh()
    space = FunctionSpace(mesh, "DG", lifted.ufl_element().degree() + 1)
    scalar = Function(space).interpolate(scalar_curvature(g, lifted))
    lower, upper = bounding_box(mesh)
    pixels = np.full((150, 150, len(lower)), 0.5)
    pixels[..., 0], pixels[..., 1] = np.meshgrid(*2 * [(np.arange(150) + 0.5) / 150])
    points = lower + pixels.reshape(-1, len(lower)) * (upper - lower)
    values = PointEvaluator(
        mesh, points, tolerance=1e-9, missing_points_behaviour="ignore"
    ).evaluate(scalar)
    if is_first_rank():
        figure, axes = new_figure("Lifted scalar curvature")
        extent = (lower[0], upper[0], lower[1], upper[1])
        figure.colorbar(axes.imshow(values.reshape(150, 150), origin="lower", extent=extent))
        axes.set(xlabel="x", ylabel="y")
        figure.savefig(path)


def main(arguments: Sequence[str] | None = None) -> Table:
    parser = Parser(__doc__, degree=1)
    parser.add_dimension(2)
    parser.add_mesh()
    parser.add_argument(
        "--lifting-degree", type=int, choices=range(8), help="(default: the metric's)"
    )
    options = parser.parse_args(arguments)
    own_mesh = read_mesh(options.mesh) if options.mesh else None
    if own_mesh and own_mesh.geometric_dimension > own_mesh.topological_dimension:
        raise InputError(f"{options.mesh} is a surface; this metric needs a plane mesh or a solid")
    dim = own_mesh.topological_dimension if own_mesh else options.dim
    lifting_degree = options.lifting_degree
    if lifting_degree is None:
        lifting_degree = max(options.degree, 3 - dim)
    if lifting_degree < 3 - dim:
        raise InputError("in 2D the curvature is continuous, so --lifting-degree must be 1 or more")

    title = f"Metric of degree {options.degree}, lifting of degree {lifting_degree}, in {dim}D"
    table = Table(title, options.output)
    steps = grids(dim, options.refinements)
    if own_mesh:
        meshes = (read_mesh(options.mesh, level) for level in range(1 + (options.refinements or 0)))
        steps = ((cell_size(mesh), mesh) for mesh in meshes)
    for h, mesh in steps:
        g, lifted, error = lift(mesh, options.degree, lifting_degree)
        table.add(h=h, unknowns=lifted.function_space().dim(), curvature_error=error)
    if options.output:
        VTKFile(str(options.output / "fields.pvd")).write(g, lifted)
        draw(g, lifted, options.output / "curvature.png")
    return table


if __name__ == "__main__":
    run(main)

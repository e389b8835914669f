"""Convergence of the lifted curvature of three space-times, with the signature (-, +, +, +).

    Kasner          -dt² + t^(4/3) (dx² + dy²) + t^(-2/3) dz²     Kretschmann 64 / (27 t⁴)
    Schwarzschild   -f dt² + dr² / f + r² dΩ², f = 1 - 2 / r       Kretschmann 48 / r⁶
    de Sitter       (-dt² + dx² + dy² + dz²) / t²                  Kretschmann 24

They solve G + Λ g = 0, the last with Λ = 3 and the others with Λ = 0. The table has the relative L²
error of the Kretschmann scalar, and the size of G + Λ g over that of the Riemann tensor. The
lifting has the exact values on the boundary. No theorem gives the orders.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import Parser, at_least, is_first_rank, levels, output, run
from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    MeshGeometry,
    PointEvaluator,
    SpatialCoordinate,
    as_vector,
    assemble,
    diag,
    dx,
    sin,
)
from ufl.core.expr import Expr

from finat_glue import ConvergenceStudy, DoubleFormSpace, SpacetimeMesh
from finat_glue.curvature import einstein_curvature, kretschmann_scalar, lift_curvature

#: The coordinate planes, in the order of the components of a 2-form.
PLANES = list(combinations(range(4), 2))


class Spacetime(NamedTuple):
    """A diagonal metric, the sectional curvatures of the `PLANES`, Λ, a box, and in it
    a bound for the speed of light along the axes.
    """

    metric: Callable[[Expr], list]
    sectional: Callable[[Expr], list]
    cosmological: float
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    light_speed: float


SPACETIMES = {
    "kasner": Spacetime(
        lambda x: [-1, x[0] ** (4 / 3), x[0] ** (4 / 3), x[0] ** (-2 / 3)],
        lambda x: [k / (9 * x[0] ** 2) for k in (-2, -2, 4, 4, -2, -2)],
        0,
        (1, 0, 0, 0),
        (1.5, 1, 1, 1),
        1.2,
    ),
    "schwarzschild": Spacetime(
        lambda x: [2 / x[1] - 1, 1 / (1 - 2 / x[1]), x[1] ** 2, (x[1] * sin(x[2])) ** 2],
        lambda x: [k / x[1] ** 3 for k in (2, -1, -1, -1, -1, 2)],
        0,
        (0, 4, 1, 0),
        (0.25, 5, 1.25, 0.25),
        0.6,
    ),
    "de-sitter": Spacetime(
        lambda x: [k / x[0] ** 2 for k in (-1, 1, 1, 1)],
        lambda _: [1] * 6,
        3,
        (1, 0, 0, 0),
        (1.3, 0.5, 0.5, 0.5),
        1,
    ),
}


def lift(spacetime: Spacetime, mesh: MeshGeometry, degree: int) -> tuple[Function, Function]:
    """Return the Regge metric, and its lifted curvature of one degree less."""
    x = SpatialCoordinate(mesh)
    entries = spacetime.metric(x)
    sectional = spacetime.sectional(x)
    g = Function(DoubleFormSpace(mesh, degree, 1, 1, 0))
    g.interpolate(diag(as_vector(entries)))
    # The double Hodge star gives each plane the curvature of the one orthogonal to it.
    known = [k * entries[i] * entries[j] for (i, j), k in zip(PLANES, sectional[::-1], strict=True)]
    V = DoubleFormSpace(mesh, degree - 1, 2, 2, 0)
    bcs = DirichletBC(V, diag(as_vector(known)), "on_boundary")
    return g, lift_curvature(
        g, V, bcs=bcs, quadrature_degree=3 * degree + 1, signature="lorentzian"
    )


def errors(spacetime: Spacetime, g: Function, lifted: Function) -> dict[str, Any]:
    mesh = g.function_space().mesh()
    degree = g.ufl_element().degree()
    x = SpatialCoordinate(mesh)
    samples = FunctionSpace(mesh, "DG", degree + 1)
    exact = Function(samples).interpolate(4 * sum(k**2 for k in spacetime.sectional(x)))
    # The components in an orthonormal frame have a size, which the metric's own square has not.
    frame = diag(as_vector([abs(g[i, i]) ** -0.5 for i in range(4)]))
    residual = Function(FunctionSpace(mesh, "R", 0)).assign(spacetime.cosmological) * g
    residual = frame * (einstein_curvature(g, lifted) + residual) * frame
    error, size, einstein, riemann = (
        assemble(each * dx(degree=2 * degree + 1)).real
        for each in ((kretschmann_scalar(g, lifted) - exact) ** 2, exact**2, residual**2, exact)
    )
    return {"kretschmann": (error / size) ** 0.5, "einstein": (einstein / riemann) ** 0.5}


def draw_black_hole(path: Path, degree: int) -> None:
    """Draw the Kretschmann scalar in the plane of the equator, and along a radius."""
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    lower = (0, 2.5, np.pi / 2 - 0.1, 0)
    upper = (0.3, 8, np.pi / 2 + 0.1, 2 * np.pi)
    mesh = SpacetimeMesh((11, 1, 12), lower, upper, light_speed=0.4)
    g, lifted = lift(SPACETIMES["schwarzschild"], mesh, degree)
    scalar = Function(FunctionSpace(mesh, "DG", degree)).interpolate(kretschmann_scalar(g, lifted))
    r, phi = np.meshgrid(np.linspace(2.501, 7.999, 110), np.linspace(0, 2 * np.pi, 97))
    points = np.stack([0.15 + 0 * r, r, np.pi / 2 + 0 * r, phi], axis=-1).reshape(-1, 4)
    values = PointEvaluator(mesh, points).evaluate(scalar).real.reshape(r.shape)
    if is_first_rank():
        figure = Figure(figsize=(9, 3.8), layout="constrained")
        plane = figure.add_subplot(121, polar=True)
        line = figure.add_subplot(122)
        colours = plane.pcolormesh(
            phi, r, values, norm=LogNorm(), cmap="inferno", shading="gouraud"
        )
        plane.fill(phi[:, 0], 2 + 0 * phi[:, 0], "black")
        plane.set(ylim=(0, 8), title="Kretschmann scalar round a black hole")
        plane.set_axis_off()
        figure.colorbar(colours)
        line.semilogy(r[0], 48 / r[0] ** 6, "k", label="48 M² / r⁶")
        line.semilogy(r[0, ::4], values[3, ::4], "o", color="tab:orange", label="lifted")
        line.set(xlabel="r / M")
        line.legend()
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=100)


def main(arguments: Sequence[str] | None = None) -> list[ConvergenceStudy]:
    parser = Parser(__doc__, degree=2, least_degree=1)
    add = parser.add_argument
    add("--metric", choices=SPACETIMES, help="(default: all)")
    add("--boxes", type=at_least(1), nargs="+", help="boxes a side, in place of --refinements")
    add("--picture", type=Path, help="in place of the studies, draw a black hole in this file")
    options = parser.parse_args(arguments)
    if options.picture:
        draw_black_hole(options.picture, options.degree)
        return []

    studies = []
    for name in [options.metric] if options.metric else SPACETIMES:
        title = f"{name}: metric of degree {options.degree}, lifting of one less"
        studies.append(study := ConvergenceStudy(title, name=name, **output(options)))
        spacetime = SPACETIMES[name]
        for boxes in study.progress(
            sorted({*(options.boxes or [1 + n for n in levels(options, 2)])})
        ):
            mesh = SpacetimeMesh(
                [boxes] * 3, spacetime.lower, spacetime.upper, light_speed=spacetime.light_speed
            )
            g, lifted = lift(spacetime, mesh, options.degree)
            unknowns = lifted.function_space().dim()
            study.add(size=1 / boxes, unknowns=unknowns, **errors(spacetime, g, lifted))
    return studies


if __name__ == "__main__":
    run(main)

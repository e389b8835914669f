"""Thin shells on curved triangles, which do not lock: Kirchhoff-Love's linear model, and Koiter's.

The displacement is in Lagrange elements of the given degree. The moment is in the
Hellan-Herrmann-Johnson space one degree lower, and the membrane strain is interpolated into Regge
elements of that degree.
With the displacement u, the strain ε, its interpolant Iε, and the moment D m, where D = E t³ / 12,
the shell makes stationary

    ∫ 6/t² C Iε : Iε - ½ C⁻¹m : m + Σ_cells [ ∫ m : κ - ∫_boundary m_μμ θ ] - work of the loads / D.

C is the plane stress law for E = 1, κ the change of curvature, μ a cell's outward conormal, and θ
the angle by which the cell has turned about its edge. `KirchhoffLove` and `Koiter` have the forms.

The linear model shows a row for each mesh, and Koiter's a row for each load step on the last mesh.
With --mesh it takes your own surface, for instance

    python examples/shell.py --mesh examples/meshes/canopy.msh --thickness 0.002 --young 210e9 \\
        --clamped wall --area-force 0 0 -154
"""

from argparse import Namespace
from collections.abc import Callable, Sequence
from math import radians
from pathlib import Path

import numpy as np
from common import (
    Parser,
    at_least,
    cell_size,
    fields,
    is_first_rank,
    levels,
    output,
    run,
    time_series,
)
from firedrake import (
    CellNormal,
    Constant,
    SpatialCoordinate,
    UnitSquareMesh,
    as_vector,
    assemble,
    cos,
    dx,
    pi,
    sin,
    sqrt,
)
from ufl.core.expr import Expr

from finat_glue import ConvergenceStudy
from finat_glue.structures import (
    KirchhoffLove,
    Koiter,
    Shell,
    Support,
    Surface,
    add_shell_options,
    draw_shell,
    load_steps,
    shell_from_options,
    solve_shell,
)

X, Y, Z = range(3)
READINGS = "load", "iterations", "shortening", "deflection"


def hyperboloid(level: int, degree: int, thickness: float = 0.01) -> Shell:
    """An eighth of y² + z² = 1 + x², |x| ≤ 1, with free ends, under a load like cos 2ζ."""

    def position(s: Expr, r: Expr) -> list[Expr]:
        return [s, sqrt(1 + s**2) * sin(pi * r / 2), sqrt(1 + s**2) * cos(pi * r / 2)]

    surface = Surface.mapped(UnitSquareMesh(4 << level, 4 << level), position, degree)
    x, y, z = SpatialCoordinate(surface.mesh)
    outward = as_vector([-x, y, z]) / sqrt(x**2 + y**2 + z**2)
    return Shell(
        surface,
        thickness,
        young=2.85e4,
        poisson=0.3,
        supports=[Support.symmetry(1, X), Support.symmetry(3, Y), Support.symmetry(4, Z)],
        area_force=Constant(1e4 * thickness**3) * (z**2 - y**2) / (y**2 + z**2) * outward,
        gauges={"deflection": ((0, 0, 1), (0, 0, 1))},
    )


def roof(level: int, degree: int, thickness: float = 0.25) -> Shell:
    """A quarter of Scordelis and Lo's cylindrical roof, under its own weight."""

    def position(s: Expr, r: Expr) -> list[Expr]:
        return [25 * s, 25 * sin(radians(40) * r), 25 * cos(radians(40) * r)]

    _, y, z = position(0, 1)
    return Shell(
        Surface.mapped(UnitSquareMesh(4 << level, 4 << level), position, degree),
        thickness,
        young=4.32e8,
        poisson=0,
        supports=[Support.symmetry(1, X), Support.diaphragm(2, X), Support.symmetry(3, Y)],
        area_force=Constant([0, 0, -90]),
        gauges={"deflection": ((0, y, z), (0, 0, -1))},
    )


def cantilever(level: int, degree: int, thickness: float = 0.1) -> Shell:
    """Sze, Liu and Lo's strip, with a transverse force on its free end."""
    square = UnitSquareMesh(4 << level, max(1, (1 << level) // 2))
    return Shell(
        Surface.mapped(square, lambda s, r: [10 * s, r, 0], degree),
        thickness,
        young=1.2e6,
        poisson=0,
        supports=[Support.clamped(1)],
        line_force=Constant([0, 0, 4]),
        loaded=(2,),
        gauges={"shortening": ((10, 0, 0), (-1, 0, 0)), "deflection": ((10, 0, 0), (0, 0, 1))},
    )


PROBLEMS = {problem.__name__: problem for problem in (hyperboloid, roof, cantilever)}


def chosen_shell(options: Namespace, level: int) -> Shell:
    thickness = [] if options.thickness is None else [options.thickness]
    own = shell_from_options(options, options.degree, level)
    return own or PROBLEMS[options.problem](level, options.degree, *thickness)


def new_study(shell: Shell, options: Namespace, name: str, by: str) -> ConvergenceStudy:
    if shell.pressure:
        # Which side is the outside may not be obvious.
        mesh = shell.surface.mesh
        areas = [assemble(each * dx(degree=2 * options.degree)) for each in CellNormal(mesh)]
        total = -shell.pressure * np.where(np.abs(areas) > 1e-10 * shell.surface.size**2, areas, 0)
        if is_first_rank():
            print(
                f"The pressure adds up to the force ({', '.join(f'{x + 0:.6g}' for x in total)})."
            )
    subject = options.mesh.name if options.mesh else options.problem
    model = f"{options.model.title()} shell of degree {options.degree}"
    title = f"{model}: {subject}, thickness {shell.thickness:g}"
    return ConvergenceStudy(title, name=name, by=by, readings=READINGS, **output(options))


def with_picture(
    save: Callable[[Path], None], equations: KirchhoffLove, title: str
) -> Callable[[Path], None]:
    def save_both(folder: Path) -> None:
        save(folder)
        is_linear = not isinstance(equations, Koiter)
        draw_shell(equations.state.sub(1), title, folder / "shell.png", magnify=is_linear)

    return save_both


def linear_study(options: Namespace, meshes: range) -> ConvergenceStudy:
    shell = chosen_shell(options, 0)
    study = new_study(shell, options, "convergence", "size")
    for level in study.progress(meshes):
        shell = chosen_shell(options, level) if level else shell
        equations = KirchhoffLove(shell, options.degree, options.interpolation)
        solve_shell(equations)
        save = with_picture(fields(equations.fields), equations, study.title)
        size = cell_size(shell.surface.mesh)
        unknowns = equations.space.dim()
        study.add(size=size, unknowns=unknowns, **equations.readings(), save=save)
    return study


def load_study(options: Namespace, level: int) -> ConvergenceStudy:
    shell = chosen_shell(options, level)
    series = time_series()
    study = new_study(shell, options, "load_steps", "load")
    equations = Koiter(shell, options.degree, options.interpolation)
    for load, iterations in load_steps(equations, options.steps or 8):
        title = f"{study.title}\n{100 * load:.4g}% of the load"
        save = with_picture(series(equations.fields, load), equations, title)
        study.add(load=load, iterations=iterations, **equations.readings(), save=save)
    return study


def main(arguments: Sequence[str] | None = None) -> ConvergenceStudy:
    parser = Parser(__doc__, degree=2, least_degree=1)
    add = parser.add_argument
    models = ("kirchhoff-love", "koiter")
    add("--problem", choices=PROBLEMS, help="a published benchmark (default: hyperboloid)")
    add("--model", choices=models, help="linear, or with large rotations as for the cantilever")
    add("--steps", type=at_least(1), help="equal load steps of Koiter's model (default: 8)")
    add("--no-interpolation", dest="interpolation", action="store_false", help="this locks")
    add_shell_options(parser)
    options = parser.parse_args(arguments)
    if options.mesh and options.problem:
        parser.error("--problem is not allowed with --mesh")
    options.problem = options.problem or "hyperboloid"
    options.model = options.model or models[options.problem == "cantilever"]
    meshes = levels(options, 0 if options.mesh else 2)
    if options.model == "koiter":
        return load_study(options, meshes[-1])
    if options.steps:
        parser.error("--steps needs --model koiter")
    return linear_study(options, meshes)


if __name__ == "__main__":
    run(main)

"""Thin shells on curved triangles, which do not lock: Kirchhoff-Love's linear model, and Koiter's.

The displacement is in Lagrange elements of the given degree. The moment is in the
Hellan-Herrmann-Johnson space one degree lower, and the membrane strain is interpolated into Regge
elements of that degree. shell_equations.py has the forms.

The linear model shows a row for each mesh, and Koiter's a row for each load step on the last mesh.
With --mesh it takes your own surface, for instance

    python examples/shell.py --mesh examples/meshes/canopy.msh --thickness 0.002 --young 210e9 \\
        --clamped wall --area-force 0 0 -154
"""

from argparse import ArgumentTypeError, Namespace
from collections.abc import Sequence
from math import inf
from pathlib import Path
from typing import Any

import numpy as np
from domains import cell_size
from elasticity import at_nodes
from firedrake import CellNormal, Function, SpatialCoordinate, VTKFile, assemble, dx
from firedrake.utils import complex_mode
from shell_equations import KirchhoffLove, Koiter
from shell_picture import draw
from shell_problems import PROBLEMS, Shell, users_shell
from shell_solvers import load_steps, solve_at_once
from study import InputError, Parser, Table, at_least, run, say


def readings(equations: KirchhoffLove) -> dict[str, float]:
    """Return what the shell's gauges show, or without any, the largest displacement of a node."""
    u, mesh = equations.state.subfunctions[1], equations.shell.surface.mesh
    if not equations.shell.gauges:
        largest = np.linalg.norm(u.dat.data_ro, axis=1).max(initial=0)
        return {"deflection": max(mesh.comm.allgather(largest))}
    nodes = Function(u.function_space()).interpolate(SpatialCoordinate(mesh)).dat.data_ro
    result = {}
    for name, (vertex, direction) in equations.shell.gauges.items():
        pairs = zip(np.linalg.norm(nodes - vertex, axis=1), u.dat.data_ro @ direction, strict=True)
        _, result[name] = min(mesh.comm.allgather(min(pairs, default=(inf, 0))))
    return result


def save(equations: KirchhoffLove, file: VTKFile, degree: int, load: float) -> None:
    fields = (at_nodes(value, degree, name) for name, value in equations.fields().items())
    file.write(*fields, time=load)


def chosen_shell(options: Namespace, level: int) -> Shell:
    if options.mesh:
        return users_shell(options, level)
    thickness = [] if options.thickness is None else [options.thickness]
    return PROBLEMS[options.problem](level, options.degree, *thickness)


def new_table(shell: Shell, options: Namespace, name: str) -> Table:
    if shell.pressure:
        # Which side is the outside may not be obvious.
        mesh = shell.surface.mesh
        areas = [assemble(each * dx(degree=2 * options.degree)) for each in CellNormal(mesh)]
        total = -shell.pressure * np.where(np.abs(areas) > 1e-10 * shell.surface.size**2, areas, 0)
        say(f"The pressure adds up to the force ({', '.join(f'{x + 0:.6g}' for x in total)}).")
    subject = options.mesh.name if options.mesh else options.problem
    model = f"{options.model.title()} shell of degree {options.degree}"
    return Table(f"{model}: {subject}, thickness {shell.thickness:g}", options.output, name)


def linear_study(options: Namespace) -> Table:
    shell = chosen_shell(options, 0)
    table = new_table(shell, options, "convergence")
    for level in range(options.refinements + 1):
        shell = chosen_shell(options, level) if level else shell
        equations = KirchhoffLove(shell, options.degree, options.interpolation)
        solve_at_once(equations)
        h = cell_size(shell.surface.mesh)
        table.add(h=h, unknowns=equations.space.dim(), **readings(equations))
    if options.output:
        save(equations, VTKFile(str(options.output / "fields.pvd")), options.degree, 1)
        draw(equations.state.sub(1), table.title, options.output / "shell.png", magnify=True)
    return table


def load_study(options: Namespace) -> Table:
    shell = chosen_shell(options, options.refinements)
    table = new_table(shell, options, "load_steps")
    equations = Koiter(shell, options.degree, options.interpolation)
    file = VTKFile(str(options.output / "fields.pvd")) if options.output else None
    for load, iterations in load_steps(equations, options.steps or 8):
        table.add(load=load, iterations=iterations, **readings(equations))
        if file:
            save(equations, file, options.degree, load)
            title = f"{table.title}\n{100 * load:.4g}% of the load"
            draw(equations.state.sub(1), title, options.output / "shell.png", magnify=False)
    return table


def length(text: str) -> float:
    if not 1e-30 < float(text) < 1e30:
        raise ArgumentTypeError(f"must be positive and finite, not {text}")
    return float(text)


def main(arguments: Sequence[str] | None = None) -> Table:
    parser = Parser(__doc__, degree=2, least_degree=1)
    source = parser.add_mutually_exclusive_group().add_argument
    source("--problem", choices=PROBLEMS, help="a published benchmark (default: hyperboloid)")
    source("--mesh", type=Path, help="your own surface, as a Gmsh .msh file")
    add = parser.add_argument
    add("--thickness", type=length, help="(default: the problem's own)")
    add(
        "--model",
        choices=("kirchhoff-love", "koiter"),
        help="linear, or with large rotations (default: koiter only for the cantilever)",
    )
    add("--steps", type=at_least(1), help="equal load steps of Koiter's model (default: 8)")
    add(
        "--no-interpolation",
        dest="interpolation",
        action="store_false",
        help="use the membrane strain as it is, which locks",
    )
    add = parser.add_argument_group("with --mesh, whose groups go by name or number").add_argument
    groups: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "GROUP"}
    planes: dict[str, Any] = {"nargs": 2, "action": "append", "metavar": ("GROUP", "AXIS")}
    force: dict[str, Any] = {"type": float, "nargs": 3, "metavar": "F"}
    mesh_options = [
        add("--young", type=float, help="Young's modulus (default: 1)"),
        add("--poisson", type=float, help="Poisson ratio (default: 0.3)"),
        add("--clamped", **groups, help="edges that neither move nor turn"),
        add("--simple", **groups, help="edges that turn but do not move"),
        add("--symmetry", **planes, help="edges in a mirror plane normal to x, y or z"),
        add("--diaphragm", **planes, help="edges that turn, and move only along x, y or z"),
        add("--loaded", **groups, help="edges that carry the line force"),
        add("--line-force", **force, help="force per length"),
        add("--area-force", **force, help="force per area"),
        add("--pressure", type=float, metavar="P", help="on the outside, or else from above"),
    ]
    options = parser.parse_args(arguments)
    given = [a.option_strings[0] for a in mesh_options if getattr(options, a.dest) is not None]
    if given and not options.mesh:
        raise InputError(f"options such as {given[0]} need --mesh")
    options.problem = options.problem or "hyperboloid"
    options.model = options.model or (
        "koiter" if options.problem == "cantilever" else "kirchhoff-love"
    )
    if options.refinements is None:
        options.refinements = 0 if options.mesh else 2
    if options.model == "koiter":
        if complex_mode:
            raise InputError("Koiter's model needs a Firedrake with real numbers")
        return load_study(options)
    if options.steps:
        raise InputError("--steps needs --model koiter")
    return linear_study(options)


if __name__ == "__main__":
    run(main)

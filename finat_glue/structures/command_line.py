"""A user's own solid or shell, from command-line options. The structures check themselves."""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import (
    Function,
    FunctionSpace,
    MeshGeometry,
    TestFunction,
    assemble,
    conj,
    dx,
)

from finat_glue.meshes.gmsh import read_gmsh
from finat_glue.parallel import say
from finat_glue.structures.facets import Groups, with_facets
from finat_glue.structures.materials import lame_constants
from finat_glue.structures.parts import Parts
from finat_glue.structures.shell.problem import Shell, require_degree
from finat_glue.structures.shell.problem import require_solvable as require_solvable_shell
from finat_glue.structures.shell.surfaces import Surface, parts_of
from finat_glue.structures.solid.anisotropy import Material
from finat_glue.structures.solid.problem import Solid
from finat_glue.structures.solid.problem import require_solvable as require_solvable_solid
from finat_glue.structures.supports import Support

GROUPS: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "GROUP"}


def add_solid_options(parser: ArgumentParser) -> None:
    """Add the options for a Gmsh file with its materials, supports and loads."""
    add: Callable[..., object] = parser.add_argument
    add("--mesh", type=Path, help="your own part, as a Gmsh .msh file")
    add("--young", type=float, help="Young's modulus (default: 1)")
    add("--poisson", type=float, default=0.3, help="Poisson ratio (default: 0.3)")
    add("--plane-stress", action="store_true", help="in 2D, in place of plane strain")
    add = _mesh_options(parser)
    add("--clamped", **GROUPS, help="fixed boundaries")
    add(
        "--displaced",
        nargs="+",
        action="append",
        metavar="GROUP U",
        help="a boundary that is moved by this vector; may be repeated",
    )
    add("--sliding", **GROUPS, help="boundaries with no normal displacement and no shear")
    add("--loaded", **GROUPS, help="loaded boundaries")
    add("--traction", type=float, nargs="+", metavar="T", help="(default: -1 on the last axis)")
    add("--pressure", type=float, metavar="P", help="in place of --traction")
    add(
        "--load",
        nargs="+",
        action="append",
        metavar="GROUP T",
        help="a group with its own traction, or with one number its pressure; may be repeated",
    )
    add("--initial-strain", type=float, metavar="E", help="of the free material, as α ΔT from heat")
    add("--body-force", type=float, nargs="+", metavar="F", help="force per volume")
    add(
        "--material",
        nargs=3,
        action="append",
        metavar=("GROUP", "YOUNG", "POISSON"),
        help="repeated, one for each region",
    )
    add(
        "--orthotropic",
        type=float,
        nargs=9,
        metavar=("E1", "E2", "E3", "NU12", "NU13", "NU23", "G12", "G13", "G23"),
        help="one material for the whole body, with its axes along x, y and z",
    )


def solid_from_options(options: Namespace, refinements: int = 0) -> Solid | None:
    """Return the solid that the options describe, or None without --mesh.

    A ValueError says in one line what is wrong with them.
    """
    if not _has_mesh(options):
        return None
    mesh = read_gmsh(options.mesh, refinements=refinements)
    if options.traction and options.pressure is not None:
        raise ValueError("give either --traction or --pressure")
    moved = _by_group(mesh, "--displaced", options.displaced)
    loads = _by_group(mesh, "--load", options.load)
    clamped = _group_numbers(mesh, options.clamped)
    if {*clamped} & {*moved}:
        raise ValueError("give --clamped and --displaced groups that do not overlap")
    if cut := with_facets(mesh, (*clamped, *moved), inside=True):
        # The normal stress jumps across a support, so that must become a boundary.
        mesh = read_gmsh(options.mesh, refinements=refinements, cut=cut)
    loaded = _group_numbers(mesh, options.loaded)
    traction = options.traction
    pressure = options.pressure
    if loaded and not traction and pressure is None:
        traction = [0] * (mesh.geometric_dimension - 1) + [-1]
    if loads:
        if loaded or traction or pressure is not None:
            raise ValueError("give either --load, or --loaded with its --traction or --pressure")
        traction = {group: values for group, values in loads.items() if len(values) != 1}
        pressure = {group: values[0] for group, values in loads.items() if len(values) == 1}
    with _told_with_flags(force="body_force", displacement="displaced"):
        solid = Solid(
            mesh,
            **_materials(mesh, options),
            force=options.body_force,
            clamped=(*clamped, *moved),
            displacement=moved,
            sliding=_group_numbers(mesh, options.sliding),
            loaded=loaded,
            traction=traction,
            pressure=pressure,
            initial_strain=options.initial_strain,
            plane_stress=options.plane_stress,
        )
        require_solvable_solid(solid)
    if not cut and not refinements:
        _note_separate_parts(Parts(mesh))
    return solid


def _by_group(
    mesh: MeshGeometry, flag: str, given: list[list[str]] | None
) -> dict[int, list[float]]:
    values: dict[int, list[float]] = {}
    for group, *texts in given or ():
        if (number := _group_number(mesh, "facet", group)) in values:
            raise ValueError(f"{flag} names the group {group} twice")
        try:
            values[number] = [*map(float, texts)]
        except ValueError:
            raise ValueError(f"{flag} takes a group and then numbers, not {texts}") from None
    return values


def _materials(mesh: MeshGeometry, options: Namespace) -> dict[str, Any]:
    if options.orthotropic:
        if options.material or options.young is not None:
            raise ValueError("--orthotropic takes the place of --young and --material")
        return {"material": Material.orthotropic(*np.reshape(options.orthotropic, (3, 3)))}
    young = 1.0 if options.young is None else options.young
    default = lame_constants(young, options.poisson)
    mu, lam = (Function(FunctionSpace(mesh, "DG", 0)).assign(value) for value in default)
    counts = np.zeros(len(mu.dat.data))
    for group, *constants in options.material or ():
        try:
            young, poisson = map(float, constants)
        except ValueError:
            raise ValueError(f"--material takes a group and two numbers, not {constants}") from None
        region = dx(_group_number(mesh, "cell", group))
        inside = assemble(conj(TestFunction(mu.function_space())) * region).dat.data_ro != 0
        mu.dat.data[inside], lam.dat.data[inside] = lame_constants(young, poisson)
        counts += inside
    if mesh.comm.allreduce((counts > 1).sum()):
        raise ValueError("the groups of --material overlap; give each cell one material")
    if options.material and options.young is None and mesh.comm.allreduce((counts == 0).sum()):
        raise ValueError(
            "some cells have no --material. Give them one, or --young for all that are left; "
            f"the groups of cells are {mesh.cell_groups}"
        )
    return {"mu": mu, "lam": lam}


def add_shell_options(parser: ArgumentParser) -> None:
    """Add the options for a Gmsh file with its thickness, material, supports and loads."""
    parser.add_argument("--mesh", type=Path, help="your own surface, as a Gmsh .msh file")
    parser.add_argument("--thickness", type=float, help="needed with --mesh")
    add = _mesh_options(parser)
    planes: dict[str, Any] = {"nargs": 2, "action": "append", "metavar": ("GROUP", "AXIS")}
    force: dict[str, Any] = {"type": float, "nargs": 3, "metavar": "F"}
    add("--young", type=float, help="Young's modulus (default: 1)")
    add("--poisson", type=float, help="Poisson ratio (default: 0.3)")
    add("--clamped", **GROUPS, help="edges that neither move nor turn")
    add("--simple", **GROUPS, help="edges that turn but do not move")
    add("--symmetry", **planes, help="edges in a mirror plane normal to x, y or z")
    add("--diaphragm", **planes, help="edges that turn, and move only along x, y or z")
    add("--loaded", **GROUPS, help="edges that carry the line force")
    add("--line-force", **force, help="force per length")
    add("--area-force", **force, help="force per area")
    add("--pressure", type=float, metavar="P", help="on the outside, or else from above")


def shell_from_options(options: Namespace, degree: int, refinements: int = 0) -> Shell | None:
    """Return the shell that the options describe, or None without --mesh.

    `degree` is that of the displacement. A ValueError says in one line what is wrong.
    """
    if not _has_mesh(options):
        return None
    if options.thickness is None:
        raise ValueError("--mesh needs --thickness")
    mesh = read_gmsh(options.mesh, refinements=refinements)
    if mesh.geometric_dimension == 2:
        order = mesh.ufl_coordinate_element().degree()
        surface = Surface.mapped(mesh, lambda x, y: [x, y, 0], order)
    else:
        surface = Surface(mesh)
    with _told_with_flags():
        require_degree(surface, degree)
        shell = Shell(
            surface,
            options.thickness,
            young=1 if options.young is None else options.young,
            poisson=0.3 if options.poisson is None else options.poisson,
            supports=_supports(surface, options),
            area_force=options.area_force,
            line_force=options.line_force,
            loaded=_group_numbers(mesh, options.loaded),
            pressure=options.pressure or 0,
        )
        require_solvable_shell(shell)
    _note_separate_parts(parts_of(surface))
    return shell


def _supports(surface: Surface, options: Namespace) -> list[Support]:
    supports: list[Support] = []
    for kind in (Support.clamped, Support.simple):
        supports += map(kind, _group_numbers(surface.mesh, getattr(options, kind.__name__)))
    for in_plane in (Support.symmetry, Support.diaphragm):
        for name, axis in getattr(options, in_plane.__name__) or ():
            supports.append(in_plane(_group_number(surface.mesh, "facet", name), axis))
    return supports


def _mesh_options(parser: ArgumentParser) -> Callable[..., None]:
    """Return an `add_argument` for the options that need --mesh."""
    group = parser.add_argument_group("with --mesh, whose groups go by name or number")
    flags: dict[str, str] = {}
    parser.set_defaults(needing_mesh=flags)

    def add(flag: str, **options: Any) -> None:
        flags[group.add_argument(flag, **options).dest] = flag

    return add


def _has_mesh(options: Namespace) -> bool:
    """Return whether there is a --mesh, and refuse the options that need one if not."""
    given = [
        flag for name, flag in options.needing_mesh.items() if getattr(options, name) is not None
    ]
    if given and not options.mesh:
        raise ValueError(f"options such as {given[0]} need --mesh")
    return bool(options.mesh)


def _group_number(mesh: MeshGeometry, kind: str, text: str) -> int:
    """Return the number of the group that an option names."""
    groups = getattr(mesh, f"{kind}_groups")
    found = {groups[key] for key in groups if str(key) == text}
    if len(found) > 1:
        raise ValueError(f"{text} is one group's name and another's number; rename it: {groups}")
    if not found:
        hint = ""
        if kind == "facet" and text in map(str, mesh.cell_groups):
            hint = ". That is a group of cells"
            if mesh.topological_dimension == 2:
                hint += "; a solid needs a Physical Volume and gmsh -3"
        raise ValueError(f"the mesh has no {kind} group {text}; it has {groups}{hint}")
    return found.pop()


def _group_numbers(mesh: MeshGeometry, texts: Iterable[str] | None) -> Groups:
    """Return the numbers of the groups of facets that an option names."""
    return tuple(sorted({_group_number(mesh, "facet", text) for text in texts or ()}))


@contextmanager
def _told_with_flags(**renamed: str) -> Iterator[None]:
    """Let a refusal name the flags that stand for a solid's or a shell's arguments."""

    def flag(argument: re.Match[str]) -> str:
        return "--" + renamed.get(argument[1], argument[1]).replace("_", "-")

    try:
        yield
    except ValueError as error:
        error.args = (re.sub(r"`(\w+)`", flag, str(error)),)
        raise


def _note_separate_parts(parts: Parts) -> None:
    """Several parts are more often a mistake than meant."""
    if parts.count > 1:
        note = f"the mesh has {parts.count} separate parts; fuse them in Gmsh if they are one"
        say(parts.mesh.comm, f"Note: {note}.")

"""A user's own shell, from command-line options."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

import numpy as np

from finat_glue.meshes.gmsh import read_gmsh
from finat_glue.structures.facets import anywhere, in_groups, with_facets
from finat_glue.structures.materials import lame_constants
from finat_glue.structures.options import (
    GROUPS,
    components,
    facet_groups,
    group_number,
    has_mesh,
    mesh_options,
    note_separate_parts,
)
from finat_glue.structures.shells import Shell
from finat_glue.structures.supports import Support, shell_is_held
from finat_glue.structures.surfaces import NEGLIGIBLE, Surface, parts_of


def add_shell_options(parser: ArgumentParser) -> None:
    """Add the options for a Gmsh file with its thickness, material, supports and loads."""
    parser.add_argument("--mesh", type=Path, help="your own surface, as a Gmsh .msh file")
    parser.add_argument("--thickness", type=_length, help="needed with --mesh")
    add = mesh_options(parser)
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
    if not has_mesh(options):
        return None
    if options.thickness is None:
        raise ValueError("--mesh needs --thickness")
    young = 1.0 if options.young is None else options.young
    poisson = 0.3 if options.poisson is None else options.poisson
    lame_constants(young, poisson)
    surface = _read_surface(options, degree, refinements)
    supports = _supports(surface, options)
    mesh = surface.mesh
    loaded = facet_groups(mesh, options.loaded)
    if bool(loaded) != (options.line_force is not None):
        raise ValueError(
            f"--loaded and --line-force go together; the groups are {mesh.facet_groups}"
        )
    if not any([*(options.line_force or ()), *(options.area_force or ()), options.pressure]):
        raise ValueError("give a load: --area-force, --pressure, or --loaded with --line-force")
    if options.pressure:
        components("--pressure", [options.pressure], 1)
    return Shell(
        surface,
        options.thickness,
        young,
        poisson,
        supports,
        options.area_force and components("--area-force", options.area_force, 3),
        options.line_force and components("--line-force", options.line_force, 3),
        loaded,
        options.pressure or 0,
    )


def _read_surface(options: Namespace, degree: int, refinements: int) -> Surface:
    mesh = read_gmsh(options.mesh, refinements=refinements)
    if mesh.topological_dimension == 3:
        raise ValueError(f"{options.mesh} is a solid; mesh its middle surface with gmsh -2")
    order = mesh.ufl_coordinate_element().degree()
    if order > degree:
        raise ValueError(
            f"the cells have order {order}, so displacements of degree {degree} could not "
            f"turn them rigidly; give --degree {order}"
        )
    if mesh.geometric_dimension == 2:
        return Surface.mapped(mesh, lambda x, y: [x, y, 0], order)
    return Surface(mesh)


def _supports(surface: Surface, options: Namespace) -> list[Support]:
    supports = []
    for kind in (Support.clamped, Support.simple):
        for name in getattr(options, kind.__name__) or ():
            supports.append(kind(group_number(surface.mesh, "facet", name)))
    for in_plane in (Support.symmetry, Support.diaphragm):
        flag = f"--{in_plane.__name__}"
        for name, axis in getattr(options, in_plane.__name__) or ():
            if axis not in ("x", "y", "z"):
                raise ValueError(f"{flag} takes a group and then x, y or z, not {axis}")
            group = group_number(surface.mesh, "facet", name)
            if not _is_normal_to(surface, group, "xyz".index(axis)):
                raise ValueError(f"{flag} {name} {axis} needs a group on which {axis} is constant")
            supports.append(in_plane(group, "xyz".index(axis)))
    if with_facets(surface.mesh, [s.group for s in supports if s.holds_rotation], inside=True):
        raise ValueError(
            "--clamped and --symmetry need edges on the boundary; inside the surface use --simple, "
            "or mesh each side on its own"
        )
    parts = parts_of(surface)
    parts.require_held(shell_is_held(parts, supports), "hold it with --clamped, or more edges")
    note_separate_parts(parts)
    return supports


def _is_normal_to(surface: Surface, group: int, axis: int) -> bool:
    """Return whether each edge of a group lies in a plane that is normal to an axis."""
    ends = parts_of(surface).corners[:, [[1, 2], [0, 2], [0, 1]], axis]
    is_oblique = np.ptp(ends, axis=2) > NEGLIGIBLE * surface.size
    return not anywhere(surface.mesh, is_oblique & in_groups(surface.mesh, [group]))


def _length(text: str) -> float:
    if not 1e-30 < float(text) < 1e30:
        raise ArgumentTypeError(f"must be positive and finite, not {text}")
    return float(text)

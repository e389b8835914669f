"""A user's own solid, from command-line options."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
from firedrake import (
    Constant,
    FacetNormal,
    Function,
    FunctionSpace,
    MeshGeometry,
    TestFunction,
    assemble,
    conj,
    dx,
)

from finat_glue.meshes.gmsh import read_gmsh
from finat_glue.structures.facets import with_facets
from finat_glue.structures.materials import lame_constants
from finat_glue.structures.options import (
    GROUPS,
    group_number,
    group_numbers,
    has_mesh,
    mesh_options,
    note_separate_parts,
    told_with_flags,
)
from finat_glue.structures.parts import Parts
from finat_glue.structures.solid_problem import Solid, require_solvable


def add_solid_options(parser: ArgumentParser) -> None:
    """Add the options for a Gmsh file with its materials, supports and loads."""
    add: Callable[..., object] = parser.add_argument
    add("--mesh", type=Path, help="your own part, as a Gmsh .msh file")
    add("--young", type=float, help="Young's modulus (default: 1)")
    add("--poisson", type=float, default=0.3, help="Poisson ratio (default: 0.3)")
    add("--plane-stress", action="store_true", help="in 2D, in place of plane strain")
    add = mesh_options(parser)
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
    add("--body-force", type=float, nargs="+", metavar="F", help="force per volume")
    add(
        "--material",
        nargs=3,
        action="append",
        metavar=("GROUP", "YOUNG", "POISSON"),
        help="repeated, one for each region",
    )


def solid_from_options(options: Namespace, refinements: int = 0) -> Solid | None:
    """Return the solid that the options describe, or None without --mesh.

    A ValueError says in one line what is wrong with them.
    """
    if not has_mesh(options):
        return None
    mesh = read_gmsh(options.mesh, refinements=refinements)
    if options.traction and options.pressure is not None:
        raise ValueError("give either --traction or --pressure")
    moved = _displaced(mesh, options)
    clamped = group_numbers(mesh, options.clamped)
    if {*clamped} & {*moved}:
        raise ValueError("give --clamped and --displaced groups that do not overlap")
    if cut := with_facets(mesh, (*clamped, *moved), inside=True):
        # The normal stress jumps across a support, so that must become a boundary.
        mesh = read_gmsh(options.mesh, refinements=refinements, cut=cut)
    traction = options.traction
    if options.pressure is not None:
        traction = -Constant(options.pressure) * FacetNormal(mesh)
    elif options.loaded and not traction:
        traction = [0] * (mesh.geometric_dimension - 1) + [-1]
    flag = "traction" if options.pressure is None else "pressure"
    with told_with_flags(force="body_force", displacement="displaced", traction=flag):
        solid = Solid(
            mesh,
            *_materials(mesh, options),
            force=options.body_force,
            clamped=(*clamped, *moved),
            displacement=moved,
            sliding=group_numbers(mesh, options.sliding),
            loaded=group_numbers(mesh, options.loaded),
            traction=traction,
            plane_stress=options.plane_stress,
        )
        require_solvable(solid)
    if not cut and not refinements:
        note_separate_parts(Parts(mesh))
    return solid


def _displaced(mesh: MeshGeometry, options: Namespace) -> dict[int, list[float]]:
    moved: dict[int, list[float]] = {}
    for group, *texts in getattr(options, "displaced", None) or ():
        if (number := group_number(mesh, "facet", group)) in moved:
            raise ValueError(f"--displaced names the group {group} twice")
        try:
            moved[number] = [*map(float, texts)]
        except ValueError:
            raise ValueError(f"--displaced takes a group and then numbers, not {texts}") from None
    return moved


def _materials(mesh: MeshGeometry, options: Namespace) -> tuple[Function, Function]:
    young = 1.0 if options.young is None else options.young
    default = lame_constants(young, options.poisson)
    mu, lam = (Function(FunctionSpace(mesh, "DG", 0)).assign(value) for value in default)
    counts = np.zeros(len(mu.dat.data))
    for group, *constants in options.material or ():
        try:
            young, poisson = map(float, constants)
        except ValueError:
            raise ValueError(f"--material takes a group and two numbers, not {constants}") from None
        region = dx(group_number(mesh, "cell", group))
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
    return mu, lam

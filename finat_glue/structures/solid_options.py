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
from finat_glue.structures.facets import Groups, anywhere, in_groups, with_facets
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
from finat_glue.structures.parts import Parts
from finat_glue.structures.solids import Solid
from finat_glue.structures.supports import solid_is_held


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
    dim = mesh.topological_dimension
    if mesh.geometric_dimension > dim:
        raise ValueError(
            f"{options.mesh} is a surface in space. A plane body must lie at constant z; "
            "a solid needs a Physical Volume and gmsh -3"
        )
    if options.plane_stress and dim == 3:
        raise ValueError("--plane-stress needs a plane mesh")
    moved = _displaced(mesh, options)
    clamped, sliding, loaded = _boundaries(mesh, options, tuple(moved))
    if cut := with_facets(mesh, clamped, inside=True):
        # The normal stress jumps across a support, so that must become a boundary.
        mesh = read_gmsh(options.mesh, refinements=refinements, cut=cut)
    parts = Parts(mesh)
    is_held = solid_is_held(parts, clamped, sliding)
    parts.require_held(is_held, "hold it with --clamped or more --sliding")
    if not cut and not refinements:
        note_separate_parts(parts)
    force = (
        None if options.body_force is None else components("--body-force", options.body_force, dim)
    )
    traction = None
    if options.pressure is not None:
        traction = -components("--pressure", [options.pressure], 1)[0] * FacetNormal(mesh)
    elif loaded:
        traction = components("--traction", options.traction or [0.0] * (dim - 1) + [-1.0], dim)
    mu, lam = _materials(mesh, options)
    return Solid(
        mesh,
        mu,
        lam,
        force,
        clamped,
        moved or None,
        sliding,
        loaded,
        traction,
        options.plane_stress,
    )


def _displaced(mesh: MeshGeometry, options: Namespace) -> dict[int, Constant]:
    moved = {}
    for group, *texts in getattr(options, "displaced", None) or ():
        try:
            values = [*map(float, texts)]
        except ValueError:
            raise ValueError(f"--displaced takes a group and then numbers, not {texts}") from None
        if (number := group_number(mesh, "facet", group)) in moved:
            raise ValueError(f"--displaced names the group {group} twice")
        moved[number] = components("--displaced", values, mesh.topological_dimension)
    return moved


def _boundaries(
    mesh: MeshGeometry, options: Namespace, moved: Groups
) -> tuple[Groups, Groups, Groups]:
    clamped, sliding, loaded = (
        facet_groups(mesh, texts) for texts in (options.clamped, options.sliding, options.loaded)
    )
    listing = f"the boundary groups are {mesh.facet_groups}"
    if not loaded and (
        (options.body_force is None and not moved) or options.traction or options.pressure
    ):
        raise ValueError(f"give --loaded, or --body-force alone, or --displaced; {listing}")
    if options.traction and options.pressure is not None:
        raise ValueError("give either --traction or --pressure")
    if anywhere(
        mesh, np.sum([in_groups(mesh, g) for g in (clamped, moved, sliding, loaded)], axis=0) > 1
    ):
        raise ValueError(
            f"give --clamped, --displaced, --sliding and --loaded groups that do not overlap; "
            f"{listing}"
        )
    if with_facets(mesh, sliding, inside=True):
        raise ValueError("--sliding has facets inside the body; it must be on the boundary")
    if options.pressure is not None and with_facets(mesh, loaded, inside=True):
        raise ValueError(
            "--loaded has facets inside the body, where only --traction has a direction"
        )
    return clamped + moved, sliding, loaded


def _materials(mesh: MeshGeometry, options: Namespace) -> list[Function]:
    young = 1.0 if options.young is None else options.young
    default = lame_constants(young, options.poisson, options.plane_stress)
    mu, lam = (Function(FunctionSpace(mesh, "DG", 0)).assign(value) for value in default)
    counts = np.zeros(len(mu.dat.data))
    for group, *constants in options.material or ():
        try:
            young, poisson = map(float, constants)
        except ValueError:
            raise ValueError(f"--material takes a group and two numbers, not {constants}") from None
        region = dx(group_number(mesh, "cell", group))
        inside = assemble(conj(TestFunction(mu.function_space())) * region).dat.data_ro != 0
        mu.dat.data[inside], lam.dat.data[inside] = lame_constants(
            young, poisson, options.plane_stress
        )
        counts += inside
    if mesh.comm.allreduce((counts > 1).sum()):
        raise ValueError("the groups of --material overlap; give each cell one material")
    if options.material and options.young is None and mesh.comm.allreduce((counts == 0).sum()):
        raise ValueError(
            "some cells have no --material. Give them one, or --young for all that are left; "
            f"the groups of cells are {mesh.cell_groups}"
        )
    return [mu, lam]

"""Shells with their supports and loads: three published ones, and the user's own."""

from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from math import radians

from bodies import components, group_number, lame
from domains import read_mesh
from firedrake import (
    COMM_WORLD,
    Constant,
    Function,
    Mesh,
    MeshGeometry,
    SpatialCoordinate,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_vector,
    cos,
    pi,
    sin,
    sqrt,
)
from mpi4py import MPI
from study import InputError, say
from surfaces import Support, Surface
from ufl.core.expr import Expr

X, Y, Z = ALL_AXES = 0, 1, 2
Point = tuple[float, float, float]


@dataclass(frozen=True)
class Shell:
    """Edges with no support are free. Forces keep their direction as the shell moves."""

    surface: Surface
    thickness: float
    young: float
    poisson: float
    supports: Sequence[Support]
    area_force: Expr | None = None
    #: Force per length, on the groups of edges that are `loaded`.
    line_force: Expr | None = None
    loaded: tuple[int, ...] = ()
    #: It pushes against the outward normal, and follows the surface.
    pressure: float = 0
    #: For each column of the table, a vertex and the direction in which to measure its motion.
    gauges: Mapping[str, tuple[Point, Point]] = field(default_factory=dict)


def clamped(group: int) -> Support:
    return Support(group, ALL_AXES, holds_rotation=True)


def simple(group: int) -> Support:
    return Support(group, ALL_AXES, holds_rotation=False)


def symmetry(group: int, axis: int) -> Support:
    """The edges lie in a mirror plane that is normal to the axis."""
    return Support(group, (axis,), holds_rotation=True)


def diaphragm(group: int, axis: int) -> Support:
    """The edges rest on a wall that is normal to the axis, and stiff only in its own plane."""
    return Support(group, tuple(each for each in ALL_AXES if each != axis), holds_rotation=False)


def hyperboloid(
    level: int, degree: int, thickness: float = 0.01, comm: MPI.Comm = COMM_WORLD
) -> Shell:
    """An eighth of y² + z² = 1 + x², |x| ≤ 1, with free ends, under a load like cos 2ζ."""

    def position(s: Expr, r: Expr) -> list[Expr]:
        return [s, sqrt(1 + s**2) * sin(pi * r / 2), sqrt(1 + s**2) * cos(pi * r / 2)]

    surface = _patch(UnitSquareMesh(4 << level, 4 << level, comm=comm), position, degree)
    x, y, z = SpatialCoordinate(surface.mesh)
    outward = as_vector([-x, y, z]) / sqrt(x**2 + y**2 + z**2)
    return Shell(
        surface,
        thickness,
        young=2.85e4,
        poisson=0.3,
        supports=[symmetry(1, X), symmetry(3, Y), symmetry(4, Z)],
        area_force=Constant(1e4 * thickness**3) * (z**2 - y**2) / (y**2 + z**2) * outward,
        gauges={"deflection": ((0, 0, 1), (0, 0, 1))},
    )


def roof(level: int, degree: int, thickness: float = 0.25, comm: MPI.Comm = COMM_WORLD) -> Shell:
    """A quarter of Scordelis and Lo's cylindrical roof, under its own weight."""

    def position(s: Expr, r: Expr) -> list[Expr]:
        return [25 * s, 25 * sin(radians(40) * r), 25 * cos(radians(40) * r)]

    _, y, z = position(0, 1)
    return Shell(
        _patch(UnitSquareMesh(4 << level, 4 << level, comm=comm), position, degree),
        thickness,
        young=4.32e8,
        poisson=0,
        supports=[symmetry(1, X), diaphragm(2, X), symmetry(3, Y)],
        area_force=Constant([0, 0, -90]),
        gauges={"deflection": ((0, y, z), (0, 0, -1))},
    )


def cantilever(
    level: int, degree: int, thickness: float = 0.1, comm: MPI.Comm = COMM_WORLD
) -> Shell:
    """Sze, Liu and Lo's strip, with a transverse force on its free end."""
    square = UnitSquareMesh(4 << level, max(1, (1 << level) // 2), comm=comm)
    return Shell(
        _patch(square, lambda s, r: [10 * s, r, 0], degree),
        thickness,
        young=1.2e6,
        poisson=0,
        supports=[clamped(1)],
        line_force=Constant([0, 0, 4]),
        loaded=(2,),
        gauges={"shortening": ((10, 0, 0), (-1, 0, 0)), "deflection": ((10, 0, 0), (0, 0, 1))},
    )


PROBLEMS = {problem.__name__: problem for problem in (hyperboloid, roof, cantilever)}


def users_shell(options: Namespace, level: int) -> Shell:
    """Return the shell that the options describe, or say what is wrong with them."""
    if options.thickness is None:
        raise InputError("--mesh needs --thickness")
    young = 1.0 if options.young is None else options.young
    poisson = 0.3 if options.poisson is None else options.poisson
    lame(young, poisson)
    surface = _read_surface(options, level)
    supports = _supports(surface, options)
    mesh = surface.mesh
    loaded = tuple({group_number(mesh, "facet", text) for text in options.loaded or ()})
    if bool(loaded) != (options.line_force is not None):
        raise InputError(
            f"--loaded and --line-force go together; the groups are {mesh.facet_groups}"
        )
    if not any([*(options.line_force or ()), *(options.area_force or ()), options.pressure]):
        raise InputError("give a load: --area-force, --pressure, or --loaded with --line-force")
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


def _patch(plane: MeshGeometry, position: Callable[..., list[Expr]], degree: int) -> Surface:
    """Return the image of a plane mesh, with cells of this degree."""
    space = VectorFunctionSpace(plane, "CG", degree, dim=3, variant="equispaced")
    return Surface(
        Mesh(Function(space).interpolate(as_vector(position(*SpatialCoordinate(plane)))))
    )


def _read_surface(options: Namespace, level: int) -> Surface:
    mesh = read_mesh(options.mesh, level)
    if mesh.topological_dimension == 3:
        raise InputError(f"{options.mesh} is a solid; mesh its middle surface with gmsh -2")
    order = mesh.ufl_coordinate_element().degree()
    if order > options.degree:
        raise InputError(
            f"the cells have order {order}, so displacements of degree {options.degree} could not "
            f"turn them rigidly; give --degree {order}"
        )
    if mesh.geometric_dimension == 2:
        return _patch(mesh, lambda x, y: [x, y, 0], order)
    return Surface(mesh)


def _supports(surface: Surface, options: Namespace) -> list[Support]:
    supports = []
    for kind in (clamped, simple):
        for name in getattr(options, kind.__name__) or ():
            supports.append(kind(group_number(surface.mesh, "facet", name)))
    for in_plane in (symmetry, diaphragm):
        flag = f"--{in_plane.__name__}"
        for name, axis in getattr(options, in_plane.__name__) or ():
            if axis not in ("x", "y", "z"):
                raise InputError(f"{flag} takes a group and then x, y or z, not {axis}")
            group = group_number(surface.mesh, "facet", name)
            if not surface.is_normal_to(group, "xyz".index(axis)):
                raise InputError(f"{flag} {name} {axis} needs a group on which {axis} is constant")
            supports.append(in_plane(group, "xyz".index(axis)))
    if any(each.holds_rotation and surface.has_edges(each.group, inside=True) for each in supports):
        raise InputError(
            "--clamped and --symmetry need edges on the boundary; inside the surface use --simple, "
            "or mesh each side on its own"
        )
    surface.require_held(supports)
    if surface.parts > 1:
        say(
            f"Note: the mesh has {surface.parts} separate parts; fuse them in Gmsh if they are one."
        )
    return supports

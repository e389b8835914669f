"""Elastic bodies: one whose solution is known, and the user's own, from the options."""

from argparse import Namespace
from dataclasses import dataclass
from functools import cached_property
from math import inf, isfinite

import numpy as np
from domains import read_mesh
from firedrake import (
    Constant,
    DirichletBC,
    FacetNormal,
    Form,
    Function,
    FunctionSpace,
    Identity,
    MeshGeometry,
    SpatialCoordinate,
    TestFunction,
    as_vector,
    assemble,
    avg,
    conj,
    cos,
    div,
    dS,
    ds,
    dx,
    grad,
    sin,
    sym,
)
from firedrake.functionspaceimpl import WithGeometry
from study import InputError, say
from supports import require_held
from ufl.core.expr import Expr

Groups = tuple[int, ...]


@dataclass(frozen=True)
class Body:
    """Boundaries that are not clamped, sliding or loaded are free."""

    mesh: MeshGeometry
    #: Lamé's constants on each cell; in plane stress, those of the plane law.
    mu: Function
    lam: Function
    force: Expr | None = None
    clamped: Groups | str = "on_boundary"
    #: The displacement of the clamped boundary, if it is not zero.
    displacement: Expr | None = None
    sliding: Groups = ()
    loaded: Groups = ()
    #: A group that has facets both on the boundary and inside the body is in both.
    loaded_inside: Groups = ()
    traction: Expr | None = None
    plane_stress: bool = False

    def on_loaded(self, work: Expr) -> Form:
        """Integrate over the loaded facets; inside the body, each side takes half."""
        terms = [work * ds(self.loaded)] if self.loaded else []
        return sum(terms + ([avg(work) * dS(self.loaded_inside)] if self.loaded_inside else []))


class FreeBoundary(DirichletBC):
    """A zero trace on the whole boundary but for some groups; the rest need not be in any."""

    def __init__(self, space: WithGeometry, held: Groups) -> None:
        self._held = held
        super().__init__(space, 0, "on_boundary")

    @cached_property
    def nodes(self) -> np.ndarray:
        space = self.function_space()
        held = np.concatenate([space.boundary_nodes(group) for group in self._held])
        return np.setdiff1d(space.boundary_nodes("on_boundary"), held)


def lame(young: float, poisson: float, plane_stress: bool = False) -> tuple[float, float]:
    """Return μ and λ."""
    if not 0 < young < inf:
        raise InputError(f"Young's modulus must be positive and finite, not {young}")
    if not -1 < poisson < 0.5:
        raise InputError(f"the Poisson ratio must lie strictly between -1 and 0.5, not {poisson}")
    mu = young / (2 * (1 + poisson))
    return mu, 2 * mu * poisson / (1 - poisson if plane_stress else 1 - 2 * poisson)


def uniform(mesh: MeshGeometry, *values: float) -> list[Function]:
    return [Function(FunctionSpace(mesh, "DG", 0)).assign(value) for value in values]


def known_solution(
    mesh: MeshGeometry, mu: float, lam: float, plane_stress: bool = False
) -> tuple[Body, Expr]:
    """Return a body and its exact stress, which stays bounded as λ grows."""
    x = SpatialCoordinate(mesh)
    dim, shear, bulk = len(x), Constant(mu), Constant(lam)
    solenoidal = as_vector([sin(1 + i + 2 * x[(i + 1) % dim]) for i in range(dim)])
    compressing = shear / (shear + bulk) * grad(cos(sum(x) + x[0]))
    u = solenoidal + compressing / 4
    stress = 2 * shear * sym(grad(u)) + bulk * div(compressing / 4) * Identity(dim)
    shears, bulks = uniform(mesh, mu, lam)
    return Body(
        mesh, shears, bulks, -div(stress), displacement=u, plane_stress=plane_stress
    ), stress


def users_part(options: Namespace, refinements: int) -> Body:
    """Return the body that the options describe, or say what is wrong with them."""
    mesh = read_mesh(options.mesh, refinements)
    dim = mesh.topological_dimension
    if mesh.geometric_dimension > dim:
        raise InputError(
            f"{options.mesh} is a surface in space. A plane body must lie at constant z; "
            "a solid needs a Physical Volume and gmsh -3"
        )
    if options.plane_stress and dim == 3:
        raise InputError("--plane-stress needs a plane mesh")
    clamped, sliding, loaded = _boundaries(mesh, options)
    if cut := _with_facets(mesh, clamped, inside=True):
        # The normal stress jumps across a support, so that must become a boundary.
        mesh = read_mesh(options.mesh, refinements, cut=cut)
    if (parts := require_held(mesh, clamped, sliding)) > 1 and not cut and not refinements:
        say(f"Note: the mesh has {parts} separate parts; fuse them in Gmsh if they are one.")
    force = (
        None if options.body_force is None else components("--body-force", options.body_force, dim)
    )
    traction = None
    if options.pressure is not None:
        traction = -components("--pressure", [options.pressure], 1)[0] * FacetNormal(mesh)
    elif loaded:
        traction = components("--traction", options.traction or [0.0] * (dim - 1) + [-1.0], dim)
    mu, lam = _materials(mesh, options)
    outside, inside = (_with_facets(mesh, loaded, inside) for inside in (False, True))
    return Body(
        mesh,
        mu,
        lam,
        force,
        clamped,
        None,
        sliding,
        outside,
        inside,
        traction,
        options.plane_stress,
    )


def _boundaries(mesh: MeshGeometry, options: Namespace) -> tuple[Groups, Groups, Groups]:
    clamped, sliding, loaded = (
        tuple(sorted({group_number(mesh, "facet", text) for text in texts or ()}))
        for texts in (options.clamped, options.sliding, options.loaded)
    )
    listing = f"the boundary groups are {mesh.facet_groups}"
    if not loaded and (options.body_force is None or options.traction or options.pressure):
        raise InputError(f"give --loaded, or --body-force alone; {listing}")
    if options.traction and options.pressure is not None:
        raise InputError("give either --traction or --pressure")
    facets = [_facets(mesh, each) for each in (clamped, sliding, loaded)]
    if mesh.comm.allreduce(sum(map(len, facets)) - len(set().union(*facets))):
        raise InputError(
            f"give --clamped, --sliding and --loaded groups that do not overlap; {listing}"
        )
    if _with_facets(mesh, sliding, inside=True):
        raise InputError("--sliding has facets inside the body; it must be on the boundary")
    if options.pressure is not None and _with_facets(mesh, loaded, inside=True):
        raise InputError(
            "--loaded has facets inside the body, where only --traction has a direction"
        )
    return clamped, sliding, loaded


def _materials(mesh: MeshGeometry, options: Namespace) -> list[Function]:
    mu, lam = uniform(mesh, *default_material(options))
    counts = np.zeros(len(mu.dat.data))
    for group, *constants in options.material or ():
        try:
            young, poisson = map(float, constants)
        except ValueError:
            raise InputError(f"--material takes a group and two numbers, not {constants}") from None
        region = dx(group_number(mesh, "cell", group))
        inside = assemble(conj(TestFunction(mu.function_space())) * region).dat.data_ro != 0
        mu.dat.data[inside], lam.dat.data[inside] = lame(young, poisson, options.plane_stress)
        counts += inside
    if mesh.comm.allreduce((counts > 1).sum()):
        raise InputError("the groups of --material overlap; give each cell one material")
    if options.material and options.young is None and mesh.comm.allreduce((counts == 0).sum()):
        raise InputError(
            "some cells have no --material. Give them one, or --young for all that are left; "
            f"the groups of cells are {mesh.cell_groups}"
        )
    return [mu, lam]


def default_material(options: Namespace) -> tuple[float, float]:
    young = 1.0 if options.young is None else options.young
    return lame(young, options.poisson, options.plane_stress)


def group_number(mesh: MeshGeometry, kind: str, text: str) -> int:
    groups = getattr(mesh, f"{kind}_groups")
    found = {groups[key] for key in groups if str(key) == text}
    if len(found) > 1:
        raise InputError(f"{text} is one group's name and another's number; rename it: {groups}")
    if not found:
        hint = ""
        if kind == "facet" and text in map(str, mesh.cell_groups):
            hint = ". That is a group of cells"
            if mesh.topological_dimension == 2:
                hint += "; a solid needs a Physical Volume and gmsh -3"
        raise InputError(f"the mesh has no {kind} group {text}; it has {groups}{hint}")
    return found.pop()


def _facets(mesh: MeshGeometry, groups: Groups, inside: bool | None = None) -> set[int]:
    """Return this rank's facets in these groups: inside the body, on its boundary, or all."""
    plex = mesh.topology_dm
    found = {
        point
        for group in groups
        if plex.getStratumSize("Face Sets", group)
        for point in plex.getStratumIS("Face Sets", group).indices.tolist()
    }
    interior, exterior = (
        found & {*f.facets.tolist()} for f in (mesh.interior_facets, mesh.exterior_facets)
    )
    return {True: interior, False: exterior, None: interior | exterior}[inside]


def _with_facets(mesh: MeshGeometry, groups: Groups, inside: bool) -> Groups:
    return tuple(
        each for each in groups if mesh.comm.allreduce(len(_facets(mesh, (each,), inside)))
    )


def components(flag: str, values: list[float], dim: int) -> Constant:
    if len(values) != dim or not all(map(isfinite, values)):
        raise InputError(f"{flag} needs {dim} finite component{'s' * (dim > 1)} for this mesh")
    return Constant(values)

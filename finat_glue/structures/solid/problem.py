"""A solid as its user states it, and what makes that statement wrong."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from firedrake import MeshGeometry

from finat_glue.meshes.checks import inspection_of
from finat_glue.structures.facets import anywhere, is_inside, with_facets
from finat_glue.structures.inputs import (
    HUGE,
    GroupsLike,
    Scalar,
    Vector,
    facet_groups,
    known_groups,
    overlap,
    require_between,
    require_counted_once,
    require_facet_load,
    require_positive,
    scalar,
    vector,
)
from finat_glue.structures.materials import PlaneLambda
from finat_glue.structures.parts import Parts
from finat_glue.structures.supports import solid_is_held

EVERYWHERE = "on_boundary"


@dataclass(frozen=True)
class Solid:
    """A body in 2D or 3D. Boundaries that are not clamped, sliding or loaded are free.

    A vector is a UFL expression, or a tuple, list or array of its components. Groups of facets go
    by number or name, one or several. A ValueError says what is wrong with a solid.
    """

    mesh: MeshGeometry
    #: Lamé's constants of the material, in plane stress too: numbers or UFL expressions.
    mu: Scalar
    lam: Scalar
    force: Vector | None = None
    #: Groups on the boundary, or "on_boundary".
    clamped: GroupsLike = EVERYWHERE
    #: The displacement of the clamped boundary, or that of some of its groups, if it is not zero.
    displacement: Vector | Mapping[Any, Vector] | None = None
    sliding: GroupsLike = ()
    #: Where the traction acts, on the boundary or inside.
    loaded: GroupsLike = ()
    traction: Vector | None = None
    plane_stress: bool = False

    def __post_init__(self) -> None:
        mesh = self.mesh
        _require_mesh(mesh)
        tidy: dict[str, Any] = {
            "mu": scalar("mu", self.mu, mesh),
            "lam": scalar("lam", self.lam, mesh),
            "sliding": facet_groups("sliding", self.sliding, mesh),
            "loaded": facet_groups("loaded", self.loaded, mesh),
            "displacement": _displacement(self.displacement, mesh),
            "plane_stress": self.plane_stress or isinstance(self.lam, PlaneLambda),
        }
        if not (isinstance(self.clamped, str) and self.clamped == EVERYWHERE):
            tidy["clamped"] = facet_groups("clamped", self.clamped, mesh)
        for name in ("force", "traction"):
            if (load := getattr(self, name)) is not None:
                tidy[name] = vector(name, load, mesh)
        vars(self).update(tidy)
        if self.plane_stress and mesh.topological_dimension != 2:
            raise ValueError("`plane_stress` needs a plane mesh")
        require_moduli(self)
        _require_conditions(self)


def require_moduli(solid: Solid) -> None:
    """Raise a ValueError unless every strain takes energy, with the fields' present values."""
    require_positive("the shear modulus `mu`", solid.mu)
    require_between(
        solid.lam / solid.mu,
        -1 if isinstance(solid.lam, PlaneLambda) else -2 / 3,
        HUGE,
        "the Poisson ratio must lie strictly between -1 and 0.5, so `lam` / `mu` must be finite "
        "and above -2/3, not {}",
    )


def require_solvable(solid: Solid) -> None:
    """Raise a ValueError unless the solid has a sound mesh, supports that hold it, and a load."""
    mesh = solid.mesh
    inspection_of(mesh).require_usable()
    if solid.clamped != EVERYWHERE:
        parts = Parts(mesh)
        is_held = solid_is_held(parts, solid.clamped, solid.sliding)
        parts.require_held(is_held, "hold it with `clamped`, or more `sliding`")
    elif not anywhere(mesh, ~is_inside(mesh)):
        raise ValueError("the body can move rigidly, as it has no boundary to clamp")
    if solid.force is None and solid.traction is None and solid.displacement is None:
        raise ValueError(
            f"the body has no load: give `loaded`, or `force` alone, or `displacement`; "
            f"{known_groups(mesh)}"
        )


def _require_mesh(mesh: MeshGeometry) -> None:
    if not isinstance(mesh, MeshGeometry) or mesh.ufl_cell().cellname not in (
        "triangle",
        "tetrahedron",
    ):
        raise ValueError("a solid needs a Firedrake mesh of triangles or tetrahedra")
    if mesh.geometric_dimension > mesh.topological_dimension:
        raise ValueError(
            "the mesh is a surface in space. A plane body must lie at constant z; "
            "a solid needs a Physical Volume and gmsh -3"
        )


def _displacement(given: Any, mesh: MeshGeometry) -> Any:
    if not isinstance(given, Mapping):
        return None if given is None else vector("displacement", given, mesh)
    moved = [
        (group, vector("displacement", value, mesh))
        for groups, value in given.items()
        for group in facet_groups("displacement", groups, mesh)
    ]
    if len(dict(moved)) < len(moved):
        raise ValueError("`displacement` names a group twice")
    return dict(moved) or None


def _require_conditions(solid: Solid) -> None:
    mesh = solid.mesh
    clamped = solid.clamped
    require_facet_load("traction", solid.traction, solid.loaded, mesh)
    moved = [*solid.displacement] if isinstance(solid.displacement, dict) else []
    if moved and (clamped == EVERYWHERE or not {*moved} <= {*clamped}):
        raise ValueError(f"the displaced groups {moved} must be listed in `clamped` too")
    if clamped == EVERYWHERE:
        if solid.sliding or solid.loaded:
            raise ValueError(
                "by default the whole boundary is clamped; with `sliding` or `loaded`, give "
                "`clamped` as a tuple of numbers, which may be empty"
            )
        return
    if solid.displacement is not None and not moved:
        if not clamped:
            raise ValueError("`displacement` moves what is `clamped`, and no group is")
        require_counted_once("clamped", clamped, mesh)
    fixed = tuple(group for group in clamped if group not in moved)
    if overlap(mesh, [fixed, *zip(moved), solid.sliding, solid.loaded]):
        raise ValueError(
            "give `clamped`, `displacement`, `sliding` and `loaded` groups that do not overlap; "
            f"{known_groups(mesh)}"
        )
    if with_facets(mesh, solid.sliding, inside=True):
        raise ValueError("`sliding` has facets inside the body; it must be on the boundary")
    if cut := with_facets(mesh, clamped, inside=True):
        raise ValueError(
            f"`clamped` has facets inside the body; cut the mesh there, by read_gmsh(..., {cut=})"
        )

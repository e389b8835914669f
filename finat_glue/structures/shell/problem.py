"""A shell as its user states it, and what makes that statement wrong."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np

from fiat_doubleforms.algebra.arguments import natural
from finat_glue.meshes.groups import in_groups
from finat_glue.structures.facets import anywhere, is_inside, with_facets
from finat_glue.structures.inputs import (
    GroupsLike,
    Scalar,
    Vector,
    by_cells,
    facet_groups,
    require_between,
    require_facet_load,
    require_positive,
    scalar,
    vector,
)
from finat_glue.structures.materials import require_material
from finat_glue.structures.shell.gauges import Gauge
from finat_glue.structures.shell.surfaces import NEGLIGIBLE, Surface, parts_of
from finat_glue.structures.supports import ALL_AXES, Support, axis_number, shell_is_held

Point = Sequence[float]


@dataclass(frozen=True)
class Shell:
    """Edges with no support are free. Forces keep their direction as the shell moves.

    A scalar is a number, a UFL expression on the surface's mesh, or a dictionary of those by groups
    of cells. A vector is a UFL expression, or a tuple, list or array of its components. Groups of
    edges go by number or name, one or several. A ValueError says what is wrong with a shell.
    """

    surface: Surface
    thickness: Scalar
    young: Scalar
    poisson: Scalar
    supports: Sequence[Support]
    area_force: Vector | None = None
    #: Force per length, on the groups of edges that are `loaded`.
    line_force: Vector | None = None
    loaded: GroupsLike = ()
    #: It pushes against the outward normal, and follows the surface.
    pressure: Scalar = 0
    #: For each reading, a point of the surface and the direction in which to measure its motion.
    gauges: Mapping[str, tuple[Point, Point]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.surface, Surface):
            raise ValueError("a shell needs a Surface(mesh), or Surface.mapped of a plane mesh")
        mesh = self.surface.mesh
        tidy: dict[str, Any] = {
            name: by_cells(name, getattr(self, name), scalar, mesh, must_cover=name != "pressure")
            for name in ("thickness", "young", "poisson", "pressure")
        }
        tidy["supports"] = _supports(self.supports, self.surface)
        tidy["loaded"] = facet_groups("loaded", self.loaded, mesh)
        vars(self).update(tidy)
        require_values(self)
        for name in ("area_force", "line_force"):
            if (load := getattr(self, name)) is not None:
                vars(self)[name] = vector(name, load, mesh)
        require_facet_load("line_force", self.line_force, self.loaded, mesh)
        _require_conditions(self)
        if not isinstance(self.gauges, Mapping):
            raise ValueError("`gauges` is a dictionary, such as {name: (point, direction)}")
        for name, given in self.gauges.items():
            Gauge(name, given, self.surface)


def require_values(shell: Shell) -> None:
    """Raise a ValueError unless the scalars make sense, with the fields' present values."""
    require_positive("`thickness`", shell.thickness)
    require_material(shell.young, shell.poisson)
    require_between(shell.pressure, -inf, inf, "`pressure` must be finite, not {}")


def require_degree(surface: Surface, degree: int) -> None:
    """Raise a ValueError unless displacements of this degree include the rigid motions."""
    order = surface.mesh.ufl_coordinate_element().degree()
    if natural("degree", degree, least=1) < order:
        raise ValueError(
            f"the cells have order {order}, so displacements of degree {degree} could not "
            f"turn them rigidly; give `degree` {order}"
        )


def require_solvable(shell: Shell) -> None:
    """Raise a ValueError unless the shell has supports that hold it, and a load."""
    parts = parts_of(shell.surface)
    parts.require_held(shell_is_held(parts, shell.supports), "clamp it, or hold more edges")
    if shell.area_force is None and shell.line_force is None and not has_pressure(shell):
        raise ValueError("give a load: `area_force`, `pressure`, or `loaded` with `line_force`")


def has_pressure(shell: Shell) -> bool:
    """Return whether the pressure is other than the number zero."""
    return not isinstance(shell.pressure, float) or shell.pressure != 0


def has_free_edges(surface: Surface, supports: Iterable[Support]) -> bool:
    """Return whether some of the boundary has none of these supports."""
    supported = in_groups(surface.mesh, [each.group for each in supports])
    return anywhere(surface.mesh, ~supported & ~is_inside(surface.mesh))


def _supports(given: Any, surface: Surface) -> list[Support]:
    """Return one for each group, with numbers for it and for the axes."""
    listed = [given] if isinstance(given, Support) or not np.iterable(given) else [*given]
    if not all(isinstance(each, Support) for each in listed):
        raise ValueError(f"`supports` is a list such as [Support.clamped(1)], not {given!r}")
    supports = []
    for groups, axes, holds_rotation in listed:
        axes = tuple(sorted({*map(axis_number, axes if np.iterable(axes) else [axes])}))
        if not (numbers := facet_groups("supports", groups, surface.mesh)):
            raise ValueError("one of the `supports` has no group")
        supports += [Support(number, axes, holds_rotation) for number in numbers]
    return supports


def _require_conditions(shell: Shell) -> None:
    surface = shell.surface
    mesh = shell.surface.mesh
    stiff = [each.group for each in shell.supports if each.holds_rotation]
    turning = [each.group for each in shell.supports if not each.holds_rotation]
    fixed = [each.group for each in shell.supports if each.axes == ALL_AXES]
    if with_facets(mesh, stiff, inside=True):
        raise ValueError(
            "a clamp or a mirror plane needs edges on the boundary; inside the surface take a "
            "simple support, or mesh each side on its own"
        )
    if anywhere(mesh, in_groups(mesh, stiff) & in_groups(mesh, turning)):
        raise ValueError(
            "some edges have one support that lets them turn and one that does not; give them "
            "groups that do not overlap"
        )
    if anywhere(mesh, in_groups(mesh, fixed) & in_groups(mesh, shell.loaded)):
        raise ValueError(
            "some `loaded` edges are held, so their load would do nothing; give the load and the "
            "supports groups that do not overlap"
        )
    for support in shell.supports:
        for axis, name in enumerate("xyz"):
            walls = Support.symmetry(support.group, axis), Support.diaphragm(support.group, axis)
            if support in walls and not _is_normal_to(surface, support.group, axis):
                raise ValueError(
                    f"a mirror plane or a diaphragm normal to {name} needs a group on which {name} "
                    f"is constant, and group {support.group} is none"
                )


def _is_normal_to(surface: Surface, group: int, axis: int) -> bool:
    """Return whether each edge of a group lies in a plane that is normal to an axis."""
    ends = parts_of(surface).corners[:, [[1, 2], [0, 2], [0, 1]], axis]
    is_oblique = np.ptp(ends, axis=2) > NEGLIGIBLE * surface.size
    return not anywhere(surface.mesh, is_oblique & in_groups(surface.mesh, [group]))

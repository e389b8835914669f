"""Refusing our spaces on a derived mesh that has lost the geometry of its parent.

Scripts move or curve the levels of a hierarchy themselves, so Firedrake's own meshes are not always
corrected. Only a space of ours shows that the script is ours to judge.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry, norm
from firedrake.mesh import make_mesh_from_mesh_topology
from pyadjoint import stop_annotating

from fiat_doubleforms.elements.cells import Array
from finat_glue.elements.wrappers import elements_in
from finat_glue.hooks import Patch

#: Until it has been checked, a derived mesh lists here its ancestors and where each was then.
_ANCESTORS = "_finat_glue_ancestors"
ROUND_OFF = 1e-12


def remember(parent: MeshGeometry, child: MeshGeometry) -> None:
    """Note that `child` has taken its coordinates from the plex. This does not communicate."""
    places = parent.coordinates.dat.data_ro.copy()
    vars(child)[_ANCESTORS] = [*_ancestors(parent), (parent, places)]


def _ancestors(mesh: MeshGeometry) -> list[tuple[MeshGeometry, Array]]:
    return vars(mesh).get(_ANCESTORS, [])


@stop_annotating()
def is_off_its_plex(mesh: MeshGeometry, places: Array) -> bool:
    """Return whether a mesh with these coordinates differs from the straight one of its plex."""
    straight = make_mesh_from_mesh_topology(mesh.topology, mesh.name)
    if straight.geometric_dimension != mesh.geometric_dimension:
        return True
    if straight.ufl_coordinate_element() == mesh.ufl_coordinate_element():
        gap = abs(straight.coordinates.dat.data_ro - places).max(initial=0)
        return bool(mesh.comm.allreduce(int(gap > ROUND_OFF * abs(places).max(initial=0))))
    position = Function(FunctionSpace(straight, mesh.ufl_coordinate_element()))
    position.dat.data_wo[:] = places
    return norm(position - straight.coordinates).real > ROUND_OFF * norm(position).real


def _has_lost_its_geometry(mesh: MeshGeometry) -> bool:
    return any(
        is_off_its_plex(parent, places) and not _are_on_one_sphere(parent, places, mesh)
        for parent, places in _ancestors(mesh)
    ) and not is_off_its_plex(mesh, mesh.coordinates.dat.data_ro)


def _are_on_one_sphere(parent: MeshGeometry, places: Array, child: MeshGeometry) -> bool:
    """A hierarchy puts its vertices on Firedrake's spheres, wherever the plex has them."""
    if not hasattr(parent, "_radius") or parent.ufl_coordinate_element().degree() > 1:
        return False
    radii = np.linalg.norm(np.concatenate([places, child.coordinates.dat.data_ro]), axis=1)
    return not child.comm.allreduce(not np.allclose(radii, vars(parent)["_radius"], atol=0))


def _new_space(
    original: Callable[..., None], self: Any, function_space: Any, mesh: Any, parent: Any = None
) -> None:
    original(self, function_space, mesh, parent)
    for each in filter(_ancestors, mesh if elements_in(self) else ()):
        if _has_lost_its_geometry(each):
            raise ValueError(
                "This mesh comes from one that was curved or had moved, but Firedrake has given it "
                "the straight cells from before. Derive all meshes first, and move or curve each "
                "before you make its spaces. To take it as it is, use "
                "Mesh(mesh.coordinates.copy(deepcopy=True))."
            )
        del vars(each)[_ANCESTORS]


def _relabeled(
    original: Callable[..., MeshGeometry], mesh: Any, *rest: Any, **options: Any
) -> MeshGeometry:
    """It has the same coordinates, right or wrong."""
    result = original(mesh, *rest, **options)
    vars(result)[_ANCESTORS] = _ancestors(mesh)
    return result


PATCHES = [
    Patch("firedrake.functionspaceimpl:WithGeometryBase.__init__", _new_space),
    Patch("firedrake.mesh:RelabeledMesh", _relabeled),
]

"""Gauges, which read a shell's displacement at a point of its surface."""

from typing import Any, NamedTuple

import numpy as np
from firedrake import Cofunction, Function, op2

from fiat_doubleforms.elements.cells import Array, unit_vertices
from finat_glue.elements.reference_values import fiat_element, local_coefficients
from finat_glue.structures.shell.surfaces import NEGLIGIBLE, Surface
from finat_glue.structures.tape import weighted_sum

#: As a part of the surface's size. Coordinates that were typed with five digits are this near.
ROUNDING = 1e-4
#: Two cells meet in a fold if the cosine between their normals is smaller.
FOLD = 0.7
NEWTON_STEPS = 12


class Place(NamedTuple):
    """A point of the mesh, and its distance from the one that was asked for."""

    distance: float
    rank: int
    cell: int
    reference: Array
    position: Array


class Gauge:
    """Refuses a point off the surface. Collective."""

    def __init__(self, name: str, given: Any, surface: Surface) -> None:
        try:
            point, direction = np.array(given, dtype=float).reshape(len(given), 3)
        except (TypeError, ValueError):
            point = direction = np.zeros(3)
        if not (np.isfinite([point, direction]).all() and direction.any()):
            raise ValueError(
                f"the gauge {name!r} needs a point and a direction that is not zero, each of three "
                f"finite numbers, not {given!r}"
            )
        self._direction = direction / np.linalg.norm(direction)
        mesh = surface.mesh
        nodes = local_coefficients(mesh.coordinates)[: mesh.cell_set.size].real
        places = mesh.comm.allgather(_nearest(surface, nodes, point))
        self._place = place = min(filter(None, places), key=lambda each: each.distance)
        excess = place.distance - ROUNDING * surface.size
        if excess > 0 and excess > _error_of_the_mesh(surface, nodes, place):
            nearest = place.position * (abs(place.position) > 1e-12 * surface.size)
            raise ValueError(
                f"the gauge {name!r} is off the surface by {place.distance:.3g}; the nearest point "
                f"of the mesh is ({', '.join(f'{x + 0:.10g}' for x in nearest)})"
            )

    def read(self, u: Function) -> float:
        """Return the displacement along the direction, by a product that pyadjoint records."""
        space = u.function_space()
        place = self._place
        weights = Cofunction(space.dual())
        data = weights.dat.data_wo_with_halos
        if space.comm.rank == place.rank:
            values = fiat_element(u).tabulate(0, [place.reference])[0, 0]
            data[space.cell_node_map().values[place.cell]] = values * self._direction
        weights.dat.local_to_global_begin(op2.INC)
        weights.dat.local_to_global_end(op2.INC)
        return weighted_sum(weights, u)


def _nearest(surface: Surface, nodes: Array, point: Array) -> Place | None:
    """Search this rank's cells. Firedrake's search ignores the distance along the normal."""
    if not len(nodes):
        return None
    element = fiat_element(surface.mesh.coordinates)
    arms = nodes - point
    distances = np.linalg.norm(arms, axis=2).min(axis=1)
    cells = np.flatnonzero(
        distances - np.linalg.norm(np.ptp(arms, axis=1), axis=1) <= distances.min()
    )
    arms = arms[cells]
    reference = np.full((len(cells), 2), 1 / 3)
    for remaining in reversed(range(NEWTON_STEPS)):
        table = element.tabulate(1, reference)
        gap, *slopes = (np.einsum("nc,cnx->cx", table[d], arms) for d in ((0, 0), (1, 0), (0, 1)))
        jacobians = np.stack(slopes, axis=2)
        origins = gap - np.einsum("cxi,ci->cx", jacobians, reference)
        better = _nearest_to_zero(origins, jacobians)
        if not remaining or abs(better - reference).max() < 1e-12:
            break
        reference = better
    lengths = np.linalg.norm(gap, axis=1)
    best = lengths.argmin()
    rank = surface.mesh.comm.rank
    return Place(lengths[best], rank, cells[best], reference[best], point + gap[best])


def _nearest_to_zero(origins: Array, jacobians: Array) -> Array:
    """Return the reference point in each of some flat triangles: it is inside, or on an edge."""
    inside = -np.einsum("cix,cx->ci", np.linalg.pinv(jacobians), origins)
    is_inside = (inside.min(axis=1) >= 0) & (inside.sum(axis=1) <= 1)
    candidates = [inside * is_inside[:, None]]
    corners = unit_vertices(2)
    for start, end in zip(corners, np.roll(corners, 1, axis=0), strict=True):
        along = jacobians @ (end - start)
        part = -np.sum((origins + jacobians @ start) * along, axis=1) / np.sum(along**2, axis=1)
        candidates.append(start + part.clip(0, 1)[:, None] * (end - start))
    gaps = np.linalg.norm(origins + np.einsum("cxi,kci->kcx", jacobians, candidates), axis=2)
    return np.array(candidates)[gaps.argmin(axis=0), np.arange(len(origins))]


def _error_of_the_mesh(surface: Surface, nodes: Array, place: Place) -> float:
    """Estimate how far a smooth surface may be from a cell, by how its neighbours curve away."""
    mesh = surface.mesh
    table = fiat_element(mesh.coordinates).tabulate(0, unit_vertices(2))[0, 0]
    corners = np.einsum("nv,cnx->cvx", table, nodes)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    here = (corners[place.cell], normals[place.cell]) if mesh.comm.rank == place.rank else None
    own, normal = mesh.comm.bcast(here, root=place.rank)
    apart = np.linalg.norm(corners[:, :, None] - own, axis=3).min(axis=(1, 2))
    is_neighbour = (apart < NEGLIGIBLE * surface.size) & (abs(normals @ normal) > FOLD)
    height = abs((nodes[is_neighbour] - own[0]) @ normal).max(initial=0)
    # Flat facets are a sixth of that height from a sphere, and each order gains a digit.
    return max(mesh.comm.allgather(height)) * 2 / 8 ** mesh.ufl_coordinate_element().degree()

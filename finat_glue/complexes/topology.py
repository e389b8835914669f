"""Parts of a mesh that consist of whole faces, and the Betti numbers relative to such a part."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import TypeAlias

import numpy as np
from firedrake import MeshGeometry
from firedrake.cython.dmcommon import FACE_SETS_LABEL
from scipy.sparse import csr_array, vstack

from fiat_doubleforms.algebra.arguments import integer
from fiat_doubleforms.elements.cells import Indices
from finat_glue.complexes.integer_rank import eliminate, rank
from finat_glue.integration.faces import Faces
from finat_glue.meshes.groups import FIRST_PIECE, Mask, groups_of, in_groups
from finat_glue.parallel import for_large_messages
from finat_glue.strata import label_values

Groups: TypeAlias = int | str | Iterable[int | str]


def require_simplices(name: str, mesh: object) -> None:
    """Refuse all but a mesh of triangles, tetrahedra or pentatopes."""
    if not isinstance(mesh, MeshGeometry):
        raise TypeError(f"{name} needs a Firedrake mesh, not a {type(mesh).__name__}.")
    cell = mesh.ufl_cell()
    if not cell.is_simplex or mesh.topological_dimension < 2:
        raise ValueError(
            f"{name} needs a mesh of triangles, tetrahedra or pentatopes, not of {cell.cellname} "
            "cells."
        )


def boundary_facets(mesh: MeshGeometry) -> Mask:
    """Return the facets that have only one cell."""
    return Faces(mesh, mesh.topological_dimension - 1).on_boundary


def facets_in(mesh: MeshGeometry, groups: Groups) -> Mask:
    """Return the facets of some groups, each given by its name, its number or "on_boundary"."""
    listed = [groups] if isinstance(groups, str) or not isinstance(groups, Iterable) else [*groups]
    facets = in_groups(mesh, [_number_of(mesh, each) for each in listed if each != "on_boundary"])
    return facets | boundary_facets(mesh) if "on_boundary" in listed else facets


def betti_numbers(mesh: MeshGeometry, facets: Mask, highest: int) -> list[int]:
    """Return the dimensions of the cohomology relative to the facets, up to a degree.

    They follow from the ranks of the incidence matrices, in integers. Each rank eliminates the
    faces that it alone has, so the first one receives little more than the faces between the ranks.
    """
    comm = for_large_messages(mesh.comm)
    top = min(highest + 1, mesh.topological_dimension)
    levels = [_Level(mesh, dim, facets) for dim in range(top + 1)]
    ranks = [0] * (top + 2)
    pivoted = np.zeros(0, dtype=np.intp)
    for dim in range(top, 0, -1):
        lower = levels[dim - 1]
        # A boundary has no boundary, so the row of a pivot's face is a sum of other rows.
        pivoted, rest = eliminate(levels[dim].boundaries(lower, pivoted), lower.is_private)
        shape = rest.shape[0], lower.bound
        parts = comm.gather(csr_array((rest.data, lower.numbers[rest.indices], rest.indptr), shape))
        ranks[dim] = comm.allreduce(len(pivoted) + (rank(_joined(parts)) if parts else 0))
    return [levels[k].count - ranks[k] - ranks[k + 1] for k in range(highest + 1)]


class _Level:
    """The faces of one dimension of this rank's cells, each once."""

    def __init__(self, mesh: MeshGeometry, dim: int, facets: Mask) -> None:
        faces = Faces(mesh, dim)
        self.vertices = faces.vertices
        self.numbers, self._first, places, cells = np.unique(
            faces.numbers.ravel(), return_index=True, return_inverse=True, return_counts=True
        )
        self.places = places.reshape(faces.numbers.shape)
        valence = faces.valence.ravel()[self._first]
        self.is_private = cells == valence
        self.is_free = ~faces.within(facets).ravel()[self._first]
        #: These two are of all ranks: a bound on the numbers, and the faces outside the facets.
        self.bound = 1 + max(mesh.comm.allgather(self.numbers.max(initial=0)))
        self.count = round(mesh.comm.allreduce((cells / valence)[self.is_free].sum()))

    def boundaries(self, lower: "_Level", omitted: Indices) -> csr_array:
        """Return a row for each face but the omitted ones, with the signs of its free sides."""
        count = len(self.vertices[0])
        sides = np.array(
            [[*map(lower.vertices.index, combinations(each, count - 1))] for each in self.vertices]
        )
        cell, face = np.divmod(np.delete(self._first, omitted), len(self.vertices))
        columns = lower.places[cell[:, None], sides[face]]
        # All cells around a face see its vertices in the same order.
        signs = (-1) ** np.arange(count) * lower.is_free[columns]
        rows = np.repeat(np.arange(len(cell)), count)
        return csr_array((signs.ravel(), (rows, columns.ravel())), (len(cell), len(lower.numbers)))


def _joined(parts: list[csr_array]) -> csr_array:
    """Stack the rows, without the empty columns. A row that comes twice does not add to a rank."""
    whole = vstack(parts, format="csr")
    used, columns = np.unique(whole.indices, return_inverse=True)
    return csr_array((whole.data, columns, whole.indptr), (whole.shape[0], len(used)))


def _number_of(mesh: MeshGeometry, group: int | str) -> int:
    numbers = [n for n in label_values(mesh.topology_dm, FACE_SETS_LABEL) if n < FIRST_PIECE]
    named: Mapping[int | str, int] = groups_of(mesh, "facet") or {}
    key = group if isinstance(group, str) else integer("A group that is no name", group)
    if key not in named and key not in numbers:
        raise ValueError(
            f"The mesh has no group of facets {group!r}. Its groups are {named or numbers}, and "
            '"on_boundary" is the whole boundary.'
        )
    return named[key] if key in named else int(key)

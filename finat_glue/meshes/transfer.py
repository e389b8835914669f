"""Between a Firedrake `Function` and the coefficients of a `GlobalSpace`.

Cells are matched by the coordinates of their vertices, and each is converted on the reference cell.
So any mesh with the triangulation's cells will do, and the two variants need not be the same.
"""

from collections.abc import Iterator

import numpy as np
from firedrake import Function, MeshGeometry
from firedrake.functionspaceimpl import WithGeometry
from firedrake.utils import complex_mode
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from fiat_doubleforms import DoubleFormElement, GlobalSpace, Triangulation
from fiat_doubleforms.algebra.dimensions import as_summands
from fiat_doubleforms.assembly.global_space import basis_of
from fiat_doubleforms.elements.cells import Array, Indices, barycentric, unit_vertices
from fiat_doubleforms.elements.proxies import Proxy, transform
from fiat_doubleforms.meshes.connectivity import distinct_rows
from fiat_doubleforms.meshes.triangulation import parts_of
from finat_glue.elements.families import FAMILIES
from finat_glue.elements.reference_values import (
    cell_vertices,
    fiat_element,
    local_coefficients,
    set_local_coefficients,
)
from finat_glue.parallel import for_large_messages

#: Relative to a cell's shortest edge, or to a field's largest coefficient, this is round-off.
TOLERANCE = 1e-7


def from_global_space(space: GlobalSpace, coefficients: ArrayLike, V: WithGeometry) -> Function:
    """Return the Function in `V` that is the same field as a member of `space`.

    `V` is a `DoubleFormSpace` of the same degree, p, q, m and `trimmed`. Every rank passes all
    coefficients.
    """
    function = Function(V)
    pairing = _Pairing(space, function)
    checked = basis_of(space).checked
    if complex_mode and np.iscomplexobj(given := np.asarray(coefficients)):
        known = checked(given.real) + 1j * checked(given.imag)
    else:
        known = checked(coefficients)
    known = known[space.cell_dofs[pairing.cells]]
    local = np.empty_like(known)
    for rows, matrix in pairing.matrices():
        local[rows] = known[rows] @ matrix.T
    set_local_coefficients(function, local[..., None])
    pairing.require_single_valued(local, local_coefficients(function)[..., 0])
    return function


def to_global_space(function: Function, space: GlobalSpace) -> Array:
    """Return, on every rank, all coefficients in `space` of the same field as `function`."""
    pairing = _Pairing(space, function)
    known = local_coefficients(function)[..., 0]
    local = np.empty_like(known)
    for rows, matrix in pairing.matrices():
        local[rows] = np.linalg.solve(matrix, known[rows].T).T
    dofs = space.cell_dofs[pairing.cells]
    coefficients = np.zeros(space.dim, dtype=local.dtype)
    distinct, first = np.unique(dofs, return_index=True)
    for numbers, values in for_large_messages(function.comm).allgather(
        (distinct, local.ravel()[first])
    ):
        coefficients[numbers] = values
    pairing.require_single_valued(local, coefficients[dofs])
    # A GlobalSpace takes real coefficients only.
    return coefficients if coefficients.imag.any() else coefficients.real


class _Pairing:
    """Which cell of the triangulation each of this rank's cells is, and how it is turned."""

    def __init__(self, space: GlobalSpace, function: Function) -> None:
        element = function.ufl_element()
        mesh = function.function_space().mesh()
        family = FAMILIES.get(element.family()) if not element.sub_elements else None
        wanted = space.triangulation.dim, space.degree, space.p, space.q, as_summands(space.m)
        proxy = family and family.proxy
        if (
            not (family and proxy)
            or (proxy.dim, element.degree(), proxy.p, proxy.q, family.summands) != wanted
            or family.trimmed != space.trimmed
        ):
            trimming = f", trimmed={space.trimmed!r}" if space.trimmed else ""
            raise ValueError(
                f"The Firedrake space must be DoubleFormSpace(mesh, {space.degree}, {space.p}, "
                f"{space.q}, {space.m}{trimming}) in dimension {wanted[0]}, not {element}. "
                "Interpolate first."
            )
        self._comm = mesh.comm
        self._proxy = proxy
        self._source = space.element
        self._target = fiat_element(function)
        self.cells, self._turns = _matching_cells(mesh, space.triangulation)
        self._refuse_if(function.function_space().dim() != space.dim)

    def matrices(self) -> Iterator[tuple[Indices, Array]]:
        """Yield rows of cells, and what takes their local coefficients to Firedrake's."""
        turns, kind = distinct_rows(self._turns)
        for number, turn in enumerate(turns):
            yield (
                np.flatnonzero(kind == number),
                _turned(self._source, self._target, self._proxy, turn),
            )

    def require_single_valued(self, by_cell: Array, merged: Array) -> None:
        """Refuse a field whose cells disagree on an unknown that they share on one side only."""
        scale = max(self._comm.allgather(abs(by_cell).max(initial=0)))
        self._refuse_if(bool((abs(by_cell - merged) > TOLERANCE * scale).any()))

    def _refuse_if(self, fault: bool) -> None:
        if self._comm.allreduce(fault):
            raise ValueError(
                "The mesh and the triangulation differ in extent, or in which sides are periodic. "
                "Make the mesh with SimplexMesh(space.triangulation)."
            )


def _matching_cells(mesh: MeshGeometry, triangulation: Triangulation) -> tuple[Indices, Indices]:
    """Return the number of each cell, and for each of its vertices the place in that cell."""
    geometry = parts_of(triangulation)[1]
    ours = cell_vertices(mesh)
    theirs = geometry.points[geometry.corners]
    fits = ours.shape[1:] == theirs.shape[1:]
    if fits:
        cells = KDTree(theirs.mean(axis=1)).query(ours.mean(axis=1))[1]
        gaps = np.linalg.norm(ours[:, :, None] - theirs[cells, None], axis=-1)
        nearest = np.sort(gaps, axis=2)
        fits = bool((nearest[..., 0] <= TOLERANCE * nearest[..., 1]).all())
    if mesh.comm.allreduce(not fits):
        raise ValueError(
            "The cells of the mesh are not those of the triangulation. Make the mesh with "
            "SimplexMesh(space.triangulation), and do not move it."
        )
    return cells, gaps.argmin(axis=2)


def _turned(
    source: DoubleFormElement, target: DoubleFormElement, proxy: Proxy, turn: Indices
) -> Array:
    """Apply the target's functionals to the source's basis, whose vertex ``turn[i]`` is their i."""
    vertices = unit_vertices(proxy.dim)[turn]
    table = source.tabulate(0, barycentric(target.dual.points) @ vertices)[(0,) * proxy.dim]
    components = Proxy(proxy.dim, proxy.p, proxy.q).to_components(np.moveaxis(table, -1, 1))
    pulled_back = transform(vertices[1:] - vertices[0], components, proxy.p, proxy.q)
    return target.dual.apply(proxy.from_components(pulled_back)).T

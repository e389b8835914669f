"""Eliminating what a condensed system still has inside its cells."""

from collections.abc import Sequence

import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from fiat_doubleforms.elements.cells import Array, Indices, quadrature
from finat_glue.solvers.elimination import times


class Interior:
    """The unknowns of some fields that belong to one cell, but for the mean of each DG field.

    A velocity inside a cell holds all of a pressure there except its mean, so that must stay. It
    takes the place of the first unknown. Arrays have the cells as their first axis, and these
    fields' unknowns first in the others.
    """

    def __init__(self, spaces: Sequence[WithGeometry]) -> None:
        places = []
        start = 0
        self._bases: list[tuple[slice, Array]] = []
        for V in spaces:
            nodes = np.array(V.finat_element.entity_dofs()[V.mesh().topological_dimension][0], int)
            inside = start + V.block_size * nodes[V.finat_element.is_dg() :, None]
            places += (inside + np.arange(V.block_size)).ravel().tolist()
            own = slice(start, start := start + V.block_size * V.cell_node_map().arity)
            if V.finat_element.is_dg():
                self._bases.append((own, np.kron(_mean_first(V), np.eye(V.block_size))))
        self.places = np.array(places, dtype=np.intp)
        self._batches: list[tuple[Array, Array]] = []

    def without(self, numbers: Indices) -> Indices:
        """Return the numbers of unknowns, with these absent."""
        numbers = numbers.copy()
        numbers[:, self.places] = -1
        return numbers

    def clear(self) -> None:
        """Forget the matrices."""
        self._batches = []

    def eliminate(self, matrices: Array, stiffness: Array) -> None:
        """Make the next batch of symmetric matrices their Schur complements."""
        if not len(self.places):
            return
        for own, basis in self._bases:
            matrices[:, own] = basis.T @ matrices[:, own]
            matrices[:, :, own] = matrices[:, :, own] @ basis
        rows = matrices[:, self.places]
        block = rows[:, :, self.places]
        known = stiffness[:, self.places]
        # A pressure is measured through its neighbours, which frees the inverse of units.
        sizes = known + (known == 0) * times(abs(block) ** 2, 1 / np.where(known, known, np.inf))
        scales = np.where(sizes, sizes, 1) ** -0.5
        scales = scales[:, :, None] * scales[:, None, :]
        inverse = scales * np.linalg.pinv(scales * block, hermitian=True)
        extension = inverse @ rows
        matrices -= rows.swapaxes(1, 2) @ extension
        self._batches.append((inverse, extension))

    def reduce(self, loads: Array) -> None:
        """Move the loads on these unknowns to the others, and leave their own response there."""
        for own, basis in self._bases:
            loads[:, own] = loads[:, own] @ basis
        for cells, inverse, extension in self._by_batch():
            inside = loads[cells, self.places]
            loads[cells] -= times(extension.swapaxes(1, 2), inside)
            loads[cells, self.places] = times(inverse, inside)

    def complete(self, solution: Array, loads: Array) -> None:
        """Set these unknowns, which are zero in `solution`, from what `reduce` has left."""
        for cells, _, extension in self._by_batch():
            solution[cells, self.places] = loads[cells, self.places] - times(
                extension, solution[cells]
            )
        for own, basis in self._bases:
            solution[:, own] = solution[:, own] @ basis.T

    def _by_batch(self) -> list[tuple[slice, Array, Array]]:
        ends = np.cumsum([0, *(len(inverse) for inverse, _ in self._batches)])
        return [(slice(*ends[i : i + 2]), *batch) for i, batch in enumerate(self._batches)]


def _mean_first(V: WithGeometry) -> Array:
    """Return, as columns, the constant and the other basis functions less their means."""
    element = getattr(V.finat_element, "base_element", V.finat_element).fiat_equivalent
    points, weights = quadrature(V.mesh().topological_dimension, 2 * element.degree())
    table = element.tabulate(0, points)[(0,) * points.shape[1]]
    one = np.linalg.lstsq(table.T, np.ones(len(points)))[0]
    basis = np.eye(len(one)) - np.outer(one, table @ weights)
    basis[:, 0] = one
    return basis

"""A report on the shapes of a mesh's cells, and on its parts and its boundary."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fiat_doubleforms.elements.cells import Array

#: The ends of the classes of shapes, and how many cells a report names.
CLASSES = (0, 0.001, 0.01, 0.05, 0.1, 0.2, 0.5, 1)
NAMED = 5


class NamedCell(NamedTuple):
    """A cell's shape, its number on the rank that owns it, and its vertices."""

    shape: float
    rank: int
    cell: int
    vertices: list[list[float]]


@dataclass(frozen=True)
class MeshQuality:
    """What `Triangulation.quality` and `finat_glue.mesh_quality` return. Print it.

    Attributes
    ----------
    shapes
        The number of cells for each range of shapes. A shape is 1 for a cell with right angles,
        however thin, and tends to 0 as a cell becomes a sliver.
    worst
        The five worst cells, as (shape, rank, cell, vertices).
    volume, boundary_measure
        In the metric, if one was given.
    parts, boundary_components
        The sets of cells that facets join, and the sets of boundary facets that their faces join.
    folded_facets
        Those with both cells on one side. Only a Firedrake mesh that was moved can have any.
    """

    shapes: dict[tuple[float, float], int]
    worst: list[NamedCell]
    volume: float
    parts: int
    boundary_measure: float
    boundary_components: int
    folded_facets: int = 0

    @property
    def cells(self) -> int:
        """The number of cells."""
        return sum(self.shapes.values())

    def __str__(self) -> str:
        lines = [
            f"cells: {self.cells}; parts: {self.parts}; volume: {self.volume:.6g}",
            f"boundaries: {self.boundary_components}; their measure: {self.boundary_measure:.6g}",
            *[f"FOLDED over at {self.folded_facets} facets"] * bool(self.folded_facets),
            "shapes:",
            *(f"  {low:<5} to {high:<5} {n:>9}" for (low, high), n in self.shapes.items()),
            "worst cells:",
            *(
                f"  {shape:<9.3g} cell {cell}{f' of rank {rank}' * bool(rank)}, around "
                f"({', '.join(f'{x:.4g}' for x in np.mean(vertices, axis=0))})"
                for shape, rank, cell, vertices in self.worst
            ),
        ]
        return "\n".join(lines)


def count_shapes(shapes: Array) -> dict[tuple[float, float], int]:
    """Return how many of these shapes each class has."""
    counts = np.histogram(np.minimum(shapes, 1), CLASSES)[0].tolist()
    return dict(zip(pairwise(CLASSES), counts, strict=True))


def worst_cells(shapes: Array, corners: Array, rank: int = 0) -> list[NamedCell]:
    """Return the cells that a report names."""
    worst = np.argsort(shapes, kind="stable")[:NAMED].tolist()
    return [NamedCell(float(shapes[cell]), rank, cell, corners[cell].tolist()) for cell in worst]


def in_metric(gram: Array) -> Array:
    """Return simplices whose edges from the first vertex have these products."""
    squares, axes = np.linalg.eigh(gram)
    return np.pad(axes * np.sqrt(squares)[:, None], ((0, 0), (1, 0), (0, 0)))

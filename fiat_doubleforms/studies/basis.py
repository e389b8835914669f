"""Pictures of an element's basis functions."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from fiat_doubleforms.algebra.multiindex import exponents_of_degree
from fiat_doubleforms.elements.cells import Array
from fiat_doubleforms.elements.element import DoubleFormElement

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PANELS = 120
COLUMNS = 6
POSITIVE = "#c0392b"
NEGATIVE = "#2166ac"
SKEW = "#1a9850"
OWNER = "#f5c542"
#: The rows take the axes of space to the page.
VIEWS = {2: np.eye(2), 3: np.array([[0.95, -0.3], [0.62, 0.38], [0, 0.95]])}


def plot_basis(element: DoubleFormElement, functions: Sequence[int] | None = None) -> Figure:
    """Return a Matplotlib figure with a panel for each basis function, or for those listed.

    The face that owns a function is yellow. A scalar is a disc, and a vector an arrow. A matrix has
    a stroke along each eigenvector of its symmetric part, and its skew part is green: a ring on a
    triangle, and its axis on a tetrahedron. Red is positive and blue negative. Each panel has its
    own scale.
    """
    from matplotlib.figure import Figure

    if not isinstance(element, DoubleFormElement):
        raise TypeError(
            f"plot_basis takes a DoubleFormElement, not a {type(element).__name__}. That of a "
            "Firedrake space V is V.finat_element.fiat_equivalent."
        )
    cell = element.get_reference_element()
    size = element.space_dimension()
    if (dim := cell.get_spatial_dimension()) not in VIEWS:
        raise ValueError(
            f"plot_basis draws triangles and tetrahedra, not cells of dimension {dim}."
        )
    chosen = list(range(size) if functions is None else functions)
    if not 0 < len(chosen) <= MAX_PANELS or not {*chosen} <= {*range(size)}:
        raise ValueError(f"Choose up to {MAX_PANELS} functions, with numbers from 0 to {size - 1}.")
    owners = {
        number: cell.get_topology()[d][face]
        for d, faces in element.entity_dofs().items()
        for face, numbers in faces.items()
        for number in numbers
    }
    vertices = np.array(cell.get_vertices())
    steps = {2: 6, 3: 4}[dim]
    points = np.array(exponents_of_degree(dim + 1, steps)) / steps @ vertices
    values = np.moveaxis(element.tabulate(0, points)[(0,) * dim], -1, 1)
    view = VIEWS[dim]
    reach = 0.45 * np.ptp(vertices) / steps

    rows = -(-len(chosen) // COLUMNS)
    columns = min(len(chosen), COLUMNS)
    figure = Figure(figsize=(1.9 * columns, 2 * rows), layout="constrained")
    for place, number in enumerate(chosen):
        axes = figure.add_subplot(rows, columns, place + 1)
        face = owners[number]
        _draw_cell(axes, vertices @ view, face)
        largest = np.linalg.norm(values[number].reshape(len(points), -1), axis=1).max()
        _draw_values(axes, points @ view, reach / (largest or 1) * values[number], view)
        kind = ("vertex", "edge", "triangle", "tetrahedron")[len(face) - 1]
        axes.set_title(f"{number}: {kind} {''.join(map(str, face))}", fontsize=9)
    return figure


def _draw_cell(axes: Axes, corners: Array, face: Sequence[int]) -> None:
    for ends in combinations(corners, 2):
        axes.plot(*np.transpose(ends), color="0.6", linewidth=0.8, zorder=1)
    for triangle in combinations(corners[list(face)], 3):
        axes.fill(
            *np.transpose(triangle), color=OWNER, alpha=0.9 / len(face), linewidth=0, zorder=0
        )
    if len(face) < 3:
        axes.plot(
            *corners[list(face)].T,
            "o-",
            color=OWNER,
            linewidth=6,
            markersize=12 / len(face),
            zorder=0,
        )
    for number, corner in enumerate(corners):
        outward = corner - corners.mean(axis=0)
        axes.annotate(
            str(number),
            corner,
            12 * outward / np.linalg.norm(outward),
            textcoords="offset points",
            color="0.4",
            fontsize=7,
            ha="center",
            va="center",
        )
    axes.set_aspect("equal")
    axes.margins(0.13)
    axes.set_axis_off()


def _draw_values(axes: Axes, points: Array, values: Array, view: Array) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.patches import Circle

    def arrows(vectors: Array, colour: str) -> None:
        scale: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 0.5, "width": 0.012}
        axes.quiver(*points.T, *(vectors @ view).T, color=colour, pivot="mid", minlength=0, **scale)

    if values.ndim == 1:
        for point, value in zip(points, values, strict=True):
            colour = POSITIVE if value > 0 else NEGATIVE
            axes.add_patch(Circle(point, abs(value), color=colour, linewidth=0))
    elif values.ndim == 2:
        arrows(values, "0.15")
    else:
        skew = (values - values.swapaxes(1, 2)) / 2
        sizes, directions = np.linalg.eigh(values - skew)
        arms = (directions * sizes[:, None]).swapaxes(1, 2) @ view
        strokes = np.stack([points[:, None] - arms, points[:, None] + arms], axis=2)
        colours = np.where(sizes > 0, POSITIVE, NEGATIVE).ravel().tolist()
        axes.add_collection(LineCollection(list(strokes.reshape(-1, 2, 2)), colors=colours))
        if len(view) == 3:
            arrows(skew[:, [2, 0, 1], [1, 2, 0]], SKEW)
        for point, turn in zip(points, skew[:, 1, 0], strict=True) if len(view) == 2 else ():
            if abs(turn) > 1e-9 * abs(values).max():
                style = "-" if turn > 0 else ":"
                axes.add_patch(Circle(point, abs(turn), color=SKEW, fill=False, linestyle=style))

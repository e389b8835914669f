"""Draw the README's picture: slices of the scalar curvature of a bump in four dimensions.

ci/with-firedrake python benchmarks/draw_4d.py docs/four-dimensions.png
"""

import sys

import firedrake as fd
import numpy as np
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

from finat_glue import DoubleFormSpace, UnitTesseractMesh
from finat_glue.curvature import lift_curvature, scalar_curvature

BOXES = 4
HEIGHTS = (0.5, 0.65, 0.8)
PIXELS = 60
#: The three visible sides, and the three walls where the nearest eighth of the cube is cut away.
LEVELS = {1.0: (0.0, 1.0), 0.5: (0.5, 1.0)}


def lifted_scalar_curvature() -> fd.Function:
    mesh = UnitTesseractMesh(*[BOXES] * 4)
    offset = fd.SpatialCoordinate(mesh) - fd.as_vector([0.5] * 4)
    bump = (1 + 0.3 * fd.exp(-6 * fd.dot(offset, offset))) * fd.Identity(4)
    g = fd.Function(DoubleFormSpace(mesh, 2, 1, 1, 0)).interpolate(bump)
    V = DoubleFormSpace(mesh, 1, 2, 2, 0)
    lifted = lift_curvature(g, V, boundary_metric=g, quadrature_degree=7)
    return fd.Function(fd.FunctionSpace(mesh, "DG", 2)).interpolate(scalar_curvature(g, lifted))


def wall(axis: int, level: float, w: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners and the centres of the pixels on a wall, as points in four dimensions."""
    ticks = np.linspace(*LEVELS[level], PIXELS + 1)
    grid = np.stack([*np.meshgrid(ticks, ticks), np.full((PIXELS + 1,) * 2, w)], axis=-1)
    corners = np.insert(grid, axis, level, axis=-1)
    return corners, (corners[1:, 1:] + corners[:-1, :-1]) / 2


def on_page(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = np.moveaxis(points[..., :3], -1, 0)
    return 0.92 * y - 0.78 * x, z - 0.42 * x - 0.34 * y


def draw(scalar: fd.Function, filename: str) -> None:
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    panels = figure.subplots(1, len(HEIGHTS))
    norm = TwoSlopeNorm(0, -4, 24)
    for axes, w in zip(panels, HEIGHTS, strict=True):
        for level, (low, _) in LEVELS.items():
            for axis in range(3):
                corners, centres = wall(axis, level, w)
                points = fd.PointEvaluator(scalar.function_space().mesh(), centres.reshape(-1, 4))
                values = points.evaluate(scalar).reshape(PIXELS, PIXELS)
                image = axes.pcolormesh(
                    *on_page(corners), values, cmap="RdBu_r", norm=norm, zorder=1 + low
                )
                outline = corners[[0, 0, -1, -1, 0], [0, -1, -1, 0, 0]]
                axes.plot(*on_page(outline), color="0.15", linewidth=0.8, zorder=1.1 + low)
        axes.set(title=f"w = {w}", aspect="equal")
        axes.set_axis_off()
    figure.colorbar(
        image, ax=panels, shrink=0.8, label="scalar curvature", ticks=[-4, -2, 0, 12, 24]
    )
    if fd.COMM_WORLD.rank == 0:
        figure.savefig(filename, dpi=110)


if __name__ == "__main__":
    draw(lifted_scalar_curvature(), sys.argv[1])

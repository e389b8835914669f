"""Cells that are so thin in a metric that round-off spoils a curvature.

All functions take the positive metric on each reference cell, with axes (cell, N, N), and return
which cells are spoiled.
"""

import numpy as np
from numpy.typing import NDArray

from fiat_doubleforms.elements.cells import Array, barycentric_gradients
from fiat_doubleforms.meshes.shapes import determinants

EPSILON = np.finfo(float).eps
#: Round-off may move an angle by this much, and the least eigenvalue of a mass matrix by this part.
MAX_ANGLE_ERROR = 1e-3
MAX_MASS_ERROR = 0.1
ANGLES = (
    "makes a cell so thin that round-off spoils its angles,",
    "Merge the ends of the shortest edges, or shorten the longest.",
)
MASS = (
    "makes a cell so thin that round-off spoils the mass matrix,",
    "Shorten the longest edges. To lift on it all the same, pass allow_slivers=True.",
)


def spoiled_angles(grams: Array) -> NDArray[np.bool_]:
    """A needle with right angles at its base is safe, and one with others is not. So try it."""
    spoiled = _is_thin(grams, EPSILON / MAX_ANGLE_ERROR**2)
    thin = grams[spoiled]
    lengths = np.sqrt(np.einsum("cii->ci", thin))
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, (8, 1, *grams.shape[1:]))
    noise = (noise + noise.swapaxes(2, 3)) * lengths[:, :, None] * lengths[:, None]
    errors = abs(_angles(thin + EPSILON * noise) - _angles(thin))
    spoiled[spoiled] = ~(errors.max(axis=(0, 2, 3)) < MAX_ANGLE_ERROR)
    return spoiled


def spoiled_mass(grams: Array) -> NDArray[np.bool_]:
    """The inner product of a lifting has the inverse metric once for each of 2 (N - 2) slots."""
    least = np.sqrt(EPSILON / MAX_MASS_ERROR)
    spoiled = _is_thin(grams, least)
    squares = np.linalg.eigvalsh(grams[spoiled])
    spoiled[spoiled] = (squares[:, :-2] / squares[:, 2:][:, ::-1]).prod(axis=1) < least
    return spoiled


def _is_thin(grams: Array, bound: float) -> NDArray[np.bool_]:
    return determinants(grams / np.einsum("cii->c", grams)[:, None, None]) < bound


def _angles(grams: Array) -> Array:
    units = np.sqrt(np.einsum("...ii->...i", grams))[..., None, :]
    squares, axes = np.linalg.eigh(grams / units / units.swapaxes(-1, -2))
    normals = barycentric_gradients(grams.shape[-1]) / units @ axes
    normals /= np.sqrt(squares.clip(EPSILON**2))[..., None, :]
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    return np.arccos((normals @ normals.swapaxes(-1, -2)).clip(-1, 1))

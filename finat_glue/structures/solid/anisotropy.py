"""Anisotropic materials. Inside, a symmetric matrix is a vector of six with the same norm."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fiat_doubleforms.elements.cells import Array

#: Voigt's order of the entries.
ENTRIES = (0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)
#: An orthonormal basis of the symmetric matrices, in that order.
BASIS = np.array([np.outer(*np.eye(3)[[i, j]]) + np.outer(*np.eye(3)[[j, i]]) for i, j in ENTRIES])
BASIS /= np.linalg.norm(BASIS, axis=(1, 2), keepdims=True)
#: Voigt's strains count a shear twice.
_VOIGT = np.sqrt([1, 1, 1, 2, 2, 2])
#: Constants that were typed with six digits agree to this part.
TYPED = 1e-5


class Material:
    """A linear elastic material, which need not be isotropic.

    Parameters
    ----------
    stiffness
        The 6 × 6 matrix from strains to stresses, in Voigt's order 11, 22, 33, 23, 13, 12 and with
        engineering shear strains. It must be symmetric and positive definite.
    axes
        The material's three axes as rows, at right angles. By default they are x, y and z.
    """

    def __init__(self, stiffness: ArrayLike, axes: ArrayLike | None = None) -> None:
        matrix = _numbers("stiffness", stiffness, (6, 6))
        if abs(matrix - matrix.T).max() > TYPED * abs(matrix).max():
            raise ValueError("the stiffness must be symmetric")
        matrix = _VOIGT[:, None] * (matrix + matrix.T) / 2 * _VOIGT
        _require_definite(matrix)
        rows = np.eye(3) if axes is None else _numbers("axes", axes, (3, 3))
        rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(min=1e-300)
        if abs(rows @ rows.T - np.eye(3)).max() > TYPED:
            raise ValueError("the axes must be three vectors at right angles")
        turn = np.einsum("aij,ik,jl,bkl->ab", BASIS, rows, rows, BASIS)
        #: From stresses to strains, both in `BASIS`.
        self.compliance = turn.T @ np.linalg.inv(matrix) @ turn

    @classmethod
    def orthotropic(
        cls, young: ArrayLike, poisson: ArrayLike, shear: ArrayLike, axes: ArrayLike | None = None
    ) -> Material:
        """Return the material with (E1, E2, E3), (ν12, ν13, ν23) and (G12, G13, G23).

        A stress along the axis i shortens the axis j by νij times the strain along i.
        """
        moduli = np.r_[_numbers("young", young, (3,)), _numbers("shear", shear, (3,))[::-1]]
        if (moduli <= 0).any():
            raise ValueError("Young's moduli and the shear moduli must be positive")
        compliance = np.diag(1 / moduli)
        i, j = np.triu_indices(3, 1)
        compliance[i, j] = compliance[j, i] = -_numbers("poisson", poisson, (3,)) / moduli[i]
        _require_definite(compliance)
        return cls(np.linalg.inv(compliance), axes)

    @classmethod
    def isotropic(cls, young: float, poisson: float) -> Material:
        """Return an ordinary material, for a body whose other parts are anisotropic."""
        shear = young / (2 * (1 + poisson)) if poisson > -1 else -1
        return cls.orthotropic([young] * 3, [poisson] * 3, [shear] * 3)


def _numbers(name: str, given: ArrayLike, shape: tuple[int, ...]) -> Array:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != shape or not np.isfinite(values).all():
        raise ValueError(
            f"{name} needs {' × '.join(map(str, shape))} finite numbers, not {given!r}"
        )
    return values


def _require_definite(matrix: Array) -> None:
    least, *_, largest = np.linalg.eigvalsh(matrix)
    if not least > 1e-14 * largest:
        raise ValueError(
            "this material is not positive definite, so some strain would take no energy; check "
            "the Poisson ratios and the order of the constants"
        )

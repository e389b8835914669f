"""The basis of a global space: its numbering, and its functions on the reference cell."""

from math import comb, prod

import numpy as np
from numpy.typing import ArrayLike

from fiat_doubleforms.elements.cells import Array, Indices
from fiat_doubleforms.elements.element import DoubleFormElement
from fiat_doubleforms.elements.proxies import Proxy
from fiat_doubleforms.meshes.connectivity import Connectivity


class GlobalBasis:
    """Numbered by the dimension of the face, then by the face, then as in the element.

    Users store coefficient vectors, so this order must never change.
    """

    def __init__(
        self, connectivity: Connectivity, element: DoubleFormElement, proxy: Proxy, degree: int
    ) -> None:
        forms = proxy.to_components(np.moveaxis(element.get_coeffs(), -1, 1))
        # A trimmed space may have no forms of its nominal degree.
        missing = comb(proxy.dim + degree, degree) - forms.shape[1]
        #: With axes (basis function, orthonormal polynomial, left component, right component).
        self.local = np.pad(forms, [(0, 0), (0, missing), (0, 0), (0, 0)])
        self.size = 0
        self.cell_dofs = np.empty((len(connectivity.vertices), len(self.local)), dtype=np.intp)
        #: For each dimension that has unknowns, a row of them for each face.
        self.face_dofs: dict[int, Indices] = {}
        for dim, local in element.entity_dofs().items():
            if local[0]:
                shape = len(connectivity.faces(dim)), len(local[0])
                dofs = self.face_dofs[dim] = self.size + np.arange(prod(shape)).reshape(shape)
                self.cell_dofs[:, list(local.values())] = dofs[connectivity.cell_faces(dim)]
                self.size += dofs.size

    def expansions(self, coefficients: Array, cells: Indices) -> Array:
        """Return a member on the reference cell, with axes (cell, polynomial, left, right)."""
        return np.tensordot(coefficients[self.cell_dofs[cells]], self.local, axes=1)

    def test(self, moments: Array) -> Array:
        """Return the local vectors of functionals that are given by their polynomial moments."""
        return np.tensordot(moments, self.local, axes=([1, 2, 3], [1, 2, 3]))

    def checked(self, coefficients: ArrayLike) -> Array:
        """Return the coefficients of a member as an array, or say why they are none."""
        array = np.asarray(coefficients)
        if array.shape != (self.size,) or np.iscomplexobj(array):
            raise ValueError(
                f"This space takes {self.size} real coefficients, "
                f"not {array.dtype} of shape {array.shape}."
            )
        return array.astype(float, copy=False)

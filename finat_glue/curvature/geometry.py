"""What a metric adds to the distributional curvature on a cell, its facets and its bones.

Each is a (2,2)-form: the Riemann tensor; the double wedge of the second fundamental form with the
square of the normal; and the angle defect times the square of the normal plane. Its double wedge
with the test field, over the face's volume form, is the integrand.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
import ufl
from firedrake import MeshGeometry
from ufl.classes import Zero
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from fiat_doubleforms.algebra.multiindex import MultiIndex, increasing, star_signs
from finat_glue.curvature.metric import inverse_and_determinant, pull_back, symmetric
from finat_glue.integration.faces import Faces

#: A (2,2)-form, as a function of its two increasing pairs of axes.
Curvature = Callable[[MultiIndex, MultiIndex], Expr]


class Geometry:
    """A metric in reference coordinates. Symmetric entries are one expression, compiled once."""

    def __init__(self, g: Expr, mesh: MeshGeometry) -> None:
        self._mesh, self._axes = mesh, range(mesh.topological_dimension)
        pulled_back = pull_back(g, mesh)
        self._first = self._derivative(pulled_back)
        self._second = self._derivative(self._first)
        self.metric = symmetric(pulled_back)
        self._inverse, self._determinant = inverse_and_determinant(self.metric)
        pairs = combinations_with_replacement(self._axes, 2)
        self._christoffel: dict[MultiIndex, list[Expr]] = {
            pair: self._symbols(*pair) for pair in pairs
        }

    def densities(self, test: Expr) -> list[tuple[Faces, Expr]]:
        """Return the integrands that are not zero, for a test field in reference coordinates."""
        dim, result = len(self._axes), []
        signed_pairs = list(zip(star_signs(dim, 2), increasing(dim, 2), strict=True))[::-1]
        for codim, term in enumerate((self._riemann, self._second_form, self._angle_defect)):
            faces = Faces(self._mesh, dim - codim)
            curvature, scale = term(faces)
            star = ufl.as_matrix(
                [
                    [s * t * curvature(*sorted((a, b))) for t, b in signed_pairs]
                    for s, a in signed_pairs
                ]
            )
            if not isinstance(star, Zero):
                i, j = ufl.indices(2)
                result.append(
                    (faces, scale * (star[i, j] * test[i, j] if dim > 2 else star[0, 0] * test))
                )
        return result

    # Each returns a form, and the factor that turns its wedge with the test field into a density.
    # The squared volume of a face is det g times the Gram determinant of its normals.

    def _riemann(self, _: Faces) -> tuple[Curvature, Expr]:
        """Rm(e_i ∧ e_j; e_k ∧ e_l) is positive on a sphere."""
        raised = {pair: self._raised(symbols) for pair, symbols in self._christoffel.items()}

        def half(first: MultiIndex, second: MultiIndex) -> Expr:
            a, b = sorted((tuple(sorted(first)), tuple(sorted(second))))
            hessians = self._second[*a, *b] + self._second[*b, *a]
            return hessians / 2 + _dot(self._christoffel[a], raised[b])

        def curvature(first: MultiIndex, second: MultiIndex) -> Expr:
            (i, j), (k, n) = first, second
            return half((i, n), (j, k)) - half((i, k), (j, n))

        return curvature, 1 / ufl.sqrt(self._determinant)

    def _second_form(self, facets: Faces) -> tuple[Curvature, Expr]:
        """The second fundamental form is positive on the boundary of a ball."""
        (normal,) = (list(each) for each in facets.normals)
        raised = self._raised(normal)
        second = {pair: -_dot(symbols, raised) for pair, symbols in self._christoffel.items()}

        def row(i: int, k: int, n: int) -> Expr:
            return second[*sorted((i, k))] * normal[n] - second[*sorted((i, n))] * normal[k]

        def curvature(first: MultiIndex, other: MultiIndex) -> Expr:
            i, j = first
            return row(i, *other) * normal[j] - row(j, *other) * normal[i]

        # The length of the normal comes once from the unit normal, and once from the volume.
        return curvature, 1 / (_dot(normal, raised) * ufl.sqrt(self._determinant))

    def _angle_defect(self, bones: Faces) -> tuple[Curvature, Expr]:
        """A cell has its share of 2π, or of π on the boundary, less its angle at the bone."""
        a, b = (list(each) for each in bones.normals)
        aa, ab, bb = _dot(a, self._raised(a)), _dot(b, self._raised(a)), _dot(b, self._raised(b))
        flat = np.where(bones.on_boundary, np.pi, 2 * np.pi) / bones.valence
        defect = bones.coefficient(flat) - ufl.acos(-ab / ufl.sqrt(aa * bb))
        plane = {(i, j): a[i] * b[j] - a[j] * b[i] for i, j in increasing(len(a), 2)}
        volume = ufl.sqrt(self._determinant * (aa * bb - ab * ab)) if bones.dim else 1
        return lambda first, second: plane[first] * plane[second], defect / volume

    def _raised(self, covector: list[Expr]) -> list[Expr]:
        return [_dot([self._inverse[i, j] for j in self._axes], covector) for i in self._axes]

    def _symbols(self, i: int, j: int) -> list[Expr]:
        """Return Γ_ijk for each k."""

        def slope(i: int, j: int, k: int) -> Expr:
            return self._first[*sorted((i, j)), k]

        return [(slope(j, k, i) + slope(i, k, j) - slope(i, j, k)) / 2 for k in self._axes]

    def _derivative(self, tensor: Expr) -> Expr:
        if extract_unique_domain(tensor) is None:
            # The gradient of a constant is a zero that has forgotten its mesh.
            return ufl.zero(*tensor.ufl_shape, len(self._axes))
        *free, k, a = ufl.indices(len(tensor.ufl_shape) + 2)
        return ufl.as_tensor(
            ufl.grad(tensor)[*free, k] * ufl.Jacobian(self._mesh)[k, a], (*free, a)
        )


def _dot(first: list[Expr], second: list[Expr]) -> Expr:
    return sum(a * b for a, b in zip(first, second, strict=True))

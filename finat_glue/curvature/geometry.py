"""What a metric adds to the distributional curvature on a cell, its facets and its bones.

Each is a (2,2)-form: the Riemann tensor; the double wedge of the second fundamental form with the
square of the normal; and the angle defect times the square of the normal plane. Its double wedge
with the test field, over the face's volume form, is the integrand.
"""

import numpy as np
import ufl
from ufl.classes import Zero
from ufl.core.expr import Expr

from fiat_doubleforms.algebra.multiindex import MultiIndex, increasing, star_signs
from finat_glue.elements.compounds import compound
from finat_glue.integration.faces import Faces
from finat_glue.metric.components import Component, dot, on_axes, symmetric
from finat_glue.metric.tensor import MetricTensor


class Geometry:
    """The curvature of a metric in reference coordinates."""

    def __init__(self, metric: MetricTensor) -> None:
        self._mesh = metric.mesh
        self._sign = metric.sign
        self.chart = metric.reference
        #: The volume density over det g, which raises all indices of an (N, N)-form.
        self._scale = self._sign / ufl.sqrt(self._sign * self.chart.determinant)

    def densities(self, test: Expr) -> list[tuple[Faces, Expr]]:
        """Return the integrands that are not zero, for a test field in reference coordinates."""
        dim = len(self.chart.axes)
        result = []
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

    def _riemann(self, _: Faces) -> tuple[Component, Expr]:
        return self.chart.riemann, self._scale

    def _second_form(self, facets: Faces) -> tuple[Component, Expr]:
        (normal,) = (list(each) for each in facets.normals)
        raised = self.chart.raised(normal)
        second = self.chart.second_fundamental_form(raised)

        def row(i: int, k: int, n: int) -> Expr:
            return second[i, k] * normal[n] - second[i, n] * normal[k]

        def curvature(first: MultiIndex, other: MultiIndex) -> Expr:
            i, j = first
            return row(i, *other) * normal[j] - row(j, *other) * normal[i]

        # The length of the normal comes once from the unit normal, and once from the volume.
        return curvature, self._scale / dot(normal, raised)

    def _angle_defect(self, bones: Faces) -> tuple[Component, Expr]:
        """A cell has its share of 2π, or of π on the boundary, less its angle at the bone.

        At a spacelike bone of a space-time the angle is a boost, and there is no 2π.
        """
        a, b = (list(each) for each in bones.normals)
        raised = self.chart.raised
        aa = dot(a, raised(a))
        ab = dot(b, raised(a))
        bb = dot(b, raised(b))
        flat = np.where(bones.on_boundary, np.pi, 2 * np.pi) / bones.valence
        plane = {(i, j): a[i] * b[j] - a[j] * b[i] for i, j in increasing(len(a), 2)}
        # In a space-time each branch must be finite on the other's bones too, and smooth at ab = 0.
        gram = aa * bb - ab * ab
        turns = 1 if self._sign > 0 else ufl.conditional(ufl.gt(ufl.real(gram), 0), 1, 0)
        size = (2 * turns - 1) * gram
        length = ufl.sqrt(aa * bb if self._sign > 0 else ab * ab + size)
        defect = turns * (bones.coefficient(flat) - ufl.acos(-ab / length))
        if self._sign < 0:
            side = ufl.conditional(ufl.gt(ufl.real(ab), 0), 1, -1)
            boost = side * ufl.ln((side * ab + ufl.sqrt(size)) / ufl.sqrt(abs(aa * bb)))
            defect += (1 - turns) * boost
        # That is self._scale / √size, which would lose its digits at a small angle.
        scale = self._sign / ufl.sqrt(abs(self._squared_volume(bones)))
        return lambda first, second: plane[first] * plane[second], defect * scale

    def _squared_volume(self, faces: Faces) -> Expr:
        if not faces.dim:
            return ufl.as_ufl(1)
        own = on_axes(ufl.as_tensor(faces.tangents), self.chart.metric, (0, 1))
        return compound(symmetric(own), faces.dim)[0, 0]

"""The FIAT element for P_r Λ^{p,q}_m on a simplex of any dimension.

See Berchenko-Kogan and Gawlik, "Finite element spaces of double forms", section 5.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from FIAT.finite_element import CiarletElement
from FIAT.polynomial_set import PolynomialSet
from FIAT.reference_element import Simplex

from fiat_doubleforms.algebra.extension import geometric_basis
from fiat_doubleforms.elements.cells import Array
from fiat_doubleforms.elements.dual_set import DoubleFormDual
from fiat_doubleforms.elements.fibre import expand, frame
from fiat_doubleforms.elements.polynomials import expansion_set
from fiat_doubleforms.elements.proxies import Proxy, transform
from fiat_doubleforms.elements.specification import Specification
from fiat_doubleforms.elements.trimming import trim


class DoubleFormElement(CiarletElement):
    """Polynomial (p, q)-forms in summand m whose trace is continuous between cells.

    Parameters
    ----------
    ref_el
        A FIAT simplex, such as ``simplex(n)``.
    degree
        The polynomial degree.
    p, q
        The degrees of the left and the right factor.
    m
        The summand, or a tuple of summands for their direct sum.
    variant
        ``"integral"`` (the default) takes graded moments, which commute with the derivatives;
        ``"bubble"`` takes moments against the forms with vanishing trace; ``"geometric"`` has
        `geometric_basis` as its nodal basis. In ``"integral(k)"`` and ``"bubble(k)"`` the moments
        are exact for fields of k degrees more than the element's. Without a number, k is 4.
    rotate
        ``"left"``, ``"right"`` or ``"both"``: the 1-form factors in two dimensions to represent by
        a vector with continuous normal component.
    trimmed
        ``"left"``, ``"right"`` or ``"both"``: keep only the forms whose degree the Koszul operator
        of those factors does not raise. They include all forms of one degree less. For q = 0,
        ``"left"`` gives P_r^- Λ^p: the Whitney, first Nédélec and Raviart-Thomas spaces.
        A trimmed space has degree 1 or more, and no variant ``"geometric"``.

    Examples
    --------
    >>> from fiat_doubleforms import simplex
    >>> DoubleFormElement(simplex(4), 1, 2, 0, 0, trimmed="left").space_dimension()
    10
    """

    def __init__(
        self,
        ref_el: Simplex,
        degree: int,
        p: int,
        q: int,
        m: int | Sequence[int],
        *,
        variant: str | None = None,
        rotate: str | None = None,
        trimmed: str | None = None,
    ) -> None:
        spec = Specification.checked(_dimension(ref_el), degree, p, q, m, variant, rotate, trimmed)
        proxy = Proxy(spec.dim, spec.p, spec.q, rotate)
        poly_set, dual = self._space_and_dual(ref_el, spec)
        # FIAT spells the names of UFL's pullbacks its own way.
        mapping = proxy.mapping.replace("identity", "affine").replace("Piola", "piola")
        formdegree = (spec.p, spec.q) if spec.p and spec.q else spec.p + spec.q
        super().__init__(poly_set, dual, spec.degree, formdegree, mapping=mapping)

    def _space_and_dual(
        self, ref_el: Simplex, spec: Specification
    ) -> tuple[PolynomialSet, DoubleFormDual]:
        dual = DoubleFormDual.of_moments(ref_el, spec)
        if spec.functionals == "geometric":
            poly_set = _polynomial_set(ref_el, spec, _geometric_basis(ref_el, spec))
            return poly_set, dual.dual_to(poly_set)
        full = _polynomials_times_frame(ref_el, spec)
        forms = trim(full, spec.dim, spec.degree, spec.p, spec.q, spec.trimmed)
        return _polynomial_set(ref_el, spec, forms), dual.separated(spec)


class ProductBasisElement(DoubleFormElement):
    """The same space and interpolant, in a basis of scalar polynomials times constant forms.

    From four dimensions on, the basis dual to the moments is seldom of that kind, and its kernels
    take a thousand times the work. Where no such basis exists, this is a `DoubleFormElement`.
    """

    def _space_and_dual(
        self, ref_el: Simplex, spec: Specification
    ) -> tuple[PolynomialSet, DoubleFormDual]:
        poly_set, dual = super()._space_and_dual(ref_el, spec)
        has_frame_on_faces = spec.q not in spec.summands or spec.p + spec.q == spec.dim
        is_product = has_frame_on_faces and not spec.trimmed
        if dual.separation or spec.functionals == "geometric" or not is_product:
            return poly_set, dual
        scalar_moments = DoubleFormDual.of_moments(
            ref_el, replace(spec, functionals="scalar", extra_quadrature=0)
        ).separated(spec)
        basis = CiarletElement(poly_set, scalar_moments, spec.degree).get_nodal_basis()
        return basis, dual.dual_to(basis, scalar_moments)


def _dimension(ref_el: Simplex) -> int:
    if not isinstance(ref_el, Simplex):
        raise ValueError(
            f"Double-form elements exist only on simplices, not on {type(ref_el).__name__}. "
            "Pass a FIAT interval, triangle or tetrahedron, or simplex(n)."
        )
    return ref_el.get_spatial_dimension()


def _polynomials_times_frame(ref_el: Simplex, spec: Specification) -> Array:
    constants = np.concatenate([frame(spec.dim, spec.p, spec.q, m) for m in spec.summands])
    polynomials = np.eye(expansion_set(ref_el).get_num_members(spec.degree))
    products = np.einsum("aij,kl->aklij", constants, polynomials)
    return products.reshape(-1, *products.shape[2:])


def _geometric_basis(ref_el: Simplex, spec: Specification) -> Array:
    by_face = geometric_basis(spec.dim, spec.degree, spec.p, spec.q, spec.summands)
    forms = [
        form
        for _, entities in sorted(ref_el.get_topology().items())
        for _, face in sorted(entities.items())
        for form in by_face.get(tuple(sorted(face)), ())
    ]
    return expand(forms, spec.degree)


def _polynomial_set(ref_el: Simplex, spec: Specification, expansions: Array) -> PolynomialSet:
    """Move forms, expanded on the unit simplex, to proxies on `ref_el`."""
    vertices = np.array(ref_el.get_vertices())
    components = transform(np.linalg.inv(vertices[1:] - vertices[0]), expansions, spec.p, spec.q)
    values = Proxy(spec.dim, spec.p, spec.q, spec.rotate).from_components(components)
    coefficients = np.moveaxis(values, 1, -1)
    return PolynomialSet(ref_el, spec.degree, spec.degree, expansion_set(ref_el), coefficients)

"""The basis that Firedrake uses for (2,2,0) in four dimensions."""

import numpy as np
import pytest

from fiat_doubleforms import DoubleFormElement, simplex
from fiat_doubleforms.elements.element import ProductBasisElement


@pytest.mark.parametrize(("degree", "variant"), [(1, None), (2, "integral(2)"), (1, "bubble")])
def test_it_is_made_of_products_and_keeps_the_interpolant(degree, variant):
    usual, product = (
        kind(simplex(4), degree, 2, 2, 0, variant=variant)
        for kind in (DoubleFormElement, ProductBasisElement)
    )

    def ranks(element):
        return np.linalg.matrix_rank(element.get_coeffs().reshape(len(element.dual), 36, -1), 1e-9)

    assert ranks(product).max() == 1 < ranks(usual).max()
    values = np.random.default_rng(0).normal(size=(1, len(usual.dual.points), 6, 6))
    first, second = (
        np.tensordot(e.dual.apply(values), e.get_coeffs(), 1) for e in (usual, product)
    )
    assert np.allclose(first, second, rtol=0, atol=1e-12)

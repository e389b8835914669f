"""The quadrature degree of curvature integrals, which Firedrake and NumPy versions share."""

from fiat_doubleforms.algebra.arguments import natural
from fiat_doubleforms.elements.cells import require_quadrature


def curvature_quadrature_degree(
    dim: int, metric_degree: int, test_degree: int, requested: int | None
) -> int:
    """Return `requested`, or a default that leaves quadrature errors far below the method's."""
    if requested is not None:
        require_quadrature(dim, natural("quadrature_degree", requested))
        return int(requested)
    if metric_degree == 0:
        # The integrands are then polynomials, and a mass matrix has the highest degree.
        return 2 * test_degree
    # The margin covers the inverse and the square root of the metric; its price grows with dim.
    margin = {2: 14, 3: 8}.get(dim, 6)
    return 2 * metric_degree + test_degree + margin

"""The degrees of fields, and of the quadrature for integrals in a metric."""

from firedrake import MeshGeometry
from ufl.algorithms import estimate_total_polynomial_degree, extract_type
from ufl.classes import FormArgument
from ufl.core.expr import Expr

from fiat_doubleforms.triangulations.curvature_quadrature import curvature_quadrature_degree

#: UFL's estimates for functions such as exp and for quotients are far too high.
MAX_ESTIMATED_DEGREE = 4


def polynomial_degree(field: Expr) -> int:
    """Return the degree of a field, or a modest guess if it is no polynomial."""
    if isinstance(field, FormArgument):
        return field.ufl_element().embedded_superdegree
    arguments = extract_type(field, FormArgument)
    limit = max([MAX_ESTIMATED_DEGREE, *map(polynomial_degree, arguments)])
    return min(estimate_total_polynomial_degree(field), limit)


def integration_degree(g: Expr, mesh: MeshGeometry, test_degree: int, requested: int | None) -> int:
    """Return the quadrature degree for integrals in the metric `g`."""
    bending = mesh.ufl_coordinate_element().degree() - 1
    degree = max(polynomial_degree(g), bending)
    return curvature_quadrature_degree(mesh.topological_dimension, degree, test_degree, requested)

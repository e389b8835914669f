"""The degrees of fields, and of the quadrature for integrals in a metric."""

from firedrake import MeshGeometry
from ufl.algorithms import extract_type
from ufl.classes import FormArgument
from ufl.core.expr import Expr

from fiat_doubleforms.triangulations.curvature_quadrature import curvature_quadrature_degree
from finat_glue.integration.estimates import estimated_degree

#: UFL's estimates for functions such as exp and for quotients are far too high.
MAX_ESTIMATED_DEGREE = 4


def polynomial_degree(field: Expr) -> int:
    """Return the degree of a field, or a modest guess if it is no polynomial."""
    if isinstance(field, FormArgument):
        return field.ufl_element().embedded_superdegree
    arguments = extract_type(field, FormArgument)
    limit = max([MAX_ESTIMATED_DEGREE, *map(polynomial_degree, arguments)])
    return min(estimated_degree(field), limit)


def metric_degree(g: Expr, mesh: MeshGeometry) -> int:
    """Return the degree of a metric, which on curved cells is never 0."""
    return max(polynomial_degree(g), mesh.ufl_coordinate_element().degree() - 1)


def integration_degree(g: Expr, mesh: MeshGeometry, test_degree: int, requested: int | None) -> int:
    """Return the quadrature degree for integrals in a metric that is not steep."""
    dim = mesh.topological_dimension
    return curvature_quadrature_degree(dim, metric_degree(g, mesh), test_degree, requested)

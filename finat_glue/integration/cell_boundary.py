"""The integral over the boundary of each cell, as a measure."""

from math import factorial
from typing import Any

import ufl
from ufl.algorithms import extract_type
from ufl.classes import FacetArea, FacetNormal, GeometricFacetQuantity, Restricted
from ufl.core.expr import Expr

from finat_glue.integration.estimates import estimated_degree
from finat_glue.integration.faces import Faces


class CellBoundaryMeasure(ufl.Measure):
    """Σ_cells ∫_boundary, in which `FacetNormal` points out of the cell.

    It is called like ``dx``, with a mesh, a group of cells or a degree. The result is a cell
    integral, so it couples no neighbours and needs no restrictions.
    """

    __slots__ = ()

    def reconstruct(self, *args: Any, **kwargs: Any) -> "CellBoundaryMeasure":
        plain = super().reconstruct(*args, **kwargs)
        return CellBoundaryMeasure(
            "cell",
            plain.ufl_domain(),
            plain.subdomain_id(),
            plain.metadata(),
            plain.subdomain_data(),
        )

    def __rmul__(self, integrand: Expr | float) -> ufl.Form:
        # UFL checks the integrand, and finds the mesh and the subdomains.
        over_cells = integrand * super().reconstruct()
        if not isinstance(over_cells, ufl.Form):
            raise TypeError(f"ds_cell integrates a scalar expression, not {type(integrand)}.")
        return ufl.Form([_on_the_boundary(integral) for integral in over_cells.integrals()])


def _on_the_boundary(integral: ufl.Integral) -> ufl.Integral:
    mesh = integral.ufl_domain()
    integrand = integral.integrand()
    metadata = integral.metadata()
    _require_support(integral)
    dim = mesh.topological_dimension
    facets = Faces(mesh, dim - 1)
    # This is normal to the facet, and its length is the facet's share of the determinant.
    outward = ufl.dot(facets.normals[0], ufl.JacobianInverse(mesh))
    length = ufl.sqrt(ufl.dot(outward, outward))
    scale = length * abs(ufl.JacobianDeterminant(mesh))
    degree = metadata.get("quadrature_degree")
    if degree is None:
        bending = (dim - 1) * (mesh.ufl_coordinate_element().degree() - 1)
        degree = estimated_degree(integrand) + bending
    geometry = {FacetNormal(mesh): outward / length, FacetArea(mesh): scale / factorial(dim - 1)}
    (on_facets,) = facets.integral(ufl.replace(integrand, geometry) * scale, degree).integrals()
    return integral.reconstruct(on_facets.integrand(), metadata=metadata | on_facets.metadata())


def _require_support(integral: ufl.Integral) -> None:
    mesh = integral.ufl_domain()
    integrand = integral.integrand()
    if not mesh.ufl_cell().is_simplex:
        raise ValueError(f"ds_cell needs simplices, not {mesh.ufl_cell().cellname} cells.")
    if "quadrature_rule" in integral.metadata():
        raise ValueError("ds_cell takes a degree, but no scheme.")
    if extract_type(integrand, Restricted):
        raise ValueError("ds_cell sees one cell at a time: drop '+', '-', avg and jump, or use dS.")
    known = (FacetNormal, FacetArea) if mesh.is_piecewise_linear_simplex_domain() else FacetNormal
    for quantity in extract_type(integrand, GeometricFacetQuantity):
        if not isinstance(quantity, known):
            raise ValueError(f"ds_cell has no {type(quantity).__name__} here; use dS and ds.")
    for field in extract_type(integrand, ufl.classes.FormArgument):
        if "HDiv Trace" in repr(field.ufl_element()):
            raise ValueError(
                "ds_cell cannot evaluate a trace element. Use a restricted element, such as "
                'element["facet"], or dS and ds.'
            )


ds_cell = CellBoundaryMeasure("cell")

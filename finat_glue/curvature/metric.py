"""The metrics and test fields of the curvature forms: their checks and their quadrature."""

import ufl
from finat.ufl import FiniteElement
from firedrake import MeshGeometry
from ufl.classes import FormArgument
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from fiat_doubleforms.triangulations.curvature_quadrature import curvature_quadrature_degree
from finat_glue.calculus.chart import Chart
from finat_glue.calculus.checks import (
    polynomial_degree,
    require_cells,
    require_gradient,
    require_positive,
)
from finat_glue.calculus.components import inverse_and_determinant as inverse_and_determinant
from finat_glue.calculus.components import pull_back as pull_back
from finat_glue.calculus.components import symmetric as symmetric
from finat_glue.elements.compounds import axes
from finat_glue.patches.wrappers import family_of


def volume_density(g: Expr) -> Expr:
    """Return the factor that turns ``dx`` into the volume form of `g`; √det g on a flat mesh."""
    return Chart(g, mesh_of(g)).volume_density


def inverse_metric(g: Expr) -> Expr:
    """Return the inverse of `g`, on a surface the inverse within the tangent plane."""
    return tangential_inverse(g, mesh_of(g))


def tangential_inverse(g: Expr, mesh: MeshGeometry) -> Expr:
    """Do the work of `inverse_metric`, also for a metric that names no mesh."""
    chart = Chart(g, mesh)
    return chart.to_mesh(chart.inverse, (0, 1))


def check_metric(g: Expr, *, quadrature_degree: int | None = None) -> None:
    """Raise a ValueError that names a cell unless `g` is symmetric and positive definite.

    It is checked at the quadrature points of cells, facets and bones. Collective over the ranks.
    """
    mesh = mesh_of(g)
    require_trace_continuity("The metric", g, mesh, 1)
    require_positive(g, mesh, integration_degree(g, mesh, 0, quadrature_degree))


def mesh_of(*expressions: Expr) -> MeshGeometry:
    """Return the one mesh of simplices on which the expressions live."""
    meshes = {extract_unique_domain(ufl.as_ufl(each)) for each in expressions} - {None}
    if not meshes:
        raise ValueError(
            "This metric is constant, and so names no mesh. Interpolate it into a (1, 1, 0) space."
        )
    if len(meshes) != 1:
        raise ValueError(f"The metric and the test field must be on one mesh, not {len(meshes)}.")
    (mesh,) = meshes
    require_cells("Curvature", mesh)
    return mesh


def require_trace_continuity(role: str, field: Expr, mesh: MeshGeometry, k: int) -> None:
    """Refuse a field that is seen not to be a (k, k, 0)-form; expressions are taken on trust."""
    shape = axes(mesh.geometric_dimension, k, k)
    suitable = field.ufl_shape == shape
    if isinstance(field, FormArgument):
        element = field.ufl_element()
        family = family_of(element)
        continuous = element.sobolev_space <= ufl.H1 or element.sobolev_space == ufl.HEin
        if k > 1:
            # UFL has no name for this continuity, and calls the broken space L2 as well.
            is_bare = type(element) is FiniteElement
            continuous |= is_bare and family is not None and family.proxy.p == family.proxy.q == k
        suitable &= continuous and (family is None or family.summands == (0,))
    if not suitable:
        raise ValueError(
            f"{role} must lie in DoubleFormSpace(mesh, degree, {k}, {k}, 0) or be as continuous, "
            f"with shape {shape}."
        )
    require_gradient(role, field, mesh)


def integration_degree(g: Expr, mesh: MeshGeometry, test_degree: int, requested: int | None) -> int:
    """Return the quadrature degree for integrals in the metric `g`."""
    bending = mesh.ufl_coordinate_element().degree() - 1
    degree = max(polynomial_degree(g), bending)
    return curvature_quadrature_degree(mesh.topological_dimension, degree, test_degree, requested)

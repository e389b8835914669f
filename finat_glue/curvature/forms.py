"""The distributional curvature, its linearisation and the Regge action."""

import ufl
from firedrake import MeshGeometry
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from finat_glue.calculus.components import pull_back
from finat_glue.calculus.degrees import integration_degree, polynomial_degree
from finat_glue.calculus.metric_checks import (
    checked_metric,
    mesh_of,
    require_trace_continuity,
)
from finat_glue.calculus.signature import sign_of
from finat_glue.curvature.geometry import Geometry
from finat_glue.elements.compounds import compound
from finat_glue.integration.faces import Faces


def curvature_form(
    g: Expr, test: Expr, *, quadrature_degree: int | None = None, signature: str = "riemannian"
) -> ufl.Form:
    """Return the distributional curvature F(test) of the metric `g`.

    F is the sum of the curvature of the cells, the jumps of the second fundamental form and the
    angle defects. The boundary's own curvature is included, so in 2D F(1) = 2πχ.

    Parameters
    ----------
    g
        A metric with continuous tangential-tangential trace: a Function in a (1, 1, 0) space, or
        an expression. It is checked now; `check_metric` checks it again later.
    test
        A TestFunction or Function in an (N - 2, N - 2, 0) space.
    quadrature_degree
        The integrands are not polynomials; the default is generous.
    signature
        "riemannian" for a positive definite `g`, or "lorentzian" for (-, +, ..., +).
    """
    (g, test, mesh), sign = _checked(g, test), sign_of(signature)
    degree = checked_metric(g, mesh, polynomial_degree(test), quadrature_degree, sign)
    return sum(faces.integral(density, degree) for faces, density in _tested(g, test, mesh, sign))


def regge_action(
    g: Expr, *, quadrature_degree: int | None = None, signature: str = "riemannian"
) -> ufl.Form:
    """Return the total scalar curvature Σ ∫ S ω + 2 Σ ∫ ⟦H⟧ ω + 2 Σ ∫ Θ ω of the metric `g`.

    The sums run over cells, facets and bones, those of the boundary included. At degree 0 it is
    twice the sum of the bones' volumes times their angle defects. Its `derivative` in `g` gives the
    discrete Einstein equations. The arguments are those of `curvature_form`.
    """
    mesh, sign = mesh_of(g), sign_of(signature)
    degree = checked_metric(g, mesh, 0, quadrature_degree, sign)
    geometry, k = Geometry(g, mesh, sign), mesh.topological_dimension - 2
    densities = geometry.densities(compound(geometry.chart.metric, k) if k else ufl.as_ufl(1))
    # The density is real. In complex mode, this conjugates the test function of its derivative.
    return sum(faces.integral(2 * ufl.conj(density), degree) for faces, density in densities)


def boundary_curvature_form(
    g: Expr, test: Expr, quadrature_degree: int | None, sign: int
) -> ufl.Form:
    """Return the terms of `curvature_form` on the facets and bones of the boundary."""
    g, test, mesh = _checked(g, test)
    degree = checked_metric(
        g, mesh, polynomial_degree(test), quadrature_degree, sign, boundary_only=True
    )
    # On the other faces the metric need not be defined.
    return sum(
        faces.integral(
            ufl.conditional(ufl.gt(ufl.real(faces.boundary_indicator), 0.5), density, 0), degree
        )
        for faces, density in _tested(g, test, mesh, sign)
        if faces.dim < mesh.topological_dimension
    )


def incompatibility_form(
    strain: Expr, test: Expr, *, quadrature_degree: int | None = None
) -> ufl.Form:
    """Return the distributional ∫ inc(strain) · test, which is -2 dF[strain] at the mesh's metric.

    `strain` is a TrialFunction, Function or expression in a (1, 1, 0) space, and `test` is as for
    `curvature_form`. The default quadrature is exact for polynomials on straight cells.
    """
    strain, test, mesh = _checked(strain, test)
    require_trace_continuity("The strain", strain, mesh, 1)
    identity = ufl.Identity(mesh.geometric_dimension)
    degree = integration_degree(identity, mesh, polynomial_degree(test), quadrature_degree)
    if quadrature_degree is None:
        degree = max(degree, polynomial_degree(strain) + polynomial_degree(test))
    step = ufl.variable(ufl.Constant(mesh))
    return sum(
        faces.integral(
            -2 * ufl.replace(expand_derivatives(ufl.diff(density, step)), {step: 0}), degree
        )
        for faces, density in _tested(identity + step * strain, test, mesh)
    )


def _checked(g: Expr, test: Expr) -> tuple[Expr, Expr, MeshGeometry]:
    g, test = ufl.as_ufl(g), ufl.as_ufl(test)
    mesh = mesh_of(g, test)
    require_trace_continuity("The test field", test, mesh, mesh.topological_dimension - 2)
    return g, test, mesh


def _tested(g: Expr, test: Expr, mesh: MeshGeometry, sign: int = 1) -> list[tuple[Faces, Expr]]:
    components = ufl.conj(pull_back(test, mesh, mesh.topological_dimension - 2))
    return Geometry(g, mesh, sign).densities(components)

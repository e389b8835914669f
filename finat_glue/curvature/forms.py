"""The distributional curvature, its linearisation and the Regge action."""

import ufl
from firedrake import MeshGeometry
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fiat_doubleforms.assembly.curvature_quadrature import curvature_quadrature_degree
from finat_glue.continuity.recognition import element_of
from finat_glue.curvature.geometry import Geometry
from finat_glue.elements.compounds import compound
from finat_glue.elements.wrappers import our_leaves
from finat_glue.integration.estimates import estimated_degree, polynomial_degree
from finat_glue.integration.faces import Faces
from finat_glue.meshes.checks import require_sound_mesh
from finat_glue.metric.admission import Admission
from finat_glue.metric.components import pull_back
from finat_glue.metric.tensor import MetricTensor, mesh_of, require_trace_continuity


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
        an expression that is known to be as continuous. It is checked now. If it later becomes no
        metric, or too steep for the quadrature, the form assembles to NaN.
    test
        A TestFunction or Function in an (N - 2, N - 2, 0) space.
    quadrature_degree
        The integrands are not polynomials; the default follows the metric.
    signature
        "riemannian" for a positive definite `g`, or "lorentzian" for (-, +, ..., +).

    Examples
    --------
    This is the theorem of Gauss and Bonnet on an icosahedron.

    >>> from firedrake import Constant, Function, Identity, UnitIcosahedralSphereMesh, assemble, pi
    >>> from finat_glue import DoubleFormSpace
    >>> mesh = UnitIcosahedralSphereMesh(0)
    >>> g = Function(DoubleFormSpace(mesh, 0, 1, 1, 0)).interpolate(Identity(3))
    >>> print(f"{assemble(curvature_form(g, Constant(1))) / pi:.9f}")
    4.000000000
    """
    return tested(admitted(g, test, quadrature_degree, signature), test)


def regge_action(
    g: Expr, *, quadrature_degree: int | None = None, signature: str = "riemannian"
) -> ufl.Form:
    """Return the total scalar curvature Σ ∫ S ω + 2 Σ ∫ ⟦H⟧ ω + 2 Σ ∫ Θ ω of the metric `g`.

    The sums run over cells, facets and bones, those of the boundary included. At degree 0 it is
    twice the sum of the bones' volumes times their angle defects. Its `derivative` in `g` gives the
    discrete Einstein equations. The arguments are those of `curvature_form`.
    """
    metric = MetricTensor(g, signature)
    admission = Admission(metric, 0, quadrature_degree)
    k = metric.dim - 2
    test = compound(metric.reference.metric, k) if k else ufl.as_ufl(1)
    densities = Geometry(metric).densities(test)
    # The density is real. In complex mode, this conjugates the test function of its derivative.
    return sum(
        faces.integral(admission.guard(faces, 2) * ufl.conj(density), admission.degree)
        for faces, density in densities
    )


def admitted(
    g: Expr,
    test: Expr,
    quadrature_degree: int | None,
    signature: str,
    *,
    boundary_only: bool = False,
) -> Admission:
    """Check a metric and its test field."""
    g, test, mesh = _checked(g, test)
    metric = MetricTensor(g, signature, mesh)
    return Admission(
        metric, polynomial_degree(test), quadrature_degree, boundary_only=boundary_only
    )


def tested(admission: Admission, test: Expr, *, with_boundary: bool = True) -> ufl.Form:
    """Return the curvature form, with or without the terms on the faces of the boundary."""
    integrals = []
    for faces, density in _densities(admission.metric, test):
        weight = 1
        if faces.dim < admission.metric.dim:
            # As data, the choice does not make two kernels of one.
            weight = faces.coefficient(with_boundary | ~faces.on_boundary)
        integrals.append(faces.integral(admission.guard(faces, weight) * density, admission.degree))
    return sum(integrals)


def tested_on_the_boundary(admission: Admission, test: Expr) -> ufl.Form:
    """Return only the terms on the faces of the boundary."""
    # On the other faces the metric need not be defined.
    return sum(
        faces.integral(
            ufl.conditional(ufl.gt(ufl.real(faces.boundary_indicator), 0.5), density, 0),
            admission.degree,
        )
        for faces, density in _densities(admission.metric, test)
        if faces.dim < admission.metric.dim
    )


def incompatibility_form(
    strain: Expr, test: Expr, *, quadrature_degree: int | None = None
) -> ufl.Form:
    """Return the distributional ∫ inc(strain) · test, which is -2 dF[strain] at the mesh's metric.

    `strain` is a TrialFunction, Function or expression in a (1, 1, 0) space, and `test` is as for
    `curvature_form`. The default quadrature is exact for polynomials on straight cells.
    """
    strain, test, mesh = _checked(strain, test)
    require_trace_continuity("The strain", strain, mesh, 1, derivatives=2)
    require_sound_mesh(mesh)
    identity = ufl.Identity(mesh.geometric_dimension)
    flat = MetricTensor(identity, mesh=mesh)
    degree = curvature_quadrature_degree(
        flat.dim, flat.degree, polynomial_degree(test), quadrature_degree
    )
    if quadrature_degree is None:
        degree = max(degree, estimated_degree(strain) + estimated_degree(test))
    # The skew part has no incompatibility, and the chart reads only the upper triangle.
    strain = strain if our_leaves(element_of(strain)) else ufl.sym(strain)
    step = ufl.variable(ufl.Constant(mesh))
    strained = MetricTensor(identity + step * strain, mesh=mesh)
    return sum(
        faces.integral(
            -2 * ufl.replace(expand_derivatives(ufl.diff(density, step)), {step: 0}), degree
        )
        for faces, density in _densities(strained, test)
    )


def _checked(g: Expr, test: Expr) -> tuple[Expr, Expr, MeshGeometry]:
    g = ufl.as_ufl(g)
    test = ufl.as_ufl(test)
    mesh = mesh_of(g, test)
    require_trace_continuity("The test field", test, mesh, mesh.topological_dimension - 2)
    return g, test, mesh


def _densities(metric: MetricTensor, test: Expr) -> list[tuple[Faces, Expr]]:
    components = ufl.conj(pull_back(ufl.as_ufl(test), metric.mesh, metric.dim - 2))
    return Geometry(metric).densities(components)

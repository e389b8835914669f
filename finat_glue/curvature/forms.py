"""The distributional curvature and its linearisation.

On a cell, a facet and a bone the integrand is the double wedge of the trace of the test field with,
in turn, the Riemann tensor, the second fundamental form and the angle defect, over the volume form.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product

import numpy as np
import ufl
from firedrake import MeshGeometry
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fiat_doubleforms.algebra.multiindex import increasing, star_signs
from finat_glue.curvature.metric import (
    integration_degree,
    mesh_of,
    on_boundary,
    polynomial_degree,
    pull_back,
    require_positive,
    require_trace_continuity,
)
from finat_glue.integration.faces import Faces


def curvature_form(g: Expr, test: Expr, *, quadrature_degree: int | None = None) -> ufl.Form:
    """Return the distributional curvature F(test) of the metric `g`.

    F is the sum of the curvature of the cells, the jumps of the second fundamental form and the
    angle defects. The boundary's own curvature is included, so in 2D F(1) = 2πχ.

    Parameters
    ----------
    g
        A positive definite metric with continuous tangential-tangential trace: a Function in a
        (1, 1, 0) space, or an expression. It is checked now; `check_metric` checks it again later.
    test
        A TestFunction or Function in an (N - 2, N - 2, 0) space.
    quadrature_degree
        The integrands are not polynomials; the default is generous.
    """
    g, test, mesh = _checked(g, test)
    degree = integration_degree(g, mesh, polynomial_degree(test), quadrature_degree)
    require_positive(g, mesh, degree)
    return sum(faces.integral(density, degree) for faces, density in _densities(g, test, mesh))


def boundary_curvature_form(g: Expr, test: Expr, quadrature_degree: int | None) -> ufl.Form:
    """Return the terms of `curvature_form` on the facets and bones of the boundary."""
    g, test, mesh = _checked(g, test)
    degree = integration_degree(g, mesh, polynomial_degree(test), quadrature_degree)
    require_positive(g, mesh, degree, boundary_only=True)
    return sum(
        faces.integral(on_boundary(faces, density), degree)
        for faces, density in _densities(g, test, mesh)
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
    identity = ufl.Identity(mesh.geometric_dimension)
    degree = integration_degree(identity, mesh, polynomial_degree(test), quadrature_degree)
    if quadrature_degree is None:
        degree = max(degree, polynomial_degree(strain) + polynomial_degree(test))
    step = ufl.variable(ufl.Constant(mesh))
    return sum(
        faces.integral(
            -2 * ufl.replace(expand_derivatives(ufl.diff(density, step)), {step: 0}), degree
        )
        for faces, density in _densities(identity + step * strain, test, mesh)
    )


def _checked(g: Expr, test: Expr) -> tuple[Expr, Expr, MeshGeometry]:
    g, test = ufl.as_ufl(g), ufl.as_ufl(test)
    mesh = mesh_of(g, test)
    require_trace_continuity("The metric", g, mesh, 1)
    require_trace_continuity("The test field", test, mesh, mesh.topological_dimension - 2)
    return g, test, mesh


def _densities(g: Expr, test: Expr, mesh: MeshGeometry) -> Iterator[tuple[Faces, Expr]]:
    dim = mesh.topological_dimension
    geometry, test = _Geometry(g, mesh), pull_back(test, mesh)
    for k, curvature in enumerate((geometry.angle_defect, geometry.second_form, geometry.riemann)):
        faces = Faces(mesh, dim - 2 + k)
        trace = _restricted(test, faces.tangents) if test.ufl_shape else [[test]]
        components = curvature(faces)
        signs = star_signs(faces.dim, k)
        wedge = sum(
            signs[a] * signs[b] * components[a][b] * trace[-1 - a][-1 - b]
            for a, b in product(range(len(signs)), repeat=2)
        )
        if faces.dim:
            wedge /= ufl.sqrt(ufl.det(ufl.as_matrix(_restricted(geometry.metric, faces.tangents))))
        yield faces, wedge


def _restricted(matrix: Expr, vectors: Sequence[Expr]) -> list[list[Expr]]:
    size = range(matrix.ufl_shape[0])
    images = [[sum(matrix[i, j] * v[j] for j in size) for i in size] for v in vectors]
    return [[sum(u[i] * image[i] for i in size) for image in images] for u in vectors]


class _Geometry:
    """A metric in reference coordinates. Symmetric entries are one expression, compiled once."""

    def __init__(self, g: Expr, mesh: MeshGeometry) -> None:
        self._mesh, self._axes = mesh, range(mesh.topological_dimension)
        self._g = pull_back(g, mesh)
        self._first = self._derivative(self._g)
        self._second = self._derivative(self._first)
        self.metric = ufl.as_matrix(
            [[self._g[*sorted((i, j))] for j in self._axes] for i in self._axes]
        )
        self._inverse = ufl.inv(self.metric)

    def riemann(self, _: Faces) -> list[list[Expr]]:
        """Return Rm(e_i ∧ e_j; e_k ∧ e_l), which is positive on a sphere."""

        def half(first: tuple[int, int], second: tuple[int, int]) -> Expr:
            a, b = sorted((tuple(sorted(first)), tuple(sorted(second))))
            raised = ufl.dot(self._inverse, self._christoffel[b])
            hessians = self._second[*a, *b] + self._second[*b, *a]
            return hessians / 2 + ufl.dot(self._christoffel[a], raised)

        pairs = increasing(len(self._axes), 2)
        return [[half((i, n), (j, k)) - half((i, k), (j, n)) for k, n in pairs] for i, j in pairs]

    def second_form(self, facets: Faces) -> list[list[Expr]]:
        """Return the second fundamental form, which is positive on the boundary of a ball."""
        (normal,) = facets.normals
        raised = ufl.dot(self._inverse, normal)
        inward = -raised / ufl.sqrt(ufl.dot(normal, raised))
        entries = [
            [ufl.dot(self._christoffel[i, j], inward) for j in self._axes] for i in self._axes
        ]
        return _restricted(ufl.as_matrix(entries), facets.tangents)

    def angle_defect(self, bones: Faces) -> list[list[Expr]]:
        """Return the cell's share of 2π, or of π on the boundary, less its angle at the bone."""
        gram = _restricted(self._inverse, bones.normals)
        angle = ufl.acos(-gram[0][1] / ufl.sqrt(gram[0][0] * gram[1][1]))
        flat = np.where(bones.on_boundary, np.pi, 2 * np.pi) / bones.valence
        return [[bones.coefficient(flat) - angle]]

    @cached_property
    def _christoffel(self) -> dict[tuple[int, ...], Expr]:
        """Γ_ijk as a vector in k for each (i, j)."""

        def slope(i: int, j: int, k: int) -> Expr:
            return self._first[*sorted((i, j)), k]

        def symbols(i: int, j: int) -> Expr:
            return ufl.as_vector(
                [(slope(j, k, i) + slope(i, k, j) - slope(i, j, k)) / 2 for k in self._axes]
            )

        return {(i, j): symbols(*sorted((i, j))) for i, j in product(self._axes, repeat=2)}

    def _derivative(self, tensor: Expr) -> Expr:
        *free, k, a = ufl.indices(len(tensor.ufl_shape) + 2)
        return ufl.as_tensor(
            ufl.grad(tensor)[*free, k] * ufl.Jacobian(self._mesh)[k, a], (*free, a)
        )

"""Metrics as UFL expressions, pulled back to the reference cell.

Curvature is intrinsic, so in reference coordinates one set of formulas covers flat, curved,
periodic and embedded meshes.
"""

import numpy as np
import ufl
from finat.ufl import FiniteElement
from firedrake import MeshGeometry, TestFunction, VectorFunctionSpace, assemble
from pyadjoint import stop_annotating
from ufl.algorithms import estimate_total_polynomial_degree, extract_type
from ufl.classes import FormArgument
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from fiat_doubleforms.triangulations.curvature_quadrature import curvature_quadrature_degree
from finat_glue.elements.compounds import axes, compound, transform
from finat_glue.elements.reference_values import cell_vertices
from finat_glue.integration.faces import Faces
from finat_glue.patches.wrappers import family_of

#: UFL's estimates for functions such as exp and for quotients are far too high.
MAX_ESTIMATED_DEGREE = 4
#: Relative to the diagonal, these separate round-off from asymmetry and from a flat cell.
MAX_ASYMMETRY = 1e-8
MIN_PIVOT = 1e-14


def pull_back(form: Expr, mesh: MeshGeometry, k: int = 1) -> Expr:
    """Return a (k, k)-form in reference coordinates."""
    return transform(ufl.Jacobian(mesh), form, k, k)


def symmetric(matrix: Expr) -> Expr:
    """Return a matrix that is known to be symmetric, with each pair of entries compiled once."""
    size = range(matrix.ufl_shape[0])
    return ufl.as_matrix([[matrix[*sorted((i, j))] for j in size] for i in size])


def inverse_and_determinant(matrix: Expr) -> tuple[Expr, Expr]:
    """Return those of a symmetric matrix. Shared minors make it half of the work of UFL's."""
    size = range(matrix.ufl_shape[0])
    minors = compound(matrix, len(size) - 1)
    cofactors = [[(-1) ** (i + j) * minors[size[~i], size[~j]] for j in size] for i in size]
    determinant = sum(matrix[0, j] * cofactors[0][j] for j in size)
    scale = 1 / determinant
    return symmetric(ufl.as_matrix([[scale * c for c in row] for row in cofactors])), determinant


def volume_density(g: Expr) -> Expr:
    """Return the factor that turns ``dx`` into the volume form of `g`; √det g on a flat mesh."""
    mesh = mesh_of(g)
    return ufl.sqrt(ufl.det(pull_back(g, mesh))) / abs(ufl.JacobianDeterminant(mesh))


def inverse_metric(g: Expr) -> Expr:
    """Return the inverse of `g`, on a surface the inverse within the tangent plane."""
    return tangential_inverse(g, mesh_of(g))


def tangential_inverse(g: Expr, mesh: MeshGeometry) -> Expr:
    """Do the work of `inverse_metric`, also for a metric that names no mesh."""
    J = ufl.Jacobian(mesh)
    return J * inverse_and_determinant(symmetric(pull_back(g, mesh)))[0] * J.T


def check_metric(g: Expr, *, quadrature_degree: int | None = None) -> None:
    """Raise a ValueError that names a cell unless `g` is symmetric and positive definite.

    It is checked at the quadrature points of cells, facets and bones. Collective over the ranks.
    """
    mesh = mesh_of(g)
    require_trace_continuity("The metric", g, mesh, 1)
    require_positive(g, mesh, integration_degree(g, mesh, 0, quadrature_degree))


def require_positive(g: Expr, mesh: MeshGeometry, degree: int, boundary_only: bool = False) -> None:
    """Do the work of `check_metric`, on all faces or on those of the boundary."""
    dim, metric = mesh.topological_dimension, pull_back(g, mesh)
    asymmetry = sum(abs(metric[i, j] - metric[j, i]) for i in range(dim) for j in range(i))
    good = ufl.le(asymmetry, MAX_ASYMMETRY * ufl.real(ufl.tr(metric)))
    previous, upper = 1, symmetric(metric)
    for size in range(1, dim + 1):
        minor = ufl.real(compound(upper, size)[0, 0])
        good = ufl.And(good, ufl.gt(minor, MIN_PIVOT * previous * abs(upper[size - 1, size - 1])))
        previous = minor
    # Kernels are compiled with fast math, where only arithmetic is sure to pass a NaN on.
    faults = ufl.as_vector([ufl.conditional(good, 0, 1), ufl.tr(metric)])
    test = TestFunction(VectorFunctionSpace(mesh, "DG", 0, dim=2))
    form = 0
    for faces in (Faces(mesh, d) for d in range(dim - 2, dim + 1 - boundary_only)):
        density = ufl.inner(faults, test)
        form += faces.integral(on_boundary(faces, density) if boundary_only else density, degree)
    with stop_annotating():
        sums = assemble(form)
    by_cell = sums.dat.data_ro[sums.function_space().cell_node_map().values[:, 0]]
    bad = np.flatnonzero((by_cell[:, 0] != 0) | ~np.isfinite(by_cell[:, 1]))
    if count := mesh.comm.allreduce(len(bad)):
        vertices, rank = cell_vertices(mesh).round(6), mesh.comm.rank
        names = [f"cell {c} of rank {rank}, with vertices {vertices[c].tolist()}" for c in bad[:1]]
        raise ValueError(
            f"The {'boundary ' * boundary_only}metric is not symmetric positive definite in "
            f"{mesh.comm.allreduce(names)[0]}, and in {count - 1} more. Set it before use, refine "
            "the mesh, or correct edge lengths that fit no simplex."
        )


def on_boundary(faces: Faces, density: Expr) -> Expr:
    """Return `density` on boundary faces and zero on the others, where it need not be defined."""
    flag = ufl.real(faces.coefficient(faces.on_boundary))
    return ufl.conditional(ufl.gt(flag, 0.5), density, 0)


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
    if (name := mesh.ufl_cell().cellname) not in ("triangle", "tetrahedron", "pentatope"):
        raise ValueError(f"Curvature needs triangles, tetrahedra or pentatopes, not {name} cells.")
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
    elements = [part.ufl_element() for part in extract_type(field, FormArgument)]
    if mesh.ufl_coordinate_element().degree() > 1 and any(
        element.is_cellwise_constant() and not element.pullback.is_identity for element in elements
    ):
        raise ValueError(
            f"{role} holds one of Firedrake's own Piola-mapped elements of degree 0, whose "
            "gradient is lost on curved cells. Use a DoubleFormSpace."
        )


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

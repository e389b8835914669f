"""What a metric, its mesh and the fields that are differentiated must satisfy."""

import numpy as np
import ufl
from firedrake import MeshGeometry, TestFunction, VectorFunctionSpace, assemble
from pyadjoint import stop_annotating
from ufl.algorithms import estimate_total_polynomial_degree, extract_type
from ufl.classes import FormArgument
from ufl.core.expr import Expr

from finat_glue.calculus.components import pull_back, symmetric
from finat_glue.elements.compounds import compound
from finat_glue.elements.reference_values import cell_vertices
from finat_glue.integration.faces import Faces, over_faces

#: UFL's estimates for functions such as exp and for quotients are far too high.
MAX_ESTIMATED_DEGREE = 4
#: Relative to the diagonal, these separate round-off from asymmetry and from a flat cell.
MAX_ASYMMETRY = 1e-8
MIN_PIVOT = 1e-14


def require_cells(role: str, mesh: MeshGeometry) -> None:
    """Refuse a mesh that is not one of simplices in two to four dimensions."""
    if (name := mesh.ufl_cell().cellname) not in ("triangle", "tetrahedron", "pentatope"):
        raise ValueError(f"{role} needs triangles, tetrahedra or pentatopes, not {name} cells.")


def require_gradient(role: str, field: Expr, mesh: MeshGeometry) -> None:
    """Refuse a field whose gradient UFL would take for zero."""
    if mesh.is_piecewise_linear_simplex_domain():
        return
    elements = [part.ufl_element() for part in extract_type(field, FormArgument)]
    if any(each.is_cellwise_constant() and not each.pullback.is_identity for each in elements):
        raise ValueError(
            f"{role} holds one of Firedrake's own Piola-mapped elements of degree 0, whose "
            "gradient is lost on curved cells. Use a DoubleFormSpace."
        )


def require_positive(g: Expr, mesh: MeshGeometry, degree: int, boundary_only: bool = False) -> None:
    """Refuse a metric that is bad at a quadrature point of any face, or of one on the boundary."""
    dim, metric = mesh.topological_dimension, pull_back(g, mesh)
    previous, upper = 1, symmetric(metric)
    # In complex mode an imaginary part counts as asymmetry.
    asymmetry = sum(abs(metric[index] - ufl.real(upper[index])) for index in np.ndindex(dim, dim))
    good = ufl.le(asymmetry, MAX_ASYMMETRY * ufl.real(ufl.tr(metric)))
    for size in range(1, dim + 1):
        minor = ufl.real(compound(upper, size)[0, 0])
        good = ufl.And(good, ufl.gt(minor, MIN_PIVOT * previous * abs(upper[size - 1, size - 1])))
        previous = minor
    # Kernels are compiled with fast math, where only arithmetic is sure to pass a NaN on.
    faults = ufl.as_vector([ufl.conditional(good, 0, 1), ufl.tr(metric)])
    test = TestFunction(VectorFunctionSpace(mesh, "DG", 0, dim=2))
    density, dims = ufl.inner(faults, test), tuple(range(dim - 2, dim + 1 - boundary_only))
    if boundary_only:
        density = on_boundary([Faces(mesh, d) for d in dims], density)
    with stop_annotating():
        sums = assemble(over_faces(density, mesh, dims, degree))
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


def on_boundary(faces: list[Faces], density: Expr) -> Expr:
    """Return `density` on boundary faces and zero on the others, where it need not be defined."""
    flag = ufl.real(sum(each.coefficient(each.on_boundary) for each in faces))
    return ufl.conditional(ufl.gt(flag, 0.5), density, 0)


def polynomial_degree(field: Expr) -> int:
    """Return the degree of a field, or a modest guess if it is no polynomial."""
    if isinstance(field, FormArgument):
        return field.ufl_element().embedded_superdegree
    arguments = extract_type(field, FormArgument)
    limit = max([MAX_ESTIMATED_DEGREE, *map(polynomial_degree, arguments)])
    return min(estimate_total_polynomial_degree(field), limit)

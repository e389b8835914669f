"""The distributional Riemann curvature of a Regge metric in any dimension, and its lifting."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fiat_doubleforms.algebra.dimensions import as_summands
from fiat_doubleforms.assembly.cell_curvature import (
    FaceIntegral,
    MetricMass,
    central_values,
    steepness,
)
from fiat_doubleforms.assembly.curvature_quadrature import (
    SAMPLE_DEGREE,
    TOO_STEEP,
    Rules,
    curvature_quadrature_degree,
)
from fiat_doubleforms.assembly.global_space import GlobalSpace, basis_of
from fiat_doubleforms.assembly.mass_solver import solve_mass
from fiat_doubleforms.assembly.sums import add_vectors, sum_matrices
from fiat_doubleforms.elements.cells import Array, face_quadrature, simplex, unit_vertices
from fiat_doubleforms.meshes import round_off
from fiat_doubleforms.meshes.triangulation import (
    parts_of,
    require_no_slivers,
    require_sound_mesh,
)


def curvature_functional(
    metric_space: GlobalSpace,
    metric: ArrayLike,
    test_space: GlobalSpace,
    *,
    quadrature_degree: int | None = None,
) -> Array:
    """Return the distributional curvature F of a metric on each basis function of `test_space`.

    F is the sum of the curvature of the cells, the jumps of the second fundamental form and the
    angle defects. The boundary's own curvature is included.

    Parameters
    ----------
    metric_space
        A (1, 1, 0) space of any degree.
    metric
        Coefficients in that space. At degree 0 they are the squared lengths of ``faces(1)``.
    test_space
        An (N - 2, N - 2, 0) space on the same triangulation.
    quadrature_degree
        The integrands are not polynomials; the default follows the metric.
    """
    degree = _checked_degree(metric_space, metric, test_space, quadrature_degree)
    return _functional(metric_space, metric, test_space, degree)


def lift_curvature(
    metric_space: GlobalSpace,
    metric: ArrayLike,
    test_space: GlobalSpace,
    *,
    boundary_values: ArrayLike | None = None,
    boundary_metric: tuple[GlobalSpace, ArrayLike] | None = None,
    quadrature_degree: int | None = None,
    allow_slivers: bool = False,
) -> Array:
    """Return the coefficients of the Q in `test_space` with ∫ ⟨Q, U⟩ ω = F(U) for all U.

    The inner product and ω are the metric's. Q approximates the double Hodge star of the Riemann
    tensor. The boundary's own curvature stays out of it. Next to a boundary, Q has its full order
    of convergence only with one of the two boundary arguments.

    Parameters
    ----------
    metric_space, metric, test_space, quadrature_degree
        As for `curvature_functional`.
    boundary_values
        Coefficients in `test_space` of a form with the known trace of Q on the boundary.
    boundary_metric
        A (1, 1, 0) space and coefficients in it: the exact metric, whose boundary terms are
        subtracted from F. The default is the metric itself.
    allow_slivers
        Whether to go on with cells that are flat or very thin in the metric. Q can be far off.
    """
    if boundary_values is not None and boundary_metric is not None:
        raise ValueError("Give either boundary_values or boundary_metric, not both.")
    degree = _checked_degree(metric_space, metric, test_space, quadrature_degree)
    metric = basis_of(metric_space).checked(metric)
    if not allow_slivers:
        grams = central_values(metric_space, metric)
        require_no_slivers(test_space.triangulation, grams)
        _refuse(metric_space, round_off.spoiled_mass(grams), *round_off.MASS)
    known = np.zeros(test_space.dim)
    free = dict(basis_of(test_space).face_dofs)
    if boundary_values is not None:
        fixed = test_space.boundary_dofs
        known[fixed] = basis_of(test_space).checked(boundary_values)[fixed]
        if not np.isfinite(known).all():
            raise ValueError("boundary_values must be finite on the boundary.")
        free = {d: dofs[~test_space.triangulation.boundary_faces(d)] for d, dofs in free.items()}
    load = _functional(metric_space, metric, test_space, degree, outer=boundary_metric is not None)
    if boundary_metric is not None:
        exact_degree = _checked_degree(*boundary_metric, test_space, quadrature_degree, inner=False)
        load -= _functional(*boundary_metric, test_space, exact_degree, inner=False)
    local_mass = MetricMass(metric_space, test_space, max(degree, 2 * test_space.degree))
    mass = sum_matrices(
        partial(local_mass, metric),
        test_space.cell_dofs,
        local_mass.size_per_cell,
    )
    return known + solve_mass(mass, load - mass @ known, list(free.values()))


def _functional(
    metric_space: GlobalSpace,
    metric: ArrayLike,
    test_space: GlobalSpace,
    degree: int,
    *,
    inner: bool = True,
    outer: bool = True,
) -> Array:
    """Add up the terms on the faces inside the mesh, on those of its boundary, or on both."""
    mesh = metric_space.triangulation
    coefficients = basis_of(metric_space).checked(metric)
    total = np.zeros(test_space.dim)
    connectivity, _ = parts_of(mesh)
    # A piecewise constant metric has flat cells and facets.
    for dim in range(mesh.dim - 2, mesh.dim + 1 if metric_space.degree else mesh.dim - 1):
        on_boundary = mesh.boundary_faces(dim)[connectivity.cell_faces(dim)]
        flat_angles = np.where(on_boundary, np.pi, 2 * np.pi) / connectivity.valence(dim)
        for number, face in simplex(mesh.dim).get_topology()[dim].items():
            integral = FaceIntegral(metric_space, test_space, face, degree)
            cells = np.flatnonzero(np.where(on_boundary[:, number], outer, inner))
            kernel = partial(integral, coefficients, flat_angles[:, number])
            add_vectors(total, kernel, cells, test_space.cell_dofs, integral.size_per_cell)
    return total


def _checked_degree(
    metric_space: GlobalSpace,
    metric: ArrayLike,
    test_space: GlobalSpace,
    quadrature_degree: int | None,
    *,
    inner: bool = True,
) -> int:
    dim = metric_space.triangulation.dim
    if dim < 2:
        raise ValueError("Curvature needs a triangulation of dimension 2 or more.")
    if test_space.triangulation is not metric_space.triangulation:
        raise ValueError("The metric and the test space must be on the same Triangulation.")
    for role, space, k in (("metric", metric_space, 1), ("test", test_space, dim - 2)):
        if (space.p, space.q, as_summands(space.m)) != (k, k, (0,)):
            raise ValueError(
                f"In dimension {dim} the {role} space must have (p, q, m) = ({k}, {k}, 0), "
                f"not ({space.p}, {space.q}, {space.m})."
            )
    require_sound_mesh(metric_space.triangulation)
    metric = basis_of(metric_space).checked(metric)
    if inner:
        spoiled = round_off.spoiled_angles(central_values(metric_space, metric))
        _refuse(metric_space, spoiled, *round_off.ANGLES)
    k = metric_space.degree
    if quadrature_degree is not None or k == 0:
        return curvature_quadrature_degree(dim, k, test_space.degree, quadrature_degree)
    rules = Rules(dim, k, test_space.degree, has_real_poles=k == 1)
    sample = max(SAMPLE_DEGREE, 2 * k + 2) if k > 1 else 0
    while True:
        by_cell = _steepness(metric_space, metric, sample, inner)
        degree = rules.degree_for(by_cell.max(), sample)
        if degree is None:
            _refuse(metric_space, ~(by_cell < by_cell.max()), *TOO_STEEP)
        elif rules.must_sample_again(sample, degree):
            sample = degree
        else:
            return degree


def _refuse(space: GlobalSpace, faults: NDArray[np.bool_], problem: str, advice: str) -> None:
    for cell in np.flatnonzero(faults)[:1]:
        vertices = space.triangulation.cells[cell].tolist()
        raise ValueError(f"The metric {problem} in cell {cell}, {vertices}. {advice}")


def _steepness(space: GlobalSpace, metric: Array, degree: int, inner: bool) -> Array:
    """Sample each cell, or only its facets on the boundary, by a rule and at the vertices."""
    mesh = space.triangulation
    dim = mesh.dim if inner else mesh.dim - 1
    chosen = inner | mesh.boundary_faces(dim)[parts_of(mesh)[0].cell_faces(dim)]
    largest = np.zeros(len(mesh.cells))
    for number, face in simplex(mesh.dim).get_topology()[dim].items():
        cells = np.flatnonzero(chosen[:, number])
        points = [unit_vertices(mesh.dim)[list(face)], face_quadrature(mesh.dim, face, degree)[0]]
        largest[cells] = np.maximum(
            largest[cells], steepness(space, metric, cells, np.vstack(points))
        )
    return largest

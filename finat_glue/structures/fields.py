"""The values of a structure's fields at points, for tables and files."""

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry, PointEvaluator, TensorFunctionSpace
from numpy.typing import ArrayLike
from pyadjoint import annotate_tape, no_annotations
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from fiat_doubleforms.elements.cells import Array

#: As a part of a cell. Firedrake's default would reach half a cell beyond the body.
OUTSIDE = 0.01


def at_nodes(
    value: Expr, degree: int, name: str | None = None, mesh: MeshGeometry | None = None
) -> Function:
    """Return the values on a lattice in each cell, which includes its vertices."""
    mesh = extract_unique_domain(value) if mesh is None else mesh
    options = {"variant": "equispaced"}
    if value.ufl_shape:
        space = TensorFunctionSpace(mesh, "DG", degree, shape=value.ufl_shape, **options)
    else:
        space = FunctionSpace(mesh, "DG", degree, **options)
    return Function(space, name=name).interpolate(value)


def at_points(field: Function, points: ArrayLike) -> Array:
    """Return the values at the first rank's points, on all ranks. Refuse a point off the body."""
    mesh = field.function_space().mesh()
    dim = mesh.geometric_dimension
    if annotate_tape():
        raise NotImplementedError(
            "pyadjoint cannot differentiate an array of values; interpolate to a VertexOnlyMesh"
        )
    places = mesh.comm.bcast(np.asarray(points, dtype=float))
    if places.ndim != 2 or places.shape[1] != dim or not np.isfinite(places).all():
        raise ValueError(f"give a list of points, each of {dim} finite coordinates")
    tolerance = mesh.tolerance
    try:
        evaluator = PointEvaluator(
            mesh, places, tolerance=OUTSIDE, missing_points_behaviour="ignore"
        )
        values = evaluator.evaluate(field).reshape(len(places), *field.ufl_shape)
    finally:
        mesh.tolerance = tolerance
    for point in places[np.isnan(values).any(axis=tuple(range(1, values.ndim)))][:1]:
        raise ValueError(f"the point {point.tolist()} is off the body")
    return values


@no_annotations
def largest(value: Expr, degree: int = 0, mesh: MeshGeometry | None = None) -> float:
    """Return the largest of the values of `at_nodes`. Collective."""
    with at_nodes(value, degree, mesh=mesh).dat.vec_ro as vector:
        return vector.max()[1]

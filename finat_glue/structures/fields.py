"""The values of a structure's fields at points, for tables and files."""

from firedrake import Function, FunctionSpace, MeshGeometry, TensorFunctionSpace
from pyadjoint import no_annotations
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain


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


@no_annotations
def largest(value: Expr, degree: int = 0, mesh: MeshGeometry | None = None) -> float:
    """Return the largest of the values of `at_nodes`. Collective."""
    with at_nodes(value, degree, mesh=mesh).dat.vec_ro as vector:
        return vector.max()[1]

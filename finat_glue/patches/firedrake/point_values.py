"""The parts of Firedrake that take unknowns for point values, or miss a cell's orientation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, PETSc, TrialFunction, assemble, interpolate, op2
from firedrake.embedding import get_embedding_dg_element
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import VertexOnlyMeshTopology
from pyadjoint import annotate_tape
from ufl.domain import extract_unique_domain

from finat_glue.elements.wrappers import elements_in
from finat_glue.hooks import Patch
from finat_glue.patches.firedrake.constants import has_point_values


def _is_ours(thing: object) -> bool:
    return bool(elements_in(thing))


def _nodal(space: WithGeometry) -> WithGeometry:
    """Return the discontinuous Lagrange space that holds `space` on straight cells."""
    element = get_embedding_dg_element(space.ufl_element(), space.value_shape)
    return FunctionSpace(space.mesh(), element)


def _mixed_mass(
    original: Callable[..., PETSc.Mat], V_A: WithGeometry, V_B: WithGeometry
) -> PETSc.Mat:
    """The supermesh is right only for Lagrange bases, so it gets the spaces in those."""
    if not _is_ours(V_A) and not _is_ours(V_B):
        return original(V_A, V_B)
    if not all(V.mesh().is_piecewise_linear_simplex_domain() for V in (V_A, V_B)):
        raise NotImplementedError("Between curved meshes there is no projection; use interpolate.")
    source, target = (
        assemble(interpolate(TrialFunction(V), _nodal(V))).petscmat for V in (V_A, V_B)
    )
    mass = original(_nodal(V_A), _nodal(V_B))
    return PETSc.Mat().createPython(
        (target.sizes[1], source.sizes[1]), _Product(source, mass, target), comm=mass.comm
    )


class _Product:
    """targetᵀ · mass · source, as the context of a PETSc matrix."""

    def __init__(self, source: PETSc.Mat, mass: PETSc.Mat, target: PETSc.Mat) -> None:
        self._source = source
        self._mass = mass
        self._target = target
        self._right, self._left = mass.createVecs()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._source.mult(x, self._right)
        self._mass.mult(self._right, self._left)
        self._target.multTranspose(self._left, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._target.mult(x, self._left)
        self._mass.multTranspose(self._left, self._right)
        self._source.multTranspose(self._right, y)


def _plottable(function: Function) -> Function:
    """Return the same field with point values as its unknowns, if it is one of ours."""
    if not _is_ours(function):
        return function
    if len(function.ufl_shape) > 1 and function.ufl_shape != (1, 1):
        raise ValueError(
            "A plot takes a scalar or a vector, not a matrix. Interpolate an entry, tr(f) or "
            "inner(f, f) into a DG space, and plot that."
        )
    return Function(_nodal(function.function_space())).interpolate(function)


def _plotted_values(
    original: Callable[..., np.ndarray], self: Any, function: Function
) -> np.ndarray:
    """The plotter skips the pullback."""
    return original(self, _plottable(function))


def _colour_plot(
    original: Callable[..., Any], method_name: str, function: Function, *rest: Any, **options: Any
) -> Any:
    """For the length of a vector it wants the element of a component."""
    return original(method_name, _plottable(function), *rest, **options)


def _curve_points(original: Callable[..., np.ndarray], function: Function) -> np.ndarray:
    """On an interval the plot takes the unknowns for values."""
    return original(_plottable(function))


def _limit(original: Callable[..., None], self: Any, field: Function) -> None:
    """The limiter takes the unknowns for the values at the vertices."""
    if not _is_ours(field):
        original(self, field)
        return
    space = field.function_space()
    if space.value_shape or space.ufl_element().degree() != 1 or not space.finat_element.is_dg():
        raise ValueError("VertexBasedLimiter needs a discontinuous scalar field of degree 1.")
    if annotate_tape():
        raise NotImplementedError("A limiter has no gradient. Apply it in stop_annotating().")
    values = Function(FunctionSpace(space.mesh(), "DG", 1, variant="equispaced"))
    original(self, values.interpolate(field))
    field.interpolate(values)


def _interpolation_loops(
    original: Callable[..., tuple],
    expr: Any,
    tensor: Any,
    access: Any,
    subset: Any = None,
    bcs: Any = None,
) -> tuple:
    """At points, Firedrake reads the orientation of the cell that has the point's own number."""
    if access in (op2.MIN, op2.MAX) and not has_point_values(expr.arguments()[0].function_space()):
        raise ValueError(
            "The extremes of moments are not those of a field. Interpolate into a CG or DG space."
        )
    steps = original(expr, tensor, access, subset, bcs)
    if not isinstance(expr, ufl.Interpolate):
        return steps
    dual, operand = expr.argument_slots()
    points = dual.function_space().mesh()
    source = extract_unique_domain(operand)
    orientations = getattr(source, "_cell_orientations", None)
    if orientations is None or not isinstance(points.topology, VertexOnlyMeshTopology):
        return steps
    for loop in (step for step in steps if isinstance(step, op2.Parloop)):
        for argument in loop.arguments:
            if argument.data is orientations.dat:
                nodes = argument.map_.values_with_halo[points.cell_parent_cell_map.values_with_halo]
                argument.map_ = op2.Map(points.cell_set, argument.map_.toset, 1, nodes)
    return steps


PATCHES = [
    Patch("firedrake.supermeshing:assemble_mixed_mass_matrix", _mixed_mass),
    Patch("firedrake.pyplot.mpl:FunctionPlotter.__call__", _plotted_values),
    Patch("firedrake.pyplot.mpl:_plot_2d_field", _colour_plot),
    Patch("firedrake.pyplot.mpl:_bezier_calculate_points", _curve_points),
    Patch("firedrake:VertexBasedLimiter.apply_limiter", _limit),
    Patch("firedrake.interpolation:_build_interpolation_callables", _interpolation_loops),
]

"""Where Firedrake takes a constant field for one whose unknowns are all equal."""

import operator
from collections.abc import Callable
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function, MixedVectorSpaceBasis, VectorSpaceBasis
from firedrake.functionspaceimpl import WithGeometry
from firedrake.preconditioners.bddc import broken_function
from pyadjoint import OverloadedType, annotate_tape, stop_annotating
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr, Zero

from finat_glue.elements.families import FAMILIES
from finat_glue.elements.wrappers import elements_in
from finat_glue.hooks import Patch

UNBOUNDED = 1e300


def _is_scattered(array: object) -> bool:
    return isinstance(array, np.ndarray) and not array.flags.c_contiguous


def _holds_scalars(space: WithGeometry) -> bool:
    """Return whether a number is a value of our element in `space`, or of each copy of it."""
    return any(not FAMILIES[leaf.family()].proxy.shape for leaf in elements_in(space))


def _no_value(value: Any, space: WithGeometry) -> ValueError:
    shape = space.value_shape
    example = f"Identity({shape[0]})" if shape == shape[:1] * 2 else f"Constant(np.ones({shape}))"
    return ValueError(
        f"{value} is no value of a field of shape {shape}, whose unknowns are moments. Give 0, or "
        f"a value of that shape, such as {example}. The unknowns themselves are in f.dat.data."
    )


def _constant_field(value: Any, space: WithGeometry) -> Expr:
    """Return a value with the shape of the space, or refuse one that does not say which."""
    if isinstance(value, Number):
        if isinstance(value, OverloadedType) and annotate_tape() and _holds_scalars(space):
            raise ValueError("Here a number on the tape cannot be a field. Use a Function.")
        if _holds_scalars(space):
            value = Constant(value)
    shape = ufl.as_ufl(value).ufl_shape
    if shape == space.value_shape:
        return value
    if shape or not _holds_scalars(space):
        raise _no_value(value, space)
    return value * ufl.as_tensor(np.ones(space.value_shape).tolist())


def _boundary_value(original: Callable[..., None], self: Any, g: Any) -> None:
    """Firedrake gives a plain number to every unknown, and not to every component of the value."""
    space = self.function_space()
    if isinstance(g, Number) and g != 0 and elements_in(space):
        g = _constant_field(g, space)
    self._finat_glue_value = g
    original(self, g)


def value_of(bc: DirichletBC) -> Any:
    """Return what a condition was last given, of which Firedrake keeps only the interpolant."""
    return getattr(bc, "_finat_glue_value", bc._original_arg)


def _as_field(value: Any, target: Function) -> Any:
    """Return `value`, or its interpolant if it has a constant term."""
    space = target.function_space()
    whole = ufl.as_ufl(value)
    fields = [f for f in extract_coefficients(whole) if f.ufl_element().family() != "Real"]
    if isinstance(ufl.replace(whole, {f: Zero(f.ufl_shape) for f in fields}), Zero):
        return value
    if _is_unbounded(value) or any(f.ufl_element() != target.ufl_element() for f in fields):
        return value
    if isinstance(value, Constant) and not value.ufl_shape and not value.values().any():
        return 0.0
    value = _constant_field(present_value(value), space)
    return Function(fields[0].function_space() if fields else space).interpolate(value)


def present_value(value: Any) -> Any:
    """Copy a Constant. The tape follows one that is assigned, but not one that is interpolated."""
    return (
        Constant(value.dat.data_ro.reshape(value.ufl_shape))
        if isinstance(value, Constant)
        else value
    )


def _is_unbounded(value: Any) -> bool:
    """A solver's bounds and the search for extreme unknowns use such numbers, as no field does."""
    number = value.values() if isinstance(value, Constant) else value
    return isinstance(value, Number | Constant) and not np.all(np.abs(number) < UNBOUNDED)


def _combine(
    whole: Callable[[Any], Function],
    part: Callable[[int, Any], object],
    target: Function,
    value: Any,
) -> Function:
    if not isinstance(value, Number | Expr) or not elements_in(target):
        return whole(value)
    scalar = ufl.as_ufl(value)
    if len(target.function_space()) == 1 or scalar.ufl_shape or isinstance(scalar, Zero):
        return whole(_as_field(value, target))
    # All parts are checked before one changes.
    values = [_as_field(value, f) if elements_in(f) else value for f in target.subfunctions]
    for index, each in enumerate(values):
        part(index, each)
    return target


def _assign(
    original: Callable[..., Function],
    self: Function,
    expr: Any,
    subset: Any = None,
    allow_missing_dofs: bool = False,
    **taping: Any,
) -> Function:
    def whole(value: Any) -> Function:
        return original(self, value, subset=subset, allow_missing_dofs=allow_missing_dofs, **taping)

    def part(index: int, value: Any) -> None:
        nodes = None if subset is None else [*subset][index]
        self.sub(index).assign(value, subset=nodes, **taping)

    return _combine(whole, part, self, expr)


def _add(original: Callable[..., Function], self: Function, expr: Any) -> Function:
    return _combine(partial(original, self), lambda i, each: self.sub(i).__iadd__(each), self, expr)


def _subtract(original: Callable[..., Function], self: Function, expr: Any) -> Function:
    return _combine(partial(original, self), lambda i, each: self.sub(i).__isub__(each), self, expr)


def _storage(
    original: Callable[..., Any],
    self: Any,
    val: Any = None,
    valuetype: Any = None,
    name: Any = None,
) -> Any:
    """A kernel reads an array in the order of its memory, so not one column of a matrix."""
    if isinstance(val, Number | np.ndarray) and elements_in(self):
        if np.asarray(val).ndim == 0:
            if val != 0:
                raise ValueError(
                    f"val takes an array of unknowns, which are moments, and not {val}. For a "
                    "constant field use Function(V).interpolate."
                )
            return original(self, None, valuetype, name)
        val = np.ascontiguousarray(val)
    return original(self, val, valuetype, name)


def _constant_storage(original: Callable[..., tuple], op2type: Any, value: Any, comm: Any) -> tuple:
    """Nor a transposed one, whatever the elements."""
    return original(op2type, value.copy("C") if _is_scattered(value) else value, comm)


def _broken_boundary(original: Callable[..., None], self: Any, bc: Any) -> None:
    """BDDC finds its nodes by assigning 1 to them."""
    original(self, bc)
    if elements_in(space := bc.function_space()):
        marks = Function(space)
        marks.dat.data_with_halos[bc.nodes] = 1
        self.nodes = np.flatnonzero(broken_function(space, val=marks.dat).dat.data_ro)


def _bounded_solve(
    original: Callable[..., None], self: Any, bounds: Any = None, **taping: Any
) -> None:
    """PETSc bounds the unknowns, which is right only if they are values."""
    for part in (part for bound in bounds or () for part in bound.subfunctions):
        if not has_point_values(part.function_space()) and part.comm.allreduce(
            bool((abs(part.dat.data_ro) < UNBOUNDED).any())
        ):
            raise ValueError(
                "A solver bounds the unknowns, and those of a double form are moments. Assign "
                "-inf and inf to its bounds, and take a CG or DG space for the bounded field."
            )
    original(self, bounds=bounds, **taping)


def has_point_values(space: WithGeometry) -> bool:
    """Return False if an unknown of one of our elements in `space` is no value at a vertex."""
    forms = [(FAMILIES[leaf.family()].proxy, leaf.degree()) for leaf in elements_in(space)]
    return all((proxy.p, proxy.q, degree) == (0, 0, 1) for proxy, degree in forms)


def _knows_its_constants(space: WithGeometry) -> bool:
    return _holds_scalars(space) or not elements_in(space)


@stop_annotating()
def _with_true_constants(basis: Any, space: WithGeometry) -> Any:
    if basis is None or not elements_in(space):
        return basis
    if isinstance(basis, MixedVectorSpaceBasis):
        parts = [*map(_with_true_constants, basis, space)]
        unchanged = all(map(operator.is_, parts, basis))
        return basis if unchanged else MixedVectorSpaceBasis(basis._function_space, parts)
    if not isinstance(basis, VectorSpaceBasis) or not basis._constant:
        return basis
    if not all(map(_knows_its_constants, space)):
        raise ValueError(
            "constant=True does not say which constant vector or matrix is meant. Interpolate "
            "each into the space, and pass those to VectorSpaceBasis."
        )
    fields = [Function(space).assign(1), *(each.copy(deepcopy=True) for each in basis._vecs)]
    explicit = VectorSpaceBasis(fields, comm=basis.comm)
    explicit.orthonormalize()
    return explicit


def _set_nullspace(
    original: Callable[..., None],
    self: Any,
    nullspace: Any,
    ises: Any = None,
    transpose: bool = False,
    near: bool = False,
) -> None:
    """For PETSc the constant is the vector of ones."""
    space = self._problem.J.arguments()[not transpose].function_space()
    # A near null space only guides a preconditioner, so is never refused.
    if not near or all(map(_knows_its_constants, space)):
        nullspace = _with_true_constants(nullspace, space)
    original(self, nullspace, ises, transpose, near)


def _orthogonalize(original: Callable[..., None], self: VectorSpaceBasis, b: Any) -> None:
    space = b.function_space()
    original(_with_true_constants(self, space if isinstance(b, Function) else space.dual()), b)
    self._ad_orthogonalized = True


PATCHES = [
    Patch("firedrake:DirichletBC.function_arg", _boundary_value),
    Patch("firedrake:Function.assign", _assign),
    Patch("firedrake:Function.__iadd__", _add),
    Patch("firedrake:Function.__isub__", _subtract),
    Patch("firedrake.functionspaceimpl:FunctionSpace.make_dat", _storage),
    Patch("firedrake.constant:_create_dat", _constant_storage),
    Patch("firedrake:NonlinearVariationalSolver.solve", _bounded_solve),
    Patch("firedrake.preconditioners.bddc:BrokenDirichletBC.__init__", _broken_boundary),
    Patch("firedrake.solving_utils:_SNESContext.set_nullspace", _set_nullspace),
    Patch("firedrake:VectorSpaceBasis.orthogonalize", _orthogonalize),
]

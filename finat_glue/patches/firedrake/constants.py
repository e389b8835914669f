"""Where Firedrake takes a constant field for one whose unknowns are all equal."""

import operator
from collections.abc import Callable
from numbers import Number
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, MixedVectorSpaceBasis, VectorSpaceBasis
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import OverloadedType, annotate_tape, stop_annotating
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr, Zero

from finat_glue.elements.families import FAMILIES
from finat_glue.elements.wrappers import elements_in
from finat_glue.hooks import Feature, Patch

UNBOUNDED = 1e300

BOUNDARY_DATA = Feature(
    "Dirichlet conditions on double forms",
    ("firedrake.bcs:BCBase.__init__",),
    lambda space: isinstance(space, WithGeometry) and bool(elements_in(space)),
)
ASSIGNMENT = Feature(
    "assignment to double forms",
    ("firedrake.assign:Assigner.__init__",),
    lambda field: isinstance(field, Function) and bool(elements_in(field)),
)
NULLSPACES = Feature(
    "constant null spaces",
    ("firedrake:VectorSpaceBasis.__init__",),
    lambda constant: constant is True,
)


def _holds_scalars(space: WithGeometry) -> bool:
    """Return whether a number is a value of our element in `space`, or of each copy of it."""
    return any(not FAMILIES[leaf.family()].proxy.shape for leaf in elements_in(space))


def _spread(scalar: Any, shape: tuple[int, ...]) -> Expr:
    if isinstance(scalar, Number):
        if isinstance(scalar, OverloadedType) and annotate_tape():
            raise ValueError("Here a number on the tape cannot be a field. Use a Function.")
        scalar = Constant(scalar)
    return scalar * ufl.as_tensor(np.ones(shape).tolist()) if shape else scalar


def _boundary_value(original: Callable[..., None], self: Any, g: Any) -> None:
    """Firedrake gives a plain number to every unknown, and not to every component of the value."""
    space = self.function_space()
    if isinstance(g, Number) and g != 0 and elements_in(space):
        g = _spread(g, space.value_shape)
    original(self, g)


def _as_field(value: Any, target: Function) -> Any:
    """Return `value`, or its interpolant if it has a constant term."""
    space, whole = target.function_space(), ufl.as_ufl(value)
    fields = [f for f in extract_coefficients(whole) if f.ufl_element().family() != "Real"]
    if isinstance(ufl.replace(whole, {f: Zero(f.ufl_shape) for f in fields}), Zero):
        return value
    if not whole.ufl_shape and _holds_scalars(space):
        whole = _spread(value, space.value_shape)
    # A number is no tensor, so there it means the unknowns, as for Firedrake's own elements.
    if whole.ufl_shape != space.value_shape or _is_unbounded(value):
        return value
    if any(f.ufl_element() != target.ufl_element() for f in fields):
        return value
    return Function(fields[0].function_space() if fields else space).interpolate(whole)


def _is_unbounded(value: Any) -> bool:
    """A solver's bounds and the search for extreme unknowns use such numbers, as no field does."""
    number = value.values() if isinstance(value, Constant) else value
    return isinstance(value, Number | Constant) and not np.all(np.abs(number) < UNBOUNDED)


def _combine(
    whole: Callable[[Any], Function],
    part: Callable[[Function, Any], object],
    target: Function,
    value: Any,
) -> Function:
    if not isinstance(value, Number | Expr) or not elements_in(target):
        return whole(value)
    if len(target.function_space()) == 1:
        return whole(_as_field(value, target))
    if ufl.as_ufl(value).ufl_shape or isinstance(ufl.as_ufl(value), Zero):
        return whole(value)
    for field in target.subfunctions:
        part(field, value)
    return target


def _assign(
    original: Callable[..., Function],
    self: Function,
    expr: Any,
    subset: Any = None,
    allow_missing_dofs: bool = False,
    **taping: Any,
) -> Function:
    """A subset names unknowns, so only without one is a constant a field."""

    def whole(value: Any) -> Function:
        return original(self, value, subset=subset, allow_missing_dofs=allow_missing_dofs, **taping)

    if subset is not None:
        return whole(expr)
    return _combine(whole, lambda field, value: field.assign(value, **taping), self, expr)


def _add(original: Callable[..., Function], self: Function, expr: Any) -> Function:
    return _combine(lambda value: original(self, value), operator.iadd, self, expr)


def _subtract(original: Callable[..., Function], self: Function, expr: Any) -> Function:
    return _combine(lambda value: original(self, value), operator.isub, self, expr)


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
    Patch("firedrake:DirichletBC.function_arg", _boundary_value, BOUNDARY_DATA),
    Patch("firedrake:Function.assign", _assign, ASSIGNMENT),
    Patch("firedrake:Function.__iadd__", _add, ASSIGNMENT),
    Patch("firedrake:Function.__isub__", _subtract, ASSIGNMENT),
    Patch("firedrake.solving_utils:_SNESContext.set_nullspace", _set_nullspace, NULLSPACES),
    Patch("firedrake:VectorSpaceBasis.orthogonalize", _orthogonalize, NULLSPACES),
]

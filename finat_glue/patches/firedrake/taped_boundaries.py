"""Boundary values on pyadjoint's tape.

Firedrake's derivative by a boundary value is right only for a Function in the condition's own
space, on nodes that no later condition overwrites. So the tape gets each value in that form.
"""

import copy
from collections.abc import Callable, Sequence
from numbers import Number
from typing import Any

from firedrake import DirichletBC, Function
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import annotate_tape, stop_annotating
from pyadjoint.enlisting import Enlist
from ufl.classes import Zero

from finat_glue.elements.wrappers import elements_in
from finat_glue.hooks import Patch
from finat_glue.patches.firedrake.constants import present_value, value_of
from finat_glue.patches.firedrake.tape import is_part_of_ours, record


def _ones(space: WithGeometry) -> Function:
    ones = Function(space)
    for part in ones.dat:
        part.data_wo[...] = 1
    return ones


def _masked(field: Function, mask: Function) -> Function:
    """Return a field whose unknowns are those of `field` times those of `mask`."""

    def multiply(source: Any, target: Any) -> None:
        for result, values, weights in zip(target.dat, source.dat, mask.dat, strict=True):
            result.data_wo[...] = weights.data_ro * values.data_ro

    return record(field, Function(field.function_space()), multiply, multiply)


def _taped_value(bc: DirichletBC) -> Any:
    value = present_value(value_of(bc))
    space = bc.function_space()
    if isinstance(value, Number | Zero) or (
        isinstance(value, Function) and value.function_space() == space
    ):
        return value
    try:
        return Function(space).interpolate(value)
    except NotImplementedError:
        return Function(space).project(value)


def _taped(bc: DirichletBC, later: Sequence[DirichletBC]) -> DirichletBC:
    """Return a condition that, before the `later` ones, has the same effect."""
    value = _taped_value(bc)
    if isinstance(value, Function) and later:
        kept = _ones(bc.parent_function_space)
        for each in later:
            each.zero(kept)
        for index in bc._indices:
            kept = kept.sub(index)
        value = _masked(value, kept)
    result = copy.copy(bc)
    result.set_value(value)
    result._ad_args = bc.function_space(), value
    result.clear_block_variable()
    return result


def _solve_block(
    original: Callable[..., None],
    self: Any,
    lhs: Any,
    rhs: Any,
    func: Any,
    bcs: Any,
    *args: Any,
    **kwargs: Any,
) -> None:
    given = [] if bcs is None else [*Enlist(bcs)]
    if given and all(isinstance(bc, DirichletBC) for bc in given):
        self.has_taped_bcs = any(map(elements_in, (lhs, rhs, func, *map(value_of, given))))
        if self.has_taped_bcs:
            bcs = [_taped(bc, given[place + 1 :]) for place, bc in enumerate(given)]
    original(self, lhs, rhs, func, bcs, *args, **kwargs)


def _solve_again(
    original: Callable[..., Function],
    self: Any,
    lhs: Any,
    rhs: Any,
    func: Any,
    bcs: Any,
    **kwargs: Any,
) -> Function:
    """A solver object replays with the present boundary values, and not with those on the tape."""
    if not getattr(self, "has_taped_bcs", False):
        return original(self, lhs, rhs, func, bcs, **kwargs)
    present = self._ad_solvers["forward_nlvs"]._problem.bcs
    states = [vars(bc).copy() for bc in present]
    try:
        for bc, saved in zip(present, bcs, strict=True):
            bc.function_arg = value_of(saved)
        return original(self, lhs, rhs, func, bcs, **kwargs)
    finally:
        for bc, state in zip(present, states, strict=True):
            bc.__dict__ = state


def _assign(
    original: Callable[..., Function],
    self: Function,
    expr: Any,
    subset: Any = None,
    *rest: Any,
    **options: Any,
) -> Function:
    """The tape forgets a subset."""
    if (
        subset is None
        or not annotate_tape({**options})
        or not is_part_of_ours(self.function_space())
    ):
        return original(self, expr, subset, *rest, **options)
    space = self.function_space()
    new = original(Function(space), expr, None, *rest, **options)
    with stop_annotating():
        kept = _ones(space).assign(Function(space), subset=subset)
        replaced = Function(space).assign(_ones(space), subset=subset)
    return self.assign(_masked(self, kept) + _masked(new, replaced))


def _apply(
    original: Callable[..., None], self: DirichletBC, r: Any, u: Any = None, **taping: Any
) -> None:
    """And it has no record at all of this."""
    is_taped = u is None and isinstance(r, Function) and annotate_tape({**taping})
    if is_taped and is_part_of_ours(self.function_space()):
        part = r
        for index in self._indices:
            part = part.sub(index)
        part.assign(_taped_value(self), subset=self.node_set)
    original(self, r, u=u, **taping)


_BLOCKS = "firedrake.adjoint_utils.blocks"
PATCHES = [
    Patch(f"{_BLOCKS}:GenericSolveBlock.__init__", _solve_block),
    Patch(f"{_BLOCKS}:NonlinearVariationalSolveBlock._forward_solve", _solve_again),
    Patch("firedrake:Function.assign", _assign),
    Patch("firedrake:DirichletBC.apply", _apply),
]

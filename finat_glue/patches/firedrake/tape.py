"""Firedrake's records on pyadjoint's tape of what moves a field from one space to another."""

import operator
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import firedrake
import numpy as np
import ufl
from firedrake import Cofunction, Function, MeshGeometry, op2
from firedrake.adjoint_utils.blocks import AssembleBlock
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import VertexOnlyMeshTopology
from firedrake.mg.embedded import Op
from pyadjoint import Block, annotate_tape, get_working_tape, stop_annotating
from ufl.algorithms import extract_type
from ufl.classes import Derivative, FormArgument, GeometricQuantity
from ufl.domain import extract_domains

from finat_glue.elements.wrappers import elements_in
from finat_glue.hooks import Patch

#: Reads its first argument, and writes its second.
Move = Callable[[Any, Any], object]


def is_part_of_ours(space: WithGeometry) -> bool:
    """Return whether a space, or the mixed one that it belongs to, holds one of our elements."""
    return bool(elements_in(space)) or (space.parent is not None and is_part_of_ours(space.parent))


class _OnFixedMeshes(Block):
    """Puts its meshes back where they were when it runs again, but has no derivative by them."""

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        if isinstance(block_variable.output, MeshGeometry):
            return _refuse_a_shape_derivative(block_variable.is_control_dependent)
        return super().evaluate_adj_component(inputs, adj_inputs, block_variable, idx, prepared)

    def evaluate_tlm(self, markings: bool = False) -> None:
        for each in self.get_dependencies():
            if isinstance(each.output, MeshGeometry):
                _refuse_a_shape_derivative(each.tlm_value is not None)
        super().evaluate_tlm(markings)


def _refuse_a_shape_derivative(is_wanted: bool) -> None:
    if is_wanted:
        raise NotImplementedError(
            "There is no shape derivative through an interpolation to or from a double form, as "
            "in interpolate, in assign of a constant, in a boundary value, or between meshes. "
            "Use project on one mesh, or cell_interpolant inside the form. A field that is set "
            "before the mesh moves keeps its unknowns, and needs neither."
        )


def _fix_meshes(block: Any, meshes: Iterable[MeshGeometry], *mixins: type) -> None:
    """Firedrake makes its blocks itself, so they get their new methods afterwards."""
    for mesh in meshes:
        if not isinstance(mesh.topology, VertexOnlyMeshTopology):
            block.add_dependency(mesh, no_duplicates=True)
    block.__class__ = _extended(block.__class__, *mixins)


@cache
def _extended(kind: type, *mixins: type) -> type:
    return type(kind.__name__, (*mixins, _OnFixedMeshes, kind), {})


class _ByLastCell(AssembleBlock):
    """Where cells disagree on an unknown, the last one's value stays. Firedrake's adjoint averages.

    So this gives the adjoint value to that cell alone, in the broken space.
    """

    def evaluate_adj_component(self, *arguments: Any) -> Any:
        return super().evaluate_adj_component(*arguments[:-1], _broken(arguments[-1]))

    def evaluate_hessian_component(self, *arguments: Any) -> Any:
        return super().evaluate_hessian_component(*arguments[:-1], _broken(arguments[-1]))

    def compute_action_adjoint(self, adj_input: Cofunction, *rest: Any, **options: Any) -> tuple:
        chosen = Cofunction(_broken_space(self.form.target_space).dual())
        for whole, broken in zip(adj_input.subfunctions, chosen.subfunctions, strict=True):
            if broken.ufl_element().family() == "Real":
                broken.dat.data_wo[:] = whole.dat.data_ro
                continue
            nodes, copies = (each.cell_node_map().values.ravel()[::-1] for each in (whole, broken))
            nodes, last = np.unique(nodes, return_index=True)
            own = nodes < whole.function_space().node_set.size
            broken.dat.data_wo[copies[last[own]]] = whole.dat.data_ro[nodes[own]]
        return super().compute_action_adjoint(chosen, *rest, **options)


def _broken_space(space: WithGeometry) -> WithGeometry:
    parts = [V if V.ufl_element().family() == "Real" else V.broken_space() for V in space]
    return parts[0] if len(parts) == 1 else firedrake.MixedFunctionSpace(parts)


def _broken(interpolation: ufl.Interpolate) -> ufl.Interpolate:
    (operand,) = interpolation.ufl_operands
    return interpolation._ufl_expr_reconstruct_(operand, _broken_space(interpolation.target_space))


def _meshes_of(interpolation: ufl.Interpolate) -> list[MeshGeometry]:
    """Return the meshes whose shape enters, which is none from scalars to scalars on one mesh."""
    (operand,) = interpolation.ufl_operands
    space = interpolation.target_space
    meshes = [*dict.fromkeys([*extract_domains(operand), *space.mesh()])]
    fields = space, *extract_type(operand, FormArgument)
    is_mapped = not all(each.ufl_element().pullback.is_identity for each in fields)
    is_geometric = len(meshes) > 1 or extract_type(operand, (Derivative, GeometricQuantity))
    return meshes if is_mapped or is_geometric else []


def _assembly(
    original: Callable[..., None], self: Block, form: Any, ad_block_tag: Any = None
) -> None:
    """Firedrake takes an interpolation not to depend on the mesh."""
    original(self, form, ad_block_tag)
    if not isinstance(form, ufl.Interpolate):
        return
    (operand,) = form.ufl_operands
    space = form.target_space
    if is_part_of_ours(space) or elements_in(operand):
        is_forward = isinstance(form.argument_slots()[0], ufl.Coargument)
        interpolator = firedrake.get_interpolator(form)
        is_whole = interpolator.subset is None and interpolator.access in (None, op2.WRITE)
        if is_forward and not is_whole:
            raise NotImplementedError(
                "The tape cannot follow an interpolation that keeps a part of its target. "
                "Interpolate on all cells, and then use assign with a subset."
            )
        shares = any(V.finat_element and not V.finat_element.is_dg() for V in space)
        _fix_meshes(self, _meshes_of(form), *[_ByLastCell] * (is_forward and shares))


def _projection(
    original: Callable[..., None],
    self: Block,
    source: Any,
    target_space: Any,
    *rest: Any,
    **options: Any,
) -> None:
    """And so it does a projection between two meshes."""
    original(self, source, target_space, *rest, **options)
    if elements_in(source) or elements_in(target_space):
        _fix_meshes(self, (*source.function_space().mesh(), *target_space.mesh()))


class _Linear(Block):
    def __init__(self, source: Any, move: Move, transpose: Move | None) -> None:
        super().__init__()
        self._move = move
        self._transpose = transpose
        self.add_dependency(source)

    def _image(self, source: Any) -> Any:
        self._move(source, target := Function(self.get_outputs()[0].output.function_space()))
        return target

    def recompute_component(self, inputs: Any, *_: Any) -> Any:
        return maybe_disk_checkpoint(self._image(inputs[0]))

    def evaluate_tlm_component(self, inputs: Any, tlm_inputs: Any, *_: Any) -> Any:
        return self._image(tlm_inputs[0])

    def evaluate_adj_component(self, inputs: Any, adj_inputs: Any, *_: Any) -> Any:
        if self._transpose is None:
            raise NotImplementedError(
                "There is no gradient through inject, nor through prolong or restrict on a "
                "surface. Use interpolate between the two meshes."
            )
        self._transpose(adj_inputs[0], result := Function(inputs[0].function_space().dual()))
        return result

    def evaluate_hessian_component(self, inputs: Any, hessian_inputs: Any, *_: Any) -> Any:
        return _Linear.evaluate_adj_component(self, inputs, hessian_inputs)


def record(
    source: Any, target: Any, move: Move, transpose: Move | None, meshes: Iterable[Any] = ()
) -> Any:
    """Apply a linear map, put it on the tape, and return its target."""
    _fix_meshes(block := _Linear(source, move, transpose), meshes)
    with stop_annotating():
        move(source, target)
    get_working_tape().add_block(block)
    block.add_output(target.create_block_variable())
    return target


def _transfer(source: Any, target: Any, move: Move, transpose: Move | None) -> Any:
    """Firedrake leaves a transfer between levels off the tape, so a gradient ends there."""
    if not annotate_tape() or not (elements_in(source) or elements_in(target)):
        return move(source, target)
    meshes = *source.function_space().mesh(), *target.function_space().mesh()
    # On a surface two cells may disagree, and then prolong takes one and restrict their mean.
    is_flat = all(mesh.geometric_dimension == mesh.topological_dimension for mesh in meshes)
    return record(source, target, move, transpose if is_flat else None, meshes)


def _prolong(original: Move, coarse: Function, fine: Function) -> Function:
    return _transfer(coarse, fine, original, firedrake.restrict)


def _restrict(original: Move, fine_dual: Cofunction, coarse_dual: Cofunction) -> Cofunction:
    return _transfer(fine_dual, coarse_dual, original, firedrake.prolong)


def _inject(original: Move, fine: Function, coarse: Function) -> Function:
    return _transfer(fine, coarse, original, None)


def _managed(
    original: Callable[..., None], self: Any, source: Function, target: Function, transfer_op: Op
) -> None:
    transpose = self.restrict if transfer_op == Op.PROLONG else None
    _transfer(source, target, partial(original, self, transfer_op=transfer_op), transpose)


def _managed_restriction(
    original: Callable[..., None], self: Any, source: Cofunction, target: Cofunction
) -> None:
    _transfer(source, target, partial(original, self), self.prolong)


def _update(name: str, original: Callable[..., Function], self: Function, expr: Any) -> Function:
    """Firedrake saves the old value of ``f += g`` only after it has been overwritten."""
    if annotate_tape() and elements_in(self) and expr != 0:
        return self.assign(getattr(operator, name)(self, expr))
    return original(self, expr)


_BLOCKS = "firedrake.adjoint_utils.blocks"
PATCHES = [
    Patch(f"{_BLOCKS}:AssembleBlock.__init__", _assembly),
    Patch(f"{_BLOCKS}:SupermeshProjectBlock.__init__", _projection),
    Patch("firedrake.mg.interface:prolong", _prolong),
    Patch("firedrake.mg.interface:restrict", _restrict),
    Patch("firedrake.mg.interface:inject", _inject),
    Patch("firedrake:TransferManager.op", _managed),
    Patch("firedrake:TransferManager.restrict", _managed_restriction),
    *(
        Patch(f"firedrake:Function.__i{name}__", partial(_update, name))
        for name in ("add", "sub", "mul", "truediv")
    ),
]

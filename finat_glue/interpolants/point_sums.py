"""UFL and TSFC: a sum over the points of an element's functionals, inside any kernel.

Both classes borrow the type code of one of UFL's. So its algorithms already know that the sum is
linear and constant on each cell, and a new type does not outdate their tables of handlers.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import gem
from finat.point_set import PointSet
from finat.ufl import FiniteElement
from gem.optimise import remove_componenttensors, replace_delta
from tsfc import fem
from ufl.algorithms.apply_derivatives import (
    CoordinateDerivativeRuleset,
    GateauxDerivativeRuleset,
    VariableRuleset,
)
from ufl.classes import CellAvg, ConstantValue
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.domain import extract_unique_domain

from finat_glue.hooks import FirstUse, Patch
from finat_glue.interpolants.rule import interpolation_rule


class PointWeights(ConstantValue):
    """The weights of an element's `InterpolationRule`, at the current point of a `PointSum`."""

    __slots__ = ("_element", "ufl_shape")

    def __init__(self, element: FiniteElement) -> None:
        super().__init__()
        self._element = element
        self.ufl_shape = interpolation_rule(element).weights.shape[1:]

    def ufl_element(self) -> FiniteElement:
        return self._element

    def _ufl_signature_data_(self, renumbering: dict) -> str:
        return f"PointWeights({self._element._ufl_signature_data_()})"

    def __repr__(self) -> str:
        return f"PointWeights({self._element!r})"

    def __str__(self) -> str:
        return f"weights({self._element})"


class PointSum(CellAvg):
    """The sum of an operand over the points that belong to the `PointWeights` in it."""

    __slots__ = ()

    def _ufl_expr_reconstruct_(self, operand: Expr) -> Expr:
        return PointSum(operand)

    def __str__(self) -> str:
        return f"point_sum({self.ufl_operands[0]})"


def _own_weights(point_sum: PointSum) -> PointWeights | None:
    """Return the weights of a sum, not those of sums inside it; none if its terms have vanished."""
    pending = list(point_sum.ufl_operands)
    seen = set()
    while pending:
        node = pending.pop()
        if isinstance(node, PointWeights):
            return node
        if not isinstance(node, PointSum) and id(node) not in seen:
            seen.add(id(node))
            pending.extend(node.ufl_operands)
    return None


def _differentiate(rules: Callable[[Expr], Expr], o: PointSum) -> Expr:
    """The sum commutes with derivatives by a field, a variable or the coordinates."""
    return PointSum(rules(o.ufl_operands[0]))


def _translate_weights(weights: PointWeights, _: Any, context: Any) -> gem.Node:
    table = gem.Literal(interpolation_rule(weights.ufl_element()).weights)
    return gem.partial_indexed(table, context.point_indices)


def _translate_sum(original: Callable[..., gem.Node], self: Any, o: CellAvg) -> gem.Node:
    """TSFC would average with a quadrature rule of its own."""
    if not isinstance(o, PointSum):
        return original(self, o)
    if (weights := _own_weights(o)) is None:
        return gem.Zero(o.ufl_shape)
    outer = self.context
    points = PointSet(interpolation_rule(weights.ufl_element()).points)
    mesh = extract_unique_domain(o) or next(iter(outer.domain_integral_type_map))
    inner = fem.PointSetContext(
        # On a facet too, the points are those of the cell.
        interface=fem.CellKernelInterface(outer, mesh),
        point_set=points,
        ufl_cell=weights.ufl_element().cell,
        argument_multiindices=outer.argument_multiindices,
        index_cache=outer.index_cache,
        scalar_type=outer.scalar_type,
        use_canonical_quadrature_point_ordering=False,
    )
    terms = map_expr_dag(inner.translator, o.ufl_operands[0])
    axes = gem.indices(len(o.ufl_shape))
    total = gem.IndexSum(gem.Indexed(terms, axes), points.indices)
    # TSFC would not conjugate a table.
    if total.free_indices and not outer.complex_mode:
        total = _as_table(total, {*total.free_indices} - {*axes}, outer.argument_multiindices)
    return gem.ComponentTensor(total, axes)


def _as_table(total: gem.Node, free: set[gem.Index], multiindices: Any) -> gem.Node:
    """Have a sum that depends on one argument computed once for each basis function.

    TSFC would multiply out two such sums, and then loop over all pairs of points. It leaves alone
    only an entry of a tensor that has one index of the argument and no Kronecker delta.
    """
    # TSFC has a mapping here when it interpolates.
    multiindices = multiindices.values() if isinstance(multiindices, dict) else multiindices
    if not any(free and free <= {*each} for each in multiindices):
        return total
    if gem.extract_type([total], gem.Concatenate):
        return total
    *others, _ = sorted(free, key=lambda index: (index.extent, index.count))
    copies = tuple(gem.Index(extent=index.extent) for index in others)
    (total,) = replace_delta(remove_componenttensors([total]))
    (total,) = remove_componenttensors([total], subst=tuple(zip(others, copies, strict=True)))
    # A fixed index would be simplified away.
    first = gem.VariableIndex(gem.Literal(0, dtype=gem.uint_type))
    table = gem.Indexed(gem.ListTensor([total]), (first,))
    return gem.IndexSum(reduce(gem.Product, map(gem.Delta, others, copies), table), copies)


def _register() -> None:
    fem.translate.register(PointWeights, _translate_weights)
    for rules in (GateauxDerivativeRuleset, VariableRuleset, CoordinateDerivativeRuleset):
        rules.process.register(PointSum, _differentiate)


install_point_sums = FirstUse([Patch("tsfc.fem:Translator.cell_avg", _translate_sum)], _register)

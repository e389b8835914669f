"""Giving nested sums of a UFL expression different indices."""

from ufl.classes import Expr, Index, IndexSum, MultiIndex, Zero
from ufl.corealg.traversal import unique_post_traversal


def with_distinct_sums(expression: Expr) -> Expr:
    """Return the same value, in which no sum lies inside another over the same index.

    UFL's second derivative of J⁻¹ has such sums. Unless TSFC unrolls them, which it does up to
    three terms, it runs both in one loop.
    """
    rebuilt: dict[Expr, Expr] = {}
    bound: dict[Expr, frozenset[int]] = {}
    for node in unique_post_traversal(expression):
        operands = [rebuilt[each] for each in node.ufl_operands]
        inside = frozenset().union(*(bound[each] for each in node.ufl_operands))
        if isinstance(node, IndexSum):
            (index,) = operands[1]
            if index.count() in inside:
                old = index
                index = Index()
                operands = [_renamed(operands[0], old, index, {}), MultiIndex((index,))]
            inside |= {index.count()}
        is_same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
        rebuilt[node] = node if is_same else node._ufl_expr_reconstruct_(*operands)
        bound[node] = inside
    return rebuilt[expression]


def _renamed(node: Expr, old: Index, new: Index, done: dict[Expr, Expr]) -> Expr:
    """Replace an index where it is free."""
    if isinstance(node, MultiIndex):
        return MultiIndex(tuple(new if each == old else each for each in node))
    if not node._ufl_is_terminal_ or isinstance(node, Zero):
        if old.count() in node.ufl_free_indices and node not in done:
            done[node] = _rebuilt(node, old, new, done)
        return done.get(node, node)
    return node


def _rebuilt(node: Expr, old: Index, new: Index, done: dict[Expr, Expr]) -> Expr:
    if not isinstance(node, Zero):
        operands = (_renamed(each, old, new, done) for each in node.ufl_operands)
        return node._ufl_expr_reconstruct_(*operands)
    counts = (new.count() if each == old.count() else each for each in node.ufl_free_indices)
    indices, sizes = zip(*sorted(zip(counts, node.ufl_index_dimensions, strict=True)), strict=True)
    return Zero(node.ufl_shape, indices, sizes)

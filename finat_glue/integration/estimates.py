"""The degree of an expression, before UFL and Irksome have prepared it for the compiler."""

from ufl.algorithms import estimate_total_polynomial_degree, extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.classes import FormArgument
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

#: UFL's estimates for functions such as exp and for quotients are far too high.
MAX_ESTIMATED_DEGREE = 4


def is_time_derivative(node: Expr) -> bool:
    """Return whether a node is Irksome's `Dt`, without importing that."""
    return type(node).__name__ == "TimeDerivative"


def estimated_degree(expression: Expr) -> int:
    """Return UFL's estimate, which has no rule for `sym` and its kin, nor for `Dt`."""
    if any(map(is_time_derivative, unique_post_traversal(expression))):
        steady: dict[Expr, Expr] = {}
        for node in unique_post_traversal(expression):
            operands = [steady[each] for each in node.ufl_operands]
            if is_time_derivative(node):
                (steady[node],) = operands
            else:
                steady[node] = node._ufl_expr_reconstruct_(*operands) if operands else node
        expression = steady[expression]
    return estimate_total_polynomial_degree(apply_algebra_lowering(expression))


def polynomial_degree(field: Expr) -> int:
    """Return the degree of a field, or a modest guess if it is no polynomial."""
    if isinstance(field, FormArgument):
        return field.ufl_element().embedded_superdegree
    arguments = extract_type(field, FormArgument)
    limit = max([MAX_ESTIMATED_DEGREE, *map(polynomial_degree, arguments)])
    return min(estimated_degree(field), limit)

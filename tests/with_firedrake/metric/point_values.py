"""The value at a point of an expression in the coordinates, without a kernel.

UFL's own evaluation repeats every shared term, which takes hours for a derivative of curvature.
"""

import operator
from functools import cache

import numpy as np
from firedrake import Constant
from ufl import classes
from ufl.algorithms import expand_derivatives

ENTRYWISE = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: operator.pow,
    classes.Conj: np.conj,
    classes.Sqrt: np.sqrt,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Abs: abs,
    classes.Real: np.real,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.AndCondition: operator.and_,
    classes.Conditional: np.where,
}


def value_at(expression, point, normal=None):
    """Return the array of values, with `normal` as the FacetNormal."""
    known = {classes.SpatialCoordinate: point, classes.FacetNormal: normal}
    # Only the test of a metric's signature has this, and any basis will do for that.
    known[classes.Jacobian] = np.eye(len(point))

    @cache
    def value(node):
        """The axes are the free indices in UFL's order, and then those of the shape."""
        free = list(node.ufl_free_indices)
        operands = node.ufl_operands
        if function := ENTRYWISE.get(type(node)):
            return function(*(spread(each, free) for each in operands))
        match node:
            case classes.Indexed():
                tensor, slots = operands
                own = list(tensor.ufl_free_indices)
                fixed = [slice(None) if isinstance(i, classes.Index) else int(i) for i in slots]
                names = own + [i.count() for i in slots if isinstance(i, classes.Index)]
                return arranged(value(tensor)[..., *fixed], names, free)
            case classes.IndexSum():
                summand, (i,) = operands
                return value(summand).sum(summand.ufl_free_indices.index(i.count()))
            case classes.ComponentTensor():
                entry, slots = operands
                names = free + [i.count() for i in slots]
                return arranged(value(entry), entry.ufl_free_indices, names)
            case classes.ListTensor():
                return np.stack([value(each) for each in operands], axis=len(free))
            case classes.Variable():
                return value(operands[0])
            case Constant():
                return node.values()[0]
            case classes.Zero():
                return np.zeros(node.ufl_index_dimensions + node.ufl_shape)
            case classes.Identity():
                return np.eye(node.ufl_shape[0])
            case classes.ScalarValue():
                return np.array(1.0 * node.value())
        return np.array(known[type(node)], dtype=float)

    def spread(node, free):
        missing = [axis for axis, i in enumerate(free) if i not in node.ufl_free_indices]
        return np.expand_dims(value(node), missing)

    return value(expand_derivatives(expression))


def arranged(array, old, new):
    number = {name: n for n, name in enumerate(dict.fromkeys(old))}
    return np.einsum(array, [number[name] for name in old], [number[name] for name in new])

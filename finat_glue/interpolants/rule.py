"""An element's interpolation on the reference cell, as one table of weights."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from finat.ufl import FiniteElement

from fiat_doubleforms import simplex
from fiat_doubleforms.algebra.multiindex import MultiIndex, exponents_of_degree
from fiat_doubleforms.elements.cells import Array, quadrature
from fiat_doubleforms.elements.fibre import coframe, frame
from fiat_doubleforms.elements.polynomials import monomials, orthonormal_polynomials
from finat_glue.elements.families import FAMILIES
from finat_glue.elements.finat_element import LONGEST_UNROLLED

#: Entries of the frames, which are of order one, are round-off below this.
ROUND_OFF = 1e-13


@dataclass(frozen=True)
class InterpolationRule:
    """The interpolant of u is Σ λ^exponents[a] frame[f] weights[x, a, f, g] coframe[g] : u(x).

    The λ are the barycentric coordinates, and x runs over the points of the element's functionals.
    """

    points: Array
    exponents: tuple[MultiIndex, ...]
    #: Constant forms with axes (member, *value), and their dual basis.
    frame: Array
    coframe: Array
    #: Without the axis g if the functionals separate, as then only g = f contributes.
    weights: Array


@lru_cache(maxsize=16)
def interpolation_rule(element: FiniteElement) -> InterpolationRule:
    """Return the rule of a double-form element."""
    family = FAMILIES[element.family()]
    proxy = family.proxy
    fiat = family.fiat_element(simplex(proxy.dim), element.degree(), element.variant())
    degree = fiat.degree()
    separation = None if fiat.dual.combinations else fiat.dual.separation
    if separation:
        members = separation.frame
        duals = separation.coframe
    else:
        members, duals = (
            proxy.from_components(
                np.concatenate([basis(proxy.dim, proxy.p, proxy.q, m) for m in family.summands])
            )
            for basis in (frame, coframe)
        )
    members, duals = (np.where(abs(each) < ROUND_OFF, 0, each) for each in (members, duals))

    exponents = exponents_of_degree(proxy.dim + 1, degree)
    nodes, node_weights = quadrature(proxy.dim, 2 * degree)
    projector = orthonormal_polynomials(degree, nodes) * node_weights
    to_monomials = np.linalg.solve(projector @ monomials(exponents, nodes).T, projector)
    table = fiat.tabulate(0, nodes)[(0,) * proxy.dim].reshape(len(fiat.dual), -1, len(nodes))
    basis = duals.reshape(len(duals), -1) @ table @ to_monomials.T
    functionals = fiat.dual.dense_weights().reshape(len(fiat.dual), len(fiat.dual.points), -1)
    functionals = functionals @ members.reshape(len(members), -1).T
    subscripts = "kfa,kxf->xaf" if separation else "kfa,kxg->xafg"
    weights = np.einsum(subscripts, basis, functionals, optimize=True)
    if len(exponents) == LONGEST_UNROLLED:
        # With one more term, which is zero, the kernels compile in half the time.
        exponents = (*exponents, (0,) * (proxy.dim + 1))
        weights = np.insert(weights, LONGEST_UNROLLED, 0, axis=1)
    return InterpolationRule(fiat.dual.points, exponents, members, duals, weights)

"""Elements that separate into scalar elements, one for each constant form of the frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiat_doubleforms.cells import Array, Indices
from fiat_doubleforms.dual_set import DoubleFormDual
from fiat_doubleforms.fibre import coframe, frame
from fiat_doubleforms.moments import NEGLIGIBLE
from fiat_doubleforms.proxies import Proxy, transform
from fiat_doubleforms.specification import Specification


@dataclass(frozen=True)
class Separation:
    """Each functional is a scalar one times a member of `coframe`.

    Each basis function is then a scalar polynomial times the same member of `frame`.
    """

    #: Proxies on the reference cell, with axes (member, *value).
    frame: Array
    coframe: Array
    #: The functionals, sorted by their member.
    order: Indices

    @classmethod
    def find(cls, dual: DoubleFormDual, spec: Specification) -> Separation | None:
        """Return the separation of these functionals, if they have one."""
        dim, p, q = spec.dim, spec.p, spec.q
        vertices = np.array(dual.get_reference_element().get_vertices())
        edges = vertices[1:] - vertices[0]
        members, duals = (
            Proxy(dim, p, q, spec.rotate).from_components(
                transform(
                    matrix, np.concatenate([basis(dim, p, q, m) for m in spec.summands]), p, q
                )
            )
            for basis, matrix in ((frame, np.linalg.inv(edges)), (coframe, edges.T))
        )
        sizes = np.zeros((len(dual), len(members)))
        for block in dual.blocks.values():
            weights = block.weights.reshape(*block.weights.shape[:2], -1)
            sizes[block.dofs] = abs(weights @ members.reshape(len(members), -1).T).sum(axis=1)
        if np.count_nonzero(sizes > NEGLIGIBLE) > len(dual):
            return None
        return cls(members, duals, np.argsort(sizes.argmax(axis=1), kind="stable"))

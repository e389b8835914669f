"""Elements that separate into scalar elements, one for each constant form of the frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from FIAT.reference_element import Simplex

from fiat_doubleforms.elements.cells import Array, Indices
from fiat_doubleforms.elements.fibre import coframe, frame
from fiat_doubleforms.elements.proxies import Proxy, transform
from fiat_doubleforms.elements.specification import Specification
from fiat_doubleforms.elements.trimming import NEGLIGIBLE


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
    def find(
        cls, ref_el: Simplex, blocks: Sequence[tuple[Indices, Array]], spec: Specification
    ) -> Separation | None:
        """Return the separation, if there is one, of functionals given as numbers and weights."""
        if spec.trimmed:
            # The functionals may separate, but the space is no product.
            return None
        dim = spec.dim
        p = spec.p
        q = spec.q
        vertices = np.array(ref_el.get_vertices())
        edges = vertices[1:] - vertices[0]
        members, duals = (
            Proxy(dim, p, q, spec.rotate).from_components(
                transform(
                    matrix, np.concatenate([basis(dim, p, q, m) for m in spec.summands]), p, q
                )
            )
            for basis, matrix in ((frame, np.linalg.inv(edges)), (coframe, edges.T))
        )
        sizes = np.zeros((sum(len(dofs) for dofs, _ in blocks), len(members)))
        for dofs, weights in blocks:
            flat = weights.reshape(*weights.shape[:2], -1)
            sizes[dofs] = abs(flat @ members.reshape(len(members), -1).T).sum(axis=1)
        if np.count_nonzero(sizes > NEGLIGIBLE) > len(sizes):
            return None
        return cls(members, duals, np.argsort(sizes.argmax(axis=1), kind="stable"))

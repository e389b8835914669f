"""The degrees of freedom of a double-form element, as a FIAT dual set."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np
from FIAT.dual_set import DualSet
from FIAT.functional import Functional
from FIAT.polynomial_set import PolynomialSet
from FIAT.reference_element import Simplex

from fiat_doubleforms.algebra.multiindex import MultiIndex
from fiat_doubleforms.elements.cells import Array, Indices, quadrature
from fiat_doubleforms.elements.moments import moments_inside
from fiat_doubleforms.elements.polynomials import orthonormal_polynomials
from fiat_doubleforms.elements.proxies import Proxy, transform
from fiat_doubleforms.elements.separation import Separation
from fiat_doubleforms.elements.specification import Specification

Entity = tuple[int, int]


@dataclass(frozen=True)
class Block:
    """The functionals of one entity."""

    dofs: Indices
    #: Positions in the points of the dual set.
    points: Indices
    #: With axes (functional, point, *value).
    weights: Array


class WeightedSum(Functional):
    """The functional u ↦ Σ_x weights(x) : u(x)."""

    def __init__(self, ref_el: Simplex, points: Array, weights: Array) -> None:
        super().__init__(ref_el, weights.shape[1:], {}, {}, "DoubleFormMoment")
        self.points = points
        self.weights = weights
        # Filling FIAT's dictionary takes longer than all the rest, and few callers read it.
        del self.pt_dict

    @cached_property
    def pt_dict(self) -> dict[tuple[float, ...], list[tuple[float, MultiIndex]]]:
        components = list(np.ndindex(self.target_shape))
        return {
            tuple(point): list(zip(weights.ravel().tolist(), components, strict=True))
            for point, weights in zip(self.points.tolist(), self.weights, strict=True)
        }

    def __call__(self, fn: Callable[[Array], Array]) -> float:
        return np.sum(self.weights * np.array([fn(point) for point in self.points]))


class DoubleFormDual(DualSet):
    """Weighted sums of values at `points`, in one block for each entity that has any."""

    def __init__(self, ref_el: Simplex, points: Array, blocks: dict[Entity, Block]) -> None:
        self.points = points
        self.blocks = blocks
        #: Set if the nodal basis separates. So do the functionals, unless they are `combinations`.
        self.separation: Separation | None = None
        #: Functionals with smaller tables, and the matrix that combines them into these.
        self.combinations: tuple[DoubleFormDual, Array] | None = None
        entity_ids: dict[int, dict[int, list[int]]] = {
            dim: {number: [] for number in entities}
            for dim, entities in ref_el.get_topology().items()
        }
        nodes = {}
        for (dim, number), block in blocks.items():
            entity_ids[dim][number] = block.dofs.tolist()
            support = points[block.points]
            for dof, weights in zip(block.dofs, block.weights, strict=True):
                nodes[dof] = WeightedSum(ref_el, support, weights)
        super().__init__([nodes[dof] for dof in range(len(nodes))], ref_el, entity_ids)

    @classmethod
    def of_moments(cls, ref_el: Simplex, spec: Specification) -> DoubleFormDual:
        """Return the moments of the trace on every subsimplex."""
        proxy = Proxy(spec.dim, spec.p, spec.q, spec.rotate)
        points = np.zeros((0, spec.dim))
        blocks = {}
        dofs = 0
        for dim, entities in sorted(ref_el.get_topology().items()):
            if spec.dofs_inside(dim) == 0:
                continue
            unit_points, unit_weights = _weights_on_unit_simplex(dim, spec)
            for number, face in sorted(entities.items()):
                vertices = np.array(ref_el.get_vertices_of_subcomplex(sorted(face)))
                edges = vertices[1:] - vertices[0]
                # The adjoint of the trace moves the weights from the face into the cell.
                weights = proxy.from_components(transform(edges.T, unit_weights, spec.p, spec.q))
                blocks[dim, number] = Block(
                    dofs + np.arange(len(weights)),
                    len(points) + np.arange(len(unit_points)),
                    weights,
                )
                points = np.concatenate([points, vertices[0] + unit_points @ edges])
                dofs += len(weights)
        return cls(ref_el, points, blocks)

    def dual_to(self, basis: PolynomialSet, layout: DoubleFormDual | None = None) -> DoubleFormDual:
        """Return the combinations of these functionals that are dual to a geometric basis.

        A form of that basis has no trace on faces that do not contain its own. So the new
        functionals of an entity need only the old ones on its closure. The basis is numbered as
        the functionals of `layout` are, by default these.
        """
        size = len(basis)
        pairing = self.to_riesz(basis).reshape(size, -1) @ basis.get_coeffs().reshape(size, -1).T
        inverse = np.linalg.inv(pairing)
        blocks = {}
        for (dim, number), block in (layout or self).blocks.items():
            entities = self.ref_el.sub_entities[dim][number]
            closure = [self.blocks[entity] for entity in entities if entity in self.blocks]
            weights = [
                np.tensordot(inverse[np.ix_(block.dofs, part.dofs)], part.weights, axes=1)
                for part in closure
            ]
            points = np.concatenate([part.points for part in closure])
            blocks[dim, number] = Block(block.dofs, points, np.concatenate(weights, axis=1))
        dual = DoubleFormDual(self.ref_el, self.points, blocks)
        if layout and layout.separation:
            dual.separation = layout.separation
            dual.combinations = (self, inverse)
        return dual

    def separated(self, spec: Specification) -> DoubleFormDual:
        """Return these functionals numbered member by member, or as they are if that cannot be."""
        weights = [(block.dofs, block.weights) for block in self.blocks.values()]
        separation = Separation.find(self.ref_el, weights, spec)
        if separation is None:
            return self
        position = np.argsort(separation.order)
        blocks = {}
        for entity, block in self.blocks.items():
            within = np.argsort(position[block.dofs])
            blocks[entity] = Block(
                position[block.dofs][within], block.points, block.weights[within]
            )
        dual = DoubleFormDual(self.ref_el, self.points, blocks)
        dual.separation = separation
        return dual

    def dense_weights(self) -> Array:
        """Return all weights, with axes (functional, point, *value)."""
        weights = np.zeros((len(self), len(self.points), *self.nodes[0].target_shape))
        for block in self.blocks.values():
            weights[np.ix_(block.dofs, block.points)] = block.weights
        return weights

    def apply(self, values: Array) -> Array:
        """Apply all functionals to `values` with axes (field, point, *value)."""
        result = np.zeros((len(values), len(self)))
        for block in self.blocks.values():
            weights = block.weights.reshape(len(block.dofs), -1)
            result[:, block.dofs] = values[:, block.points].reshape(len(values), -1) @ weights.T
        return result

    def to_riesz(self, poly_set: PolynomialSet) -> Array:
        """Return the action on the expansion set of `poly_set`, as FIAT's slower method would."""
        table = poly_set.get_expansion_set().tabulate(poly_set.get_embedded_degree(), self.points)
        result = np.zeros((len(self), *self.nodes[0].target_shape, len(table)))
        for block in self.blocks.values():
            result[block.dofs] = np.tensordot(block.weights, table[:, block.points], axes=(1, 1))
        return result


def _weights_on_unit_simplex(n: int, spec: Specification) -> tuple[Array, Array]:
    """Return points, and weights with axes (functional, point, left, right component)."""
    degree = spec.degree
    tests = moments_inside(n, spec)
    test_degree = next(j for j in range(degree + 1) if not tests[:, comb(n + j, n) :].any())
    points, weights = quadrature(n, degree + test_degree + spec.extra_quadrature)
    table = orthonormal_polynomials(test_degree, points) * weights
    return points, np.einsum("fkij,kx->fxij", tests[:, : len(table)], table, optimize=True)

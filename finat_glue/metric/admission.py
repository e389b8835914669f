"""Admitting a metric to a curvature form: the checks, the quadrature, and a guard for later.

A form outlives the values that were checked, and a kernel cannot raise. So the guard repeats the
checks at each quadrature point, and makes the integrand NaN where they fail.
"""

from math import inf

import numpy as np
import ufl
from firedrake import Constant
from ufl.algorithms import extract_type
from ufl.classes import BesselFunction, Division, MathFunction, Power
from ufl.core.expr import Expr

from fiat_doubleforms.assembly.curvature_quadrature import (
    SAMPLE_DEGREE,
    TOO_STEEP,
    Rules,
    curvature_quadrature_degree,
)
from fiat_doubleforms.elements.cells import Array
from fiat_doubleforms.meshes import round_off
from finat_glue.continuity.knowledge import is_embedded
from finat_glue.elements.reference_values import cell_vertices
from finat_glue.integration.faces import Faces
from finat_glue.meshes.checks import require_no_slivers
from finat_glue.metric.signature import SignatureCheck, face_type, has_signature, nan_unless
from finat_glue.metric.taped_checks import CellCheck
from finat_glue.metric.tensor import MetricTensor

#: A kernel can only add, so this norm of the squared steepness stands in for its maximum.
POWER = 16
#: A rule resolves a function if the next one changes its integrals by less than this part.
RESOLVED = 1e-3
#: A smaller squared steepness is round-off.
NOISE = 1e-18


def check_metric(
    g: Expr, *, quadrature_degree: int | None = None, signature: str = "riemannian"
) -> None:
    """Raise a ValueError that names a cell unless `g` is symmetric and has this signature.

    It is checked at the quadrature points of cells, facets and bones. In a space-time no facet or
    bone may be null, and a spacelike bone needs four light rays. Collective over the ranks.
    """
    metric = MetricTensor(g, signature)
    metric.require_curvature()
    dim = metric.dim
    degree = curvature_quadrature_degree(dim, metric.degree, 0, quadrature_degree)
    SignatureCheck(metric, degree, range(dim - 2, dim + 1), typed=(dim - 1, dim - 2)).require()


class Admission:
    """The finding that a `metric` has a distributional curvature, or a ValueError on all ranks.

    Attributes
    ----------
    degree
        That of the quadrature: the `requested` one, or one that follows the metric.
    """

    def __init__(
        self,
        metric: MetricTensor,
        test_degree: int,
        requested: int | None,
        *,
        boundary_only: bool = False,
    ) -> None:
        metric.require_curvature()
        self.metric = metric
        self.degree = curvature_quadrature_degree(metric.dim, metric.degree, test_degree, requested)
        self._mesh = metric.mesh
        self._chart = metric.reference
        self._boundary_only = boundary_only
        self._limit = inf
        self._follows = requested is None and metric.degree > 0
        if self._follows:
            self._follow(test_degree)
        else:
            self._sample(self.degree)
        if metric.sign > 0 and not boundary_only:
            self._check.refuse(round_off.spoiled_angles(self._grams), *round_off.ANGLES)

    def require_shapes(self, positive: Array | None) -> None:
        """Refuse cells on which a lifting can be far off, though the form itself is right.

        In a space-time, cells have shapes only in a `positive` metric that stands in.
        """
        grams = self._grams
        if positive is not None:
            corners = cell_vertices(self._mesh)[: len(grams)]
            edges = corners[:, 1:] - corners[:, :1]
            grams = edges @ positive @ edges.swapaxes(1, 2)
        require_no_slivers(self._mesh, grams)
        self._check.refuse(round_off.spoiled_mass(grams), *round_off.MASS)

    def guard(self, faces: Faces, weight: Expr) -> Expr:
        """Return `weight` where the metric and the mesh are still fit, and NaN elsewhere."""
        codim = self.metric.dim - faces.dim
        conditions = [has_signature(self._chart.pulled_back, self.metric.sign)]
        if self._follows and (codim == 0 or (self.metric.sign < 0 and faces.dim)):
            conditions.append(ufl.lt(self._chart.steepness(faces), abs(Constant(self._limit**2))))
        if self.metric.sign < 0 and codim:
            # Whether the light rays round a bone still add up, one cell cannot see.
            change = face_type(self._chart.inverse, faces) - faces.coefficient(
                self._types[codim - 1]
            )
            conditions.append(ufl.lt(abs(change), 0.5))
        if codim == 2 and not is_embedded(self._mesh):
            side = faces.coefficient(self._sides[:, None]) * ufl.JacobianDeterminant(self._mesh)
            conditions.append(ufl.gt(ufl.real(side), 0))
        return nan_unless(conditions, weight)

    def _follow(self, test_degree: int) -> None:
        mesh = self._mesh
        k = self.metric.degree
        is_polynomial = not extract_type(
            self.metric.g, (MathFunction, BesselFunction, Power, Division)
        )
        is_linear = k == 1 and is_polynomial and mesh.is_piecewise_linear_simplex_domain()
        rules = Rules(
            mesh.topological_dimension, k, test_degree, is_linear and self.metric.sign > 0
        )
        sample = max(SAMPLE_DEGREE, 2 * k + 2) if is_polynomial else SAMPLE_DEGREE
        steepness, energy = self._sample(sample)
        self._choose(rules, steepness)
        # A wave can be too short for a rule however gentle it is.
        while not is_polynomial:
            sample += 2 * (sample // 4 + 1)
            (steepness, energy), before = self._sample(sample), energy
            largest = mesh.comm.allreduce(energy.max(initial=0), max)
            unresolved = abs(energy - before) > RESOLVED * largest + NOISE
            if not mesh.comm.allreduce(bool(unresolved.any())):
                break
            if sample >= rules.degrees[-1]:
                self._check.refuse(unresolved, *TOO_STEEP)
        self._choose(rules, steepness, sample + test_degree)
        while rules.must_sample_again(sample, self.degree):
            sample = self.degree
            self._choose(rules, self._sample(sample)[0], sample)
        self._limit = rules.limit(self.degree)

    def _choose(self, rules: Rules, steepness: Array, least: int = 0) -> None:
        steepness = np.nan_to_num(steepness, nan=inf, posinf=inf)
        largest = self._mesh.comm.allreduce(steepness.max(initial=0), max)
        degree = rules.degree_for(largest, least)
        if degree is None:
            self._check.refuse(steepness == largest, *TOO_STEEP)
        else:
            self.degree = degree

    def _sample(self, degree: int) -> tuple[Array, Array]:
        """Check the metric. Return each cell's largest steepness, and a sum of its squares."""
        mesh = self._mesh
        dim = self.metric.dim
        upper = np.triu_indices(dim)
        extras = [self._chart.metric[int(i), int(j)] for i, j in zip(*upper, strict=True)]
        extras.append(1 if is_embedded(mesh) else ufl.JacobianDeterminant(mesh))
        if self._follows:
            square = self._chart.steepness(Faces(mesh, dim))
            extras += [square, _raised(square)]
        dims = range(0 if self._follows else dim - 2, dim + 1 - self._boundary_only)
        self._check = SignatureCheck(
            self.metric,
            degree,
            dims,
            typed=(dim - 1, dim - 2),
            boundary_only=self._boundary_only,
            extras=extras,
        )
        entries, sides, sums = np.split(self._check.require(), len(upper[0]) + np.arange(2), axis=1)
        # Multiples of the means on the reference cell.
        self._grams = np.empty((len(entries), dim, dim))
        self._grams[:, *upper] = self._grams[:, *upper[::-1]] = entries
        self._sides = np.sign(sides[:, 0])
        self._types = self._check.types
        if not self._follows:
            return sums, sums
        powers = sums[:, 1]
        # In a space-time a face's own metric may be nearly singular where the cell's is not.
        for faces in (Faces(mesh, d) for d in (dim - 1, dim - 2) if d and self.metric.sign < 0):
            flag = _raised(self._chart.steepness(faces))
            if self._boundary_only:
                flag = ufl.conditional(ufl.gt(ufl.real(faces.boundary_indicator), 0.5), flag, 0)
            points = (self.degree // 2 + 1) ** faces.dim
            powers = (
                powers + points * CellCheck([flag], mesh, (faces.dim,), self.degree).sums()[:, 0]
            )
        return np.sqrt(abs(powers) ** (1 / POWER)), sums[:, 0]


def _raised(square: Expr) -> Expr:
    # The shift keeps the power from being a denormal number, which is slow.
    return (square + 0.01) ** POWER

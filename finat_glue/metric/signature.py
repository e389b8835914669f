"""Whether a metric has its signature, and in a space-time, whether each face keeps its type."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations

import numpy as np
import ufl
from firedrake import Constant
from numpy.typing import NDArray
from ufl.classes import Condition
from ufl.core.expr import Expr

from fiat_doubleforms.elements.cells import Array
from finat_glue.elements.compounds import compound
from finat_glue.elements.reference_values import cell_vertices
from finat_glue.integration.faces import Faces
from finat_glue.metric.components import (
    dot,
    factorised,
    inverse_and_determinant,
    symmetric,
)
from finat_glue.metric.taped_checks import CellCheck
from finat_glue.metric.tensor import MetricTensor

#: Relative to the entries, these separate round-off from asymmetry and from a flat cell.
MAX_ASYMMETRY = 1e-8
MIN_PIVOT = 2e-15
#: A face is null if its squared normal is this small. Round-off grows with the inverse of that.
NULL = 1e-8
#: The types are signs of polynomials, which need fewer points than the curvature's integrals.
TYPE_DEGREE = 6
#: In a `face_type`, this stands for normals that are all spacelike.
SPACELIKE = 3
DEFECTS = {
    1: (
        "is not symmetric positive definite",
        "Set it before use, refine the mesh, or correct edge lengths that fit no simplex or differ "
        "by a factor over 10⁷. In an iteration, keep below largest_step or use "
        'metric_from_parameters. For a space-time, pass signature="lorentzian".',
    ),
    -1: (
        "is not symmetric with the signature (-, +, ..., +)",
        'Set it before use, refine the mesh, change its sign, or leave out signature="lorentzian".',
    ),
}
STEEPER = (
    "Use time steps shorter than light takes to cross a cell, as SpacetimeMesh does, and "
    "coordinates in which the boundary is nowhere null."
)


class SignatureCheck:
    """A test of a metric at the quadrature points of the faces of dimensions `dims`.

    In a space-time the faces of the dimensions `typed` must also be nowhere null. The same
    kernel adds up the `extras` over each cell's points.
    """

    def __init__(
        self,
        tensor: MetricTensor,
        degree: int,
        dims: Sequence[int],
        *,
        typed: Sequence[int] = (),
        boundary_only: bool = False,
        extras: Sequence[Expr] = (),
    ) -> None:
        self._mesh = tensor.mesh
        self._sign = tensor.sign
        self._boundary_only = boundary_only
        self._typed = [Faces(tensor.mesh, d) for d in typed if tensor.sign < 0]
        metric = tensor.reference.pulled_back
        # Kernels are compiled with fast math, where only arithmetic is sure to pass a NaN on.
        flags = [_unless(has_signature(metric, tensor.sign)), ufl.tr(metric), *extras]
        self._checks = [(self._check(flags, dims, degree), self._require_signature)]
        if self._typed:
            # A face that changes its type usually shows that at its corners.
            gram = _gram_of_normals(metric)
            dims = range(max(typed) + 1)
            flags = [flag for faces in self._typed for flag in _type_flags(faces, gram)]
            self._checks.append(
                (self._check(flags, dims, min(degree, TYPE_DEGREE)), self._require_types)
            )

    def require(self) -> Array:
        """Raise an error that names a cell, on all ranks, or return the sums of the extras."""
        sums, *by_face = (check.require(verdict) for check, verdict in self._checks)
        self._types = [each != 0 for each in by_face]
        return sums[:, 2:]

    @property
    def types(self) -> list[Array]:
        """For each of the typed dimensions, the `face_type` of each face that `require` found."""
        return [
            ~not_positive * SPACELIKE + sum(n * each for n, each in enumerate(rays, 1))
            for flags in self._types
            for _, (not_positive, _, *rays) in self._by_dimension(flags)
        ]

    def still_passes(self) -> bool:
        """Return whether it does now, with the types of faces that `require` found."""
        sums = [check.sums() for check, _ in self._checks]
        try:
            for each, (_, verdict) in zip(sums, self._checks, strict=True):
                verdict(each)
        except ValueError:
            return False
        return not self._mesh.comm.allreduce(
            not np.array_equal(np.array(sums[1:]) != 0, self._types)
        )

    def _check(self, flags: list[Expr], dims: Sequence[int], degree: int) -> CellCheck:
        if self._boundary_only:
            # Elsewhere the metric need not be defined.
            on_it = sum(Faces(self._mesh, d).boundary_indicator for d in dims)
            flags = [ufl.conditional(ufl.gt(ufl.real(on_it), 0.5), flag, 0) for flag in flags]
        return CellCheck(flags, self._mesh, tuple(dims), degree)

    def _require_signature(self, sums: Array) -> None:
        self.refuse((sums[:, 0] != 0) | ~np.isfinite(sums[:, 1]), *DEFECTS[self._sign])

    def _by_dimension(self, rest: np.ndarray) -> Iterator[tuple[Faces, list[np.ndarray]]]:
        for faces in self._typed:
            kinds = 2 * (self._mesh.topological_dimension - faces.dim)
            flags, rest = np.split(rest, [kinds * len(faces.vertices)], axis=1)
            yield faces, np.split(flags, kinds, axis=1)

    def _require_types(self, sums: Array) -> None:
        for faces, (not_positive, not_negative, *rays) in self._by_dimension(sums != 0):
            is_bone = bool(rays)
            faulty = (
                not_positive & not_negative & (faces.on_boundary if self._boundary_only else True)
            )
            kind = "bone" if is_bone else "facet"
            self.refuse(faulty, f"has a {kind} that is null or changes its type", STEEPER)
            if is_bone and not self._boundary_only:
                count = faces.sum_over_cells(rays[0] + 2 * rays[1])
                self.refuse(
                    not_positive & np.where(faces.on_boundary, count > 4, count != 4),
                    "has other than four light rays at a spacelike bone",
                    "Its curvature is not real. Refine the mesh, or correct the edge lengths.",
                )

    def refuse(self, faults: NDArray[np.bool_], problem: str, advice: str) -> None:
        """Raise on all ranks, if any has a cell with a fault."""
        mesh = self._mesh
        bad = np.unique(np.nonzero(faults)[0])
        if count := mesh.comm.allreduce(len(bad)):
            vertices = cell_vertices(mesh)
            rank = mesh.comm.rank
            vertices = vertices.round(
                6 - int(np.log10(abs(vertices).max(initial=1e-300)).clip(max=0))
            )
            names = [
                f"cell {c} of rank {rank}, with vertices {vertices[c].tolist()}" for c in bad[:1]
            ]
            raise ValueError(
                f"The {'boundary ' * self._boundary_only}metric {problem} in "
                f"{mesh.comm.allreduce(names)[0]}, and in {count - 1} more. {advice}"
            )


def nan_unless(conditions: Sequence[Condition], value: Expr | float) -> Expr:
    """Return a value that spoils every result where a condition fails, as a kernel cannot raise."""
    # Under fast math the compiler may drop a NaN that it can see, so this one is data.
    return ufl.conditional(reduce(ufl.And, conditions), value, Constant(np.nan))


def _unless(condition: Condition) -> Expr:
    return ufl.conditional(condition, 0, 1)


def has_signature(metric: Expr, sign: int) -> Condition:
    """Return the condition that a matrix is symmetric, with the signature of this sign."""
    dim = metric.ufl_shape[0]
    upper = symmetric(metric)
    # In complex mode an imaginary part counts as asymmetry.
    asymmetry = sum(abs(metric[index] - ufl.real(upper[index])) for index in np.ndindex(dim, dim))
    sizes = [sum(abs(upper[i, j]) for j in range(dim)) for i in range(dim)]
    conditions = [ufl.le(asymmetry, MAX_ASYMMETRY * sum(sizes))]
    if sign > 0:
        for k, pivot in enumerate(factorised(upper)[0]):
            conditions.append(ufl.gt(ufl.real(pivot), MIN_PIVOT * abs(upper[k, k])))
    else:
        # By Descartes' rule, these sums of minors change sign once for each negative eigenvalue.
        *sums, determinant = (ufl.real(ufl.tr(compound(upper, k + 1))) for k in range(dim))
        conditions += [ufl.Or(ufl.ge(a, 0), ufl.le(b, 0)) for a, b in combinations(sums, 2)]
        conditions.append(ufl.lt(determinant, -MIN_PIVOT * abs(sums[-1]) * sum(sizes)))
    return reduce(ufl.And, conditions)


def _gram_of_normals(metric: Expr) -> list[list[Expr]]:
    """Return the products of the gradients of the barycentric coordinates."""
    inverse = inverse_and_determinant(symmetric(metric))[0]
    axes = range(metric.ufl_shape[0])
    rows = [[ufl.real(inverse[i, j]) for j in axes] for i in axes]
    first = [-sum(row) for row in rows]
    return [[-sum(first), *first], *([a, *row] for a, row in zip(first, rows, strict=True))]


def face_type(inverse: Expr, faces: Faces) -> Expr:
    """Return `SPACELIKE`, or the light rays that leave a bone within the cell; -1 if it is null."""
    axes = range(inverse.ufl_shape[0])
    raised = [[dot([inverse[i, j] for j in axes], [*n]) for i in axes] for n in faces.normals]
    gram = [[ufl.real(dot([*n], each)) for each in raised] for n in faces.normals]
    size = sum(map(abs, raised[0]))
    not_positive, not_negative, *rays = _flags(gram, range(len(gram)), size)
    code = (1 - not_positive) * SPACELIKE + sum(n * each for n, each in enumerate(rays, 1))
    return code - not_positive * not_negative * (code + 1)


def _type_flags(faces: Faces, gram: list[list[Expr]]) -> list[Expr]:
    by_face = []
    for vertices, is_on_face in zip(faces.vertices, faces.indicators, strict=True):
        normals = [v for v in range(len(gram)) if v not in vertices]
        flags = _flags(gram, normals, sum(map(abs, gram[normals[0]])))
        by_face.append([is_on_face * flag for flag in flags])
    return [flag for same_kind in zip(*by_face, strict=True) for flag in same_kind]


def _flags(gram: list[list[Expr]], normals: Sequence[int], size: Expr) -> list[Expr]:
    """Flag where a face's normals are not positive, not negative, and hold one or two rays."""
    i, *others = normals
    square = gram[i][i]
    rays = []
    for j in others:
        product = gram[i][i] * gram[j][j]
        mixed = gram[i][j]
        square = product - mixed**2
        size = abs(product) + mixed**2
        # The facets differ in type, or lie in opposite quadrants of the normal plane.
        one = ufl.conditional(ufl.lt(product, 0), 1, 0)
        opposite = ufl.And(ufl.lt(square, 0), ufl.gt(gram[i][i] * mixed, 0))
        rays = [one, (1 - one) * ufl.conditional(opposite, 1, 0)]
    return [_unless(ufl.gt(square, NULL * size)), _unless(ufl.lt(square, -NULL * size)), *rays]

"""The fields of one space that have a given derivative and a given adjoint derivative.

Let C stack the matrices of those two. The harmonic fields are its kernel, which is that of the
Hodge Laplacian CᵀWC for any positive weights W. So W may be diagonal and give all rows one size:
then neither the units, nor the sizes of the cells, nor the operators' different orders matter.

One factorisation, with a tiny shift s, serves everything. A step of refinement
multiplies the part of the error that has the eigenvalue λ by s / (λ + s). It keeps the kernel, and
removes all else if the spectrum has a gap. The residual is that of C, and never that of CᵀWC, so
the results lose only half as many digits as the Laplacian's condition number would take.
"""

from collections.abc import Sequence
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError, PETSc
from numpy.typing import NDArray

from fiat_doubleforms.elements.cells import Array
from finat_glue.solvers.checked import MAX_REFINEMENTS, reciprocal
from finat_glue.solvers.factorization import Factorization

#: The largest eigenvalues are about 1. No pivot loses the first shift in round-off. The second
#: resolves the narrower gap of a slender body or a very fine mesh.
SHIFTS = (1e-14, 1e-20)
#: Refinement ends at a correction of this part of the field.
SOLVED = 1e-13
#: If round-off stops it earlier, this part is accepted.
SETTLED = 1e-7
NO_GAP = (
    "Round-off hides the gap between the harmonic fields and the others. Use cells that are less "
    "flat: for strains they may be about 100 times as long as wide, and for forms 1000 times."
)


class Unknowns(NamedTuple):
    """A space's mass matrix, and whether a boundary condition holds each unknown of this rank."""

    mass: PETSc.Mat
    is_held: NDArray[np.bool_]


class HodgeProblem:
    """The harmonic and the exact fields of a space, as arrays of this rank's unknowns.

    Parameters
    ----------
    own
        The space's unknowns.
    before, after
        The unknowns of the neighbouring space, if there is one, and the matrix that pairs the two
        spaces. Its rows are the neighbour's. It is scaled in place.
    count
        The number of harmonic fields that the topology gives. The spectrum must agree.

    Attributes
    ----------
    harmonic
        Orthonormal fields, one in each row.
    """

    def __init__(
        self,
        own: Unknowns,
        before: tuple[Unknowns, PETSc.Mat] | None,
        after: tuple[Unknowns, PETSc.Mat] | None,
        count: int,
    ) -> None:
        self._own = own
        self._comm = own.mass.comm.tompi4py()
        self._size = len(own.is_held)
        self._adjoint_rows = slice(self._size, self._size + len(before[0].is_held) if before else 0)
        blocks = [_with_even_rows(*each, own) for each in (before, after) if each]
        for shift in SHIFTS:
            try:
                self._factorise(_saddle_point(blocks, own, shift))
                self._find_the_kernel(count)
                return
            except ConvergenceError:
                self._factors.destroy()
                if shift == SHIFTS[-1]:
                    raise

    def harmonic_part(self, field: Array) -> Array:
        """Return the projection on the harmonic fields."""
        return self._comm.allreduce(self.harmonic.conj() @ self._weighted(field)) @ self.harmonic

    def exact_part(self, field: Array) -> Array:
        """Return the closed field with this one's adjoint derivative, and no harmonic part."""
        if self._comm.allreduce(field[self._own.is_held].any()):
            field = self._projected(field)
        target = np.zeros(self._system.local_size[0], dtype=field.dtype)
        target[self._adjoint_rows] = self._derivatives(field)[self._adjoint_rows]
        return self._refined(0 * field, target, self._norm(field))

    def _projected(self, field: Array) -> Array:
        """Return the nearest field that meets the conditions. Only such may test a distribution."""
        load, solution = self._own.mass.createVecs()
        load.array[:] = self._weighted(field)
        self._mass_factors.solve(load, solution)
        return solution.array_r.copy()

    @cached_property
    def _mass_factors(self) -> Factorization:
        held = self._own.mass.createVecRight()
        held.array[:] = self._own.is_held
        factors = Factorization(self._own.mass, "hodge_", is_symmetric=True)
        factors.factorise(self._own.mass, held)
        return factors

    def _factorise(self, system: PETSc.Mat) -> None:
        self._system = system
        held = system.createVecRight()
        held.array[: self._size] = self._own.is_held
        self._factors = Factorization(system, "hodge_", is_symmetric=True)
        self._factors.factorise(system, held)
        if self._factors.is_singular:
            raise ConvergenceError(NO_GAP)

    def _find_the_kernel(self, count: int) -> None:
        """Refine random fields, each beside those before it, until nothing is left of one."""
        self.harmonic = np.zeros((0, self._size))
        random = np.random.default_rng(self._comm.rank)
        scales = ~self._own.is_held / np.sqrt(self._own.mass.getDiagonal().array_r.real)
        while len(self.harmonic) <= count:
            field = scales * random.normal(size=self._size)
            # The first round leaves a harmonic field or round-off. The second keeps all or nothing.
            for _ in range(2):
                field = self._refined(field / (self._norm(field) or 1), 0, 1)
            if (size := self._norm(field)) < 0.5:
                break
            self.harmonic = np.vstack([self.harmonic, field / size])
        if (found := len(self.harmonic)) != count:
            raise ConvergenceError(
                f"The mesh's topology gives {count} harmonic fields, but the spectrum has "
                f"{'more' if found > count else found} zeros. Do two parts of the boundary with "
                "one condition meet in less than a side? Else some cells may be extremely flat."
            )

    def _refined(self, field: Array, target: Array | int, size: float) -> Array:
        """Return a field that C maps to the target, and that differs by no harmonic part."""
        load, solution = self._system.createVecs()
        changes = [inf, inf]
        for _ in range(MAX_REFINEMENTS):
            load.array[:] = target - self._derivatives(field)
            self._factors.solve(load, solution)
            corrected = field + solution.array_r[: self._size]
            corrected -= self.harmonic_part(corrected)
            changes.append(self._norm(corrected - field))
            field = corrected
            if changes[-1] <= SOLVED * size or not changes[-1] < changes[-3] / 2:
                break
        PETSc.garbage_cleanup(self._system.comm)
        if not changes[-1] <= SETTLED * size:
            raise ConvergenceError(NO_GAP)
        return field

    def _derivatives(self, field: Array) -> Array:
        image = _times(self._system, field)
        image[: self._size] = 0
        return image

    def _weighted(self, field: Array) -> Array:
        return _times(self._own.mass, field)

    def _norm(self, field: Array) -> float:
        return abs(self._comm.allreduce(np.vdot(field, self._weighted(field)))) ** 0.5


def _with_even_rows(other: Unknowns, pairing: PETSc.Mat, own: Unknowns) -> PETSc.Mat:
    """Scale each row by the size of those around it, since its own entries may all be round-off."""
    starts, columns, values = pairing.getValuesCSR()
    rows, units = (1 / np.sqrt(each.mass.getDiagonal().array_r.real) for each in (other, own))
    scratch = pairing.duplicate()

    def fill(entries: Array) -> None:
        scratch.setValuesCSR(starts, columns, entries)
        scratch.assemble()

    sizes, weights = pairing.createVecs()
    fill(abs(values))
    weights.array[:] = rows
    scratch.multTranspose(weights, sizes)
    fill(np.ones(len(values)))
    around = _times(scratch, sizes.array_r * units).real
    weights.array[:] = rows * np.diff(starts) * reciprocal(around) * ~other.is_held
    pairing.diagonalScale(L=weights)
    scratch.destroy()
    return pairing


def _saddle_point(blocks: Sequence[PETSc.Mat], own: Unknowns, shift: float) -> PETSc.Mat:
    """Return [[s, Cᵀ], [C, -1]]. Its factors are far smaller than those of s + CᵀC."""
    shifts = own.mass.getDiagonal().array_r * np.where(own.is_held, 1, shift)
    rows = [[_diagonal(own.mass, shifts), *(each.transpose(PETSc.Mat()) for each in blocks)]]
    rows += [
        [each, *(_diagonal(each, -1) if other is each else None for other in blocks)]
        for each in blocks
    ]
    return PETSc.Mat().createNest(rows, comm=own.mass.comm).convert("aij", PETSc.Mat())


def _diagonal(like: PETSc.Mat, values: Array | float) -> PETSc.Mat:
    entries = like.createVecLeft()
    entries.array[:] = values
    matrix = PETSc.Mat().createAIJ([entries.sizes] * 2, nnz=(1, 0), comm=like.comm)
    matrix.setDiagonal(entries)
    return matrix


def _times(matrix: PETSc.Mat, values: Array) -> Array:
    """Multiply by a vector that starts with these values on this rank, and goes on with zeros."""
    given, image = matrix.createVecs()
    given.array[: len(values)] = values
    matrix.mult(given, image)
    result = image.array_r.copy()
    given.destroy()
    image.destroy()
    return result

"""Solving with a mass matrix that is kept cell by cell.

In four dimensions the global matrix has long rows, and finding its pattern takes PETSc longer than
all the rest. Here every step is linear in the cells, and the ranks exchange only vectors.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import ufl
from firedrake import Cofunction, ConvergenceError, DirichletBC, Function, PETSc

from fiat_doubleforms.elements.cells import Array
from finat_glue.solvers.cell_matrices import cell_matrices
from finat_glue.solvers.elimination import factorising, inverse_cholesky
from finat_glue.solvers.unknowns import Selection, cell_unknowns, fixed_unknowns

RTOL, MAX_ITERATIONS = 1e-14, 20000
#: Entries of the cells that are worked on together. They fit in the processor's cache.
BATCH = 2**17
#: Relative to the diagonal, this keeps round-off from making a thin cell's matrix indefinite.
SHIFT = 1e-13
INDEFINITE = (
    "The mass matrix is not positive definite on some cell. Check the metric there, or give "
    "solver_parameters for a direct solver."
)


def solve_by_cells(
    mass: ufl.Form,
    load: Cofunction,
    solution: Function,
    bcs: Sequence[DirichletBC],
    options_prefix: str,
) -> None:
    """Solve by conjugate gradients, for a real positive definite form.

    The preconditioner inverts on each cell, and averages where cells meet (Neumann-Neumann).
    """
    try:
        _solve(mass, load, solution, bcs, options_prefix)
    finally:
        # In parallel, petsc4py keeps every vector, and the cells' matrices, until this is called.
        PETSc.garbage_cleanup(solution.comm)


def _solve(
    mass: ufl.Form,
    load: Cofunction,
    solution: Function,
    bcs: Sequence[DirichletBC],
    options_prefix: str,
) -> None:
    space, blocks = solution.function_space(), cell_matrices(mass)[0, 0]
    blocks = np.ascontiguousarray(blocks.real)
    template = space.dof_dset.layout_vec
    unknowns = Selection(cell_unknowns(space), template)
    free = unknowns.read(fixed_unknowns(space, bcs)) == 0
    diagonal = np.diagonal(blocks, axis1=1, axis2=2)
    with factorising(space.comm, INDEFINITE):
        factors = _inverse_factors(blocks, free)
    weights = free * np.sqrt(diagonal) / unknowns.total(diagonal)

    def multiply(values: Array) -> Array:
        # Twice as fast as matmul, which calls BLAS for each cell.
        return free * np.einsum("cij,cj->ci", blocks, values)

    def precondition(values: Array) -> Array:
        values = weights * values
        # Single precision has a short range.
        size = abs(values).max(initial=0) or 1
        # The parts of complex numbers become two columns.
        columns = (values / size)[..., None].view(float).astype(np.float32)
        for cells in _batches(factors):
            columns[cells] = factors[cells].swapaxes(1, 2) @ (factors[cells] @ columns[cells])
        return size * weights * columns.astype(float).view(values.dtype)[..., 0]

    matrix = PETSc.Mat().createPython(
        (template.sizes,) * 2, _CellOperator(unknowns, multiply), comm=template.comm
    )
    ksp = PETSc.KSP().create(template.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.setTolerances(rtol=RTOL, atol=0, max_it=MAX_ITERATIONS)
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(_CellOperator(unknowns, precondition))
    ksp.setOptionsPrefix(options_prefix)
    ksp.setFromOptions()
    for bc in bcs:
        bc.apply(solution)
    with load.dat.vec_ro as right, solution.dat.vec as known:
        correction = known.duplicate()
        ksp.solve(right - matrix @ known, correction)
        known.axpy(1, correction)
    converged, iterations = ksp.is_converged, ksp.its
    ksp.destroy()
    matrix.destroy()
    if not converged:
        raise ConvergenceError(
            f"The mass matrix was not solved in {iterations} iterations. If cells are very thin in "
            "the metric, give solver_parameters for a direct solver."
        )


class _CellOperator:
    """The sum of an action on each cell, as the context of a PETSc matrix or preconditioner."""

    def __init__(self, unknowns: Selection, action: Callable[[Array], Array]) -> None:
        self._unknowns, self._action = unknowns, action

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._unknowns.sum(self._action(self._unknowns.read(x)), y)

    apply = mult


def _inverse_factors(blocks: Array, free: np.ndarray) -> np.ndarray:
    """Return the W with Wᵀ W = A⁻¹, for each A on its free unknowns, scaled to a unit diagonal."""
    factors, identity = np.empty(blocks.shape, dtype=np.float32), np.eye(blocks.shape[1])
    for cells in _batches(blocks):
        diagonal = np.diagonal(blocks[cells], axis1=1, axis2=2)
        if not (diagonal > 0).all():
            raise np.linalg.LinAlgError
        scale = free[cells] / np.sqrt(diagonal)
        scaled = scale[:, :, None] * blocks[cells] * scale[:, None, :]
        factors[cells] = inverse_cholesky(scaled + identity * (SHIFT + ~free[cells, None]))
    return factors


def _batches(blocks: np.ndarray) -> Iterator[slice]:
    step = 1 + BATCH // blocks.shape[1] ** 2
    return (slice(start, start + step) for start in range(0, len(blocks), step))

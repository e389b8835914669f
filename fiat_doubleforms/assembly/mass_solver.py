"""Solves with mass matrices, which are too dense to factorise above three dimensions."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from fiat_doubleforms.elements.cells import Array, Indices

RELATIVE_RESIDUAL = 1e-13
MAX_ITERATIONS = 20000


def solve_mass(mass: csr_array, load: Array, free_blocks: Sequence[Indices]) -> Array:
    """Solve for the unknowns in `free_blocks`, holding the others at zero.

    Each row of an array in `free_blocks` is one block of the preconditioner.
    """
    free = np.zeros(len(load), dtype=bool)
    inverses = []
    for dofs in filter(np.size, free_blocks):
        free[dofs] = True
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
        blocks = mass[rows.ravel(), columns.ravel()].reshape(rows.shape)
        inverses.append((dofs, np.linalg.inv(blocks)))

    def precondition(residual: Array) -> Array:
        result = np.zeros(len(load))
        for dofs, inverse in inverses:
            result[dofs] = np.einsum("bij,bj->bi", inverse, residual[dofs])
        return result

    solution, failed = cg(
        LinearOperator(mass.shape, lambda x: free * (mass @ x), dtype=float),
        free * load,
        rtol=RELATIVE_RESIDUAL,
        maxiter=MAX_ITERATIONS,
        M=LinearOperator(mass.shape, precondition, dtype=float),
    )
    if failed:
        raise RuntimeError(
            f"The mass matrix solve did not converge in {MAX_ITERATIONS} iterations. "
            "Use better shaped cells or the default variant."
        )
    return solution

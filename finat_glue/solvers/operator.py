"""What a preconditioner can learn from PETSc about its operator."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from firedrake import DirichletBC, MatrixBase, PETSc, dmhooks


class Operator:
    """The matrix of a preconditioner, with the form, conditions and null space behind it."""

    def __init__(self, pc: PETSc.PC) -> None:
        self.matrix = pc.getOperators()[1]
        self.form, self.bcs, self.parameters = _source(pc)
        self.null_vectors = [each.copy() for each in _null_vectors(self.matrix)]

    def has_the_structure_of(self, pc: PETSc.PC) -> bool:
        """Return whether the preconditioner's operator differs from this one only in its values."""
        matrix = pc.getOperators()[1]
        if matrix != self.matrix:
            return False
        vectors = _null_vectors(matrix)
        return len(vectors) == len(self.null_vectors) and all(
            map(PETSc.Vec.equal, vectors, self.null_vectors)
        )

    def consistent(self, load: PETSc.Vec, is_symmetric: bool) -> PETSc.Vec:
        """Return the load without the part that is known to have no solution."""
        load = load.copy()
        left = self.matrix.getNullSpace() if is_symmetric else self.matrix.getTransposeNullSpace()
        if left.handle:
            left.remove(load)
        return load

    def solve_fixed_rows(self, fixed: PETSc.Vec, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Set the unknowns of the conditions, whose diagonal `assemble` may have weighted."""
        rows = fixed.array_r != 0
        is_weighted = self.matrix.getType() != "python"
        diagonal = (self.matrix @ fixed).array_r[rows] if is_weighted else 1
        solution.array[rows] = load.array_r[rows] / diagonal


def _source(pc: PETSc.PC) -> tuple[ufl.Form, Sequence[DirichletBC], Mapping[str, Any] | None]:
    matrix, dm = pc.getOperators()[1], pc.getDM()
    form, bcs, parameters = None, (), None
    if matrix.getType() == "python":
        context = matrix.getPythonContext()
        if hasattr(context, "fc_params"):
            form, bcs, parameters = context.a, context.bcs, context.fc_params
    # Asking a DM that is not there would end the process.
    elif dm.handle and (context := dmhooks.get_appctx(dm)):
        form, bcs, parameters = context.Jp or context.J, context.bcs_Jp, context.fcp
    if isinstance(form, MatrixBase):
        form, bcs, parameters = form.a, form.bcs, form.form_compiler_parameters
    if not isinstance(form, ufl.Form):
        raise ValueError(
            'This solver needs the form of its matrix. Give one form, with "mat_type": '
            '"matfree". An eigensolver keeps no form: there, use "st_pc_type": "lu" with MUMPS.'
        )
    return form, bcs, parameters


def _null_vectors(matrix: PETSc.Mat) -> list[PETSc.Vec]:
    nullspace = matrix.getNullSpace()
    if not nullspace.handle:
        return []
    ones = matrix.createVecRight()
    ones.set(1)
    return [*nullspace.getVecs(), *[ones] * nullspace.hasConstant()]

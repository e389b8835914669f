"""What a preconditioner can learn from PETSc about its operator."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from firedrake import DirichletBC, MatrixBase, PETSc, dmhooks


class Operator:
    """The matrix of a preconditioner, with the form and the conditions behind it."""

    def __init__(self, pc: PETSc.PC) -> None:
        self.matrix = pc.getOperators()[1]
        self.form, self.bcs, self.parameters = _source(pc)

    def solve_fixed_rows(self, fixed: PETSc.Vec, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Set the unknowns of the conditions, whose diagonal `assemble` may have weighted."""
        rows = fixed.array_r != 0
        is_weighted = self.matrix.getType() != "python"
        diagonal = (self.matrix @ fixed).array_r[rows] if is_weighted else 1
        solution.array[rows] = load.array_r[rows] / diagonal


def _source(pc: PETSc.PC) -> tuple[ufl.Form, Sequence[DirichletBC], Mapping[str, Any] | None]:
    matrix = pc.getOperators()[1]
    dm = pc.getDM()
    form = None
    bcs = ()
    parameters = None
    if matrix.getType() == "python":
        context = matrix.getPythonContext()
        if hasattr(context, "fc_params"):
            form = context.a
            bcs = context.bcs
            parameters = context.fc_params
    # Asking a DM that is not there would end the process.
    elif dm.handle and (context := dmhooks.get_appctx(dm)):
        form = context.Jp or context.J
        bcs = context.bcs_Jp
        parameters = context.fcp
    if isinstance(form, MatrixBase):
        form, bcs, parameters = form.a, form.bcs, form.form_compiler_parameters
    if not isinstance(form, ufl.Form):
        raise ValueError(
            'This solver needs the form of its matrix. Give one form, with "mat_type": '
            '"matfree". An eigensolver keeps no form: use natural_modes, or "st_pc_type": "lu".'
        )
    return form, bcs, parameters

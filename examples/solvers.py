"""The examples' choices of solver, as PETSc options."""

from collections.abc import Sequence
from typing import Any

from firedrake import (
    ConvergenceError,
    DirichletBC,
    Form,
    Function,
    LinearVariationalProblem,
    LinearVariationalSolver,
    PETSc,
)
from study import InputError

#: LU, repeated until its corrections are small. The system is indefinite, so MUMPS needs room.
CONFORMING: dict[str, Any] = {
    "mat_type": "aij",
    "ksp_type": "richardson",
    "ksp_norm_type": "preconditioned",
    "ksp_rtol": 1e-7,
    "ksp_atol": 0,
    "ksp_max_it": 20,
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}
HYBRID: dict[str, Any] = {
    "mat_type": "matfree",
    "ksp_type": "preonly",
    "pc_type": "python",
    "pc_python_type": "finat_glue.HybridizationPC",
}
HYBRID_ITERATIVE = HYBRID | {
    "hybridization_ksp_type": "cg",
    "hybridization_ksp_norm_type": "natural",
    "hybridization_ksp_rtol": 1e-11,
    "hybridization_ksp_atol": 0,
    "hybridization_ksp_max_it": 2000,
    "hybridization_pc_type": "python",
    "hybridization_pc_python_type": "finat_glue.TwoLevelPC",
}
#: With a pressure the condensed system is indefinite, and takes this in place of CG.
GMRES = {
    "hybridization_ksp_type": "gmres",
    "hybridization_ksp_norm_type": "unpreconditioned",
    # In a clamped body, the mean pressure is λ times as sensitive to the residual.
    "hybridization_ksp_rtol": 1e-13,
    "hybridization_ksp_gmres_restart": 500,
    "hybridization_ksp_orthogonalization_cgs_refinement_type": "refine_ifneeded",
}
#: Exact if no two cells are coupled. PETSc's test of the pivots would depend on the units.
BY_CELL = {
    "ksp_type": "preonly",
    "pc_type": "bjacobi",
    "sub_pc_type": "lu",
    "sub_pc_factor_zeropivot": 0,
}
SOLVERS = {"conforming": CONFORMING, "hybrid": HYBRID, "hybrid-iterative": HYBRID_ITERATIVE}


def solve_linear(
    a: Form, L: Form, w: Function, bcs: Sequence[DirichletBC], parameters: dict[str, Any]
) -> int | None:
    """Solve a = L for w, and return the iterations on the condensed system if there is one."""
    problem = LinearVariationalProblem(a, L, w, bcs=bcs)
    solver = LinearVariationalSolver(problem, solver_parameters=parameters, options_prefix="")
    try:
        solver.solve()
    except ConvergenceError:
        raise InputError(
            "the system is too ill-conditioned to be solved; are some cells extremely thin?"
        ) from None
    except PETSc.Error as error:
        if not isinstance(error.__cause__, ConvergenceError):
            raise
        other = "hybrid" if "hybridization_pc_type" in parameters else "conforming"
        raise InputError(f"{error.__cause__} Try --solver {other}.") from None
    pc = solver.snes.ksp.pc
    return pc.getPythonContext().iterations if pc.getType() == "python" else None

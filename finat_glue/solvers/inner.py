"""The solvers inside a preconditioner, with their default options."""

from firedrake import PETSc
from petsctools import OptionsManager

Options = dict[str, object]
DIRECT: Options = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
#: With a pressure, GMRES needs a better inverse for the rest. That also saves its memory.
SWEEPS: Options = {
    "ksp_type": "chebyshev",
    "ksp_max_it": 2,
    "ksp_norm_type": "none",
    "ksp_chebyshev_esteig": "0,0.2,0,1.1",
    "esteig_ksp_type": "cg",
}
#: What goes with each `pc_type` of an inner solver, unless the user says otherwise.
DEFAULTS: dict[str, Options] = {
    "lu": DIRECT,
    "cholesky": DIRECT,
    "python": SWEEPS,
    # The coarse problem is small, so W-cycles cost little, and a slender body needs them.
    "gamg": {
        "pc_gamg_coarse_eq_limit": 1000,
        "pc_mg_cycle_type": "w",
        # PETSc's test of the pivots would depend on the units.
        "mg_coarse_sub_pc_factor_zeropivot": 0,
    },
    # Its variants that take the rigid motions were slower in our trials, or crashed.
    "hypre": {
        "pc_hypre_boomeramg_cycle_type": "W",
        "pc_hypre_boomeramg_max_iter": 4,
        "pc_hypre_boomeramg_strong_threshold": 0.5,
    },
}


class InnerSolver:
    """Solves for its `load`, by the `usual` pc_type unless the options name another."""

    def __init__(self, matrix: PETSc.Mat, prefix: str, usual: str, shell: object = None) -> None:
        self._solution, self.load = matrix.createVecs()
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        if shell:
            self.ksp.pc.setType("python")
            self.ksp.pc.setPythonContext(shell)
        given = PETSc.Options(prefix)
        kind = given.getString("pc_type", usual)
        defaults = {"ksp_type": "preonly", "pc_type": kind} | DEFAULTS.get(kind, {})
        options = OptionsManager({k: v for k, v in defaults.items() if k not in given}, prefix)
        options.set_from_options(self.ksp)
        with options.inserted_options():
            self.ksp.setUp()

    def solve(self) -> PETSc.Vec:
        self.ksp.solve(self.load, self._solution)
        return self._solution

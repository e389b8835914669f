"""Hybridisation of a conforming form, as a PETSc preconditioner."""

from collections.abc import Sequence
from math import inf
from weakref import proxy

import numpy as np
from firedrake import ConvergenceError, DirichletBC, PCBase, PETSc
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from petsctools import OptionsManager

from finat_glue.solvers.condensation import SYSTEM, CondensedSystem, facet_unknowns
from finat_glue.solvers.operator import Operator
from finat_glue.solvers.unknowns import thinness

MAX_REFINEMENTS = 60
#: The least that a refinement asks of an iterative solver for the condensed system.
REFINEMENT_RTOL = 1e-3
#: Round-off in the residual can stop the corrections from shrinking; this much is accepted.
ROUND_OFF_FLOOR = 1e-6
#: A field that is smaller than this part of the solution is measured against that part.
NEGLIGIBLE_FIELD = 1e-6
#: Beyond these, a cell's shape or its block of the matrix is the likely cause of a failure.
THIN, ILL_CONDITIONED = 100, 1e9


class HybridizationPC(PCBase):
    """Solves a conforming system by breaking one field and eliminating it cell by cell.

    It refines until the original system is solved, and raises a `ConvergenceError` if it cannot.
    So it goes with ``"ksp_type": "preonly"``, and best with ``"mat_type": "matfree"``.

    Options, after the prefix ``hybridization_``:

    ``field``
        The number of the field to break. By default it is the one with the most axes, of those
        whose unknowns lie in facets and cells.
    ``interior``
        Whether to eliminate the other fields' unknowns inside the cells too, for a symmetric form.
    ``rtol``
        The relative residual, or else the relative correction, at which refinement ends: 1e-10.
    ``ksp_…``, ``pc_…``
        The solver for the condensed system, by default a factorisation by MUMPS.

    Attributes
    ----------
    iterations
        The iterations on the condensed system in the last application, over all refinements.
    """

    initialized: bool

    def initialize(self, pc: PETSc.PC) -> None:
        self._prefix = (pc.getOptionsPrefix() or "") + "hybridization_"
        options, self._operator = PETSc.Options(self._prefix), Operator(pc)
        form, bcs = self._operator.form, self._operator.bcs
        test, trial = (each.function_space() for each in form.arguments())
        _require_support(test, trial, bcs)
        field = _broken_field(test, options.getInt("field") if "field" in options else None)
        self._rtol, self.iterations = options.getReal("rtol", 1e-10), 0
        self._system = CondensedSystem(
            form,
            bcs,
            field,
            self._operator.null_vectors,
            self._operator.parameters,
            interior=options.getBool("interior", False),
        )
        self._system.matrix.setAttr(SYSTEM, proxy(self._system))
        self._choose_solver(pc)

    def update(self, pc: PETSc.PC) -> None:
        if not self._operator.has_the_structure_of(pc):
            self.destroy(pc)
            self.initialize(pc)
            self.initialized = True
            return
        was_symmetric = self._system.is_symmetric
        self._system.assemble()
        if self._system.is_symmetric != was_symmetric:
            self._ksp.destroy()
            self._choose_solver(pc)

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        # PETSc does not set up again for a new null space.
        if not self._operator.has_the_structure_of(pc):
            self.update(pc)
        self._require_null_vectors()
        fixed, rtol = self._system.fixed, self._ksp.rtol
        load = self._operator.consistent(load, self._system.is_symmetric)
        try:
            with self._defaults.inserted_options():
                self._refine(load, solution, rtol)
        except PETSc.Error as error:
            # What the inner preconditioner raised would be buried under two of PETSc's errors.
            raise error.__cause__ or error from None
        finally:
            self._ksp.setTolerances(rtol=rtol)
        self._operator.solve_fixed_rows(fixed, load, solution)
        # In parallel, petsc4py keeps every temporary vector until this is called.
        PETSc.garbage_cleanup(pc.comm)

    def applyTranspose(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        if not self._system.is_symmetric:
            raise NotImplementedError("To hybridise the transpose, solve with adjoint(form).")
        self.apply(pc, load, solution)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        super().view(pc, viewer)
        if self.initialized:
            self._ksp.view(viewer)

    def destroy(self, pc: PETSc.PC) -> None:
        if self.initialized:
            self._ksp.destroy()
            self._system.matrix.destroy()
            del self._system
            self.initialized = False

    def _choose_solver(self, pc: PETSc.PC) -> None:
        self._ksp = PETSc.KSP().create(pc.comm)
        self._ksp.incrementTabLevel(1, parent=pc)
        self._ksp.setOperators(self._system.matrix)
        direct = {
            "ksp_type": "preonly",
            "pc_type": "cholesky" if self._system.is_symmetric else "lu",
            "pc_factor_mat_solver_type": "mumps",
            # The system may be indefinite, and pivoting needs room.
            "mat_mumps_icntl_14": 100,
        }
        options = PETSc.Options(self._prefix)
        defaults = direct if options.getString("pc_type", "lu") in ("lu", "cholesky") else {}
        missing = {key: value for key, value in defaults.items() if key not in options}
        self._defaults = OptionsManager(missing, self._prefix)
        self._defaults.set_from_options(self._ksp)

    def _require_null_vectors(self) -> None:
        """PETSc would take them out of the solution, whether or not the operator ignores them."""
        for number, vector in enumerate(self._operator.null_vectors):
            image, size = self._sizes(self._operator.matrix @ vector, -1), self._sizes(vector, 1)
            if not np.linalg.norm(image) <= ROUND_OFF_FLOOR * np.linalg.norm(size):
                raise ValueError(
                    f"Vector {number} of the nullspace is no null vector of this system. Leave it "
                    "out, or check the boundary conditions."
                )

    def _refine(self, load: PETSc.Vec, solution: PETSc.Vec, rtol: float) -> None:
        residual, correction = load.copy(), solution.duplicate()
        load_size, changes = np.linalg.norm(self._sizes(load, -1)), [inf, inf]
        if not np.isfinite(load_size):
            raise ConvergenceError("The right-hand side holds NaN or infinity.")
        solution.set(0)
        self.iterations = 0
        for _ in range(MAX_REFINEMENTS):
            self._system.solve(self._ksp, residual, correction)
            self.iterations += self._ksp.its
            if not self._ksp.is_converged:
                raise ConvergenceError(self._failure_of_the_inner_solver())
            solution += correction
            self._operator.matrix.mult(solution, residual)
            residual.aypx(-1, load)
            misfit, sizes = np.linalg.norm(self._sizes(residual, -1)), self._sizes(solution, 1)
            if misfit <= self._rtol * load_size:
                return
            needed = self._rtol * load_size / misfit / 10
            self._ksp.setTolerances(rtol=max(rtol, min(needed, REFINEMENT_RTOL)))
            # On thin cells even the rounded exact solution has a large residual.
            floor = NEGLIGIBLE_FIELD * np.linalg.norm(sizes) + np.finfo(float).tiny
            changes.append((self._sizes(correction, 1) / (sizes + floor)).max())
            if changes[-1] <= self._rtol or not changes[-1] < changes[-3] / 2:
                break
        tolerance = max(self._rtol, ROUND_OFF_FLOOR)
        if not (changes[-1] <= tolerance and misfit <= tolerance * np.linalg.norm(sizes)):
            raise ConvergenceError(
                f"Hybridisation cannot reach the conforming solution: {self._likely_cause()}"
            )

    def _sizes(self, vector: PETSc.Vec, power: int) -> np.ndarray:
        """Return each field's norm on the free unknowns, in a scale that is free of units."""
        scales, space = self._system.scales.array_r.real, self._system.space
        weights = np.power(scales, power, where=scales > 0, out=np.zeros_like(scales))
        squares = abs(vector.array_r * weights) ** 2
        ends = np.cumsum([part.dof_dset.size * part.block_size for part in space])
        return np.sqrt(space.comm.allreduce(np.array([*map(np.sum, np.split(squares, ends[:-1]))])))

    def _failure_of_the_inner_solver(self) -> str:
        names = {
            code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
        }
        stop = f"The condensed solve stopped with {names[self._ksp.reason]}"
        if self._is_direct() or self._thinness() > THIN:
            return f"{stop}: {self._likely_cause()}"
        return f"{stop} after {self._ksp.its} iterations. Solve the condensed system directly."

    def _is_direct(self) -> bool:
        return self._ksp.getType() == "preonly"

    def _thinness(self) -> float:
        mesh = self._system.mesh
        return mesh.comm.allreduce(thinness(mesh).max(initial=0), MPI.MAX)

    def _likely_cause(self) -> str:
        if (ratio := self._thinness()) > THIN:
            system = "conforming" if self._is_direct() else "condensed"
            return (
                f"some cells are {ratio:.0f} times wider than thick. Make them narrower, or use "
                f"a direct solver for the {system} system."
            )
        if self._system.condition > ILL_CONDITIONED:
            return (
                "the block of the broken field is nearly singular in some cell, as it is for an "
                "incompressible material. Add a pressure, or solve the conforming system directly."
            )
        if self._ksp.pc.getType() == "cholesky" and not self._system.is_symmetric:
            return "the form is not symmetric. Use lu in place of cholesky."
        if self._operator.null_vectors:
            return (
                "the system is singular, and this load has no solution. Balance the load, give "
                "the transpose_nullspace too, or complete the nullspace."
            )
        return (
            "the system is singular, or nearly so. Check the boundary conditions and the spaces, "
            "or give the solver the nullspace."
        )


def _require_support(test: WithGeometry, trial: WithGeometry, bcs: Sequence) -> None:
    mesh = test[0].mesh()
    if test != trial or any(part.mesh() is not mesh for part in test):
        raise ValueError("HybridizationPC needs the same test and trial space, on one mesh.")
    if not mesh.ufl_cell().is_simplex:
        raise ValueError(f"HybridizationPC needs simplices, not {mesh.ufl_cell().cellname} cells.")
    if any(part.ufl_element().family() == "Real" for part in test):
        raise ValueError("A Real field couples all cells. Give the solver a nullspace instead.")
    if any(part.boundary_set for part in test) or not all(isinstance(b, DirichletBC) for b in bcs):
        raise ValueError("HybridizationPC takes DirichletBC only, and without restrict=True.")


def _broken_field(space: WithGeometry, chosen: int | None) -> int:
    def can_break(part: WithGeometry) -> bool:
        nodes, dim = part.finat_element.entity_dofs(), part.mesh().topological_dimension
        return len(facet_unknowns(part)) > 0 and not any(nodes[d][0] for d in range(dim - 1))

    candidates = [i for i, part in enumerate(space) if can_break(part)]
    if not candidates or chosen not in (None, *candidates):
        raise ValueError(
            "HybridizationPC breaks a field that has unknowns in facets, and none in lower faces. "
            f"The fields like that are {candidates}."
        )
    return max(candidates, key=lambda i: len(space[i].value_shape)) if chosen is None else chosen

"""The TDNNS method, hybridised and condensed to a positive definite system.

The stress space is broken, and a normal displacement û on the facets restores the continuity of
σ_nn. With w = (u, û) the system is  A σ + B w = 0,  Bᵀ σ = -L.  As A couples no two cells, Slate
forms  Bᵀ A⁻¹ B w = L  cell by cell. The solution is that of the conforming method.
"""

from itertools import combinations

from firedrake import (
    AssembledVector,
    BrokenElement,
    ConvergenceError,
    DirichletBC,
    Function,
    FunctionSpace,
    Identity,
    PETSc,
    SpatialCoordinate,
    Tensor,
    TestFunction,
    TestFunctions,
    TrialFunction,
    TrialFunctions,
    VectorFunctionSpace,
    VectorSpaceBasis,
    as_vector,
    assemble,
    div,
    dx,
    grad,
    inner,
    interpolate,
    sym,
)
from firedrake.functionspaceimpl import WithGeometry
from firedrake.slate.slate import TensorBase
from petsctools import OptionsManager
from tdnns import Problem

Options = dict[str, object]
PREFIX = "tdnns_"
#: Above this λ/μ the solution is refined, until the corrections are this small.
STIFF, ACCURACY, MAX_REFINEMENTS = 20, 1e-10, 30

DIRECT: Options = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
}

#: The sum of exact solves around each edge, and algebraic multigrid on linear Lagrange elasticity.
#: Unlike Gauss-Seidel, it does not get worse with more ranks.
ITERATIVE: Options = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-11,
    "ksp_max_it": 2000,
    "pc_type": "mg",
    "pc_mg_type": "additive",
    "mg_levels_ksp_type": "preonly",
    "mg_levels_pc_type": "python",
    "mg_levels_pc_python_type": "firedrake.ASMStarPC",
    "mg_levels_pc_star_construct_dim": 1,
    "mg_levels_pc_star_backend": "tinyasm",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "gamg",
}


def solve_hybridised(problem: Problem, options: Options) -> tuple[Function, Function, int]:
    """Return the stress, the displacement and the number of iterations."""
    mesh, V = problem.mesh, problem.displacement_space()
    S = FunctionSpace(mesh, BrokenElement(problem.stress_space().ufl_element()))
    M = FunctionSpace(mesh, problem.normal_displacement_space().ufl_element()["facet"])
    W = V * M
    A = Tensor(problem.compliance(TrialFunction(S), TestFunction(S)))
    B = Tensor(problem.pairing(TestFunction(S), *TrialFunctions(W)))

    w = Function(W)
    bcs = [DirichletBC(W.sub(i), 0, problem.clamped) for i in range(2)]
    load = assemble(problem.load(*TestFunctions(W)), bcs=bcs)
    for i, space in enumerate((V, M)):
        DirichletBC(W.sub(i), problem.scaled_boundary_data(space), problem.clamped).apply(w)
    condensed = assemble(B.T * (A.inv * B), bcs=bcs, mat_type="aij")

    ksp = PETSc.KSP().create(mesh.comm)
    ksp.setOperators(condensed.petscmat)
    ksp.setOptionsPrefix(PREFIX)
    if options["pc_type"] == "mg":
        _add_coarse_level(ksp.pc, problem, W, bcs)
    manager, correction = OptionsManager(options, PREFIX), Function(W)
    manager.set_from_options(ksp)

    def solve_for_correction(current_stress: TensorBase) -> int:
        residual = assemble(B.T * current_stress, bcs=bcs)
        residual += load
        with manager.inserted_options(), residual.dat.vec_ro as b, correction.dat.vec_wo as x:
            ksp.solve(b, x)
        if not ksp.is_converged:
            raise ConvergenceError(
                f"The condensed solve stopped after {ksp.its} iterations with PETSc's reason "
                f"{ksp.reason}. Nearly incompressible materials need the conforming solver."
            )
        w.assign(w + correction)
        return ksp.its

    stress_of_w = -A.inv * (B * AssembledVector(w))
    iterations = solve_for_correction(stress_of_w)
    stress = assemble(stress_of_w)

    # Condensing loses digits like (λ/μ)². Residuals of the uncondensed system win them back.
    refinements, sigma = 0, AssembledVector(stress)
    ksp.setTolerances(rtol=1e-3)
    while problem.lam > STIFF * problem.mu and _size(correction) > ACCURACY * _size(w):
        if (refinements := refinements + 1) > MAX_REFINEMENTS:
            raise ConvergenceError(
                "This material is too incompressible: use the conforming solver."
            )
        misfit = AssembledVector(assemble(A * sigma + B * AssembledVector(w)))
        stress -= assemble(A.inv * misfit)
        iterations += solve_for_correction(sigma)
        stress -= assemble(A.inv * (B * AssembledVector(correction)))
    return stress, Function(V).assign(w.subfunctions[0] / problem.mu), iterations


def _size(field: Function) -> float:
    with field.dat.vec_ro as vector:
        return vector.norm()


def _add_coarse_level(pc: PETSc.PC, problem: Problem, W: WithGeometry, bcs: list) -> None:
    """Continuous linear fields lie in W, where the condensed energy is their elastic energy."""
    P1 = VectorFunctionSpace(problem.mesh, "CG", 1)
    u, v, clamped = TrialFunction(P1), TestFunction(P1), DirichletBC(P1, 0, problem.clamped)
    energy = (2 * inner(sym(grad(u)), grad(v)) + problem.lam / problem.mu * div(u) * div(v)) * dx
    coarse = assemble(energy, bcs=clamped).petscmat
    coarse.setNearNullSpace(_rigid_motions(P1).nullspace())
    inclusion = assemble(interpolate(as_vector([*u, *u]), W), bcs=[*bcs, clamped], mat_type="aij")
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, inclusion.petscmat)
    pc.getMGCoarseSolve().setOperators(coarse)
    pc.getMGSmoother(1).pc.setDM(W.dm)


def _rigid_motions(space: WithGeometry) -> VectorSpaceBasis:
    x = SpatialCoordinate(space.mesh())
    axes = [Identity(len(x))[i, :] for i in range(len(x))]
    turns = [x[i] * axes[j] - x[j] * axes[i] for i, j in combinations(range(len(x)), 2)]
    basis = VectorSpaceBasis([Function(space).interpolate(motion) for motion in axes + turns])
    basis.orthonormalize()
    return basis

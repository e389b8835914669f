"""Linear elasticity by the TDNNS method, in 2D (plane strain) and 3D.

Without --mesh: a convergence study against a known solution. Degree k gives order k for the stress
and k + 1 for the displacement. With --mesh: your own part, for instance

    python examples/elasticity.py --mesh examples/meshes/bracket.msh --clamped 1 --loaded 2
"""

from argparse import Namespace
from collections.abc import Sequence
from math import inf, isfinite

import hybridised_tdnns
from domains import boundary_tags, grids, read_gmsh, refined
from firedrake import (
    Constant,
    ConvergenceError,
    Function,
    Identity,
    MeshGeometry,
    SpatialCoordinate,
    VTKFile,
    as_vector,
    assemble,
    cos,
    div,
    dx,
    grad,
    inner,
    sin,
    sym,
)
from study import InputError, Parser, Table, run
from tdnns import Problem, solve_conforming
from ufl.core.expr import Expr

HYBRID_SOLVERS = {"hybrid": hybridised_tdnns.DIRECT, "hybrid-iterative": hybridised_tdnns.ITERATIVE}


def known_solution(mesh: MeshGeometry, degree: int, mu: float, lam: float) -> tuple[Problem, Expr]:
    """Return a problem and its exact stress, which stays bounded as λ grows."""
    x = SpatialCoordinate(mesh)
    dim, shear, bulk = len(x), Constant(mu), Constant(lam)
    solenoidal = as_vector([sin(1 + i + 2 * x[(i + 1) % dim]) for i in range(dim)])
    compressing = shear / (shear + bulk) * grad(cos(sum(x) + x[0]))
    u = solenoidal + compressing / 4
    stress = 2 * shear * sym(grad(u)) + bulk * div(compressing / 4) * Identity(dim)
    return Problem(mesh, degree, mu, lam, force=-div(stress), displacement=u), stress


def relative_error(exact: Expr, computed: Function) -> float:
    measure = dx(degree=2 * computed.ufl_element().degree() + 4)
    error, size = (assemble(inner(e, e) * measure) for e in (exact - computed, exact))
    return (error / size) ** 0.5


def solve(problem: Problem, options: Namespace) -> tuple[Function, Function, dict[str, int]]:
    """Return the stress, the displacement and some counts for the table."""
    unknowns = problem.stress_space().dim() + problem.displacement_space().dim()
    counts = {"unknowns": unknowns}
    if options.solver == "conforming":
        stress, displacement = solve_conforming(problem)
    else:
        try:
            stress, displacement, counts["iterations"] = hybridised_tdnns.solve_hybridised(
                problem, HYBRID_SOLVERS[options.solver]
            )
        except ConvergenceError as error:
            raise InputError(error) from None
    if options.output:
        stress.rename("stress")
        displacement.rename("displacement")
        VTKFile(str(options.output / "fields.pvd")).write(stress, displacement)
    return stress, displacement, counts


def convergence_study(options: Namespace, mu: float, lam: float) -> Table:
    title = f"TDNNS of degree {options.degree} in {options.dim}D: relative L2 errors"
    table = Table(title, options.output)
    for h, mesh in grids(options.dim, options.refinements):
        problem, exact_stress = known_solution(mesh, options.degree, mu, lam)
        stress, displacement, counts = solve(problem, options)
        table.add(
            h=h,
            **counts,
            stress_error=relative_error(exact_stress, stress),
            displacement_error=relative_error(problem.displacement, displacement),
        )
    return table


def loaded_part(options: Namespace, mu: float, lam: float) -> Table:
    part = read_gmsh(options.mesh)
    dim, tags = part.topological_dimension, boundary_tags(part)
    clamped, loaded = tuple(set(options.clamped or ())), tuple(set(options.loaded or ()))
    if unknown := {*clamped, *loaded} - {*tags}:
        raise InputError(f"{options.mesh} has no boundary tag {min(unknown)}; its tags are {tags}")
    if not clamped or not loaded or {*clamped} & {*loaded}:
        raise InputError(f"give --clamped and --loaded different boundary tags, from {tags}")
    traction = options.traction or [0.0] * (dim - 1) + [-1.0]
    if len(traction) != dim or not all(map(isfinite, traction)):
        raise InputError(f"--traction needs {dim} finite components for this mesh")

    table = Table(f"TDNNS of degree {options.degree} on {options.mesh.name}", options.output)
    for h, mesh in refined(part, options.refinements):
        problem = Problem(
            mesh,
            options.degree,
            mu,
            lam,
            clamped=clamped,
            loaded=loaded,
            traction=Constant(traction),
        )
        stress, _, counts = solve(problem, options)
        table.add(h=h, **counts, compliance=assemble(problem.compliance(stress, stress)) / mu)
    return table


def main(arguments: Sequence[str] | None = None) -> Table:
    parser = Parser(__doc__, degree=2, least_degree=1)
    parser.add_dimension(2)
    parser.add_mesh()
    parser.add_argument("--young", type=float, default=1.0, help="Young's modulus (default: 1)")
    parser.add_argument("--poisson", type=float, default=0.3, help="Poisson ratio (default: 0.3)")
    parser.add_argument("--solver", choices=["conforming", *HYBRID_SOLVERS], default="conforming")
    parser.add_argument("--clamped", type=int, nargs="+", metavar="TAG", help="fixed boundaries")
    parser.add_argument("--loaded", type=int, nargs="+", metavar="TAG", help="loaded boundaries")
    parser.add_argument(
        "--traction",
        type=float,
        nargs="+",
        metavar="T",
        help="their load (default: -1 along the last axis)",
    )
    options = parser.parse_args(arguments)
    young, poisson = options.young, options.poisson
    if not 0 < young < inf:
        raise InputError(f"Young's modulus must be positive and finite, not {young}")
    if not -1 < poisson < 0.5:
        raise InputError(f"the Poisson ratio must lie strictly between -1 and 0.5, not {poisson}")
    if not options.mesh and (options.clamped or options.loaded or options.traction):
        raise InputError("--clamped, --loaded and --traction need --mesh")
    mu = young / (2 * (1 + poisson))
    lam = 2 * mu * poisson / (1 - 2 * poisson)
    return (loaded_part if options.mesh else convergence_study)(options, mu, lam)


if __name__ == "__main__":
    run(main)

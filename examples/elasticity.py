"""Linear elasticity by the TDNNS method of Pechstein and Schöberl, in 2D and 3D.

The stress σ has continuous normal-normal part, and the displacement u continuous tangential part:

    (Aσ, τ) + b(τ, u) = ∫_clamped τ_nn u_D·n,     b(σ, v) = -(f, v) - ∫_loaded t_t·v_t,
    b(τ, v) = Σ_cells [ -∫ τ : ∇v + ∫_boundary τ_nn v·n ].

u_t is prescribed where the body is clamped, and σ_nn where it is neither clamped nor sliding.

Without --mesh: a convergence study against a known solution. Degree k gives order k for the stress
and k + 1 for the displacement. With --mesh: your own part, for instance

    python examples/elasticity.py --mesh examples/meshes/bracket.msh --clamped wall --loaded hole
"""

from argparse import Namespace
from collections.abc import Sequence
from operator import mul
from typing import Any, NamedTuple

from bodies import Body, FreeBoundary, default_material, known_solution, users_part
from domains import cell_size, grids
from firedrake import (
    BrokenElement,
    Constant,
    DirichletBC,
    FacetNormal,
    Form,
    Function,
    FunctionSpace,
    Identity,
    MeshGeometry,
    MixedFunctionSpace,
    TensorFunctionSpace,
    TestFunction,
    TestFunctions,
    TrialFunction,
    TrialFunctions,
    VTKFile,
    assemble,
    conj,
    dot,
    ds,
    dx,
    grad,
    inner,
    min_value,
    real,
    solve,
    sqrt,
    tr,
    zero,
)
from firedrake.functionspaceimpl import WithGeometry
from solvers import BY_CELL, GMRES, SOLVERS, solve_linear
from study import InputError, Parser, Table, run
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from finat_glue import DoubleFormSpace, ds_cell

#: Above this λ/μ, which is a Poisson ratio of 0.476, the pressure is an unknown of its own.
NEARLY_INCOMPRESSIBLE = 20


class Solution(NamedTuple):
    stress: Expr
    displacement: Function
    counts: dict[str, int]


def spaces(mesh: MeshGeometry, degree: int) -> tuple[WithGeometry, WithGeometry]:
    """Return the Hellan-Herrmann-Johnson stresses and the Nédélec displacements."""
    k = mesh.topological_dimension - 1
    return (
        DoubleFormSpace(mesh, degree, k, k, 0, rotate="both" if k == 1 else None),
        DoubleFormSpace(mesh, degree, 1, 0, 0, variant="integral(2)"),
    )


def compliance(sigma: Expr, tau: Expr, mu: Expr, lam: Expr) -> Form:
    """Return (Aσ, τ)."""
    dim = sigma.ufl_shape[0]
    return (
        inner(sigma - lam / (2 * mu + dim * lam) * tr(sigma) * Identity(dim), tau) / (2 * mu) * dx
    )


def pairing(tau: Expr, v: Expr, n: Expr) -> Form:
    """Return b(τ, v). Like `inner`, it conjugates v."""
    return -inner(tau, grad(v)) * dx + inner(dot(n, tau * n), dot(v, n)) * ds_cell


def solve_body(body: Body, degree: int, solver: str = "conforming") -> Solution:
    mesh, n, dim = body.mesh, FacetNormal(body.mesh), body.mesh.topological_dimension
    S, V = spaces(mesh, degree)
    has_pressure = largest(body.lam / body.mu) > NEARLY_INCOMPRESSIBLE
    W = MixedFunctionSpace([S, V] + [FunctionSpace(mesh, "DG", degree)] * has_pressure)
    # These make the unknowns pure numbers, so that the solvers do the same in any units.
    modulus, h = largest(body.mu), cell_size(mesh)
    units = [Constant(each) for each in (modulus * h ** (2 * dim - 2), h**2, modulus)]
    (sigma, u, *pressure), (tau, v, *test_pressure) = (
        map(mul, units, fields) for fields in (TrialFunctions(W), TestFunctions(W))
    )
    mu, lam = body.mu, body.lam

    def equations(sigma: Expr) -> Form:
        """Return the terms that hold the stress."""
        return compliance(sigma, shifted_tau, mu, lam - excess) + pairing(sigma, v, n)

    excess, shifted_tau = 0, tau
    if has_pressure:
        # With p = -excess · div u, the stress σ + p I is that of an ordinary material.
        (p,), (q,), bulk = pressure, test_pressure, lam + 2 * mu / dim
        excess = bulk - min_value(real(bulk / 2), real(10 * mu))
        shifted_tau = tau + q * Identity(dim)
    a = equations(sigma) + pairing(conj(tau), conj(u), n)
    if has_pressure:
        a += compliance(p * Identity(dim), shifted_tau, mu, lam - excess)
        a += inner(p / excess, q) * dx

    force = Constant([0] * dim) if body.force is None else body.force
    L = -inner(force, v) * dx(degree=2 * degree + 3)
    known_stress = zero(dim, dim)
    if body.traction is not None:
        known_stress = normal_traction(body, S)
        L -= equations(known_stress) + body.on_loaded(inner(body.traction, v - dot(v, n) * n))
    held = Function(V)
    if body.displacement is not None:
        held.interpolate(body.displacement / units[1])
        # Errors in the flux through the boundary would be amplified by λ, hence the quadrature.
        boundary = ds if body.clamped == "on_boundary" else ds(body.clamped)
        flux = dot(body.displacement, n)
        L += inner(flux, dot(n, tau * n)) * boundary(degree=2 * degree + 8)

    bcs = [DirichletBC(W.sub(1), held, body.clamped)] if body.clamped else []
    if not isinstance(body.clamped, str):
        bcs.append(FreeBoundary(W.sub(0), body.clamped + body.sliding))
    w = Function(W)
    parameters = SOLVERS[solver] | (GMRES if has_pressure and "iterative" in solver else {})
    iterations = solve_linear(a, L, w, bcs, parameters)
    counts = {"unknowns": S.dim() + V.dim()} | (
        {} if iterations is None else {"iterations": iterations}
    )
    return Solution(
        units[0] * w.sub(0) + known_stress, Function(V).assign(units[1] * w.sub(1)), counts
    )


def normal_traction(body: Body, S: WithGeometry) -> Function:
    """Return a broken stress with σ_nn = t·n on the loaded facets, and zero on the others."""
    facets = FunctionSpace(body.mesh, BrokenElement(S.ufl_element()["facet"]))
    n, stress = FacetNormal(body.mesh), Function(facets)
    sigma_nn, tau_nn = (dot(n, each * n) for each in (TrialFunction(facets), TestFunction(facets)))
    solve(
        inner(sigma_nn, tau_nn) * ds_cell == body.on_loaded(inner(dot(body.traction, n), tau_nn)),
        stress,
        solver_parameters=BY_CELL,
    )
    return stress


def von_mises(body: Body, sigma: Expr) -> Expr:
    trace, square = tr(sigma), inner(sigma, sigma)
    if sigma.ufl_shape == (2, 2) and not body.plane_stress:
        across = body.lam / (2 * (body.lam + body.mu)) * trace
        trace, square = trace + across, square + across**2
    return sqrt(abs(3 * square - trace**2) / 2)


def at_nodes(value: Expr, degree: int, name: str | None = None) -> Function:
    """Return the values on a lattice in each cell, which includes its vertices."""
    mesh, options = extract_unique_domain(value), {"variant": "equispaced"}
    if value.ufl_shape:
        space = TensorFunctionSpace(mesh, "DG", degree, shape=value.ufl_shape, **options)
    else:
        space = FunctionSpace(mesh, "DG", degree, **options)
    return Function(space, name=name).interpolate(value)


def largest(value: Expr, degree: int = 0) -> float:
    with at_nodes(value, degree).dat.vec_ro as vector:
        return vector.max()[1]


def relative_error(exact: Expr, computed: Expr, degree: int) -> float:
    measure = dx(degree=2 * degree + 4)
    error, size = (assemble(inner(e, e) * measure) for e in (exact - computed, exact))
    return abs(error / size) ** 0.5


def solve_and_save(body: Body, options: Namespace) -> Solution:
    solution = stress, u, _ = solve_body(body, options.degree, options.solver)
    if options.output:
        fields = {"stress": stress, "displacement": u, "von_mises": von_mises(body, stress)}
        file = VTKFile(str(options.output / "fields.pvd"))
        file.write(*(at_nodes(value, options.degree, name) for name, value in fields.items()))
    return solution


def convergence_study(options: Namespace) -> Table:
    title = f"TDNNS of degree {options.degree} in {options.dim}D: relative L2 errors"
    mu, lam = default_material(options)
    table = Table(title, options.output)
    for h, mesh in grids(options.dim, options.refinements):
        body, exact_stress = known_solution(mesh, mu, lam, options.plane_stress)
        stress, u, counts = solve_and_save(body, options)
        table.add(
            h=h,
            **counts,
            stress_error=relative_error(exact_stress, stress, options.degree),
            displacement_error=relative_error(body.displacement, u, options.degree),
        )
    return table


def part_study(options: Namespace) -> Table:
    body = users_part(options, 0)
    table = Table(f"TDNNS of degree {options.degree} on {options.mesh.name}", options.output)
    for level in range(1 + (options.refinements or 0)):
        body = users_part(options, level) if level else body
        stress, u, counts = solve_and_save(body, options)
        table.add(
            h=cell_size(body.mesh),
            **counts,
            max_displacement=largest(sqrt(dot(u, u)), options.degree),
            max_von_mises=largest(von_mises(body, stress), options.degree),
            compliance=assemble(compliance(stress, stress, body.mu, body.lam)),
        )
    return table


def main(arguments: Sequence[str] | None = None) -> Table:
    parser = Parser(__doc__, degree=2, least_degree=1)
    parser.add_dimension(2)
    parser.add_mesh()
    add = parser.add_argument
    add("--young", type=float, help="Young's modulus (default: 1)")
    add("--poisson", type=float, default=0.3, help="Poisson ratio (default: 0.3)")
    add("--plane-stress", action="store_true", help="in 2D, in place of plane strain")
    add("--solver", choices=SOLVERS, default="conforming")
    add = parser.add_argument_group("with --mesh, whose groups go by name or number").add_argument
    groups: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "GROUP"}
    part_options = [
        add("--clamped", **groups, help="fixed boundaries"),
        add("--sliding", **groups, help="boundaries with no normal displacement and no shear"),
        add("--loaded", **groups, help="loaded boundaries"),
        add(
            "--traction", type=float, nargs="+", metavar="T", help="(default: -1 on the last axis)"
        ),
        add("--pressure", type=float, metavar="P", help="in place of --traction"),
        add("--body-force", type=float, nargs="+", metavar="F", help="force per volume"),
        add(
            "--material",
            nargs=3,
            action="append",
            metavar=("GROUP", "YOUNG", "POISSON"),
            help="repeated, one for each region",
        ),
    ]
    options = parser.parse_args(arguments)
    if options.mesh:
        return part_study(options)
    if given := [a.option_strings[0] for a in part_options if getattr(options, a.dest) is not None]:
        raise InputError(f"options such as {given[0]} need --mesh")
    if options.plane_stress and options.dim == 3:
        raise InputError("--plane-stress needs --dim 2")
    return convergence_study(options)


if __name__ == "__main__":
    run(main)

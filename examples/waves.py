"""A damped time-harmonic elastic wave, by the TDNNS method of examples/elasticity.py.

The moduli carry the factor 1 - iη, and with the time factor exp(-iωt) and unit density

    (Aσ, τ) + b(τ, u) = ∫_boundary τ_nn u_D·n,     b(σ, v) + ω² (u, v) = 0.

The exact solution is a pressure wave and a shear wave, which decay as they cross the unit square or
cube. Degree k gives order k for the stress and k + 1 for the displacement. Run it as

    ci/with-firedrake --complex python examples/waves.py

With real numbers it solves for the wave's real part, and only without damping.
"""

from collections.abc import Sequence
from math import inf

import numpy as np
from domains import grids
from elasticity import compliance, pairing, relative_error, spaces
from firedrake import (
    Constant,
    DirichletBC,
    FacetNormal,
    Form,
    Function,
    Identity,
    MeshGeometry,
    SpatialCoordinate,
    TestFunctions,
    TrialFunctions,
    VTKFile,
    conj,
    cos,
    div,
    dot,
    ds,
    dx,
    exp,
    grad,
    inner,
    sym,
)
from firedrake.functionspaceimpl import WithGeometry
from firedrake.utils import complex_mode
from solvers import SOLVERS, solve_linear
from study import Parser, Table, run
from ufl.core.expr import Expr

SHEAR_MODULUS, LAME_MODULUS = 1, 2


def plane_waves(mesh: MeshGeometry, frequency: float, mu: complex, lam: complex) -> Expr:
    """Return the sum of a pressure wave and a shear wave."""
    x = SpatialCoordinate(mesh)
    along, across = (np.array(each[: len(x)]) for each in ([3, 4, 5], [-4, 3, 0]))
    along, across = along / np.linalg.norm(along), across / np.linalg.norm(across)

    def wave(direction: np.ndarray, modulus: complex) -> Expr:
        phase = dot(Constant(frequency / np.sqrt(modulus) * direction), x)
        return exp(1j * phase) if complex_mode else cos(phase)

    return Constant(along) * (wave(along, lam + 2 * mu) + wave(across, mu))


def equations(
    W: WithGeometry, held: Expr, frequency: Expr, mu: Expr, lam: Expr
) -> tuple[Form, Form]:
    (sigma, u), (tau, v), n = TrialFunctions(W), TestFunctions(W), FacetNormal(W[0].mesh())
    a = compliance(sigma, tau, mu, lam) + pairing(conj(tau), conj(u), n) + pairing(sigma, v, n)
    boundary = ds(degree=2 * W[0].ufl_element().degree() + 4)
    return a + frequency**2 * inner(u, v) * dx, inner(dot(held, n), dot(n, tau * n)) * boundary


def main(arguments: Sequence[str] | None = None) -> Table:
    parser = Parser(__doc__, degree=2, least_degree=1)
    parser.add_dimension(2)
    parser.add_argument("--frequency", type=float, default=6, help="ω (default: 6)")
    parser.add_argument("--damping", type=float, default=0.2, help="η (default: 0.2)")
    parser.add_argument("--solver", choices=("conforming", "hybrid"), default="hybrid")
    options = parser.parse_args(arguments)
    if not (0 < options.frequency < inf and 0 <= options.damping < inf):
        parser.error("--frequency must be positive, and --damping must not be negative")
    if options.damping and not complex_mode:
        parser.error("damping needs complex numbers: use ci/with-firedrake --complex")
    factor = 1 - 1j * options.damping if complex_mode else 1
    material = options.frequency, factor * SHEAR_MODULUS, factor * LAME_MODULUS
    frequency, mu, lam = map(Constant, material)

    degree = options.degree
    title = f"Elastic wave, ω = {options.frequency:g}, η = {options.damping:g}, degree {degree}"
    table = Table(title, options.output)
    for h, mesh in grids(options.dim, options.refinements):
        S, V = spaces(mesh, degree)
        w, u = Function(S * V), plane_waves(mesh, *material)
        bc = DirichletBC(w.function_space().sub(1), u, "on_boundary")
        a, L = equations(w.function_space(), u, frequency, mu, lam)
        solve_linear(a, L, w, [bc], SOLVERS[options.solver])
        stress = 2 * mu * sym(grad(u)) + lam * div(u) * Identity(options.dim)
        table.add(
            h=h,
            stress_error=relative_error(stress, w.sub(0), degree),
            displacement_error=relative_error(u, w.sub(1), degree),
        )
    if options.output:
        VTKFile(str(options.output / "fields.pvd")).write(Function(w.sub(1), name="displacement"))
    return table


if __name__ == "__main__":
    run(main)

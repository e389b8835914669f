"""A damped time-harmonic elastic wave, by the TDNNS method of examples/elasticity.py.

The moduli carry the factor 1 - iη, and with the time factor exp(-iωt) and unit density

    (Aσ, τ) - ⟨∇u, τ⟩ = ∫_boundary τ_nn u_D·n,     ⟨∇v, σ⟩ = ω² (u, v).

The exact solution is a pressure wave and a shear wave, which decay as they cross the unit square or
cube. Degree k gives order k for the stress and k + 1 for the displacement. Run it as

    ci/with-firedrake --complex python examples/waves.py

With real numbers it solves for the wave's real part, and only without damping.
"""

from collections.abc import Sequence
from math import inf

import numpy as np
from common import Parser, fields, grids, output, relative_error, run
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
    cos,
    div,
    dot,
    ds,
    dx,
    exp,
    grad,
    inner,
    solve,
    sym,
    tr,
)
from firedrake.functionspaceimpl import WithGeometry
from firedrake.utils import complex_mode
from ufl.core.expr import Expr

from finat_glue import ConvergenceStudy, DoubleFormSpace, derivative_form, solver_options

SHEAR_MODULUS = 1
LAME_MODULUS = 2


def plane_waves(mesh: MeshGeometry, frequency: float, mu: complex, lam: complex) -> Expr:
    """Return the sum of a pressure wave and a shear wave."""
    x = SpatialCoordinate(mesh)
    along, across = (np.array(each[: len(x)]) for each in ([3, 4, 5], [-4, 3, 0]))
    along = along / np.linalg.norm(along)
    across = across / np.linalg.norm(across)

    def wave(direction: np.ndarray, modulus: complex) -> Expr:
        phase = dot(Constant(frequency / np.sqrt(modulus) * direction), x)
        return exp(1j * phase) if complex_mode else cos(phase)

    return Constant(along) * (wave(along, lam + 2 * mu) + wave(across, mu))


def mixed_space(mesh: MeshGeometry, degree: int) -> WithGeometry:
    k = mesh.topological_dimension - 1
    stresses = DoubleFormSpace(mesh, degree, k, k, 0, rotate="both" if k == 1 else None)
    return stresses * DoubleFormSpace(mesh, degree, 1, 0, 0)


def equations(
    W: WithGeometry, held: Expr, frequency: Expr, mu: Expr, lam: Expr
) -> tuple[Form, Form]:
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    n = FacetNormal(W[0].mesh())
    strain = (sigma - lam / (2 * mu + len(n) * lam) * tr(sigma) * Identity(len(n))) / (2 * mu)
    a = (
        inner(strain, tau) * dx
        - derivative_form(u, tau, "right")
        - derivative_form(v, sigma, "right")
    )
    boundary = ds(degree=2 * W[0].ufl_element().degree() + 4)
    return a + frequency**2 * inner(u, v) * dx, inner(dot(held, n), dot(n, tau * n)) * boundary


def main(arguments: Sequence[str] | None = None) -> ConvergenceStudy:
    parser = Parser(__doc__, degree=2, least_degree=1, dim=2)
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
    study = ConvergenceStudy(title, **output(options))
    for h, mesh in study.progress(grids(options.dim, options)):
        w = Function(mixed_space(mesh, degree))
        u = plane_waves(mesh, *material)
        bc = DirichletBC(w.function_space().sub(1), u, "on_boundary")
        a, L = equations(w.function_space(), u, frequency, mu, lam)
        solve(
            a == L, w, bcs=bc, solver_parameters=solver_options(options.solver), options_prefix=""
        )
        stress = 2 * mu * sym(grad(u)) + lam * div(u) * Identity(options.dim)
        study.add(
            size=h,
            stress=relative_error(stress, w.sub(0), degree),
            displacement=relative_error(u, w.sub(1), degree),
            save=fields([Function(w.sub(1), name="displacement")]),
        )
    return study


if __name__ == "__main__":
    run(main)

"""Find a metric on the unit square that has a given Gauss curvature K, starting from the flat one.

K is that of u* I, where u* = exp(-2 depth sin πx sin πy) comes close to zero. Let F be the
distributional curvature and ω the volume form.

Newton's method finds the u with u = 1 on the boundary, for which g = u I has

    F(v) = ∫ K v ω     for all v that vanish there.

No step goes more than half of the way to the nearest metric that is not positive.

The inverse problem is not bound to multiples of I. With pyadjoint it minimises

    ∫ w² + 10⁻⁴ |g - I|²,     where  ∫ ∇w · ∇v = F(v) - ∫ K v ω.

So w is the error of the curvature, smoothed, which saves steps. Many metrics have this curvature,
and it finds one near to I. With the metric as its control, L-BFGS-B would leave the positive ones.
So it gets that metric's parameters.
"""

from collections.abc import Callable, Sequence

from common import Parser, fields, grids, output, relative_error, run
from firedrake import (
    Constant,
    ConvergenceError,
    DirichletBC,
    Form,
    Function,
    FunctionSpace,
    Identity,
    SpatialCoordinate,
    TensorFunctionSpace,
    TestFunction,
    TrialFunction,
    assemble,
    conj,
    derivative,
    dx,
    exp,
    grad,
    inner,
    norm,
    pi,
    sin,
    solve,
)
from firedrake.adjoint import Control, ReducedFunctional, minimize
from pyadjoint import continue_annotation, pause_annotation, set_working_tape
from ufl.core.expr import Expr

from finat_glue import ConvergenceStudy, DoubleFormSpace
from finat_glue.curvature import (
    curvature_form,
    largest_step,
    metric_from_parameters,
    volume_density,
)

FLAT = Identity(2)
QUADRATURE = 10


def residual(g: Expr, K: Expr, v: Expr) -> Form:
    F = curvature_form(g, v, quadrature_degree=QUADRATURE)
    return F - K * conj(v) * volume_density(g) * dx(degree=QUADRATURE)


def newton(V: FunctionSpace, K: Expr) -> tuple[Function, int]:
    """Return u, and the number of steps."""
    u = Function(V, name="conformal factor").assign(1)
    change = Function(V)
    R = residual(u * FLAT, K, TestFunction(V))
    for steps in range(1, 100):
        solve(derivative(R, u) == -R, change, bcs=DirichletBC(V, 0, "on_boundary"))
        u += largest_step(u * FLAT, change * FLAT) / 2 * change
        if norm(change) < 1e-9:
            return u, steps
    raise ConvergenceError("Newton's method did not converge; use a smaller --depth")


def misfit(control: Function, metric_of: Callable[[Function], Expr], K: Expr) -> ReducedFunctional:
    """Return what the inverse problem minimises."""
    V = FunctionSpace(control.function_space().mesh(), "CG", control.ufl_element().degree())
    g = metric_of(control)
    v = TestFunction(V)
    w = Function(V)
    with set_working_tape():
        continue_annotation()
        laplace = inner(grad(TrialFunction(V)), grad(v)) * dx
        solve(laplace == residual(g, K, v), w, bcs=DirichletBC(V, 0, "on_boundary"))
        value = assemble((w**2 + 1e-4 * (g - FLAT) ** 2) * dx(degree=QUADRATURE))
        pause_annotation()
        return ReducedFunctional(value, Control(control))


def main(arguments: Sequence[str] | None = None) -> ConvergenceStudy:
    parser = Parser(__doc__, degree=1, least_degree=1)
    parser.add_argument("--depth", type=float, default=1, help="(default: 1)")
    options = parser.parse_args(arguments)
    if not 0 < options.depth <= 2:
        parser.error("--depth must be above 0 and at most 2")
    options.refinements = 2 if options.refinements is None else options.refinements

    readings = ["newton_steps", "evaluations", "misfit_left"]
    study = ConvergenceStudy("Prescribed curvature", readings=readings, **output(options))
    for size, mesh in grids(2, options):
        x, y = SpatialCoordinate(mesh)
        bump = Constant(options.depth) * sin(pi * x) * sin(pi * y)
        exact = exp(-2 * bump)
        K = -2 * pi**2 * bump * exp(2 * bump)
        V = FunctionSpace(mesh, "CG", options.degree)
        u, steps = newton(V, K)

        flat = Function(TensorFunctionSpace(mesh, "CG", options.degree, symmetry=True))
        functional = misfit(flat, metric_from_parameters, K)
        first = float(functional.functional)
        parameters = minimize(functional, method="L-BFGS-B", options={"ftol": 1e-5, "gtol": 0})
        g = Function(DoubleFormSpace(mesh, options.degree + 1, 1, 1, 0), name="metric")
        g.interpolate(metric_from_parameters(parameters))
        study.add(
            size=size,
            unknowns=V.dim(),
            factor=relative_error(exact, u, options.degree),
            newton_steps=steps,
            evaluations=functional.tape.recompute_count,
            misfit_left=functional(parameters) / first,
            save=fields([u, g]),
        )
    return study


if __name__ == "__main__":
    run(main)

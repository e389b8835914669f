"""A free elastic square vibrates, by TDNNS in space and Irksome's Gauss-Legendre method in time.

With unit density the stress σ and the velocity v satisfy, for all τ and w,

    (A ∂σ/∂t, τ) - ⟨∇v, τ⟩ = 0,     (∂v/∂t, w) + ⟨∇w, σ⟩ = 0,

where ⟨∇v, τ⟩ is the distributional derivative, and σ_nn = 0 is essential on the free edges. The
system is skew, so the method keeps the energy ½ (Aσ, σ) + ½ (v, v). The exact solution is Lamé's
mode, v = cos(√2 π t) (cos πx sin πy, -sin πx cos πy), for the shear modulus 1.

With --checkpoint FILE the state of the last row is kept in that file, and a run goes on from it.
"""

from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from math import inf
from pathlib import Path

from common import Parser, at_least, output, perturbed_grid, run, time_series
from firedrake import (
    COMM_WORLD,
    CheckpointFile,
    Constant,
    DirichletBC,
    Function,
    Identity,
    MeshGeometry,
    SpatialCoordinate,
    TestFunctions,
    as_vector,
    assemble,
    cos,
    dx,
    errornorm,
    inner,
    pi,
    sin,
    split,
    tr,
)
from ufl.core.expr import Expr

from finat_glue import ConvergenceStudy, DoubleFormSpace, derivative_form

if find_spec("irksome") is None:
    raise SystemExit("elastodynamics.py needs Irksome: pip install '.[dynamics]'")
# It refuses to be imported once UFL has worked on any form.
from irksome import Dt, GaussLegendre, TimeStepper

POISSON = 0.3
STEPS_IN_A_ROW = 10


def velocity(mesh: MeshGeometry, t: Expr) -> Expr:
    x, y = pi * SpatialCoordinate(mesh)
    return cos(2**0.5 * pi * t) * as_vector([cos(x) * sin(y), -sin(x) * cos(y)])


def strain(sigma: Expr) -> Expr:
    return (sigma - POISSON * tr(sigma) * Identity(2)) / 2


def start(boxes: int, degree: int) -> Function:
    mesh = perturbed_grid(2, boxes)
    stresses = DoubleFormSpace(mesh, degree, 1, 1, 0, rotate="both")
    state = Function(stresses * DoubleFormSpace(mesh, degree, 1, 0, 0), name="state")
    state.sub(1).interpolate(velocity(mesh, Constant(0)))
    return state


def save(path: Path, state: Function, step: int, time: float) -> None:
    """Replace the file, since Firedrake cannot append to one from another number of ranks."""
    unfinished = path.with_name(f"{path.name}.part")
    with CheckpointFile(str(unfinished), "w") as file:
        file.save_function(state, idx=step, timestepping_info={"time": time})
    COMM_WORLD.barrier()
    if COMM_WORLD.rank == 0:
        with suppress(OSError):
            unfinished.replace(path)
    if COMM_WORLD.bcast(unfinished.exists()):
        raise ValueError(f"cannot replace {path}; the state is in {unfinished}")


def resume(path: Path) -> tuple[Function, int, float]:
    """Return the last state in a file, with its step and its time."""
    with CheckpointFile(str(path), "r") as file:
        mesh = file.load_mesh()
        history = file.get_timestepping_history(mesh, "state")
        step = int(history["index"][-1])
        return file.load_function(mesh, "state", idx=step), step, float(history["time"][-1])


def main(arguments: Sequence[str] | None = None) -> ConvergenceStudy:
    parser = Parser(__doc__, degree=2, least_degree=1)
    parser.add_argument("--steps", type=at_least(1), default=40, help="in all (default: 40)")
    parser.add_argument("--dt", type=float, default=0.025, help="time step (default: 0.025)")
    parser.add_argument("--checkpoint", type=Path, help="its mesh and degree count, if it exists")
    options = parser.parse_args(arguments)
    if not 0 < options.dt < inf:
        parser.error("--dt must be positive")
    path = options.checkpoint
    if path and COMM_WORLD.bcast(path.exists()):
        state, first, time = resume(path)
    else:
        state = start(8 << (options.refinements or 0), options.degree)
        first = 0
        time = 0.0
    if first >= options.steps:
        parser.error(f"{path} has reached step {first}; ask for more --steps")

    W = state.function_space()
    t = Constant(time)
    dt = Constant(options.dt)
    sigma, v = split(state)
    tau, w = TestFunctions(W)
    F = (inner(strain(Dt(sigma)), tau) + inner(Dt(v), w)) * dx
    F += derivative_form(w, sigma, "right") - derivative_form(v, tau, "right")
    direct = {"snes_type": "ksponly", "snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
    free = DirichletBC(W.sub(0), 0, "on_boundary")
    stepper = TimeStepper(F, GaussLegendre(2), t, dt, state, bcs=[free], solver_parameters=direct)

    title = "Lamé's mode of a free square"
    series = time_series()
    study = ConvergenceStudy(
        title, name="flow", by="time", readings=["time", "energy", "error"], **output(options)
    )
    for step in range(first + 1, options.steps + 1):
        stepper.advance()
        t.assign(t + dt)
        if step % STEPS_IN_A_ROW and step < options.steps:
            continue
        if path:
            save(path, state, step, float(t))
        study.add(
            time=float(t),
            energy=assemble((inner(strain(sigma), sigma) + inner(v, v)) / 2 * dx),
            error=errornorm(velocity(W.mesh().unique(), t), state.sub(1)),
            save=series(state.subfunctions, float(t)),
        )
    return study


if __name__ == "__main__":
    run(main)

"""Each set of options, and none, gives the same digits in any units, or says that none exist."""

import re

import firedrake as fd
import numpy as np
import pytest
from bodies import UNITS, flow, plate, softened_deflection, solid

from finat_glue import solver_options

DIRECT = [None, "conforming", "hybrid"]
SETS = {
    plate: [*DIRECT, "hybrid-iterative"],
    solid: [*DIRECT, "hybrid-iterative"],
    flow: [*DIRECT, "hybrid-pressure"],
}


def solver_for(body, state, name, extra=None, **spaces):
    return fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(body.a, body.L, state, body.bcs),
        solver_parameters=(solver_options(name) if name else {}) | (extra or {}),
        **{"nullspace": body.nullspace} | spaces,
    )


def solved(body, name, extra=None, **spaces):
    state = fd.Function(body.space)
    solver_for(body, state, name, extra, **spaces).solve()
    return state


def refusal(action, *arguments, **options):
    """A factorisation raises its error itself; hybridisation's is the cause of PETSc's."""
    with pytest.raises((fd.ConvergenceError, fd.PETSc.Error)) as caught:
        action(*arguments, **options)
    error = caught.value.__cause__ or caught.value
    assert isinstance(error, fd.ConvergenceError)
    return str(error)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("problem", "dim"), [(plate, 2), (solid, 2), (solid, 3), (flow, 2)])
def test_the_same_digits_in_any_units(problem, dim):
    sizes = []
    for side, modulus in UNITS if fd.COMM_WORLD.size == 1 else UNITS[3:5]:
        body = problem(side, modulus, dim, boxes=2 if dim == 3 else 6)
        for name in SETS[problem]:
            norms = [*map(fd.norm, solved(body, name).subfunctions)]
            sizes.append(np.divide(norms, body.units) / side ** (dim / 2))
    assert abs(np.array(sizes) / sizes[0] - 1).max() < 1e-9


@pytest.mark.quick
def test_a_steel_plate_with_no_options():
    body = plate(modulus=19230.8)
    fd.solve(body.a == body.L, state := fd.Function(body.space), body.bcs)
    assert 19230.8 * state.sub(1).dat.data_ro.max() == pytest.approx(0.0012654, rel=1e-4)


@pytest.mark.parametrize("name", [None, "hybrid"])
def test_newton_goes_on_until_the_equation_with_the_smallest_unit_holds(name):
    sizes = [softened_deflection(side, modulus, name) for side, modulus in UNITS]
    assert sizes == pytest.approx([sizes[0]] * len(sizes), rel=1e-9)
    assert sizes[0] > 1.2 * fd.norm(solved(plate(boxes=4), name).sub(1))


def test_the_default_is_kept_for_other_spaces_and_for_a_users_choice():
    body = plate(boxes=2)
    chosen = solver_for(body, fd.Function(body.space), None, {"pc_type": "lu"})
    V = fd.FunctionSpace(body.space[0].mesh(), "CG", 1)
    u, v = fd.TrialFunction(V * V), fd.TestFunction(V * V)
    w = fd.Function(V * V)
    other = fd.LinearVariationalSolver(fd.LinearVariationalProblem(fd.dot(u, v) * fd.dx, 0, w))
    assert [each.snes.ksp.pc.getType() for each in (chosen, other)] == ["lu", "lu"]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", SETS[flow])
def test_flow_into_a_closed_box_has_no_solution(name):
    for (side, modulus), leak in zip(UNITS[::2], (1, 1e-2, 1e-4), strict=True):
        body = flow(side, modulus, leak=leak)
        for transposed in (None, body.nullspace):
            message = refusal(solved, body, name, transpose_nullspace=transposed)
            part = re.search("no solution: (.*) of the load is out of balance", message)[1]
            assert leak / 4 < float(part) <= leak
    if name != "hybrid-pressure":
        assert "give the solver the nullspace" in refusal(solved, body, name, nullspace=None)


@pytest.mark.parametrize("name", SETS[flow])
def test_a_solver_follows_its_data_into_a_refusal_and_out(name):
    leak = fd.Constant(0)
    body = flow(leak=leak)
    state = fd.Function(body.space)
    solver = solver_for(body, state, name)
    for _ in range(3):
        leak.assign(1e-7)
        # The second time, nothing is left of the right-hand side but that leak.
        solver.solve()
        solver.solve()
        assert fd.norm(fd.div(state.sub(1))) == pytest.approx(1e-7 / 6, rel=0.2)
        leak.assign(1e-3)
        advice = refusal(solver.solve).split("the option ")[1].removesuffix(" drops it.")
    option, value = advice.split(": ")
    state = solved(body, name, {option.strip("'"): float(value)})
    assert fd.norm(fd.div(state.sub(1))) == pytest.approx(1e-3 / 6, rel=0.2)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", DIRECT)
def test_a_loose_body_under_its_weight_has_no_solution(name):
    for side, modulus in UNITS[::3]:
        body = solid(side, modulus)
        loose = body._replace(bcs=[fd.DirichletBC(body.space.sub(0), 0, "on_boundary")])
        assert "singular" in refusal(solved, loose, name)


@pytest.mark.parallel(3)
def test_a_factorisation_with_a_rank_that_has_no_cells():
    body = flow(1e-6, 1e12, boxes=1)
    direct, hybrid = (solved(body, name).sub(1) for name in ("conforming", "hybrid"))
    assert fd.errornorm(hybrid, direct) < 1e-10 * fd.norm(hybrid)

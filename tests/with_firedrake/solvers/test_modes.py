"""natural_modes and the set "eigenvalues", against dense linear algebra and known spectra."""

import doctest

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from bodies import UNITS, flow, plate, solid
from scipy.linalg import eigvals

from finat_glue import natural_modes, solver_options
from finat_glue.solvers.modes import natural as modes
from finat_glue.solvers.modes import pencil
from finat_glue.structures import KirchhoffLove, Shell, Surface

CLAMPED_PLATE = [1294.93398, 5386.65658, 5386.65658, 11710.81124]


def free(body):
    return body._replace(bcs=[fd.DirichletBC(body.space.sub(0), 0, "on_boundary")])


def laplacian(boxes):
    V = fd.FunctionSpace(fd.UnitSquareMesh(boxes, boxes), "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    return fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, u * v * fd.dx, u, v


def dense_spectrum(stiffness, mass, bcs=()):
    K, M = (
        fd.assemble(a, bcs=bcs, weight=w).petscmat[:, :] for a, w in ((stiffness, 1), (mass, 0))
    )
    values = eigvals(K, M).real
    return np.sort(values[abs(values) < 1e9])


def by_the_set(stiffness, mass, count, bcs=None, restrict=False, **options):
    problem = fd.LinearEigenproblem(stiffness, mass, bcs, restrict=restrict)
    options = solver_options("eigenvalues") | options
    solver = fd.LinearEigensolver(problem, count, solver_parameters=options)
    return np.array([solver.eigenvalue(i) for i in range(solver.solve())]), solver


@pytest.mark.quick
def test_the_docstring():
    result = doctest.testmod(modes)
    assert result.attempted and not result.failed


def test_a_plate_in_any_units_and_with_any_signs():
    found = []
    for side, modulus in [*UNITS, (1e5, 1)]:
        body = plate(side, modulus)
        unit = modulus / 78.5 / side**4
        for sign in (1, -1):
            found.append(natural_modes(sign * body.a, body.mass(78.5), 4, body.bcs)[0] / unit)
            values, _ = by_the_set(sign * body.a, body.mass(78.5), 4, body.bcs)
            found.append(-sign * values / unit)
        found.append(natural_modes(body.a, body.mass(-78.5), 4, *body.bcs)[0] / unit)
    assert found[0] == pytest.approx(CLAMPED_PLATE, rel=5e-4)
    assert abs(np.array(found) / found[0] - 1).max() < 1e-10


@pytest.mark.parametrize(
    ("problem", "dim", "power", "rigid"), [(plate, 2, 4, 3), (solid, 2, 2, 3), (solid, 3, 2, 6)]
)
def test_free_bodies_agree_with_dense_algebra(problem, dim, power, rigid):
    boxes = 5 - dim if dim == 2 else 1
    body = free(problem(dim=dim, boxes=boxes))
    expected = dense_spectrum(-body.a, body.mass(), body.bcs)
    expected[:rigid] = 0
    for (side, modulus), count in zip(
        UNITS, (1, rigid, rigid + 1, 9, 20, len(expected)), strict=True
    ):
        body = free(problem(side, modulus, dim, boxes))
        values, _ = natural_modes(body.a, body.mass(), count, body.bcs)
        assert values * side**power / modulus == pytest.approx(expected[:count], rel=1e-8, abs=0)
    with pytest.raises(ValueError, match=f"only {count} eigenvalues, not {count + 1}"):
        natural_modes(body.a, body.mass(), count + 1, body.bcs)


@pytest.mark.parallel([1, 3])
def test_the_modes_are_orthonormal_and_solve_every_equation():
    """On 3 ranks, one has no cells."""
    body = free(solid(boxes=1))
    values, functions = natural_modes(-body.a, body.mass(), 8, body.bcs)
    assert (values > 0).tolist() == [False] * 3 + [True] * 5
    gram = [[fd.assemble(body.mass()(f, g)) for f in functions] for g in functions]
    assert np.allclose(gram, np.eye(8), rtol=0, atol=1e-12)
    for value, mode in zip(values, functions, strict=True):
        residual = fd.assemble(fd.action(body.a + body.mass(value), mode), bcs=body.bcs)
        assert residual.dat.norm < 1e-10


@pytest.mark.parallel([1, 3])
def test_stokes_modes_in_a_closed_box_whose_pressure_is_undetermined():
    body = flow(1e-6, 1e12, boxes=8)
    values, functions = natural_modes(body.a, body.mass(), 3, body.bcs)
    assert values / 1e24 == pytest.approx([52.344691, 92.124394, 92.124394], rel=5e-3)
    assert fd.norm(fd.div(functions[2].sub(1))) < 1e-10 / 1e-6


def test_all_five_modes_of_a_sphere():
    surface = Surface(fd.UnitIcosahedralSphereMesh(2, degree=2))
    ball = KirchhoffLove(Shell(surface, 0.01, 1, 0.3, []), 2)
    forms = ball.stiffness(), ball.mass(1)
    expected = [0] * 6 + [0.5401] * 5 + [0.7578]
    for count in (9, 11, 12):
        assert natural_modes(*forms, count, ball.bcs)[0].round(4).tolist() == expected[:count]
    assert by_the_set(*forms, 11, ball.bcs)[0].round(4).tolist() == expected[:11]


def test_the_count_finds_out_an_eigensolver_that_skips_a_mode(monkeypatch):
    stiffness, mass, *_ = laplacian(4)
    lanczos = pencil.Pencil._lanczos
    runs = []

    def skipping(self, count, known):
        runs.append(count)
        return lanczos(self, count, known)[:, len(runs) == 1 :]

    monkeypatch.setattr(pencil.Pencil, "_lanczos", skipping)
    values, _ = natural_modes(stiffness + mass, mass, 5)
    assert values == pytest.approx(1 + dense_spectrum(stiffness, mass)[:5], rel=1e-10)
    assert len(runs) == 2


def test_negative_eigenvalues_and_a_mass_on_the_boundary():
    stiffness, mass, u, v = laplacian(4)
    for forms in ((stiffness - 11 * mass, mass), (stiffness + mass, u * v * fd.ds)):
        assert natural_modes(*forms, 16)[0] == pytest.approx(dense_spectrum(*forms)[:16], rel=1e-9)
    with pytest.raises(ValueError, match=r"22 are negative and only 3 positive.* pass -stiffness"):
        natural_modes(-(stiffness - 11 * mass), mass, 1)


def test_the_set_takes_a_target_and_a_restricted_problem():
    body = plate(1e3, 1e12)
    values, solver = by_the_set(-body.a, body.mass(), 3, body.bcs, True, eps_target=5000)
    assert values == pytest.approx(np.array(CLAMPED_PLATE)[[1, 2, 0]], rel=5e-4)
    assert solver.solve() == 3
    _, (first,) = natural_modes(body.a, body.mass(), 1, body.bcs)
    assert abs(fd.assemble(body.mass()(first, solver.eigenfunction(2)[0]))) == pytest.approx(1)
    body = plate(1e5, 1)
    values, _ = by_the_set(-body.a, body.mass(), 1, body.bcs, eps_target=-1)
    assert values * 1e20 == pytest.approx(CLAMPED_PLATE[:1], rel=5e-4)


def test_what_round_off_swamps_is_refused():
    stiffness, mass, u, v = laplacian(8)
    along = u.dx(0) * v.dx(0) * fd.dx
    soft = [
        natural_modes(along + fd.Constant(c) * stiffness, mass, 2)[0][1] / c for c in (1e-6, 1e-7)
    ]
    assert soft == pytest.approx([np.pi**2] * 2, rel=0.02)
    with pytest.raises(fd.ConvergenceError, match="Round-off swamps"):
        natural_modes(along + fd.Constant(1e-14) * stiffness, mass, 2)


@pytest.mark.parallel([1, 3])
def test_bad_input_is_named():
    stiffness, mass, u, v = laplacian(2)
    other, _, w, _ = laplacian(2)
    x = fd.SpatialCoordinate(u.function_space().mesh())[0]
    for message, arguments in {
        "count": (stiffness, mass, 0),
        "stiffness is not symmetric": (stiffness + u.dx(0) * v * fd.dx, mass, 1),
        "mass is not symmetric": (stiffness, mass + u.dx(0) * v / 100 * fd.dx, 1),
        "mass has both signs": (stiffness, (x - 0.3) * u * v * fd.dx, 1),
        "must be semidefinite": (stiffness, mass - 0.01 * stiffness, 1),
        "mass holds NaN": (stiffness, fd.Constant(np.nan) * mass, 1),
        "has mass and stiffness": (stiffness, fd.Constant(0) * mass, 1),
        "mass must be a form with a trial": (stiffness, v * fd.dx, 1),
        "same trial and test space": (other, mass, 1),
        "on the forms' space": (stiffness, mass, 1, fd.DirichletBC(w.function_space(), 0, 1)),
    }.items():
        with pytest.raises(ValueError, match=message):
            natural_modes(*arguments)


def test_a_tape_is_refused_with_the_way_out():
    stiffness, mass, *_ = laplacian(2)
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            with pytest.raises(NotImplementedError, match="stop_annotating"):
                natural_modes(stiffness, mass, 1)
            with pyadjoint.stop_annotating():
                assert natural_modes(stiffness, mass, 1)[0] == [0]
        finally:
            pyadjoint.pause_annotation()

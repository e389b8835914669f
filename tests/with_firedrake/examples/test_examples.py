"""Every Firedrake example, run as a user would and checked against known numbers."""

import csv
import sys
from dataclasses import replace

import curvature
import elasticity
import firedrake as fd
import numpy as np
import plate
import pytest
import reference
import ricci_flow
import stokes
from domains import perturbed_grid
from hybridised_tdnns import DIRECT, ITERATIVE, solve_hybridised
from programs import ROOT, run
from sample_meshes import box, distance, unstructured
from study import InputError
from tdnns import Problem, solve_conforming

BRACKET = ROOT / "examples" / "meshes" / "bracket.msh"


def rows(example, options):
    return example.main(options.split()).rows


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_tdnns_gives_ngsolves_values(dim, degree):
    data, mesh = reference.load(f"tdnns_{dim}d"), unstructured(dim)
    force = fd.as_vector(reference.evaluate(data["load"], list(fd.SpatialCoordinate(mesh))))
    stress, u = solve_conforming(Problem(mesh, degree, mu=1, lam=2, force=force))
    row = data["results"][degree - 1]
    sizes = stress.function_space().dim(), u.function_space().dim()
    assert sizes == (row["dim_stress"], row["dim_displacement"])
    values = [
        fd.assemble(fd.inner(*pair) * fd.dx) for pair in ((force, u), (stress, stress), (u, u))
    ]
    assert values == pytest.approx(
        [row["compliance"], row["sigma_sigma"], row["u_u"]], rel=1e-9, abs=0
    )


@pytest.mark.parametrize(
    ("dim", "degree", "options"),
    [
        (2, 1, ""),
        (2, 2, ""),
        (3, 1, "--refinements 2"),
        (3, 2, "--refinements 2 --solver hybrid-iterative"),
    ],
)
def test_elasticity_rates(dim, degree, options):
    last = rows(elasticity, f"--dim {dim} --degree {degree} {options}")[-1]
    # On coarse meshes the stress converges a little faster, in NGSolve too.
    assert degree - 0.1 < last["stress_rate"] < degree + 0.25
    assert last["displacement_rate"] == pytest.approx(degree + 1, abs=0.15)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 2)])
def test_no_locking(dim, degree):
    options = f"--dim {dim} --degree {degree} --refinements 1 --young 2e11 --poisson"
    usual, stiff, stiffer = (
        rows(elasticity, f"{options} {ratio}")[-1] for ratio in (0.3, 0.4999, 0.499999)
    )
    for error in ("stress_error", "displacement_error"):
        # A hundredfold λ changes nothing, and the limit is of the usual size.
        assert stiffer[error] == pytest.approx(stiff[error], rel=0.01)
        assert stiffer[error] < 4 * usual[error]


def assert_hybrid_equals_conforming(problem):
    conforming = solve_conforming(problem)
    for options in (DIRECT, ITERATIVE):
        for ours, expected in zip(solve_hybridised(problem, options), conforming, strict=False):
            assert distance(ours, expected) < 1e-8 * distance(expected, 0 * expected)
    return conforming


@pytest.mark.parametrize("dim", [2, 3])
def test_hybridised_solvers_give_the_conforming_answer(dim):
    assert_hybrid_equals_conforming(elasticity.known_solution(perturbed_grid(dim, 3), 2, 3, 5)[0])


def test_hybridised_solver_keeps_its_digits_for_rubber():
    mesh = perturbed_grid(2, 16)
    problem = elasticity.known_solution(mesh, 2, 1, 5e5)[0]
    for ours, expected in zip(
        solve_hybridised(problem, DIRECT), solve_conforming(problem), strict=False
    ):
        assert distance(ours, expected) < 1e-8 * distance(expected, 0 * expected)
    with pytest.raises(fd.ConvergenceError, match="conforming solver"):
        solve_hybridised(elasticity.known_solution(mesh, 2, 1, 1e12)[0], DIRECT)


def test_iterations_grow_slowly():
    problems = [elasticity.known_solution(perturbed_grid(3, n), 2, 1, 1.5)[0] for n in (3, 6)]
    coarse, fine = (solve_hybridised(problem, ITERATIVE)[2] for problem in problems)
    assert fine <= 1.5 * coarse


def test_traction_and_free_boundaries():
    """A bar with Poisson ratio 0 under tension and shear-free ends has a known uniform stress."""
    mesh = box(2, 3)
    x = fd.SpatialCoordinate(mesh)
    pulled = Problem(mesh, 2, mu=2, lam=0, clamped=(1,), loaded=(2,), traction=fd.Constant([3, 0]))
    stress, u = assert_hybrid_equals_conforming(pulled)
    assert distance(stress, fd.as_matrix([[3, 0], [0, 0]])) < 1e-11
    assert distance(u, fd.as_vector([3 * x[0] / 4, 0])) < 1e-11
    # Under shear, the stress balances the load.
    stress, _ = assert_hybrid_equals_conforming(replace(pulled, traction=fd.Constant([0, 3])))
    assert fd.assemble(stress[0, 1] * fd.dx) == pytest.approx(3, rel=1e-11)


def test_bracket_with_output(tmp_path):
    options = f"--mesh {BRACKET} --clamped 1 --loaded 2 --young 210e3 --output {tmp_path}"
    (row,) = rows(elasticity, options)
    # Quadratic Lagrange elements on the same mesh are stiffer than the true body.
    mesh = fd.Mesh(str(BRACKET))
    V = fd.VectorFunctionSpace(mesh, "CG", 2)
    u, v, w = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V)
    a = 210e3 / 2.6 * (2 * fd.inner(fd.sym(fd.grad(u)), fd.grad(v)) + 1.5 * fd.div(u) * fd.div(v))
    fd.solve(a * fd.dx == -v[2] * fd.ds(2), w, bcs=fd.DirichletBC(V, 0, 1))
    assert row["compliance"] == pytest.approx(fd.assemble(-w[2] * fd.ds(2)), rel=0.05)
    with (tmp_path / "convergence.csv").open() as file:
        assert float(next(csv.DictReader(file))["compliance"]) == row["compliance"]
    assert {"convergence.png", "fields.pvd"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--mesh nowhere.msh", "nowhere.msh: no such file"),
        (f"--mesh {BRACKET.with_suffix('.geo')}", "expected a Gmsh .msh file"),
        (f"--mesh {BRACKET} --clamped 1 --loaded 3", r"no boundary tag 3; its tags are \[1, 2\]"),
        (f"--mesh {BRACKET} --clamped 1 --loaded 1", "different boundary tags"),
        (f"--mesh {BRACKET} --loaded 2", "different boundary tags"),
        (f"--mesh {BRACKET} --clamped 1 --loaded 2 --traction 1 -1e6", "3 finite components"),
        ("--clamped 1", "need --mesh"),
        ("--poisson 0.5", "between -1 and 0.5"),
        ("--poisson nan", "between -1 and 0.5"),
        ("--young 0", "positive"),
        ("--degree 0", "invalid choice"),
        (f"--output {BRACKET}", "cannot use .* as the output folder"),
    ],
    ids=lambda text: text.replace(str(BRACKET.parent), ""),
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        rows(elasticity, options)


def test_a_broken_mesh_file_gets_one_line_under_mpi(tmp_path):
    (tmp_path / "cut.msh").write_text(BRACKET.read_text()[:5000])
    command = sys.executable, "examples/elasticity.py", "--mesh", tmp_path / "cut.msh"
    assert len(run(*command, status=2).stderr.splitlines()) == 1
    assert run("mpiexec", "-n", 2, *command, status=2).stderr.count("cannot be read") == 1


def test_curvature_study_with_output(tmp_path):
    last = rows(curvature, f"--refinements 2 --output {tmp_path}")[-1]
    assert last["curvature_rate"] == pytest.approx(2, abs=0.1)
    written = {path.name for path in tmp_path.iterdir()}
    assert {"convergence.csv", "convergence.png", "curvature.png", "fields.pvd"} <= written


def test_ricci_flow_rounds_the_sphere():
    flow = rows(ricci_flow, "--steps 60")
    assert [row["area"] for row in flow] == pytest.approx([flow[0]["area"]] * len(flow), rel=1e-12)
    assert [row["total_curvature"] for row in flow] == pytest.approx(
        [4 * np.pi] * len(flow), abs=1e-8
    )
    assert flow[-1]["deviation"] < 1e-4 < 1 < flow[0]["deviation"]
    # Near a sphere of curvature K the slowest mode, of degree 2, has Laplace eigenvalue 6K.
    K, dt = 4 * np.pi / flow[0]["area"], 0.05
    decay = (flow[8]["deviation"] / flow[7]["deviation"]) ** (1 / 5)
    assert decay == pytest.approx(1 - 4 * K * dt / (1 + 6 * K * dt), abs=2e-3)


@pytest.mark.parametrize(("support", "expected"), [("clamped", 0.00126532), ("simple", 0.00406235)])
@pytest.mark.parametrize(("degree", "order"), [(0, 2), (1, 4)])
def test_plate_deflection(support, expected, degree, order):
    last = rows(plate, f"--support {support} --degree {degree} --refinements {4 - degree}")[-1]
    assert last["centre_deflection"] == pytest.approx(expected, rel=10.0**-order)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (3, 0)])
def test_stokes_is_divergence_free_and_robust_in_the_pressure(dim, degree):
    options = f"--dim {dim} --degree {degree}"
    study = rows(stokes, options)
    assert study[-1]["velocity_rate"] == pytest.approx(degree + 1, abs=0.15)
    # In 3D the rate of the stress is still rising on these meshes.
    assert study[-2]["stress_rate"] < study[-1]["stress_rate"] < degree + 1.05
    assert study[-1]["stress_rate"] > degree + {2: 0.95, 3: 0.8}[dim]
    assert max(row["divergence"] for row in study) < 1e-10
    (heavy,) = rows(stokes, f"{options} --refinements 0 --pressure 1e4")
    assert heavy["velocity_error"] == pytest.approx(study[0]["velocity_error"], rel=1e-7)

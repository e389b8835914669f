"""The examples but elasticity, run as a user would and checked against known numbers."""

import csv
import signal
import sys
from subprocess import PIPE, Popen

import adaptive_plate
import curvature
import einstein_bianchi
import frequencies
import incompatibility
import numpy as np
import plate
import pytest
import ricci_flow
import stokes
from gmsh_files import STORED
from programs import ROOT, run


def rows(example, options):
    return example.main(options.split()).rows


def test_curvature_study_with_output(tmp_path):
    last = rows(curvature, f"--refinements 2 --output {tmp_path}")[-1]
    assert last["curvature_rate"] == pytest.approx(2, abs=0.1)
    written = {path.name for path in tmp_path.iterdir()}
    assert {"convergence.csv", "convergence.png", "curvature.png", "fields.pvd"} <= written


def test_curvature_on_a_users_mesh():
    last = rows(curvature, f"--mesh {STORED / 'unused_node.msh'} --refinements 2")[-1]
    assert last["curvature_rate"] == pytest.approx(2, abs=0.15)


def test_ricci_flow_rounds_the_sphere():
    flow = rows(ricci_flow, "--steps 60")
    assert [row["area"] for row in flow] == pytest.approx([flow[0]["area"]] * len(flow), rel=1e-12)
    assert [row["total_curvature"] for row in flow] == pytest.approx(
        [4 * np.pi] * len(flow), abs=1e-8
    )
    assert flow[-1]["deviation"] < 1e-4 < 1 < flow[0]["deviation"]
    # Near a sphere of curvature K the slowest mode, of degree 2, has Laplace eigenvalue 6K.
    K = 4 * np.pi / flow[0]["area"]
    dt = 0.05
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


def test_stokes_iterations_depend_neither_on_the_mesh_nor_on_the_viscosity():
    direct = rows(stokes, "--dim 2 --degree 1")
    usual, thin = (
        rows(
            stokes, f"--dim 2 --degree 1 --solver hybrid-pressure --viscosity {nu} --pressure {nu}"
        )
        for nu in (1, 1e-8)
    )
    for ours, other, expected in zip(usual, thin, direct, strict=True):
        for row in (ours, other):
            assert row["stress_error"] == pytest.approx(expected["stress_error"], rel=1e-6)
            assert row["divergence"] < 1e-8
        assert other["iterations"] == pytest.approx(ours["iterations"], rel=0.1)
    assert usual[-1]["iterations"] < 1.15 * usual[-2]["iterations"]


@pytest.mark.parallel([1, 3])
def test_stokes_with_unknowns_inside_the_cells():
    options = "--dim 2 --degree 1 --refinements 1 --solver"
    direct, iterative = (rows(stokes, f"{options} {s}")[-1] for s in ("hybrid", "hybrid-pressure"))
    for error in ("stress_error", "velocity_error"):
        assert iterative[error] == pytest.approx(direct[error], rel=1e-7)
    assert iterative["divergence"] < 1e-9


def test_ctrl_c_keeps_the_last_finished_mesh_and_nothing_older(tmp_path):
    (tmp_path / "fields").mkdir()
    earlier = ["fields/fields_7.vtu", "shell.png", "flow.csv"]
    for name in (*earlier, "notes.txt"):
        (tmp_path / name).write_text("of an earlier run")
    command = [sys.executable, plate.__file__, "--refinements", "9", "--output", tmp_path]
    with Popen(command, stdout=PIPE, stderr=PIPE, text=True) as job:
        # The title, the header and two rows. The second row's files are still being written.
        shown = [job.stdout.readline() for _ in range(4)]
        job.send_signal(signal.SIGINT)
        rest, errors = job.communicate()
    assert (job.returncode, errors) == (130, "plate.py: interrupted; the finished rows are kept\n")
    with (tmp_path / "convergence.csv").open() as file:
        table = list(csv.DictReader(file))
    assert len(table) == len(shown) - 2 + len(rest.splitlines())
    cells = 2 * round(1 / float(table[-1]["h"])) ** 2
    (fields,) = tmp_path.glob("fields/*")
    assert f'NumberOfCells="{cells}"'.encode() in fields.read_bytes()
    assert [(tmp_path / name).exists() for name in (*earlier, "notes.txt")] == [0, 0, 0, 1]


def test_the_spectrum_of_inc():
    last = rows(incompatibility, "--refinements 1")[-1]
    assert [last[f"near {n}"] for n in (1, -1)] == pytest.approx([1, -1], abs=0.15)
    # On such coarse meshes the rate is still rising towards 2.
    assert 1.4 < last["eigenvalue_rate"] < 2


def test_the_linearised_riemann_tensor():
    last = rows(incompatibility, "--dim 4 --refinements 1")[-1]
    assert last["riemann_rate"] == pytest.approx(1, abs=0.25)


def test_a_gravitational_wave_keeps_its_energy():
    last = rows(einstein_bianchi, "--refinements 1")[-1]
    assert last["energy_drift"] < 1e-12
    assert [last["electric_rate"], last["magnetic_rate"]] == pytest.approx([2, 1], abs=0.15)


@pytest.mark.parametrize("body", frequencies.BODIES)
def test_natural_frequencies(body):
    study = rows(frequencies, f"--body {body} --refinements {1 + (body != 'shell')}")
    assert study[-1]["eigenvalue_error"] < 1e-3
    assert study[-1]["eigenvalue_rate"] == pytest.approx(4, abs=0.25)
    if body != "plate":
        assert abs(study[-1]["first"]) < 1e-8 * study[-1]["omega_squared"]


def test_the_first_four_frequencies_of_the_clamped_plate():
    found = [value for value, _ in frequencies.modes(frequencies.plate(2, 3), 4)]
    assert found == pytest.approx([1294.93398, 5386.65658, 5386.65658, 11710.81124], rel=1e-5)


UNINTERRUPTED_AND_HALF = """
from elastodynamics import main
import sys
folder, file = sys.argv[1:]
main(["--steps", "20", "--output", f"{folder}/whole"])
main(["--steps", "10", "--output", f"{folder}/first", "--checkpoint", file])
"""


def test_elastodynamics_keeps_its_energy_over_a_restart_on_other_ranks(tmp_path):
    file = tmp_path / "wave.h5"
    examples = ROOT / "examples"
    run(sys.executable, "-c", UNINTERRUPTED_AND_HALF, tmp_path, file, cwd=examples)
    options = "--steps", 20, "--output", tmp_path / "second", "--checkpoint", file
    run("mpiexec", "-n", 2, sys.executable, examples / "elastodynamics.py", *options)
    whole, *halves = (
        np.loadtxt(tmp_path / name / "flow.csv", delimiter=",", skiprows=1, usecols=range(3))
        for name in ("whole", "first", "second")
    )
    assert np.allclose(halves, whole, rtol=1e-8, atol=0)
    (_, energy, _), (time, later, error) = whole
    assert (time, later) == pytest.approx((0.5, energy), rel=1e-12)
    assert energy == pytest.approx(1 / 4, rel=1e-3)
    assert error < 2e-3


def test_a_checkpoint_that_cannot_be_replaced_raises_on_all_ranks(tmp_path):
    """In a process of its own, since Irksome must be imported before any form is compiled."""
    script = "import pathlib, pytest, sys; from elastodynamics import save, start\n"
    script += "with pytest.raises(ValueError, match='the state is in'):\n"
    script += "    save(pathlib.Path(sys.argv[1]), start(2, 2), 1, 0.1)"
    run("mpiexec", "-n", 2, sys.executable, "-c", script, tmp_path, cwd=ROOT / "examples")


def test_adaptive_refinement_recovers_the_optimal_rate():
    def slope(study):
        unknowns, errors = np.log([[row["unknowns"], row["moment_error"]] for row in study]).T
        return -np.polyfit(unknowns, errors, 1)[0]

    adaptive = rows(adaptive_plate, "")[8:]
    assert slope(adaptive) == pytest.approx(1, abs=0.12)
    assert slope(rows(adaptive_plate, "--uniform")) == pytest.approx(0.272, abs=0.03)
    ratios = [row["estimated_error"] / row["moment_error"] for row in adaptive]
    assert max(ratios) < 1.3 * min(ratios)

"""The examples but elasticity, run as a user would and checked against known numbers."""

import csv
import signal
import sys
from subprocess import PIPE, Popen

import curvature
import einstein_bianchi
import incompatibility
import numpy as np
import plate
import pytest
import ricci_flow
import stokes
from gmsh_files import STORED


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

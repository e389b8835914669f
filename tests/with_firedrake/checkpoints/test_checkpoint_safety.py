"""A save that returned is on disk and loads as it was saved; one that raised changed nothing."""

import shutil
import signal
import sys

import firedrake as fd
import h5py
import numpy as np
import pytest
from forks import FOLDERS
from programs import ROOT, python_path, run

from fiat_doubleforms import kuhn_grid
from finat_glue import DoubleFormSpace, SimplexMesh, UnitTesseractMesh

MESHES = {
    2: lambda: SimplexMesh(kuhn_grid(2, [9, 8]), name="m"),
    4: lambda: UnitTesseractMesh(1, 1, 1, 1, name="m"),
}


def metric(mesh, scale=1):
    identity = fd.Constant(scale * np.eye(mesh.geometric_dimension))
    return fd.Function(DoubleFormSpace(mesh, 0, 1, 1, 0), name="g").interpolate(identity)


def scale_of(g):
    return fd.assemble(g[0, 0] * fd.dx) / fd.assemble(1 * fd.dx(g.function_space().mesh()))


def loaded_scale(file, mesh, idx):
    return scale_of(file.load_function(mesh, "g", idx=idx))


def contents(path):
    """Every group, dataset and attribute."""
    found = {}

    def note(name, item):
        data = item[()].tobytes() if isinstance(item, h5py.Dataset) else None
        found[name] = data, {key: np.asarray(value).tolist() for key, value in item.attrs.items()}

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(note)
    fd.COMM_WORLD.barrier()
    return found


@pytest.fixture
def path(tmp_path):
    return fd.COMM_WORLD.bcast(str(tmp_path / "f.h5"))


ENDED_JOB = """
import os, signal, sys
from checkpoints.test_checkpoint_safety import MESHES, fd, metric
folder, mode, first = sys.argv[1:]
files = {dim: fd.CheckpointFile(f"{folder}/{dim}.h5", mode) for dim in MESHES}
for dim, file in files.items():
    mesh = MESHES[dim]() if mode == "w" else file.load_mesh("m")
    for step in range(int(first), int(first) + 3):
        file.save_function(metric(mesh, step), idx=step, timestepping_info={"t": step / 2})
fd.COMM_WORLD.barrier()
os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_job_that_is_ended_keeps_every_save(ranks, tmp_path, forked):
    for mode, first in (("w", 0), ("a", 3)):
        job = ENDED_JOB, tmp_path, mode, first
        if ranks == 1:
            forked(*job, status=-signal.SIGKILL, keep_kernels=mode == "a")
        else:
            command = "mpiexec", "-n", ranks, sys.executable, "-c", *job
            run(*command, status=128 + signal.SIGKILL, PYTHONPATH=python_path(*FOLDERS))
    for dim in MESHES:
        with fd.CheckpointFile(str(tmp_path / f"{dim}.h5"), "r") as file:
            mesh = file.load_mesh("m")
            assert [loaded_scale(file, mesh, i) for i in range(6)] == pytest.approx(range(6))
            history = file.get_timestepping_history(mesh, "g")
        assert list(history["index"]) == list(2 * history["t"]) == list(range(6))


@pytest.mark.parametrize("dim", MESHES)
def test_a_signal_waits_for_the_save_to_end(dim, path, monkeypatch):
    g = metric(MESHES[dim]())
    with fd.CheckpointFile(path, "w") as file:
        flush = file.h5pyfile.flush
        monkeypatch.setattr(
            file.h5pyfile, "flush", lambda: (signal.raise_signal(signal.SIGINT), flush())
        )
        with pytest.raises(KeyboardInterrupt):
            file.save_function(g, idx=0)
        monkeypatch.undo()
        copy = shutil.copy(path, f"{path}.copy")
    with fd.CheckpointFile(copy, "r") as file:
        assert loaded_scale(file, file.load_mesh("m"), 0) == pytest.approx(1)


def relabelled(mesh):
    cells = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    return fd.RelabeledMesh(mesh, [cells], [9], name="m")


def with_another_side(mesh):
    side = fd.conditional(fd.lt(fd.SpatialCoordinate(mesh)[1], 1e-9), 1, 0)
    facets = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(side)
    return fd.RelabeledMesh(mesh, [facets], [1], name="m")


def stretched(mesh):
    mesh.coordinates.dat.data[:] *= 2
    return mesh


@pytest.mark.parallel([1, 3])
def test_a_refused_save_changes_nothing(path):
    for make in MESHES.values():
        mesh = make()
        step = {"idx": 0, "timestepping_info": {"time": 0.0}}
        with fd.CheckpointFile(path, "w") as file:
            file.save_function(metric(mesh), **step)
        before = contents(path)
        other = metric(mesh, 2)
        on_one_rank = {"t" if mesh.comm.rank == mesh.comm.size - 1 else "time": 1.0}
        vectors = fd.Function(DoubleFormSpace(mesh, 1, 1, 0, 0), name="g")
        with fd.CheckpointFile(path, "a") as file:
            for f, info, message in [
                (other, on_one_rank, r"the file has \['time'\], and these are \['t'\]"),
                (other, {"time": "noon"}, "noon"),
                (vectors, {"time": 1.0}, "another space named 'g'"),
                (metric(stretched(make())), {"time": 1.0}, "with other coordinates"),
                (metric(relabelled(make())), {"time": 1.0}, "with other marks"),
                (metric(with_another_side(make())), {"time": 1.0}, "with other marks"),
            ]:
                with pytest.raises((RuntimeError, TypeError, ValueError), match=message):
                    file.save_function(f, idx=0, timestepping_info=info)
        assert contents(path) == before
        # An equal mesh is welcome.
        with fd.CheckpointFile(path, "a") as file:
            file.save_function(metric(make(), 3), idx=1, timestepping_info={"time": 0.5})
        with fd.CheckpointFile(path, "r") as file:
            mesh = file.load_mesh("m")
            assert [loaded_scale(file, mesh, i) for i in (0, 1)] == pytest.approx([1, 3])
            assert list(file.get_timestepping_history(mesh, "g")["time"]) == [0, 0.5]


def test_a_moved_mesh_in_four_dimensions(path):
    mesh = MESHES[4]()
    with fd.CheckpointFile(path, "w") as file:
        file.save_function(metric(mesh), idx=0)
        stretched(mesh)
        for save in (lambda: file.save_function(metric(mesh), idx=1), lambda: file.save_mesh(mesh)):
            with pytest.raises(ValueError, match="has moved since"):
                save()
        file.save_function(mesh.coordinates, name="x")
        mesh.name = "moved"
        file.save_function(metric(mesh), idx=1)
    with fd.CheckpointFile(path, "r") as file:
        assert loaded_scale(file, file.load_mesh("moved"), 1) == pytest.approx(1)
        assert file.load_function(file.load_mesh("m"), "x").dat.data.max() == pytest.approx(2)
        with pytest.raises(ValueError, match="open for reading"):
            file.save_function(metric(mesh), idx=2)


def test_a_field_that_fits_only_the_moved_mesh(path):
    mesh = MESHES[2]()
    with fd.CheckpointFile(path, "w") as file:
        file.save_mesh(mesh)
        mesh.coordinates.dat.data[:, 0] *= 3
        g = fd.RandomGenerator(fd.PCG64(seed=1)).normal(DoubleFormSpace(mesh, 0, 1, 1, 0))
        file.save_function(g, name="g")
    with fd.CheckpointFile(path, "r") as file:
        mesh = file.load_mesh("m")
        with pytest.raises(ValueError, match="move it there before you load") as caught:
            file.load_function(mesh, "g")
        stored = file.load_function(mesh, str(caught.value).split("'")[-2])
        mesh.coordinates.dat.data[:, 0] *= 3
        assert fd.norm(file.load_function(mesh, "g")) == pytest.approx(fd.norm(g))
        assert fd.norm(stored) == pytest.approx(fd.norm(g))


def test_a_history_beyond_the_usual_size_of_an_attribute(path):
    g = metric(MESHES[4]())
    with fd.CheckpointFile(path, "w") as file:
        file.save_function(g, idx=0)
        # As e583721 wrote it, a few steps before its limit.
        history = "finat_glue/meshes/m/functions/g/history"
        del file.h5pyfile[history]
        file.h5pyfile.create_group(history).attrs["index"] = np.zeros(8180, dtype=int)
        for step in range(1, 21):
            file.save_function(g, idx=step)
        assert len(file.get_timestepping_history(g.function_space().mesh(), "g")["index"]) == 8200


@pytest.mark.parametrize("mode", ["r", "a"])
def test_a_file_that_cannot_be_opened_is_named(mode, tmp_path):
    whole = (ROOT / "tests" / "data" / "checkpoint-4d-1.h5").read_bytes()
    for data in (whole[: len(whole) // 2], b"text"):
        (tmp_path / "f.h5").write_bytes(data)
        with pytest.raises(fd.PETSc.Error, match=r"f\.h5.*whole HDF5"):
            fd.CheckpointFile(str(tmp_path / "f.h5"), mode)
        assert (tmp_path / "f.h5").read_bytes() == data
    with pytest.raises(fd.PETSc.Error, match=r"nowhere.*Check its path"):
        fd.CheckpointFile(str(tmp_path / "nowhere" / "f.h5"), "w")


FAILED_OPENS = """
import sys, firedrake as fd, finat_glue
for mode in "raw":
    try:
        fd.CheckpointFile(sys.argv[1], mode)
    except fd.PETSc.Error:
        print(mode)
"""


def test_a_script_ends_quietly_after_files_that_did_not_open(tmp_path):
    # Not forked, since it is Python's own way out that would destroy the viewers.
    result = run(sys.executable, "-c", FAILED_OPENS, tmp_path)
    assert result.stdout.split() == [*"raw"]
    assert "PETSC ERROR" not in result.stderr


@pytest.mark.parametrize("dim", MESHES)
def test_a_refusal_passes_through_the_closing_of_the_file(dim, path):
    with pytest.raises(ValueError, match="other coordinates"), fd.CheckpointFile(path, "w") as file:
        for mesh in (MESHES[dim](), stretched(MESHES[dim]())):
            file.save_function(metric(mesh))


def test_a_second_mesh_without_a_name_does_not_hide_the_first(path):
    with fd.CheckpointFile(path, "w") as file:
        file.save_function(metric(fd.UnitSquareMesh(1, 1)))
        with pytest.raises(ValueError, match="Give each its own name"):
            file.save_function(metric(fd.UnitSquareMesh(2, 2)), name="finer")

"""Checkpoints in four dimensions."""

import shutil

import firedrake as fd
import h5py
import numpy as np
import pytest
from programs import ROOT
from sample_triangulations import random_member, two_cells

from fiat_doubleforms import GlobalSpace, Triangulation, kuhn_grid, simplex_boundary
from finat_glue import SimplexMesh, UnitTesseractMesh, to_global_space

SAMPLE = ROOT / "tests" / "data" / "checkpoint-4d-1.h5"


def sample_field(x):
    """What the stored sample holds, on `two_cells`, as "Q" in the (2,2,0) space of degree 1."""
    return (1 + x @ [1, 2, 3, 4])[:, None, None] * np.diag(np.arange(1.0, 7))


def cylinder():
    """Periodic along one axis, which takes far fewer cells than a torus."""
    grid = kuhn_grid(4, [3, 1, 1, 1])
    return Triangulation(grid.points, grid.cells, identify=np.arange(32) % 24)


def round_trip(folder, writers, readers):
    """Write on one communicator and read on another; a rank outside one passes None."""
    path = fd.COMM_WORLD.bcast(str(folder / "fields.h5"))
    triangulations = {
        "box": kuhn_grid(4, [2, 1, 1, 1]),
        "cylinder": cylinder(),
        "sphere": simplex_boundary(4),
        "two/cells": two_cells(),
    }
    if writers:
        with fd.CheckpointFile(path, "w", comm=writers) as file:
            for name, triangulation in triangulations.items():
                mesh = SimplexMesh(triangulation, name=name, comm=writers)
                if name == "box":
                    mesh = UnitTesseractMesh(2, 1, 1, 1, name=name, comm=writers)
                for step in (0, 5):
                    f = random_member(triangulation, mesh, 1, 2, 2, 0, seed=step)[2]
                    file.save_function(f, idx=step, name="Q", timestepping_info={"t": step / 2})
    fd.COMM_WORLD.barrier()
    if readers:
        with fd.CheckpointFile(path, "r", comm=readers) as file:
            for name, triangulation in triangulations.items():
                mesh = file.load_mesh(name)
                G, expected, _ = random_member(triangulation, mesh, 1, 2, 2, 0, seed=5)
                found = to_global_space(file.load_function(mesh, "Q", idx=5), G)
                assert np.allclose(found, expected, rtol=0, atol=1e-12)
                assert list(file.get_timestepping_history(mesh, "Q")["t"]) == [0, 2.5]
            box = file.load_mesh("box")
            assert fd.assemble(fd.SpatialCoordinate(box)[3] * fd.ds(8)) == pytest.approx(1)
    fd.COMM_WORLD.barrier()


@pytest.mark.parallel(3)
def test_saved_and_loaded_on_other_numbers_of_ranks(tmp_path):
    world = fd.COMM_WORLD
    pair = world.Split(world.rank // 2)
    round_trip(tmp_path, world, pair if world.rank < 2 else None)
    round_trip(tmp_path, pair if world.rank == 2 else None, world)


def test_mixed_and_broken_spaces_on_a_curved_mesh(tmp_path):
    flat = SimplexMesh(two_cells())
    coordinates = fd.Function(fd.VectorFunctionSpace(flat, "CG", 2))
    coordinates.dat.data[:] = np.random.default_rng(0).random(coordinates.dat.data.shape)
    mesh = fd.Mesh(coordinates)
    spaces = [fd.FunctionSpace(mesh, *each) for each in (("DoubleForm(2,1,0)", 1), ("R", 0))]
    f = fd.Function(spaces[0].broken_space() * fd.VectorFunctionSpace(mesh, "DG", 0) * spaces[1])
    for part in f.dat:
        part.data[:] = np.random.default_rng(0).random(part.data.shape)
    with fd.CheckpointFile(str(tmp_path / "f.h5"), "w") as file:
        file.save_function(f, name="f")
    with fd.CheckpointFile(str(tmp_path / "f.h5"), "r") as file:
        loaded = file.load_function(file.load_mesh(), "f")
    assert loaded.ufl_element() == f.ufl_element()
    pairs = [
        *zip(loaded.dat, f.dat, strict=True),
        (loaded.function_space().mesh()[0].coordinates.dat, coordinates.dat),
    ]
    assert all(np.allclose(a.data, b.data, rtol=0, atol=1e-13) for a, b in pairs)


def test_the_stored_sample_opens():
    with fd.CheckpointFile(str(SAMPLE), "r") as file:
        mesh = file.load_mesh("sample")
        Q = file.load_function(mesh, "Q")
    G = GlobalSpace(two_cells(), 1, 2, 2, 0)
    assert G.l2_error(to_global_space(Q, G), sample_field) < 1e-12
    # The facet x = 0 has the id 7.
    assert fd.assemble(1 * fd.ds(7, domain=mesh)) == pytest.approx(1 / 6)


def test_mistakes_are_named(tmp_path):
    path = str(shutil.copy(SAMPLE, tmp_path))
    with fd.CheckpointFile(path, "a") as file:
        mesh = file.load_mesh("sample")
        with pytest.raises(RuntimeError, match="not found"):
            file.load_function(mesh, "R")
        with pytest.raises(RuntimeError, match="not with 3"):
            file.load_function(mesh, "Q", idx=3)
        with pytest.raises(ValueError, match="another space named 'Q'"):
            file.save_function(mesh.coordinates, name="Q")
        with pytest.raises(ValueError, match="another mesh named 'sample'"):
            file.save_mesh(UnitTesseractMesh(1, 1, 1, 1, name="sample"))
        with pytest.raises(NotImplementedError, match="trace or quadrature"):
            file.save_function(fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0)))
    with h5py.File(path, "a") as file:
        file["finat_glue/meshes/sample"].attrs["version"] = 2
    with fd.CheckpointFile(path, "r") as file, pytest.raises(RuntimeError, match="has format 2"):
        file.load_mesh("sample")

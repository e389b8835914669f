"""Checkpoints, on a curved mesh too."""

import sys

import checkpoint_fields
import firedrake as fd
import numpy as np
import pytest
from programs import ROOT, python_path, run
from reference import DATA
from sample_meshes import build, curved, random_function
from spaces import Space


def assert_holds_the_fields(path):
    with fd.CheckpointFile(str(path), "r") as file:
        meshes = {dim: file.load_mesh(f"{dim}D") for dim in (2, 3)}
        for name, (space, _, _) in checkpoint_fields.FIELDS.items():
            mesh = meshes[space.dim]
            loaded = file.load_function(mesh, name)
            expected = checkpoint_fields.field(name, mesh)
            assert loaded.ufl_element() == expected.ufl_element()
            assert np.allclose(loaded.dat.data, expected.dat.data, rtol=0, atol=1e-12)


@pytest.mark.quick
def test_a_file_from_the_first_release_opens():
    assert_holds_the_fields(DATA / "checkpoint-0.1.h5")


def test_saved_on_two_ranks_and_loaded_on_one(tmp_path):
    program = sys.executable, checkpoint_fields.__file__, tmp_path / "fields.h5"
    run("mpiexec", "-n", 2, *program, PYTHONPATH=python_path(ROOT, ROOT / "tests"))
    assert_holds_the_fields(tmp_path / "fields.h5")


@pytest.mark.parametrize("wrapper", ["broken", "restricted", "vector", "mixed"])
def test_wrapped_elements(wrapper, tmp_path):
    mesh = curved(2)
    element = build(Space(2, 1, 1, 0, "left"), mesh, 1).ufl_element()
    wrapped = {
        "broken": fd.BrokenElement(element),
        "restricted": element["facet"],
        "vector": fd.VectorElement(element),
        "mixed": element * fd.FiniteElement("CG", "triangle", 1),
    }[wrapper]
    f = fd.Function(fd.FunctionSpace(mesh, wrapped), name="f")
    for part in f.subfunctions:
        part.assign(random_function(part.function_space()))
    with fd.CheckpointFile(str(tmp_path / "f.h5"), "w") as file:
        file.save_function(f)
    with fd.CheckpointFile(str(tmp_path / "f.h5"), "r") as file:
        loaded = file.load_function(file.load_mesh(mesh.name), "f")
    # The loaded mesh may be numbered otherwise, which permutes the coefficients and their signs.
    size = [fd.assemble(fd.inner(u, u) * fd.dx(degree=16)) for u in (f, loaded)]
    assert size[1] == pytest.approx(size[0], rel=1e-12)

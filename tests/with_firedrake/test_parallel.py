"""Several ranks give the answer of one, which each rank also computes alone."""

import curvature
import firedrake as fd
import numpy as np
import pytest
from common import perturbed_grid, relative_error
from elasticity import known_solution
from sample_meshes import box, build, polynomial
from spaces import Space

from finat_glue import ConvergenceStudy
from finat_glue.curvature import edge_endpoints, edge_lengths, metric_from_edge_lengths
from finat_glue.structures import Solid, solve_solid
from finat_glue.structures.solid.equations import SOLVERS


def assert_ranks_agree(compute):
    assert fd.COMM_WORLD.size > 1
    assert compute(fd.COMM_WORLD) == pytest.approx(compute(fd.COMM_SELF), rel=1e-9, abs=0)


@pytest.mark.parallel(3)
def test_elasticity():
    def compute(comm):
        body, stress = known_solution(perturbed_grid(2, 4, comm), 1, 2)
        errors = [relative_error(stress, solve_solid(body, 2).stress, 2)]
        mesh = box(2, 4, comm=comm)
        load = fd.Constant([1, 3])
        bar = Solid(mesh, 2, 1, clamped=(1,), loaded=(2,), traction=load)
        return errors + [solve_solid(bar, 2, each).readings()["compliance"] for each in SOLVERS]

    assert_ranks_agree(compute)


@pytest.mark.parallel(3)
def test_interpolation_with_a_new_pullback():
    def compute(comm):
        mesh = perturbed_grid(3, 2, comm)
        space = Space(3, 2, 1, 0)
        u = polynomial(space, mesh, 2)
        return fd.errornorm(
            u, fd.Function(build(space, mesh, 1, variant="integral(1)")).interpolate(u)
        )

    assert_ranks_agree(compute)


@pytest.mark.parallel(3)
def test_curvature():
    assert_ranks_agree(
        lambda comm: [
            fd.norm(curvature.lift(perturbed_grid(dim, 4, comm), 1, 1)[1]) for dim in (2, 3)
        ]
    )


@pytest.mark.parallel(3)
def test_edge_lengths_and_a_fault_on_one_rank():
    mesh = perturbed_grid(3, 3)
    ends = edge_endpoints(mesh)
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    g = metric_from_edge_lengths(mesh, lengths)
    assert fd.norm(g - fd.Identity(3)) < 1e-12
    assert np.allclose(edge_lengths(g), lengths)
    if mesh.comm.rank == 2:
        lengths[0] = 9
    with pytest.raises(ValueError, match="of rank 2"):
        metric_from_edge_lengths(mesh, lengths)


@pytest.mark.parallel(3)
def test_a_study_is_written_once_and_fails_on_all_ranks(tmp_path, capsys):
    comm = fd.COMM_WORLD
    folder = comm.bcast(tmp_path) / "out"
    study = ConvergenceStudy("Title", folder)
    study.add(size=1, stress=1 + comm.rank, save=lambda path: (path / str(comm.rank)).touch())
    assert bool(capsys.readouterr().out) == (comm.rank == 0)
    comm.barrier()
    assert (folder / "convergence.csv").read_text().splitlines()[1:] == ["1,1,nan"]
    assert {"0", "1", "2"} < {path.name for path in folder.iterdir()}
    with pytest.raises(ValueError, match="cannot use"):
        ConvergenceStudy(folder=folder / "0")

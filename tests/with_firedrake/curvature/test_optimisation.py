"""Metrics inside an optimiser."""

import firedrake as fd
import numpy as np
import prescribed_curvature
import pyadjoint
import pytest
import scipy.linalg
from firedrake.adjoint import Control, ReducedFunctional
from sample_meshes import at_vertices, box, random_function

from finat_glue import DoubleFormSpace, Metric
from finat_glue.curvature import (
    check_metric,
    largest_step,
    lift_curvature,
    metric_from_parameters,
    regge_action,
)


def flat(mesh, scale=1):
    return fd.Function(DoubleFormSpace(mesh, 1, 1, 1, 0)).interpolate(
        fd.Constant(scale * np.eye(2))
    )


def lifting(g, **options):
    V = DoubleFormSpace(g.function_space().mesh(), 1, 0, 0, 0)
    return lift_curvature(g, V, **options) ** 2 * fd.dx


def reduced(form_of, g):
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            return ReducedFunctional(fd.assemble(form_of(g)), Control(g))
        finally:
            pyadjoint.pause_annotation()


CALLS = {
    "lifting": lifting,
    "boundary": lambda g: lifting(flat(g.function_space().mesh()), boundary_metric=g),
    "action": regge_action,
    "Metric": lambda g: Metric(g).volume_density * fd.dx(degree=2),
    "check_metric": lambda g: check_metric(g) or g**2 * fd.dx,
}


@pytest.mark.parametrize("name", CALLS)
def test_a_replay_checks_what_a_direct_call_does(name):
    mesh = box(2)
    functional = reduced(CALLS[name], flat(mesh))
    bad = flat(mesh, -1)
    with pytest.raises(ValueError, match="not symmetric positive definite") as direct:
        CALLS[name](bad)
    for _ in range(2):
        with pytest.raises(ValueError) as replayed:
            functional(bad)
        assert str(replayed.value) == str(direct.value)
        assert functional(flat(mesh, 2)) == pytest.approx(fd.assemble(CALLS[name](flat(mesh, 2))))
        functional.optimize_tape()


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_largest_step_is_an_eigenvalue(scale):
    mesh = box(2)
    g = flat(mesh)
    direction = random_function(g.function_space())
    direction.dat.data[:] *= scale
    # At degree 1 the vertices decide.
    lowest = min(
        scipy.linalg.eigvalsh(d)[0] for d in at_vertices(direction, mesh).reshape(-1, 2, 2)
    )
    assert 0.989 < largest_step(g, direction, limit=1e12) * -lowest <= 1
    assert largest_step(g, flat(mesh, scale)) == 2
    with pytest.raises(ValueError, match="not symmetric positive definite"):
        largest_step(flat(mesh, -1), direction)
    with pytest.raises(ValueError, match="limit must be positive and finite"):
        largest_step(g, direction, limit=np.inf)


def test_an_optimiser_that_leaves_the_metrics_is_told_the_way_out():
    with pytest.raises(ValueError, match=r"not symmetric positive .* metric_from_parameters"):
        pyadjoint.minimize(reduced(CALLS["Metric"], flat(box(2))))


def test_newtons_method_converges_at_second_order():
    errors = []
    for boxes in (8, 16):
        x, y = fd.SpatialCoordinate(mesh := box(2, boxes))
        bump = fd.Constant(1) * fd.sin(np.pi * x) * fd.sin(np.pi * y)
        V = fd.FunctionSpace(mesh, "CG", 1)
        K = -2 * np.pi**2 * bump * fd.exp(2 * bump)
        u, steps = prescribed_curvature.newton(V, K)
        errors.append(fd.errornorm(fd.exp(-2 * bump), u))
        assert steps < 10
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


def test_all_parameters_give_a_metric():
    mesh = box(2)
    parameters = random_function(fd.TensorFunctionSpace(mesh, "CG", 1, symmetry=True))
    pair = [metric_from_parameters(parameters, signature=s) for s in ("riemannian", "lorentzian")]
    values = at_vertices(fd.as_tensor([parameters, *pair]), mesh).reshape(-1, 3, 2, 2)
    volumes = np.exp(np.trace(values[:, 0], axis1=1, axis2=2))
    assert np.allclose(np.linalg.det(values[:, 1:]), np.outer(volumes, [1, -1]))
    assert np.linalg.eigvalsh(values[:, 1]).min() > 0
    for bad in (flat(mesh), parameters[0, :]):
        with pytest.raises(ValueError, match="must be continuous, with shape"):
            metric_from_parameters(bad)


@pytest.mark.parallel(3)
def test_a_replay_fails_on_all_ranks():
    functional = reduced(lifting, flat(mesh := box(2)))
    bad = flat(mesh)
    bad.dat.data[:] *= -1 if mesh.comm.rank == 2 else 1
    with pytest.raises(ValueError, match="not symmetric positive definite"):
        functional(bad)


@pytest.mark.parallel(2)
def test_the_example_converges():
    (row,) = prescribed_curvature.main(["--refinements", "0"]).rows
    assert row["misfit_left"] < 1e-3

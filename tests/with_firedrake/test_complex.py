"""What a complex Firedrake must do. With a real one, only the wave and TSFC's complex mode run."""

import elasticity
import firedrake as fd
import numpy as np
import plate
import pytest
import stokes
import tsfc
import waves
from firedrake.utils import complex_mode
from programs import ROOT
from sample_meshes import box, distance, sphere
from ufl.algorithms.check_arities import ArityMismatch

from fiat_doubleforms import GlobalSpace, kuhn_grid
from fiat_doubleforms import lift_curvature as lift_in_numpy
from finat_glue import (
    DoubleFormField,
    DoubleFormSpace,
    SimplexMesh,
    curvature,
    from_global_space,
    solver_options,
    to_global_space,
)

HYBRID_ITERATIVE = solver_options("hybrid-iterative")
Z = 1 - 2j if complex_mode else 1.0

HYBRID = solver_options("hybrid")


def compile_as_complex(form):
    parameters = {"scalar_type": np.dtype(complex), "scalar_type_c": "double complex"}
    return tsfc.compile_form(form, parameters=parameters)


CONFORMING = solver_options("conforming")


def test_the_wave_compiles_in_complex_mode():
    W = waves.mixed_space(box(2), 1)
    V = W[1].collapse()
    a, L = waves.equations(W, fd.Function(V), *map(fd.Constant, (1, 2, 3)))
    for form in (a, L):
        for kernel in compile_as_complex(form):
            assert kernel.arguments[0].loopy_arg.dtype.numpy_dtype.kind == "c"
    with pytest.raises(ArityMismatch):
        compile_as_complex(fd.TestFunction(V)[0] * fd.dx)


def test_wave_converges():
    damping = "0.2" if complex_mode else "0"
    last = waves.main(["--damping", damping, "--frequency", "4", "--refinements", "2"]).rows[-1]
    assert last["stress_rate"] == pytest.approx(2, abs=0.15)
    assert last["displacement_rate"] == pytest.approx(3, abs=0.15)
    with pytest.raises(ValueError, match="positive" if complex_mode else "--complex"):
        waves.main(["--frequency", "0"] if complex_mode else [])


# The tests of the real build cover the rest already, so it does not collect them.
if complex_mode:

    @pytest.mark.parallel([1, 3])
    @pytest.mark.parametrize(
        ("modulus", "frequency", "parameters"), [(Z, 3, HYBRID), (1, 0, HYBRID_ITERATIVE)]
    )
    def test_hybridisation(modulus, frequency, parameters):
        W = waves.mixed_space(box(2, 4), 2)
        x = fd.SpatialCoordinate(W[0].mesh())
        held = fd.as_vector([Z * x[1] ** 2, 1j * x[0]])
        a, L = waves.equations(W, held, *map(fd.Constant, (frequency, modulus, 2 * modulus)))
        ours = fd.Function(W)
        expected = fd.Function(W)
        for w, options in ((ours, parameters), (expected, CONFORMING)):
            bc = fd.DirichletBC(W.sub(1), held, "on_boundary")
            fd.solve(a == L, w, bcs=bc, solver_parameters=options)
        assert distance(ours, expected) < 1e-8 * abs(fd.norm(expected))

    def test_examples():
        assert plate.main(["--refinements", "2"]).rows[-1]["centre_deflection"] == pytest.approx(
            0.00126532, rel=1e-3
        )
        flow = stokes.main(["--dim", "2", "--refinements", "2"]).rows[-1]
        assert flow["velocity_rate"] == pytest.approx(1, abs=0.15)
        options = "--clamped 1 --loaded 8 --traction 1 0 --poisson 0 --solver hybrid"
        path = ROOT / "tests" / "data" / "meshes" / "facet_in_two_groups.msh"
        (row,) = elasticity.main(["--mesh", str(path), *options.split()]).rows
        assert row["max_von_mises"] == pytest.approx(1)

    @pytest.mark.parametrize(
        ("operator", "power"),
        [
            (lambda form: form.hodge_star(fd.as_matrix([[2, 1, 0], [1, 3, 0], [0, 0, 1]])), 1),
            (lambda form: form.derivative_left().derivative_right(), 1),
            (lambda form: form.double_wedge(form).hodge_star(), 2),
        ],
    )
    def test_operators_conjugate_nothing(operator, power):
        V = DoubleFormSpace(box(3, 1), 2, 1, 1, 0)
        real = fd.Function(V)
        turned = fd.Function(V)
        real.dat.data[:] = np.random.default_rng(0).normal(size=V.dim())
        turned.assign(Z * real)
        expected, found = (operator(DoubleFormField(f)).proxy() for f in (real, turned))
        assert distance(found, Z**power * expected) < 1e-12 * abs(fd.norm(expected))

    def test_gauss_bonnet_and_its_variation():
        mesh = sphere(0)
        x = fd.SpatialCoordinate(mesh)
        V = fd.FunctionSpace(mesh, "CG", 1)
        g = fd.Function(DoubleFormSpace(mesh, 1, 1, 1, 0)).interpolate((3 + x[0]) * fd.Identity(3))
        total = fd.assemble(curvature.curvature_form(g, fd.TestFunction(V), quadrature_degree=12))
        assert total.dat.data.sum() == pytest.approx(4 * np.pi)
        K = curvature.lift_curvature(g, V, quadrature_degree=12)
        density = K * curvature.volume_density(g)
        assert fd.assemble(density * fd.dx(degree=12)) == pytest.approx(4 * np.pi)

    @pytest.mark.parallel([1, 2])
    def test_four_dimensions(tmp_path):
        grid = kuhn_grid(4, [2, 1, 1, 1], perturbation=0.05)
        mesh = SimplexMesh(grid, name="box")
        G = GlobalSpace(grid, 1, 1, 1, 0)
        W = GlobalSpace(grid, 0, 2, 2, 0)
        metric = G.interpolate(lambda x: np.eye(4) + x[:, :, None] * x[:, None, :] / 4)
        g = from_global_space(G, metric, DoubleFormSpace(mesh, 1, 1, 1, 0))
        Q = curvature.lift_curvature(g, DoubleFormSpace(mesh, 0, 2, 2, 0), quadrature_degree=4)
        expected = Z * lift_in_numpy(G, metric, W, quadrature_degree=4)
        assert to_global_space(g, G).dtype == float
        Q *= Z
        with fd.CheckpointFile(mesh.comm.bcast(str(tmp_path / "Q.h5")), "w") as file:
            file.save_function(Q, name="Q")
        with fd.CheckpointFile(file.filename, "r") as file:
            loaded = file.load_function(file.load_mesh("box"), "Q")
        assert np.allclose(to_global_space(loaded, W), expected)
        point = [0.1, 0.2, 0.3, 0.45]
        assert np.allclose(from_global_space(W, expected, Q.function_space())(point), Q(point))

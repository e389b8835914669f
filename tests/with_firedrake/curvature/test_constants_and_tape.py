"""Constant metrics, the Regge action below four dimensions, the adjoint tape and complex mode."""

import firedrake as fd
import numpy as np
import pytest
import tsfc
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
    taylor_test,
)
from sample_meshes import box, curved, random_function

from finat_glue import DoubleFormSpace
from finat_glue.curvature import (
    curvature_form,
    edge_lengths,
    forms,
    incompatibility_form,
    lengths,
    lift_curvature,
    lifting,
    regge_action,
    ricci_curvature,
    scalar_curvature,
    volume_density,
)
from finat_glue.metric import taped_checks as checks

MATRIX = [[2.0, 0.5], [0.5, 1.0]]


def bumpy_metric(mesh):
    x = fd.SpatialCoordinate(mesh)
    V = DoubleFormSpace(mesh, 1, 1, 1, 0)
    return fd.Function(V).interpolate((1 + x[0] * x[1] ** 2 / 4) * fd.Identity(len(x)))


@pytest.mark.parametrize(
    "make", [lambda: fd.Identity(2), lambda: fd.Constant(MATRIX)], ids=["Identity", "Constant"]
)
def test_a_constant_metric_is_the_same_as_its_interpolant(make):
    mesh = box(2)
    constant = make()
    V = DoubleFormSpace(mesh, 1, 0, 0, 0)
    g = fd.Function(bumpy_metric(mesh).function_space()).interpolate(constant)
    bumpy = bumpy_metric(mesh)
    found, expected = (
        fd.assemble(curvature_form(each, fd.TestFunction(V))) for each in (constant, g)
    )
    assert np.allclose(found.dat.data, expected.dat.data, atol=1e-13)
    assert found.dat.data.sum() == pytest.approx(2 * np.pi)
    found, expected = (lift_curvature(bumpy, V, boundary_metric=each) for each in (constant, g))
    assert np.allclose(found.dat.data, expected.dat.data, atol=1e-11)
    flat = lift_curvature(constant, V, boundary_metric=constant)
    assert fd.norm(scalar_curvature(constant, flat)) < 1e-12
    with pytest.raises(ValueError, match="names no mesh"):
        volume_density(constant)


def test_the_identity_on_curved_and_embedded_meshes():
    sphere = fd.UnitIcosahedralSphereMesh(1)
    for mesh, euler in ((curved(2), 1), (sphere, 2)):
        V = DoubleFormSpace(mesh, 1, 0, 0, 0)
        identity = fd.Identity(mesh.geometric_dimension)
        functional = fd.assemble(curvature_form(identity, fd.TestFunction(V)))
        assert functional.dat.data.sum() == pytest.approx(2 * np.pi * euler)
    # The trace in space is S only if the Ricci tensor has no normal part.
    ricci = ricci_curvature(identity, lift_curvature(identity, V))
    assert fd.assemble(fd.tr(ricci) * fd.dx) == pytest.approx(8 * np.pi)


def test_the_regge_action_is_topological_in_2d():
    assert fd.assemble(regge_action(bumpy_metric(box(2)))) == pytest.approx(4 * np.pi, abs=1e-9)


def test_the_regge_action_varies_by_the_einstein_tensor_in_3d():
    """The Einstein tensor is minus the curvature functional, with the boundary terms too."""
    g = bumpy_metric(box(3, 1))
    gradient = fd.assemble(fd.derivative(regge_action(g, quadrature_degree=11), g))
    functional = fd.assemble(curvature_form(g, fd.TestFunction(g.function_space())))
    assert np.allclose(gradient.dat.data, functional.dat.data, rtol=0, atol=1e-9)
    assert abs(functional.dat.data).max() > 1


@pytest.fixture
def tape():
    continue_annotation()
    with set_working_tape():
        yield
    pause_annotation()


def test_the_lifting_passes_a_taylor_test(tape):
    mesh = box(2)
    V = DoubleFormSpace(mesh, 1, 0, 0, 0)
    g = bumpy_metric(mesh)
    control = Control(g)
    lifted = lift_curvature(g, V, bcs=fd.DirichletBC(V, 1, 1), boundary_metric=g)
    functional = ReducedFunctional(fd.assemble(lifted**2 * fd.dx), control)
    pause_annotation()
    direction = random_function(g.function_space())
    direction.dat.data[:] *= 1e-3
    assert taylor_test(functional, g, direction) == pytest.approx(2, abs=0.02)


def test_a_shape_derivative_of_the_curvature_passes_a_taylor_test(tape):
    mesh = box(2)
    shift = fd.Function(mesh.coordinates.function_space())
    control = Control(shift)
    mesh.coordinates.assign(mesh.coordinates + shift)
    x, y = fd.SpatialCoordinate(mesh)
    total = fd.assemble(curvature_form((1 + x * y / 4) * fd.Identity(2), x, quadrature_degree=4))
    functional = ReducedFunctional(total, control)
    pause_annotation()
    direction = random_function(shift.function_space())
    direction.dat.data[:] *= 1e-2
    assert taylor_test(functional, shift, direction) == pytest.approx(2, abs=0.05)


def test_the_forms_compile_in_complex_mode(monkeypatch):
    mesh = box(2)
    V = DoubleFormSpace(mesh, 1, 0, 0, 0)
    g = bumpy_metric(mesh)
    assembled = []
    for module in (checks, lengths):
        monkeypatch.setattr(module, "assemble", lambda F: assembled.append(F) or fd.assemble(F))
    v = fd.TestFunction(V)
    lowest = fd.Function(DoubleFormSpace(mesh, 0, 1, 1, 0))
    edge_lengths(lowest.interpolate(fd.Identity(2)))
    gradient = fd.derivative(regge_action(lowest), lowest)
    u = fd.TrialFunction(lowest.ufl_function_space())
    for form in (
        fd.derivative(curvature_form(g, v), g),
        forms.tested_on_the_boundary(
            forms.admitted(g, v, None, "riemannian", boundary_only=True), v
        ),
        incompatibility_form(fd.TrialFunction(g.function_space()), v),
        gradient,
        fd.replace(fd.derivative(gradient, lowest, u), {u: fd.conj(u)}),
        lifting.Product(V, g, fd.det(g), 2).form(fd.TrialFunction(V)),
        # A check, the lengths, and the check on the boundary.
        *assembled[:2],
        assembled[-1],
    ):
        (kernel,) = tsfc.compile_form(form, parameters={"scalar_type": np.dtype(complex)})
        assert kernel.ast.default_entrypoint.args[0].dtype.is_complex()

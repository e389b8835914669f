"""Dual norms, against exact values."""

import doctest
from math import pi, prod

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, inner
from sample_meshes import curved

from finat_glue import DoubleFormSpace, UnitTesseractMesh, dual_norm
from finat_glue.complexes import dual_norms


def scalar_test(mesh, degree):
    return fd.TestFunction(fd.FunctionSpace(mesh, "CG", degree))


def plate_load(mesh, degree):
    """Return Δ²w for the clamped w = Π x²(1 - x)², and its norm, which is that of w's Hessian."""
    w = prod(x**2 * (1 - x) ** 2 for x in fd.SpatialCoordinate(mesh))
    load = fd.Function(fd.FunctionSpace(mesh, "CG", degree))
    # These are the integrals of the squares of one factor and of its two derivatives.
    value, slope, bend = np.array([1 / 630, 2 / 105, 4 / 5])
    dim = mesh.topological_dimension
    squared = dim * bend * value ** (dim - 1) + dim * (dim - 1) * slope**2 * value ** (dim - 2)
    return load.interpolate(fd.div(fd.grad(fd.div(fd.grad(w))))), squared**0.5


def test_the_docstring():
    result = doctest.testmod(dual_norms)
    assert result.attempted
    assert not result.failed


@pytest.mark.parallel([1, 3])
def test_a_clamped_plate_in_any_units():
    mesh = fd.UnitSquareMesh(16, 16)
    load, exact = plate_load(mesh, 3)
    form = load * scalar_test(mesh, 3) * dx
    norms = [dual_norm(form, order) for order in (1, 2)]
    assert norms[1] == pytest.approx(exact, rel=1e-4)
    mesh.coordinates.dat.data[:] *= 1e-6
    scaled = [dual_norm(fd.assemble(form), order) * 1e6 ** (order + 1) for order in (1, 2)]
    assert scaled == pytest.approx(norms, rel=1e-9)
    load.assign(0)
    assert dual_norm(form, 2) == 0


def test_a_regge_test_space_in_3d():
    matrix = np.array([[1, 2, 0], [0, -1, 3], [1, 1, 2]])
    errors = []
    for boxes in (3, 6):
        mesh = fd.UnitCubeMesh(boxes, boxes, boxes)
        load, exact = plate_load(mesh, 2)
        test = fd.TestFunction(DoubleFormSpace(mesh, 2, 1, 1, 0))
        norm = dual_norm(load * inner(fd.Constant(matrix), test) * dx, 2)
        errors.append(abs(norm / (exact * np.linalg.norm(matrix + matrix.T) / 2) - 1))
    # On these meshes the order is still rising towards 2.
    assert errors[1] < min(0.05, errors[0] / 2**1.5)


def test_curvature_tensors_in_4d():
    mesh = UnitTesseractMesh(2, 2, 2, 2)
    test = fd.TestFunction(DoubleFormSpace(mesh, 1, 2, 2, 0))
    # Bianchi's identity takes away the multiple of the volume form, which is on the antidiagonal.
    matrix = fd.Constant(np.eye(6) + np.fliplr(np.diag([1, -1, 1, 1, -1, 1])))
    # The hat at the centre has the integral 1/16, and its gradient the squared norm 8/4.
    assert dual_norm(inner(matrix, test) * dx, 1) == pytest.approx((6 / 2) ** 0.5 / 16)


@pytest.mark.parametrize(
    ("space", "value", "size"),
    [
        (lambda mesh: DoubleFormSpace(mesh, 2, 1, 0, 0, trimmed="left"), [3, 4], 5),
        (lambda mesh: fd.TensorFunctionSpace(mesh, "CG", 1, symmetry=True), [[1, 4], [0, 4]], 5),
    ],
)
def test_other_test_spaces_of_the_same_full_degree(space, value, size):
    mesh = fd.UnitSquareMesh(3, 3)
    form = inner(fd.Constant(value), fd.TestFunction(space(mesh))) * dx
    assert dual_norm(form, 1) == pytest.approx(size * dual_norm(scalar_test(mesh, 1) * dx, 1))


@pytest.mark.parallel([1, 3])
def test_a_mesh_with_no_boundary():
    mesh = fd.PeriodicUnitSquareMesh(12, 12)
    v = scalar_test(mesh, 3)
    wave = fd.Function(v.function_space()).interpolate(fd.sin(2 * pi * mesh.coordinates[0]))
    assert dual_norm(wave * v * dx, 1) == pytest.approx(0.5**0.5 / (2 * pi), rel=1e-4)
    wave += 1
    with pytest.raises(ValueError, match=r"finite only if F\(1\) = 0, and here its size is 1\."):
        dual_norm(wave * v * dx, 1)


def test_bad_input():
    mesh = fd.UnitSquareMesh(2, 2)
    v = scalar_test(mesh, 3)
    V = v.function_space()
    broken = fd.Function(V).assign(np.nan)
    regge = fd.TestFunction(DoubleFormSpace(curved(2), 1, 1, 1, 0))
    cases = [
        ("order must be 1 or 2", v * dx, 0),
        ("order must be an integer", v * dx, 1.5),
        ("a test function and no trial function", fd.TrialFunction(V) * v * dx, 1),
        ("a test function and no trial function", broken, 1),
        ("not of a mixed one", fd.TestFunctions(V * V)[0] * dx, 1),
        ("polynomials of degree 1", fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * dx, 1),
        ("polynomials of degree 2", scalar_test(fd.UnitCubeMesh(1, 1, 1), 1) * dx, 2),
        ("Morley", fd.TestFunction(fd.FunctionSpace(mesh, "Morley", 2)) * dx, 2),
        ("On curved cells", fd.tr(regge) * dx, 1),
        ("NaN", broken * v * dx, 1),
    ]
    for message, form, order in cases:
        with pytest.raises(ValueError, match=message):
            dual_norm(form, order)

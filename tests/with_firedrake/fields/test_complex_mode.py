"""In complex mode, TSFC wants a test function conjugated once and a trial function never."""

import firedrake as fd
import numpy as np
import pytest
import tsfc
from sample_meshes import box, sphere

from finat_glue import DoubleFormField, DoubleFormSpace, Metric


def assert_compiles(form):
    kernels = tsfc.compile_form(form, parameters={"scalar_type": np.dtype(complex)})
    assert kernels
    assert all(kernel.ast.default_entrypoint.args[0].dtype.is_complex() for kernel in kernels)


def test_the_calculus_is_sesquilinear():
    mesh = box(2)
    V = DoubleFormSpace(mesh, 1, 1, 1, 0)
    m = Metric(fd.Function(V).interpolate(fd.Identity(2)))
    W = fd.VectorFunctionSpace(mesh, "CG", 2)
    u, v = fd.TrialFunction(W), fd.TestFunction(W)
    phi, psi = (DoubleFormField(each, 0, 1) for each in (u, v))
    inside = (
        m.inner(m.laplacian(u), m.raise_index(v))
        + m.inner(m.divergence(u, upper=0), m.trace(m.covariant_derivative(v)))
        + phi.derivative_left(m).contraction(m).inner(psi.codifferential_right(m), m)
        + fd.inner(phi.hodge_star(m).proxy(), psi.transpose().tensor())
    )
    on_facets = fd.inner(phi.trace().proxy(), m.second_fundamental_form * v + v[0] * m.facet_normal)
    assert_compiles(
        inside * m.volume_density * fd.dx(degree=1) + on_facets * m.facet_density * fd.ds(degree=1)
    )


@pytest.mark.quick
def test_double_forms_on_a_surface_are_sesquilinear():
    V = DoubleFormSpace(sphere(0), 1, 1, 0, 0)
    phi, psi = (DoubleFormField(each(V)) for each in (fd.TrialFunction, fd.TestFunction))
    curls = phi.derivative_left().inner(psi.derivative_left())
    assert_compiles((curls + phi.trace().inner(psi.trace())) * fd.ds(degree=1))

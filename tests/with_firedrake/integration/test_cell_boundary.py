"""The integral over each cell's boundary, against dS and ds."""

import firedrake as fd
import pytest
from gmsh_files import STORED
from sample_meshes import box, curved, random_function, sphere, unstructured

from finat_glue import DoubleFormSpace, ds_cell, read_gmsh


@pytest.mark.parametrize(
    "make_mesh",
    [
        lambda: unstructured(1),
        pytest.param(lambda: unstructured(2), marks=pytest.mark.quick),
        lambda: unstructured(3),
        lambda: curved(2),
        sphere,
    ],
    ids=["1D", "2D", "3D", "curved", "surface"],
)
def test_equals_the_facet_integrals(make_mesh):
    mesh = make_mesh()
    n = fd.FacetNormal(mesh)
    f = random_function(fd.VectorFunctionSpace(mesh, "DG", 1))
    flat = mesh.is_piecewise_linear_simplex_domain()
    work = fd.dot(f, n) * fd.dot(f, f) * (fd.FacetArea(mesh) if flat else 1)
    options = {} if flat else {"degree": 6}
    expected = fd.assemble(2 * fd.avg(work) * fd.dS(**options) + work * fd.ds(**options))
    assert fd.assemble(work * ds_cell(**options)) == pytest.approx(expected, rel=1e-12)


def test_groups_and_sums_of_measures():
    mesh = read_gmsh(STORED / "cells_in_two_groups_22.msh")
    flux = fd.dot(fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh))
    assert fd.assemble(flux * ds_cell(3)) == pytest.approx(2)
    assert fd.assemble(flux * (ds_cell((3, 5)) + fd.ds)) == pytest.approx(8)


def test_couples_no_neighbours():
    mesh = box(2)
    V = fd.FunctionSpace(mesh, "DG", 0)
    n = fd.FacetNormal(mesh)
    matrix = fd.assemble(fd.TrialFunction(V) * fd.TestFunction(V) * n[0] ** 2 * ds_cell).petscmat
    assert matrix.getInfo()["nz_used"] == V.dim()


def test_bad_integrands_are_refused():
    mesh = box(2)
    f = fd.Function(DoubleFormSpace(mesh, 1, 0, 0, 0))
    for integrand, measure, message in (
        (fd.jump(f), ds_cell, "one cell at a time"),
        (fd.MaxFacetEdgeLength(box(3, 1)), ds_cell, "no MaxFacetEdgeLength"),
        (fd.Function(fd.FunctionSpace(mesh, "HDivT", 0)), ds_cell, "trace element"),
        (f, ds_cell(scheme="KMV"), "no scheme"),
        (1, ds_cell(fd.UnitSquareMesh(1, 1, quadrilateral=True)), "needs simplices"),
    ):
        with pytest.raises(ValueError, match=message):
            integrand * measure

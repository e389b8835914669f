"""Importing the package changes nothing for other elements."""

import sys
from types import SimpleNamespace

import pytest
from programs import run

from finat_glue import patches

SCRIPT = """
import sys, tempfile
from firedrake import *
import tsfc
from firedrake.mg.kernels import _make_element_key
if sys.argv[1] == "with":
    import finat_glue

mesh = UnitIcosahedralSphereMesh(0, degree=2)
for family, degree in [("Regge", 0), ("HHJ", 0), ("RT", 1), ("DG", 0)]:
    V = FunctionSpace(mesh, family, degree)
    element, f, v = V.ufl_element(), Function(V), TestFunction(V)
    print(element.is_cellwise_constant(), repr(element.pullback))
    print(_make_element_key(V.finat_element))
    form = inner(f, v) * ds + inner(grad(f), grad(v)) * dx(mesh) + inner(f, v) * dx
    print([(k.flop_count, k.active_domain_numbers) for k in tsfc.compile_form(form)])
    print(tsfc.ufl_utils.hash_expr(tsfc.driver.apply_mapping(f, element, mesh)))

flat = UnitSquareMesh(1, 1)
mesh = Mesh(Function(VectorFunctionSpace(flat, "CG", 2)).interpolate(flat.coordinates))
mesh.coordinates.dat.data[:] += mesh.coordinates.dat.data[:, ::-1] ** 2 / 5
with tempfile.TemporaryDirectory() as folder:
    with CheckpointFile(folder + "/f.h5", "w") as file:
        file.save_function(Function(FunctionSpace(mesh, "Regge", 0), name="f").assign(1))
    with CheckpointFile(folder + "/f.h5", "r") as file:
        print(file.load_function(file.load_mesh(mesh.name), "f").dat.data.round(10))
"""


def test_other_elements_behave_as_before():
    before, after = (run(sys.executable, "-c", SCRIPT, word).stdout for word in ("without", "with"))
    assert before.count("Piola()") == 3
    assert after == before


@pytest.mark.parametrize("library", [{}, {"apply_mapping": lambda expression, element: None}])
def test_a_library_that_no_longer_fits_is_refused(library):
    with pytest.raises(ImportError, match=r"tsfc.apply_mapping\(expression, element, domain\)"):
        patches._replace(
            SimpleNamespace(__name__="tsfc", **library), "apply_mapping", patches._apply_mapping
        )

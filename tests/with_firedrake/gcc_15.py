"""The cure for GCC 15. Run this file by name, with OMPI_CC set to it, as .ci/run does."""

import platform
import sys

import firedrake as fd
import pytest
from programs import run

from finat_glue import DoubleFormSpace
from finat_glue.patches.pyop2 import CURE, kernel_compiler

#: Which kernels go wrong depends on the processor that they are compiled for.
FAULTY = {"PYOP2_CFLAGS": "-march=haswell" if platform.machine() == "x86_64" else None}
WITHOUT_THE_CURE = """
import sys
from pyop2.compilation import LinuxGnuCompiler as Gnu
from finat_glue.__main__ import main
Gnu.bugfix_cflags = property(Gnu.bugfix_cflags.fget.__wrapped__)
sys.exit(main())
"""
LATE_IMPORT = """
from firedrake import *
f = RandomGenerator(PCG64(seed=1)).normal(FunctionSpace(UnitSquareMesh(2, 2), "N2curl", 3))
def is_right():
    nodal = Function(VectorFunctionSpace(f.function_space().mesh(), "DG", 3)).interpolate(f)
    return norm(nodal - f) < 1e-10
print(is_right())
import finat_glue
print(is_right())
"""


def test_this_is_the_compiler():
    assert "version 15" in str(kernel_compiler())
    assert CURE in kernel_compiler().cflags


def test_the_check_fails_without_the_cure_and_passes_with_it_on_the_same_cache(tmp_path):
    failed = run(
        sys.executable, "-c", WITHOUT_THE_CURE, status=1, PYOP2_CACHE_DIR=tmp_path, **FAULTY
    ).stdout
    assert "FAILED  interpolation on triangles" in failed
    assert f"PYOP2_CFLAGS={CURE}" in failed
    passed = run(sys.executable, "-m", "finat_glue", PYOP2_CACHE_DIR=tmp_path, **FAULTY).stdout
    assert passed.endswith("This installation works.\n")


def test_kernels_from_before_the_import_are_not_used():
    assert run(sys.executable, "-c", LATE_IMPORT, **FAULTY).stdout.split() == ["False", "True"]


def test_multigrid_on_an_oriented_surface_compiles():
    meshes = fd.MeshHierarchy(fd.UnitIcosahedralSphereMesh(0), 1)
    for mesh in meshes:
        mesh.init_cell_orientations(fd.SpatialCoordinate(mesh))
    coarse, fine = (fd.Function(DoubleFormSpace(m, 1, 1, 0, 0, rotate="left")) for m in meshes)
    size = fd.norm(coarse.interpolate(fd.as_vector([1, 2, 3])))
    assert fd.norm(fd.inject(fd.prolong(coarse, fine), coarse)) == pytest.approx(size, rel=0.2)
    assert (
        fd.restrict(
            fine.riesz_representation("l2"), fd.Cofunction(coarse.function_space().dual())
        ).dat.norm
        > 0
    )

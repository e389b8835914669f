"""A script that imports finat_glue and uses nothing of it, in processes of its own."""

import sys

from programs import run

SCRIPT = """
import sys, tempfile
from firedrake import *
import tsfc
if sys.argv[1] == "with":
    import finat_glue

own = UnitSquareMesh(1, 1)
own.facet_groups = own.cell_groups = {"wall": 1}
print(Constant(1) * ds(()), assemble(1 * ds(1, domain=own)), assemble(1 * ds((1, 1), domain=own)))

mesh = UnitIcosahedralSphereMesh(0, degree=2)
for family, degree in [("Regge", 0), ("HHJ", 0), ("RT", 1), ("DG", 0)]:
    V = FunctionSpace(mesh, family, degree)
    element, f, v = V.ufl_element(), Function(V), TestFunction(V)
    print(element.is_cellwise_constant(), repr(element.pullback))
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


def test_other_elements_behave_as_before(forked):
    before, after = (forked(SCRIPT, word).stdout for word in ("without", "with"))
    assert before.count("Piola()") == 3
    assert after == before


EVERYDAY_WORK = """
import sys
from firedrake import *

def work(folder):
    coarse = UnitSquareMesh(3, 3, name="m")
    mesh = MeshHierarchy(coarse, 1)[1]
    V = FunctionSpace(mesh, "CG", 1)
    u, v, marks = Function(V, name="u"), TestFunction(V), Function(FunctionSpace(coarse, "DG", 0))
    for step in range(3):
        u.assign(step)
        u += 1
        F = inner(grad(u), grad(v)) * dx - v * ds(1) + u * v * ds((2, 3))
        solve(F == 0, u, bcs=DirichletBC(V, 1, 4), solver_parameters={"pc_type": "jacobi"})
        u.interpolate(2 * u)
    Submesh(coarse), coarse.refine_marked_elements(marks.assign(1))
    with CheckpointFile(f"{folder}/f.h5", "w") as file:
        file.save_function(u, idx=0)
    with CheckpointFile(f"{folder}/f.h5", "r") as file:
        return norm(file.load_function(file.load_mesh(), "u", idx=0))
"""
ON_ONE_RANK = """
# After adaptive refinement Firedrake hangs at exit, even without us, if ranks collect unevenly.
import gc
gc.disable()
if COMM_WORLD.rank == 0:
    import finat_glue
# Both ranks need the same flags.
from pyop2.compilation import LinuxGnuCompiler
LinuxGnuCompiler.bugfix_cflags = ("-fno-tree-loop-vectorize",)
import faulthandler
faulthandler.dump_traceback_later(120, exit=True)
print(work(sys.argv[1]) > 1)
"""
COUNTED = """
import cProfile, pstats

def calls():
    work(sys.argv[1])
    with cProfile.Profile() as profile:
        work(sys.argv[1])
    return pstats.Stats(profile).total_calls

before = calls()
import finat_glue
print(calls() / before)
"""


def test_no_new_collective_call(tmp_path):
    """Only one rank imports the package, so the other would not answer such a call."""
    script = EVERYDAY_WORK + ON_ONE_RANK
    assert run("mpiexec", "-n", 2, sys.executable, "-c", script, tmp_path).stdout.count("True") == 2


def test_hardly_more_work(tmp_path, forked):
    """Calls are counted, as a clock would differ from run to run. Most are in hashes."""
    assert float(forked(EVERYDAY_WORK + COUNTED, tmp_path).stdout) < 1.05

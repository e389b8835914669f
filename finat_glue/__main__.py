"""Check this installation, on one rank or under mpiexec.

Each check is an identity that holds to round-off if the compiler, MPI and HDF5 do their work.
"""

import argparse
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from itertools import product
from tempfile import TemporaryDirectory

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry
from firedrake.utils import complex_mode
from mpi4py import MPI
from ufl.core.expr import Expr

from finat_glue import DoubleFormSpace, UnitTesseractMesh, ds_cell
from finat_glue.curvature import curvature_form
from finat_glue.patches.pyop2 import CURE, kernel_compiler

TOLERANCE = 1e-9
PACKAGES = ("fiat-doubleforms", "firedrake", "firedrake-fiat", "fenics-ufl", "numpy", "h5py")
KERNELS = (
    "A kernel is wrong, most likely through the C compiler. Run firedrake-clean, and check again "
    f"with PYOP2_CFLAGS={CURE}, or else PYOP2_CFLAGS=-O0. Keep the setting that passes, or choose "
    "another compiler, with OMPI_CC or MPICH_CC. Compute again what was computed here."
)
FILES = (
    "If the kernels are right, then h5py and PETSc may be linked to different HDF5 or MPI "
    "libraries, or the ranks share no folder. Run the check in a folder that all of them can write."
)
SOLVERS = "If the kernels are right, then PETSc may lack MUMPS. Build it with --download-mumps."


def interpolation_on_triangles() -> float:
    """GCC 15 gets some of these wrong, and which ones depends on the processor."""
    mesh = fd.UnitSquareMesh(3, 2)
    kinds = [(1, 0, None), (1, 0, "left"), (1, 1, None)]
    return max(
        _change_by_interpolation(DoubleFormSpace(mesh, degree, p, q, 0, rotate=rotate))
        for degree, (p, q, rotate) in product((2, 3), kinds)
    )


def interpolation_on_tetrahedra() -> float:
    mesh = fd.UnitCubeMesh(1, 1, 2)
    kinds = [(2, 1, 0, 0), (1, 1, 1, 0), (1, 2, 2, 0)]
    return max(_change_by_interpolation(DoubleFormSpace(mesh, *kind)) for kind in kinds)


def gauss_bonnet() -> float:
    mesh = fd.UnitIcosahedralSphereMesh(1)
    x = fd.SpatialCoordinate(mesh)
    g = fd.Function(DoubleFormSpace(mesh, 0, 1, 1, 0)).interpolate((9 + x[0]) * fd.Identity(3))
    return abs(fd.assemble(curvature_form(g, fd.Constant(1))) / (4 * fd.pi) - 1)


def divergence_theorem_in_four_dimensions() -> float:
    mesh = UnitTesseractMesh(1, 1, 1, 1)
    u = _random_field(DoubleFormSpace(mesh, 1, 1, 0, 0))
    inside = fd.assemble(fd.div(u) * fd.dx)
    return abs(fd.assemble(fd.dot(u, fd.FacetNormal(mesh)) * ds_cell) - inside) / abs(fd.norm(u))


def hybridised_solve() -> float:
    mesh = fd.UnitSquareMesh(3, 2)
    W = DoubleFormSpace(mesh, 1, 1, 0, 0, rotate="left") * fd.FunctionSpace(mesh, "DG", 0)
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    state = fd.Function(W)
    a = (fd.inner(u, v) + fd.inner(p, fd.div(v)) + fd.inner(fd.div(u), q)) * fd.dx
    options = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "python"}
    options["pc_python_type"] = "finat_glue.HybridizationPC"
    fd.solve(a == fd.conj(q) * fd.dx, state, solver_parameters=options)
    return _size(fd.div(state.sub(0)) - 1)


def checkpoints() -> float:
    errors = []
    for mesh, degree in ((fd.UnitSquareMesh(3, 2), 3), (UnitTesseractMesh(1, 1, 1, 1), 1)):
        saved = _random_field(DoubleFormSpace(mesh, degree, 1, 0, 0))
        with _shared_folder() as folder:
            with fd.CheckpointFile(f"{folder}/check.h5", "w") as file:
                file.save_function(saved, name="f")
            with fd.CheckpointFile(f"{folder}/check.h5", "r") as file:
                loaded = file.load_function(file.load_mesh(), "f")
        errors.append(abs(_size(loaded) / _size(saved) - 1))
    return max(errors)


CHECKS: dict[Callable[[], float], str] = {
    interpolation_on_triangles: KERNELS,
    interpolation_on_tetrahedra: KERNELS,
    gauss_bonnet: KERNELS,
    divergence_theorem_in_four_dimensions: KERNELS,
    hybridised_solve: SOLVERS,
    checkpoints: FILES,
}


def _random_field(space: WithGeometry) -> fd.Function:
    return fd.RandomGenerator(fd.PCG64(seed=1)).normal(space)


def _size(value: Expr) -> float:
    return abs(fd.assemble(fd.inner(value, value) * fd.dx)) ** 0.5


def _change_by_interpolation(space: WithGeometry) -> float:
    """A field is its own interpolant in the discontinuous polynomials of its degree."""
    field = _random_field(space)
    degree = space.ufl_element().degree()
    polynomials = fd.TensorFunctionSpace(space.mesh(), "DG", degree, shape=space.value_shape)
    return _size(fd.Function(polynomials).interpolate(field) - field) / _size(field)


@contextmanager
def _shared_folder() -> Iterator[str]:
    """Each node of a cluster may have a temporary folder of its own."""
    comm = fd.COMM_WORLD
    is_one_node = len({*comm.allgather(platform.node())}) == 1
    with TemporaryDirectory(dir=None if is_one_node else ".") as folder:
        yield comm.bcast(folder)
        comm.barrier()


def _installation() -> dict[str, str]:
    def release(package: str) -> str:
        try:
            return version(package)
        except PackageNotFoundError:
            return "not installed by pip"

    petsc = ".".join(map(str, fd.PETSc.Sys.getVersion()))
    compiler = kernel_compiler()
    return {
        "Python": platform.python_version(),
        **{package: release(package) for package in PACKAGES},
        "PETSc": f"{petsc}, {'complex' if complex_mode else 'real'}",
        "SLEPc": "yes" if find_spec("slepc4py") else "no",
        "MPI": MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0"),
        "ranks": str(fd.COMM_WORLD.size),
        "compiler": f"{compiler.cc}: {str(compiler).strip('<>')}",
        "flags": " ".join(compiler.cflags),
    }


def main() -> int:
    """Print the installation and a line for each check, and return the exit status."""
    argparse.ArgumentParser("python -m finat_glue", description=__doc__).parse_args()
    say = fd.PETSc.Sys.Print
    for name, value in _installation().items():
        say(f"{name:>16}  {value}")
    say("")
    remedies = []
    for check, remedy in CHECKS.items():
        try:
            error = check()
            passed = error <= TOLERANCE
            outcome = f"error {error:.0e}"
        except Exception as failure:
            passed = False
            outcome = repr(failure.__cause__ or failure)
        say(f"{'ok' if passed else 'FAILED':>6}  {check.__name__.replace('_', ' ')}: {outcome}")
        remedies += [] if passed else [remedy]
    say("", *dict.fromkeys(remedies or ["This installation works."]), sep="\n")
    return int(bool(remedies))


if __name__ == "__main__":
    sys.exit(main())

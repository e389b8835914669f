"""Measurements of Firedrake in four dimensions, and of the NumPy layer beside it."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path

import firedrake as fd
import numpy as np
from jobs import best_seconds, peak_gigabytes, seconds

import fiat_doubleforms
from fiat_doubleforms import GlobalSpace, kuhn_grid
from finat_glue import (
    DoubleFormSpace,
    SimplexMesh,
    UnitTesseractMesh,
    from_global_space,
)
from finat_glue.curvature import curvature_form, lift_curvature

#: That of examples/curvature_4d.py for a metric of degree 2 and a lifting of degree 1.
QUADRATURE_DEGREE = 7


def graph_metric(x: np.ndarray) -> np.ndarray:
    """That example's too, which an older checkout could not import."""
    slope = x - x**3 / 3
    return np.eye(4) + slope[:, :, None] * slope[:, None, :]


def functional(degree: int, boxes: Sequence[int]) -> list[float]:
    """Return the seconds of Firedrake, with the form and the check of the metric, and NumPy."""
    grid = kuhn_grid(4, boxes, perturbation=0.05)
    mesh = SimplexMesh(grid)
    G = GlobalSpace(grid, degree, 1, 1, 0)
    W = GlobalSpace(grid, degree - 1, 2, 2, 0)
    metric = G.interpolate(graph_metric)
    g = from_global_space(G, metric, DoubleFormSpace(mesh, degree, 1, 1, 0))
    test = fd.TestFunction(DoubleFormSpace(mesh, degree - 1, 2, 2, 0))
    return best_seconds(
        lambda: fd.assemble(curvature_form(g, test)),
        lambda: fiat_doubleforms.curvature_functional(G, metric, W),
        repeats=1,
    )


def signatures(dim: int, boxes: int) -> dict[str, list[float]]:
    """Return the seconds of a Lorentzian and a Riemannian functional, with the degrees 2 and 1."""
    mesh = SimplexMesh(kuhn_grid(dim, boxes, upper=[0.3] + [1] * (dim - 1), perturbation=0.05))
    test = fd.TestFunction(DoubleFormSpace(mesh, 1, dim - 2, dim - 2, 0))
    t = mesh.coordinates[0]
    makers = []
    for signature, sign in (("lorentzian", -1), ("riemannian", 1)):
        g = fd.Function(DoubleFormSpace(mesh, 2, 1, 1, 0))
        g.interpolate(fd.Constant(np.diag([sign] + [1] * (dim - 1))) / (1 + t) ** 2)
        makers.append(partial(curvature_form, g, test, signature=signature))
    return {
        "assembly": best_seconds(*(partial(fd.assemble, make()) for make in makers), repeats=3),
        "with the checks": best_seconds(
            *(partial(lambda m: fd.assemble(m()), make) for make in makers), repeats=3
        ),
    }


def mass_operator(boxes: Sequence[int]) -> list[float]:
    """Return the seconds of a product without a matrix, with PETSc's, and with SciPy's."""
    grid = kuhn_grid(4, boxes, perturbation=0.05)
    V = DoubleFormSpace(SimplexMesh(grid), 1, 2, 2, 0)
    mass = fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx
    operators = [fd.assemble(mass, mat_type=kind).petscmat for kind in ("matfree", "aij")]
    matrix = GlobalSpace(grid, 1, 2, 2, 0).mass_matrix()
    vector = np.ones(V.dim())
    products = (partial(A.mult, *A.createVecs()) for A in operators)
    return best_seconds(*products, lambda: matrix @ vector)


def measured(work: Callable[[], int]) -> dict[str, float]:
    """Return the unknowns that `work` returns, its time, and the memory summed over the ranks."""
    before = peak_gigabytes()
    unknowns = []
    comm = fd.COMM_WORLD
    comm.barrier()
    time = max(comm.allgather(seconds(lambda: unknowns.append(work()))))
    peak = comm.allreduce(peak_gigabytes())
    imports = comm.allreduce(before)
    return {
        "unknowns": unknowns[0],
        "seconds": time,
        "peak GB": peak,
        "GB above the imports": peak - imports,
    }


def tesseract(boxes: Sequence[int]) -> dict[str, float]:
    return measured(lambda: DoubleFormSpace(UnitTesseractMesh(*boxes), 1, 2, 2, 0).dim())


def lifting(boxes: Sequence[int]) -> dict[str, float]:
    """Everything from the mesh to the lifted tensor."""

    def work() -> int:
        mesh = UnitTesseractMesh(*boxes)
        x = np.array([list(fd.SpatialCoordinate(mesh))], dtype=object)
        g = fd.Function(DoubleFormSpace(mesh, 2, 1, 1, 0))
        g.interpolate(fd.as_tensor(graph_metric(x)[0].tolist()))
        V = DoubleFormSpace(mesh, 1, 2, 2, 0)
        bcs = fd.DirichletBC(V, 0, "on_boundary")
        lift_curvature(g, V, bcs=bcs, quadrature_degree=QUADRATURE_DEGREE)
        return V.dim()

    return measured(work)


def lifting_3d(boxes: int) -> dict[str, float]:
    """The same with the default quadrature, from the metric on."""
    x = fd.SpatialCoordinate(mesh := SimplexMesh(kuhn_grid(3, boxes, perturbation=0.1)))
    g = fd.Function(DoubleFormSpace(mesh, 2, 1, 1, 0))
    g.interpolate(fd.Identity(3) / (1 + fd.dot(x, x) / 4) ** 2)
    V = DoubleFormSpace(mesh, 1, 1, 1, 0)
    bcs = fd.DirichletBC(V, 0, "on_boundary")
    return measured(lambda: lift_curvature(g, V, bcs=bcs).function_space().dim())


def euler_characteristic(manifold: str, boxes: int) -> float:
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "with_firedrake"))
    return float(getattr(import_module("chern_gauss_bonnet"), f"of_{manifold}")(boxes))

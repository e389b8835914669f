"""The Euler characteristic from a lifted tensor of degree 0, for the tests and the benchmarks."""

import firedrake as fd
import numpy as np
from sample_triangulations import four_sphere

from fiat_doubleforms import GlobalSpace, Triangulation, kuhn_grid
from finat_glue import DoubleFormField, DoubleFormSpace, SimplexMesh, from_global_space
from finat_glue.curvature import lift_curvature, volume_density


def round_sphere(x):
    """The unit sphere's metric, pulled back along the rays from its centre."""
    squares = (x**2).sum(axis=1)[:, None, None]
    return (np.eye(5) - x[:, :, None] * x[:, None] / squares) / squares


def curved_torus(x):
    return np.exp(np.sin(2 * np.pi * x[:, 0]) / 2)[:, None, None] * np.eye(5)


def four_torus(boxes):
    """Long where the metric varies. With a fifth coordinate it shares the sphere's kernels."""
    counts = np.array([boxes, 3, 3, 3])
    grid = kuhn_grid(4, counts, upper=counts / boxes)
    steps = np.rint(boxes * grid.points).astype(int)
    identify = np.ravel_multi_index(tuple(steps.T), counts, mode="wrap")
    return Triangulation(np.pad(grid.points, ((0, 0), (0, 1))), grid.cells, identify=identify)


def pfaffian_integrals(triangulation, metric):
    """Return the integrals of the Pfaffian of the lifted tensor and of its absolute value."""
    mesh = SimplexMesh(triangulation)
    broken = fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced")
    mesh = fd.Mesh(fd.Function(broken).interpolate(mesh.coordinates))
    G = GlobalSpace(triangulation, 1, 1, 1, 0)
    g = from_global_space(G, G.interpolate(metric), DoubleFormSpace(mesh, 1, 1, 1, 0))
    Q = DoubleFormField(lift_curvature(g, DoubleFormSpace(mesh, 0, 2, 2, 0), quadrature_degree=4))
    pfaffian = Q.double_wedge(Q).hodge_star(g).proxy() * volume_density(g) / (8 * np.pi**2)
    by_cell = fd.assemble(
        pfaffian * fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * fd.dx(degree=3)
    )
    return by_cell.dat.data.sum(), abs(by_cell.dat.data).sum()


def of_sphere(boxes):
    return pfaffian_integrals(four_sphere(boxes), round_sphere)[0]


def of_torus(boxes):
    """Relative to the integral of the absolute value, since the torus gets thinner."""
    return np.divide(*pfaffian_integrals(four_torus(boxes), curved_torus))

"""Meshes and fields for the Firedrake tests."""

from functools import cache
from itertools import combinations, pairwise

import exact_forms
import firedrake as fd
import numpy as np
import reference
import ufl
from firedrake.mesh import plex_from_cell_list
from spaces import trace

from finat_glue import DoubleFormSpace


def from_cells(points, cells, comm=fd.COMM_WORLD, **options):
    cells = np.array(cells, dtype=np.int32)
    plex = plex_from_cell_list(cells.shape[1] - 1, cells, np.array(points, dtype=float), comm)
    return fd.Mesh(plex, dim=len(points[0]), comm=comm, **options)


@cache
def unstructured(dim, halvings=0):
    """The unit interval, square or cube, irregularly meshed.

    A halving tiles it with mirrored copies, which keeps the shapes of the cells.
    """
    line = {"vertices": [[0.45], [0], [1], [0.2], [0.8]], "cells": [[3, 1], [3, 0], [4, 0], [4, 2]]}
    data = line if dim == 1 else reference.load(f"mesh_{dim}d")
    points = np.array(data["vertices"])
    cells = np.array(data["cells"])
    for axis in halvings * list(range(dim)):
        cells = np.vstack([cells, cells + len(points)])
        half = points[:, axis] / 2
        points = np.vstack([points, points])
        points[:, axis] = np.append(half, 1 - half)
        _, first, merged = np.unique(
            points.round(12), axis=0, return_index=True, return_inverse=True
        )
        points = points[first]
        cells = merged[cells]
    return from_cells(points, cells)


def moved(mesh, new_position, degree=1, **options):
    x = new_position(fd.SpatialCoordinate(mesh))
    coordinates = fd.VectorFunctionSpace(mesh, "CG", degree, dim=len(x))
    return fd.Mesh(fd.Function(coordinates).interpolate(fd.as_vector(x)), **options)


def box(dim, n=2, **options):
    return (fd.UnitSquareMesh if dim == 2 else fd.UnitCubeMesh)(*[n] * dim, **options)


@cache
def curved(dim):
    return moved(
        box(dim), lambda x: [x[i] + x[(i + 1) % dim] ** 2 / 5 for i in range(dim)], degree=2
    )


def moebius_strip(segments=12):
    angles = np.repeat(np.arange(segments) * 2 * np.pi / segments, 2)
    across = np.tile([-0.3, 0.3], segments)
    radii = 1 + across * np.cos(angles / 2)
    points = np.stack([radii * np.cos(angles), radii * np.sin(angles), across * np.sin(angles / 2)])
    ends = [(2 * i, 2 * i + 1) for i in range(segments)] + [(1, 0)]
    cells = [t for (a, b), (c, d) in pairwise(ends) for t in ([a, b, c], [b, c, d])]
    return from_cells(points.T, cells)


def build(space, mesh, degree, **options):
    return DoubleFormSpace(mesh, degree, *space.pqm, rotate=space.rotate, **options)


def as_ufl(form, mesh, rotate=None):
    entries = exact_forms.proxy(form, fd.SpatialCoordinate(mesh), rotate)
    return fd.as_tensor(entries) if isinstance(entries, list) else ufl.as_ufl(entries)


def polynomial(space, mesh, degree, seed=0):
    return as_ufl(exact_forms.full_form(space, degree, seed), mesh, space.rotate)


def random_function(V, seed=0):
    f = fd.Function(V)
    f.dat.data[:] = np.random.default_rng(seed).normal(size=f.dat.data.shape)
    return f


def at_vertices(expression, mesh):
    """Return the values in each cell at its vertices, with axes (cell, vertex, *value)."""
    element = fd.FiniteElement("DG", mesh.ufl_cell(), 1, variant="equispaced")
    if expression.ufl_shape:
        element = fd.TensorElement(element, shape=expression.ufl_shape)
    f = fd.Function(fd.FunctionSpace(mesh, element)).interpolate(expression)
    nodes = f.cell_node_map().values
    return f.dat.data_ro_with_halos[nodes].reshape(*nodes.shape, *f.ufl_shape)


def distance(first, second, **measure):
    error = first - second
    return abs(fd.assemble(fd.inner(error, error) * fd.dx(**measure))) ** 0.5


def sphere(level=1, degree=1, orientation=None):
    mesh = fd.UnitIcosahedralSphereMesh(level, degree=degree)
    if orientation:
        mesh.init_cell_orientations(orientation * fd.SpatialCoordinate(mesh))
    return mesh


def facet_traces(space, f):
    """Return the jumps of the trace at the vertices of interior facets, and the boundary traces."""
    mesh = f.function_space().mesh()
    sides = {}
    for x, values in zip(at_vertices(mesh.coordinates, mesh), at_vertices(f, mesh), strict=True):
        x = np.round(x, 13)
        for facet in map(list, combinations(np.lexsort(x.T), space.dim)):
            key = tuple(map(tuple, np.round(x[facet], 9)))
            sides.setdefault(key, []).append(
                trace(space, values[facet], x[facet[1:]] - x[facet[0]])
            )
    jumps = [pair[0] - pair[1] for pair in sides.values() if len(pair) == 2]
    return np.array(jumps), np.array([only[0] for only in sides.values() if len(only) == 1])

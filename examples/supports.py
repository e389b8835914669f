"""Whether the supports of a body leave it any rigid motion."""

from itertools import combinations

import numpy as np
from firedrake import (
    FacetNormal,
    Function,
    FunctionSpace,
    Identity,
    Measure,
    MeshGeometry,
    SpatialCoordinate,
    TensorFunctionSpace,
    TestFunction,
    VectorFunctionSpace,
    as_matrix,
    assemble,
    ds,
    dx,
    inner,
    outer,
)
from scipy.linalg import eigh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from study import InputError
from ufl.core.expr import Expr

#: A motion is free if the supports see less than this part of its square.
UNSEEN = 1e-12
#: A round boundary made of facets resists turning only by its corners. Then the normal motion is
#: below the first part of the whole, and its means on the facets below the second part of it.
SLIGHT, OSCILLATING = 0.1, 0.6


def require_held(mesh: MeshGeometry, clamped: tuple[int, ...], sliding: tuple[int, ...]) -> int:
    """Return the number of separate parts, or raise an InputError if one is not held."""
    part, count = _parts(mesh)

    def by_cell(value: Expr, measure: Measure) -> np.ndarray:
        shape = value.ufl_shape
        space = TensorFunctionSpace(mesh, "DG", 0, shape=shape)
        return assemble(
            inner(value, TestFunction(space)) * measure(domain=mesh)
        ).dat.data_ro.real.reshape(-1, *shape)

    def by_part(values: np.ndarray) -> np.ndarray:
        total = np.zeros((count, *values.shape[1:]))
        np.add.at(total, part, values)
        return mesh.comm.allreduce(total)

    x, dim = SpatialCoordinate(mesh), mesh.geometric_dimension
    moments = by_part(by_cell(as_matrix([[1, *x]]), dx)[:, 0])
    centres = moments[:, 1:] / moments[:, :1]
    centre = Function(VectorFunctionSpace(mesh, "DG", 0))
    centre.dat.data[:] = centres[part]
    arm, axes = x - centre, [Identity(dim)[i, :] for i in range(dim)]
    turns = [arm[i] * axes[j] - arm[j] * axes[i] for i, j in combinations(range(dim), 2)]
    motions = as_matrix([list(motion) for motion in axes + turns])
    normal = motions * FacetNormal(mesh)

    is_clamped = np.zeros(count, dtype=bool)
    if clamped:
        is_clamped = by_part(by_cell(as_matrix([[1]]), ds(clamped)))[:, 0, 0] > 0
    slides = np.zeros(count, dtype=bool)
    if sliding:
        fluxes = by_cell(as_matrix([[1, *normal]]), ds(sliding))[:, 0]
        scaled = fluxes[:, 1:] / np.sqrt(np.where(fluxes[:, :1] > 0, fluxes[:, :1], 1))
        means = by_part(scaled[:, :, None] * scaled[:, None, :])
        seen, whole = (
            by_part(by_cell(each, ds(sliding)))
            for each in (outer(normal, normal), motions * motions.T)
        )
        for i in np.flatnonzero(by_part(fluxes[:, 0]) > 0):
            (least, *_), vectors = eigh(seen[i], whole[i])
            mean = vectors[:, 0] @ means[i] @ vectors[:, 0]
            slides[i] = least > UNSEEN and (least > SLIGHT or mean > OSCILLATING * least)

    separate = f"the mesh has {count} parts that share no facet; fuse them in Gmsh if they are one"
    for i in np.flatnonzero(~is_clamped & ~slides)[:1]:
        if count == 1:
            raise InputError("the body can move rigidly; hold it with --clamped or more --sliding")
        place = ", ".join(f"{value:.4g}" for value in centres[i])
        raise InputError(f"the part around ({place}) is not held, and can move rigidly: {separate}")
    return count


def _parts(mesh: MeshGeometry) -> tuple[np.ndarray, int]:
    """Number the sets of cells that facets join, and return the number of each own cell's."""
    size, pairs = mesh.cell_set.total_size, mesh.interior_facets.facet_cell.reshape(-1, 2)
    pairs = pairs[(pairs >= 0).all(axis=1)]
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size))
    count, local = connected_components(links, directed=False)
    local += mesh.comm.exscan(count) or 0
    # A cell of the halo joins its piece here to its piece on the rank that owns it.
    owners = Function(FunctionSpace(mesh, "DG", 0))
    owners.dat.data[:] = local[: mesh.cell_set.size]
    joined = np.unique([local, owners.dat.data_ro_with_halos.real.astype(int)], axis=1)
    joined, total = np.hstack(mesh.comm.allgather(joined)), mesh.comm.allreduce(count)
    links = coo_array((np.ones(joined.shape[1]), tuple(joined)), shape=(total, total))
    count, part = connected_components(links, directed=False)
    return part[local[: mesh.cell_set.size]], count

"""A triangulated surface with an outside."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from firedrake import (
    Function,
    FunctionSpace,
    Jacobian,
    Mesh,
    MeshGeometry,
    SpatialCoordinate,
    VectorFunctionSpace,
    as_vector,
    cross,
)
from pyadjoint import no_annotations, stop_annotating
from ufl.core.expr import Expr

from fiat_doubleforms.elements.cells import Array
from finat_glue.meshes.checks import inspection_of
from finat_glue.structures.parts import Parts
from finat_glue.structures.tape import forbid_controls

#: Relative to the size of a surface, shorter distances are round-off in its file.
NEGLIGIBLE = 1e-6
#: A part whose normals lean away from its centre by less than this has no outside.
BARELY_CURVED = 0.01


class Surface:
    """Orients a mesh of triangles in space, so that its `CellNormal` points outward.

    The outside of a part faces away from its centre. If it is flat or a saddle, that is the side
    towards +z, or else +y or +x.

    Attributes
    ----------
    mesh, size
        The mesh, and the diagonal of its bounding box.
    """

    @no_annotations
    def __init__(self, mesh: MeshGeometry) -> None:
        if mesh.topological_dimension == 3:
            raise ValueError("the mesh is a solid; mesh its middle surface, as with gmsh -2")
        if (mesh.ufl_cell().cellname, mesh.geometric_dimension) != ("triangle", 3):
            raise ValueError(
                "a surface has triangles in space; for a plane mesh use Surface.mapped"
            )
        inspection_of(mesh).require_usable()
        self.mesh = mesh
        self._parts = (parts := Parts(mesh))
        self.size = float(np.linalg.norm(parts.upper.max(axis=0) - parts.lower.min(axis=0)))
        for part in np.flatnonzero(parts.sum(parts.signs == 0))[:1]:
            raise ValueError(
                f"the surface around ({parts.place(part)}) cannot be oriented, as it has only one "
                "side; cut it open along a line"
            )
        sign = Function(FunctionSpace(mesh, "DG", 0))
        J = Jacobian(mesh)
        sign.dat.data[:] = parts.signs * _outward(parts)[parts.of_cell]
        mesh.init_cell_orientations(sign * cross(J[:, 0], J[:, 1]))

    @classmethod
    def mapped(
        cls, plane: MeshGeometry, position: Callable[[Expr, Expr], Sequence[Expr]], degree: int
    ) -> Surface:
        """Return the image of a plane mesh under ``position(x, y)``, with cells of this degree."""
        space = VectorFunctionSpace(plane, "CG", degree, dim=3, variant="equispaced")
        image = as_vector(position(*SpatialCoordinate(plane)))
        with stop_annotating():
            surface = cls(Mesh(Function(space).interpolate(image)))
        forbid_controls(image, surface.mesh)
        return surface


def parts_of(surface: Surface) -> Parts:
    """Return the separate parts of a surface."""
    return surface._parts  # noqa: SLF001


def _outward(parts: Parts) -> Array:
    """Return the factors that turn each part's normals away from its centre, or else upward."""
    a, b, c = parts.corners.swapaxes(0, 1)
    normals = parts.signs[:, None] * np.cross(b - a, c - a)
    areas = np.linalg.norm(normals, axis=1)
    arms = (a + b + c) / 3 - parts.centres[parts.of_cell]
    area = parts.sum(areas)[:, None]
    size = (parts.upper - parts.lower).max(axis=1, keepdims=True)
    leans, spreads = (
        parts.sum(each[:, :, None] * arms[:, None]) / area[:, None]
        for each in (normals, areas[:, None] * arms)
    )
    # On a long part the lean is slight, so each principal axis gets its own scale too.
    squares, axes = np.linalg.eigh(spreads)
    along = np.einsum("pia,pij,pja->pa", axes, leans, axes)
    widths = np.sqrt(3 * squares + (NEGLIGIBLE * size) ** 2)
    overall = (along / size * 2).sum(axis=1)
    by_axis = (along / widths).sum(axis=1)
    candidates = np.column_stack([overall, by_axis, parts.sum(normals)[:, ::-1] / area])
    first = (abs(candidates) > BARELY_CURVED).argmax(axis=1)
    return np.where(candidates[np.arange(parts.count), first] < 0, -1, 1)

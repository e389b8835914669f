"""A triangulated surface as a whole: its parts, its two sides, and whether supports hold it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from firedrake import Function, FunctionSpace, Jacobian, MeshGeometry, cross
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from study import InputError

#: Relative to the size of a surface, shorter distances are round-off in its file.
NEGLIGIBLE = 1e-6
#: A part whose normals lean away from its centre by less than this has no outside.
BARELY_CURVED = 0.01
#: The vertices of each edge of a triangle.
ENDS = np.array([[1, 2], [0, 2], [0, 1]])


class Support(NamedTuple):
    """What is held on a group of edges."""

    group: int
    #: The components of the displacement that vanish.
    axes: tuple[int, ...]
    #: Whether the shell cannot turn about the edges. If it can, it carries no moment there.
    holds_rotation: bool


class Surface:
    """Orients a mesh of triangles in space, so that its `CellNormal` points outward.

    Every rank holds the corners of all cells.
    """

    def __init__(self, mesh: MeshGeometry) -> None:
        self.mesh, self._on_edges = mesh, FunctionSpace(mesh, "CR", 1)
        x, cells = mesh.coordinates, mesh.cell_set.size
        vertices = [x.function_space().finat_element.entity_dofs()[0][i][0] for i in range(3)]
        self._corners = self._gather(
            x.dat.data_ro_with_halos[x.cell_node_map().values[:, vertices]]
        )
        self._edges = self._gather(self._global(self._on_edges.cell_node_map().values))
        self._is_inside = np.bincount(self._edges.ravel())[self._edges] == 2
        self.size = np.linalg.norm(np.ptp(self._corners, axis=(0, 1)))
        self._part, signs = self._parts_and_signs()
        self.parts = self._part.max() + 1
        for part in range(self.parts):
            signs[self._part == part] *= self._outward(self._part == part, signs)

        sign, first = Function(FunctionSpace(mesh, "DG", 0)), mesh.comm.exscan(cells) or 0
        sign.dat.data[sign.cell_node_map().values[:, 0]] = signs[first : first + cells]
        J = Jacobian(mesh)
        mesh.init_cell_orientations(sign * cross(J[:, 0], J[:, 1]))

    def has_edges(self, group: int, *, inside: bool) -> bool:
        """Return whether a group has edges inside the surface, or on its boundary."""
        return bool((self._in_groups([group]) & (self._is_inside == inside)).any())

    def has_free_edges(self, supports: Iterable[Support]) -> bool:
        return bool((~self._in_groups(each.group for each in supports) & ~self._is_inside).any())

    def is_normal_to(self, group: int, axis: int) -> bool:
        """Return whether each edge of a group lies in a plane that is normal to an axis."""
        ends = self._corners[:, ENDS, axis][self._in_groups([group])]
        return bool((np.ptp(ends, axis=1) <= NEGLIGIBLE * self.size).all())

    def require_held(self, supports: Iterable[Support]) -> None:
        """Raise an InputError if the supports leave some part a rigid motion."""
        masks = {support: self._in_groups([support.group]) for support in supports}
        for part in range(self.parts):
            corners = self._corners[self._part == part]
            centre, size = corners.mean(axis=(0, 1)), np.ptp(corners, axis=(0, 1)).max()
            # Each row is a condition on the motion a + b × x.
            rows = [np.zeros((6, 6))]
            for support, mask in masks.items():
                points = (corners[:, ENDS][mask[self._part == part]].reshape(-1, 3) - centre) / size
                for axis in np.eye(3)[list(support.axes)] if len(points) else ():
                    rows.append(np.hstack([0 * points + axis, np.cross(points, axis)]))
                    if support.holds_rotation:
                        rows.append(np.hstack([np.zeros((3, 3)), np.cross(np.eye(3), axis)]))
            if np.linalg.matrix_rank(np.vstack(rows), rtol=NEGLIGIBLE) == 6:
                continue
            if self.parts == 1:
                raise InputError(
                    "the shell can move rigidly; hold it with --clamped, or more edges"
                )
            raise InputError(
                f"the part around ({_place(centre)}) can move rigidly: the mesh has {self.parts} "
                "parts that share no edge; fuse them in Gmsh if they are one"
            )

    def _parts_and_signs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the part of each cell, and signs with which the normals of a part agree."""
        count, order = len(self._edges), np.argsort(self._edges, axis=None)
        cells, edges = np.divmod(order[self._is_inside.ravel()[order]].reshape(-1, 2).T, 3)
        # Both cells run along an edge in the same direction, which for edge 1 is clockwise.
        flips = edges[0] % 2 == edges[1] % 2
        # Side s of cell c is node 2c + s of this graph.
        pairs = np.hstack([[2 * cells[0] + s, 2 * cells[1] + (s ^ flips)] for s in (0, 1)])
        links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(2 * count, 2 * count))
        front, back = connected_components(links, directed=False)[1].reshape(count, 2).T
        if (front == back).any():
            raise InputError(
                f"the surface around ({_place(self._corners[front == back].mean(axis=(0, 1)))}) "
                "cannot be oriented, as it has only one side; cut it open along a line"
            )
        return np.unique(np.minimum(front, back), return_inverse=True)[1], np.sign(back - front)

    def _outward(self, cells: np.ndarray, signs: np.ndarray) -> int:
        """Return the factor that turns a part's normals away from its centre, or else upward."""
        a, b, c = self._corners[cells].swapaxes(0, 1)
        normals = signs[cells, None] * np.cross(b - a, c - a)
        areas, middles = np.linalg.norm(normals, axis=1), (a + b + c) / 3
        arms = middles - areas @ middles / areas.sum()
        lean = np.sum(normals * arms) / (areas.sum() * np.ptp([a, b, c], axis=(0, 1)).max() / 2)
        # On a long part that lean is slight, so each principal axis gets its own scale too.
        squares, axes = np.linalg.eigh(arms.T @ (areas[:, None] * arms) / areas.sum())
        widths = np.sqrt(3 * squares + (NEGLIGIBLE * self.size) ** 2)
        leans = np.sum((normals @ axes) * (arms @ axes), axis=0) / (areas.sum() * widths)
        candidates = [lean, leans.sum(), *normals.sum(axis=0)[::-1] / areas.sum()]
        return -1 if next((x for x in candidates if abs(x) > BARELY_CURVED), lean) < 0 else 1

    def _in_groups(self, groups: Iterable[int]) -> np.ndarray:
        """Return whether each edge of each cell lies in one of the groups."""
        nodes = [node for group in groups for node in self._on_edges.boundary_nodes(group)]
        return np.isin(self._edges, self._gather(self._global(np.array(nodes, dtype=int))))

    def _global(self, nodes: np.ndarray) -> np.ndarray:
        return self._on_edges.dof_dset.lgmap.indices[nodes]

    def _gather(self, array: np.ndarray) -> np.ndarray:
        return np.concatenate(self.mesh.comm.allgather(array))


def _place(point: np.ndarray) -> str:
    return ", ".join(f"{value:.4g}" for value in point)

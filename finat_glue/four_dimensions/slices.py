"""Three-dimensional slices of four-dimensional fields, for ParaView."""

from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from itertools import combinations
from math import comb
from os import PathLike
from pathlib import Path

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry, TensorFunctionSpace
from pyadjoint import stop_annotating

from fiat_doubleforms.elements.cells import Array, Indices
from finat_glue.elements.reference_values import cell_vertices, fiat_element, local_coefficients
from finat_glue.four_dimensions.cell import DIM
from finat_glue.parallel import for_large_messages

#: Relative to a cell, a vertex this near the plane is on it, and a piece this small is nothing.
ROUND_OFF = 1e-10


def write_slice(filename: str | PathLike[str], *functions: Function, w: float) -> None:
    """Write the values of Functions where the last coordinate is `w` to one ``.vtu`` file.

    The file holds the cells' cuts as tetrahedra of the fields' degree, so it is exact. A value of
    several axes becomes one list of components, the last axis running fastest. Collective.
    """
    mesh = _checked_mesh(Path(filename), functions)
    if find_spec("vtkmodules") is None:
        raise ModuleNotFoundError("write_slice needs VTK: pip install vtk", name="vtkmodules")
    degree = max(1, *(f.ufl_element().embedded_superdegree for f in functions))
    corners = cell_vertices(mesh)[: mesh.cell_set.size]
    cells, pieces = _cut(mesh, corners, float(w))
    weights = _vtk_nodes(degree) @ pieces
    points = (weights @ corners[cells])[..., :-1]
    gathered = for_large_messages(mesh.comm).gather(
        [points, *(_values(f, cells, weights) for f in functions)]
    )
    failure = None
    if mesh.comm.rank == 0:
        points, *values = map(np.concatenate, zip(*(gathered or []), strict=True))
        text = _as_vtu(points, {f.name(): v for f, v in zip(functions, values, strict=True)})
        try:
            Path(filename).parent.mkdir(parents=True, exist_ok=True)
            Path(filename).write_text(text)
        except OSError as error:
            failure = error
    if failure := mesh.comm.bcast(failure):
        raise failure


def _checked_mesh(path: Path, functions: Sequence[Function]) -> MeshGeometry:
    if path.suffix != ".vtu":
        raise ValueError(f"The name of a slice must end in .vtu, unlike {path}.")
    if not functions or not all(isinstance(f, Function) for f in functions):
        raise TypeError("write_slice takes Functions. Interpolate an expression first.")
    if any(len(f.subfunctions) > 1 for f in functions):
        raise ValueError("Pass the subfunctions of a mixed Function one by one.")
    if len({f.name() for f in functions}) < len(functions):
        raise ValueError("The Functions of a slice need different names.")
    mesh, *others = {f.function_space().mesh() for f in functions}
    flat = mesh.topological_dimension == mesh.geometric_dimension == DIM
    if others or not flat or mesh.ufl_coordinate_element().degree() > 1:
        raise ValueError("A slice needs one mesh of straight pentatopes with four coordinates.")
    return mesh


def _cut(mesh: MeshGeometry, corners: Array, w: float) -> tuple[Indices, Array]:
    """Return tetrahedra, as their cells and the barycentric coordinates of their vertices."""
    heights = corners[..., -1] - w
    heights[abs(heights) < ROUND_OFF * np.ptp(heights, axis=1, keepdims=True)] = 0
    # Where the plane runs along facets, take the cells below it, unless there are none.
    if not mesh.comm.allreduce(bool((heights < 0).any())):
        heights = -heights
    order = np.argsort(heights >= 0, axis=1, kind="stable")
    cells = []
    pieces = []
    for below in range(1, DIM + 1):
        (chosen,) = np.nonzero((heights < 0).sum(axis=1) == below)
        for path in _staircases(below, DIM + 1 - below):
            low = order[chosen][:, path[:, 0]]
            high = order[chosen][:, below + path[:, 1]]
            under, over = (
                np.take_along_axis(heights[chosen], i, 1)[..., None] for i in (low, high)
            )
            unit = np.eye(DIM + 1)
            cells.append(chosen)
            pieces.append((over * unit[low] - under * unit[high]) / (over - under))
    cell = np.concatenate(cells)
    piece = np.concatenate(pieces)
    kept = np.linalg.svd(piece, compute_uv=False)[:, -1] > ROUND_OFF
    cell = cell[kept]
    piece = piece[kept]
    if not mesh.comm.allreduce(len(cell)):
        raise ValueError(f"The plane w = {w} does not cut the mesh.")
    inverted = np.linalg.det(np.diff(piece @ corners[cell, :, :-1], axis=1)) < 0
    piece[inverted] = piece[inverted][:, [1, 0, 2, 3]]
    return cell, piece


def _staircases(rows: int, columns: int) -> Iterator[Indices]:
    """Yield the simplices of a product of two simplices, as paths through pairs of vertices."""
    for downward in combinations(range(rows + columns - 2), rows - 1):
        steps = [(1, 0) if step in downward else (0, 1) for step in range(rows + columns - 2)]
        yield np.cumsum([(0, 0), *steps], axis=0)


def _values(function: Function, cells: Indices, weights: Array) -> Array:
    """Return a field at barycentric coordinates, with axes (piece, node, component)."""
    mesh = function.function_space().mesh()
    degree = function.ufl_element().embedded_superdegree
    if function.ufl_shape:
        space = TensorFunctionSpace(mesh, "DG", degree, shape=function.ufl_shape)
    else:
        space = FunctionSpace(mesh, "DG", degree)
    with stop_annotating():
        nodal = Function(space).interpolate(function)
    (table,) = fiat_element(nodal).tabulate(0, weights[..., 1:].reshape(-1, DIM)).values()
    table = table.T.reshape(*weights.shape[:2], len(table))
    return table @ local_coefficients(nodal)[cells].real


def _vtk_nodes(degree: int) -> Array:
    """Return the barycentric coordinates of the nodes of a tetrahedron, in VTK's order."""
    from vtkmodules.vtkCommonDataModel import vtkLagrangeTetra

    nodes = [[0] * 4 for _ in range(comb(degree + 3, 3))]
    for number, node in enumerate(nodes):
        vtkLagrangeTetra.BarycentricIndex(number, node, degree)
    return np.roll(nodes, 1, axis=1) / degree


def _as_vtu(points: Array, fields: dict[str, Array]) -> str:
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import (
        VTK_LAGRANGE_TETRAHEDRON,
        VTK_TETRA,
        vtkCellArray,
        vtkUnstructuredGrid,
    )
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    count, size, _ = points.shape
    grid = vtkUnstructuredGrid()
    coordinates = vtkPoints()
    cells = vtkCellArray()
    coordinates.SetData(numpy_to_vtk(points.reshape(-1, 3), deep=True))
    cells.SetData(size, numpy_to_vtkIdTypeArray(np.arange(count * size), deep=True))
    grid.SetPoints(coordinates)
    grid.SetCells(VTK_TETRA if size == 4 else VTK_LAGRANGE_TETRAHEDRON, cells)
    for name, values in fields.items():
        array = numpy_to_vtk(values.reshape(count * size, -1), deep=True)
        array.SetName(name)
        grid.GetPointData().AddArray(array)
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.WriteToOutputStringOn()
    writer.EncodeAppendedDataOn()
    writer.Write()
    return writer.GetOutputString()

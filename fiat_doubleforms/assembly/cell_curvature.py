"""What a batch of cells adds to the distributional curvature, in reference coordinates.

On a cell, a facet and a bone the integrand is the double wedge of the trace of the test form with,
in turn, the Riemann tensor, the second fundamental form and the angle defect. That product is a
multiple of the face's squared volume form, so dividing by one volume form leaves a density.
"""

import numpy as np

from fiat_doubleforms.algebra.multiindex import MultiIndex
from fiat_doubleforms.assembly.global_space import GlobalSpace, basis_of
from fiat_doubleforms.assembly.riemannian import christoffel, complement, riemann_components
from fiat_doubleforms.batches import batches
from fiat_doubleforms.elements.cells import Array, Indices, barycentric_gradients, face_quadrature
from fiat_doubleforms.elements.polynomials import orthonormal_derivatives, orthonormal_polynomials
from fiat_doubleforms.elements.proxies import compound, transform


class FaceIntegral:
    """The curvature on one face of the reference cell: the cell itself, a facet or a bone."""

    def __init__(
        self, metric_space: GlobalSpace, test_space: GlobalSpace, face: MultiIndex, degree: int
    ) -> None:
        dim = metric_space.triangulation.dim
        self.metric_space = metric_space
        self.test_space = test_space
        self.normals = -np.delete(barycentric_gradients(dim), face, axis=0)
        points, weights, self.edges = face_quadrature(dim, face, degree)
        # Each codimension takes one derivative of the metric fewer.
        self.tables = orthonormal_derivatives(metric_space.degree, points, 2 - len(self.normals))
        self.tests = orthonormal_polynomials(test_space.degree, points) * weights
        self.size_per_cell = len(points) * dim ** (4 - len(self.normals))

    def __call__(self, metric: Array, flat_angles: Array, cells: Indices) -> Array:
        """Return the local vectors. On a bone, `flat_angles` is each cell's share of 2π or π."""
        g, *derivatives = _jets(self.metric_space, metric, cells, self.tables)
        if len(self.normals) == 0:
            curvature = riemann_components(g, *derivatives)
        elif len(self.normals) == 1:
            curvature = self._second_fundamental_form(g, *derivatives)
        else:
            curvature = (flat_angles[cells, None] - self._angle(g))[..., None, None]
        volume = np.sqrt(np.linalg.det(self.edges @ g @ self.edges.T))
        density = complement(curvature, len(self.edges), len(derivatives)) / volume[..., None, None]
        moments = np.einsum("kx,cxij->ckij", self.tests, density, optimize=True)
        test = self.test_space
        return basis_of(test).test(transform(self.edges.T, moments, test.p, test.q))

    def _second_fundamental_form(self, g: Array, gradient: Array) -> Array:
        raised = np.linalg.inv(g) @ self.normals[0]
        unit_normal = raised / np.sqrt(raised @ self.normals[0])[..., None]
        normal_part = np.einsum("cxijk,cxk->cxij", christoffel(gradient), unit_normal)
        return -self.edges @ normal_part @ self.edges.T

    def _angle(self, g: Array) -> Array:
        # The entries of the inverse would cancel on a thin cell.
        a, b = np.moveaxis(np.linalg.solve(np.linalg.cholesky(g), self.normals.T), -1, 0)
        a, b = (each / np.linalg.norm(each, axis=-1, keepdims=True) for each in (a, b))
        return 2 * np.arctan2(np.linalg.norm(a + b, axis=-1), np.linalg.norm(a - b, axis=-1))


class MetricMass:
    """The local mass matrices of the test space in the inner product of a metric."""

    def __init__(self, metric_space: GlobalSpace, test_space: GlobalSpace, degree: int) -> None:
        dim = metric_space.triangulation.dim
        self.metric_space = metric_space
        self.basis = basis_of(test_space).local
        points, weights, _ = face_quadrature(dim, tuple(range(dim + 1)), degree)
        self.tables = orthonormal_derivatives(metric_space.degree, points, 0)
        tests = orthonormal_polynomials(test_space.degree, points)
        # The products of two test polynomials span few dimensions: integrate only a basis of those.
        spanning = orthonormal_polynomials(2 * test_space.degree, points)
        products = (tests[:, None] * tests).reshape(-1, len(points))
        self.products = np.linalg.lstsq(spanning.T, products.T)[0].T
        self.spanning = spanning * weights
        width = self.basis[0].size
        self.size_per_cell = max(width**2, self.spanning.size * self.basis[0, 0].size)

    def __call__(self, metric: Array, cells: Indices) -> Array:
        (g,) = _jets(self.metric_space, metric, cells, self.tables)
        count, polynomials, size, _ = self.basis.shape
        inverse = compound(np.linalg.inv(g), g.shape[-1] - 2).reshape(len(cells), -1, size**2)
        weighted = (inverse * np.sqrt(np.linalg.det(g))[..., None]).swapaxes(1, 2)
        spread = weighted[:, None] * self.spanning[:, None]
        moments = spread.reshape(len(cells), -1, spread.shape[-1]) @ inverse
        gram = self.products @ moments.reshape(len(cells), len(self.spanning), -1)
        gram = gram.reshape(len(cells), polynomials, polynomials, size, size, size, size)
        basis = self.basis.reshape(count, -1)
        gram = gram.transpose(0, 1, 3, 5, 2, 4, 6).reshape(len(cells), *2 * basis.shape[1:])
        return basis @ gram @ basis.T


def steepness(space: GlobalSpace, metric: Array, cells: Indices, points: Array) -> Array:
    """Return the largest at these reference points of each cell; see `curvature_quadrature`."""
    dim = points.shape[1]
    tables = orthonormal_derivatives(space.degree, points, 1)
    squares = np.zeros(len(cells))
    for batch in batches(len(cells), len(points) * dim**3):
        g, gradient = _jets(space, metric, cells[batch], tables)
        rates = np.linalg.inv(g)[:, :, None] @ gradient
        total = rates.sum(axis=2)
        own = np.einsum("cxaij,cxaji->cx", rates, rates)
        squares[batch] = ((dim + 1) * own - np.einsum("cxij,cxji->cx", total, total)).max(axis=1)
    return np.sqrt(abs(squares) / dim)


def central_values(space: GlobalSpace, metric: Array) -> Array:
    """Return the metric at the centre of each reference cell."""
    mesh = space.triangulation
    tables = orthonormal_derivatives(space.degree, np.full((1, mesh.dim), 1 / (mesh.dim + 1)), 0)
    parts = batches(len(mesh.cells), basis_of(space).local[0].size)
    return np.concatenate([_jets(space, metric, cells, tables)[0][:, 0] for cells in parts])


def _jets(space: GlobalSpace, metric: Array, cells: Indices, tables: list[Array]) -> list[Array]:
    """Return the metric and its derivatives, with axes (cell, point, *derivatives, i, j)."""
    expansions = basis_of(space).expansions(metric, cells)
    flat = expansions.reshape(*expansions.shape[:2], -1)
    jets: list[Array] = [
        (table.reshape(-1, flat.shape[1]) @ flat).reshape(
            len(cells), *table.shape[:-1], *expansions.shape[2:]
        )
        for table in tables
    ]
    if not _is_positive_definite(jets[0]):
        cell = next(c for c, g in zip(cells, jets[0], strict=True) if not _is_positive_definite(g))
        raise ValueError(
            f"The metric is not positive definite in cell {cell}, "
            f"{space.triangulation.cells[cell].tolist()}. Refine the mesh or correct the data."
        )
    return jets


def _is_positive_definite(matrices: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrices)).all())
    except np.linalg.LinAlgError:
        return False

"""The finite element space P_r Λ^{p,q}_m on a triangulation."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from fiat_doubleforms.algebra.arguments import natural
from fiat_doubleforms.assembly.global_basis import GlobalBasis
from fiat_doubleforms.assembly.mass_solver import solve_mass
from fiat_doubleforms.assembly.sums import add_vectors, sum_matrices
from fiat_doubleforms.batches import batches
from fiat_doubleforms.elements.cells import Array, Indices, quadrature, simplex
from fiat_doubleforms.elements.element import DoubleFormElement
from fiat_doubleforms.elements.polynomials import orthonormal_polynomials
from fiat_doubleforms.elements.proxies import Proxy, compound
from fiat_doubleforms.meshes.triangulation import Triangulation, parts_of

#: ``f(points)``, or ``f(points, cells)`` where a method is called with ``cellwise=True``.
Field = Callable[..., ArrayLike]


class GlobalSpace:
    """Piecewise polynomial (p, q)-forms in summand m with single-valued trace.

    The arguments after the triangulation are those of `DoubleFormElement`. A member of the space
    is its vector of coefficients. A field `f` maps points of shape (npoints, N) to values of shape
    ``(npoints, *value_shape)``. With ``cellwise=True`` it is also given the cell of each point, so
    that it may jump.

    On an embedded mesh the values are those of tangential forms in the surrounding space.

    Attributes
    ----------
    dim
        The number of degrees of freedom.
    value_shape
        The shape of a value.
    element
        The FIAT element on the reference cell.
    cell_dofs
        The degrees of freedom of each cell, in the element's order.
    boundary_dofs
        The degrees of freedom that determine the trace on the boundary.
    """

    def __init__(
        self,
        triangulation: Triangulation,
        degree: int,
        p: int,
        q: int,
        m: int | Sequence[int],
        *,
        variant: str | None = None,
        trimmed: str | None = None,
    ) -> None:
        mesh = self.triangulation = triangulation
        self.element = DoubleFormElement(
            simplex(mesh.dim), degree, p, q, m, variant=variant, trimmed=trimmed
        )
        self.degree = degree
        self.p = p
        self.q = q
        self.m = m
        self.trimmed = trimmed
        self._proxy = Proxy(mesh.ambient_dim, p, q)
        self._reference_proxy = Proxy(mesh.dim, p, q)
        self.value_shape = self._proxy.shape
        connectivity, self._geometry = parts_of(mesh)
        self._basis = GlobalBasis(connectivity, self.element, self._reference_proxy, degree)
        self.dim = self._basis.size
        self.cell_dofs = self._basis.cell_dofs
        self.boundary_dofs = np.concatenate(
            [dofs[mesh.boundary_faces(dim)].ravel() for dim, dofs in self._basis.face_dofs.items()]
        )

    def interpolate(self, f: Field, *, cellwise: bool = False) -> Array:
        """Return the coefficients of the interpolant of `f`, whose trace must not jump."""
        mesh = self.triangulation
        dual = self.element.dual
        coefficients = np.zeros(self.dim)
        for cells in batches(len(mesh.cells), len(dual.points) * prod(self.value_shape)):
            values = self._transform(
                self._geometry.edge_vectors(cells), self._sample(f, cellwise, cells, dual.points)
            )
            coefficients[self.cell_dofs[cells]] = dual.apply(
                self._reference_proxy.from_components(values)
            )
        return coefficients

    def evaluate(self, coefficients: ArrayLike, cell: ArrayLike, points: ArrayLike) -> Array:
        """Return the values at points in the closure of a cell; `cell` may list one per point."""
        mesh = self.triangulation
        coefficients = self._basis.checked(coefficients)
        points = np.asarray(points, dtype=float)
        cells = np.asarray(cell)
        if points.ndim != 2 or points.shape[1] != mesh.ambient_dim:
            raise ValueError(
                f"points must have shape (npoints, {mesh.ambient_dim}), not {points.shape}."
            )
        if (
            cells.shape not in ((), (len(points),))
            or not np.issubdtype(cells.dtype, np.integer)
            or np.any((cells < 0) | (cells >= len(mesh.cells)))
        ):
            raise ValueError(
                f"cell must be a number from 0 to {len(mesh.cells) - 1}, or one for each point."
            )
        cells = np.broadcast_to(cells, len(points))
        values = np.zeros((len(points), *self._proxy.component_shape))
        for chosen in batches(len(points), self._basis.local.shape[1] * prod(self.value_shape)):
            distinct, position = np.unique(cells[chosen], return_inverse=True)
            reference = self._geometry.to_reference(cells[chosen], points[chosen])
            expansions = self._physical_expansions(coefficients, distinct)[position]
            table = orthonormal_polynomials(self.degree, reference)
            values[chosen] = np.einsum("kx,xkij->xij", table, expansions)
        return self._proxy.from_components(values)

    def mass_matrix(self) -> csr_array:
        """Return the L² inner products of the basis, which sum over the entries of the values."""
        size = len(self._basis.local) * self._basis.local.shape[1] * prod(self.value_shape)
        return sum_matrices(self._local_mass, self.cell_dofs, size)

    def project(
        self, f: Field, *, cellwise: bool = False, quadrature_degree: int | None = None
    ) -> Array:
        """Return the coefficients of the L² projection of `f`."""
        mesh = self.triangulation
        points, weights = self._quadrature(quadrature_degree)
        table = orthonormal_polynomials(self.degree, points) * weights

        def local_load(cells: Indices) -> Array:
            moments = np.einsum(
                "kx,cxij->ckij", table, self._sample(f, cellwise, cells, points), optimize=True
            )
            moments = self._transform(self._geometry.gradients(cells).swapaxes(1, 2), moments)
            return self._geometry.volumes(cells)[:, None] * self._basis.test(moments)

        load = np.zeros(self.dim)
        size = len(points) * prod(self.value_shape)
        add_vectors(load, local_load, np.arange(len(mesh.cells)), self.cell_dofs, size)
        return solve_mass(self.mass_matrix(), load, list(self._basis.face_dofs.values()))

    def l2_error(
        self,
        coefficients: ArrayLike,
        f: Field,
        *,
        cellwise: bool = False,
        quadrature_degree: int | None = None,
    ) -> float:
        """Return the L² distance from a member of the space to `f`."""
        mesh = self.triangulation
        coefficients = self._basis.checked(coefficients)
        points, weights = self._quadrature(quadrature_degree)
        table = orthonormal_polynomials(self.degree, points)
        total = 0.0
        for cells in batches(len(mesh.cells), len(points) * prod(self.value_shape)):
            expansions = self._physical_expansions(coefficients, cells)
            values = np.einsum("kx,ckij->cxij", table, expansions, optimize=True)
            error = values - self._sample(f, cellwise, cells, points)
            total += self._geometry.volumes(cells) @ (error**2).sum(axis=(2, 3)) @ weights
        return float(np.sqrt(total))

    def _local_mass(self, cells: Indices) -> Array:
        basis = self._basis.local.reshape(1, -1, *self._basis.local.shape[2:])
        mapped = self._transform(self._geometry.gradients(cells), basis)
        mapped = mapped.reshape(len(cells), len(self._basis.local), -1)
        return self._geometry.volumes(cells)[:, None, None] * (mapped @ mapped.swapaxes(1, 2))

    def _transform(self, matrices: Array, forms: Array) -> Array:
        """Apply each cell's matrix to all slots of `forms`: (cell, form, left, right)."""
        left = compound(matrices, self.p)
        right = compound(matrices, self.q)
        # One large product for each cell is far faster than two small ones for each form.
        both = np.einsum("cai,cbj->cijab", left, right)
        flat = forms.reshape(*forms.shape[:2], -1)
        result = flat @ both.reshape(len(both), flat.shape[-1], -1)
        return result.reshape(*result.shape[:2], *both.shape[3:])

    def _physical_expansions(self, coefficients: Array, cells: Indices) -> Array:
        gradients = self._geometry.gradients(cells)
        return self._transform(gradients, self._basis.expansions(coefficients, cells))

    def _quadrature(self, degree: int | None) -> tuple[Array, Array]:
        degree = 2 * self.degree + 4 if degree is None else natural("quadrature_degree", degree)
        return quadrature(self.triangulation.dim, degree)

    def _sample(self, f: Field, cellwise: bool, cells: Indices, reference: Array) -> Array:
        """Return the components of `f`, with axes (cell, point, left, right)."""
        mesh = self.triangulation
        points = self._geometry.to_physical(cells, reference).reshape(-1, mesh.ambient_dim)
        owners = np.repeat(cells, len(reference))
        values = np.asarray(f(points, owners) if cellwise else f(points))
        shape = (len(points), *self.value_shape)
        if values.shape != shape or np.iscomplexobj(values):
            raise ValueError(
                f"For points of shape {points.shape} the field must return real values of shape "
                f"{shape}, not {values.dtype} of shape {values.shape}."
            )
        for i in np.flatnonzero(~np.isfinite(values).reshape(len(points), -1).all(axis=1))[:1]:
            raise ValueError(
                f"The field is not finite at {points[i].tolist()} in cell {owners[i]}."
            )
        return self._proxy.to_components(values.reshape(len(cells), -1, *self.value_shape))


def basis_of(space: GlobalSpace) -> GlobalBasis:
    """Return what the other modules need of a space. A method would be public."""
    return space._basis  # noqa: SLF001

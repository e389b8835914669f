"""Matrices whose block on a cell is a sum of scalar matrices ⊗ small matrices of the frame.

A space is within the scalar polynomials times a frame of constant values. So a mass matrix needs
only the moments of the frame's matrix, and with that matrix frozen its inverse has that shape too.
"""

from functools import cache
from math import comb

import numpy as np
from finat.element_factory import create_element
from finat.fiat_elements import FiatElement
from finat.physically_mapped import PhysicallyMappedElement
from finat.ufl import FiniteElementBase
from firedrake import Function, PETSc, op2
from firedrake.utils import complex_mode
from scipy.linalg import orth

from fiat_doubleforms.elements.cells import Array, quadrature
from fiat_doubleforms.elements.polynomials import orthonormal_polynomials
from finat_glue.solvers.cell_matrices import CellArray

#: y += D Tᵀ W T D x. T has GROUPS blocks, and W a packed symmetric matrix for each of the LANES.
KERNEL = """
static void separable(PetscScalar *restrict y, const PetscScalar *restrict x,
                      const double *restrict T, const double *restrict W, const double *restrict D)
{{
    enum {{ SIZE = {size}, MEMBERS = {members}, LANES = {lanes}, GROUPS = {groups},
           ROWS = SIZE / GROUPS, COLUMNS = MEMBERS * LANES / GROUPS, PARTS = {parts},
           STRIDE = {stride}, STEP = STRIDE > 1 }};
    for (int part = 0; part < PARTS; part++) {{
        double v[MEMBERS * LANES] = {{0}}, w[MEMBERS * LANES];
        for (int g = 0; g < GROUPS; g++)
            for (int i = g * ROWS; i < (g + 1) * ROWS; i++) {{
                double value = {weight} * ((const double *)x)[PARTS * i + part];
                for (int k = 0; k < COLUMNS; k++) v[g * COLUMNS + k] += T[i * COLUMNS + k] * value;
            }}
        const double *entry = W;
        for (int a = 0; a < MEMBERS; a++) {{
            double own[LANES], sum[LANES] = {{0}};
            for (int m = 0; m < LANES; m++) own[m] = v[a * LANES + m];
            for (int b = 0; b < a; b++, entry += STRIDE) {{
                /* Without this, half of the time goes to waiting for the memory. */
                for (int m = 0; m < STRIDE; m += 8) __builtin_prefetch(entry + 512 + m);
                for (int m = 0; m < LANES; m++) {{
                    sum[m] += entry[STEP * m] * v[b * LANES + m];
                    w[b * LANES + m] += entry[STEP * m] * own[m];
                }}
            }}
            for (int m = 0; m < LANES; m++) w[a * LANES + m] = sum[m] + entry[STEP * m] * own[m];
            entry += STRIDE;
        }}
        for (int g = 0; g < GROUPS; g++)
            for (int i = g * ROWS; i < (g + 1) * ROWS; i++) {{
                double value = 0;
                for (int k = 0; k < COLUMNS; k++) value += T[i * COLUMNS + k] * w[g * COLUMNS + k];
                ((double *)y)[PARTS * i + part] += {weight} * value;
            }}
    }}
}}
"""


class Factors:
    """An element's basis in terms of orthonormal polynomials and a `frame` of reference values.

    Attributes
    ----------
    coefficients
        With axes (basis function, member of the frame, polynomial).
    groups
        The members if each has basis functions of its own, and else 1.
    """

    def __init__(self, element: FiatElement) -> None:
        fiat = element.fiat_equivalent
        self.degree = fiat.degree()
        dim = element.cell.get_spatial_dimension()
        points, weights = quadrature(dim, 2 * self.degree)
        table = fiat.tabulate(0, points)[(0,) * dim].reshape(
            fiat.space_dimension(), -1, len(points)
        )
        values = table @ (orthonormal_polynomials(self.degree, points) * weights).T
        separation = getattr(fiat.dual, "separation", None)
        if separation:
            frame = separation.frame.reshape(len(separation.frame), -1)
            self.groups = len(separation.frame)
        else:
            frame = orth(np.hstack(values), 1e-10).T
            self.groups = 1
        frame = np.where(abs(frame) < 1e-14 * abs(frame).max(), 0, frame)
        self.frame = frame.reshape(len(frame), *fiat.value_shape())
        self.coefficients = np.linalg.pinv(frame.T) @ values

    @staticmethod
    @cache
    def of(element: FiniteElementBase) -> "Factors | None":
        """Return those of an element, unless it is no plain polynomial one with its own values."""
        finat = None if element.num_sub_elements else create_element(element)
        if not isinstance(finat, FiatElement) or isinstance(finat, PhysicallyMappedElement):
            return None
        if finat.complex.is_macrocell() or element.family() in ("Real", "HDiv Trace"):
            return None
        return Factors(finat) if element.cell.is_simplex else None

    def at(self, points: Array) -> Array:
        """Return the scalar factors, with axes (basis function, member, point)."""
        return self.coefficients @ orthonormal_polynomials(self.degree, points)

    @property
    def pairs(self) -> int:
        """The entries of a packed symmetric matrix of the frame."""
        return comb(len(self.frame) + 1, 2)


class SeparableOperator:
    """The sum of D Tᵀ W T D over the cells, as the context of a PETSc matrix.

    Parameters
    ----------
    table
        T, with axes (basis function, member, lane).
    blocks
        W for each own cell, with axes (cell, entry of the lower triangle, lane), or with one
        lane for all. It is not copied.
    weights
        D for each own cell and basis function, if it is not 1.
    work
        Two Functions in the space, which operators may share.
    """

    def __init__(
        self,
        factors: Factors,
        table: Array,
        blocks: Array,
        work: tuple[Function, Function],
        weights: Array | None = None,
    ) -> None:
        size, members, lanes = table.shape
        groups = factors.groups
        self._work = work
        V = work[0].function_space()
        by_group = table.reshape(groups, size // groups, groups, -1)[
            range(groups), :, range(groups)
        ]
        sizes = {
            "size": size,
            "members": members,
            "lanes": lanes,
            "groups": groups,
            "stride": blocks.shape[2],
        }
        code = KERNEL.format(
            **sizes, parts=1 + complex_mode, weight=1 if weights is None else "D[i]"
        )
        # Only the own cells are visited, so they need no halo.
        cells = op2.Set(len(blocks), comm=V.comm)
        nodes = op2.Map(cells, V.node_set, size, V.cell_node_map().values)
        constant = op2.Global(by_group.size, by_group.ravel(), dtype=float, comm=V.comm)
        W, D = (
            CellArray(cells ** int(np.prod(each.shape[1:])), each, dtype=float)
            for each in (blocks, np.zeros((len(blocks), 1)) if weights is None else weights)
        )
        self._loop = op2.LegacyParloop(
            op2.Kernel(code, "separable", headers=("#include <petsc.h>",)),
            cells,
            work[1].dat(op2.INC, nodes),
            work[0].dat(op2.READ, nodes),
            *(each(op2.READ) for each in (constant, W, D)),
        )

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        source, target = (each.dat for each in self._work)
        source.data_wo[:] = x.array_r
        # This set of cells has no core that could do without the halo.
        source.global_to_local_begin(op2.READ)
        source.global_to_local_end(op2.READ)
        target.zero()
        self._loop()
        y.array_w[:] = target.data_ro

"""Sums of small symmetric matrices, each on its own few unknowns."""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from firedrake import PETSc
from pyop2.compilation import load

from fiat_doubleforms.elements.cells import Array, Indices
from finat_glue.solvers.unknowns import Selection

LANES = 8
#: x becomes (L + Lᵀ) x. The lanes are spelt out, since GCC 15 must not vectorise loops itself.
KERNEL = f"""
typedef float Stored __attribute__((vector_size(4 * {LANES}), aligned(4)));
typedef double Lanes __attribute__((vector_size(8 * {LANES})));

void multiply(int count, int size, int parts, const Stored *rows, double *values)
{{
    enum {{ N = {LANES} }};
    const int width = (size + N - 1) / N;
    Lanes x[width], y[width];
    double sums[size];
    const Stored *entry = rows;
    for (int block = 0; block < count; block++, rows = entry, values += size * parts)
        for (int part = 0; part < parts; part++) {{
            for (int j = 0; j < width; j++) x[j] = y[j] = (Lanes){{0}};
            for (int i = 0; i < size; i++) x[i / N][i % N] = values[i * parts + part];
            entry = rows;
            for (int i = 0; i < size; i++) {{
                Lanes sum = {{0}};
                const double own = values[i * parts + part];
                for (int j = 0; j <= i / N; j++) {{
                    const Lanes row = __builtin_convertvector(*entry++, Lanes);
                    sum += row * x[j];
                    y[j] += row * own;
                }}
                sums[i] = ((sum[0] + sum[4]) + (sum[2] + sum[6]))
                        + ((sum[1] + sum[5]) + (sum[3] + sum[7]));
            }}
            for (int i = 0; i < size; i++) values[i * parts + part] = sums[i] + y[i / N][i % N];
        }}
}}
"""


class Group(NamedTuple):
    """Blocks of one size: their unknowns, and the L with L + Lᵀ as their matrices."""

    numbers: Indices
    rows: np.ndarray

    @classmethod
    def of(cls, numbers: Indices, matrices: Array) -> "Group":
        """Pack them. Single precision is ample for a preconditioner, and halves its memory."""
        size = numbers.shape[1]
        i, j = np.nonzero(np.arange(size + LANES) // LANES <= np.arange(size)[:, None] // LANES)
        entries = matrices.reshape(len(numbers), size**2).take(i * size + np.minimum(i, j), axis=1)
        entries *= (1 + np.sign(i - j)) / 2
        return cls(numbers, entries.astype(np.float32))


class BlockSum:
    """The sum of the blocks of some groups, for vectors like `template`."""

    def __init__(self, groups: Sequence[Group], template: PETSc.Vec) -> None:
        self._groups = [(*group.numbers.shape, group.rows) for group in groups]
        flat = [np.zeros(0, dtype=PETSc.IntType), *(group.numbers.ravel() for group in groups)]
        self._unknowns = Selection(np.concatenate(flat), template)
        self._multiply = load(KERNEL, "c", comm=template.comm.tompi4py()).multiply
        self._multiply.argtypes = [ctypes.c_int] * 3 + [ctypes.c_void_p] * 2

    def apply(self, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        values = self._unknowns.read(vector)
        address = values.ctypes.data
        parts = 1 + np.iscomplexobj(values)
        for count, size, rows in self._groups:
            self._multiply(count, size, parts, rows.ctypes.data, address)
            address += count * size * values.itemsize
        self._unknowns.sum(values, result)

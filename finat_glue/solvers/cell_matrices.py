"""The matrix of a form on each cell, which Firedrake computes but does not hand out."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import ufl
from firedrake import FunctionSpace, op2
from firedrake.assemble import (
    ExplicitMatrixAssembler,
    ParloopBuilder,
    _GlobalKernelBuilder,
    get_assembler,
)
from firedrake.utils import ScalarType

from fiat_doubleforms.elements.cells import Array, Indices

#: Relative to a facet's matrix, larger entries between its two cells are no round-off.
COUPLING = 1e-12
#: For each pair of fields that has a block, an array with axes (cell, row, column).
Blocks = dict[tuple[int, int], Array]


class CellArray(op2.Dat):
    """A Dat that counts no versions, for which PyOP2 would keep a second array of its size."""

    def increment_dat_version(self) -> None:
        pass


def cell_matrices(form: ufl.Form) -> Array:
    """Return the matrices of a form on single spaces, for the cells that this rank owns."""
    ((_, blocks),) = batches_of_matrices(form, None)
    return blocks[0, 0]


def batches_of_matrices(
    form: ufl.Form, size: int | None, parameters: Mapping[str, Any] | None = None
) -> Iterator[tuple[slice, Blocks]]:
    """Yield runs of at most `size` own cells with their matrices, equally many on all ranks.

    A form that couples two cells is refused.
    """
    assembler = get_assembler(form, mat_type="aij", form_compiler_parameters=parameters)
    if not isinstance(assembler, ExplicitMatrixAssembler):
        raise ValueError("Hybridisation needs a form that consists of integrals alone.")
    mesh = form.arguments()[0].function_space()[0].mesh()
    rounds = 1 + max(mesh.comm.allgather(mesh.cell_set.size)) // size if size else 1
    ends = mesh.cell_set.size * np.arange(rounds + 1) // rounds
    integrals = [
        _Integral(assembler, kernel, subdomain, ends if size else None)
        for kernel, subdomain in assembler.local_kernels
    ]
    for start, stop in pairwise(ends):
        blocks: Blocks = {}
        for integral in integrals:
            if integral.fields in blocks:
                blocks[integral.fields] += integral.on_cells(start, stop)
            else:
                blocks[integral.fields] = integral.on_cells(start, stop)
        yield slice(start, stop), blocks


class _Integral:
    """One kernel of an assembler. Over cells it runs between two `ends`, if it has any."""

    def __init__(self, assembler: Any, kernel: Any, subdomain: Any, ends: Indices | None) -> None:
        form = assembler._form
        row, column = self.fields = (kernel.indices[0] or 0, kernel.indices[1] or 0)
        test, trial = (each.function_space() for each in form.arguments())
        mesh = test[0].mesh()
        kind = kernel.kinfo.integral_type
        facets = None if kind == "cell" else getattr(mesh, f"{kind}s")
        sides = 2 if kind == "interior_facet" else 1
        rows, columns = (V.cell_node_map().arity * V.block_size for V in (test[row], trial[column]))
        self._shape = sides * rows, sides * columns
        self._entities = mesh.cell_set if facets is None else facets.set
        self._is_whole = ends is None or facets is not None
        if ends is None or self._is_whole:
            ends = np.array([0, self._entities.size])

        places = np.zeros(self._entities.total_size, dtype=int)
        places[: ends[-1]] = np.arange(ends[-1]) - np.repeat(ends[:-1], np.diff(ends))
        buffer = op2.Set(int(np.diff(ends).max()), comm=mesh.comm)
        self._places = op2.Map(self._entities, buffer, 1, places)
        ids = assembler.all_integer_subdomain_ids[kernel.indices][kernel.kinfo.domain_number]
        builder = ParloopBuilder(form, (), kernel, subdomain, ids, diagonal=False)
        self._domain = builder._iterset
        self._inputs = [builder._as_parloop_arg(each) for each in kernel.kinfo.arguments[1:]]
        usual = _GlobalKernelBuilder(form, kernel, subdomain, ids).build()
        output = op2.DatKernelArg(self._shape, self._places._global_kernel_arg)
        signature = [output, *usual.arguments[1:]]
        self._loop = op2.GlobalKernel(
            kernel.kinfo.kernel, signature, subset=usual._subset or not self._is_whole
        )
        self._of_facets = None
        if facets is not None:
            values = self._run(*ends).reshape(ends[-1], sides, rows, sides, columns)
            self._of_facets = _add_to_cells(values, facets, mesh)

    def on_cells(self, start: int, stop: int) -> Array:
        return self._run(start, stop) if self._of_facets is None else self._of_facets[start:stop]

    def _run(self, start: int, stop: int) -> Array:
        output = CellArray(self._places.toset**self._shape, dtype=ScalarType)
        domain = self._domain
        if not self._is_whole:
            first, last = (bisect_left(domain.indices, end) for end in (start, stop))
            domain = op2.Subset(self._entities, np.array(domain.indices[first:last], dtype=int))
        arguments = [op2.DatParloopArg(output, self._places), *self._inputs]
        op2.Parloop(self._loop, domain, arguments)()
        return output.data[: stop - start].reshape(stop - start, *self._shape)


def _add_to_cells(values: Array, facets: Any, mesh: Any) -> Array:
    count, sides, rows, _, columns = values.shape
    sizes = abs(values).max(axis=(2, 4), initial=0)
    between = (sizes * (1 - np.eye(sides))).max(axis=(1, 2))
    if mesh.comm.allreduce(bool((between > COUPLING * sizes.max(axis=(1, 2))).any())):
        raise ValueError(
            "A dS integral of this form couples neighbouring cells, so it cannot be hybridised. "
            "Write the terms of each cell with ds_cell, or solve with LU."
        )
    constants = FunctionSpace(mesh, "DG", 0)
    nodes = constants.cell_node_map().values_with_halo[:, 0]
    total = CellArray(constants.node_set ** (rows * columns), dtype=ScalarType)
    data = total.data_with_halos.reshape(-1, rows, columns)
    for side in range(sides):
        np.add.at(data, nodes[facets.facet_cell[:count, side]], values[:, side, :, side])
    total.local_to_global_begin(op2.INC)
    total.local_to_global_end(op2.INC)
    return data[nodes[: mesh.cell_set.size]]

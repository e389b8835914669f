"""The matrix of a form on each cell, which Firedrake computes but does not hand out."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np
import ufl
from firedrake import FunctionSpace, op2
from firedrake.utils import ScalarType

from fiat_doubleforms.elements.cells import Array
from finat_glue.release import FIREDRAKE_RELEASE

#: Relative to a facet's matrix, larger entries between its two cells are no round-off.
COUPLING = 1e-12


class CellArray(op2.Dat):
    """A Dat that counts no versions, for which PyOP2 would keep a second array of its size."""

    def increment_dat_version(self) -> None:
        pass


def cell_matrices(
    form: ufl.Form, parameters: Mapping[str, Any] | None = None
) -> dict[tuple[int, int], Array]:
    """Return, for each pair of fields that has a block, an array with axes (cell, row, column).

    The cells are those that this rank owns. A form that couples two cells is refused.
    """
    try:
        return _cell_matrices(form, parameters)
    except (AttributeError, TypeError) as error:
        raise NotImplementedError(
            "finat_glue cannot offer its solvers, because Firedrake's assembler has changed. "
            f"Use Firedrake {FIREDRAKE_RELEASE}, or a newer fiat-doubleforms."
        ) from error


def _cell_matrices(
    form: ufl.Form, parameters: Mapping[str, Any] | None
) -> dict[tuple[int, int], Array]:
    internals = import_module("firedrake.assemble")
    assembler = internals.get_assembler(form, mat_type="aij", form_compiler_parameters=parameters)
    if not isinstance(assembler, internals.ExplicitMatrixAssembler):
        raise ValueError("Hybridisation needs a form that consists of integrals alone.")
    form, spaces = assembler._form, [each.function_space() for each in form.arguments()]
    mesh = spaces[0][0].mesh()
    blocks: dict[tuple[int, int], Array] = {}
    for kernel, subdomain in assembler.local_kernels:
        row, column = (index or 0 for index in kernel.indices)
        shape = [
            V.cell_node_map().arity * V.block_size for V in (spaces[0][row], spaces[1][column])
        ]
        kind = kernel.kinfo.integral_type
        facets = None if kind == "cell" else getattr(mesh, f"{kind}s")
        sides = 2 if kind == "interior_facet" else 1
        entities = mesh.cell_set if facets is None else facets.set
        output = CellArray(entities ** tuple(sides * size for size in shape), dtype=ScalarType)

        ids = assembler.all_integer_subdomain_ids[kernel.indices][kernel.kinfo.domain_number]
        builder = internals.ParloopBuilder(form, (), kernel, subdomain, ids, diagonal=False)
        usual = internals._GlobalKernelBuilder(form, kernel, subdomain, ids).build()
        signature = [op2.DatKernelArg(output.dim), *usual.arguments[1:]]
        inputs = [builder._as_parloop_arg(each) for each in kernel.kinfo.arguments[1:]]
        loop = op2.GlobalKernel(kernel.kinfo.kernel, signature, subset=usual._subset)
        op2.Parloop(loop, builder._iterset, [op2.DatParloopArg(output), *inputs])()

        values = output.data_with_halos[: entities.size]
        values = values.reshape(entities.size, sides, shape[0], sides, shape[1])
        part = values[:, 0, :, 0] if facets is None else _add_to_cells(values, facets, mesh)
        if (row, column) in blocks:
            blocks[row, column] += part
        else:
            blocks[row, column] = part
    return blocks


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

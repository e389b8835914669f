"""An iterative solver's preconditioner for the condensed system of a second-order problem."""

from collections.abc import Sequence

import numpy as np
import ufl
from firedrake import (
    FiniteElement,
    FunctionSpace,
    PCBase,
    PETSc,
    TensorElement,
    TestFunction,
    TrialFunction,
)
from firedrake.logging import warning
from petsctools import OptionsManager

from fiat_doubleforms import simplex
from fiat_doubleforms.elements.cells import Array, Indices
from finat_glue.elements.spaces import DoubleFormSpace
from finat_glue.solvers.cell_matrices import cell_matrices
from finat_glue.solvers.condensation import SYSTEM, CondensedSystem, facet_unknowns
from finat_glue.solvers.elimination import factorising, inverse_cholesky
from finat_glue.solvers.unknowns import (
    Selection,
    add_blocks,
    cell_unknowns,
    index_set,
    new_matrix,
    thinness,
)

#: Patches do not smooth on cells whose longest edge is more than this times their least height.
THIN = 8
#: Beyond this, iterations have no advantage left and may fail.
VERY_THIN = 75
#: The sum of patches overshoots several times over, and GMRES is quickest if the pressure does not.
PRESSURE_DAMPING = 0.4
#: Patches whose rows are fetched at a time.
BATCH = 500
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
INDEFINITE = (
    "TwoLevelPC needs a positive definite system, and this one is not, or has cells too thin to "
    "tell. Solve the condensed system directly."
)
SINGULAR_PRESSURE = (
    "TwoLevelPC needs a pressure that meets itself on every cell. Solve the condensed system "
    "directly."
)


class TwoLevelPC(PCBase):
    """For the condensed system of `HybridizationPC`, under CG, or GMRES if there is a pressure.

    It is the sum of exact solves: on the unknowns around each face of codimension 2, on the
    continuous linear fields, and on all thin cells together. The last two take options after the
    prefixes ``coarse_`` and ``thin_``, and are by default factorised by MUMPS.

    A discontinuous field is taken for a pressure. It is estimated first, from its own block of the
    form, which makes the preconditioner block triangular.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        matrix, prefix = pc.getOperators()[1], pc.getOptionsPrefix() or ""
        system: CondensedSystem | None = matrix.getAttr(SYSTEM)
        if system is None or not system.is_symmetric:
            raise ValueError("TwoLevelPC needs HybridizationPC, and a real symmetric form.")
        pressures = [i for i in system.kept if system.space[i].finat_element.is_dg()]
        blocks = {i: block for i in pressures if (block := system.own_block(i)) is not None}
        primal = [i for i in system.kept if i not in pressures]
        if len(primal) != 1 or len(blocks) < len(pressures):
            raise ValueError(
                "TwoLevelPC needs one field beside the broken one, and perhaps pressures that "
                "meet themselves in the form. Choose another hybridization_pc_type."
            )
        ratios = thinness(system.mesh)
        worst = max(system.mesh.comm.allgather(ratios.max(initial=0)))
        if worst > VERY_THIN and not self.initialized and pc.comm.rank == 0:
            warning(
                f"Some cells are {worst:.0f} times wider than thick, and have to be factorised. "
                "Use the direct hybrid solver instead of the iterative one."
            )
        patches, thin = _patches(system, primal[0], ratios > THIN)
        # The coarse level comes first, as its temporary arrays then add less to the peak.
        self._inclusion = _linear_fields(system, primal[0])
        coarse = matrix.ptap(self._inclusion)
        # Boundary conditions can leave nothing of a linear field, or make two of them equal.
        diagonal = coarse.getDiagonal()
        diagonal.array[:] = np.where(diagonal.array_r == 0, 1, (1 + 1e-12) * diagonal.array_r)
        coarse.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        coarse.setDiagonal(diagonal)
        self._coarse = _Solver(coarse, f"{prefix}coarse_")
        self._patches = _BlockSolver(_inverted_patches(matrix, patches), system.vector)
        self._pressure = None
        if pressures:
            with factorising(matrix.comm.tompi4py(), SINGULAR_PRESSURE):
                groups = [
                    (system.unknowns.numbers[:, system.kept[i]], np.linalg.inv(block.real))
                    for i, block in blocks.items()
                ]
            self._pressure = _BlockSolver(groups, system.vector)
            self._pressure_rows = np.sort(np.concatenate([each.ravel() for each, _ in groups]))
            rows = index_set(np.arange(*matrix.owner_range), matrix.comm)
            self._gradient = matrix.createSubMatrix(
                rows, index_set(self._pressure_rows, matrix.comm)
            )
            self._work = self._gradient.createVecs()

        self._thin, self._on_thin_cells = thin, None
        if thin.getSize():
            self._on_thin_cells = _Solver(matrix.createSubMatrix(thin, thin), f"{prefix}thin_")

    def update(self, pc: PETSc.PC) -> None:
        self.initialize(pc)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        if self._pressure:
            rows = self._pressure_rows - residual.owner_range[0]
            self._pressure.apply(residual, result)
            pressure, force = self._work
            pressure.array[:] = -PRESSURE_DAMPING * result.array_r[rows]
            self._gradient.mult(pressure, force)
            force.aypx(-1, residual)
            residual = force
        self._patches.apply(residual, result)
        self._inclusion.multTranspose(residual, self._coarse.load)
        self._inclusion.multAdd(self._coarse.solve(), result, result)
        if self._on_thin_cells:
            own = self._thin.indices - residual.owner_range[0]
            self._on_thin_cells.load.array[:] = residual.array_r[own]
            result.array[own] += self._on_thin_cells.solve().array_r
        if self._pressure:
            result.array[rows] = pressure.array_r

    def applyTranspose(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        if self._pressure:
            raise NotImplementedError("With a pressure, TwoLevelPC has no transpose. Use GMRES.")
        self.apply(pc, residual, result)


class _BlockSolver:
    """The sum of small dense inverses, given in groups of one size with their unknowns."""

    def __init__(self, groups: Sequence[tuple[Indices, Array]], template: PETSc.Vec) -> None:
        self._inverses = [inverses for _, inverses in groups]
        flat = [np.zeros(0, dtype=int), *(numbers.ravel() for numbers, _ in groups)]
        self._unknowns = Selection(np.concatenate(flat), template)

    def apply(self, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        values, start = self._unknowns.read(residual), 0
        for inverses in self._inverses:
            count, size, _ = inverses.shape
            part = values[start : start + count * size].reshape(count, size, 1)
            # The real and imaginary parts of complex numbers become two columns.
            columns = part.view(float)
            columns[...] = inverses @ columns.astype(inverses.dtype)
            start += part.size
        self._unknowns.sum(values, result)


class _Solver:
    def __init__(self, matrix: PETSc.Mat, prefix: str) -> None:
        self._solution, self.load = matrix.createVecs()
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        given = PETSc.Options(prefix)
        options = OptionsManager({k: v for k, v in DIRECT.items() if k not in given}, prefix)
        options.set_from_options(self._ksp)
        with options.inserted_options():
            self._ksp.setUp()

    def solve(self) -> PETSc.Vec:
        self._ksp.solve(self.load, self._solution)
        return self._solution


def _patches(
    system: CondensedSystem, field: int, thin_cells: np.ndarray
) -> tuple[list[Indices], PETSc.IS]:
    """Return the unknowns around each bone of this rank, and those near thin cells instead."""
    mesh, numbers = system.mesh, system.unknowns.numbers
    dim = max(mesh.topological_dimension - 2, 0)
    one_per_bone = DoubleFormSpace(mesh, int(dim == 0), dim, dim, 0)
    order = [nodes[0] for nodes in one_per_bone.finat_element.entity_dofs()[dim].values()]
    template = one_per_bone.dof_dset.layout_vec
    bones = Selection(cell_unknowns(one_per_bone)[:, order], template)
    incidence = new_matrix(bones, system.unknowns, (template, system.vector))
    topology = simplex(mesh.topological_dimension).get_topology()
    faces = _faces_of_unknowns(system, field)
    for i, bone in enumerate(topology[dim].values()):
        near = [j for j, face in faces.items() if face >= {*bone} or face <= {*bone}]
        ones = np.ones((len(numbers), 1, len(near)))
        add_blocks(incidence, bones.numbers[:, [i]], numbers[:, near], ones)
    incidence.assemble()
    is_thin = bones.sum(thin_cells[:, None])
    near_thin = system.vector.duplicate()
    incidence.multTranspose(is_thin, near_thin)
    starts, columns, _ = incidence.getValuesCSR()
    patches = [
        columns[starts[bone] : starts[bone + 1]]
        for bone in np.flatnonzero((is_thin.array_r == 0) & (np.diff(starts) > 0))
    ]
    thin = near_thin.owner_range[0] + np.flatnonzero(near_thin.array_r)
    return patches, index_set(thin, near_thin.comm)


def _faces_of_unknowns(system: CondensedSystem, field: int) -> dict[int, set[int]]:
    """Return the vertices of the face of each of a cell's multipliers and unknowns of `field`."""

    def faces(index: int) -> list[set[int]]:
        space = system.space[index]
        topology = space.finat_element.cell.get_topology()
        by_node = {
            node: {*topology[dim][entity]}
            for dim, entities in space.finat_element.entity_dofs().items()
            for entity, nodes in entities.items()
            for node in nodes
        }
        return [by_node[node] for node in sorted(by_node) for _ in range(space.block_size)]

    broken, on_facets = faces(system.field), facet_unknowns(system.space[system.field])
    first = system.unknowns.numbers.shape[1] - len(on_facets)
    multipliers = {first + j: broken[position] for j, position in enumerate(on_facets)}
    return dict(enumerate(faces(field), system.kept[field].start)) | multipliers


def _inverted_patches(matrix: PETSc.Mat, patches: list[Indices]) -> list[tuple[Indices, Array]]:
    """Return groups of patches of one size: their unknowns, and their inverse matrices."""
    groups = []
    rounds = max(matrix.comm.tompi4py().allgather(len(patches)))
    for start in range(0, rounds, BATCH):
        batch = patches[start : start + BATCH]
        needed = np.unique(np.concatenate([np.zeros(0, dtype=PETSc.IntType), *batch]))
        (local,) = matrix.createSubMatrices(index_set(needed))
        with factorising(matrix.comm.tompi4py(), INDEFINITE):
            for size in sorted({len(patch) for patch in batch}):
                numbers = np.array([patch for patch in batch if len(patch) == size])
                places = np.searchsorted(needed, numbers).astype(PETSc.IntType)
                factors = inverse_cholesky(np.array([local.getValues(p, p).real for p in places]))
                # Single precision is ample for a smoother, and halves its memory and time.
                groups.append((numbers, (factors.swapaxes(1, 2) @ factors).astype(np.float32)))
        local.destroy()
    return groups


def _linear_fields(system: CondensedSystem, field: int) -> PETSc.Mat:
    """Return the matrix that takes a continuous linear field to the condensed unknowns."""
    V = system.space[field].collapse()
    element = FiniteElement("CG", system.mesh.ufl_cell(), 1)
    P1 = FunctionSpace(
        system.mesh, TensorElement(element, shape=V.value_shape) if V.value_shape else element
    )
    mass, mixed = (
        cell_matrices(ufl.inner(TrialFunction(U), TestFunction(V)) * ufl.dx)[0, 0] for U in (V, P1)
    )
    with factorising(system.mesh.comm, "A cell has no volume. Mend the mesh."):
        values = np.linalg.solve(mass.real, mixed.real)
    del mass, mixed
    local = system.with_multipliers(field, values)
    local /= np.maximum(system.unknowns.total(1), 1)[:, :, None]
    # Dropping round-off keeps the coarse matrix as sparse as that of linear elements.
    sizes = abs(local)
    local[sizes < 1e-10 * sizes.max(axis=(1, 2), keepdims=True)] = 0
    template = P1.dof_dset.layout_vec
    columns = Selection(cell_unknowns(P1), template)
    matrix = new_matrix(system.unknowns, columns, (system.vector, template))
    matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
    add_blocks(matrix, system.unknowns.numbers, columns.numbers, local)
    matrix.assemble()
    return matrix

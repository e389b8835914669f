"""An iterative solver's preconditioner for the condensed system of a second-order problem."""

from collections.abc import Callable, Sequence
from itertools import combinations
from weakref import WeakMethod

import numpy as np
import ufl
from firedrake import (
    Constant,
    FiniteElement,
    Function,
    FunctionSpace,
    PCBase,
    PETSc,
    TensorElement,
    TestFunction,
    TrialFunction,
    VectorSpaceBasis,
)
from firedrake.functionspaceimpl import WithGeometry
from firedrake.logging import warning

from fiat_doubleforms import simplex
from fiat_doubleforms.elements.cells import Indices
from finat_glue.elements.reference_values import cell_vertices, local_coefficients
from finat_glue.elements.spaces import DoubleFormSpace
from finat_glue.solvers.cell_matrices import batches_of_matrices
from finat_glue.solvers.elimination import factorising, inverse_cholesky
from finat_glue.solvers.hybrid.blocks import BlockSum, Group
from finat_glue.solvers.hybrid.condensation import SYSTEM, CondensedSystem, facet_unknowns
from finat_glue.solvers.inner import InnerSolver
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
#: GMRES is quickest if the pressure's estimate falls somewhat short.
PRESSURE_DAMPING = 0.5
#: A larger coarse problem gets multigrid.
MAX_DIRECT = 3000
#: If a larger part of the cells is thin, it is factorised all the same.
FEW_THIN = 0.1
#: Patches or cells at a time, which keeps the temporary arrays small.
BATCH = 200
#: With a pressure, GMRES needs a better inverse for the rest. That also saves its memory.
SWEEPS = {
    "pc_type": "python",
    "ksp_type": "chebyshev",
    "ksp_max_it": 2,
    "ksp_norm_type": "none",
    "ksp_chebyshev_esteig": "0,0.2,0,1.1",
    "esteig_ksp_type": "cg",
}
INDEFINITE = (
    "TwoLevelPC needs a positive definite system, and this one is not, or has cells too thin to "
    "tell. Solve the condensed system directly."
)
SINGULAR_PRESSURE = (
    "TwoLevelPC needs a pressure that meets itself or a velocity on every cell. Solve the "
    "condensed system directly."
)


class TwoLevelPC(PCBase):
    """For the condensed system of `HybridizationPC`, under CG, or GMRES if there is a pressure.

    It is the sum of solves on the unknowns around each face of codimension 2, on the continuous
    linear fields, and on all thin cells together. The last two take options after the prefixes
    ``coarse_`` and ``thin_``, and are by default factorised by MUMPS. A large coarse matrix gets
    algebraic multigrid instead, with the rigid motions.

    A discontinuous field is taken for a pressure. It is estimated first, which makes the
    preconditioner block triangular. The rest then gets an iteration, with the prefix ``sweeps_``.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        prefix = pc.getOptionsPrefix() or ""
        system: CondensedSystem | None = matrix.getAttr(SYSTEM)
        if system is None or not system.is_symmetric:
            raise ValueError("TwoLevelPC needs HybridizationPC, and a real symmetric form.")
        pressures = [i for i in system.kept if system.space[i].finat_element.is_dg()]
        primal = [i for i in system.kept if i not in pressures]
        if len(primal) != 1:
            raise ValueError(
                "TwoLevelPC needs one field beside the broken one, and perhaps discontinuous "
                "pressures. Choose another hybridization_pc_type."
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
        self._inclusion, motions = _linear_fields(system, primal[0])
        coarse = matrix.ptap(self._inclusion)
        # Boundary conditions can leave nothing of a linear field, or make two of them equal.
        diagonal = coarse.getDiagonal()
        diagonal.array[:] = np.where(diagonal.array_r == 0, 1, (1 + 1e-12) * diagonal.array_r)
        coarse.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        coarse.setDiagonal(diagonal)
        coarse.setBlockSize(motions.getVecs()[0].block_size)
        coarse.setNearNullSpace(motions)
        coarse.setOption(PETSc.Mat.Option.SPD, True)
        cells, thin_cells = system.mesh.comm.allreduce(
            np.array([len(ratios), (ratios > THIN).sum()])
        )
        is_bulky = coarse.size[0] > MAX_DIRECT and thin_cells < FEW_THIN * cells
        self._coarse = _Level(coarse, f"{prefix}coarse_", "gamg" if is_bulky else "cholesky")
        self._patches = BlockSum(_inverted_patches(matrix, patches), system.vector)
        self._thin = thin
        self._on_thin_cells = None
        if thin.getSize():
            self._on_thin_cells = _Level(
                matrix.createSubMatrix(thin, thin), f"{prefix}thin_", "cholesky"
            )
        self._pressure = None
        if pressures:
            self._sweeps = InnerSolver(matrix, f"{prefix}sweeps_", SWEEPS, _Shell(self._relax))
            self._sweeps.set_up()
            self._pressure = _Pressure(system, pressures, self._sweeps)

    def update(self, pc: PETSc.PC) -> None:
        self.initialize(pc)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        if self._pressure is None:
            self._relax(residual, result)
            return
        pressure = self._pressure.estimate(residual, result)
        force = self._pressure.force(pressure)
        force.axpy(1, residual)
        self._sweeps.solve(force, result)
        result.array[self._pressure.rows] = -pressure.array_r

    def applyTranspose(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        if self._pressure:
            raise NotImplementedError("With a pressure, TwoLevelPC has no transpose. Use GMRES.")
        self.apply(pc, residual, result)

    def _relax(self, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """This neither reads nor sets a pressure."""
        self._patches.apply(residual, result)
        self._inclusion.multTranspose(residual, self._coarse.load)
        self._inclusion.multAdd(self._coarse.solve(), result, result)
        if self._on_thin_cells:
            own = self._thin.indices - residual.owner_range[0]
            self._on_thin_cells.load.array[:] = residual.array_r[own]
            result.array[own] += self._on_thin_cells.solve().array_r


class _Level:
    """One application of a preconditioner to its `load`."""

    def __init__(self, matrix: PETSc.Mat, prefix: str, pc_type: str) -> None:
        self._solution, self.load = matrix.createVecs()
        self._solver = InnerSolver(matrix, prefix, {"ksp_type": "preonly", "pc_type": pc_type})
        self._solver.set_up()

    def solve(self) -> PETSc.Vec:
        self._solver.solve(self.load, self._solution)
        return self._solution


class _Shell:
    """A method as the context of a PETSc preconditioner, which does not keep its object alive."""

    def __init__(self, method: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        self._method = WeakMethod(method)

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        method = self._method()
        assert method is not None
        method(residual, result)


class _Pressure:
    """The inverse of minus the Schur complement, roughly: on each cell, and on the constant.

    In a closed body only the constant's own small block holds it, which would stall an iteration.
    """

    def __init__(self, system: CondensedSystem, fields: Sequence[int], sweeps: InnerSolver) -> None:
        matrix = system.matrix
        numbers = system.unknowns.numbers
        rows = np.unique(np.concatenate([numbers[:, system.kept[i]].ravel() for i in fields]))
        rows = rows[rows >= 0]
        self._gradient = matrix.createSubMatrix(
            index_set(np.arange(*matrix.owner_range), matrix.comm), index_set(rows, matrix.comm)
        )
        self.rows = rows - matrix.owner_range[0]
        self._pressure, self._force = self._gradient.createVecs()
        # A pressure that does not meet itself is measured by its neighbours, whose diagonal is 1.
        sizes = system.vector.duplicate()
        groups = []
        sizes.array[self.rows] = (
            self._gradient.transposeMatMult(self._gradient).getDiagonal().array_r
        )
        sizes = system.unknowns.read(sizes).real
        blocks = {i: system.own_block(i) for i in fields}
        with factorising(system.mesh.comm, SINGULAR_PRESSURE):
            for i in fields:
                own = numbers[:, system.kept[i]]
                block = blocks[i]
                if block is None or (own < 0).any():
                    own, block = (
                        own[own >= 0][:, None],
                        sizes[:, system.kept[i]][own >= 0][:, None, None],
                    )
                groups.append(Group.of(own, np.linalg.inv(block)))
        self._cells = BlockSum(groups, system.vector)

        ones = np.zeros(numbers.shape)
        for i in fields:
            V = system.space[i].collapse()
            one = Function(V).interpolate(Constant(np.ones(V.value_shape)))
            ones[:, system.kept[i]] = local_coefficients(one)[: len(ones)].real.reshape(
                ones[:, system.kept[i]].shape
            )
        motion = system.unknowns.sum(ones)
        self._constant = self._pressure.duplicate()
        self._constant.array[:] = (motion.array_r / system.weights.array_r)[self.rows]
        force = self.force(self._constant)
        self._pressure.array[:] = force.array_r[self.rows]
        force.array[self.rows] = 0
        sweeps.solve(force, motion)
        energy = abs(self._constant.dot(self._pressure)) + abs(force.dot(motion))
        self._constant.scale(energy**-0.5 if energy else 0)

    def estimate(self, residual: PETSc.Vec, work: PETSc.Vec) -> PETSc.Vec:
        self._cells.apply(residual, work)
        self._pressure.array[:] = residual.array_r[self.rows]
        mean = self._pressure.dot(self._constant)
        self._pressure.array[:] = PRESSURE_DAMPING * work.array_r[self.rows]
        self._pressure.axpy(mean, self._constant)
        return self._pressure

    def force(self, pressure: PETSc.Vec) -> PETSc.Vec:
        self._gradient.mult(pressure, self._force)
        return self._force


def _patches(
    system: CondensedSystem, field: int, thin_cells: np.ndarray
) -> tuple[list[Indices], PETSc.IS]:
    """Return the unknowns around each bone of this rank, and those near thin cells instead."""
    mesh = system.mesh
    numbers = system.unknowns.numbers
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

    broken = faces(system.field)
    on_facets = facet_unknowns(system.space[system.field])
    first = system.unknowns.numbers.shape[1] - len(on_facets)
    multipliers = {first + j: broken[position] for j, position in enumerate(on_facets)}
    return dict(enumerate(faces(field), system.kept[field].start)) | multipliers


def _inverted_patches(matrix: PETSc.Mat, patches: list[Indices]) -> list[Group]:
    """Return the inverses of the matrix on the patches."""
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
                groups.append(Group.of(numbers, factors.swapaxes(1, 2) @ factors))
        local.destroy()
    return groups


def _linear_fields(system: CondensedSystem, field: int) -> tuple[PETSc.Mat, PETSc.NullSpace]:
    """Return the map from continuous linear fields to the unknowns, and their rigid motions."""
    V = system.space[field].collapse()
    element = FiniteElement("CG", system.mesh.ufl_cell(), 1)
    P1 = FunctionSpace(
        system.mesh, TensorElement(element, shape=V.value_shape) if V.value_shape else element
    )
    forms = (ufl.inner(TrialFunction(U), TestFunction(V)) * ufl.dx for U in (V, P1))
    parts = []
    for (_, mass), (_, mixed) in zip(*(batches_of_matrices(a, BATCH) for a in forms), strict=True):
        with factorising(system.mesh.comm, "A cell has no volume. Mend the mesh."):
            parts.append(np.linalg.solve(mass[0, 0].real, mixed[0, 0].real))
    local = system.with_multipliers(field, np.concatenate(parts))
    del parts
    local /= np.maximum(system.unknowns.total(1), 1)[:, :, None]
    # Dropping round-off keeps the coarse matrix as sparse as that of linear elements.
    for part in np.split(local, range(BATCH, len(local), BATCH)):
        part[abs(part) < 1e-10 * abs(part).max(axis=(1, 2), keepdims=True)] = 0
    template = P1.dof_dset.layout_vec
    columns = Selection(cell_unknowns(P1), template)
    matrix = new_matrix(system.unknowns, columns, (system.vector, template))
    matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
    add_blocks(matrix, system.unknowns.numbers, columns.numbers, local)
    matrix.assemble()
    return matrix, _rigid_motions(P1)


def _rigid_motions(P1: WithGeometry) -> PETSc.NullSpace:
    """Return the constants, and for a vector field the turns, for algebraic multigrid."""
    mesh = P1.mesh()
    size = P1.block_size
    x = np.zeros((P1.node_set.total_size, mesh.geometric_dimension))
    x[P1.cell_node_map().values_with_halo] = cell_vertices(mesh)
    x = x[: P1.node_set.size]
    x -= mesh.comm.allreduce(x.sum(axis=0)) / mesh.comm.allreduce(len(x))
    units = np.eye(size)
    values = [np.tile(unit, (len(x), 1)) for unit in units]
    if P1.value_shape == (mesh.geometric_dimension,):
        pairs = combinations(range(size), 2)
        values += [x[:, [i]] * units[j] - x[:, [j]] * units[i] for i, j in pairs]
    motions = [Function(P1) for _ in values]
    for motion, each in zip(motions, values, strict=True):
        motion.dat.data_wo.flat = each
    basis = VectorSpaceBasis(motions, comm=mesh.comm)
    basis.orthonormalize()
    return basis.nullspace()

"""What all complexes share: from their spaces and forms to harmonic fields and decompositions."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple
from zlib import crc32

import numpy as np
import ufl
from firedrake import Function, MeshGeometry, PETSc, TestFunction, TrialFunction, assemble
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import annotate_tape

from fiat_doubleforms.algebra.arguments import natural
from fiat_doubleforms.elements.cells import Array
from finat_glue.complexes.hodge import HodgeProblem, Unknowns
from finat_glue.complexes.topology import betti_numbers
from finat_glue.meshes.checks import inspection_of
from finat_glue.meshes.groups import Mask
from finat_glue.solvers.unknowns import facets_at_unknowns


class Decomposition(NamedTuple):
    """Three functions that are orthogonal in L², and sum to a field."""

    exact: Function
    harmonic: Function
    rest: Function


class HilbertComplex(ABC):
    """Spaces with the L² product, and between them derivatives of which two in a row give zero."""

    #: The harmonic fields for each unit of a Betti number.
    _multiplicity = 1

    def __init__(
        self, mesh: MeshGeometry, spaces: Sequence[WithGeometry], held: Sequence[Mask]
    ) -> None:
        """Each space has no trace on its `held` facets. Those of the first are the essential."""
        self.mesh = mesh
        self.spaces = tuple(spaces)
        self._held = held
        # With one rule for all forms, the matrices are a complex on curved cells too.
        bending = mesh.topological_dimension * (mesh.ufl_coordinate_element().degree() - 1)
        degree = max(space.ufl_element().degree() for space in spaces)
        self._dx = ufl.dx(mesh, degree=2 * degree + bending)
        self._checksum: int | None = None
        self._problems: dict[int, HodgeProblem] = {}

    def harmonic_fields(self, k: int) -> list[Function]:
        """Return an L²-orthonormal basis of the harmonic fields in ``spaces[k]``.

        They have no derivative, and are orthogonal to all derivatives of the space before. Their
        number comes from the mesh's topology, and a `ConvergenceError` says if the spectrum of the
        Hodge Laplacian does not confirm it. Which basis it is may depend on the number of ranks.
        """
        fields = self._problem(k).harmonic
        return [self._function(k, each, f"harmonic {i}") for i, each in enumerate(fields)]

    def decompose(self, field: Function, k: int | None = None) -> Decomposition:
        """Return the exact part of a function, its harmonic part, and the rest.

        The exact part is a derivative of the space before. The three are orthogonal in L² and sum
        to the field. If the field breaks an essential condition, the rest takes that over.

        Parameters
        ----------
        field
            A function in one of the `spaces`.
        k
            The place of its space. By default it is the first that fits.
        """
        k = self._place_of(field, k)
        values = field.dat.data_ro.ravel()
        if self.mesh.comm.allreduce(not np.isfinite(values).all()):
            raise ValueError("The field holds NaN or infinity.")
        problem = self._problem(k)
        exact = problem.exact_part(values)
        harmonic = problem.harmonic_part(values)
        parts = zip(
            (exact, harmonic, values - exact - harmonic), Decomposition._fields, strict=True
        )
        return Decomposition(*(self._function(k, *part) for part in parts))

    @abstractmethod
    def _derivative(self, k: int, field: ufl.Argument, test: ufl.Argument) -> ufl.Form:
        """Return the derivative of a field of ``spaces[k]``, tested in the next space."""

    def _require_a_fit_mesh(self) -> None:
        inspection_of(self.mesh).require_usable()

    @cached_property
    def _betti_numbers(self) -> list[int]:
        return betti_numbers(self.mesh, self._held[0], self.mesh.topological_dimension)

    def _problem(self, k: int) -> HodgeProblem:
        """Return it factorised, for the mesh as it lies now."""
        k = self._checked(k)
        require_no_tape("harmonic fields and decompositions")
        checksum = crc32(self.mesh.coordinates.dat.data_ro_with_halos)
        if self.mesh.comm.allreduce(checksum != self._checksum):
            self._require_a_fit_mesh()
            self._problems = {}
            self._checksum = checksum
        if k not in self._problems:
            before = after = None
            if k > 0:
                before = self._unknowns(k - 1), self._pairing(k - 1).transpose(PETSc.Mat())
            if k + 1 < len(self.spaces):
                after = self._unknowns(k + 1), self._pairing(k)
            count = self._multiplicity * self._betti_numbers[k]
            self._problems[k] = HodgeProblem(self._unknowns(k), before, after, count)
        return self._problems[k]

    def _unknowns(self, k: int) -> Unknowns:
        space = self.spaces[k]
        mass = ufl.inner(TrialFunction(space), TestFunction(space)) * self._dx
        is_held = facets_at_unknowns(space, self._held[k]) > 0
        return Unknowns(assemble(mass, mat_type="aij").petscmat, is_held)

    def _pairing(self, k: int) -> PETSc.Mat:
        form = self._derivative(k, TrialFunction(self.spaces[k]), TestFunction(self.spaces[k + 1]))
        return assemble(form, mat_type="aij").petscmat

    def _function(self, k: int, values: Array, name: str) -> Function:
        function = Function(self.spaces[k], name=name)
        function.dat.data_wo[...] = values.reshape(function.dat.data_ro.shape)
        return function

    def _checked(self, k: int) -> int:
        if natural("k", k) >= len(self.spaces):
            raise ValueError(f"This complex has the spaces 0 to {len(self.spaces) - 1}, not {k}.")
        return int(k)

    def _place_of(self, field: Function, k: int | None) -> int:
        advice = "Take Function(spaces[k]).interpolate(field), with the spaces of this complex."
        if not isinstance(field, Function):
            raise TypeError(f"decompose takes a Function, not a {type(field).__name__}. {advice}")
        space = field.function_space()
        if space.mesh() is not self.mesh:
            raise ValueError(f"The field is on another mesh than the complex. {advice}")
        for place in range(len(self.spaces)) if k is None else [self._checked(k)]:
            if space.ufl_element() == self.spaces[place].ufl_element() and not space.boundary_set:
                return place
        wanted = "in none of the spaces" if k is None else f"not in spaces[{k}]"
        raise ValueError(
            f"The field, with the element {space.ufl_element()}, is {wanted}. {advice}"
        )


def require_no_tape(what: str) -> None:
    """Refuse to give pyadjoint a result that it would take for a constant."""
    if annotate_tape():
        raise NotImplementedError(
            f"pyadjoint cannot differentiate {what}. If they do not depend on the control, find "
            "them inside `with stop_annotating():`."
        )

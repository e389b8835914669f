"""Checks on the values of fields, which pyadjoint repeats when it replays its tape."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from firedrake import MeshGeometry, TestFunction, VectorFunctionSpace, assemble
from pyadjoint import Block, Tape, annotate_tape, get_working_tape, stop_annotating
from ufl.core.expr import Expr

from fiat_doubleforms.elements.cells import Array
from finat_glue.hooks import FirstUse, Patch
from finat_glue.integration.faces import over_faces


class CellCheck:
    """The sums of flags over the quadrature points of each cell's faces of these dimensions."""

    def __init__(
        self, flags: list[Expr], mesh: MeshGeometry, dims: tuple[int, ...], degree: int
    ) -> None:
        test = TestFunction(VectorFunctionSpace(mesh, "DG", 0, dim=len(flags)))
        self.form = over_faces(ufl.inner(ufl.as_vector(flags), test), mesh, dims, degree)

    def sums(self) -> Array:
        """Return them with axes (cell, flag), for this rank's own cells."""
        return _sums(self.form)

    def require(self, verdict: Callable[[Array], None]) -> Array:
        """Give the sums to a function that raises on all ranks or on none, now and in replays."""
        verdict(sums := self.sums())
        if annotate_tape():
            _install()
            get_working_tape().add_block(_Replay(self.form, verdict))
        return sums


def _sums(form: ufl.Form) -> Array:
    with stop_annotating():
        sums = assemble(form)
    space = sums.function_space()
    return np.real(
        sums.dat.data_ro.reshape(-1, space.block_size)[space.cell_node_map().values[:, 0]]
    )


class _Replay(Block):
    """It has no outputs, so derivatives pass it by."""

    def __init__(self, form: ufl.Form, verdict: Callable[[Array], None]) -> None:
        super().__init__()
        self._form = form
        self._verdict = verdict
        for each in (form.ufl_domain(), *form.coefficients()):
            self.add_dependency(each, no_duplicates=True)

    def __str__(self) -> str:
        return "check of a metric"

    def recompute(self, markings: bool = False) -> None:
        # Reading the mesh's value also moves it there.
        mesh, *fields = self.get_dependencies()
        _ = mesh.saved_output
        self._verdict(_sums(ufl.replace(self._form, {f.output: f.saved_output for f in fields})))

    def evaluate_adj(self, markings: bool = False) -> None:
        pass

    evaluate_tlm = evaluate_hessian = evaluate_adj


def _optimize(original: Callable[..., None], self: Tape, functionals: Any) -> None:
    """A block is dropped unless the functional needs one of its outputs."""
    checks = [block for block in self.get_blocks() if isinstance(block, _Replay)]
    for check in checks:
        check.get_outputs().extend(check.get_dependencies())
    try:
        original(self, functionals)
    finally:
        for check in checks:
            check.get_outputs().clear()


_install = FirstUse([Patch("pyadjoint.tape:Tape.optimize_for_functionals", _optimize)])

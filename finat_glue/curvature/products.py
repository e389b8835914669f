"""The inner product of liftings in a metric, and solving with it."""

from collections.abc import Mapping
from functools import cached_property
from itertools import product
from math import comb
from typing import Any

import numpy as np
import ufl
from finat.element_factory import create_element
from firedrake import (
    ConvergenceError,
    DirichletBC,
    Function,
    FunctionSpace,
    PETSc,
    TestFunction,
    TrialFunction,
    VectorFunctionSpace,
    solve,
)
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import annotate_tape
from scipy.linalg import qr
from ufl.core.expr import Expr

from fiat_doubleforms.batches import batches
from finat_glue.elements.compounds import compound, transform
from finat_glue.integration.faces import Faces
from finat_glue.metric.components import pull_back, symmetric
from finat_glue.solvers.cell_matrices import cell_matrices
from finat_glue.solvers.mass.iteration import MomentSolver, not_converged
from finat_glue.solvers.mass.separable import Factors
from finat_glue.solvers.options import solver_options

PREFIX = "lifting_"
#: With more polynomials than this, the tables for their moments would take too long to compile.
MAX_MOMENTS = 220


class Product:
    """∫ ⟨Q, U⟩ density, for an inverse metric and a density on the reference cell."""

    def __init__(self, V: WithGeometry, inverse: Expr, density: Expr, degree: int) -> None:
        self._V = V
        self._inverse = inverse
        self._density = density
        self._degree = degree
        self._mesh = V.mesh()
        self._k = V.mesh().topological_dimension - 2

    def form(self, field: Expr) -> ufl.Form:
        """Return the product of a field with the test function."""
        Q, U = (pull_back(each, self._mesh, self._k) for each in (field, TestFunction(self._V)))
        return self._integral(ufl.inner(transform(self._inverse, Q, self._k, self._k), U))

    def solve(
        self, load: ufl.BaseForm, bcs: list[DirichletBC], options: Mapping[str, Any] | None
    ) -> Function:
        """Return the field whose product is `load`, which is assembled unless a tape is on."""
        V = self._V
        lifted = Function(self._V, name="curvature")
        factors = None if V.boundary_set else Factors.of(V.ufl_element())
        is_small = factors and comb(2 * factors.degree + self._k + 2, self._k + 2) <= MAX_MOMENTS
        # The moments serve any Krylov method. Other options may ask for the matrix's entries.
        is_plain = all(
            name.startswith(("ksp_", "thin_")) for name in PETSc.Options(PREFIX).getAll()
        )
        if options:
            equation = self.form(TrialFunction(V)) == load
            solve(equation, lifted, bcs, solver_parameters=dict(options), options_prefix=PREFIX)
        elif is_small and is_plain and not annotate_tape():
            self._moments.solve(load, lifted, bcs)
        else:
            # The tape needs the form, whose many points would make each product slow.
            default = solver_options("mass") | {"mat_type": "aij"}
            default |= {} if factors else {"pc_type": "sor"}
            try:
                equation = self.form(TrialFunction(V)) == load
                solve(equation, lifted, bcs, solver_parameters=default, options_prefix=PREFIX)
            except ConvergenceError as error:
                raise not_converged(f"({str(error).split()[-1]})") from None
        return lifted

    @cached_property
    def _moments(self) -> MomentSolver:
        factors = Factors.of(self._V.ufl_element())
        assert factors is not None
        raising = symmetric(compound(self._inverse, self._k)) if self._k else ufl.Identity(1)
        # The kernel works in a basis with few entries, and a matrix takes it to the frame.
        frame = factors.frame.reshape(len(factors.frame), -1)
        pairs = np.tril_indices(len(factors.frame))
        change = frame[:, qr(frame, pivoting=True)[2][: len(frame)]]
        basis = np.linalg.solve(change, frame).reshape(-1, *raising.ufl_shape)
        terms = [[(*at, c) for at, c in np.ndenumerate(each) if abs(c) > 1e-12] for each in basis]
        entries = [
            sum(
                c * d * raising[i, k] * raising[j, n]
                for (i, j, c), (k, n, d) in product(terms[a], terms[b])
            )
            for a, b in zip(*pairs, strict=True)
        ]
        products = change[pairs[0], :, None] * change[pairs[1], None, :]
        to_frame = (products + products.swapaxes(1, 2))[:, *pairs] / (1 + (pairs[0] == pairs[1]))
        space = VectorFunctionSpace(
            self._mesh, "DG", 2 * factors.degree, dim=len(entries), variant="spectral"
        )
        one = TrialFunction(FunctionSpace(self._mesh, "DG", 0))
        form = self._integral(ufl.inner(ufl.as_vector(entries) * one, TestFunction(space)))
        functionals = create_element(
            space.ufl_element().sub_elements[0]
        ).fiat_equivalent.dual_basis()
        data = np.ascontiguousarray(cell_matrices(form).real)
        moments = data.reshape(len(data), len(entries), len(functionals))
        for cells in batches(len(data), 8 * data.shape[1]):
            turned = data[cells].reshape(-1, len(entries)) @ to_frame.T
            moments[cells] = turned.reshape(len(cells), -1, len(entries)).swapaxes(1, 2)
        points = np.array([next(iter(each.get_point_dict())) for each in functionals])
        return MomentSolver(self._V, points, moments, PREFIX)

    def _integral(self, value: Expr) -> ufl.Form:
        return Faces(self._mesh, self._k + 2).integral(value * self._density, self._degree)

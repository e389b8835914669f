"""The norms of linear forms in H⁻¹ and H⁻²."""

from collections.abc import Callable, Iterator
from math import comb

import numpy as np
import ufl
from finat.ufl import MixedElement, TensorElement, VectorElement
from firedrake import (
    Cofunction,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    LinearVariationalProblem,
    LinearVariationalSolver,
    MeshGeometry,
    MixedVectorSpaceBasis,
    TestFunction,
    TestFunctions,
    TrialFunctions,
    VectorSpaceBasis,
    assemble,
    interpolate,
)
from firedrake.functionspaceimpl import WithGeometry
from scipy.linalg import orth

from fiat_doubleforms.algebra.arguments import integer
from fiat_doubleforms.elements.cells import Array, unit_vertices
from finat_glue.complexes.hilbert import require_no_tape
from finat_glue.complexes.topology import betti_numbers, boundary_facets, require_simplices
from finat_glue.elements.families import FAMILIES
from finat_glue.elements.reference_values import fiat_element
from finat_glue.elements.spaces import DoubleFormSpace
from finat_glue.fields.derivatives import derivative_form
from finat_glue.solvers.checked import IMBALANCE
from finat_glue.solvers.options import solver_options

#: Like ours, these hold all continuous piecewise polynomials of some degree.
FIREDRAKE_FAMILIES = {
    "Lagrange",
    "Discontinuous Lagrange",
    "Nedelec 1st kind H(curl)",
    "Nedelec 2nd kind H(curl)",
    "Raviart-Thomas",
    "Brezzi-Douglas-Marini",
    "Regge",
    "Hellan-Herrmann-Johnson",
}


def dual_norm(form: ufl.BaseForm, order: int) -> float:
    """Return the norm of a linear form F in H⁻¹ or H⁻²: the largest F(v) / ‖v‖.

    ‖v‖ is the L² norm of the gradient or of the Hessian. v vanishes on the boundary, and for
    order 2 so does its slope. It runs over the continuous piecewise polynomials of the test space,
    so for an error that space must be richer than the method's own.

    Parameters
    ----------
    form
        A form with one test function, or a `Cofunction`. The test space may hold scalars, vectors,
        matrices or double forms. On a mesh with no boundary, F(1) must be zero.
    order
        1 takes a Poisson solve for each component. 2 takes a clamped plate's, by the
        Hellan-Herrmann-Johnson method.

    Examples
    --------
    >>> from firedrake import SpatialCoordinate, UnitSquareMesh, dx, pi, sin
    >>> mesh = UnitSquareMesh(8, 8)
    >>> x, y = SpatialCoordinate(mesh)
    >>> v = TestFunction(FunctionSpace(mesh, "CG", 3))
    >>> round(dual_norm(sin(pi * x) * sin(pi * y) * v * dx, 1) * 8**0.5 * pi, 5)
    1.0
    """
    if integer("order", order) not in (1, 2):
        raise ValueError(f"order must be 1 or 2, for the norms in H⁻¹ and H⁻², not {order}.")
    space = _test_space(form)
    require_no_tape("dual norms")
    mesh = space.mesh()
    directions, degree = _continuous_part(space)
    # In the plate's method, moments of degree 0 converge only in 2D.
    least = 2 if order == 2 and mesh.topological_dimension > 2 else 1
    if degree < least:
        raise ValueError(
            f"This norm needs a test space with all polynomials of degree {least}, and this one "
            f"has them up to {degree}. Raise its degree."
        )
    load = assemble(form)
    if mesh.comm.allreduce(not np.isfinite(load.dat.data_ro).all()):
        raise ValueError("The form holds NaN or infinity. Check its coefficients.")
    scalars = FunctionSpace(mesh, "CG", degree)
    loads = np.array([each.dat.data_ro.copy() for each in _components(load, scalars, directions)])
    if is_closed := _is_closed(mesh):
        loads = _balanced(loads, mesh)
    return float(np.sqrt(sum(map(_solver(scalars, order, is_closed), loads))))


def _test_space(form: ufl.BaseForm) -> WithGeometry:
    arguments = [*form.arguments()] if isinstance(form, ufl.BaseForm) else []
    if len(arguments) != 1 or not isinstance(arguments[0], ufl.Argument):
        raise ValueError(
            "dual_norm takes a form with a test function and no trial function, such as "
            "inner(error, TestFunction(V)) * dx, or a Cofunction."
        )
    space = arguments[0].function_space()
    if type(space.ufl_element()) is MixedElement:
        raise ValueError("dual_norm takes a test function of one space, not of a mixed one.")
    require_simplices("dual_norm", space.mesh())
    return space


def _continuous_part(space: WithGeometry) -> tuple[Array, int]:
    """Return an orthonormal basis of the space's values, and the degree up to which it is full."""
    mesh = space.mesh()
    dim = mesh.topological_dimension
    element = space.ufl_element()
    base = (
        element.sub_elements[0] if isinstance(element, VectorElement | TensorElement) else element
    )
    if base.family() not in {*FIREDRAKE_FAMILIES, *FAMILIES}:
        raise ValueError(
            f"dual_norm cannot test with {base.family()} elements. Take the test function from a "
            "Lagrange space or a DoubleFormSpace."
        )
    is_flat = mesh.geometric_dimension == dim and mesh.ufl_coordinate_element().degree() == 1
    if base.mapping() != "identity" and not is_flat:
        raise ValueError(
            "On curved cells and on surfaces this test space lacks the continuous fields that the "
            "norm needs. Take the test function from a Lagrange space of its shape."
        )
    reference = fiat_element(Function(space))
    table = reference.tabulate(0, unit_vertices(dim))[(0,) * dim]
    # Symmetry, zero trace and Bianchi's identity look the same on the reference cell.
    values = orth(np.moveaxis(table, -1, 0).reshape((dim + 1) * len(table), -1).T, 1e-8).T
    # A trimmed space may lack some polynomials of its own degree.
    degree = base.degree()
    degree -= len(values) * comb(degree + dim, dim) > len(table)

    copies = np.eye(space.value_size // values.shape[1])
    if symmetry := isinstance(element, TensorElement) and element.symmetry():
        copies = copies.reshape(*space.value_shape[: len(next(iter(symmetry)))], -1)
        for image, source in symmetry.items():
            copies[image] = copies[source]
        copies = orth(copies.reshape(-1, copies.shape[-1])).T
    return np.kron(copies, values).reshape(-1, *space.value_shape), degree


def _components(load: Cofunction, scalars: WithGeometry, directions: Array) -> Iterator[Cofunction]:
    """Yield the forms v ↦ F(v E), for the constant fields E."""
    if load.function_space().dual() == scalars:
        yield load
        return
    direction = Constant(directions[0])
    for each in directions:
        direction.assign(each)
        yield assemble(interpolate(TestFunction(scalars) * direction, load))


def _solver(scalars: WithGeometry, order: int, is_closed: bool) -> Callable[[Array], float]:
    """Return the squared norm of a form on the scalars, as a function that factorises once."""
    mesh = scalars.mesh()
    dim = mesh.topological_dimension
    if order == 1:
        space = scalars
        (w,), (v,) = TrialFunctions(space), TestFunctions(space)
        a = ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
    else:
        degree = scalars.ufl_element().degree() - 1
        rotate = "both" if dim == 2 else None
        space = DoubleFormSpace(mesh, degree, dim - 1, dim - 1, 0, rotate=rotate) * scalars
        (M, w), (S, v) = TrialFunctions(space), TestFunctions(space)
        a = derivative_form(w, S, "both") + derivative_form(v, M, "both") - ufl.inner(M, S) * ufl.dx
    state = Function(space)
    right_side = Cofunction(space.dual())
    clamp = nullspace = None
    if is_closed:
        nullspace = VectorSpaceBasis([Function(scalars).assign(1 / np.sqrt(scalars.dim()))])
        if order == 2:
            nullspace = MixedVectorSpaceBasis(space, [space.sub(0), nullspace])
    else:
        clamp = DirichletBC(space.sub(1) if order == 2 else space, 0, "on_boundary")
    solver = LinearVariationalSolver(
        LinearVariationalProblem(a, right_side, state, bcs=clamp, constant_jacobian=True),
        solver_parameters=solver_options("conforming" if order == 1 else "hybrid"),
        nullspace=nullspace,
        options_prefix="dual_norm_",
    )

    def squared_norm(values: Array) -> float:
        right_side.subfunctions[-1].dat.data_wo[:] = values
        state.zero()
        solver.solve()
        return abs(mesh.comm.allreduce(np.vdot(state.subfunctions[-1].dat.data_ro, values)))

    return squared_norm


def _is_closed(mesh: MeshGeometry) -> bool:
    boundary = boundary_facets(mesh)
    (closed_parts,) = betti_numbers(mesh, boundary, 0)
    if closed_parts and closed_parts + mesh.comm.allreduce(int(boundary.any())) > 1:
        raise ValueError(
            "This mesh has several parts, and one has no boundary. Take the norm on each alone."
        )
    return bool(closed_parts)


def _balanced(loads: Array, mesh: MeshGeometry) -> Array:
    """Return the components' loads without what quadrature has left of F(1)."""
    net = mesh.comm.allreduce(loads.sum(axis=1))
    if np.linalg.norm(net) > IMBALANCE * mesh.comm.allreduce(abs(loads).sum()):
        raise ValueError(
            "On a mesh with no boundary the norm is finite only if F(1) = 0, and here its size is "
            f"{np.linalg.norm(net):.3g}. Subtract the form's mean."
        )
    return loads - net[:, None] / mesh.comm.allreduce(loads.shape[1])

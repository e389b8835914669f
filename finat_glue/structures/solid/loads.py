"""The work of a solid's loads."""

from collections.abc import Callable

from firedrake import Argument, FacetNormal, Form, dot, dx, inner
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr

from finat_glue.structures.facets import on_facets
from finat_glue.structures.solid.problem import Solid, tractions


def displacement_loads(solid: Solid, v: Argument | Expr) -> list[Form]:
    """Return that of the body force, and of the tractions' tangential parts."""
    n = FacetNormal(solid.mesh)
    loads = traction_work(solid, lambda traction: inner(traction, v - dot(v, n) * n))
    if solid.force is not None:
        degree = extract_arguments(v)[0].ufl_element().degree()
        loads.append(inner(solid.force, v) * dx(degree=2 * degree + 3))
    return loads


def traction_work(solid: Solid, work: Callable[[Expr], Expr]) -> list[Form]:
    """Return the integrals of a function of each traction, over its groups."""
    return [
        form
        for groups, traction in tractions(solid)
        for form in on_facets(work(traction), solid.mesh, groups)
    ]

"""Firedrake's measures on meshes whose groups have names, or overlap."""

from collections.abc import Callable
from numbers import Integral as Integer
from typing import Any

from firedrake.mg.utils import get_level
from ufl import Form, Integral, Measure
from ufl.core.expr import Expr

from finat_glue.patches.installation import Feature, Patch


def _disjoint_ids(integral: Integral, ids: tuple[int | str, ...]) -> tuple[int | str, ...]:
    mesh = integral.ufl_domain()
    hierarchy, _ = get_level(mesh) if hasattr(mesh, "topological") else (None, None)
    # Refinement keeps the labels, but not the attributes that `read_gmsh` has set.
    owner = hierarchy[0] if hierarchy else mesh
    kind = "cell" if integral.integral_type() == "cell" else "facet"
    groups = getattr(owner, f"{kind}_groups", None)
    return ids if groups is None or {"everywhere", "otherwise"} & {*ids} else groups.disjoint(ids)


def _needs_other_ids(integral: Integral) -> bool:
    ids = integral.subdomain_id()
    ids = ids if isinstance(ids, tuple) else (ids,)
    return {*_disjoint_ids(integral, ids)} != {*ids}


GROUPS = Feature(
    "integrals over named or overlapping groups",
    ("ufl.classes:Form.__init__",),
    lambda integrals: isinstance(integrals, list | tuple) and any(map(_needs_other_ids, integrals)),
)


def _integrate(original: Callable[..., Any], self: Measure, integrand: Expr) -> Form:
    """UFL takes subdomains to be disjoint, so it would count twice what lies in two groups.

    That happens in ``ds((1, 2))``, and to the first term of ``f * ds + g * ds(1) + h * ds(2)``.
    """
    ids = self.subdomain_id()
    if isinstance(ids, str) and ids == "everywhere":
        return original(self, integrand)
    ids = (ids,) if isinstance(ids, str | Integer) else ids
    # UFL finds the mesh, unless the integrand is zero or no expression.
    whole = original(Measure.reconstruct(self, subdomain_id="everywhere"), integrand)
    if isinstance(whole, Form) and whole.integrals():
        (integral,) = whole.integrals()
        if (disjoint := _disjoint_ids(integral, ids)) is not ids:
            return Form([integral.reconstruct(subdomain_id=each) for each in disjoint])
    return original(self, integrand)


PATCHES = [Patch("ufl.measure:Measure.__rmul__", _integrate, GROUPS)]

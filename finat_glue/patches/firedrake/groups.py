"""Firedrake's measures on meshes whose groups have names, or overlap."""

from collections.abc import Callable
from typing import Any

from firedrake.mg.utils import get_level
from ufl import Form, Integral, Measure
from ufl.core.expr import Expr

from finat_glue.patches.installation import Feature, Patch

#: The pieces of overlapping groups are numbered from here, above any group.
FIRST_PIECE = 2**30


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
    return _is_on_a_piece(integral) or {*_disjoint_ids(integral, ids)} != {*ids}


def _is_on_a_piece(integral: Integral) -> bool:
    return isinstance(integral.subdomain_id(), int) and integral.subdomain_id() >= FIRST_PIECE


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
    ids = ids if isinstance(ids, tuple) else (ids,)
    # UFL finds the mesh, unless the integrand is zero or no expression.
    whole = original(Measure.reconstruct(self, subdomain_id="everywhere"), integrand)
    if isinstance(whole, Form) and whole.integrals():
        (integral,) = whole.integrals()
        if (disjoint := _disjoint_ids(integral, ids)) is not ids:
            return Form([integral.reconstruct(subdomain_id=each) for each in disjoint])
    return original(self, integrand)


def _slate_tensor(
    original: Callable[..., None], self: Any, form: Form, diagonal: bool = False
) -> None:
    """Slate knows one group for each facet, and would leave out the integrals over the others."""
    if isinstance(form, Form) and any(map(_is_on_a_piece, form.integrals())):
        raise NotImplementedError(
            "Slate cannot integrate over a group that overlaps another. Give those facets one "
            "group only, or use finat_glue.HybridizationPC."
        )
    original(self, form, diagonal)


PATCHES = [
    Patch("ufl.measure:Measure.__rmul__", _integrate, GROUPS),
    Patch("firedrake.slate.slate:Tensor.__init__", _slate_tensor, GROUPS),
]

"""Firedrake's subdomain ids on meshes whose groups have names, or overlap."""

from collections.abc import Callable
from typing import Any

from firedrake.mg.utils import get_level
from ufl import Form, Integral

from finat_glue.patches.installation import Feature, Patch

#: The pieces of overlapping groups are numbered from here, above any group.
FIRST_PIECE = 2**30


def disjoint_ids(integral: Integral, ids: tuple[int | str, ...]) -> tuple[int | str, ...]:
    """Return ids that cover these once; on a mesh with no groups, `ids` itself."""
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
    return _is_on_a_piece(integral) or {*disjoint_ids(integral, ids)} != {*ids}


def _is_on_a_piece(integral: Integral) -> bool:
    return isinstance(integral.subdomain_id(), int) and integral.subdomain_id() >= FIRST_PIECE


GROUPS = Feature(
    "integrals over named or overlapping groups",
    ("ufl.classes:Form.__init__",),
    lambda integrals: isinstance(integrals, list | tuple) and any(map(_needs_other_ids, integrals)),
)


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
    Patch("firedrake.slate.slate:Tensor.__init__", _slate_tensor, GROUPS),
]

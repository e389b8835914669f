"""UFL: derivatives on curved cells."""

from collections.abc import Callable, Iterable
from typing import Any

from ufl import Coefficient, Form, Integral
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr
from ufl.domain import AbstractDomain, extract_domains

from finat_glue.elements.fingerprint import source_fingerprint
from finat_glue.elements.wrappers import elements_in
from finat_glue.hooks import Patch
from finat_glue.patches.bound_indices import with_distinct_sums

#: In the metadata of an integral, this protects its derivatives whatever its elements are.
KEEP_INDICES = "finat_glue_keep_indices"
#: A curved mesh with this attribute has right derivatives of every element.
_PROTECTED = "_finat_glue_protected"


def is_curved(o: Form | Integral | Expr) -> bool:
    """Return whether a form or an expression lives on a mesh whose cells may be curved."""
    domains = [o.ufl_domain()] if isinstance(o, Integral) else extract_domains(o)
    return not all(domain.is_piecewise_linear_simplex_domain() for domain in domains)


def protected(expression: Expr, mesh: AbstractDomain) -> Expr:
    """Return the expression. From now on, derivatives on its mesh are right for any element."""
    _protect(mesh)
    return expression


def _protect(mesh: AbstractDomain) -> None:
    if not mesh.is_piecewise_linear_simplex_domain():
        vars(mesh)[_PROTECTED] = True


def _is_protected(integrals: Iterable[Integral]) -> bool:
    return any(KEEP_INDICES in each.metadata() and is_curved(each) for each in integrals)


def _is_on_a_protected_mesh(o: Form | Expr) -> bool:
    return any(_PROTECTED in vars(mesh) for mesh in extract_domains(o))


def is_ours_on_curved_cells(o: Form | Expr) -> bool:
    """Return whether its mesh is curved, and it or that mesh has an element of ours."""
    return is_curved(o) and (_is_on_a_protected_mesh(o) or bool(elements_in(o)))


def _simplify_indices(original: Callable[..., Form | Expr], o: Form | Expr) -> Form | Expr:
    """These optional passes confuse nested sums over one index, such as those in ∇∇(J⁻¹).

    That silently corrupts second derivatives of Piola-mapped functions on curved cells.
    """
    integrals = o.integrals() if isinstance(o, Form) else ()
    if _is_protected(integrals) or is_ours_on_curved_cells(o):
        return map_integrands(with_distinct_sums, o)
    return original(o)


def _new_space(
    original: Callable[..., None], self: Any, function_space: Any, mesh: Any, parent: Any = None
) -> None:
    """Firedrake's own mapped elements share forms with ours, but each block is compiled alone."""
    original(self, function_space, mesh, parent)
    if elements_in(self):
        for each in mesh:
            _protect(each)


def _is_cellwise_constant(original: Callable[..., bool], self: Coefficient) -> bool:
    """A mapped field of degree 0 has a gradient."""
    return original(self) and (
        self.ufl_element().pullback.is_identity or not _is_on_a_protected_mesh(self)
    )


def _mesh_signature(original: Callable[..., tuple], self: Any, *args: Any, **kwargs: Any) -> tuple:
    """The same form may have a kernel in the cache from a script that did not import us."""
    signature = original(self, *args, **kwargs)
    return (*signature, source_fingerprint()) if _PROTECTED in vars(self) else signature


PATCHES = [
    *(
        Patch(f"ufl.algorithms.compute_form_data:{name}", _simplify_indices)
        for name in ("remove_component_tensors", "cancel_jacobian_products")
    ),
    Patch("firedrake.functionspaceimpl:WithGeometryBase.__init__", _new_space),
    Patch("ufl.coefficient:BaseCoefficient.is_cellwise_constant", _is_cellwise_constant),
    Patch("firedrake:MeshGeometry._ufl_signature_data_", _mesh_signature),
]

"""The pullback of any double form, which maps the proxy of each factor on its own."""

from ufl import Jacobian, JacobianDeterminant, JacobianInverse, as_tensor, indices
from ufl.core.expr import Expr
from ufl.domain import AbstractDomain, extract_unique_domain
from ufl.finiteelement import AbstractFiniteElement
from ufl.pullback import AbstractPullback, DoubleContravariantPiola

from fiat_doubleforms.elements.proxies import Factor
from finat_glue.elements.compounds import axes, compound, transform


class DoubleFormPullback(AbstractPullback):
    """Maps the trailing axes of a value; earlier ones belong to a vector or tensor element."""

    def __init__(self, left: Factor, right: Factor) -> None:
        self._axes = [factor for factor in (left, right) if factor.has_axis]
        self._determinants = left.is_oriented + right.is_oriented
        self._repr = f"DoubleFormPullback({left}, {right})"

    def __repr__(self) -> str:
        return self._repr

    @property
    def is_identity(self) -> bool:
        return False

    def apply(self, expr: Expr, domain: AbstractDomain | None = None) -> Expr:
        domain = domain or extract_unique_domain(expr)
        scale = 1.0 / self._determinant_power(domain)
        return self._map(expr, scale, JacobianInverse(domain), Jacobian(domain))

    def apply_inverse(self, expr: Expr, domain: AbstractDomain | None = None) -> Expr:
        domain = domain or extract_unique_domain(expr)
        scale = self._determinant_power(domain)
        return self._map(expr, scale, Jacobian(domain), JacobianInverse(domain))

    def physical_value_shape(
        self, element: AbstractFiniteElement, domain: AbstractDomain
    ) -> tuple[int, ...]:
        shape = element.reference_value_shape
        rank = len(self._axes)
        return shape[: len(shape) - rank] + (domain.geometric_dimension,) * rank

    def _map(self, expr: Expr, scale: Expr, covariant: Expr, contravariant: Expr) -> Expr:
        # In index notation, because UFL has lowered its tensor algebra by now.
        leading = indices(len(expr.ufl_shape) - len(self._axes))
        old = indices(len(self._axes))
        new = indices(len(self._axes))
        result = expr[*leading, *old] if expr.ufl_shape else expr
        for factor, i, j in zip(self._axes, new, old, strict=True):
            result = (contravariant[i, j] if factor is Factor.FLUX else covariant[j, i]) * result
        return as_tensor(scale * result, (*leading, *new)) if expr.ufl_shape else scale * result

    def _determinant_power(self, domain: AbstractDomain) -> Expr:
        if self._determinants == 2 and domain.geometric_dimension > domain.topological_dimension:
            # UFL's determinant asks for the orientation of a surface; its square needs none.
            minors = compound(Jacobian(domain), domain.topological_dimension)
            (i,) = indices(1)
            return minors[i, 0] * minors[i, 0]
        return JacobianDeterminant(domain) ** self._determinants


class UnorientedDoubleContravariantPiola(DoubleFormPullback, DoubleContravariantPiola):
    """UFL's double contravariant Piola map, without its need for cell orientations."""

    def __init__(self) -> None:
        super().__init__(Factor.FLUX, Factor.FLUX)


class CompoundPullback(DoubleFormPullback):
    """In four dimensions values are plain components, in the surrounding space if there is one."""

    def __init__(self, p: int, q: int) -> None:
        self._degrees = p, q
        self._repr = f"CompoundPullback({p}, {q})"

    def apply(self, expr: Expr, domain: AbstractDomain | None = None) -> Expr:
        inverse = JacobianInverse(domain or extract_unique_domain(expr))
        return transform(inverse, expr, *self._degrees)

    def apply_inverse(self, expr: Expr, domain: AbstractDomain | None = None) -> Expr:
        return transform(Jacobian(domain or extract_unique_domain(expr)), expr, *self._degrees)

    def physical_value_shape(
        self, element: AbstractFiniteElement, domain: AbstractDomain
    ) -> tuple[int, ...]:
        shape = element.reference_value_shape
        leading = len(shape) - len(axes(domain.topological_dimension, *self._degrees))
        return shape[:leading] + axes(domain.geometric_dimension, *self._degrees)

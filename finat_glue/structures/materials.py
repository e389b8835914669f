"""Isotropic materials."""

from finat_glue.structures.inputs import Scalar, require_between, require_positive


class PlaneLambda(float):
    """The λ of the plane stress law, which a `Solid` can so tell from that of a material."""


def lame_constants(
    young: Scalar, poisson: Scalar, plane_stress: bool = False
) -> tuple[Scalar, Scalar]:
    """Return μ and λ of a material, from numbers or UFL expressions.

    With `plane_stress`, λ is that of the plane law, for forms of your own. A `Solid` needs no such
    constants: it finds them from those of the material.
    """
    require_material(young, poisson)
    mu = young / (2 * (1 + poisson))
    if not plane_stress:
        return mu, 2 * mu * poisson / (1 - 2 * poisson)
    lam = 2 * mu * poisson / (1 - poisson)
    if not isinstance(lam, float) or hasattr(lam, "block_variable"):
        raise ValueError("here plane_stress takes plain numbers; give it to the Solid instead")
    return mu, PlaneLambda(lam)


def require_material(young: Scalar, poisson: Scalar) -> None:
    """Raise a ValueError unless every strain takes energy."""
    require_positive("Young's modulus", young)
    require_between(
        poisson, -1, 0.5, "the Poisson ratio must lie strictly between -1 and 0.5, not {}"
    )

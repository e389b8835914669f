"""Isotropic materials."""

from collections.abc import Mapping
from typing import Any

from finat_glue.structures.inputs import Scalar, require_between, require_positive


class PlaneLambda(float):
    """The λ of the plane stress law, which a `Solid` can so tell from that of a material."""


def lame_constants(
    young: Scalar, poisson: Scalar, plane_stress: bool = False
) -> tuple[Scalar, Scalar]:
    """Return μ and λ of a material, from numbers, UFL expressions or dictionaries by group.

    With `plane_stress`, λ is that of the plane law, for forms of your own. A `Solid` needs no such
    constants: it finds them from those of the material.
    """
    if isinstance(young, Mapping) or isinstance(poisson, Mapping):
        return _by_group(young, poisson, plane_stress)
    require_material(young, poisson)
    mu = young / (2 * (1 + poisson))
    if not plane_stress:
        return mu, 2 * mu * poisson / (1 - 2 * poisson)
    lam = 2 * mu * poisson / (1 - poisson)
    if not isinstance(lam, float) or hasattr(lam, "block_variable"):
        raise ValueError("here plane_stress takes plain numbers; give it to the Solid instead")
    return mu, PlaneLambda(lam)


def _by_group(young: Any, poisson: Any, plane_stress: bool) -> tuple[dict, dict]:
    groups = [*(young if isinstance(young, Mapping) else poisson)]
    young, poisson = (
        each if isinstance(each, Mapping) else dict.fromkeys(groups, each)
        for each in (young, poisson)
    )
    if young.keys() != poisson.keys():
        raise ValueError(f"young has the groups {[*young]}, but poisson has {[*poisson]}")
    pairs = {group: lame_constants(young[group], poisson[group], plane_stress) for group in groups}
    return {g: mu for g, (mu, _) in pairs.items()}, {g: lam for g, (_, lam) in pairs.items()}


def require_material(young: Scalar, poisson: Scalar) -> None:
    """Raise a ValueError unless every strain takes energy."""
    require_positive("Young's modulus", young)
    require_between(
        poisson, -1, 0.5, "the Poisson ratio must lie strictly between -1 and 0.5, not {}"
    )

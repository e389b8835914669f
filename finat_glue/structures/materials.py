"""Isotropic materials."""

from math import inf


def lame_constants(young: float, poisson: float, plane_stress: bool = False) -> tuple[float, float]:
    """Return μ and λ; in plane stress, those of the plane law."""
    if not 0 < young < inf:
        raise ValueError(f"Young's modulus must be positive and finite, not {young}")
    if not -1 < poisson < 0.5:
        raise ValueError(f"the Poisson ratio must lie strictly between -1 and 0.5, not {poisson}")
    mu = young / (2 * (1 + poisson))
    return mu, 2 * mu * poisson / (1 - poisson if plane_stress else 1 - 2 * poisson)

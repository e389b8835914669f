"""The Firedrake release that this package needs."""

from importlib.metadata import version
from importlib.util import find_spec

FIREDRAKE_RELEASE = "2026.10"


def require_firedrake() -> None:
    """Refuse a missing Firedrake, or another release."""
    if find_spec("firedrake") is None:
        raise ModuleNotFoundError(
            f"finat_glue needs Firedrake {FIREDRAKE_RELEASE}: see "
            "https://www.firedrakeproject.org/install.html, or run your command through "
            "ci/with-firedrake. fiat_doubleforms works without it.",
            name="firedrake",
        )
    if not f"{version('firedrake')}.".startswith(f"{FIREDRAKE_RELEASE}."):
        raise misfit(f"this is {version('firedrake')}")


def misfit(finding: str) -> ImportError:
    """Return the error for a Firedrake that our hooks were not written for."""
    return ImportError(
        f"finat_glue needs Firedrake {FIREDRAKE_RELEASE} with its own FIAT and UFL, and {finding}. "
        "Install that release, or use fiat_doubleforms alone, which works beside any."
    )

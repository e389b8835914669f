"""The Firedrake release that this package needs."""

from importlib.metadata import version
from importlib.util import find_spec

FIREDRAKE_RELEASE = "2026.10"


def require_firedrake() -> None:
    """Refuse a missing or older Firedrake. With a newer one, each patch checks its own fit."""
    if find_spec("firedrake") is None:
        raise ModuleNotFoundError(
            f"finat_glue needs Firedrake {FIREDRAKE_RELEASE}: see "
            "https://www.firedrakeproject.org/install.html, or run your command through "
            "ci/with-firedrake. fiat_doubleforms works without it.",
            name="firedrake",
        )
    found = version("firedrake")
    if _year_and_month(found) < _year_and_month(FIREDRAKE_RELEASE):
        raise ImportError(
            f"finat_glue needs Firedrake {FIREDRAKE_RELEASE}, and this is {found}. Upgrade "
            "Firedrake, or use fiat_doubleforms alone, which works beside this one."
        )


def _year_and_month(release: str) -> list[int]:
    return [int(part) for part in release.split(".")[:2]]

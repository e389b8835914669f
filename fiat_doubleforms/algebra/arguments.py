"""Checks on the integers that users pass in."""

from numbers import Integral


def integer(name: str, value: object) -> int:
    """Return `value` as an int, or say that the argument `name` must be one."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(f"{name} must be an integer, not {value!r}.")
    return int(value)


def natural(name: str, value: object, least: int = 0) -> int:
    """Return `value` as an int of at least `least`, or say that the argument `name` must be one."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)

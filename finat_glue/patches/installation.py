"""Replacing a function, and refusing its feature if the function is no longer what we know."""

import inspect
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, wraps
from importlib.metadata import version
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from finat.ufl import FiniteElementBase

from finat_glue.release import FIREDRAKE_RELEASE

#: Where every Firedrake space is made, so the place to refuse them all.
SPACE_CONSTRUCTOR = "ufl.functionspace:BaseFunctionSpace.__init__"


@dataclass(frozen=True)
class Feature:
    """What is refused if one of its patches does not fit."""

    description: str
    #: The functions through which the feature is used, as "module:name".
    entries: tuple[str, ...]
    #: Whether an argument or the result of such a function is one that needs the patch.
    concerns: Callable[[Any], bool]


@dataclass(frozen=True)
class Patch:
    """A function, method or property, as "module:name", and what takes its place.

    Of a property that can be set, the setter is replaced.
    """

    target: str
    #: Takes the original, and then the original's parameters under the same names. With
    #: ``*rest`` it names only the first ones.
    replacement: Callable[..., Any]
    #: None if it only improves a message, so that nothing is lost without it.
    feature: Feature | None


def install(patches: Iterable[Patch]) -> None:
    """Install the patches that fit, and guard the features of the others."""
    unfit, replaced = [], {}
    for patch in patches:
        original = _find(patch.target)
        if original and _fits(patch.replacement, original):
            replaced |= _replace(patch.target, patch.replacement)
        elif patch.feature:
            unfit.append((patch.target, patch.feature))
    # Guards come last, so that no replacement can act before them.
    for target, feature in unfit:
        entries, concerns = feature.entries, feature.concerns
        if not entries or not all(map(_find, entries)):
            # There is nowhere to stop this feature alone, and it may be silently wrong.
            entries, concerns = (SPACE_CONSTRUCTOR,), names_our_family
        for entry in entries:
            replaced |= _replace(entry, partial(_guard, target, feature.description, concerns))
    _rebind(replaced)


def _rebind(replaced: dict[int, Callable[..., Any]]) -> None:
    """Reach the modules that have imported a function by name. The keys are the originals' ids."""
    for module in [*sys.modules.values()]:
        names = vars(module) if type(module) is ModuleType else {}
        if not replaced.keys().isdisjoint(map(id, names.values())):
            for name in names:
                while id(names[name]) in replaced:
                    names[name] = replaced[id(names[name])]


def names_our_family(element: object) -> bool:
    """Return whether one of our elements is anywhere inside a finat.ufl element."""
    return isinstance(element, FiniteElementBase) and "DoubleForm" in repr(element)


def _guard(
    target: str,
    description: str,
    concerns: Callable[[Any], bool],
    original: Callable[..., Any],
    /,
    *args: Any,
    **kwargs: Any,
) -> Any:
    if not any(map(concerns, (*args, *kwargs.values()))):
        result = original(*args, **kwargs)
        if not concerns(result):
            return result
    raise NotImplementedError(
        f"finat_glue cannot offer {description} with Firedrake "
        f"{version('firedrake')}, because {target.replace(':', '.')} has changed. "
        f"Use Firedrake {FIREDRAKE_RELEASE}, or a newer fiat-doubleforms."
    )


def _fits(replacement: Callable[..., Any], original: Callable[..., Any]) -> bool:
    def named(function: Callable[..., Any]) -> list[str]:
        parameters = inspect.signature(function).parameters.values()
        return [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]

    (_, *expected), found = named(replacement), named(original)
    takes_the_rest = "rest" in inspect.signature(replacement).parameters
    return expected == (found[: len(expected)] if takes_the_rest else found)


def _owner(target: str) -> tuple[Any, str]:
    module, path = target.split(":")
    owner, _, name = path.rpartition(".")
    return resolve_name(f"{module}:{owner}"), name


def _find(target: str) -> Callable[..., Any] | None:
    try:
        attribute = inspect.getattr_static(*_owner(target))
    except (ImportError, AttributeError):
        return None
    function = attribute.fset or attribute.fget if isinstance(attribute, property) else attribute
    return function if callable(function) else None


def _replace(target: str, replacement: Callable[..., Any]) -> dict[int, Callable[..., Any]]:
    owner, name = _owner(target)
    attribute, original = inspect.getattr_static(owner, name), _find(target)
    assert original is not None

    @wraps(original)
    def patched(*args: Any, **kwargs: Any) -> Any:
        return replacement(original, *args, **kwargs)

    if isinstance(attribute, property) and attribute.fset:
        setattr(owner, name, attribute.setter(patched))
    else:
        is_descriptor = isinstance(attribute, property | staticmethod)
        setattr(owner, name, type(attribute)(patched) if is_descriptor else patched)
    return {id(original): patched} if isinstance(owner, ModuleType) else {}

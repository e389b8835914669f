"""Replacing functions of other libraries, if all of them are as we know them."""

import inspect
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import wraps
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from finat_glue.release import misfit


@dataclass(frozen=True)
class Patch:
    """A function, method or property, as "module:name", and what takes its place.

    Of a property that can be set, the setter is replaced.
    """

    target: str
    #: Takes the original, and then the original's parameters under the same names. With
    #: ``*rest`` it names only the first ones.
    replacement: Callable[..., Any]


class FirstUse:
    """Patches, and entries in a library's own dispatch, that wait until this is called."""

    def __init__(
        self, patches: Iterable[Patch], register: Callable[[], None] = lambda: None
    ) -> None:
        self.patches = list(patches)
        self._register = register
        self.is_installed = False
        DEFERRED.append(self)

    def __call__(self) -> None:
        if not self.is_installed:
            self.is_installed = True
            self._register()
            _replace_all(self.patches)


#: What has been installed, and what may be.
INSTALLED: list[Patch] = []
DEFERRED: list[FirstUse] = []


def install(patches: Sequence[Patch]) -> None:
    """Install them, unless one of them or of the deferred ones does not fit its library."""
    for patch in (*patches, *(each for group in DEFERRED for each in group.patches)):
        try:
            original = _function(patch.target)
        except (AttributeError, ModuleNotFoundError):
            raise misfit(f"{patch.target} is missing") from None
        if original and not _fits(patch.replacement, original):
            raise misfit(f"{patch.target} has other parameters")
    _replace_all(patches)


def _replace_all(patches: Iterable[Patch]) -> None:
    replaced: dict[int, Callable[..., Any]] = {}
    for patch in patches:
        INSTALLED.append(patch)
        if original := _function(patch.target):
            replaced |= _replace(patch, original)
    _rebind(replaced)


def _rebind(replaced: dict[int, Callable[..., Any]]) -> None:
    """Reach the modules that have imported a function by name. The keys are the originals' ids."""
    for module in [*sys.modules.values()]:
        names = vars(module) if type(module) is ModuleType else {}
        if not replaced.keys().isdisjoint(map(id, names.values())):
            for name in names:
                while id(names[name]) in replaced:
                    names[name] = replaced[id(names[name])]


def _fits(replacement: Callable[..., Any], original: Callable[..., Any]) -> bool:
    def named(function: Callable[..., Any]) -> list[str]:
        parameters = inspect.signature(function).parameters.values()
        return [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]

    _, *expected = named(replacement)
    found = named(original)
    takes_the_rest = "rest" in inspect.signature(replacement).parameters
    return expected == (found[: len(expected)] if takes_the_rest else found)


def _owner(target: str) -> tuple[Any, str]:
    module, path = target.split(":")
    owner, _, name = path.rpartition(".")
    return resolve_name(f"{module}:{owner}"), name


def _function(target: str) -> Callable[..., Any] | None:
    """Return None if its module lacks another library, and so cannot be used by anyone."""
    try:
        attribute = inspect.getattr_static(*_owner(target))
    except ImportError as error:
        if target.startswith(str(error.name)):
            raise
        return None
    return attribute.fset or attribute.fget if isinstance(attribute, property) else attribute


def _replace(patch: Patch, original: Callable[..., Any]) -> dict[int, Callable[..., Any]]:
    owner, name = _owner(patch.target)
    attribute = inspect.getattr_static(owner, name)

    @wraps(original)
    def patched(*args: Any, **kwargs: Any) -> Any:
        return patch.replacement(original, *args, **kwargs)

    if isinstance(attribute, property) and attribute.fset:
        setattr(owner, name, attribute.setter(patched))
    else:
        is_descriptor = isinstance(attribute, property | staticmethod)
        setattr(owner, name, type(attribute)(patched) if is_descriptor else patched)
    return {id(original): patched} if isinstance(owner, ModuleType) else {}

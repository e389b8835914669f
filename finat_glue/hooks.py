"""Replacing another library's function, and refusing its feature if that is not what we know."""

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
_IS_OURS = "_finat_glue_is_ours"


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
    #: None if nothing goes silently wrong without it.
    feature: Feature | None


class FirstUse:
    """Patches, and entries in a library's own dispatch, that wait until this is called."""

    def __init__(
        self, patches: Iterable[Patch], register: Callable[[], None] = lambda: None
    ) -> None:
        self.patches, self._register, self.is_installed = list(patches), register, False
        DEFERRED.append(self)

    def __call__(self) -> None:
        if not self.is_installed:
            self.is_installed = True
            self._register()
            install(self.patches)


#: What has been given to `install`, and what may be.
INSTALLED: list[Patch] = []
DEFERRED: list[FirstUse] = []


def install(patches: Iterable[Patch]) -> None:
    """Install the patches that fit, and guard the features of the others."""
    unfit = []
    replaced: dict[int, Callable[..., Any]] = {}
    for patch in patches:
        INSTALLED.append(patch)
        original, failure = _look_up(patch.target)
        if original and _fits(patch.replacement, original):
            replaced |= _replace(patch.target, patch.replacement)
        elif patch.feature:
            unfit.append((patch.target, patch.feature, failure))
    # Guards come last, so that no replacement can act before them.
    for target, feature, failure in unfit:
        entries, concerns = [each for each in feature.entries if _find(each)], feature.concerns
        # What cannot be imported cannot be used either, and says so itself.
        if not failure and (not entries or len(entries) < len(feature.entries)):
            # There is nowhere to stop this feature alone, and it may be silently wrong.
            entries, concerns = [SPACE_CONSTRUCTOR], names_our_family
        refusal = partial(_refusal, target, feature.description, failure)
        for entry in entries:
            replaced |= _replace(entry, partial(_guard, refusal, concerns))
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
    if not isinstance(element, FiniteElementBase):
        return False
    # Every hook asks this first, of any script's elements. They never change.
    if (answer := vars(element).get(_IS_OURS)) is None:
        answer = vars(element)[_IS_OURS] = "DoubleForm" in repr(element)
    return answer


def _guard(
    refusal: Callable[[], Exception],
    concerns: Callable[[Any], bool],
    original: Callable[..., Any],
    /,
    *args: Any,
    **kwargs: Any,
) -> Any:
    if not _any_concerned(concerns, *args, *kwargs.values()):
        result = original(*args, **kwargs)
        if not _any_concerned(concerns, result):
            return result
    raise refusal()


def _any_concerned(concerns: Callable[[Any], bool], *things: Any) -> bool:
    return any(map(concerns, things))


def _refusal(target: str, description: str, failure: ImportError | None) -> Exception:
    start, name = f"finat_glue cannot offer {description}", target.replace(":", ".")
    if failure:
        error = ImportError(f"{start}, because {name} cannot be imported: {failure}")
        error.__cause__ = failure
        return error
    return NotImplementedError(
        f"{start} with Firedrake {version('firedrake')}, because {name} has changed. "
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


def _look_up(target: str) -> tuple[Callable[..., Any] | None, ImportError | None]:
    """Return the function, or the error if its module is there but cannot be imported."""
    try:
        attribute = inspect.getattr_static(*_owner(target))
    except ImportError as error:
        module = target.partition(":")[0]
        has_gone = isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(
            f"{error.name}."
        )
        return None, None if has_gone else error
    except AttributeError:
        return None, None
    function = attribute.fset or attribute.fget if isinstance(attribute, property) else attribute
    return function if callable(function) else None, None


def _find(target: str) -> Callable[..., Any] | None:
    return _look_up(target)[0]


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

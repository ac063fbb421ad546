"""The fingerprint of release 0.1.0, by which its stores are found. It left out "tallies".

A tally was anything that the function appends to or adds to, even if it also reads it.
"""

import functools
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from types import FunctionType, MethodType
from typing import Any

from calframe._identity.bytecode import Use, mentions, uses
from calframe._identity.fingerprint import Walk, cell_content
from calframe._identity.modules import is_library


def released_fingerprint(function: Callable[..., Any]) -> tuple[str, list[str]]:
    """The digest, and the tallies that the function may read, which made it unsound."""
    scout = _TallyWalk(function, set())
    codes = {reached.__code__ for reached in scout.functions}
    reads = Counter(name for code in codes for name, _ in mentions(code))
    adds = Counter(_name(use) for code in codes for use in uses(code) if use.adds)
    unsound = sorted(name for name in scout.names if reads[name] > adds[name])
    return (
        _TallyWalk(function, scout.discovered) if scout.discovered else scout
    ).root.hex(), unsound


def _name(use: Use) -> str:
    return next((step for step in reversed(use.path) if isinstance(step, str)), use.name)


class _TallyWalk(Walk):
    """Leaves out the `tallies`, each known by its container's id and its key, and finds more."""

    def __init__(self, function: Callable[..., Any], tallies: set[tuple[int, Any]]) -> None:
        self.discovered: set[tuple[int, Any]] = set()
        self.names: set[str] = set()
        self._tallies, self._methods = tallies, set[int]()
        super().__init__(function)

    def _kept(self, container: Any, key: Any, value: Any) -> Any:
        return "a tally" if (id(container), key) in self._tallies else value

    def _parts(self, value: Any) -> Iterable[Any]:
        if isinstance(value, FunctionType):
            if id(value) not in self._methods and not is_library(value.__globals__.get("__name__")):
                self._note_tallies(value)
        elif isinstance(value, MethodType):
            self._note_tallies(value.__func__, value.__self__)
        elif isinstance(value, type):
            if not is_library(value.__module__):
                self._methods.update(id(member) for member in vars(value).values())
        elif isinstance(value, functools.partial | functools.partialmethod):
            self._note_arguments(value)
        elif callable(value):
            self._note_tallies(type(value).__call__, value)
        return super()._parts(value)

    def _note_arguments(self, partial: Any) -> None:
        if isinstance(partial.func, FunctionType):
            names = partial.func.__code__.co_varnames
            places = {name: (partial.args, i) for i, name in enumerate(names[: len(partial.args)])}
            places |= {name: (partial.keywords, name) for name in partial.keywords}
            self._note(partial.func, places)

    def _note_tallies(self, function: Any, *bound: Any) -> None:
        if isinstance(function, FunctionType):
            code, defaults = function.__code__, function.__defaults__ or ()
            names = code.co_varnames[: code.co_argcount]
            last = names[len(names) - len(defaults) :]
            places: dict[str, Any] = {name: (defaults, i) for i, name in enumerate(last)}
            cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
            places |= {name: (cell, None) for name, cell in cells}
            places |= dict.fromkeys(names[: len(bound)], (bound, 0))
            self._note(function, places)

    def _note(self, function: FunctionType, places: dict[str, tuple[Any, Any]]) -> None:
        """Find what `function` appends to or counts in, given where its variables are kept."""
        for use in uses(function.__code__):
            if use.adds and (use.is_global or use.name in places):
                scope = function.__globals__, use.name
                container, key = scope if use.is_global else places[use.name]
                with suppress(LookupError, TypeError):
                    for step in use.path:
                        container, key = _container(_fetch(container, key), step), step
                    if _can_tally(_fetch(container, key)):
                        self.discovered.add((id(container), key))
                        self.names.add(_name(use))


def _can_tally(value: Any) -> bool:
    # Not an array, whose += may be physics, nor a module with a function named `add`.
    return isinstance(value, int | float | list | set) or type(value).__name__ == "deque"


def _container(value: Any, key: Any) -> Any:
    if isinstance(value, dict | list | type):
        return value
    return vars(value) if key in vars(value) else type(value)


def _fetch(container: Any, key: Any) -> Any:
    if key is None:
        return cell_content(container)
    if isinstance(container, dict):
        return container.get(key)  # subscripting would write to a defaultdict
    return vars(container)[key] if isinstance(container, type) else container[key]

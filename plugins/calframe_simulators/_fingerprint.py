"""A digest of a Python callable and of all of the user's code and values that it reaches."""

import ctypes
import functools
import hashlib
import inspect
import io
import logging
import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path, PurePath
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

from calframe_simulators._bytecode import Use, outline, uses
from calframe_simulators._modules import (
    file_of,
    imported_sources,
    is_compiled,
    is_library,
    package_contents,
    stable_home,
)

# These have a state, but none that an output should depend on.
_IGNORED_TYPES = (
    io.IOBase,
    logging.Logger,
    threading.Condition,
    threading.local,
    type(threading.Lock()),
    type(threading.RLock()),
    type(os.environ),
    weakref.WeakKeyDictionary,
    GetSetDescriptorType,
    MemberDescriptorType,
)
_WRAPPERS = (staticmethod, classmethod, type(functools.cache(len)))
_GLOBAL_RNG = getattr(np.random.normal, "__self__", None)
_TALLY = "a tally"


def fingerprint(function: Callable[..., Any]) -> str | None:
    """The digest, or None if the function reaches an object that cannot be looked into."""
    core = _core(function)
    module = getattr(core, "__module__", None) or type(core).__module__
    file = getattr(core, "__globals__", {}).get("__file__") or file_of(module)
    folder = os.path.dirname(os.path.abspath(file)) if file and not is_library(module) else None
    try:
        # The first walk finds the tallies, such as a list of calls, for the second to leave out.
        scout = _Walk(folder, set())
        scout.digest(function)
        walk = _Walk(folder, scout.found)
        package = package_contents(module) if is_library(module) else []
        return walk.digest([function, package]).hex()
    except Exception:
        logging.getLogger("calframe").debug("The simulator has no fingerprint", exc_info=True)
        return None


def _core(function: Any) -> Any:
    """The function inside any partials and decorators."""
    while True:
        if isinstance(function, functools.partial):
            function = function.func
        elif isinstance(function, MethodType):
            function = function.__func__
        elif getattr(function, "__wrapped__", function) is not function:
            function = function.__wrapped__
        else:
            return function


class _Walk:
    """One pass over the objects. A tally is known by its container's id and its key there."""

    def __init__(self, folder: str | None, tallies: set[tuple[int, Any]]) -> None:
        self.found: set[tuple[int, Any]] = set()
        self._folder, self._tallies = folder, tallies
        self._open: dict[int, int] = {}
        # Each holds on to its object, so that no other can reuse the id.
        self._done: dict[int, tuple[Any, bytes]] = {}
        self._methods: set[int] = set()

    def digest(self, value: Any) -> bytes:
        if value is None or value is ... or type(value) in (bool, int, float, complex):
            return _hash(repr(value).encode())
        if type(value) is bytes:
            return _hash(b"bytes", value)
        if type(value) is str:
            return _hash(b"str", self._relative(value).encode(errors="surrogatepass"))
        if id(value) in self._open:
            return _hash(b"cycle %d" % (len(self._open) - self._open[id(value)]))
        if id(value) not in self._done:
            self._open[id(value)] = len(self._open)
            parts = [self.digest(part) for part in self._parts(value)]
            del self._open[id(value)]
            self._done[id(value)] = value, _hash(*parts)
        return self._done[id(value)][1]

    def _relative(self, text: str) -> str:
        if self._folder and (text + os.sep).startswith(self._folder + os.sep):
            return "<folder>" + text[len(self._folder) :]
        return text

    def _parts(self, value: Any) -> Iterable[Any]:
        kind = type(value)
        if kind in (list, tuple):
            return [kind.__name__, *(self._kept(value, i, item) for i, item in enumerate(value))]
        if kind in (dict, MappingProxyType):
            return ["dict", *((key, self._kept(value, key, item)) for key, item in value.items())]
        if isinstance(value, set | frozenset):
            return ["set", *sorted(self.digest(item) for item in value)]
        if kind in (np.ndarray, np.memmap):
            data = value.tolist() if value.dtype.hasobject else _hash(value.tobytes())
            return ["array", str(value.dtype), value.shape, data]
        if isinstance(value, PurePath):
            return ["path", str(value)]
        if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
            return ["tensor", value.detach().cpu().numpy()]  # its pickle holds an address
        # NumPy's global generator, which SciPy's distributions hold, starts anywhere.
        if isinstance(value, _IGNORED_TYPES) or value is _GLOBAL_RNG:
            return ["plumbing"]
        if isinstance(value, CodeType):
            return outline(value)
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, MethodType):
            self._note_tallies(value.__func__, value.__self__)
            return ["method", value.__func__, value.__self__]
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, type):
            return self._class(value)
        return self._instance(value)

    def _kept(self, container: Any, key: Any, value: Any) -> Any:
        return _TALLY if (id(container), key) in self._tallies else value

    def _function(self, function: FunctionType) -> list[Any]:
        code, scope = function.__code__, function.__globals__
        cells = [self._kept(cell, None, _content(cell)) for cell in function.__closure__ or ()]
        home = scope.get("__name__")
        if is_library(home):
            # A decorator's wrapper holds the user's function and settings.
            held = cells if "<locals>" in code.co_qualname else []
            return ["library", stable_home(home, code.co_qualname), code.co_qualname, held]
        if id(function) not in self._methods:
            self._note_tallies(function)
        used = {
            (use.name, *path): value
            for use in uses(code)
            if use.is_global and use.name in scope and use.name != "__name__"
            for path, value in [self._global(scope, use)]
        }
        settings = function.__defaults__, function.__kwdefaults__, vars(function)
        return [code, cells, *settings, used, list(imported_sources(code))]

    def _global(self, scope: dict[str, Any], use: Use) -> tuple[list[str], Any]:
        """What is used of a global variable: of the user's module, only the member named."""
        path, value = [], self._kept(scope, use.name, scope[use.name])
        for name in use.path:
            if not isinstance(value, ModuleType) or is_library(value.__name__):
                break
            if name not in vars(value) or is_compiled(value.__name__):
                break
            path.append(name)
            value = self._kept(vars(value), name, vars(value)[name])
        return path, value

    def _module(self, module: ModuleType) -> list[Any]:
        if is_library(module.__name__):
            return ["module", module.__name__]
        if is_compiled(module.__name__):
            return ["compiled", Path(module.__file__ or "").read_bytes()]
        return ["module", *self._members(module, vars(module))]

    def _class(self, cls: type) -> list[Any]:
        if is_library(cls.__module__):
            return ["class", stable_home(cls.__module__, cls.__qualname__), cls.__qualname__]
        # A method such as add_layer builds the state; only one that is called keeps tallies.
        self._methods.update(id(member) for member in vars(cls).values())
        if is_compiled(cls.__module__):
            return ["compiled", cls.__name__, sys.modules[cls.__module__]]
        return ["class", cls.__name__, cls.__bases__, *self._members(cls, cls)]

    def _members(self, owner: Any, container: Any) -> list[tuple[str, Any]]:
        return [
            (name, self._kept(container, name, member))
            for name, member in sorted(vars(owner).items())
            if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
        ]

    def _instance(self, value: Any) -> list[Any]:
        kind = type(value)
        if isinstance(value, _WRAPPERS) or kind.__module__.startswith("numba."):
            return ["wrapper", value.__wrapped__]
        if isinstance(value, property):
            return ["property", value.fget]
        if isinstance(value, functools.partial | functools.partialmethod):
            self._note_arguments(value)
            return ["partial", value.func, value.args, value.keywords]
        if isinstance(value, functools.cached_property):
            return ["property", value.func]
        if isinstance(value, np.vectorize):  # which caches as it is called
            return ["vectorize", value.pyfunc, value.otypes, value.signature, value.excluded]
        if isinstance(value, ctypes.CDLL):
            file = Path((name := value._name) or "")  # noqa: SLF001  (ctypes documents it)
            return ["compiled", file.read_bytes() if file.is_file() else name]
        if inspect.isroutine(value) and is_compiled(home := getattr(value, "__module__", None)):
            return ["routine", value.__name__, sys.modules[home or ""]]  # Cython's or pybind11's
        if isinstance(value, BuiltinFunctionType):
            return ["builtin", value.__qualname__, value.__self__]
        if any(base.__name__ in ("fortran", "CFuncPtr") for base in kind.__mro__):
            return self._compiled_routine(value)
        if callable(value):
            self._note_tallies(kind.__call__, value)
        if isinstance(value, np.ufunc):
            return ["ufunc", value.__name__]
        recipe = value.__reduce_ex__(4)
        if isinstance(recipe, str):
            return [kind, recipe, getattr(value, "__wrapped__", None)]
        maker, arguments, state, *items = (*recipe, None)[: max(3, len(recipe))]
        if isinstance(state, dict) and hasattr(value, "__dict__"):
            state = {key: self._kept(vars(value), key, item) for key, item in state.items()}
        return [kind, maker, arguments, state, *(list(rest or ()) for rest in items[:2])]

    def _compiled_routine(self, routine: Any) -> list[Any]:
        """A routine from f2py or ctypes, which counts as the file that it lies in."""
        name = getattr(routine, "__name__", None)
        for library in (getattr(routine, "_objects", None) or {}).values():
            if isinstance(library, ctypes.CDLL):
                return ["routine", name, library]
        for home, module in list(sys.modules.items()):
            if is_compiled(home) and any(member is routine for member in vars(module).values()):
                return ["routine", name, module]
        raise TypeError(f"the file of {routine!r} is unknown")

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
                        self.found.add((id(container), key))


def _can_tally(value: Any) -> bool:
    # Not an array, whose += may be physics, nor a module with a function named `add`.
    return isinstance(value, int | float | list | set) or type(value).__name__ == "deque"


def _container(value: Any, key: Any) -> Any:
    if isinstance(value, dict | list | type):
        return value
    return vars(value) if key in vars(value) else type(value)


def _fetch(container: Any, key: Any) -> Any:
    if key is None:
        return _content(container)
    if isinstance(container, dict):
        return container.get(key)  # subscripting would write to a defaultdict
    return vars(container)[key] if isinstance(container, type) else container[key]


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except (AttributeError, ValueError):  # not assigned yet
        return None


def _hash(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()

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

from calframe._identity.bytecode import Use, outline, uses
from calframe._identity.modules import (
    file_of,
    imported_files,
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


def home_of(function: Callable[..., Any]) -> tuple[str, str | None]:
    """The module that a callable comes from, and its folder if it is the user's."""
    core = _core(function)
    module = getattr(core, "__module__", None) or type(core).__module__
    file = getattr(core, "__globals__", {}).get("__file__") or file_of(module)
    is_users = file and not is_library(module)
    return module, os.path.dirname(os.path.abspath(file or "")) if is_users else None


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


class Walk:
    """One pass over all that `function` reaches. Stored IDs rest on it, so never change a digest.

    Attributes
    ----------
    root : bytes
        The digest.
    met, functions : lists
        Every object and text, and the user's own functions among them.
    named : list of pairs
        The variables and attributes, with their values.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        module, self.folder = home_of(function)
        self.met: list[Any] = []
        self.named: list[tuple[str, Any]] = []
        self.functions: list[FunctionType] = []
        self._open: dict[int, int] = {}
        # Each holds on to its object, so that no other can reuse the id.
        self._done: dict[int, tuple[Any, bytes]] = {}
        self.root = self.digest([function, package_contents(module) if is_library(module) else []])

    def digest(self, value: Any) -> bytes:
        if value is None or value is ... or type(value) in (bool, int, float, complex):
            return _hash(repr(value).encode())
        if type(value) is bytes:
            return _hash(b"bytes", value)
        if type(value) is str:
            self.met.append(value)
            return _hash(b"str", self._relative(value).encode(errors="surrogatepass"))
        if id(value) in self._open:
            return _hash(b"cycle %d" % (len(self._open) - self._open[id(value)]))
        if id(value) not in self._done:
            self._open[id(value)] = len(self._open)
            self.met.append(value)
            try:
                parts = [self.digest(part) for part in self._parts(value)]
            finally:
                del self._open[id(value)]
            self._done[id(value)] = value, _hash(*parts)
        return self._done[id(value)][1]

    def _relative(self, text: str) -> str:
        if self.folder and (text + os.sep).startswith(self.folder + os.sep):
            return "<folder>" + text[len(self.folder) :]
        return text

    def _parts(self, value: Any) -> Iterable[Any]:
        """The values whose digests make up that of `value`."""
        return (
            self._collection(value)
            or _plain_value(value)
            or self._definition(value)
            or self._wrapper(value)
            or self._routine(value)
            or self._instance(value)
        )

    def _collection(self, value: Any) -> list[Any] | None:
        kind = type(value)
        if kind in (list, tuple):
            return [kind.__name__, *(self._kept(value, i, item) for i, item in enumerate(value))]
        if kind in (dict, MappingProxyType):
            return ["dict", *((key, self._kept(value, key, item)) for key, item in value.items())]
        if isinstance(value, set | frozenset):
            return ["set", *sorted(self.digest(item) for item in value)]
        return None

    def _definition(self, value: Any) -> list[Any] | None:
        if isinstance(value, CodeType):
            return outline(value)
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, MethodType):
            return ["method", value.__func__, value.__self__]
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, type):
            return self._class(value)
        return None

    def _kept(self, container: Any, key: Any, value: Any) -> Any:
        """The `value`, which lies under `key` in `container`, as it is to count."""
        return value

    def _function(self, function: FunctionType) -> list[Any]:
        code, scope = function.__code__, function.__globals__
        cells = [self._kept(cell, None, cell_content(cell)) for cell in function.__closure__ or ()]
        home = scope.get("__name__")
        if is_library(home):
            # A decorator's wrapper holds the user's function and settings.
            held = cells if "<locals>" in code.co_qualname else []
            return ["library", stable_home(home, code.co_qualname), code.co_qualname, held]
        self.functions.append(function)
        used = {
            (use.name, *path): value
            for use in uses(code)
            if use.is_global and use.name in scope and use.name != "__name__"
            for path, value in [self._global(scope, use)]
        }
        settings = function.__defaults__, function.__kwdefaults__, vars(function)
        self.named += [(".".join(path), value) for path, value in used.items()]
        self.named += zip(code.co_freevars, cells, strict=True)
        arguments = reversed(code.co_varnames[: code.co_argcount])
        self.named += zip(arguments, reversed(function.__defaults__ or ()), strict=False)
        self.named += (function.__kwdefaults__ or {}).items()
        return [code, cells, *settings, used, [*map(Path.read_bytes, imported_files(code))]]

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
        if is_compiled(cls.__module__):
            return ["compiled", cls.__name__, sys.modules[cls.__module__]]
        return ["class", cls.__name__, cls.__bases__, *self._members(cls, cls)]

    def _members(self, owner: Any, container: Any) -> list[tuple[str, Any]]:
        return [
            (name, self._kept(container, name, member))
            for name, member in sorted(vars(owner).items())
            if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
        ]

    def _wrapper(self, value: Any) -> list[Any] | None:
        if isinstance(value, _WRAPPERS) or type(value).__module__.startswith("numba."):
            return ["wrapper", value.__wrapped__]
        if isinstance(value, property):
            return ["property", value.fget]
        if isinstance(value, functools.partial | functools.partialmethod):
            self.named += value.keywords.items()
            return ["partial", value.func, value.args, value.keywords]
        if isinstance(value, functools.cached_property):
            return ["property", value.func]
        if isinstance(value, np.vectorize):  # which caches as it is called
            return ["vectorize", value.pyfunc, value.otypes, value.signature, value.excluded]
        return None

    def _routine(self, value: Any) -> list[Any] | None:
        if isinstance(value, ctypes.CDLL):
            file = Path((name := value._name) or "")  # noqa: SLF001  (ctypes documents it)
            return ["compiled", file.read_bytes() if file.is_file() else name]
        if inspect.isroutine(value) and is_compiled(home := getattr(value, "__module__", None)):
            return ["routine", value.__name__, sys.modules[home or ""]]  # Cython's or pybind11's
        if isinstance(value, BuiltinFunctionType):
            return ["builtin", value.__qualname__, value.__self__]
        if any(base.__name__ in ("fortran", "CFuncPtr") for base in type(value).__mro__):
            return self._compiled_routine(value)
        if isinstance(value, np.ufunc):
            return ["ufunc", value.__name__]
        return None

    def _instance(self, value: Any) -> list[Any]:
        kind = type(value)
        recipe = value.__reduce_ex__(4)
        if isinstance(recipe, str):
            return [kind, recipe, getattr(value, "__wrapped__", None)]
        maker, arguments, state, *items = (*recipe, None)[: max(3, len(recipe))]
        if isinstance(state, dict) and hasattr(value, "__dict__"):
            state = {key: self._kept(vars(value), key, item) for key, item in state.items()}
            if not is_library(kind.__module__):
                self.named += [(f"{kind.__name__}.{key}", item) for key, item in state.items()]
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


def _plain_value(value: Any) -> list[Any] | None:
    if type(value) in (np.ndarray, np.memmap):
        data = value.tolist() if value.dtype.hasobject else _hash(value.tobytes())
        return ["array", str(value.dtype), value.shape, data]
    if isinstance(value, PurePath):
        return ["path", str(value)]
    if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
        return ["tensor", value.detach().cpu().numpy()]  # its pickle holds an address
    # NumPy's global generator, which SciPy's distributions hold, starts anywhere.
    if isinstance(value, _IGNORED_TYPES) or value is _GLOBAL_RNG:
        return ["plumbing"]
    return None


def cell_content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except (AttributeError, ValueError):  # not assigned yet
        return None


def _hash(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()

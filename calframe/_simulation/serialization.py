"""Carries a simulator to workers that cannot import the user's own modules."""

import functools
import io
import os
import pickle
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from calframe._base.errors import InputError, describe_exception
from calframe._base.loading import LOADED_FILE, load_file
from calframe._base.project import Project, own_modules
from calframe._simulation.simulator import Simulator

# Cloudpickle's list of modules to pack by value is global.
_packing = threading.Lock()


class PortableSimulator:
    """A simulator, and the `project` to call it in. It is packed only if pickled, and only once."""

    def __init__(self, simulator: Simulator, project: Project) -> None:
        self._simulator, self.project = simulator, project
        self._packed: _Packed | None = None

    def open(self) -> Simulator:
        return self._simulator

    def __reduce__(self) -> tuple[Any, ...]:
        with self.project:
            self._packed = packed = self._packed or _pack(self._simulator, self.project)
        return _Packed, (packed.whole, packed.named, packed.files, packed.project)


@dataclass(frozen=True)
class _Packed:
    """A PortableSimulator as a worker unpickles it.

    `whole` holds the user's code itself. That fails if the code uses something like a ctypes
    library, so `named` only refers to it, for workers that can read the `files` (module, path).
    """

    whole: bytes | None
    named: bytes | None
    files: tuple[tuple[str, str], ...]
    project: Project

    def open(self) -> Simulator:
        return _unpack(self)


@functools.lru_cache(maxsize=1)
def _unpack(packed: _Packed) -> Simulator:
    for name, file in packed.files:
        # So that the function can import its neighbours as it runs.
        home = Path(file).parent
        home = home.parent if Path(file).name == "__init__.py" else home
        if "." not in name and str(home) not in sys.path:
            sys.path.append(str(home))
    faults = []
    for payload in filter(None, (packed.whole, packed.named)):
        try:
            if payload is packed.named:
                for name, file in packed.files:
                    if name.startswith(LOADED_FILE) and name.encode() in payload:
                        load_file(Path(file))
            with packed.project:
                source = pickle.Unpickler(io.BytesIO(payload))
                simulator = source.load()
                _publish(source.load(), dict(packed.files))
            return simulator
        except Exception as error:
            faults.append(describe_exception(error))
    raise InputError(
        f"A worker cannot load the simulator: {faults[0]}. Give the workers the same packages "
        "and files as the study, or use executor=serial."
    )


def _publish(definitions: list[Any], files: dict[str, str]) -> None:
    """Let pickle find the user's functions and classes by name, as `multiprocessing` needs."""
    for definition in definitions:
        home = definition.__module__
        if home not in sys.modules:
            sys.modules[home] = _Sent(home, files.get(home))
        setattr(sys.modules[home], definition.__qualname__, definition)


class _Sent(ModuleType):
    """What was sent of one of the user's modules. Its `file` is run only if more is asked for."""

    def __init__(self, name: str, file: str | None) -> None:
        super().__init__(name)
        self.__dict__["__file__"] = self.__dict__["__unread__"] = file

    def __getattr__(self, name: str) -> Any:
        scope = self.__dict__
        asked = not name.startswith("__") or name in ("__all__", "__path__")
        if asked and (file := scope.pop("__unread__", None)) and os.path.isfile(file):
            sent = {key: value for key, value in scope.items() if not key.startswith("__")}
            if (spec := spec_from_file_location(self.__name__, file)) and spec.loader:
                scope.update(module_from_spec(spec).__dict__)
                spec.loader.exec_module(self)
            scope.update(sent)
        if name not in scope:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return scope[name]


def _pack(simulator: Simulator, project: Project) -> _Packed:
    modules = own_modules()
    payloads: list[bytes | None] = []
    for by_value in (list(modules), []):
        try:
            payloads.append(_dumps(simulator, by_value))
        except Exception as error:
            payloads.append(None)
            fault = f"{type(error).__name__}: {error}"
    whole, named = payloads
    if not (whole or named):
        raise InputError(
            f"The simulator cannot be sent to a worker: {fault}. Create that object inside the "
            "function, or use executor=serial."
        )
    files = tuple((module.__name__, file) for module, file in modules.items())
    return _Packed(whole, None if named == whole else named, files, project)


def _dumps(simulator: Simulator, by_value: list[ModuleType]) -> bytes:
    import cloudpickle

    names = {"__main__", *(module.__name__ for module in by_value)}
    cached = type(_unpack)
    definitions: list[Any] = []

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, FunctionType | type) and value.__module__ in names:
                home = sys.modules.get(value.__module__)
                if home and home.__dict__.get(value.__qualname__) is value:
                    definitions.append(value)
            # Cloudpickle would refer to a function under functools.cache by name.
            if type(value) is cached and (
                value.__module__ in names or "<locals>" in value.__qualname__
            ):
                return _cached, (value.__wrapped__, value.cache_parameters())
            return super().reducer_override(value)

    with _packing:
        already = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in by_value if module.__name__ not in already]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            buffer = io.BytesIO()
            pickler = Pickler(buffer)
            pickler.dump(simulator)
            pickler.dump(list(definitions))
            return buffer.getvalue()
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)

"""Carries a simulator to workers that cannot import the user's own modules."""

import functools
import io
import os
import pickle
import site
import sys
import sysconfig
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from calframe._base.errors import InputError, describe_exception
from calframe._base.loading import load_file
from calframe._simulation.simulator import Simulator

_LOADED_FILE = "_calframe_user_"
# Cloudpickle's list of modules to pack by value is global.
_packing = threading.Lock()


class PortableSimulator:
    """A simulator that is packed only if it is pickled, and then only once."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._packed: _Packed | None = None

    def open(self) -> Simulator:
        return self._simulator

    def __reduce__(self) -> tuple[Any, ...]:
        self._packed = self._packed or _pack(self._simulator)
        return _Packed, (self._packed.whole, self._packed.named, self._packed.files)


@dataclass(frozen=True)
class _Packed:
    """A PortableSimulator as a worker unpickles it.

    `whole` holds the user's code itself. That fails if the code uses something like a ctypes
    library, so `named` only refers to it, for workers that can read the `files` (module, path).
    """

    whole: bytes | None
    named: bytes | None
    files: tuple[tuple[str, str], ...]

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
                    if name.startswith(_LOADED_FILE) and name.encode() in payload:
                        load_file(Path(file))
            return pickle.loads(payload)
        except Exception as error:
            faults.append(describe_exception(error))
    raise InputError(
        f"A worker cannot load the simulator: {faults[0]}. Give the workers the same packages "
        "and files as the study, or use executor=serial."
    )


def _pack(simulator: Simulator) -> _Packed:
    modules = _own_modules()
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
    return _Packed(whole, None if named == whole else named, files)


def _own_modules() -> dict[ModuleType, str]:
    """The loaded modules that are neither installed nor calframe's, and their files."""
    homes = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    homes += [*site.getsitepackages(), site.getusersitepackages()]
    installed = tuple(os.path.join(home, "") for home in homes)
    found = {}
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if type(module) is ModuleType else None
        if (
            isinstance(file, str)
            and file.endswith(".py")
            and not file.startswith(installed)
            and "site-packages" not in file
            and name == module.__name__ != "__main__"
            and not (name == "calframe" or name.startswith(("calframe.", "calframe_")))
        ):
            found[module] = file
    return found


def _dumps(simulator: Simulator, by_value: list[ModuleType]) -> bytes:
    import cloudpickle

    names = {"__main__", *(module.__name__ for module in by_value)}
    cached = type(_unpack)

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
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
            Pickler(buffer).dump(simulator)
            return buffer.getvalue()
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)

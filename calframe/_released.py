"""Lets pickles made with release 0.1.0 load: they name the modules that its classes were in."""

import sys
from importlib import import_module
from types import ModuleType

_MODULES = "errors interfaces kernels native observations prediction process result"


def _find(name: str) -> object:
    if name == "_restore":
        return import_module("calframe._calibration.result")._restore  # noqa: SLF001
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(sys.modules["calframe"], name)


for _short in _MODULES.split():
    _alias = sys.modules[f"calframe._{_short}"] = ModuleType(f"calframe._{_short}")
    _alias.__getattr__ = _find  # type: ignore[method-assign]

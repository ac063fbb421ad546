"""Lets pickles made with earlier releases load: they name the modules that classes were in."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

# Each module that has gone, and where its private names are now. Its public ones are in calframe.
_MOVED = {
    "_errors": None,
    "_inference": None,
    "_inference.bayes": None,
    "_inference.bayes.density": None,
    "_inference.discrepancy": "_prediction.discrepancy",
    "_inference.discrepancy_model": None,
    "_inference.discrepancy_shape": "_prediction.discrepancy_shape",
    "_inference.prediction": None,
    "_interfaces": None,
    "_kernels": None,
    "_native": None,
    "_observations": None,
    "_process": None,
    "_result": "_calibration.result",
}


def _find(home: str | None, name: str) -> object:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(import_module(f"calframe.{home}" if home else "calframe"), name)


def _alias(old: str, home: str | None) -> None:
    module = sys.modules[old] = ModuleType(old)
    module.__getattr__ = partial(_find, home)  # type: ignore[method-assign]


for _old, _home in _MOVED.items():
    _alias(f"calframe.{_old}", _home)
_alias("calframe_simulators._watched", "_identity.watched")

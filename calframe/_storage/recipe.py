"""Finds the simulator of a stored result again, if it is still there and unchanged."""

import json
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from calframe._base.errors import CalframeError, InputError
from calframe._inference.observed import FittedNoise
from calframe._registry.registry import Registry, split_choice
from calframe._registry.settings import Settings
from calframe._simulation.simulator import Signature, Simulator


def _reference(function: Any) -> Any:
    """ "file.py:name" for a function at the top of a module other than the running script."""
    module = sys.modules.get(getattr(function, "__module__", None) or "__main__")
    name = getattr(function, "__qualname__", "")
    if module is None or module.__name__ == "__main__" or vars(module).get(name) is not function:
        return function
    if module.__package__ or not getattr(module, "__file__", None):
        return f"{module.__name__}:{name}"
    return f"{module.__file__}:{name}"


def write_recipe(
    name: str | None, simulator: Simulator, settings: Settings, folder: Path
) -> dict[str, Any] | None:
    """The simulator's options and fingerprint as JSON values; None if they cannot name it."""
    if isinstance(settings.simulator, Simulator):
        return None
    options = split_choice("simulator", settings.simulator)[1]
    if callable(options.get("function")):
        options["function"] = _reference(options["function"])
    try:
        json.dumps(options)
    except TypeError:
        return None
    return {
        "simulator": {"name": name, **options},
        "folder": str(folder.absolute()),
        "plugins": [str(path.absolute()) for path in settings.plugins],
        "fingerprint": simulator.fingerprint(),
    }


def read_recipe(recipe: Mapping[str, Any], signature: Signature) -> Simulator:
    """The simulator. Raises InputError if it is gone or has changed."""
    try:
        registry = Registry(recipe["plugins"], Path(recipe["folder"]))
        simulator = registry.create("simulator", recipe["simulator"])[1].for_study(signature)
        if simulator.fingerprint() == recipe["fingerprint"]:
            return simulator
    except CalframeError as error:
        raise InputError(f"cannot be loaded ({error})") from None
    raise InputError("has changed since the calibration")


def with_model(noise: FittedNoise, plugins: Sequence[str]) -> FittedNoise:
    """The stored `noise` with its model, if that can be made again."""
    with suppress(CalframeError):
        if noise.options is not None:
            model = Registry(plugins).create("noise", {**noise.options, "name": noise.name})[1]
            return replace(noise, model=model.for_data(noise.data))
    return noise

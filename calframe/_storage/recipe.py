"""Finds the simulator of a stored result again, if it is still there and unchanged."""

import ast
import json
import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from calframe._base.errors import CalframeError, InputError
from calframe._base.options import build
from calframe._base.project import Project, collecting_folders
from calframe._base.secrets import Secrets
from calframe._base.states import state
from calframe._base.text import plain_json
from calframe._identity.studies import studies_in
from calframe._prediction.discrepancy import FittedDiscrepancy
from calframe._prediction.new_measurement import FittedNoise
from calframe._registry.registry import Registry, split_choice
from calframe._registry.settings import Settings, choose_surrogate
from calframe._simulation.caller import Caller
from calframe._simulation.simulator import Provenance, Signature, Simulator
from calframe._surrogates.choice import Origin
from calframe._surrogates.surrogate import FittedSurrogate, Surrogate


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
    name: str | None, caller: Caller, settings: Settings, registry: Registry
) -> dict[str, Any] | None:
    """The simulator's options, and what shows a change, as JSON; None if they cannot name it."""
    if isinstance(settings.simulator, Simulator):
        return None
    options = split_choice("simulator", settings.simulator)[1]
    if callable(options.get("function")):
        options["function"] = _reference(options["function"])
    if callable(options.get("jacobian")):
        del options["jacobian"]  # predictions can do without it
    try:
        json.dumps(options)
    except TypeError:
        return None
    examined = _examine(caller.simulator, caller.project, registry)
    files = [
        *caller.project.sources(),
        *map(str, examined.sources if isinstance(examined, Provenance) else ()),
    ]
    # A function's own calls may have changed its state, so its files and its values must tell.
    fixed = (
        examined.fingerprint
        if isinstance(examined, Provenance) and not examined.in_process
        else examined
    )
    secrets = studies_in(registry.folder).secrets
    # A function's file is no secret: it is among the sources.
    options |= secrets.conceal({key: value for key, value in options.items() if key != "function"})
    variables = secrets.names_in(options)
    return {
        "simulator": {"name": name, **options},
        **({"variables": variables} if variables else {}),
        "folder": str(registry.folder.absolute()),
        "plugins": [str(path.absolute()) for path in settings.plugins],
        "fingerprint": fixed if isinstance(fixed, str) else None,
        "sources": {file: _meaning(Path(file)) for file in files},
    }


def _examine(simulator: Simulator, project: Project, registry: Registry) -> Provenance | str | None:
    # A calibration that is not saved should not wait for this to load.
    from calframe._simulation.identity import examine_simulator

    with project.importing():
        return examine_simulator(simulator, registry.as_simulator)


def relocate(recipe: Mapping[str, Any], run_folder: Path) -> Mapping[str, Any]:
    """The recipe of a project that may have been moved or copied along with `run_folder`."""
    old, above = Path(recipe["folder"]), run_folder.absolute().parents
    # The project's folder is above the run folder, or beside one that is.
    moved = [_rebased(recipe, before, new) for before in (old, old.parent) for new in above]
    moved = [
        candidate
        for candidate in moved
        if _files(candidate)[1:] != _files(recipe)[1:] or candidate == recipe
    ]
    # Format 1 does not say what its files held, so only a folder that has gone is looked for.
    candidates = [*moved, recipe] if "sources" in recipe else [recipe, *moved]
    present = [candidate for candidate in candidates if all(map(os.path.exists, _files(candidate)))]
    return next(
        (candidate for candidate in present if not _edited(candidate)), [*present, recipe][0]
    )


def _files(recipe: Mapping[str, Any]) -> list[str]:
    """What must be there for the simulator to be made."""
    source = str(recipe["simulator"].get("function", "")).rpartition(":")[0]
    named = [os.path.join(recipe["folder"], source)] if source.endswith(".py") else []
    return [recipe["folder"], *named, *recipe["plugins"], *recipe.get("sources", ())]


def _rebased(value: Any, before: Path, after: Path) -> Any:
    if isinstance(value, Mapping):
        return {_rebased(k, before, after): _rebased(v, before, after) for k, v in value.items()}
    if isinstance(value, list):
        return [_rebased(item, before, after) for item in value]
    if isinstance(value, str) and Path(value).is_relative_to(before):
        return str(after / Path(value).relative_to(before))
    return value


def _meaning(path: Path) -> str:
    """A digest of a file; of Python source, without its comments and layout."""
    from calframe._simulation.identity import digest

    with suppress(OSError, SyntaxError, ValueError):
        if path.suffix == ".py":
            return digest(ast.unparse(ast.parse(path.read_bytes())))
    return state(f"file {path}")


def _edited(recipe: Mapping[str, Any]) -> list[str]:
    sources = recipe.get("sources", {})
    return [file for file, meaning in sources.items() if _meaning(Path(file)) != meaning]


def read_recipe(recipe: Mapping[str, Any], signature: Signature) -> tuple[Simulator, Project]:
    """The simulator. Raises InputError if it is gone or has changed. Edited files are not run."""
    for file in _edited(recipe):
        if not os.path.exists(file):
            raise InputError(f"cannot be loaded (there is no file {file})")
        raise InputError(f"has changed since the calibration, in {file}")
    secrets = Secrets.named(recipe.get("variables", ()))
    if unset := [name for name in recipe.get("variables", ()) if name not in secrets.values]:
        raise InputError(f"cannot be loaded (the environment variable {unset[0]} is not set)")
    try:
        with collecting_folders() as folders:
            registry = Registry(recipe["plugins"], Path(recipe["folder"]))
            options = secrets.reveal(recipe["simulator"])
            simulator = registry.create("simulator", options)[1].for_study(signature)
    except CalframeError as error:
        raise InputError(f"cannot be loaded ({error})") from None
    project = Project(tuple(folders))
    if recipe["fingerprint"] is not None:
        examined = _examine(simulator, project, registry)
        fingerprints = (
            (examined.fingerprint, examined.released)
            if isinstance(examined, Provenance)
            else (examined,)
        )
        if recipe["fingerprint"] not in fingerprints:
            raise InputError("has changed since the calibration")
    return simulator, project


def with_model(noise: FittedNoise, plugins: Sequence[str]) -> FittedNoise:
    """The stored `noise` with its model, if that can be made again."""
    with suppress(CalframeError):
        if noise.options is not None:
            model = Registry(plugins).create("noise", {**noise.options, "name": noise.name})[1]
            return replace(noise, model=model.for_data(noise.data))
    return noise


def with_shape(discrepancy: FittedDiscrepancy, plugins: Sequence[str]) -> FittedDiscrepancy:
    """The stored `discrepancy` with its model, if it has one that can be made again."""
    with suppress(CalframeError):
        if (shape := discrepancy.shape) and shape.options is not None:
            kernel = {"kernel": shape.kernel} if shape.kernel else {}
            choice = {**shape.options, **kernel, "name": shape.name}
            model = Registry(plugins).create("discrepancy", choice)[1]
            return replace(discrepancy, shape=replace(shape, model=model))
    return discrepancy


def with_surrogates(
    stored: Sequence[Any], plugins: Sequence[str], folder: Path
) -> list[FittedSurrogate]:
    """The `stored` fits, with each `Origin` made into its fit again. Raises InputError."""

    def again(origin: Origin) -> FittedSurrogate:
        try:
            if origin.options is None:
                raise InputError("its options could not be stored")
            registry, options = Registry(plugins, folder), plain_json(origin.options)
            given: Any = {**options, "name": origin.name}
            if origin.name not in registry.names("surrogate"):
                # One that was passed as an instance, if this process has its class.
                classes = [cls for cls in _subclasses(Surrogate) if cls.__name__ == origin.name]
                given = build(classes[-1], options, "surrogate", folder) if classes else given
            return choose_surrogate(registry, "surrogate", given).again(origin)
        except CalframeError as error:
            raise InputError(f"{origin.name} cannot be made again ({error})") from None

    return [again(fit) if isinstance(fit, Origin) else fit for fit in stored]


def _subclasses(cls: Any) -> list[Any]:
    return [below for sub in cls.__subclasses__() for below in (sub, *_subclasses(sub))]

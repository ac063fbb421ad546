"""A composed study, checked and with its measurements read."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from omegaconf import DictConfig, OmegaConf

from calframe._assembly import Data, Settings
from calframe._composition import Composer, config_errors
from calframe._errors import InputError
from calframe._options import build, option_names
from calframe._registry import DEFAULTS, GROUPS, Registry
from calframe._tables import read_columns
from calframe._variables import named

_log = logging.getLogger("calframe")
Written = Mapping[str, tuple[str | None, Mapping[str, Any]]]


@dataclass(frozen=True, kw_only=True)
class DataKeys:
    path: Path
    response: str | tuple[str, ...]
    noise_sd: float | str = "estimate"
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None


@dataclass(frozen=True, kw_only=True)
class StudyKeys(Settings):
    data: Any = None
    truth: Callable[..., Any] | None = None
    output_dir: Path | None = None


@dataclass(frozen=True)
class Study:
    """The checked `keys`, the resolved `config` they came from, and the study's `folder`."""

    keys: StudyKeys
    config: dict[str, Any]
    folder: Path

    def read_data(self) -> Data:
        """The measurements in `data.path`."""
        keys = build(DataKeys, self.keys.data or {}, "data", self.folder)
        response, *more = (
            [keys.response] if isinstance(keys.response, str) else keys.response or [""]
        )
        if more:
            raise InputError("data.response names several columns. Calibrate one at a time.")
        given = self.keys.inputs
        inputs = given if isinstance(given, list) else [n for n, _ in named("inputs", given)]
        if response in inputs:
            raise InputError(f"{response!r} is both the response and an input. Keep it as one.")
        per_row = isinstance(keys.noise_sd, str) and keys.noise_sd != "estimate"
        columns = [str(name) for name in (*inputs, response, *[keys.noise_sd] * per_row)]
        table = read_columns(keys.path, columns, decimal=keys.decimal, encoding=keys.encoding)
        return Data(
            x=table[:, : len(inputs)],
            y=table[:, len(inputs)],
            noise_sd=table[:, -1] if per_row else keys.noise_sd,
            response=response,
            source=str(keys.path),
        )


def output_parent(config: DictConfig, folder: Path) -> Path:
    """Where run folders go: `output_dir` relative to the study, or ./outputs."""
    with config_errors("output_dir"):
        given = config.get("output_dir")
    return Path("outputs").absolute() if given is None else folder / Path(str(given)).expanduser()


def resolve(config: DictConfig, path: Path, written: Written, overrides: Sequence[str]) -> Study:
    """The study in a composed config, which `overrides` were applied to."""
    with config_errors(path):
        keys = [str(key) for key in config if key != "hydra"]
        plain: Any = OmegaConf.to_container(
            OmegaConf.masked_copy(config, keys), resolve=True, throw_on_missing=True
        )
    folder = path.resolve().parent
    swaps = dict(text.lstrip("+").partition("=")[::2] for text in overrides)
    if swapped := [group for group in GROUPS if group in swaps and plain.get(group)]:
        registry = Registry(plain.get("plugins") or (), folder)
        for group in swapped:
            if swaps[group] in registry.names(group):
                plain[group] = (
                    {"name": plain[group]} if isinstance(plain[group], str) else plain[group]
                )
                plain[group]["name"] = swaps[group]
            _leave_behind(registry, group, plain[group], written, swaps)
    return Study(build(StudyKeys, plain, "", folder), plain, folder)


def _leave_behind(
    registry: Registry,
    group: str,
    choice: dict[str, Any],
    written: Written,
    swaps: Mapping[str, str],
) -> None:
    """Drop the options that belonged to the component an override replaced."""

    def accepted(name: str | None) -> list[str]:
        entry = registry.entries[group].get(DEFAULTS[group] if name == "auto" else str(name))
        return option_names(entry.cls) if entry else []

    name, options = written[group]
    former = accepted(name or DEFAULTS[group])
    for key in options:
        typed = any(f"{swap}.".startswith(f"{group}.{key}.") for swap in swaps)
        if key in former and key not in accepted(choice.get("name")) and not typed:
            _log.warning("%s.%s is not used: %s has no such option.", group, key, choice["name"])
            choice.pop(key, None)


def open_study(path: str | Path, overrides: Sequence[str] = ()) -> tuple[Study, DictConfig]:
    """The study in a file, and its composed config."""
    if isinstance(overrides, str):
        raise InputError(f"overrides must be a list, as in [{overrides!r}].")
    composer = Composer(Path(path), overrides)
    config = composer.compose()
    return resolve(config, composer.path, composer.written, overrides), config

"""A composed study, checked and with its measurements read."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Literal

from omegaconf import DictConfig, OmegaConf

from calframe._base.errors import InputError, log, unknown
from calframe._base.options import build, option_names
from calframe._base.secrets import Secrets
from calframe._data.data_file import read_rows
from calframe._data.declarations import given_for, named, text_levels, time_formats
from calframe._data.given import Data
from calframe._data.measurements import NOISE_WORDS, by_response
from calframe._data.selection import conditions
from calframe._identity.studies import note_store, studies_in
from calframe._registry.registry import GROUPS, Registry
from calframe._registry.settings import Settings, choose_noise
from calframe._studies.composition import Composer, config_errors
from calframe._tables.reader import open_table
from calframe._tables.reading import Reading
from calframe._tables.stack import files_of

Written = Mapping[str, tuple[str | None, Mapping[str, Any]]]


@dataclass(frozen=True, kw_only=True)
class DataKeys(Reading):
    path: Path | tuple[Path, ...]
    response: str | tuple[str, ...]
    noise_sd: float | str | tuple[float | str, ...] | Mapping[str, Any] = "estimate"
    noise_power: float = 0.0
    weight: tuple[float, ...] | Mapping[str, Any] | None = None
    columns: Mapping[str, str] | None = None
    group: str | None = None
    censored: str | Mapping[str, Any] | None = None
    duplicates: Literal["auto", "keep", "drop"] = "auto"
    where: Mapping[str, Any] | None = None
    source: str | None = None


@dataclass(frozen=True, kw_only=True)
class StudyKeys(Settings):
    data: Any = None
    truth: Callable[..., Any] | None = None
    match: Any = None
    output_dir: Path | None = None
    report: bool = True
    in_python: ClassVar[bool] = False


@dataclass(frozen=True)
class Study:
    """The checked `keys`, the `config`, its `folder`, and the file and overrides given.

    The `config` is fit to be stored: resolved, except for what comes from the environment.
    """

    keys: StudyKeys
    config: dict[str, Any]
    folder: Path
    arguments: tuple[str, ...] = ()

    def _files(self, keys: DataKeys) -> list[Path]:
        files = files_of(keys.path, self.folder)
        studies_in(self.folder).files.update(files)
        if keys.source and (absent := [path for path in files if not path.exists()]):
            raise InputError(f"The file {absent[0]} does not exist. {keys.source.strip()}")
        return files

    def read_data(self) -> Data:
        """The measurements in `data.path`."""
        keys = build(DataKeys, self.keys.data or {}, "data", self.folder)
        files = self._files(keys)
        responses = (keys.response,) if isinstance(keys.response, str) else keys.response
        given = self.keys.inputs or {}
        given = dict.fromkeys(given) if isinstance(given, list) else given
        entries = named("inputs", given) if given else []
        inputs = [name for name, _ in entries]
        if not responses:
            raise InputError("data.response is empty. Name the column that was measured.")
        if shared := set(responses) & set(inputs):
            raise InputError(f"{min(shared)!r} is both the response and an input. Keep it as one.")
        for name in keys.columns or {}:
            if name not in (*inputs, *responses):
                raise unknown("input or response in data.columns:", name, (*inputs, *responses))
        noises = by_response(keys.noise_sd, responses, "data.noise_sd")
        source = {name: str((keys.columns or {}).get(name, name)) for name in (*inputs, *responses)}
        words = set(NOISE_WORDS)
        if "replicates" in noises:
            # A column of that name takes the place of the word.
            words -= {"replicates"} & set(open_table(files[0], keys).header([*source.values()]))
        source |= {n: n for n in noises if isinstance(n, str) and n not in (*words, *source)}
        models = choose_noise(Registry(self.keys.plugins, self.folder), self.keys.noise, responses)
        asked = [name for _, model in models for name in model.columns()]
        flags = keys.censored.values() if isinstance(keys.censored, Mapping) else [keys.censored]
        asked += [
            str(name)
            for name in (*flags, *given_for("noise_sd", entries).values())
            if isinstance(name, str)
        ]
        source |= {name: name for name in asked if name not in source}
        names = list(dict.fromkeys(source.values()))
        levels = {source[name]: labels for name, labels in text_levels("inputs", entries).items()}
        formats = {source[name]: form for name, form in time_formats(dict(entries)).items()}
        where = {
            source.get(name, name): condition for name, condition in conditions(keys.where).items()
        }
        group = source.get(str(keys.group), keys.group)
        parameters = named("parameters", self.keys.parameters)
        per = [name for key in ("per", "random") for name in given_for(key, parameters).values()]
        # One that is an input with levels, or of numbers, is read as that.
        labelled = [str(name) for name in dict.fromkeys(per) if name not in source]
        read = read_rows(
            files[0] if files == [keys.path] else files,
            names,
            keys,
            levels=levels,
            formats=formats,
            where=where,
            labels=[*labelled, *([group] if group else [])],
            limited=[source[name] for name in responses],
        )
        columns = {name: read.columns[column] for name, column in source.items()}
        columns |= {name: read.labels[name] for name in labelled}
        return Data(
            x={name: columns[name] for name in (*inputs, *asked, *labelled)} or None,
            y={name: columns[name] for name in responses},
            noise_sd={
                name: columns[noise] if isinstance(noise, str) and noise not in words else noise
                for name, noise in zip(responses, noises, strict=True)
            },
            noise_power=keys.noise_power,
            weight=keys.weight,
            responses=responses,
            source=read.source,
            group=read.labels[group] if group else None,
            group_name=keys.group or "group",
            places=read.places,
            total=read.total,
            notes=read.notes,
            duplicates=keys.duplicates,
            censored=keys.censored,
            sides={name: read.sides[source[name]] for name in responses},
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
        without_hydra = OmegaConf.masked_copy(config, keys)
        plain: Any = OmegaConf.to_container(without_hydra, resolve=True, throw_on_missing=True)
        unresolved = OmegaConf.to_container(without_hydra)
    folder, secrets = path.resolve().parent, Secrets.of_config(unresolved)
    studies_in(folder).files.add(path.absolute())
    studies_in(folder).secrets.values |= secrets.values
    swaps = dict(text.lstrip("+").partition("=")[::2] for text in overrides)
    if swapped := [group for group in GROUPS if group in swaps and plain.get(group)]:
        registry = Registry(plain.get("plugins") or (), folder)
        for group in swapped:
            if swaps[group] in registry.names(group):
                options = {} if isinstance(plain[group], str) else plain[group]
                plain[group] = {**options, "name": swaps[group]}
            _leave_behind(registry, group, plain[group], written, swaps)
    checked = build(StudyKeys, plain, "", folder)
    if checked.store is None:
        # Beside the study, so that it is found from any working directory.
        checked = replace(checked, store=(checked.output_dir or folder / "outputs") / "runs.sqlite")
    if checked.store:
        note_store(checked.store, folder)
    # A repeat needs a folder of its own, and has no runs left to adopt.
    lasting = [text for text in overrides if not re.match(r"[+~]*(hydra[./]|adopt_runs=)", text)]
    return Study(
        checked,
        secrets.left_unresolved(plain, unresolved),
        folder,
        (str(path.absolute()), *lasting),
    )


def _leave_behind(
    registry: Registry,
    group: str,
    choice: dict[str, Any],
    written: Written,
    swaps: Mapping[str, str],
) -> None:
    """Drop the options that belonged to the component an override replaced."""

    def accepted(name: str | None) -> list[str]:
        entry = registry.entries[group].get(default if name == "auto" else str(name))
        return option_names(entry.cls) if entry else []

    (name, options), default = written[group], registry.default(group)
    former = accepted(name or default)
    for key in options:
        typed = any(f"{swap}.".startswith(f"{group}.{key}.") for swap in swaps)
        if key in former and key not in accepted(choice.get("name")) and not typed:
            log.warning("%s.%s is not used: %s has no such option.", group, key, choice["name"])
            choice.pop(key, None)


def open_study(path: str | Path, overrides: Sequence[str] = ()) -> tuple[Study, DictConfig]:
    """The study in a file, and its composed config."""
    if isinstance(overrides, str):
        raise InputError(f"overrides must be a list, as in [{overrides!r}].")
    composer = Composer(Path(path), overrides)
    config = composer.compose()
    return resolve(config, composer.path, composer.written, overrides), config

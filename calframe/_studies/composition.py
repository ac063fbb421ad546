"""Composes a study file and command-line overrides with Hydra."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from calframe._base.errors import InputError, unknown
from calframe._base.project import refresh_within
from calframe._base.reads import Event, Listener
from calframe._identity.studies import studies_in
from calframe._registry.registry import GROUPS, Registry, split_choice
from calframe._studies.study_file import read_study

# The study is stored under this name, so no packaged file can hide it whatever it is called.
_STUDY = "_calframe_study"


@contextmanager
def config_errors(where: object) -> Iterator[None]:
    """Turn the errors of Hydra, OmegaConf and YAML into ours."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        text = str(error).split("Config search path")[0].split("See https")[0]
        cause = f" {error.__cause__}" if error.__cause__ else ""
        text = (text + cause).replace(_STUDY, "the study").replace('in "<file>",', "at")
        raise InputError(f"{where}: {' '.join(text.split())}") from None


class Composer:
    """A study file and its overrides, checked and ready to compose.

    Attributes
    ----------
    written : dict
        For each group, the component the file names and the options it gives it.
    """

    def __init__(self, path: Path, overrides: Sequence[str]) -> None:
        self.path, self.folder = path, path.resolve().parent
        body = read_study(path)
        self._files = studies_in(self.folder).files
        self._files.add(path.absolute())
        refresh_within(str(self.folder), self._has_changed_since)
        parsed = [_parse(text) for text in overrides]
        _spell_out_bounds(body, [override.key_or_group for override in parsed])
        files = body.get("plugins") or []
        files = next((o.value() for o in parsed[::-1] if o.key_or_group == "plugins"), files)
        if not isinstance(files, list) or not all(isinstance(file, str) for file in files):
            raise InputError(
                f"plugins must be a list of files, as in [my_plugin.py], not {files!r}."
            )
        self._registry = Registry(files, self.folder)
        self._sweeps = [o.input_line for o in parsed if o.is_sweep_override()]
        self.overrides = [self._rewrite(override) for override in parsed]
        self.written: dict[str, tuple[str | None, dict[str, Any]]] = {}
        store = ConfigStore.instance()
        for group in GROUPS:
            for name in self._registry.names(group):
                if not (resources.files("calframe.conf") / group / f"{name}.yaml").is_file():
                    store.store(group=group, name=name, node={"name": name})
        with config_errors(path):
            store.store(name=_STUDY, node=self._with_defaults(body))
        setup_globals()
        search = create_config_search_path("pkg://calframe.conf")
        search.append("study", f"file://{self.folder}", anchor=SearchPathQuery(provider="main"))
        self._hydra = Hydra(task_name="calframe", config_loader=ConfigLoaderImpl(search))

    def _has_changed_since(self, moment: int) -> bool:
        # Only a process's second study gets here.
        from calframe._identity.project_files import ProjectFiles

        project = ProjectFiles(str(self.folder), [str(self.folder)], map(str, self._files))
        return project.touched_after(moment)

    def _check_name(self, group: str, name: object) -> None:
        own_file = (self.folder / group / f"{name}.yaml").is_file()
        if name not in (None, "null", *self._registry.names(group)) and not own_file:
            raise unknown(group, name, self._registry.names(group))

    def _rewrite(self, override: Override) -> str:
        key, text = override.key_or_group, str(override.input_line)
        if override.is_delete() or key.startswith("hydra"):
            return text
        if key not in GROUPS:
            # Options live in classes, not in the config, so every key may be new to Hydra.
            return "++" + text.lstrip("+")
        if override.is_choice_sweep() or not override.is_sweep_override():
            sweep = override.is_sweep_override()
            for name in override.sweep_string_iterator() if sweep else [override.value()]:
                self._check_name(key, name)
        return text.lstrip("+")

    def _with_defaults(self, body: dict[str, Any]) -> dict[str, Any]:
        """The study with names moved into its defaults list, where overrides can replace them."""
        listed = body.get("defaults") or []
        if not isinstance(listed, list):
            raise InputError(f"{self.path}: defaults must be a list, starting with calframe.")
        chosen, others = {}, []
        for entry in listed:
            key = str(next(iter(entry), "")) if isinstance(entry, dict) else ""
            if (group := key.removeprefix("override ").strip()) in GROUPS:
                chosen[group] = entry[key]
            elif entry not in ("calframe", "_self_"):
                others.append(entry)
        for group in GROUPS:
            name, options = split_choice(group, body.pop(group, None))
            name, implied = name or chosen.get(group), self._registry.default(group, options)
            if not name and implied != self._registry.default(group):
                name = implied
            self._check_name(group, name)
            self.written[group] = (name, options)
            if name:
                others.append({f"override {group}": name})
            if options:
                body[group] = options
        return {**body, "defaults": ["calframe", *others, "_self_"]}

    def compose(self, *, multirun: bool = False) -> DictConfig:
        """The config with its `hydra` node. With `multirun`, swept keys keep the study's value."""
        if self._sweeps and not multirun:
            raise InputError(
                f"{self._sweeps[0]} gives several values. Use `calframe run -m` to run each, "
                "or put a list in brackets and text in quotes."
            )
        mode = RunMode.MULTIRUN if multirun else RunMode.RUN
        events: list[Event] = []
        with config_errors(self.path), Listener(events.append):
            config = self._hydra.compose_config(_STUDY, self.overrides, mode, from_shell=False)
        # The other files that the study is composed of.
        keys = [event.key for event in events if event.key.endswith((".yaml", ".yml"))]
        paths = [Path(key.removeprefix("file ")) for key in keys]
        self._files.update(path for path in paths if path.is_relative_to(self.folder))
        return config

    def sweep(self, folder: Path, job: Callable[[DictConfig], Any]) -> list[Any]:
        """What `job` returns for each config of the multirun, through Hydra's launcher."""
        place = QuotedString(str(folder).replace("${", r"\${"), Quote.single).with_quotes()
        overrides = [*self.overrides, f"hydra.sweep.dir={place}"]
        with config_errors(self.path):
            batches = self._hydra.multirun(_STUDY, job, overrides, with_log_configuration=False)
        if not isinstance(batches, list):
            raise InputError("calframe needs Hydra's basic sweeper. Remove hydra/sweeper.")
        return [returned.return_value for batch in batches for returned in batch]


def _spell_out_bounds(body: dict[str, Any], keys: Sequence[str]) -> None:
    """Write `k: [0, 1]` as a mapping, wherever one of these overridden `keys` adds to it."""
    for section, name, key, *_ in (parts for key in keys if len(parts := key.split(".")) > 2):
        entries = body.get(section) if section in ("parameters", "inputs") else None
        if isinstance(entries, dict) and isinstance(entries.get(name), list) and not key.isdigit():
            entries[name] = {"bounds": entries[name]}


def _parse(text: str) -> Override:
    parser = OverridesParser.create()
    try:
        return parser.parse_overrides([text])[0]
    except HydraException:
        key, equals, value = text.partition("=")
    with config_errors(f"The override {text!r} is not of the form key=value"):
        # Hydra's grammar refuses accents and "=" in a bare value, which paths often have.
        quoted = QuotedString(value, Quote.single).with_quotes()
        return parser.parse_overrides([f"{key}={quoted}" if equals else text])[0]

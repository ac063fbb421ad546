"""Makes `import` find a study's own modules, as they are on disk now.

Python keeps one module of each name for as long as it runs. Two studies may each have a `helper`,
and a helper may be edited between two runs in one notebook.
"""

import importlib
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from types import ModuleType

from calframe._base.reads import ABSENT, Trace, is_own, state

# Cached bytecode goes by the second, so it can miss an edit to a file younger than this.
_YOUNG_SECONDS = 3


@dataclass(frozen=True)
class _Loaded:
    """One of the user's modules. `project` is None if the user imported it, and not calframe."""

    module: ModuleType
    spec: object
    file: str
    digest: str
    project: tuple[str, ...] | None

    @property
    def is_outdated(self) -> bool:
        reloaded = self.module.__spec__ is not self.spec
        return not reloaded and state(f"file {self.file}") not in (self.digest, ABSENT)


_loaded: dict[str, _Loaded] = {}
_seen: dict[str, object] = {}
# By folder, the modules that another folder's of the same name have displaced.
_shelved: dict[str, dict[str, _Loaded]] = {}
# By project, what its modules read as they were imported.
_inputs: dict[tuple[str, ...], dict[str, str]] = {}
_entered: list[tuple[str, ...]] = [()]
_folders: ContextVar[list[str] | None] = ContextVar("folders", default=None)


@dataclass(frozen=True)
class Project:
    """A context in which imports look in `folders` first."""

    folders: tuple[str, ...] = ()

    def __enter__(self) -> None:
        _take_stock(None)
        if _entered[0] != self.folders:
            _entered[0] = self.folders
            _rearrange(self.folders)
        sys.path[:0] = self.folders

    def __exit__(self, *_: object) -> None:
        for folder in self.folders:
            with suppress(ValueError):
                sys.path.remove(folder)
        _take_stock(self.folders)

    @contextmanager
    def importing(self) -> Iterator[None]:
        """The same, for code whose modules must be run again once what they read has changed."""
        if (folders := _folders.get()) is not None:
            folders += self.folders
        with self, Trace() as trace:
            yield
        inputs = _inputs.setdefault(self.folders, {})
        inputs |= {key: seen for key, seen in trace.reads.states.items() if key not in inputs}

    def sources(self) -> list[str]:
        """The files that loading it has run."""
        ours = [entry for entry in _loaded.values() if set(entry.project or ()) & set(self.folders)]
        return [entry.file for entry in ours if entry.file.endswith(".py")]


@contextmanager
def collecting_folders() -> Iterator[list[str]]:
    """The folders from which the user's code is loaded in this context."""
    refresh()
    folders: list[str] = []
    token = _folders.set(folders)
    try:
        yield folders
    finally:
        _folders.reset(token)
        folders[:] = dict.fromkeys(reversed(folders))


def refresh() -> None:
    """Forget the modules that calframe loaded, if their files or what they read have changed."""
    _take_stock(None)
    shelves = [_loaded, *_shelved.values()]
    ours = [loaded for shelf in shelves for loaded in shelf.values() if loaded.project is not None]
    # Any module may hold on to an edited one.
    edited = any(loaded.is_outdated for loaded in ours)
    stale = {at for at, read in _inputs.items() if edited or any(state(k) != read[k] for k in read)}
    for shelf in shelves:
        for name, loaded in list(shelf.items()):
            if loaded.project is not None and (edited or loaded.project in stale):
                del shelf[name]
                if sys.modules.get(name) is loaded.module:
                    del sys.modules[name], _seen[name]
    for project in stale:
        del _inputs[project]
    if edited or stale:
        importlib.invalidate_caches()


def outdated_files() -> set[str]:
    """The files that were edited after their modules were imported."""
    return {loaded.file for loaded in _loaded.values() if loaded.is_outdated}


def own_modules() -> dict[ModuleType, str]:
    """The loaded modules that are neither installed nor calframe's, and their files."""
    _take_stock(None)
    named = [loaded for name, loaded in _loaded.items() if name == loaded.module.__name__]
    return {loaded.module: loaded.file for loaded in named if loaded.file.endswith(".py")}


def _take_stock(project: tuple[str, ...] | None) -> None:
    """Note the modules that are new since the last look."""
    with suppress(RuntimeError):  # another thread is importing
        last = next(reversed(sys.modules))
        if len(_seen) == len(sys.modules) and _seen.get(last) is sys.modules.get(last):
            return
    modules = dict(sys.modules)
    for name in [
        name for name, loaded in _loaded.items() if modules.get(name) is not loaded.module
    ]:
        del _loaded[name]
    for name, module in modules.items():
        if _seen.get(name) is module or type(module) is not ModuleType or name == "__main__":
            continue
        file = vars(module).get("__file__")
        if isinstance(file, str) and is_own(file := os.path.abspath(file)) and name not in _loaded:
            _loaded[name] = _Loaded(module, module.__spec__, file, state(f"file {file}"), project)
            with suppress(OSError, KeyError, TypeError):
                if time.time() - os.path.getmtime(file) < _YOUNG_SECONDS:
                    os.remove(vars(module)["__cached__"])
    _seen.clear()
    _seen.update(modules)


def _home(name: str, file: str) -> str:
    """The folder on the path in which the module was found."""
    for _ in range(name.count(".") + 1 + os.path.basename(file).startswith("__init__.")):
        file = os.path.dirname(file)
    return file


def _rearrange(folders: tuple[str, ...]) -> None:
    """Put in place, for each name that several folders have, the module that import would find."""
    path = [*folders, *map(os.path.abspath, filter(is_own, map(str, sys.path)))]

    def finder(name: str, loaded: _Loaded) -> str | None:
        within = os.path.relpath(loaded.file, _home(name, loaded.file))
        places = path if loaded.project is not None else folders
        return next((at for at in places if os.path.isfile(os.path.join(at, within))), None)

    for name, loaded in list(_loaded.items()):
        home = _home(name, loaded.file)
        place = loaded.spec is not None and finder(name, loaded)
        if place and os.path.realpath(place) != os.path.realpath(home):
            _shelved.setdefault(home, {})[name] = _loaded.pop(name)
            sys.modules.pop(name, None)
    for home in path:
        for name, loaded in list(_shelved.get(home, {}).items()):
            if finder(name, loaded) in (None, home) and name not in sys.modules:
                _loaded[name] = _shelved[home].pop(name)
                sys.modules[name] = loaded.module
    _take_stock(None)

"""Makes `import` find a study's own modules, as they are on disk now, while its code runs.

Python keeps one module of each name. Two studies and the calling program may each have a
`helper`, and a helper may be edited between two runs in one notebook. So a study's modules are in
`sys.modules` only within its `Project`, unless the caller would import the same files.
"""

import importlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib.machinery import PathFinder, all_suffixes
from types import ModuleType
from typing import Any

from calframe._base.reads import Event, Listener, is_own
from calframe._base.source_finder import SourceFinder
from calframe._base.states import ABSENT, library_state, state

Folders = tuple[str, ...]


@dataclass(frozen=True)
class _Loaded:
    """One of the user's modules. `project` is None if the user imported it, and not calframe.

    The `file` of a namespace package is its folder.
    """

    module: ModuleType
    spec: object
    file: str
    digest: str
    project: Folders | None
    time: int = field(default_factory=time.time_ns)

    @property
    def is_outdated(self) -> bool:
        reloaded = self.module.__spec__ is not self.spec
        return not reloaded and state(f"file {self.file}") not in (self.digest, ABSENT)

    @property
    def home(self) -> str:
        """The folder on the path in which it was found."""
        home = self.file
        if os.path.basename(home).startswith("__init__."):
            home = os.path.dirname(home)
        for _ in self.module.__name__.split("."):
            home = os.path.dirname(home)
        return os.path.realpath(home)


# The user's modules that the caller sees too; and by folder, those of a study alone.
_shared: dict[str, _Loaded] = {}
_private: dict[str, dict[str, _Loaded]] = {}
# sys.modules as it was at the last look.
_seen: dict[str, object] = {}
# The projects that are entered, and sys.path as it was before the first.
_entered: list[Folders] = []
_callers_path: list[str] = []
# What the caller had, or None, under each name that those projects have taken over.
_displaced: dict[str, Any] = {}
# By the projects entered, the module that each such name then has, or None.
_overlays: dict[tuple[Folders, ...], dict[str, ModuleType | None]] = {}
# By project, what its modules read as they were imported.
_inputs: dict[Folders, dict[str, str]] = {}
_folders: ContextVar[list[str] | None] = ContextVar("folders", default=None)
_lock = threading.RLock()


@dataclass(frozen=True)
class Project:
    """A context in which imports look in `folders` first. Threads may share and nest them."""

    folders: Folders = ()

    def __enter__(self) -> None:
        with _lock:
            _take_stock()
            if not _entered:
                _callers_path[:] = sys.path
                _add_finder()
            _entered.append(self.folders)
            if self.folders:
                sys.path[:0] = self.folders
                _arrange()

    def __exit__(self, *_: object) -> None:
        with _lock:
            _take_stock()
            if _entered[-1] is self.folders:
                _entered.pop()
            else:
                _entered.remove(self.folders)
            for folder in self.folders:
                _remove(sys.path, folder)
            if not _entered:
                _remove(sys.meta_path, SourceFinder)
            if self.folders:
                _arrange()

    @contextmanager
    def importing(self) -> Iterator[None]:
        """The same, for code whose modules must be run again once what they read has changed."""
        if (folders := _folders.get()) is not None:
            folders += self.folders
        events: list[Event] = []
        with self, Listener(events.append):
            yield
        inputs = _inputs.setdefault(self.folders, {})
        written = {event.key for event in events if event.action == "write"}
        for action, key, *_ in events:
            if action == "load":
                library_state(key, loading=True)
            is_input = key not in written or key.startswith("variable ")
            if action in ("read", "load") and is_input and key not in inputs:
                inputs[key] = state(key)

    def sources(self) -> list[str]:
        """The files that loading it has run."""
        ours = [entry for entry in _every() if set(entry.project or ()) & set(self.folders)]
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
    with _lock:
        _take_stock()
        ours = [entry for entry in _every() if entry.project is not None]
        # Any module may hold on to an edited one.
        if any(entry.is_outdated for entry in ours):
            _forget({*_inputs, *(entry.project for entry in ours)})
        else:
            _forget({at for at, read in _inputs.items() if any(state(k) != read[k] for k in read)})


def refresh_within(folder: str, changed_since: Callable[[int], bool]) -> None:
    """Forget the modules loaded from within `folder`, if it has changed since they were.

    They may have read it through compiled code, which `refresh` knows nothing of.
    """
    with _lock:
        _take_stock()
        ours = [e for e in _every() if any(_is_within(at, folder) for at in e.project or ())]
        if ours and changed_since(min(entry.time for entry in ours)):
            _forget({entry.project for entry in ours})


def outdated_files() -> set[str]:
    """The files that were edited after their modules were imported."""
    return {entry.file for entry in _every() if entry.is_outdated}


def own_modules() -> dict[ModuleType, str]:
    """The modules in `sys.modules` that are neither installed nor calframe's, and their files."""
    with _lock:
        _take_stock()
        present = [e for e in _every() if sys.modules.get(e.module.__name__) is e.module]
    return {entry.module: entry.file for entry in present if entry.file.endswith(".py")}


def _add_finder() -> None:
    finders: list[Any] = sys.meta_path
    try:
        finders.insert(finders.index(PathFinder), SourceFinder)
    except ValueError:  # a frozen program finds its modules in its own way
        return


def _remove(items: list[Any], item: object) -> None:
    try:  # noqa: SIM105  (suppress would double the cost of entering a project)
        items.remove(item)
    except ValueError:  # the user's code has removed it
        pass


def _every() -> list[_Loaded]:
    with _lock:
        return [entry for shelf in (_shared, *_private.values()) for entry in shelf.values()]


def _forget(projects: set[Folders | None]) -> None:
    if not projects:
        return
    for shelf in (_shared, *_private.values()):
        for name, entry in list(shelf.items()):
            if entry.project in projects:
                del shelf[name]
                if sys.modules.get(name) is entry.module:
                    _put(name, None)
                elif _displaced.get(name) is entry.module:
                    _displaced[name] = None
    for project in [project for project in _inputs if project in projects]:
        del _inputs[project]
    _overlays.clear()
    _arrange()
    importlib.invalidate_caches()


def _take_stock() -> None:
    """Note the modules that are new since the last look, as the innermost project's."""
    modules = sys.modules
    try:
        if (
            len(_seen) == len(modules)
            and _seen.get(last := next(reversed(modules))) is modules[last]
        ):
            return
    except (RuntimeError, KeyError):  # another thread is importing
        pass
    modules = dict(modules)
    for name, entry in list(_shared.items()):
        if _displaced.get(name, modules.get(name)) is not entry.module:
            del _shared[name]
    # In order of name, so that a package comes before its parts.
    for name in sorted(name for name, module in modules.items() if _seen.get(name) is not module):
        if name != "__main__" and (file := _own_file(modules[name])):
            _admit(name, modules[name], file)
    _seen.clear()
    _seen.update(modules)
    _overlays.clear()


def _own_file(module: object) -> str | None:
    if type(module) is not ModuleType:
        return None
    file = vars(module).get("__file__")
    if file is None and vars(module).get("__spec__"):
        with suppress(Exception):  # the path of a namespace package is computed on demand
            file = next(iter(vars(module).get("__path__", ())), None)
    return file if isinstance(file, str) and is_own(file := os.path.abspath(file)) else None


def _admit(name: str, module: ModuleType, file: str) -> None:
    project = _entered[-1] if _entered else None
    entry = _Loaded(module, module.__spec__, file, state(f"file {file}"), project)
    if entry.spec and (owner := _sole_owner(name, entry)):
        _private.setdefault(owner, {})[name] = entry
        _displaced.setdefault(name, None)
    else:
        _shared.setdefault(name, entry)


def _sole_owner(name: str, entry: _Loaded) -> str | None:
    """The entered folder that a new module is of, unless the caller would import it too."""
    top = _top(name)
    folders = [folder for project in reversed(_entered) for folder in project]
    if top != name:
        return next((folder for folder in folders if top in _private.get(folder, {})), None)
    home = entry.home
    owner = next((folder for folder in folders if _is_within(home, folder)), None)
    if owner is None or top in _displaced:
        return owner

    def first_home(path: list[str]) -> str | None:
        places = (os.path.realpath(place) for place in path if isinstance(place, str))
        return next((place for place in places if _provides(place, top, entry)), None)

    # A module that is on neither path came through an installed finder.
    return owner if first_home(sys.path) == home != first_home(_callers_path) else None


def _arrange() -> None:
    """Give the entered projects their modules, and the caller back all the rest."""
    if not _entered:
        while _displaced:
            _put(*_displaced.popitem())
        return
    entered = tuple(_entered)
    if (overlay := _overlays.get(entered)) is None:
        overlay = _overlays[entered] = _overlay_for(entered)
    if _displaced:
        for name in _displaced.keys() - overlay.keys():
            _put(name, _displaced.pop(name))
    for name, module in overlay.items():
        _displaced.setdefault(name, sys.modules.get(name))
        _put(name, module)


def _overlay_for(entered: tuple[Folders, ...]) -> dict[str, ModuleType | None]:
    overlay: dict[str, ModuleType | None] = {}
    taken: set[str] = set()
    packages = {name: entry for name, entry in _shared.items() if entry.spec and "." not in name}
    for folder in dict.fromkeys(folder for project in reversed(entered) for folder in project):
        shelf = {n: e for n, e in _private.get(folder, {}).items() if _top(n) not in taken}
        provided = {top for top, entry in packages.items() if _provides(folder, top, entry)} - taken
        others = {top for top in provided if packages[top].home != os.path.realpath(folder)}
        hidden = others | set(map(_top, shelf))
        overlay |= {name: None for name in _shared if _top(name) in hidden}
        overlay |= {name: entry.module for name, entry in shelf.items()}
        taken |= provided | hidden
    return overlay


def _put(name: str, module: Any) -> None:
    if module is None:
        sys.modules.pop(name, None)
        _seen.pop(name, None)
    else:
        sys.modules[name] = _seen[name] = module


def _provides(folder: str, top: str, rival: _Loaded) -> bool:
    """Whether `folder` has a module of that name. A plain folder is one only beside another."""
    stem = os.path.join(folder, top)
    if os.path.isdir(stem) and os.path.isdir(rival.file):
        return True
    stems = stem, os.path.join(stem, "__init__")
    return any(os.path.isfile(start + suffix) for start in stems for suffix in all_suffixes())


def _top(name: str) -> str:
    return name.partition(".")[0]


def _is_within(path: str, folder: str) -> bool:
    inner, outer = (os.path.join(os.path.realpath(place), "") for place in (path, folder))
    return inner.startswith(outer)


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)

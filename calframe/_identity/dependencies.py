"""What a simulator's runs have read, in a form that outlasts moving the project."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from calframe._base.states import ABSENT, CHANGING, state
from calframe._base.text import in_words
from calframe._identity.salt import matches
from calframe._identity.trace import Reads

_HERE = f"<folder>{os.sep}"
# Causes that one message names; chosen.
_MOST_NAMED = 5


class Dependencies:
    """The `states` of all that the runs so far have read.

    Each run is stored with all of them, since a cache in the simulator shows a reading only once.
    A path is relative to the working directory if the simulator's was. Otherwise it is relative to
    the simulator's `folder`, and one outside that has its absolute form on a second line.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.states: dict[str, str] = {}
        self._written: set[str] = set()
        self._now: dict[str, str] = {}

    @property
    def written_files(self) -> list[str]:
        """The paths of the files that runs were seen to write."""
        return [key.removeprefix("file ") for key in self._written if key.startswith("file ")]

    def files_of(self, keys: Iterable[str]) -> list[str]:
        return [path for key in keys if key.startswith("file ") for path in self._paths(key)]

    def key_of(self, *path: str) -> str:
        return self._portable(f"file {os.path.normpath(os.path.join(*path))}", False)

    def add(self, reads: Reads) -> None:
        """Take in one run's reading."""
        self._written |= reads.written
        for key in reads.written:
            for relative in (True, False):
                self.states.pop(self._portable(key, relative), None)
        for key in reads.fresh:
            for relative in (True, False):
                if (portable := self._portable(key, relative)) in self.states:
                    self.states[portable] = CHANGING
        for key, seen in reads.states.items():
            if key not in self._written:
                self.rely_on({self._portable(key, key in reads.relative): seen})

    def rely_on(self, states: Mapping[str, str]) -> None:
        for key, seen in states.items():
            self.states[key] = seen if self.states.get(key, seen) == seen else CHANGING

    def assume(self, keys: Iterable[str]) -> dict[str, str]:
        """Rely on these as they are now, and return them so."""
        self.rely_on(states := {key: self._state(key) for key in keys})
        return states

    def changes(self, states: Mapping[str, str]) -> list[str]:
        """The keys that are no longer as in `states`. Each is looked at once."""
        return [key for key, seen in states.items() if not matches(seen, self._state(key))]

    def unsteady(self) -> list[str]:
        """The files that have not stayed as the runs saw them."""
        self._now.clear()
        return [key for key in self.changes(self.states) if key.startswith("file ")]

    def beyond(self, sources: Iterable[Path]) -> list[str]:
        """What was read besides these files and installed packages."""
        covered = {
            self._portable(f"file {path}", near) for path in sources for near in (True, False)
        }
        return [key for key in self.states if key not in covered and not key.startswith("package ")]

    def _state(self, key: str) -> str:
        if key not in self._now:
            kind = key.partition(" ")[0]
            present = {state(f"{kind} {path}") for path in self._paths(key)} - {ABSENT}
            self._now[key] = "ambiguous" if len(present) > 1 else next(iter(present), ABSENT)
        return self._now[key]

    def _paths(self, key: str) -> list[str]:
        names = key.partition(" ")[2].replace(_HERE, os.path.join(self.folder, ""))
        return [os.path.normpath(name) for name in names.split("\n")]

    def _portable(self, key: str, relative: bool) -> str:
        kind, _, name = key.partition(" ")
        try:
            if kind == "variable" or relative:
                return f"{kind} {os.path.relpath(name)}" if kind != "variable" else key
            within = os.path.relpath(name, self.folder)
        except ValueError:  # on another drive
            return key
        if within.startswith(os.pardir):
            return f"{kind} {_HERE}{within}\n{name}"
        return f"{kind} {_HERE}{within}"


def listed(names: list[str]) -> str:
    """The first few of them, in words."""
    names = list(dict.fromkeys(names))
    return in_words(names if len(names) <= _MOST_NAMED else [*names[:_MOST_NAMED], "more"])


def describe_key(key: str) -> str:
    kind, _, names = key.partition(" ")
    name = names.split("\n")[-1].removeprefix(_HERE)
    words = {"variable": "environment variable", "package": "installed package"}
    return f"the {words.get(kind, kind)} {name}"

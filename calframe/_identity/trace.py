"""Records what one run reads, in its threads and in the Python processes that it starts."""

import os
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

from calframe._base.reads import Event, Listener, stamp, unobserved
from calframe._base.states import (
    CHANGING,
    TICK,
    Digests,
    large_digests,
    library_state,
    note_set_by_run,
    state,
    written_at,
)
from calframe._identity.children import Spool


@dataclass
class Reads:
    """What one run read.

    Attributes
    ----------
    states : dict
        By key, the state that it saw, or CHANGING if that did not last to its end.
    relative : set
        The keys that it named relative to the working directory.
    written : set
        The keys that it wrote to.
    fresh : set
        The keys that changed after it began and before it read them: its products, as a rule.
    digests : dict
        Those of large files, which the study and its other workers then need not compute.
    """

    states: dict[str, str] = field(default_factory=dict)
    relative: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)
    fresh: set[str] = field(default_factory=set)
    digests: Digests = field(default_factory=dict)


class Trace:
    """A context that fills `reads`. Files are hashed as it ends, in this process alone.

    Parameters
    ----------
    here : bool
        Whether the code in this process is the user's.
    files : paths
        Files that the run may read through compiled code.
    """

    def __init__(self, *, here: bool, files: Iterable[str]) -> None:
        self.reads = Reads()
        self._pid, self._started, self._margin = os.getpid(), time.time_ns(), 0
        self._readings: dict[str, Event] = {}
        # The states that must be taken at once: of variables, and of libraries being loaded.
        self._seen: dict[str, str] = {}
        self._listener = Listener(self._hear, here=here)
        for file in files:
            self._listener.read("file", file, surely=False)

    def __enter__(self) -> Self:
        self._spool = Spool(self._listener)
        self._listener.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._listener.__exit__()
        with unobserved():
            for event in self._spool.close():
                self._note(event, in_child=True)
            self._settle()

    def _hear(self, event: Event) -> None:
        if os.getpid() == self._pid:
            self._note(event, in_child=False)
        else:
            event.append_to(self._spool.path)

    def _note(self, event: Event, *, in_child: bool) -> None:
        key = event.key
        if event.action == "spawn":
            # Another program may write at once, and file times lag behind our clock.
            self._margin = TICK
        elif event.action == "write":
            self.reads.written.add(key)
        elif key not in self._readings and key not in self.reads.written:
            self._readings[key] = event
            if event.action == "load":
                self._seen[key] = library_state(key, loading=not in_child)
            elif key.startswith("variable "):
                self._seen[key] = state(key)

    def _settle(self) -> None:
        """Set the inputs apart from what the run made for itself."""
        reads = self.reads
        folders = [key.partition(" ")[2] for key in reads.written if key.startswith("folder ")]
        made = tuple(os.path.join(folder, "") for folder in folders)
        for key, event in self._readings.items():
            kind, _, name = key.partition(" ")
            if kind == "variable":
                # It was read before any write, as by os.environ.setdefault, so it is an input.
                reads.states[key] = self._seen[key]
                if key in reads.written:
                    reads.written.remove(key)
                    note_set_by_run(key, self._seen[key])
            elif key not in reads.written and not name.startswith(made):
                self._settle_path(event, name)
        reads.relative = {key for key in reads.states if self._readings[key].relative}
        reads.digests = large_digests()

    def _settle_path(self, event: Event, path: str) -> None:
        key, then = event.key, event.stamp
        if (stamp(path) is None) != (then is None):
            return
        if then and written_at(then) >= self._started - self._margin:
            self.reads.fresh.add(key)
        elif _is_unwritten(event, path):
            seen = self._seen.get(key) or state(key)
            self.reads.states[key] = seen if _is_unwritten(event, path) else CHANGING
        elif event.surely:
            self.reads.states[key] = CHANGING
        else:
            self.reads.written.add(key)


def _is_unwritten(reading: Event, path: str) -> bool:
    """Whether it is as it was read. Its ctime is left out, because making a link changes that."""
    then, now = reading.stamp, stamp(path)
    return then == now or bool(then and now and (then[0], then[2:4]) == (now[0], now[2:4]))

"""Asks the Python processes that a run starts to report what they read.

That takes two environment variables. They go to the run's own children alone, so `os.environ`
and the children of other threads stay as they are. A child that is given an empty CALFRAME_READS
is left alone.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from itertools import count, takewhile
from typing import Any

from calframe._base.reads import SPOOL, Event, Interception, Listener, unobserved

_STARTUP = os.path.join(os.path.dirname(__file__), "_startup")
# The place of `env` among the arguments of Popen.__init__.
_ENV_PLACE = 11
_spools: list["Spool"] = []


class Spool:
    """The file to which the children of the threads that `listener` hears append their events."""

    def __init__(self, listener: Listener) -> None:
        self.listener, self.path = listener, ""
        with suppress(OSError):  # no room for a file: the run will say so itself
            descriptor, self.path = tempfile.mkstemp(prefix="calframe-reads-")
            os.close(descriptor)
        _spools.append(self)
        _popen.start()

    def close(self) -> list[Event]:
        """Remove the file, and return what was reported."""
        _popen.stop()
        _spools.remove(self)
        events = []
        with suppress(OSError), open(self.path) as file:
            for line in file:
                with suppress(ValueError):  # cut short by a kill
                    event = Event(*json.loads(line))
                    events.append(event._replace(stamp=event.stamp and tuple(event.stamp)))
        with suppress(OSError):
            os.remove(self.path)
        return events


def _start(original: Callable[..., None], *arguments: Any, **keywords: Any) -> None:
    spools = [spool for spool in _spools if spool.path and spool.listener.hears_this_thread]
    spools.sort(key=lambda spool: spool.listener.thread is threading.current_thread())
    if spools and len(arguments) <= _ENV_PLACE:
        with unobserved():
            given = _inherited() if keywords.get("env") is None else keywords["env"]
            environment = {os.fsdecode(name): value for name, value in given.items()}
        path = filter(None, (_STARTUP, os.fsdecode(environment.get("PYTHONPATH", ""))))
        if environment.get(SPOOL) != "":
            reporting = {SPOOL: spools[-1].path, "PYTHONPATH": os.pathsep.join(path)}
            keywords["env"] = environment | reporting
    original(*arguments, **keywords)


def _inherited() -> dict[Any, Any]:
    """What a child would inherit. os.environ lacks what os.putenv and compiled code have set."""
    if sys.platform == "linux":
        with suppress(ImportError, OSError, ValueError):
            import ctypes

            array = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
            entries = takewhile(bool, (array[i] for i in count()))
            return dict(os.fsdecode(entry).split("=", 1) for entry in entries)
    return dict(os.environ)


_popen = Interception((subprocess.Popen, "__init__", _start))

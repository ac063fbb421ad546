"""Ends processes with all that they started.

A command's supervisor runs this file by its path, so it must not import the rest of calframe.
"""

import os
import signal
import time
from collections.abc import Sequence
from contextlib import suppress

# Not from typing, which the supervisor would have to import for every run.
TYPE_CHECKING = False
if TYPE_CHECKING:
    import psutil


def end_process_trees(pids: Sequence[int], *, grace: float, ask_all: bool = True) -> None:
    """End these leaders of process groups, and their descendants, in whatever group they are.

    They get SIGTERM, and SIGKILL if they are still there after `grace` seconds. Without `ask_all`,
    only the leaders' groups get SIGTERM, and are left to pass it on.

    Examples
    --------
    >>> from subprocess import Popen
    >>> child = Popen([sys.executable, "-c", "while True: pass"], start_new_session=True)
    >>> calframe.end_process_trees([child.pid], grace=0.1)
    >>> child.wait() is not None
    True
    """
    import psutil

    family: list[psutil.Process] = []
    for pid in pids:
        with suppress(psutil.Error):
            family += [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    try:
        for end in (psutil.Process.terminate, psutil.Process.kill):
            if end is psutil.Process.terminate and not ask_all and os.name == "posix":
                _signal_groups(pids, "SIGTERM")
            else:
                for member in _living(family):
                    with suppress(psutil.Error):
                        end(member)
            deadline = time.monotonic() + grace
            while _living(family) and time.monotonic() < deadline:
                time.sleep(0.01)
    finally:
        _signal_groups(pids, "SIGKILL")


def _living(family: list["psutil.Process"]) -> list["psutil.Process"]:
    import psutil

    living = []
    for member in family:
        with suppress(psutil.Error):
            if member.is_running() and member.status() != psutil.STATUS_ZOMBIE:
                living.append(member)
    return living


def _signal_groups(pids: Sequence[int], name: str) -> None:
    for pid in pids if os.name == "posix" else ():
        with suppress(OSError):
            os.killpg(pid, signal.Signals[name])

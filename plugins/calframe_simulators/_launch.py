"""Runs a program once in a folder, and puts the way it ended into words."""

import errno
import inspect
import os
import re
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from calframe import ComputationError, InputError, RunFailed, end_process_trees

_SUPERVISOR = Path(__file__).with_name("_supervisor.py")
_FROM_OUTSIDE = {1, 2, 9, 15}  # SIGHUP, SIGINT, SIGKILL and SIGTERM
_WINDOWS_STOPS = {0xC000013A, 0x40010004}  # Ctrl-C, and logging off or shutting down
_NO_SPACE = re.compile("no space left on device|disk quota exceeded", re.IGNORECASE)
_EXEC_FAULTS = {
    errno.ENOENT: "It, or the interpreter on its #! line, is missing on this machine.",
    errno.ENOEXEC: "Give it a #! line, or put its interpreter first in simulator.command.",
    errno.EACCES: "Allow it with chmod +x, or put its interpreter first in simulator.command.",
}


class Interrupted(RunFailed):
    """A run ended from outside, as by a batch system. A store does not hold it against θ."""

    lasting = False


def launch(command: Sequence[str], folder: Path, stdin: str | None, timeout: float | None) -> None:
    """Return if the program exits with 0. Leaves stdout.txt, stderr.txt and status.txt."""
    verdict = _supervise(command, folder, stdin, timeout)
    kind, _, number = verdict.partition(" ")
    if kind == "error":
        code = int(number)
        if code in (errno.ENOSPC, errno.EDQUOT):
            raise OSError(code, os.strerror(code))
        if code in _EXEC_FAULTS:
            raise InputError(f"Cannot run {command[0]}: {os.strerror(code)}. {_EXEC_FAULTS[code]}")
        raise ComputationError(
            f"Cannot run {command[0]}: {os.strerror(code)}. Finished runs are kept."
        )
    # This also exposes a full disk, which can cut a program's output short without its knowing.
    (folder / "status.txt").write_text(f"{verdict}\n")
    if verdict == "exit 0":
        return
    if _NO_SPACE.search(_tail(folder / "stderr.txt") + _tail(folder / "stdout.txt")):
        raise OSError(errno.ENOSPC, "the program found no space left")
    if kind == "timeout":
        raise RunFailed(f"the program was ended at simulator.timeout, after {timeout:g} s")
    if kind == "stopped":
        raise Interrupted("the program was stopped from outside")
    raise exit_failure("the program", int(number))


def exit_failure(who: str, code: int) -> RunFailed:
    """The failure of a process that ended with this code."""
    # A wrapper script passes on its child's death by a signal as 128 plus the number.
    outside = {-code, code - 128} & _FROM_OUTSIDE or code % 2**32 in _WINDOWS_STOPS
    failure = Interrupted if outside else RunFailed
    if code < 0 and -code in signal.valid_signals():
        return failure(f"{who} was killed by signal {-code} ({signal.strsignal(-code)})")
    return failure(f"{who} exited with code {code}")


def output_tail(folder: Path) -> str:
    """The end of what the program printed, on one line, to follow the cause of a failure."""
    for stream in ("stderr", "stdout"):
        lines = [line.strip() for line in _tail(folder / f"{stream}.txt").splitlines()]
        if said := " | ".join([line for line in lines if line][-5:]):
            said = "".join(c if c.isprintable() else " " for c in said[-500:])
            return f"; its {stream} ends: {said}"
    return ""


def _tail(path: Path) -> str:
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - 4096))
            return file.read().decode(errors="replace")
    except OSError:  # the program removed it
        return ""


def _supervise(
    command: Sequence[str], folder: Path, stdin: str | None, timeout: float | None
) -> str:
    psutil = find_spec("psutil")
    psutil_home = Path(psutil.origin).parents[1] if psutil and psutil.origin else ""
    killer = inspect.getfile(end_process_trees)
    settings = [str(timeout or 0), stdin or os.devnull, str(psutil_home), killer]
    supervisor = subprocess.Popen(
        [sys.executable, "-I", "-S", _SUPERVISOR, *settings, *command],
        cwd=folder,
        env=os.environ | {"PWD": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )
    assert supervisor.stdin is not None and supervisor.stdout is not None
    try:
        pid, *verdict = supervisor.stdout.read().decode().split() or ["0"]
    finally:
        supervisor.stdin.close()
        supervisor.wait()
        supervisor.stdout.close()
    if not verdict and int(pid):  # the supervisor itself was killed
        with suppress(OSError, AttributeError):
            os.killpg(int(pid), signal.SIGKILL)
    return " ".join(verdict) or "stopped"

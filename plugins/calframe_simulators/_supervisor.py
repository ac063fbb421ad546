"""A script that runs one program and sees that nothing of it outlives the study.

The study holds the other end of its stdin, which closes however the study ends. It prints the
program's process ID, then one of "exit CODE", "error ERRNO", "timeout" and "stopped". It starts
once per run, so it imports little.
"""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

# Chosen seconds between SIGTERM and SIGKILL, in which mpirun or srun can end their remote parts.
_GRACE = 2.0
# From linux/prctl.h.
_SET_CHILD_SUBREAPER = 36


def main(timeout: str, stdin: str, psutil_home: str, killer: str, *command: str) -> None:
    verdicts: list[str] = []
    decided = threading.Event()

    def decide(verdict: str) -> None:
        verdicts.append(verdict)
        decided.set()

    def watch_study() -> None:
        os.read(0, 1)
        decide("stopped")

    def watch_program() -> None:
        decide(f"exit {program.wait()}")

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: threading.Thread(target=decide, args=["stopped"]).start())
    adopt_orphans()
    try:
        with (
            open(stdin, "rb") as source,
            open("stdout.txt", "ab") as out,
            open("stderr.txt", "ab") as err,
        ):
            program = subprocess.Popen(
                command, stdin=source, stdout=out, stderr=err, start_new_session=True
            )
    except OSError as error:
        _say(f"0 error {error.errno}")
        return
    _say(str(program.pid))
    for watch in (watch_study, watch_program):
        threading.Thread(target=watch, daemon=True).start()
    verdict = verdicts[0] if decided.wait(float(timeout) or None) else "timeout"
    try:
        if not verdict.startswith("exit"):
            import runpy

            sys.path.append(psutil_home)
            import psutil

            children = {program.pid, *(child.pid for child in psutil.Process().children())}
            runpy.run_path(killer)["end_process_trees"](list(children), grace=_GRACE)
    finally:
        with suppress(OSError, AttributeError):  # none is left, or the system has no groups
            os.killpg(program.pid, signal.SIGKILL)
    _say(verdict)


def adopt_orphans() -> None:
    """On Linux, keep as this process's children those whose own parents leave them."""
    if sys.platform == "linux":
        with suppress(ImportError, OSError, AttributeError):
            import ctypes

            ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def _say(words: str) -> None:
    with suppress(OSError):  # the study is gone
        os.write(1, f"{words}\n".encode())


if __name__ == "__main__":
    main(*sys.argv[1:])
    os._exit(0)

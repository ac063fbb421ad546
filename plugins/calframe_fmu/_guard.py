"""The script that starts an FMU's worker, and sees that it does not outlive the study."""

import os
import signal
import sys
import threading
from types import ModuleType


def _fork_guard(lifeline: int) -> None:
    """End this process group when the study's end of the `lifeline` closes.

    A process rather than a thread, because an FMU written in Python can hold the interpreter.
    """
    if os.fork() == 0:
        try:
            # The study learns of a crash when these pipes close.
            os.close(0)
            os.close(1)
            os.read(lifeline, 1)
        finally:
            os.killpg(0, signal.SIGKILL)
    os.close(lifeline)


def _watch(study: int) -> None:
    """The same for systems that cannot fork."""
    import psutil

    try:
        psutil.Process(study).wait()
    finally:
        os._exit(1)


def main(lifeline: str, study: str, folder: str, interface: str, *path: str) -> None:
    sys.path[:] = path
    if hasattr(os, "fork"):
        _fork_guard(int(lifeline))
    else:
        threading.Thread(target=_watch, args=[int(study)], daemon=True).start()
    # The package's __init__ would import SciPy, which triples the time to start after a crash.
    package = sys.modules["calframe_fmu"] = ModuleType("calframe_fmu")
    package.__path__ = [os.path.dirname(__file__)]
    from calframe_fmu._worker import serve

    serve(folder, "model_exchange" if interface == "model_exchange" else "co_simulation")


if __name__ == "__main__":
    main(*sys.argv[1:])

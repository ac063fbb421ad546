"""Calls a function in a forked process, so that it can be ended whatever it is doing."""

import math
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any, NoReturn

from calframe import RunFailed, end_process_trees
from calframe_simulators._launch import exit_failure
from calframe_simulators._supervisor import adopt_orphans

# Seconds between SIGTERM and SIGKILL; chosen.
_GRACE = 0.5
# Seconds after its timeout at which a call ends itself; chosen.
_LAST_RESORT = 60


def call_within(seconds: float, call: Callable[[], Any]) -> Any:
    """What `call` returns or raises. Raises RunFailed if it takes longer, or crashes."""
    ours, theirs = Pipe()
    _flush()
    if (pid := os.fork()) == 0:
        ours.close()
        _serve(call, theirs, seconds)
    theirs.close()
    reply = None
    try:
        if not ours.poll(seconds):
            raise RunFailed(f"the function was ended at simulator.timeout, after {seconds:g} s")
        with suppress(EOFError, OSError):
            reply = ours.recv_bytes()
    except BaseException:
        end_process_trees([pid], grace=_GRACE)
        raise
    finally:
        ours.close()
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    if reply is None:
        raise exit_failure("the function's process", code)
    value, error = pickle.loads(reply)
    if error is not None:
        raise error
    return value


def _serve(call: Callable[[], Any], pipe: Any, seconds: float) -> NoReturn:
    def watch() -> None:
        pipe.poll(None)
        if not done.is_set():  # the study is gone
            os.killpg(0, signal.SIGKILL)

    done = threading.Event()
    try:
        os.setpgid(0, 0)
        adopt_orphans()
        threading.Thread(target=watch, daemon=True).start()
        # In case the study is killed while compiled code keeps that thread from running.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(min(math.ceil(seconds) + _LAST_RESORT, 2**31 - 1))
        try:
            reply = pickle.dumps((call(), None))
        except BaseException as error:
            reply = _packed(error)
        _flush()
        done.set()
        pipe.send_bytes(reply)
    finally:
        os._exit(0)


def _packed(error: BaseException) -> bytes:
    with suppress(Exception):
        pickle.loads(packed := pickle.dumps((None, error)))
        return packed
    return pickle.dumps((None, RuntimeError(f"{type(error).__name__}: {error}")))


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()

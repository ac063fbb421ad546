"""Starts an FMU's process, talks to it, and says why it ended."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import weakref
import zipfile
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from calframe import InputError, RunFailed
from calframe_fmu._description import contents_digest


def _extract(path: Path, digest: str, folder: Path) -> None:
    if contents_digest(path) != digest:
        raise InputError(f"{path} changed while the study was running. Run it again.")
    folder.parent.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=folder.parent) as scratch,
        zipfile.ZipFile(path) as archive,
    ):
        archive.extractall(whole := Path(scratch, "fmu"))
        with suppress(OSError):  # another worker was first
            whole.rename(folder)


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


class Host:
    """One extracted FMU. Its process starts with the first run, and again after a crash."""

    def __init__(self, path: Path, digest: str, home: Path | None) -> None:
        # Workers are killed with no chance to tidy up, so a study's folder is the better place.
        if home is None:
            home = Path(tempfile.mkdtemp(prefix="calframe-"))
            weakref.finalize(self, _remove, home, os.getpid())
        self._folder = home.absolute() / f"fmu-{digest[:16]}"
        if not self._folder.exists():
            _extract(path, digest, self._folder)
        self._log = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def _start(self) -> subprocess.Popen[bytes]:
        script = str(Path(__file__).with_name("_worker.py"))
        command = [sys.executable, "-P", script, str(self._folder)]
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._log
        )

    def _stop(self) -> int:
        assert self._process is not None
        process, self._process = self._process, None
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.5)
        process.kill()
        with suppress(OSError):
            process.communicate()
        return process.wait()

    def run(self, arguments: dict[str, Any], timeout: float | None) -> dict[str, Any]:
        """The recorded columns. Raises RunFailed with the cause."""
        with self._lock:
            process = self._process = self._process or self._start()
            assert process.stdin is not None and process.stdout is not None
            self._log.truncate(0)
            self._log.seek(0)
            timer = threading.Timer(timeout or 0, process.kill)
            try:
                if timeout:
                    timer.start()
                pickle.dump(arguments, process.stdin)
                process.stdin.flush()
                reply = pickle.load(process.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                code = self._stop()
                cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
                late = timeout and timer.finished.is_set()
                reply = (
                    f"it ran past its timeout of {timeout:g} s" if late else f"it crashed ({cause})"
                )
            except BaseException:
                # Its answer would be taken for that of the next run.
                self._stop()
                raise
            finally:
                timer.cancel()
            if isinstance(reply, dict):
                return reply
            self._log.seek(0)
            said = " ".join(self._log.read().decode(errors="replace").split())[-300:]
            raise RunFailed(
                f"The FMU failed: {reply.rstrip('.')}.{f' It said: {said}' * bool(said)}"
            )


@lru_cache(maxsize=4)
def _host(path: Path, digest: str, home: Path | None, _process: int) -> Host:
    return Host(path, digest, home)


def host_of(path: Path, digest: str, home: Path | None) -> Host:
    """This process's own: a forked one must not share its parent's pipes."""
    return _host(path, digest, home, os.getpid())

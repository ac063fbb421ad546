"""Finds a command's program and files, and notices when they change."""

import hashlib
import os
import shutil
import sys
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from calframe import InputError

PYTHON = "{python}"
_SCRIPT_SUFFIXES = {".jar", ".jl", ".js", ".lua", ".m", ".pl", ".py", ".r", ".rb", ".sh", ".tcl"}


def as_words(command: object) -> list[str]:
    """The option `command` as a list of text."""
    if isinstance(command, os.PathLike) or (isinstance(command, str) and len(command.split()) == 1):
        command = [command]
    if not isinstance(command, Sequence) or isinstance(command, str) or not command:
        raise InputError(
            f"simulator.command must be a list such as [./solver, --flag], not {command!r}. "
            "No shell splits it."
        )
    for word in command:
        if isinstance(word, bool) or not isinstance(word, str | int | float | os.PathLike):
            raise InputError(f"simulator.command holds {word!r}, which is not text. Quote it.")
    return [str(word) for word in command]


def find_program(word: str, folder: Path) -> Path:
    """A path is relative to the study's `folder`; a bare name is looked for on PATH."""
    if word == PYTHON:
        return Path(sys.executable)
    if not os.path.dirname(word):
        if found := shutil.which(word):
            return Path(found).absolute()
        beside = f"Write ./{word} for the one beside the study."
        advice = beside if (folder / word).is_file() else "Install it, or give its path."
        raise InputError(f"The program {word!r} was not found on PATH. {advice}")
    path = folder / Path(word).expanduser()
    if not path.is_file():
        raise InputError(f"The program {path} was not found. Paths are relative to the study file.")
    if not os.access(path, os.X_OK):
        raise InputError(
            f"The program {path} is not executable. Run chmod +x on it, or put its interpreter "
            "first in simulator.command."
        )
    return path


def find_argument(word: str, folder: Path, in_run: Collection[str]) -> tuple[str, Path | None]:
    """The argument as the program gets it, and the file it names if that belongs to the simulator.

    `in_run` are the names that mean a file of the run folder.
    """
    flag, equals, name = word.partition("=") if word.startswith("-") else ("", "", word)
    if not name or os.path.normpath(name) in in_run:
        return word, None
    path = folder / name
    is_script = path.suffix.lower() in _SCRIPT_SUFFIXES
    if os.path.isabs(name):
        is_code = os.path.isfile(path) and (is_script or os.access(path, os.X_OK))
        return word, path if is_code else None
    if os.path.isfile(path):
        return f"{flag}{equals}{path}", path
    # Without a slash it may be a subcommand that happens to share a folder's name.
    if "/" in name and os.path.normpath(name) != "." and os.path.isdir(path):
        return f"{flag}{equals}{path}", None
    return word, None


class Watched:
    """Files and folders whose contents are part of a simulator's identity."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._files = [_State(file, path) for path in paths for file in _files_in(path)]

    def digests(self) -> list[tuple[str, str]]:
        return [(file.name, file.digest) for file in self._files]

    def require_unchanged(self) -> None:
        """Otherwise runs of two simulators would be stored as those of one."""
        for file in self._files:
            if file.has_changed():
                raise InputError(
                    f"{file.path}, which the command depends on, has changed or gone since the "
                    "study began. Start the study again; finished runs are kept."
                )


class _State:
    def __init__(self, path: Path, top: Path) -> None:
        self.path, self.name = path, path.relative_to(top).as_posix()
        try:
            self._stamp, self.digest = self._read_stamp(), self._read_digest()
        except OSError as error:
            raise InputError(
                f"Cannot read {path}: {error.strerror}. Paths are relative to the study file."
            ) from None

    def has_changed(self) -> bool:
        try:
            if (stamp := self._read_stamp()) != self._stamp:
                if self._read_digest() != self.digest:
                    return True
                self._stamp = stamp
        except OSError:
            return True
        return False

    def _read_stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def _read_digest(self) -> str:
        if os.access(self.path, os.X_OK) and not os.access(self.path, os.R_OK):
            return str(self._read_stamp())  # a licensed program that may only be run
        with self.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()


def _files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return sorted(p for p in path.rglob("*") if p.is_file() and "__pycache__" not in p.parts)

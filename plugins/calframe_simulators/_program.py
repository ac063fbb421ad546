"""Finds a command's program and the files that its arguments name."""

import os
import shutil
import sys
from collections.abc import Collection, Sequence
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
        if on_path := shutil.which(word):
            return Path(on_path).absolute()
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

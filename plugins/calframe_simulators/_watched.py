"""The files that are part of a simulator's identity, and the options that all simulators share."""

import hashlib
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from calframe import InputError

# The folders of studies' results and of commands' runs.
_STAMPED = re.compile(r"\d{4}-\d\d-\d\d_\d\d-\d\d-\d\d_[0-9a-f]{8,12}")
_BESIDE_STORE = re.compile(r"(.+)-(journal|pending)")


class Watched:
    """Files and folders, without calframe's own outputs. The `copied` may not gain files either."""

    def __init__(self, paths: Iterable[Path], copied: Iterable[Path] = ()) -> None:
        self._files = [_State(file, path) for path in paths for file in _files_in(path)]
        self._listings = {path: _files_in(path) for path in copied if path.is_dir()}

    @property
    def paths(self) -> list[Path]:
        return [file.path for file in self._files]

    @property
    def linked(self) -> list[str]:
        """The files reached through a link to a folder, which release 0.1.0 passed over."""
        return [str(file.path) for file in self._files if file.is_linked]

    def digests(self, *, released: bool = False) -> list[tuple[str, str]]:
        files = [file for file in self._files if not (released and file.is_linked)]
        return [(file.name, file.digest) for file in files]

    def parts(self) -> dict[str, str]:
        named = [(file.path.name if file.name == "." else file.name, file) for file in self._files]
        return {f"the file {name}": file.digest for name, file in named}

    def require_unchanged(self) -> bool:
        """Otherwise runs of two simulators would be stored as those of one.

        Returns whether a file has been written to since the last look, to the same contents.
        """
        changed = [file.path for file in self._files if file.has_changed()]
        changed += [path for path, files in self._listings.items() if _files_in(path) != files]
        if changed:
            raise InputError(
                f"{changed[0]}, which the simulator depends on, has changed or gone since the "
                "study began. Start the study again; finished runs are kept."
            )
        return any([file.was_written() for file in self._files])  # noqa: C419  (each must look)


class _State:
    def __init__(self, path: Path, top: Path) -> None:
        self.path, self.name = path, path.relative_to(top).as_posix()
        between = path.relative_to(top).parents[:-1]
        self.is_linked = any((top / folder).is_symlink() for folder in between)
        try:
            self._stamp, self.digest = self._read_stamp(), self._read_digest()
        except OSError as error:
            raise InputError(
                f"Cannot read {path}: {error.strerror}. Paths are relative to the study file."
            ) from None
        self._written = self._stamp[1]

    def has_changed(self) -> bool:
        try:
            if (stamp := self._read_stamp()) != self._stamp:
                if self._read_digest() != self.digest:
                    return True
                self._stamp = stamp
        except OSError:
            return True
        return False

    def was_written(self) -> bool:
        before, self._written = self._written, self._stamp[1]
        return before != self._written

    def _read_stamp(self) -> tuple[int, int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def _read_digest(self) -> str:
        if os.access(self.path, os.X_OK) and not os.access(self.path, os.R_OK):
            return str(self._read_stamp()[:2])  # a licensed program that may only be run
        with self.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()


def _files_in(path: Path) -> list[Path]:
    return sorted(_below(path, set())) if path.is_dir() else [path]


def _below(folder: Path, above: set[Path]) -> Iterator[Path]:
    if (real := folder.resolve()) not in above:  # a link may lead back
        with suppress(PermissionError):
            for path in folder.iterdir():
                if path.name in ("__pycache__", ".git") or _is_output(path):
                    continue
                if path.is_dir():
                    yield from _below(path, above | {real})
                elif path.is_file():
                    yield path


def _is_output(path: Path) -> bool:
    if beside := _BESIDE_STORE.fullmatch(path.name):
        return _is_output(path.with_name(beside[1]))
    if path.is_dir():
        marks = _start(path / "config.yaml").startswith(b"# format_version")
        saved = all((path / name).exists() for name in ("result.json", "model.npz"))
        return (
            bool(_STAMPED.fullmatch(path.name))
            or marks
            or saved
            or (path / "multirun.yaml").exists()
        )
    start = _start(path)
    return start.startswith(b"SQLite format 3") and start[68:72] == b"calf"


def _start(path: Path) -> bytes:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(72)
    return b""


def as_paths(option: str, value: object) -> list[str | Path]:
    paths = [value] if isinstance(value, str | Path) else value
    if not isinstance(paths, Sequence) or not all(isinstance(p, str | Path) for p in paths):
        raise InputError(f"simulator.{option} must be a list of paths, not {value!r}.")
    return list(paths)


def as_timeout(timeout: float | None) -> float | None:
    if timeout is not None and not timeout > 0:
        raise InputError(f"simulator.timeout must be positive, or null for none, not {timeout}.")
    return None if timeout == math.inf else timeout

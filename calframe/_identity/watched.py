"""The files that are part of a simulator's identity."""

import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from calframe._base.errors import InputError
from calframe._base.states import file_digest
from calframe._identity.bytecode import mentions
from calframe._identity.modules import LONGEST_PATH, imported_files
from calframe._identity.outputs import is_output


class Watched:
    """Files that are part of a simulator's fingerprint, and so must not change during a study.

    Parameters
    ----------
    paths : iterable of Path
        Files, and folders to take whole, without calframe's own outputs.
    copied : iterable of Path
        Those of the folders that may not gain files either.

    Examples
    --------
    >>> _ = Path("mesh.dat").write_text("coarse")
    >>> watched = calframe.Watched([Path("mesh.dat")])
    >>> list(watched.parts())
    ['the file mesh.dat']
    >>> _ = Path("mesh.dat").write_text("fine")
    >>> watched.parts() == calframe.Watched([Path("mesh.dat")]).parts()
    False
    """

    def __init__(self, paths: Iterable[Path], copied: Iterable[Path] = ()) -> None:
        self._files = [_State(file, path) for path in paths for file in _files_in(path)]
        self._listings = {path: _files_in(path) for path in copied if path.is_dir()}

    @property
    def paths(self) -> list[Path]:
        """Every file, for `Provenance.sources`."""
        return [file.path for file in self._files]

    @property
    def linked(self) -> list[str]:
        """The files reached through a link to a folder, which release 0.1.0 passed over."""
        return [str(file.path) for file in self._files if file.is_linked]

    @property
    def may_read(self) -> bool:
        """Whether a Python script among them names the environment, or other modules or files."""
        paths = self.paths
        return any(_looks_further(path, paths) for path in paths if path.suffix == ".py")

    def digests(self, *, released: bool = False) -> list[tuple[str, str]]:
        """Each file's name and digest, for a fingerprint; if `released`, without the `linked`."""
        files = [file for file in self._files if not (released and file.is_linked)]
        return [(file.name, file.digest) for file in files]

    def parts(self) -> dict[str, str]:
        """The digests, for `Provenance.parts`."""
        named = [(file.path.name if file.name == "." else file.name, file) for file in self._files]
        return {f"the file {name}": file.digest for name, file in named}

    def require_unchanged(self) -> bool:
        """Raise InputError if one has changed: runs of two simulators would be stored as one's.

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
        return file_digest(os.path.abspath(self.path))


def _looks_further(script: Path, watched: Collection[Path]) -> bool:
    try:
        code = compile(script.read_bytes(), script, "exec", dont_inherit=True)
        texts = {name for name, _ in mentions(code)}
        beside = [script.parent / text for text in texts if len(text) < LONGEST_PATH]
        files = {*imported_files(code), *filter(os.path.isfile, beside)}
    except (SyntaxError, ValueError, OSError):
        return True
    return bool(files - set(watched) or texts & {"environ", "getenv", "import_module"})


def _files_in(path: Path) -> list[Path]:
    return sorted(_below(path, set())) if path.is_dir() else [path]


def _below(folder: Path, above: set[Path]) -> Iterator[Path]:
    if (real := folder.resolve()) not in above:  # a link may lead back
        with suppress(PermissionError):
            for path in folder.iterdir():
                if path.name in ("__pycache__", ".git") or is_output(str(path)):
                    continue
                if path.is_dir():
                    yield from _below(path, above | {real})
                elif path.is_file():
                    yield path

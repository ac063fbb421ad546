"""Writes run folders: atomically, and never over an earlier run."""

import os
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path

from calframe._base.errors import InputError

# An extended attribute, which holds a file's size and time as calframe wrote it.
_WRITTEN = "user.calframe.written"


def new_folder(parent: Path) -> Path:
    """A new folder named by the time, which no other process can also be given."""
    folder = parent / f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{uuid.uuid4().hex[:8]}"
    try:
        folder.mkdir(parents=True)
    except OSError as error:
        raise InputError(
            f"Cannot make a run folder in {parent}: {error.strerror}. Set output_dir to another."
        ) from None
    return folder


def write_new(path: Path, contents: str | bytes, *, renew: bool = False) -> None:
    """Write a file that must not exist yet, unless to `renew` it. Readers see all of it or none."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as scratch:
            draft = Path(scratch, path.name)
            with draft.open("wb") as file:
                file.write(contents.encode() if isinstance(contents, str) else contents)
                file.flush()
                os.fsync(file.fileno())
            with suppress(OSError, AttributeError):  # the system has no such attributes
                os.setxattr(draft, _WRITTEN, _mark(draft))
            try:
                draft.replace(path) if renew else path.hardlink_to(draft)
            except OSError:
                if path.exists():
                    raise
                draft.rename(path)  # a file system without hard links
    except FileExistsError:
        raise InputError(f"{path} exists and is never overwritten. Use a new folder.") from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Use another folder.") from None


def is_as_written(path: str) -> bool:
    """Whether `write_new` made this file and it is unedited. False where that is unknown."""
    try:
        return os.getxattr(path, _WRITTEN) == _mark(path)
    except (OSError, AttributeError):
        return False


def _mark(path: str | Path) -> bytes:
    status = os.stat(path)
    return f"{status.st_size} {status.st_mtime_ns}".encode()


def require_version(path: Path, version: int, newest: int) -> None:
    """Refuse a stored file whose format is newer than this calframe's."""
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this calframe reads up to {newest}. "
            "Upgrade calframe."
        )

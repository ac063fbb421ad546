"""Recognises the files and folders that calframe itself has written."""

import os
import re
from collections.abc import Collection
from contextlib import suppress

from calframe._base.files import is_as_written

# The folders of studies' results and of commands' runs.
_STAMPED = re.compile(r"\d{4}-\d\d-\d\d_\d\d-\d\d-\d\d_[0-9a-f]{8,12}")
_BESIDE_STORE = re.compile(r"(.+)-(journal|pending)")
# From SQLite's file format: the least size of a page, and the end of the application's ID.
_PAGE, _HEADER = 512, 72


def is_output(path: str) -> bool:
    """Whether it is a store, a part of one, or the folder of a result or of a run."""
    if beside := _BESIDE_STORE.fullmatch(path):
        return is_output(beside[1])
    if not os.path.isdir(path):
        return _is_store(path)
    marks = "config.yaml", "result.json", "model.npz", "multirun.yaml"
    entries = [name for name in marks if os.path.exists(os.path.join(path, name))]
    return is_stamped(os.path.basename(path)) or holds_a_result(path, entries)


def is_output_file(path: str, size: int) -> bool:
    """Whether it is a store, a store's journal or a table that a command wrote. This is quick."""
    if size % _PAGE == 0 or path.endswith("-journal"):
        return is_output(path) or is_as_written(path)
    return is_as_written(path)


def is_stamped(name: str) -> bool:
    return bool(_STAMPED.fullmatch(name))


def holds_a_result(folder: str, entries: Collection[str]) -> bool:
    """Whether a folder with these `entries` is that of a result or a multirun."""
    if "multirun.yaml" in entries or ("result.json" in entries and "model.npz" in entries):
        return True
    config = os.path.join(folder, "config.yaml")
    return "config.yaml" in entries and _start(config).startswith(b"# format_version")


def _is_store(path: str) -> bool:
    start = _start(path)
    return start.startswith(b"SQLite format 3") and start.endswith(b"calf")


def _start(path: str) -> bytes:
    with suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return file.read(_HEADER)
    return b""

"""Lists the files of a project, and says which have changed since an earlier listing."""

import base64
import json
import os
import re
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from calframe._base.states import state
from calframe._identity.outputs import holds_a_result, is_output, is_stamped
from calframe._identity.salt import matches

# A scan ends after this many files, which take about a second; chosen.
MOST_FILES = 300_000
# What version control, editors, notebooks and Python's tools keep for themselves.
_TOOLS = re.compile(
    r"\.(git|hg|svn|jj|idea|vscode|tox|nox|hypothesis|ipynb_checkpoints|\w*cache|DS_Store)"
    r"|__pycache__|node_modules|\.coverage.*|\..*\.sw.|\.~lock.*|\.nfs\w+|.*\.ipynb|.*~"
)
# What shows that a folder is an environment of installed packages.
_ENVIRONMENT = {"pyvenv.cfg", "conda-meta"}

# By its path from the project's anchor, each file's "size mtime ctime inode".
Files = dict[str, str]


def scan(anchor: str, roots: Iterable[str]) -> Files:
    """The files below the `roots`, the nearest first and through links, up to MOST_FILES."""
    files: Files = {}
    visited = set()
    roots = sorted(set(roots))
    queue = deque(roots)
    while queue and len(files) < MOST_FILES:
        folder = queue.popleft()
        with suppress(OSError, ValueError):
            status = os.stat(folder)
            if (place := (status.st_dev, status.st_ino or folder)) in visited:
                continue
            visited.add(place)
            with os.scandir(folder) as listed:
                entries = {entry.name: entry for entry in listed}
            if folder in roots or not (
                _ENVIRONMENT & entries.keys() or holds_a_result(folder, entries)
            ):
                queue += _take(entries, _name_of(folder, anchor), files)
    return files


def _name_of(folder: str, anchor: str) -> str:
    with suppress(ValueError):  # on another drive
        folder = os.path.relpath(folder, anchor)
    return "" if folder == os.curdir else os.path.join(folder, "")


def _take(entries: dict[str, os.DirEntry[str]], prefix: str, files: Files) -> list[str]:
    """Add a folder's files, and return the folders to go into."""
    folders = []
    for name in sorted(entries):
        entry = entries[name]
        if _TOOLS.fullmatch(name):
            continue
        try:
            if entry.is_file():
                at = entry.stat()
                files[prefix + name] = f"{at.st_size} {at.st_mtime_ns} {at.st_ctime_ns} {at.st_ino}"
            elif entry.is_dir() and not (is_stamped(name) or _is_beside_store(entry, entries)):
                folders.append(entry.path)
        except OSError:  # it has just gone
            continue
    return folders


def _is_beside_store(folder: os.DirEntry[str], entries: dict[str, os.DirEntry[str]]) -> bool:
    if folder.name.endswith("_files"):
        stem = folder.name.removesuffix("_files")
        stores = [e.path for name, e in entries.items() if name.rsplit(".", 1)[0] == stem]
        return any(map(is_output, stores))
    return folder.name.endswith("-pending") and is_output(folder.path)


def size_of(entry: str) -> int:
    return int(entry.split()[0])


def mtime_of(entry: str) -> int:
    return int(entry.split()[1])


def ctime_of(entry: str) -> int:
    return int(entry.split()[2])


def differing(before: Files, now: Files) -> list[str]:
    """The files that were written, made or removed."""
    if before == now:
        return []
    names = [name for name, entry in now.items() if before.get(name) != entry]
    return names + sorted(before.keys() - now.keys())


@dataclass(frozen=True)
class Listing:
    """A project as some runs saw it.

    Attributes
    ----------
    files : dict
    digests : dict
        The salted states of some small files, by which an edit that was undone is no change.
    study : list
        The files of the studies, of their measurements and of what they printed.
    rewritten : dict
        For the files that changed while runs were made, in how many separate periods they did.
    running : bool
        Whether the study had yet to end.
    """

    files: Files
    digests: dict[str, str] = field(default_factory=dict)
    study: list[str] = field(default_factory=list)
    rewritten: dict[str, int] = field(default_factory=dict)
    running: bool = False

    def to_text(self) -> str:
        return base64.b64encode(zlib.compress(json.dumps(vars(self)).encode(), 1)).decode()

    @classmethod
    def from_text(cls, text: str) -> "Listing | None":
        """None if it is unreadable."""
        with suppress(ValueError, TypeError, zlib.error):
            return cls(**json.loads(zlib.decompress(base64.b64decode(text))))
        return None

    def changes(self, now: Files, anchor: str) -> Iterator[str]:
        """The files whose contents may be different `now`."""
        for name in differing(self.files, now):
            if name not in self.files or name not in now:
                yield name
            elif name in self.digests:
                if not matches(self.digests[name], state(f"file {os.path.join(anchor, name)}")):
                    yield name
            elif not _is_copy(self.files[name], now[name]):
                yield name


def _is_copy(before: str, now: str) -> bool:
    """Whether it is another file with the same size and time, as in a project that was moved."""
    (*old, _, old_inode), (*new, _, new_inode) = before.split(), now.split()
    return old == new and old_inode != new_inode

"""The state of a thing that is read: a digest that changes when the thing does."""

import hashlib
import os
import re
import stat
import time

from calframe._base.reads import Stamp, stamp, unobserved

ABSENT = "absent"
CHANGING = "changing"
# Nanoseconds within which two writes can get the same file time: twice Linux's longest tick, and
# on file systems that count whole seconds, the step of FAT.
TICK, _COARSE_TICK = 20_000_000, 2_000_000_000
# Bytes from which a digest is worth sending to another process; chosen.
_LARGE = 2**20
# A package of more files is known by their sizes, which a release changes; chosen.
_MOST_HASHED = 200
_OWN_NAMES = re.compile(r"\..*|__pycache__|outputs|.*\.sqlite.*|runs_files|[\d_-]{20}[0-9a-f]{8,}")

Digests = dict[str, tuple[Stamp, str]]
_digests: Digests = {}
_libraries: dict[str, str] = {}
# By a variable's key, the state that the simulator's own runs left, and the one before them.
_set_by_runs: dict[str, tuple[str, str]] = {}


def state(key: str) -> str:
    """A digest of what the file, folder, variable or installed package holds now."""
    kind, _, name = key.partition(" ")
    try:
        if kind == "variable":
            left, before = _set_by_runs.get(key, (None, ABSENT))
            return before if (now := _variable(name)) == left else now
        if kind == "folder":
            entries = [entry for entry in os.listdir(name) if not _OWN_NAMES.fullmatch(entry)]
            return _hash(sorted(entries))
        return _package(name) if kind == "package" else _file(name)
    except (OSError, ValueError, ImportError):
        return ABSENT


def library_state(key: str, *, loading: bool) -> str:
    """The state of a compiled library as this process first loaded it, which it goes on running."""
    if loading and key not in _libraries:
        _libraries[key] = state(key)
    return _libraries.get(key) or state(key)


def note_set_by_run(key: str, before: str) -> None:
    """A run read this variable and then set it. While it stays so, it counts as `before`."""
    _set_by_runs[key] = _variable(key.partition(" ")[2]), before


def file_digest(path: str) -> str:
    """The SHA-256 of a file, which is read again only once its stamp has changed."""
    now, started = stamp(path), time.time_ns()
    if (cached := _digests.get(path)) and cached[0] == now:
        return cached[1]
    with open(path, "rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    if now and _had_settled(now, started):
        _digests[path] = now, digest
    return digest


def _had_settled(file_stamp: Stamp, moment: int) -> bool:
    """Whether any write after that `moment` must have changed the stamp."""
    changed = file_stamp[1] if os.name == "posix" else file_stamp[0]
    return moment - changed > (TICK if changed % 10**9 else _COARSE_TICK)


def written_at(file_stamp: Stamp) -> int:
    """When a file was last written. Programs can set its mtime ahead, but not its ctime."""
    # On Windows, ctime is when it was created.
    return min(file_stamp[:2]) if os.name == "posix" else file_stamp[0]


def large_digests() -> Digests:
    """Those that another process should not have to compute again."""
    return {path: entry for path, entry in list(_digests.items()) if entry[0][2] >= _LARGE}


def learn_digests(digests: Digests) -> None:
    _digests.update({path: entry for path, entry in digests.items() if entry[0] == stamp(path)})


def _hash(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:32]


def _variable(name: str) -> str:
    with unobserved():
        return _hash(os.environ[name]) if name in os.environ else ABSENT


def _file(path: str) -> str:
    if (now := stamp(path)) is None or not stat.S_ISREG(now[-1]):
        return ABSENT
    return file_digest(path)[:32]


def _package(name: str) -> str:
    from importlib.util import find_spec

    if (spec := find_spec(name)) is None:
        return ABSENT
    homes = spec.submodule_search_locations or ()
    files = [os.path.join(at, n) for home in homes for at, _, names in os.walk(home) for n in names]
    files = sorted(file for file in files or [spec.origin or ""] if "__pycache__" not in file)
    return _hash(list(map(_file if len(files) <= _MOST_HASHED else os.path.getsize, files)))

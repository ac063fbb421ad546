"""Records the files, folders and environment variables that Python code really reads.

A thing that is read has a key, such as "file /data/table.csv", and a state, which changes when it
does. Child interpreters run this file by its path, so it must not import the rest of calframe.
"""

import hashlib
import json
import os
import re
import site
import stat
import sys
import sysconfig
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from types import FrameType
from typing import Any

ABSENT = "absent"
CHANGING = "changing"
# Where child interpreters report to. `_startup/sitecustomize.py` makes them do so.
_SPOOL = "CALFRAME_READS"
_STARTUP = os.path.join(os.path.dirname(__file__), "_startup")
# calframe sets these itself, and not alike for every executor.
_OWN_VARIABLES = re.compile(rf".*_THREADS|PYTHONPATH|PWD|{_SPOOL}")
_OWN_NAMES = re.compile(r"\..*|__pycache__|outputs|.*\.sqlite.*|runs_files|[\d_-]{20}[0-9a-f]{8,}")
_GETTERS = {"os", "collections.abc", "_collections_abc", "posixpath", "ntpath"}
# File times are coarse: a file written twice within this many nanoseconds may look the same.
_TICK, _SETTLED = 20_000_000, 2_000_000_000

_digests: dict[str, tuple[tuple[int, ...], str]] = {}
_libraries: dict[str, str] = {}
_traces: list["Trace"] = []
_thread = threading.local()
_Environment: Any = type(os.environ)


@cache
def _installed() -> tuple[str, ...]:
    names = "stdlib", "platstdlib", "purelib", "platlib", "scripts"
    homes = [*map(sysconfig.get_path, names), *site.getsitepackages(), site.getusersitepackages()]
    homes += [os.path.dirname(os.path.dirname(__file__)), "/dev", "/proc", "/sys"]
    for name, module in list(sys.modules.items()):
        homes += getattr(module, "__path__", ()) if name.startswith("calframe_") else ()
    return tuple(os.path.join(home, "") for home in homes)


def is_own(path: str) -> bool:
    """Whether a file is the user's: not Python's, an installed package's or calframe's."""
    foreign = "site-packages" in path or "__pycache__" in path or path.startswith("<frozen")
    return not (foreign or os.path.join(path, "").startswith(_installed()))


def stamp(path: str) -> tuple[int, ...] | None:
    """What shows cheaply that a file was written, its time first. None if there is no file."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino, status.st_mode


def state(key: str) -> str:
    """A digest of what the file, folder, variable or installed package holds now."""
    kind, _, name = key.partition(" ")
    try:
        if kind == "variable":
            return _hash(_Environment.__getitem__(os.environ, name))
        if kind == "folder":
            return _hash(
                sorted(entry for entry in os.listdir(name) if not _OWN_NAMES.fullmatch(entry))
            )
        return _package(name) if kind == "package" else _file(name)
    except (OSError, KeyError, ValueError, ImportError):
        return ABSENT


def _hash(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:32]


def _file(path: str) -> str:
    if (now := stamp(path)) is None or not stat.S_ISREG(now[-1]):
        return ABSENT
    if (cached := _digests.get(path)) and cached[0] == now:
        return cached[1]
    with open(path, "rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()[:32]
    if time.time_ns() - max(now[:2]) > _SETTLED:
        _digests[path] = now, digest
    return digest


def _package(name: str) -> str:
    from importlib.util import find_spec

    if (spec := find_spec(name)) is None:
        return ABSENT
    homes = spec.submodule_search_locations or ()
    files = [os.path.join(at, n) for home in homes for at, _, names in os.walk(home) for n in names]
    files = sorted(file for file in files or [spec.origin or ""] if "__pycache__" not in file)
    # A large package changes by releases, which show in the sizes of its files.
    return _hash(list(map(_file if len(files) <= 200 else os.path.getsize, files)))


class Reads:
    """What one piece of work read.

    Attributes
    ----------
    states : dict
        By key, the state that it saw, or CHANGING if that did not last to its end.
    relative : set
        The keys that it named relative to the working directory.
    written : set
        The keys that it wrote to.
    fresh : set
        The keys that changed after it began and before it read them: its products, as a rule.
    """

    def __init__(self) -> None:
        self.states: dict[str, str] = {}
        self.relative: set[str] = set()
        self.written: set[str] = set()
        self.fresh: set[str] = set()


class Trace:
    """A context that fills `reads`.

    Parameters
    ----------
    here : bool
        Whether the code in this process is the user's.
    children : bool
        Whether to ask the Python processes that it starts, too.
    """

    def __init__(self, *, here: bool = True, children: bool = False) -> None:
        self.reads, self.here, self._children = Reads(), here, children
        # The threads that it starts are part of the work, and those already there are not.
        self.others, self.joined = set(threading.enumerate()) - {threading.current_thread()}, False
        self._pid, self._spool, self._environment = os.getpid(), "", dict[str, str | None]()
        self._started, self._margin, self._folder = time.time_ns(), 0, os.getcwd()
        self._stamps: dict[str, tuple[tuple[int, ...] | None, bool]] = {}

    def __enter__(self) -> "Trace":
        if self._children:
            self._call_for_reports()
        _listen()
        _traces.append(self)
        os.environ.__class__ = _WatchedEnvironment
        return self

    def __exit__(self, *_: object) -> None:
        _traces.remove(self)
        if not _traces:
            os.environ.__class__ = _Environment
        with _unobserved():
            if self._spool:
                self._take_reports()
            self._settle()

    def join(self) -> None:
        """In a child interpreter: report to the trace that started it, from now on."""
        self._pid, self._spool, self.joined = -1, os.environ[_SPOOL], True
        self.__enter__()

    def read(self, kind: str, name: Any, *, surely: bool = True, seen: str | None = None) -> None:
        """Note a reading. What is not `surely` an input counts as a product if it then changes."""
        if isinstance(name, int):
            return
        name = given = os.fsdecode(name)
        if kind != "variable" and not is_own(name := os.path.abspath(name)):
            return
        if (key := f"{kind} {name}") in self._stamps or key in self.reads.written:
            return
        now = None if kind == "variable" else stamp(name)
        if now is None and not surely:
            return
        relative = name != given and not os.path.isabs(given) and os.getcwd() == self._folder
        self._note(key, seen or state(key), now, surely, relative and not self.joined)

    def write(self, kind: str, name: Any) -> None:
        if not isinstance(name, int):
            name = os.fsdecode(name)
            self._note(f"{kind} {name if kind == 'variable' else os.path.abspath(name)}")

    def spawning(self) -> None:
        """Allow for another program's writing at once, by a coarser clock than ours."""
        self._margin = _TICK

    def _note(
        self,
        key: str,
        seen: str | None = None,
        now: tuple[int, ...] | None = None,
        surely: bool = True,
        relative: bool = False,
    ) -> None:
        if os.getpid() != self._pid and self._spool:
            # A shared environment can outlast its run, whose spool is then gone.
            with suppress(OSError), open(os.open(self._spool, os.O_WRONLY | os.O_APPEND), "w") as f:
                f.write(json.dumps([key, seen, now, surely, relative]) + "\n")
        if seen is None:
            self.reads.written.add(key)
        elif key not in self._stamps:
            self._stamps[key] = now and tuple(now), surely
            self.reads.states[key] = seen
            self.reads.relative |= {key} if relative else set()

    def _call_for_reports(self) -> None:
        import tempfile

        with suppress(OSError):  # no room for a file: the run will say so itself
            descriptor, self._spool = tempfile.mkstemp(prefix="calframe-reads-")
            os.close(descriptor)
            if not _traces:
                self._environment = {name: os.environ.get(name) for name in (_SPOOL, "PYTHONPATH")}
                path = filter(None, (_STARTUP, self._environment["PYTHONPATH"]))
                os.environ.update({_SPOOL: self._spool, "PYTHONPATH": os.pathsep.join(path)})

    def _take_reports(self) -> None:
        for name, value in self._environment.items():
            os.environ.pop(name, None) if value is None else os.environ.update({name: value})
        with suppress(OSError), open(self._spool) as spool:
            for line in spool:
                with suppress(ValueError):  # cut short by a kill
                    self._note(*json.loads(line))
        with suppress(OSError):
            os.remove(self._spool)

    def _settle(self) -> None:
        """Set the inputs apart from what the work made for itself."""
        reads = self.reads
        made = tuple(f"{key[7:]}{os.sep}" for key in reads.written if key.startswith("folder "))
        for key, (then, surely) in self._stamps.items():
            kind, _, name = key.partition(" ")
            now = None if kind == "variable" else stamp(name)
            if key in reads.written or name.startswith(made) or (now is None) != (then is None):
                del reads.states[key]
            elif then and then[0] >= self._started - self._margin:
                del reads.states[key]
                reads.fresh.add(key)
            elif now and then and (now[0] != then[0] or state(key) != reads.states[key]):
                if surely:
                    reads.states[key] = CHANGING
                else:
                    del reads.states[key]
                    reads.written.add(key)


@contextmanager
def _unobserved() -> Iterator[None]:
    before, _thread.busy = getattr(_thread, "busy", False), True
    try:
        yield
    finally:
        _thread.busy = before


def _tell(handler: Callable[..., None], *arguments: Any) -> None:
    if not getattr(_thread, "busy", False):
        with _unobserved():
            for trace in [
                trace for trace in _traces if threading.current_thread() not in trace.others
            ]:
                with suppress(Exception):  # an odd argument must not fail the user's call
                    handler(trace, *arguments)


@cache
def _listen() -> None:
    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if _traces and event in _HANDLERS:
            _tell(_HANDLERS[event], *arguments)

    sys.addaudithook(hook)


def _for_user(trace: Trace) -> bool:
    """Whether the user's code is behind this, and not the import of a library."""
    frame: FrameType | None = sys._getframe() if trace.here else None  # noqa: SLF001
    while frame and not frame.f_code.co_filename.startswith("<frozen importlib"):
        if frame.f_code.co_filename != __file__ and is_own(frame.f_code.co_filename):
            return True
        frame = frame.f_back
    return trace.here and frame is None and not trace.joined


def _open(trace: Trace, path: Any, mode: Any, flags: int) -> None:
    if flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL):
        trace.write("file", path)
    elif _for_user(trace):
        trace.read("file", path, surely=not flags & os.O_RDWR)


def _list(trace: Trace, path: Any) -> None:
    if _for_user(trace):
        trace.read("folder", path or ".", surely=False)


def _make_folder(trace: Trace, path: Any, *_: Any) -> None:
    if not os.path.exists(path):
        trace.write("folder", path)


def _load_library(trace: Trace, name: str) -> None:
    homes = [""] if os.sep in str(name) else os.environ.get("LD_LIBRARY_PATH", "").split(":")
    for path in filter(os.path.isfile, (os.path.join(home, name) for home in homes)):
        # A process goes on running the library that it loaded first.
        key = f"file {os.path.abspath(path)}"
        trace.read("file", path, seen=_libraries.setdefault(key, state(key)))


def _load_code(trace: Trace, file: Any) -> None:
    if trace.here and file and os.path.isfile(file):
        trace.read("file", file)


def _connect(trace: Trace, database: Any) -> None:
    if _for_user(trace):
        trace.read("file", re.sub(r"^file:|\?.*", "", os.fsdecode(database)), surely=False)


def _spawn(trace: Trace, words: Any, folder: Any = None) -> None:
    import shutil

    trace.spawning()
    if _for_user(trace):
        words = [words] if isinstance(words, str | bytes | os.PathLike) else words
        words = [os.fsdecode(word) for word in words]
        words += [part for word in words for part in re.split(r"""[\s=<|;&"']+""", word)]
        for word in [shutil.which(words[0]) or "", *words]:
            if os.path.isfile(path := os.path.join(folder or "", word)):
                trace.read("file", path, surely=False)


_HANDLERS: dict[str, Callable[..., None]] = {
    "open": _open,
    "os.listdir": _list,
    "os.scandir": _list,
    "os.mkdir": _make_folder,
    "os.rename": lambda trace, source, target, *_: trace.write("file", target),
    "os.putenv": lambda trace, name, value: trace.write("variable", name),
    "exec": lambda trace, code: _load_code(trace, code.co_filename),
    "import": lambda trace, name, file, *_: _load_code(trace, file),
    "ctypes.dlopen": _load_library,
    "sqlite3.connect": _connect,
    "subprocess.Popen": lambda trace, program, words, folder, _: _spawn(trace, words, folder),
    "os.system": _spawn,
}


def _asker() -> FrameType | None:
    """The frame that asked for a variable, unless the standard library asked for itself."""
    frame: FrameType | None = sys._getframe()  # noqa: SLF001
    while frame and (frame.f_globals is globals() or frame.f_globals.get("__name__") in _GETTERS):
        frame = frame.f_back
    home = str(frame and frame.f_globals.get("__name__")).partition(".")[0]
    return None if home in sys.stdlib_module_names else frame


def _look_up(trace: Trace, name: str) -> None:
    if not _OWN_VARIABLES.fullmatch(name) and _asker() and _for_user(trace):
        trace.read("variable", name)


def _copy_environment(trace: Trace) -> None:
    """A copy is mostly made to pass on. It counts for the variables that its code names."""
    frame = _asker()
    for name in frame.f_code.co_consts if frame else ():
        if isinstance(name, str) and name.isidentifier() and name.isupper():
            _look_up(trace, name)


class _Listed(str):
    """A name that came from going through the whole environment."""

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


class _WatchedEnvironment(_Environment):
    def __getitem__(self, name: str) -> str:
        if type(name) is not _Listed:
            _tell(_look_up, name)
        return super().__getitem__(name)

    def __iter__(self) -> Iterator[str]:
        _tell(_copy_environment)
        return map(_Listed, super().__iter__())

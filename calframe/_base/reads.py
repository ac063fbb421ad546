"""Reports the files, folders and environment variables that Python code reads and writes.

Each has a key, such as "file /data/table.csv". Child interpreters run this file by its path, so it
must not import the rest of calframe.
"""

import json
import os
import re
import site
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from types import CodeType, FrameType
from typing import Any, NamedTuple, Self

# The variable that names the file to which child interpreters report.
SPOOL = "CALFRAME_READS"
# calframe sets these itself, and not alike for every executor.
_OWN_VARIABLES = re.compile(rf".*_THREADS|PYTHONPATH|PWD|{SPOOL}")
_GETTERS = {"os", "collections.abc", "_collections_abc", "posixpath", "ntpath"}
_ENVIRONMENTS: list[Any] = [vars(os)[name] for name in ("environ", "environb") if name in vars(os)]

Stamp = tuple[int, ...]
_listeners: list["Listener"] = []
_thread = threading.local()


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
    if "site-packages" in path or "__pycache__" in path or path.startswith("<frozen"):
        return False
    path = os.path.join(path, "")
    homes = [home for home in _installed() if path.startswith(home)]
    return not homes or (homes == ["/dev/"] and path.startswith("/dev/shm/"))


def stamp(path: str) -> Stamp | None:
    """What shows cheaply that a file was written: mtime, ctime, size, inode and mode, or None."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino, status.st_mode


class Event(NamedTuple):
    """Something that the code did.

    Attributes
    ----------
    action : str
        "read", "write", "load" for a compiled library, or "spawn", which has no key.
    stamp : tuple or None
        That of a file or folder as it was read.
    surely : bool
        Whether it is surely an input. If not, it counts as a product if it then changes.
    relative : bool
        Whether it was named relative to the working directory.
    """

    action: str
    key: str = ""
    stamp: Stamp | None = None
    surely: bool = True
    relative: bool = False

    def append_to(self, spool: str) -> None:
        # A child can outlast its run, whose spool is then gone.
        with suppress(OSError), open(os.open(spool, os.O_WRONLY | os.O_APPEND), "w") as file:
            file.write(json.dumps(self) + "\n")


class Listener:
    """A context that gives `report` the events of this thread, and of threads started meanwhile.

    Parameters
    ----------
    here : bool
        Whether the code in this process is the user's.
    child : bool
        Whether this is an interpreter that a run started, whose own start-up does not count.
    """

    def __init__(
        self, report: Callable[[Event], object], *, here: bool = True, child: bool = False
    ) -> None:
        self.report, self.here, self.child = report, here, child
        self.thread = threading.current_thread()
        self._others = set(threading.enumerate()) - {self.thread}
        self._folder, self._met = os.getcwd(), set[str]()

    def __enter__(self) -> Self:
        _install_hook()
        _listeners.append(self)
        _variables.start()
        return self

    def __exit__(self, *_: object) -> None:
        _variables.stop()
        _listeners.remove(self)

    @property
    def hears_this_thread(self) -> bool:
        return threading.current_thread() not in self._others

    def read(self, kind: str, name: Any, *, surely: bool = True, action: str = "read") -> None:
        """Report a reading, unless the same thing was read or written before."""
        if isinstance(name, int):
            return
        name = given = os.fsdecode(name)
        if kind != "variable" and not is_own(name := os.path.abspath(name)):
            return
        if (key := f"{kind} {name}") in self._met:
            return
        now = None if kind == "variable" else stamp(name)
        if now is None and not surely:
            return
        self._met.add(key)
        relative = name != given and not os.path.isabs(given) and os.getcwd() == self._folder
        self.report(Event(action, key, now, surely, relative and not self.child))

    def write(self, kind: str, name: Any) -> None:
        if not isinstance(name, int):
            name = os.fsdecode(name)
            key = f"{kind} {name if kind == 'variable' else os.path.abspath(name)}"
            self._met.add(key)
            self.report(Event("write", key))


@contextmanager
def unobserved() -> Iterator[None]:
    """A context in which this thread's reading is calframe's own."""
    before, _thread.busy = getattr(_thread, "busy", False), True
    try:
        yield
    finally:
        _thread.busy = before


def _tell(handler: Callable[..., None], *arguments: Any) -> None:
    if not getattr(_thread, "busy", False):
        with unobserved():
            for listener in list(_listeners):
                with suppress(Exception):  # an odd argument must not fail the user's call
                    if listener.hears_this_thread:
                        handler(listener, *arguments)


@cache
def _install_hook() -> None:
    """Python cannot remove an audit hook. This one does nothing while there is no listener."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if _listeners and event in _HANDLERS:
            _tell(_HANDLERS[event], *arguments)

    sys.addaudithook(hook)


def _for_user(listener: Listener) -> bool:
    """Whether the user's code is behind this, and not the import of a library."""
    frame: FrameType | None = sys._getframe() if listener.here else None  # noqa: SLF001
    while frame and not frame.f_code.co_filename.startswith("<frozen importlib"):
        if frame.f_code.co_filename != __file__ and is_own(frame.f_code.co_filename):
            return True
        frame = frame.f_back
    return listener.here and frame is None and not listener.child


def _open(listener: Listener, path: Any, mode: Any, flags: int) -> None:
    if flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL):
        listener.write("file", path)
    elif _for_user(listener):
        listener.read("file", path, surely=not flags & os.O_RDWR)


def _list(listener: Listener, path: Any) -> None:
    if _for_user(listener):
        listener.read("folder", path or ".", surely=False)


def _make_folder(listener: Listener, path: Any, *_: Any) -> None:
    if not os.path.exists(path):
        listener.write("folder", path)


def _load_library(listener: Listener, name: str) -> None:
    homes = [""] if os.sep in str(name) else os.environ.get("LD_LIBRARY_PATH", "").split(":")
    for path in filter(os.path.isfile, (os.path.join(home, name) for home in homes)):
        listener.read("file", path, action="load")


def _load_code(listener: Listener, file: Any) -> None:
    if listener.here and file and os.path.isfile(file):
        listener.read("file", file)


def _connect(listener: Listener, database: Any) -> None:
    if _for_user(listener):
        listener.read("file", re.sub(r"^file:|\?.*", "", os.fsdecode(database)), surely=False)


def _spawn(listener: Listener, words: Any, folder: Any = None) -> None:
    import shutil

    listener.report(Event("spawn"))
    if _for_user(listener):
        words = [words] if isinstance(words, str | bytes | os.PathLike) else words
        words = [os.fsdecode(word) for word in words]
        words += [part for word in words for part in re.split(r"""[\s=<|;&"']+""", word)]
        for word in [shutil.which(words[0]) or "", *words]:
            if os.path.isfile(path := os.path.join(folder or "", word)):
                listener.read("file", path, surely=False)


_HANDLERS: dict[str, Callable[..., None]] = {
    "open": _open,
    "os.listdir": _list,
    "os.scandir": _list,
    "os.mkdir": _make_folder,
    "os.rename": lambda listener, source, target, *_: listener.write("file", target),
    "os.putenv": lambda listener, name, value: listener.write("variable", name),
    "os.unsetenv": lambda listener, name: listener.write("variable", name),
    "exec": lambda listener, code: _load_code(listener, code.co_filename),
    "import": lambda listener, name, file, *_: _load_code(listener, file),
    "ctypes.dlopen": _load_library,
    "sqlite3.connect": _connect,
    "subprocess.Popen": lambda listener, program, words, folder, _: _spawn(listener, words, folder),
    "os.system": _spawn,
}


class Interception:
    """Wraps attributes from the first `start` to the last `stop`.

    Each target is an owner, a name and a wrapper, which gets the original before its arguments.
    """

    def __init__(self, *targets: tuple[Any, str, Callable[..., Any]]) -> None:
        self._targets, self._lock = targets, threading.Lock()
        self._users, self._undo = 0, list[tuple[Any, str, Any, Any]]()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew_lock)

    def start(self) -> None:
        with self._lock:
            self._users += 1
            for owner, name, wrapper in self._targets if self._users == 1 else ():
                original = getattr(owner, name)
                setattr(owner, name, wrapped := _with_original(wrapper, original))
                self._undo.append((owner, name, original, wrapped))

    def stop(self) -> None:
        with self._lock:
            self._users -= 1
            while self._undo and not self._users:
                owner, name, original, wrapped = self._undo.pop()
                if getattr(owner, name) is wrapped:
                    setattr(owner, name, original)

    def _renew_lock(self) -> None:
        self._lock = threading.Lock()


def _with_original(wrapper: Callable[..., Any], original: Any) -> Callable[..., Any]:
    @wraps(original)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        return wrapper(original, *arguments, **keywords)

    return wrapped


def _asker() -> FrameType | None:
    """The frame that asked for a variable, unless the standard library asked for itself."""
    frame: FrameType | None = sys._getframe()  # noqa: SLF001
    while frame and (frame.f_globals is globals() or frame.f_globals.get("__name__") in _GETTERS):
        frame = frame.f_back
    home = str(frame and frame.f_globals.get("__name__")).partition(".")[0]
    return None if home in sys.stdlib_module_names else frame


def _look_up(listener: Listener, name: Any) -> None:
    if not _OWN_VARIABLES.fullmatch(os.fsdecode(name)) and _asker() and _for_user(listener):
        listener.read("variable", name)


def _go_through(listener: Listener, name: Any) -> None:
    """A copy is mostly made to pass on. It counts for the variables that its code names."""
    for text in _capitals(frame.f_code) if (frame := _asker()) else ():
        _look_up(listener, text)
        if text.endswith("_") and os.fsdecode(name).startswith(text):
            _look_up(listener, name)


def _capitals(code: CodeType) -> list[str]:
    texts = [constant for constant in code.co_consts if isinstance(constant, str)]
    return [text for text in texts if text.isupper() and text.isidentifier()]


# Python has no audit event for reading a variable, but os.environ converts every name through
# these two functions. Their results are passed on unchanged.
def _encode_name(original: Callable[[Any], Any], name: Any) -> Any:
    encoded = original(name)
    if sys._getframe(2).f_code.co_name == "__getitem__":  # noqa: SLF001
        # A name that going through the environment gave is looked up for a copy.
        listed = vars(_thread).get("listed", {})
        if listed.pop(name, None) is not name:
            _tell(_look_up, name)
    return encoded


def _decode_name(original: Callable[[Any], Any], encoded: Any) -> Any:
    name = original(encoded)
    vars(_thread).setdefault("listed", {})[name] = name
    _tell(_go_through, name)
    return name


_variables = Interception(
    *((environment, "encodekey", _encode_name) for environment in _ENVIRONMENTS),
    *((environment, "decodekey", _decode_name) for environment in _ENVIRONMENTS),
)

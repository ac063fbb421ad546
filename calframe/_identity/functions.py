"""All that a Python callable's outputs may depend on, as far as can be seen without calling it."""

import ctypes
import functools
import importlib
import io
import logging
import os
import re
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.util import find_spec, resolve_name
from pathlib import Path, PurePath
from types import FunctionType, ModuleType
from typing import Any

from calframe._identity.bytecode import imports, mentions, uses
from calframe._identity.fingerprint import Walk
from calframe._identity.modules import (
    FRAMEWORK,
    LONGEST_PATH,
    file_of,
    imported_files,
    is_compiled,
    is_installed,
    is_library,
)
from calframe._identity.tallies import released_fingerprint

# Compiled code opens such files, which a trace cannot see.
_BINARY = re.compile(r".*\.(h5|hdf5?|nc4?|cdf|mat|parquet|feather|arrow|so|dll|dylib|fmu|tiff?)")
_READING = re.compile(
    r"(open|load|loadtxt|genfromtxt|fromfile|memmap|loadmat|getenv|expandvars|CDLL|LoadLibrary"
    r"|load_\w+|read_\w+|open_\w+|imread|listdir|scandir|walk|r?glob|iterdir|connect|File|Dataset"
    r"|system|popen|Popen|run|call|check_output|check_call|run_path)"
)
_WRITING = re.compile(r"[awx][bt]?")
_BY_TEXT = {"globals", "eval", "exec"}
_IMPORTING = {"import_module", "__import__"}
# calframe's own requirements, which are upgraded with it.
_NUMERICS = {"numpy", "scipy", *FRAMEWORK}
# With these alone, a function computes and does no more. scipy.io has readers in compiled code.
_COMPUTING = {"numpy", "scipy", "math", "cmath", "statistics", "random", "time", "calframe"}
_COMPUTING |= {"builtins", "functools", "itertools", "operator", "collections", "copyreg", "enum"}
_COMPUTING |= {"dataclasses", "typing", "types", "abc", "copy", "warnings"}
_COMPILED_READERS = {"io", "mmread", "mminfo", "ctypeslib", "f2py", "LowLevelCallable"}
# Parts that are kept to say what changed; chosen.
_MOST_PARTS = 300
_CACHE: Any = type(functools.cache(len))
_first_seen: dict[Path, bytes] = {}


def describe(function: Callable[..., Any]) -> dict[str, Any]:
    """The fields of its `Provenance`. It may raise anything, for an object that is opaque."""
    walk = Walk(function)
    folder = Path(walk.folder or Path.cwd())
    extras, done = [], 0
    while done < len(walk.met):
        batch, done = walk.met[done:], len(walk.met)
        extras += [extra for value in batch for extra in _beyond(walk, value)]
    imported = {file for reached in walk.functions for file in imported_files(reached.__code__)}
    parts = {"the version of Python": "{}.{}".format(*sys.version_info)}
    parts |= {f"the file {file.name}": walk.digest(file.read_bytes()).hex() for file in imported}
    codes = [
        (f"the code of {reached.__qualname__}", reached.__code__) for reached in walk.functions
    ]
    values = [(f"the value of {name}", value) for name, value in walk.named if not _is_code(value)]
    for name, value in [*codes, *values][:_MOST_PARTS]:
        parts[name] = walk.digest((parts.get(name), value)).hex()[:16]
    caches = [
        value for value in walk.met if type(value) is _CACHE and not is_library(value.__module__)
    ]
    released, tallies = released_fingerprint(function)
    files = [Path(reached.__code__.co_filename) for reached in walk.functions]
    files += [Path(file) for module in _modules(walk, library=False) if (file := file_of(module))]
    may_read = bool(extras or imported) or any(map(_may_read, walk.functions))
    return {
        "fingerprint": (walk.digest([walk.root, *extras]) if extras else walk.root).hex(),
        "parts": parts,
        "sources": sorted({*imported, *filter(os.path.isfile, files)}),
        "folder": folder,
        "files": sorted(_named_files(walk, folder)),
        "packages": sorted(_packages(walk)),
        "reset": lambda: [cache.cache_clear() for cache in caches],
        "released": released,
        "flaw": ", ".join(f"the value of {name}" for name in tallies),
        "may_read": may_read,
        "self_contained": not may_read and _only_computes(walk),
    }


def _beyond(walk: Walk, value: Any) -> Iterator[bytes]:
    """Digests of what the walk itself passes over in `value`."""
    if isinstance(value, property) and value.fset:
        yield walk.digest(value.fset)
    elif isinstance(value, io.StringIO | io.BytesIO):
        yield walk.digest(value.getvalue())
    elif isinstance(value, threading.local) and vars(value):
        yield walk.digest(vars(value))
    elif isinstance(value, FunctionType) and not is_library(value.__globals__.get("__name__")):
        yield from _indirect(walk, value)
    elif file := _compiled_file(value):
        # A process goes on running the library that it loaded first, while workers load the new.
        now = walk.digest(file.read_bytes())
        if _first_seen.setdefault(file, now) != now:
            logging.getLogger("calframe").warning(
                "%s was rebuilt after it was loaded. Restart Python to run the new one.", file
            )
            yield _first_seen[file]


def _indirect(walk: Walk, function: FunctionType) -> Iterator[bytes]:
    """What a function reaches by importing it, or by a name held in text."""
    code, scope = function.__code__, function.__globals__
    names = {name for name, _ in mentions(code)}
    if _BY_TEXT & {use.name for use in uses(code) if use.is_global}:
        yield walk.digest({name: value for name, value in scope.items() if name[0] != "_"})
    if _IMPORTING & names and walk.folder:
        beside = [file for glob in ("*.py", "*/*.py") for file in Path(walk.folder).glob(glob)]
        yield walk.digest([file.read_bytes() for file in sorted(beside)])
    for name, level, members in imports(code):
        for dotted in (name, *(f"{name}.{member}" if name else member for member in members)):
            # The module in memory is what runs. If it cannot be had, its files count alone.
            with suppress(Exception, SystemExit):
                full = resolve_name("." * level + dotted, scope.get("__package__"))
                if not _is_installed(full.partition(".")[0]):
                    module = importlib.import_module(full)
                    used = {key: item for key, item in vars(module).items() if key in names}
                    walk.named += [(f"{full}.{key}", item) for key, item in used.items()]
                    yield walk.digest(module if is_compiled(full) else used)


def _is_installed(top: str) -> bool:
    if top in sys.modules or top in sys.stdlib_module_names:
        return is_library(top)
    spec = find_spec(top)
    return spec is None or is_installed(spec.origin or min(spec.submodule_search_locations or [""]))


def _compiled_file(value: Any) -> Path | None:
    name = value._name if isinstance(value, ctypes.CDLL) else None  # noqa: SLF001
    if isinstance(value, ModuleType) and is_compiled(value.__name__):
        name = None if is_library(value.__name__) else value.__file__
    return Path(name).absolute() if name and os.path.isfile(name) else None


def _is_code(value: Any) -> bool:
    return isinstance(value, FunctionType | ModuleType | type)


def _modules(walk: Walk, *, library: bool) -> set[str]:
    """The modules of the things that the user's code names."""
    values = [value for _, value in walk.named]
    homes = {value.__name__ for value in values if isinstance(value, ModuleType)}
    homes |= {value.__module__ for value in values if isinstance(value, FunctionType | type)}
    homes |= {type(value).__module__ for value in values}
    return {home for home in homes if isinstance(home, str) and is_library(home) == library}


def _packages(walk: Walk) -> set[str]:
    names = {module.partition(".")[0] for module in _modules(walk, library=True)}
    lazy = [
        (name, level)
        for function in walk.functions
        for name, level, _ in imports(function.__code__)
    ]
    names |= {top for name, level in lazy if not level and _is_installed(top := name.split(".")[0])}
    return names - _NUMERICS - sys.stdlib_module_names


def _named_files(walk: Walk, folder: Path) -> set[Path]:
    names = [str(value) for value in walk.met if isinstance(value, str | PurePath)]
    names = [name for name in names if len(name) < LONGEST_PATH and _BINARY.fullmatch(name)]
    for value in walk.met:
        if isinstance(value, io.IOBase) and not value.closed and value.readable():
            names += [name] if isinstance(name := getattr(value, "name", None), str) else []
    places = (home / name for name in names for home in (folder, Path.cwd()))
    return {path for path in places if os.path.isfile(path)}


def _only_computes(walk: Walk) -> bool:
    """Whether all that it reaches is the user's Python code, or from the _COMPUTING packages."""
    for function in walk.functions:
        code = function.__code__
        if any(name in _COMPILED_READERS for name, _ in mentions(code)):
            return False
        if any(name.partition(".")[0] not in _COMPUTING for name, _, _ in imports(code)):
            return False
    for value in walk.met:
        if isinstance(value, ModuleType):
            module = value.__name__
        elif isinstance(value, FunctionType):
            module = value.__globals__.get("__name__", "")
        else:
            module = (value if isinstance(value, type) else type(value)).__module__
        top, *rest = str(module).split(".")
        computes = top.lstrip("_") in _COMPUTING and not _COMPILED_READERS.intersection(rest)
        if not computes and (is_library(module) or is_compiled(module)):
            return False
    return True


def _may_read(function: FunctionType) -> bool:
    """Whether it calls anything that reads, besides opening files to write to them."""
    said = list(mentions(function.__code__))
    reading = Counter(name for name, dotted in said if not dotted and _READING.fullmatch(name))
    reading["open"] -= sum(bool(_WRITING.fullmatch(name)) for name, _ in said)
    return bool(+reading) or any(name == "environ" for name, _ in said)

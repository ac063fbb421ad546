"""Imports the user's own Python files and functions."""

import hashlib
import importlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from calframe._base.errors import CalframeError, InputError, describe_exception, unknown
from calframe._base.project import Project, refresh

LOADED_FILE = "_calframe_user_"


@contextmanager
def _importing(what: str, folder: Path) -> Iterator[None]:
    try:
        with Project((str(folder.resolve()),)).importing():
            yield
    except CalframeError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"Importing {what} failed with {describe_exception(error)}.") from error


def load_file(path: Path) -> ModuleType:
    """Run a Python file as a module, once for each content that it and what it reads have."""
    path = path.resolve()
    if not path.is_file():
        raise InputError(f"There is no file {path}. Paths are relative to the study file.")
    source = path.read_bytes()
    name = f"{LOADED_FILE}{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
    refresh()
    with _importing(str(path), path.parent):
        if name not in sys.modules:
            module = sys.modules[name] = ModuleType(name)
            module.__file__ = str(path)
            try:
                # Compiled from the source read above: cached bytecode can miss a quick edit.
                exec(compile(source, path, "exec", dont_inherit=True), module.__dict__)
            except BaseException:
                del sys.modules[name]
                raise
    return sys.modules[name]


def load_function(reference: str, folder: Path, where: str) -> Callable[..., Any]:
    """The function named by "file.py:name" or "package.module:name"."""
    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise InputError(
            f"{where} is {reference!r}; write it as file.py:name or package.module:name."
        )
    if source.endswith(".py"):
        module = load_file(folder / source)
    else:
        refresh()
        with _importing(f"{source} for {where}", folder):
            module = importlib.import_module(source)
    function = getattr(module, name, None)
    if not callable(function):
        functions = [k for k, v in vars(module).items() if callable(v) and not k.startswith("_")]
        raise unknown(f"function in {source}:", name, functions)
    return function

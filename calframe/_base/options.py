"""Checks a mapping of options against a constructor's annotations, and builds the object.

`Path` options are resolved against the study's folder, and `Callable` options are loaded from
"file.py:name". An argument named `study_folder` is no option: it receives that folder.
"""

import collections.abc
import inspect
import json
import numbers
import os
import types
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from calframe._base.errors import InputError, unknown
from calframe._base.loading import load_function

T = TypeVar("T")
_WORDS = {
    bool: "true or false",
    float: "a number",
    int: "a whole number",
    str: "text",
    tuple: "a list of numbers",
    Path: "a path",
    type(None): "null",
    collections.abc.Callable: "a function, written file.py:name or package.module:name",
    collections.abc.Mapping: "a mapping",
}


class Nested:
    """The base of a dataclass that, as another's option, is given as a mapping of its own."""


class _Mismatch(Exception):
    """A value is not of one annotated type; the next member of a union may still take it."""


@lru_cache(maxsize=256)
def _parameters(cls: Any) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(cls).parameters


@lru_cache(maxsize=256)
def _hints(cls: Any) -> Mapping[str, Any]:
    try:
        return get_type_hints(cls.__init__)
    except NameError:  # annotations imported only for type checkers
        return {}


def option_names(cls: Any) -> list[str]:
    """The options that `cls` takes."""
    named = [
        p for p in _parameters(cls).values() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    ]
    return [p.name for p in named if p.name != "study_folder"]


def build(cls: Callable[..., T], options: object, where: str, folder: Path) -> T:
    """`cls(**options)`, with errors that name the key `where` and paths relative to `folder`."""
    if not isinstance(options, Mapping):
        raise InputError(f"{where} must be a mapping of keys to values, not {options!r}.")
    names = option_names(cls)
    parameters = _parameters(cls)
    open_ended = any(p.kind == p.VAR_KEYWORD for p in parameters.values())
    prefix = f"{where}." if where else ""
    for key in options:
        if key not in names and not open_ended:
            raise unknown(f"{where or 'study'} key", key, names)
    for name in names:
        if parameters[name].default is inspect.Parameter.empty and name not in options:
            raise InputError(f"{prefix}{name} is missing. Add it to the study.")
    hints = _hints(cls)
    values: dict[str, Any] = {"study_folder": folder} if "study_folder" in parameters else {}
    for key, value in options.items():
        try:
            values[key] = _convert(value, hints.get(key, Any), prefix + key, folder)
        except _Mismatch:
            raise InputError(
                f"{prefix}{key} must be {_describe(hints[key])}, not {value!r}."
            ) from None
    return cls(**values)


def _convert(value: Any, hint: Any, where: str, folder: Path) -> Any:
    kind, arguments = get_origin(hint) or hint, get_args(hint)
    if kind in (Union, types.UnionType):
        # A word that is a choice must not be read as a path or a function's name.
        for member in sorted(arguments, key=lambda member: get_origin(member) is not Literal):
            with suppress(_Mismatch):
                return _convert(value, member, where, folder)
        raise _Mismatch
    if kind is tuple and arguments:
        return _convert_tuple(value, arguments, where, folder)
    if _is_nested(kind):
        if not isinstance(value, Mapping | kind):
            raise _Mismatch
        return value if isinstance(value, kind) else build(kind, value, where, folder)
    if kind is collections.abc.Callable and isinstance(value, str):
        return load_function(value, folder, where)
    return _convert_single(value, kind, arguments, folder)


def _convert_tuple(value: Any, hints: tuple[Any, ...], where: str, folder: Path) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple | range | np.ndarray):
        raise _Mismatch
    members = hints[:1] * len(value) if hints[-1] is ... else hints
    if len(members) != len(value):
        raise _Mismatch
    pairs = zip(value, members, strict=True)
    return tuple(_convert(item, member, where, folder) for item, member in pairs)


def _convert_single(value: Any, kind: Any, arguments: tuple[Any, ...], folder: Path) -> Any:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if kind is Literal:
        if isinstance(value, str | int) and value in arguments:
            return value
    elif kind is float:
        if (number and value == value) or (isinstance(value, str) and value == "inf"):
            return float(value)
    elif kind is int:
        if number and float(value).is_integer():
            return int(value)
    elif kind is Path:
        if isinstance(value, str | os.PathLike):
            return folder / Path(value).expanduser()
    elif kind not in _WORDS or isinstance(value, kind):
        return value
    raise _Mismatch


def _is_nested(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Nested)


def _describe(hint: Any) -> str:
    kind = get_origin(hint) or hint
    if kind in (Union, types.UnionType):
        return ", or ".join(_describe(member) for member in get_args(hint))
    if kind is Literal:
        return " or ".join(repr(choice) for choice in get_args(hint))
    if kind is tuple and get_args(hint) in ((float, float), (float | None,) * 2):
        return "a pair [low, high]"
    if kind is tuple and get_args(hint)[:1] == (str,):
        return "a list of names"
    if _is_nested(kind):
        *others, last = option_names(kind)
        return f"a mapping of {', '.join(others)} and {last}"
    return _WORDS.get(kind, str(hint))


def options_of(component: Any, without: Sequence[str] = ()) -> dict[str, Any] | None:
    """The options that would build `component` again, as JSON values; None if there are none."""
    names = [name for name in option_names(type(component)) if name not in without]
    try:
        return json.loads(json.dumps({name: getattr(component, name, ...) for name in names}))
    except TypeError:
        return None

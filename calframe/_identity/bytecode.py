"""Reads from compiled code what it does and what it uses.

Bytecode rather than source: it is what really runs, and lambdas and notebook cells have it too.
"""

import dis
from collections.abc import Iterator
from itertools import pairwise
from types import CodeType
from typing import Any, NamedTuple

_ADDING = {"add", "append", "appendleft", "extend"}
_GLOBAL = ("LOAD_GLOBAL", "LOAD_NAME")
_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")
_CONSTANT = ("LOAD_CONST", "LOAD_SMALL_INT")


class Use(NamedTuple):
    """A variable, the attributes or constant keys read from it, and whether it is added to."""

    is_global: bool
    name: str
    path: tuple[Any, ...]
    adds: bool


def nested(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def outline(code: CodeType) -> list[Any]:
    """All that decides what the code does: not its name, place, comments or docstring."""
    steps = []
    for step in _steps(code):
        if step.opcode in dis.hasconst:
            steps.append((step.opname, code.co_consts[step.arg or 0]))
        else:
            steps.append((step.opname, step.argval if step.opcode in dis.hasname else step.arg))
    arguments = code.co_argcount, code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return [arguments, steps, code.co_exceptiontable]


def imports(code: CodeType) -> Iterator[tuple[str, int, tuple[str, ...]]]:
    """The module, level and names of each import statement."""
    for part in nested(code):
        steps = _steps(part)
        for i, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":
                yield step.argval, steps[i - 2].argval, steps[i - 1].argval or ()


def uses(code: CodeType) -> Iterator[Use]:
    """Each reading of a variable."""
    for part in nested(code):
        steps = _steps(part)
        for i, step in enumerate(steps):
            if step.opname in _GLOBAL or any(kind in step.opname for kind in ("FAST", "DEREF")):
                name = step.argval[-1] if isinstance(step.argval, tuple) else step.argval
                if "LOAD" in step.opname:
                    yield Use(step.opname in _GLOBAL, name, *_follow(steps, i + 1))


def mentions(code: CodeType) -> Iterator[tuple[str, bool]]:
    """Each name that is read and each constant text, and whether an attribute of it comes next."""
    for part in nested(code):
        for step, after in pairwise(_steps(part)):
            names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
            if "CLOSURE" not in step.opname and ("LOAD" in step.opname or "FROM" in step.opname):
                yield from ((n, after.opname in _ATTRIBUTE) for n in names if isinstance(n, str))


def _steps(code: CodeType) -> list[dis.Instruction]:
    return [s for s in dis.get_instructions(code) if s.opname not in ("EXTENDED_ARG", "NOP")]


def _follow(steps: list[dis.Instruction], start: int) -> tuple[tuple[Any, ...], bool]:
    """The path that begins at `start`, and whether it ends in `.append(` or in `+=`."""
    path: list[Any] = []
    copied = False
    rest = iter(range(start, len(steps)))
    for i in rest:
        step = steps[i]
        if step.opname == "COPY":
            copied = True
        elif step.opname in _ATTRIBUTE and step.argval in _ADDING:
            return tuple(path), True
        elif step.opname in _ATTRIBUTE:
            path.append(step.argval)
        elif step.opname in _CONSTANT and (ahead := _subscript(steps, i + 1)):
            path.append(step.argval)
            copied = ahead > 1
            for _ in range(ahead):
                next(rest)
        else:
            return tuple(path), _is_increment(steps[i:], steps[start - 1].argval, path, copied)
    return tuple(path), False


def _subscript(steps: list[dis.Instruction], start: int) -> int:
    """How many steps from `start` take a subscript, with the copies made for `+=`; or 0."""
    for count, step in enumerate(steps[start : start + 3], 1):
        if step.opname == "BINARY_SUBSCR" or step.argrepr == "[]":
            return count
        if step.opname != "COPY":
            break
    return 0


def _is_increment(steps: list[dis.Instruction], name: str, path: list[Any], copied: bool) -> bool:
    """Whether the next thing stored is the sum of what was just read and something else."""
    store = next((i for i, step in enumerate(steps) if step.opname.startswith("STORE")), None)
    if store is None:
        return False
    before = [step for step in steps[:store] if step.opname != "SWAP"]
    if not before or before[-1].argrepr != "+=":
        return False
    if path:
        return copied
    return steps[store].opname in ("STORE_GLOBAL", "STORE_DEREF") and steps[store].argval == name

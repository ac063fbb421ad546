"""Formulas in the parameters, as users write them. They are parsed, and never executed."""

import ast
import keyword
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError, unknown

_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_OF_ONE = ["abs", "exp", "log", "log2", "log10", "sqrt", "sin", "cos", "tan"]
_OF_ONE += ["asin", "acos", "atan", "sinh", "cosh", "tanh"]
_OF_MANY = {"min": np.minimum, "max": np.maximum}
_CONSTANTS = {"pi": math.pi, "e": math.e}
# Characters of a formula; chosen.
_LONGEST = 1000
# A number, a name, or a function of the last one or two values.
Step = float | str | np.ufunc


@dataclass(frozen=True, eq=False)
class Formula:
    """A checked expression: its `text`, and the parameters' `names` that it uses.

    Its `steps` are in postfix order, so that no depth of nesting needs recursion.
    """

    text: str
    names: frozenset[str]
    steps: tuple[Step, ...]

    def __call__(self, values: Mapping[str, Array]) -> Array:
        """Its value for arrays of the parameters; NaN where it is not defined."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, np.ufunc):
                    stack[-step.nin :] = [step(*stack[-step.nin :])]
                elif isinstance(step, str):
                    stack.append(values[step] if step in values else _CONSTANTS[step])
                else:
                    stack.append(step)
        return np.asarray(stack[0], dtype=float)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "tree" in state:  # as earlier releases pickled it
            state["steps"] = _steps(state.pop("tree"), state["text"], "A stored formula")
        self.__dict__.update(state)


@dataclass(frozen=True, eq=False)
class Constraint:
    """Holds where its `slack` is positive; and where that is zero, unless it is `strict`."""

    slack: Formula
    strict: bool


def parse_formula(text: object, names: Sequence[str], where: str) -> Formula:
    return _checked(_parse(text, names, where), str(text), names, where)


def parse_constraints(given: object, names: Sequence[str]) -> tuple[Constraint, ...]:
    """The study's `constraints`. A chain such as 0 < a < b gives one for each link."""
    texts = [given] if isinstance(given, str) else [] if given is None else given
    if not isinstance(texts, list | tuple):
        raise InputError(f'constraints must be a list, as in ["a + b <= 1"], not {given!r}.')
    constraints = []
    for text in texts:
        tree = _parse(text, names, "constraints")
        orders = ast.Lt | ast.LtE | ast.Gt | ast.GtE
        if not isinstance(tree, ast.Compare) or not all(isinstance(o, orders) for o in tree.ops):
            raise InputError(
                f"constraints: {text!r} must be one comparison with <, <=, > or >=. List several "
                "apart. For an equality, compute one parameter inside the simulator, and report "
                "it under `derived`."
            )
        for order, sides in zip(tree.ops, pairwise([tree.left, *tree.comparators]), strict=True):
            less, more = sides if isinstance(order, ast.Lt | ast.LtE) else sides[::-1]
            slack = _checked(ast.BinOp(more, ast.Sub(), less), text, names, "constraints")
            constraints.append(Constraint(slack, isinstance(order, ast.Lt | ast.Gt)))
    return tuple(constraints)


def _parse(text: object, names: Sequence[str], where: str) -> ast.expr:
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise InputError(
            f"{where} takes formulas as text of up to {_LONGEST} characters, not {text!r:.60}."
        )
    # A parameter may have a name that Python reserves, as lambda does.
    reserved = {f"{name}_" * 2: name for name in names if keyword.iskeyword(name)}
    source = text.strip()
    for stand_in, name in reserved.items():
        source = re.sub(rf"\b{name}\b(?!\[)", stand_in, source)
    # One label's value, such as Vm[treated], needs a stand-in too.
    for i, entry in enumerate(dict.fromkeys(re.findall(r"\w+\[.*?\]", source))):
        if any(name.startswith(entry.partition("[")[0] + "[") for name in names):
            source = re.sub(rf"\b{re.escape(entry)}", f"__entry{i}", source)
            reserved[f"__entry{i}"] = entry
    try:
        tree = ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):  # the parser's own limits
        raise InputError(f"{where}: {text!r:.60} is nested too deeply. Simplify it.") from None
    except (SyntaxError, ValueError):
        raise InputError(
            f"{where}: {text!r} is not a formula. Write it as in Python; the names in it may "
            "hold only letters, digits and underscores."
        ) from None
    # Python normalises names, so that the micro sign becomes a Greek mu.
    reserved |= {unicodedata.normalize("NFKC", name): name for name in names}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = reserved.get(node.id, node.id)
    return tree


def _checked(tree: ast.expr, text: str, names: Sequence[str], where: str) -> Formula:
    steps = _steps(tree, text, where)
    used = [step for step in steps if isinstance(step, str)]
    for name in used:
        if name not in (*names, *_CONSTANTS):
            raise unknown(f"parameter in {where}:", name, names)
    if not (parameters := frozenset(used) & frozenset(names)):
        raise InputError(f"{where}: {text!r} compares or computes no parameter. Correct it.")
    return Formula(text, parameters, steps)


def _steps(tree: ast.expr, text: str, where: str) -> tuple[Step, ...]:
    steps: list[Step] = []
    pending = [tree]
    while pending:
        match node := pending.pop():
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                steps.append(float(value))
            case ast.Name(id=name):
                steps.append(name)
            case ast.UnaryOp(op=operator) if type(operator) in _OPERATORS:
                steps.append(_OPERATORS[type(operator)])
                pending.append(node.operand)
            case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
                steps.append(_OPERATORS[type(operator)])
                pending += [node.left, node.right]
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _OF_ONE:
                steps.append(vars(np)[name])
                pending.append(argument)
            case ast.Call(func=ast.Name(id=name), args=[_, _, *_] as arguments, keywords=[]) if (
                name in _OF_MANY
            ):
                steps += [_OF_MANY[name]] * (len(arguments) - 1)
                pending += arguments
            case _:
                raise _not_allowed(node, text, where)
    return tuple(reversed(steps))


def _not_allowed(node: ast.expr, text: str, where: str) -> InputError:
    part = "A part of"
    with suppress(RecursionError):
        part = f"{ast.unparse(node)!r} in"
    return InputError(
        f"{where}: {part} {text!r} is not allowed. Use numbers, parameters, + - * / ** and the "
        f"functions {', '.join([*_OF_ONE, *_OF_MANY])}."
    )

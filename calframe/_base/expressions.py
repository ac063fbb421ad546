"""Formulas in the parameters, as users write them. They are parsed, and never executed."""

import ast
import keyword
import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError, unknown

_OPERATORS: dict[type, Callable[..., Any]] = {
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
# Characters of a formula, and levels of its tree, which is walked by recursion; both chosen.
_LONGEST, _DEEPEST = 1000, 200


@dataclass(frozen=True, eq=False)
class Formula:
    """A checked expression: its `text`, and the parameters' `names` that it uses."""

    text: str
    names: frozenset[str]
    tree: ast.expr

    def __call__(self, values: Mapping[str, Array]) -> Array:
        """Its value for arrays of the parameters; NaN where it is not defined."""
        with np.errstate(all="ignore"):
            return np.asarray(_evaluate(self.tree, values), dtype=float)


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
        source = re.sub(rf"\b{name}\b", stand_in, source)
    try:
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"{where}: {text!r} is not a formula. Write it as in Python; the names in it may "
            "hold only letters, digits and underscores."
        ) from None
    level: list[ast.AST] = [tree]
    depth = 0
    while level and depth < _DEEPEST:
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        depth += 1
    if level:
        raise InputError(
            f"{where}: {text!r:.60} is nested beyond {_DEEPEST} levels. Write it more simply."
        )
    # Python normalises names, so that the micro sign becomes a Greek mu.
    reserved |= {unicodedata.normalize("NFKC", name): name for name in names}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = reserved.get(node.id, node.id)
    return tree


def _checked(tree: ast.expr, text: str, names: Sequence[str], where: str) -> Formula:
    used, pending = set(), [tree]
    while pending:
        match node := pending.pop():
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                pass
            case ast.Name(id=name):
                if name not in (*names, *_CONSTANTS):
                    raise unknown(f"parameter in {where}:", name, names)
                used |= {name} & set(names)
            case ast.UnaryOp(op=operator) if type(operator) in _OPERATORS:
                pending.append(node.operand)
            case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
                pending += [node.left, node.right]
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if (
                name in _OF_ONE if len(arguments) == 1 else arguments and name in _OF_MANY
            ):
                pending += arguments
            case _:
                raise InputError(
                    f"{where}: {ast.unparse(node)!r} in {text!r} is not allowed. Use numbers, "
                    f"parameters, + - * / ** and the functions {', '.join([*_OF_ONE, *_OF_MANY])}."
                )
    if not used:
        raise InputError(f"{where}: {text!r} compares or computes no parameter. Correct it.")
    return Formula(text, frozenset(used), tree)


def _evaluate(node: Any, values: Mapping[str, Array]) -> Any:
    match node:
        case ast.Constant():
            return float(node.value)  # type: ignore[arg-type]
        case ast.Name(id=name):
            return values[name] if name in values else _CONSTANTS[name]
        case ast.UnaryOp():
            return _OPERATORS[type(node.op)](_evaluate(node.operand, values))
        case ast.BinOp():
            sides = _evaluate(node.left, values), _evaluate(node.right, values)
            return _OPERATORS[type(node.op)](*sides)
    name, arguments = node.func.id, [_evaluate(argument, values) for argument in node.args]
    return reduce(_OF_MANY[name], arguments) if name in _OF_MANY else vars(np)[name](*arguments)

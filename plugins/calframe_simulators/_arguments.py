"""Calls a function that takes inputs and parameters by name, as in f(t, a, k)."""

import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe import InputError, Signature
from calframe_simulators._conventions import indexes_as_arrays


@dataclass(frozen=True)
class Binding:
    """For each argument of a function, the study's name for it; None stands for all of x.

    The first `positional` of them cannot be given as keywords.
    """

    signature: Signature
    sources: dict[str, str | None]
    positional: int

    def call(
        self, function: Callable[..., Any], x: NDArray[np.float64], theta: NDArray[np.float64]
    ) -> Any:
        return self.apply(function, self.values(x, theta))

    def values(self, x: NDArray[np.float64], theta: NDArray[np.float64]) -> dict[str | None, Any]:
        """Inputs as (n,) arrays, and parameters as scalars, or columns if `theta` is (m, q)."""
        names, columns = self.signature, np.ascontiguousarray(x.T)
        values: dict[str | None, Any] = {None: x}
        values |= zip(names.inputs, columns, strict=True)
        each = theta if theta.ndim == 1 else theta.T[..., None]
        values |= zip(names.parameters, each, strict=True)
        for name in (*names.integers, *names.levels):
            value = np.rint(values[name]).astype(int)
            value = np.array(names.levels[name])[value] if name in names.levels else value
            values[name] = value if value.ndim else value.item()
        return values

    @property
    def inputs(self) -> list[str]:
        """The inputs that the function gets."""
        taken = self.sources.values()
        return [name for name in self.signature.inputs if name in taken or None in taken]

    def apply(self, function: Callable[..., Any], values: dict[str | None, Any]) -> Any:
        given = [(argument, values[name]) for argument, name in self.sources.items()]
        first = [value for _, value in given[: self.positional]]
        return function(*first, **dict(given[self.positional :]))


def expected(names: Signature) -> str:
    """The ways to write a function for this study."""
    words = [*names.inputs, *names.parameters]
    return (
        "Write it as f(x, theta), where x is (n, inputs) and theta an array, or with the study's "
        f"names, as f({', '.join(words)})."
    )


def bindings(
    function: Callable[..., Any], names: Signature, what: str = "The simulator"
) -> list[Binding | None]:
    """The ways to call the `function`, the likeliest first; None stands for (x, theta)."""
    # The function that np.vectorize holds says what the arguments are.
    inner = function.pyfunc if isinstance(function, np.vectorize) else function
    try:
        signature = inspect.signature(inner)
    except (TypeError, ValueError):  # compiled code may not say
        return [None]
    every = list(signature.parameters.values())
    named = [a for a in every if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    absent = [name for name in names.parameters if name not in {a.name for a in named}]
    if not _takes_two(signature) or not (absent or _names_none_later(named, names)):
        return [_by_name(signature, names, what)]
    if names.levels:  # the two ways give a text level differently, and neither need fail
        return [None]
    if absent:
        return _if_starred(every, names)
    if len(named) > 1 and not indexes_as_arrays(inner, named[0].name, named[1].name):
        with suppress(InputError):
            return [_by_name(signature, names, what), None]
    return [None]


def _if_starred(arguments: list[inspect.Parameter], names: Signature) -> list[Binding | None]:
    starred = [i for i, a in enumerate(arguments[:2]) if a.kind == a.VAR_POSITIONAL]
    if not (starred and names.inputs):
        return [None]
    # A wrapper that takes only *args more often stands for f(x, theta) than for SciPy's form.
    return [_in_order(names), None] if starred == [1] else [None, _in_order(names)]


def _names_none_later(named: list[inspect.Parameter], names: Signature) -> bool:
    """Whether no argument after the first two is a parameter."""
    return not any(a.name in names.parameters for a in named[2:])


def _in_order(names: Signature) -> Binding:
    """As SciPy calls f(x, *p)."""
    x = names.inputs[0] if len(names.inputs) == 1 else None
    sources = {str(i): name for i, name in enumerate([x, *names.parameters])}
    return Binding(names, sources, len(sources))


def _by_name(signature: inspect.Signature, names: Signature, what: str) -> Binding:
    every = list(signature.parameters.values())
    named = [a for a in every if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    absent = [name for name in names.parameters if name not in {a.name for a in named}]
    variables = (*names.inputs, *names.parameters)
    sources: dict[str, str | None] = {a.name: a.name for a in named if a.name in variables}
    unmatched = [a.name for a in named if a.name not in variables and a.default is a.empty]
    # As in SciPy, the first arguments are the inputs whatever they are called.
    spare = [name for name in names.inputs if name not in sources]
    if unmatched == [a.name for a in named[: len(unmatched)]]:
        unnamed = all(re.fullmatch(r"x\d+", name) for name in spare)
        if len(unmatched) == len(spare) and (len(spare) == 1 or unnamed):
            sources, unmatched = sources | dict(zip(unmatched, spare, strict=True)), []
        elif len(unmatched) == 1 and len(spare) == len(names.inputs):
            sources, unmatched = sources | {unmatched[0]: None}, []
    if any(a.kind == a.VAR_KEYWORD for a in every):
        sources |= {name: name for name in variables if name not in sources.values()}
        absent = []
    lacking = {"the study has no": unmatched, "it has no argument": absent}
    faults = [f"{words} {', '.join(missing)}" for words, missing in lacking.items() if missing]
    if faults:
        raise InputError(
            f"{what} takes {signature}, but {', and '.join(faults)}. {expected(names)}"
        )
    first = [a.name for a in named if a.kind == a.POSITIONAL_ONLY and a.name in sources]
    return Binding(names, {name: sources[name] for name in first} | sources, len(first))


def _takes_two(signature: inspect.Signature) -> bool:
    try:
        signature.bind(None, None)
    except TypeError:
        return False
    return True

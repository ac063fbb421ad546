"""A first study for an FMU."""

import json
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np

from calframe import InputError
from calframe_fmu._description import describe
from calframe_fmu._experiment import Slot
from calframe_fmu._variables import is_real, is_settable

# How many parameters start out free, and how many entries of one array are listed. Both are chosen.
_MOST_FREE, _MOST_ENTRIES = 6, 25


def _entries(variable: Any) -> list[tuple[str, float]]:
    """The name and start value of a scalar, or of an array's first entries."""
    indices = islice(np.ndindex(*(variable.shape or ())), _MOST_ENTRIES)
    starts = cycle((variable.start or "0").split())
    return [(str(Slot(variable.name, index)), float(next(starts))) for index in indices]


def _remark(variable: Any) -> str:
    words = " ".join(filter(None, [variable.description, variable.unit and f"[{variable.unit}]"]))
    return f"  # {' '.join(words.split())}" if words else ""


def _parameter(variable: Any, name: str, start: float) -> str:
    guess = sorted([start / 10, start * 10]) if start else [-1.0, 1.0]
    low = guess[0] if variable.min is None else max(float(variable.min), guess[0])
    high = guess[1] if variable.max is None else min(float(variable.max), guess[1])
    keys = f"bounds: [{low:.6g}, {high:.6g}], initial: {start:.6g}"
    return f"{json.dumps(name)}: {{{keys}}}{_remark(variable)}"


def study_text(path: Path, reference: str) -> str:
    """A study that lists the FMU's outputs, inputs and parameters, and calls it `reference`."""
    variables = describe(path).modelVariables
    outputs = [v for v in variables if v.causality == "output" and is_real(v)]
    inputs = [v for v in variables if v.causality == "input" and is_real(v)]
    parameters = [
        _parameter(variable, *entry)
        for variable in variables
        if is_real(variable) and variable.causality == "parameter" and is_settable(variable)
        for entry in _entries(variable)
    ]
    if not parameters:
        raise InputError(f"{path} has no real parameter to calibrate. Export it with some.")
    names = json.dumps([name for v in outputs for name, _ in _entries(v)] or ["MEASURED_VARIABLE"])
    lines = [
        "data:",
        "  path: measurements.csv  # yours, with a column for each input and response",
        f"  response: {names}  # keep those that were measured",
        "inputs:",
        "  time:",
        *(f"  {json.dumps(name)}:{_remark(v)}" for v in inputs for name, _ in _entries(v)),
        "parameters:  # the bounds are GUESSES; one that is left out keeps the FMU's value",
        *(f"  {line}" for line in parameters[:_MOST_FREE]),
        *(f"  # {line}" for line in parameters[_MOST_FREE:]),
        f"simulator: {{name: fmu, path: {json.dumps(reference)}}}",
    ]
    return "\n".join(lines) + "\n"

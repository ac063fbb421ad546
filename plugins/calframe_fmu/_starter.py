"""A first study for an FMU."""

import json
from pathlib import Path
from typing import Any

from calframe import InputError
from calframe_fmu._description import describe, is_settable

_MOST_FREE = 6


def _remark(variable: Any) -> str:
    words = " ".join(filter(None, [variable.description, variable.unit and f"[{variable.unit}]"]))
    return f"  # {' '.join(words.split())}" if words else ""


def _parameter(variable: Any) -> str:
    start = float(variable.start or 0)
    guess = sorted([start / 10, start * 10]) if start else [-1.0, 1.0]
    low = guess[0] if variable.min is None else max(float(variable.min), guess[0])
    high = guess[1] if variable.max is None else min(float(variable.max), guess[1])
    return f"{json.dumps(variable.name)}: {{bounds: [{low:.6g}, {high:.6g}], initial: {start:.6g}}}"


def study_text(path: Path, reference: str) -> str:
    """A study that lists the FMU's outputs, inputs and parameters, and calls it `reference`."""
    variables = describe(path).modelVariables
    real = [v for v in variables if v.type in ("Real", "Float64", "Float32")]
    outputs, inputs = ([v for v in real if v.causality == kind] for kind in ("output", "input"))
    parameters = [v for v in real if v.causality == "parameter" and is_settable(v)]
    if not parameters:
        raise InputError(f"{path} has no real parameter to calibrate. Export it with some.")
    names = json.dumps([v.name for v in outputs] or ["MEASURED_VARIABLE"])
    lines = [
        "data:",
        "  path: measurements.csv  # yours, with a column for each input and response",
        f"  response: {names}  # keep those that were measured",
        "inputs:",
        "  time:",
        *(f"  {json.dumps(v.name)}:{_remark(v)}" for v in inputs),
        "parameters:  # the bounds are GUESSES; one that is left out keeps the FMU's value",
        *(
            f"  {'# ' * (i >= _MOST_FREE)}{_parameter(v)}{_remark(v)}"
            for i, v in enumerate(parameters)
        ),
        f"simulator: {{name: fmu, path: {json.dumps(reference)}}}",
    ]
    return "\n".join(lines) + "\n"

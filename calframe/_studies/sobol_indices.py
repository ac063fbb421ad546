"""`calframe sensitivity`: which parameters move the simulator's output."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._calibration.assembly import Assembly
from calframe._calibration.budget import with_runs
from calframe._data.declarations import named, parse_variable
from calframe._data.given import Data
from calframe._data.quadrature import sobol
from calframe._data.responses import ResponseLayout
from calframe._data.variables import Space
from calframe._studies.screening import (
    by_response,
    keep,
    left_out_error,
    outputs,
    prepared,
    run_warnings,
    varying,
)
from calframe._studies.sobol import (
    FIRST,
    REPLICATES,
    TOLERANCE,
    SobolIndices,
    estimate_indices,
    with_emulator_error,
)
from calframe._studies.study import Study, open_study

_MOST_OUTPUTS, _MOST_CALLS = 100, 200_000
# A parameter could be fixed if its total index is surely below this.
_NEGLIGIBLE = 0.01
_ROUGH = 0.05


def sensitivity(study: str | Path, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """The Sobol indices of a study's simulator, as they are written to sensitivity.json.

    The first-order index of θᵢ is Var E(y | θᵢ) / Var y, and the total is E Var(y | θ₋ᵢ) / Var y.
    Over several x, the numerators and the denominators are summed.

    Returns
    -------
    dict
        "first" and "total" have them by response, then parameter.

    Examples
    --------
    >>> _ = Path("model.py").write_text("def f(*, a, b): return 2 * a + b")
    >>> _ = Path("study.yaml").write_text(
    ...     "{parameters: {a: [0, 1], b: [0, 1]}, simulator: {function: 'model.py:f'}}"
    ... )
    >>> round(calframe.sensitivity("study.yaml")["first"]["y"]["a"], 1)
    0.8
    """
    opened = open_study(study, overrides)
    base = prepared(*_settings(opened[0]))
    if base.space.constraints:
        raise InputError(
            "Sobol indices need independent parameters, and constraints tie them. Remove the "
            "constraints, or use a ratio or a difference as a parameter."
        )
    # Runs that crowd around θ̂ would say little of the rest of Θ.
    assembly = with_runs(replace(base, everywhere=True))
    with assembly.computing(), assembly.calling():
        findings, warnings = _indices(assembly)
    return keep("sensitivity", findings, warnings + run_warnings(assembly), assembly, opened)


def _settings(study: Study) -> tuple[Study, Data]:
    """The measurements, of which only the x count; without a file, points across the inputs."""
    keys = study.keys.data or {}
    if not isinstance(keys, Mapping) or set(keys) - {"response"}:
        return study, study.read_data()
    given, rng = keys.get("response", "y"), np.random.default_rng(0)
    names, x = (given,) if isinstance(given, str) else tuple(given), None
    if study.keys.inputs:
        entries = named("inputs", study.keys.inputs)
        inputs = Space([parse_variable("inputs", *entry, None) for entry in entries])
        unit = np.linspace(0, 1, 21)[:, None] if len(entries) == 1 else sobol(len(entries), 64, rng)
        columns = zip(inputs.variables, inputs.from_cube(unit).T, strict=True)
        x = {v.name: [*map(v.show, column)] for v, column in columns}
    y = {name: rng.normal(size=len(unit) if x else 1) for name in names}
    data = Data(x=x, y=y, noise_sd=1.0, responses=names, duplicates="keep")
    return replace(study, keys=replace(study.keys, noise=None)), data


def _most_calls(assembly: Assembly, dimension: int) -> float:
    if assembly.emulator:
        return math.inf
    meter, least = assembly.caller.meter, REPLICATES * FIRST * (dimension + 2)
    if (most := ((assembly.search.max_calls or _MOST_CALLS) - meter.calls) / meter.cost) < least:
        raise InputError(
            f"The indices need {least * meter.cost + meter.calls:,} calls or more. Raise "
            "search.max_calls, or set design.runs to use an emulator."
        )
    return most


def _indices(assembly: Assembly) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    space, layout = assembly.space, assembly.layout
    x = assembly.setup.responses.pooled.x[outputs(assembly, _MOST_OUTPUTS)]
    response, names = layout.split(x)[1], [v.name for v in varying(space)]
    section, rng = assembly.setup.model.at(x), np.random.default_rng([assembly.settings.seed, 20])
    error = np.zeros(len(layout.responses))

    if assembly.emulator:
        stated = section.variance(space.quantiles(sobol(len(names), 64, rng), priors=True))
        error = np.maximum(by_response(stated.mean(axis=0), response), left_out_error(assembly))

    def shares(variance: Array) -> Array:
        return np.asarray(error / np.maximum(by_response(variance, response) + error, 1e-300))

    indices = estimate_indices(
        lambda unit: section.mean(space.quantiles(unit, priors=True)),
        len(names),
        response,
        most_calls=_most_calls(assembly, len(names)),
        tolerance=lambda variance: np.maximum(TOLERANCE, shares(variance) / 3),
        rng=rng,
    )
    if not (moving := by_response(indices.variance, response) > 0).any():
        raise InputError("The simulator's output does not change with the parameters. Check it.")
    runs = min((len(training.runs.y) for training in assembly.training), default=1)
    margins = with_emulator_error(indices, missed := shares(indices.variance), runs)
    ends = np.clip(np.stack([indices.values - margins, indices.values + margins], axis=-1), 0, 1)

    def table(values: Array) -> dict[str, Any]:
        rows = zip(layout.responses, values, strict=True)
        return {name: dict(zip(names, row, strict=True)) for name, row in rows}

    errors = dict(zip(layout.responses, missed, strict=True))
    findings = {
        "first": table(indices.values[0]),
        "total": table(indices.values[1]),
        "first_interval": table(ends[0]),
        "total_interval": table(ends[1]),
        "along": _along(layout, x, indices, names),
        "fixable": [k for j, k in enumerate(names) if ends[1, moving, j, 1].max() < _NEGLIGIBLE],
        "emulator_error": errors,
    }
    return findings, _doubts(indices, float(margins.max()), errors)


def _along(
    layout: ResponseLayout, x: Array, indices: SobolIndices, names: list[str]
) -> dict[str, Any]:
    (points, response), along, shown = layout.split(x), {}, layout.own_inputs.names
    for j, name in enumerate(layout.responses if points.shape[1] else ()):
        columns = zip(layout.inputs.variables, points[rows := response == j].T, strict=True)
        along[name] = {
            "x": {v.name: [*map(v.show, column)] for v, column in columns if v.name in shown},
            "sd": np.sqrt(indices.variance[rows]) / layout.factors[j],
            "first": dict(zip(names, indices.along[0, rows].T, strict=True)),
            "total": dict(zip(names, indices.along[1, rows].T, strict=True)),
        }
    return along


def _doubts(
    indices: SobolIndices, worst: float, missed: Mapping[str, float]
) -> list[tuple[str, str]]:
    warnings, name = [], max(missed, key=missed.__getitem__)
    if worst > _ROUGH and missed[name] > indices.margins.max():
        message = f"The emulator of {name} leaves indices open by {worst:.2f}. Add runs."
        warnings.append(("poor_surrogate", message))
    elif worst > _ROUGH:
        message = (
            f"The sample leaves the indices open by {worst:.2f}. Raise search.max_calls; or narrow "
            "the bounds, if a few θ give outputs far larger than the rest."
        )
        warnings.append(("not_converged", message))
    if indices.lost > 0.02:
        message = (
            f"{indices.lost:.0%} of the sample met a θ with no output. That ties the parameters "
            "together, so the indices may be off by more than their intervals. Narrow the bounds."
        )
        warnings.append(("failed_runs", message))
    return warnings

"""Checks the measurements that `calibrate` is given."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from calframe._base.arrays import Array, Indices, Mask
from calframe._base.errors import InputError, unknown
from calframe._data.columns import (
    as_matrix,
    by_response,
    cells_of,
    column_of,
    is_table,
    numbers,
    texts_of,
    timed,
)
from calframe._data.declarations import (
    given_for,
    named,
    parse_variable,
    stating,
    text_levels,
    time_formats,
)
from calframe._data.given import Data
from calframe._data.label_inputs import with_label_inputs
from calframe._data.labelling import Labelling
from calframe._data.labels import respelt, spellings, stray_labels
from calframe._data.noise import row_noise
from calframe._data.noise_model import NoiseModel, NormalNoise
from calframe._data.numbered_times import Timing, timing
from calframe._data.placeholders import placeholders
from calframe._data.readings import Measurements, Readings, response_source
from calframe._data.response_columns import (
    limit_sides,
    note_on_limits,
    response_columns,
    served_limits,
)
from calframe._data.series import DataRows
from calframe._data.variables import Space

NOISE_WORDS = ("estimate", "replicates")
# Chosen: the share of an input's range by which rounding may carry a value past a bound.
_BOUND_SLACK = 1e-9


def offered_columns(data: Data, noise: Sequence[tuple[str, NoiseModel]]) -> list[str]:
    """The columns of a data frame that have no other role, and so could be inputs."""
    if not is_table(data.x):
        return []
    noises = by_response(data.noise_sd, response_columns(data, False)[0], "noise_sd")
    columns = [data.y] if isinstance(data.y, str) else data.y if isinstance(data.y, list) else []
    asked = [name for _, model in noise for name in model.columns()]
    flags = data.censored.values() if isinstance(data.censored, Mapping) else [data.censored]
    roles = *columns, *noises, *flags, data.group, *data.unused, *data.per.values(), *asked
    taken = [n for n in roles if isinstance(n, str)]
    return [str(name) for name in data.x if str(name) not in taken]


def _inputs(data: Data, inputs: Any, rows: int) -> tuple[dict[str, Any], Array, dict[str, Timing]]:
    x = data.x
    if isinstance(inputs, list | tuple):
        inputs = dict.fromkeys(inputs)
    if x is None and inputs:
        raise InputError(f"inputs names {list(inputs)}, but x is None. Give their values.")
    if x is None or (is_table(x) and not inputs):
        return {}, np.empty((rows, 0)), {}
    if not inputs:
        width = np.shape(x[0])[0] if isinstance(x, list | tuple) and x and np.ndim(x[0]) else 1
        width = x.shape[1] if len(getattr(x, "shape", ())) > 1 else width
        inputs = dict.fromkeys(["x"] if width == 1 else [f"x{j + 1}" for j in range(width)])
    if not inputs:
        return {}, np.empty((rows, 0)), {}
    entries = dict(named("inputs", inputs))
    levels, names = text_levels("inputs", list(entries.items())), list(entries)
    columns, times = timed(x, names, time_formats(entries))
    timings = {
        name: timing(name, entries[name], columns.get(name), times.get(name)) for name in names
    }
    if elapsed := {name: t.elapsed for name, t in timings.items() if t.elapsed is not None}:
        x = columns | elapsed
    points = as_matrix(x, names, levels)
    if points.ndim != 2 or len(points) != rows:
        raise InputError(
            f"x has shape {points.shape} and y {np.shape(data.y)}; expected (n, d) and (n,): "
            "one row per measurement. For k responses, y is (n, k)."
        )
    if len(names) != (width := points.shape[1]):
        raise InputError(f"x has {width} columns, but inputs names {len(names)}. Match them.")
    return entries, points, timings


def _group_labels(data: Data, count: int) -> tuple[str, Any]:
    """The name of the grouping, and each row's label as it is written; None if there is none."""
    name, given = data.group_name, data.group
    if given is None:
        return name, None
    if isinstance(given, str):
        if not is_table(data.x):
            raise InputError(f"group names the column {given!r}, so x must be a data frame.")
        name, given = given, cells_of(data.x, given)
    if np.ndim(given) != 1 or len(texts := texts_of(given)) != count:
        raise InputError(f"group must name a column, or give a label to each of {count} rows.")
    return name, texts


def _groups(
    data: Data, places: Indices, used: Mask, levels: Mapping[str, Sequence[str]]
) -> tuple[tuple[str, tuple[str, ...], Indices], list[str]]:
    """The grouping's name, its labels, and each row's place among them or -1; and what to say."""
    name, written = _group_labels(data, len(places))
    if written is None:
        return (name, (), np.zeros(len(places), np.intp)), []
    spelling = spellings(written, levels.get(name, ()))
    texts = np.array([spelling[text] for text in written])
    if (blank := used & (texts == "")).any():
        raise InputError(
            f"{data.source}, data row {places[blank.argmax()]}: {name} is missing. Say which "
            "experiment the row belongs to; a label is not carried down from the row above."
        )
    labels = np.unique(texts[used])
    group = np.where(np.isin(texts, labels), np.searchsorted(labels, texts), -1)
    return (name, tuple(labels.tolist()), group), respelt(name, spelling)


def _noise(data: Data, given: Any, y: Array) -> Array | str:
    if isinstance(given, str):
        if is_table(data.x) and given != "estimate" and (given != "replicates" or given in data.x):
            given = column_of(data.x, given)
        elif given not in NOISE_WORDS:
            raise InputError(
                f"noise_sd must be 'estimate', 'replicates', a number or one per row, "
                f"not {given!r}."
            )
        elif data.noise_power:
            raise InputError("noise_power scales a known noise_sd. Give noise_sd as a number.")
        else:
            return given
    sd = numbers(given, "noise_sd")
    sd = sd[:, 0] if sd.shape == (len(y), 1) else sd
    if sd.shape not in ((), y.shape):
        raise InputError(f"noise_sd has shape {sd.shape}; expected a number or {y.shape}.")
    with np.errstate(all="ignore"):
        return sd * np.abs(y) ** data.noise_power


def _complete(whole: Array, where: str, places: Indices) -> Mask:
    """Which rows of (x, y, noise_sd) have every value. Other faults are errors."""
    complete = np.asarray(~np.isnan(whole).any(axis=1))
    exact = complete & (whole[:, -1] == 0)
    y, zero = (
        np.nan_to_num(whole[complete, -2], posinf=0, neginf=0),
        "Give it a small positive value",
    )
    if not np.any((y < 0) | (y % 1 != 0)):
        zero = "If these are counts, remove noise_sd and set noise=poisson, which serves zeros too"
    faults = {
        "a value is infinite. Correct or remove it": np.isinf(whole).any(axis=1),
        "noise_sd is negative. Give a standard deviation": whole[:, -1] < 0,
        f"noise_sd is 0, but positive in other rows. {zero}": (
            exact & (exact.sum() < complete.sum())
        ),
    }
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(f"{where}, data row {places[rows.argmax()]}: {fault}.")
    if not complete.any():
        raise InputError(f"{where} has no complete row. Add measurements.")
    return complete


def _check_apart(
    inputs: Mapping[str, Array], responses: Sequence[str], wholes: list[Array], source: str
) -> None:
    """Refuse an input that repeats a response. The identity, alone or exact, is a fair test."""
    for response, whole in zip(responses, wholes, strict=True):
        y, noisy = whole[:, -2], np.any(whole[:, -1] > 0)
        for name, column in inputs.items():
            suspect = name == response or (noisy and len(inputs) > 1 and len(np.unique(y)) > 2)
            if suspect and np.array_equal(column, y, equal_nan=True):
                raise InputError(
                    f"{source}: the input {name!r} repeats the response {response!r}, and would "
                    "explain it away. Leave that column out of x, or name the others in `inputs`."
                )


def _snapped(inputs: Space, x: Array) -> Array:
    """`x`, with a bound or a level in place of what is only its rounding to single precision."""
    x = x.copy()
    for variable, column in zip(inputs.variables, x.T, strict=True):
        outside = (
            ~np.isin(column, variable.levels)
            if variable.levels
            else (column < variable.low) | (column > variable.high)
        )
        for value in (variable.levels or (variable.low, variable.high)) if outside.any() else ():
            with np.errstate(over="ignore"):
                column[outside & (column == np.float32(value))] = value
    return x


def _check_inside(inputs: Space, x: Array, used: Mask, source: str, places: Indices) -> None:
    for variable, column in zip(inputs.variables, x.T, strict=True):
        if variable.levels:
            bad, allowed = ~np.isin(column, variable.levels), f"levels {list(variable.levels)}"
        else:
            slack = _BOUND_SLACK * (variable.high - variable.low)
            below = _BOUND_SLACK * variable.low if variable.log else slack
            bad = (column < variable.low - below) | (column > variable.high + slack)
            allowed = f"bounds [{variable.low:g}, {variable.high:g}]"
        if (bad & used).any():
            row = (bad & used).argmax()
            raise InputError(
                f"{source}, data row {places[row]}: {variable.name} is {column[row]:.12g}, outside "
                f"its {allowed}. Widen them, or remove the row."
            )


def _input_noise(
    data: Data, entries: Mapping[str, Any], inputs: Space, used: Mask, places: Indices
) -> Array | None:
    """The noise (N, d) of the inputs; None if all are exact."""
    sd = np.zeros((len(used), len(entries)))
    for name, given in given_for("noise_sd", entries.items()).items():
        where, j = f"inputs.{name}.noise_sd", inputs.names.index(name)
        if isinstance(given, str) and not is_table(data.x):
            raise InputError(f"{where} names the column {given!r}, so x must be a data frame.")
        column = numbers(cells_of(data.x, given) if isinstance(given, str) else given, where)
        if column.shape == (data.total,):
            column = column[places - 1]
        if column.shape not in ((), used.shape) or inputs.variables[j].labels:
            raise InputError(f"{where} must be a number or a column, and its input numbers too.")
        sd[:, j] = np.where(used, column, 0)
        if (faulty := ~(np.isfinite(sd[:, j]) & (sd[:, j] >= 0))).any():
            raise InputError(
                f"{data.source}, data row {places[faulty.argmax()]}: {where} is "
                f"{sd[faulty, j][0]:g}. Give a standard deviation, or 0 for an exact input."
            )
    return sd if sd.any() else None


def _weights(given: Any, responses: Sequence[str]) -> list[float] | None:
    if given is None:
        return None
    if len(responses) == 1:
        raise InputError("weight balances several responses, and there is one. Remove it.")
    weights = numbers(by_response(given, responses, "weight"), "weight")
    if weights.ndim != 1 or not np.all((weights > 0) & np.isfinite(weights)):
        raise InputError(f"weight must give each response a positive number, not {given!r}.")
    return weights.tolist()


def measurements(
    data: Data, inputs: Any, noise: Sequence[tuple[str, NoiseModel]] = ()
) -> Measurements:
    """Check shapes and values, and leave out what has a missing value."""
    if not isinstance(data.noise_power, Real) or not math.isfinite(data.noise_power):
        raise InputError(f"noise_power must be a number, such as 1, not {data.noise_power!r}.")
    responses, y, of_cells = response_columns(data, data.x is None)
    noises = by_response(data.noise_sd, responses, "noise_sd")
    if (asked := [name for _, model in noise for name in model.columns()]) and not is_table(data.x):
        raise InputError(f"noise names the column {asked[0]!r}, so x must be a data frame.")
    if data.duplicates not in ("auto", "keep", "drop"):
        raise unknown("value of duplicates:", data.duplicates, ("auto", "keep", "drop"))
    if inputs is None and is_table(data.x):
        inputs = offered_columns(data, noise)
    taken, respelt_labels = len(inputs or ()), list[str]()
    if data.per:
        data, inputs, respelt_labels = with_label_inputs(data, inputs)
    entries, x, timings = _inputs(data, inputs, len(y))
    noises = [_noise(data, given, column) for given, column in zip(noises, y.T, strict=True)]
    wholes = [
        np.column_stack([x, column, np.ones(len(y)) if isinstance(sd, str) else sd])
        for column, sd in zip(y.T, noises, strict=True)
    ]
    _check_apart(dict(zip(entries, x.T, strict=True)), responses, wholes, data.source)
    places = np.arange(1, len(y) + 1) if data.places is None else data.places
    sources = [response_source(data.source, name, len(responses)) for name in responses]
    complete = np.array([_complete(*pair, places) for pair in zip(wholes, sources, strict=True)])
    used = complete.any(axis=0)
    seen = zip(entries.items(), x[used].T, strict=True)
    variables = [parse_variable("inputs", *entry, column) for entry, column in seen]
    space = Space([replace(v, time=timings[v.name].axis) for v in variables])
    x = _snapped(space, x)
    _check_inside(space, x, used, data.source, places)
    readings, replicated = [], []
    each = (
        responses,
        wholes,
        complete,
        noises,
        limit_sides(data, responses, of_cells, places),
        sources,
    )
    for name, whole, kept, sd, sides, source in zip(*each, strict=True):
        rows = np.flatnonzero(kept)[np.lexsort([sides[kept], *whole[kept].T[::-1]])]
        points = np.clip(x[rows], space.lower, space.upper)
        kept_noise = row_noise(None if isinstance(sd, str) else whole[rows, -1], len(rows))
        readings.append(
            Readings(
                name,
                points,
                whole[rows, -2],
                kept_noise,
                rows,
                served_limits(sides[rows], sd, source),
            )
        )
        replicated += [name] if isinstance(sd, str) and sd == "replicates" else []
    if data.group is not None and not entries:
        raise InputError("group sets series apart, and this study has no inputs. Remove it.")
    incomplete = (~complete & ~np.isnan(y).T).any(axis=0)
    more = {name: column_of(data.x, name) for name in asked}, data.total or len(y)
    grouping, merged = _groups(data, places, used, space.texts)
    table = DataRows(x, places, used, incomplete, *grouping, *more)
    dropped, weights = places[~complete.all(axis=0)].tolist(), _weights(data.weight, responses)
    plain = all(model == NormalNoise() for _, model in noise)
    plain &= all(each.censored is None for each in readings)
    given = Measurements(space, readings, weights, dropped, data.source, replicated, table)
    return replace(
        given,
        notes=[
            *(("file_layout", note) for note in data.notes),
            *(t.warning for t in timings.values() if t.warning),
            *stray_labels(data.source, table.name, table.labels, table.group, places),
            *placeholders(
                data.source, dict(zip([*entries, *responses], [*x.T, *y.T], strict=True)), places
            ),
        ],
        noise_models=() if plain else noise or [("normal", NormalNoise())] * len(readings),
        duplicates=data.duplicates,
        choices=[
            *dict.fromkeys([*merged, *respelt_labels]),
            *filter(None, map(note_on_limits, readings)),
        ],
        input_sd=_input_noise(data, entries, space, used, places),
        labelling=Labelling(data.parameters, data.per, space, taken, data.random)
        if data.per
        else None,
        bounded=stating("bounds", entries),
        scaled=stating("scale", entries),
    )

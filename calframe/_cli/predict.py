"""`calframe predict`: from a run folder and a table of points to a table of predictions."""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._base.text import json_text
from calframe._cli.terminal import deliver, progress
from calframe._data.columns import as_inputs
from calframe._data.data_file import read_rows
from calframe._data.labelling import NEW
from calframe._data.responses import ResponseLayout
from calframe._data.variables import Variable
from calframe._storage.run_folder import read_result
from calframe._tables.csv_writer import csv_text
from calframe._tables.names import match_names
from calframe._tables.reader import open_table
from calframe._tables.reading import Reading


def _read_points(
    arguments: argparse.Namespace, layout: ResponseLayout
) -> tuple[Array, dict[str, Any], list[dict[str, str]]]:
    """The points, the column of their series' labels if there is one, and notes on the file."""
    inputs, series = layout.own_inputs, layout.series
    path, reading, groups = Path(arguments.points), Reading.of(arguments), []
    # A group that was not measured is no level, and may be left out.
    varying = layout.labelling.random_column if layout.labelling else None
    names = [name for name in inputs.names if name != varying]
    if (name := varying or (series and series.labels and series.name)) and name not in names:
        header = open_table(path, reading).header(names)
        groups = [name] if match_names([name], header)[name] else []
    formats = {v.name: v.time.format for v in inputs.variables if v.time}
    levels = {name: texts for name, texts in inputs.texts.items() if name in names}
    read = read_rows(path, names, reading, levels=levels, formats=formats, labels=groups)
    notes = [{"code": "file_layout", "message": note} for note in read.notes]
    if varying is None:
        return as_inputs(read.columns, inputs), read.labels, notes
    labels = {varying: [NEW] * read.total} | read.labels
    return as_inputs(read.columns | {varying: np.zeros(read.total)}, inputs), labels, notes


def _require_rows(file: str, whole: NDArray[np.bool_], *, every: bool) -> None:
    """Refuse a file unless some row, or `every` row, is `whole`."""
    if not whole.any():
        raise InputError(f"{file} has no complete row. Fill in the inputs.")
    if every and not whole.all():
        raise InputError(
            f"{file}, data row {whole.argmin() + 1} lacks an input, and the "
            "simulator's rows depend on each other. Fill it in."
        )


def main(arguments: argparse.Namespace) -> int:
    """Print or write a row for each point. A point with a missing input gets empty cells."""
    notes: list[dict[str, str]] = []
    labels: dict[str, Any] = {}
    with progress():
        predictor = read_result(Path(arguments.folder)).require_fitted().predictor
        inputs, responses = predictor.layout.own_inputs, predictor.layout.responses
        if bool(inputs.names) != bool(arguments.points):
            wanted = f"a table with the columns {', '.join(inputs.names)}"
            raise InputError(f"This run predicts from {wanted if inputs.names else 'no points'}.")
        x, series = np.empty((1, 0)), predictor.layout.series
        if inputs.names:
            x, labels, notes = _read_points(arguments, predictor.layout)
        whole = np.asarray(~np.isnan(x).any(axis=1))
        _require_rows(arguments.points, whole, every=bool(series))
        try:
            # A measured point fills incomplete rows, so that messages number rows as the file does.
            filled = np.where(whole[:, None], x, predictor.measured[0])
            pairs = zip(inputs.variables, filled.T, strict=True)
            table = {v.name: [*map(v.show, at)] if v.labels else at for v, at in pairs} | labels
            prediction = predictor.predict(table or None, arguments.target, arguments.level)
        except InputError as error:
            raise InputError(f"{arguments.points or arguments.folder}: {error}") from None
    warnings = notes + prediction.warnings
    if not whole.all():
        message = f"{(~whole).sum()} rows lack an input and have no prediction. Fill them in."
        warnings.append({"code": "dropped_rows", "message": message})
    columns: dict[str, Any] = labels | {
        v.name: [None if np.isnan(value) else _shown(v, value) for value in column]
        for v, column in zip(inputs.variables, x.T.tolist(), strict=True)
        if v.name not in labels
    }
    statistics = {
        "mean": prediction.mean,
        "lower": prediction.lower,
        "upper": prediction.upper,
        "sd": prediction.sd,
    }
    for j, response in enumerate(responses):
        for key, values in statistics.items():
            name = key if len(responses) == 1 and key not in inputs.names else f"{response}_{key}"
            columns[name] = np.where(whole, values.reshape(len(x), -1)[:, j], np.nan).tolist()
    for warning in warnings:
        print(f"Warning [{warning['code']}] {warning['message']}", file=sys.stderr)
    if arguments.json:
        record = {"target": arguments.target, "level": arguments.level, "columns": columns}
        text = json_text({**record, "warnings": warnings})
    else:
        text = csv_text(list(columns), zip(*columns.values(), strict=True))
    deliver(text, arguments.output)
    return 0


def _shown(variable: Variable, value: float) -> float | str:
    time = variable.time
    return time.date(value) if time and time.has_dates else variable.show(value)

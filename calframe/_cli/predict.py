"""`calframe predict`: from a run folder and a table of points to a table of predictions."""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

from calframe._base.errors import InputError
from calframe._base.files import write_new
from calframe._calibration.result import _plain, load
from calframe._cli.terminal import progress
from calframe._tables.csv_writer import csv_text
from calframe._tables.reader import read_columns


def forecast(arguments: argparse.Namespace) -> int:
    """Print or write a row for each point. A point with a missing input gets empty cells."""
    with progress():
        predictor = load(arguments.folder)._whole().predictor
        inputs, responses = predictor.layout.inputs, predictor.layout.responses
        if bool(inputs.names) != bool(arguments.points):
            wanted = f"a table with the columns {', '.join(inputs.names)}"
            raise InputError(f"This run predicts from {wanted if inputs.names else 'no points'}.")
        x = np.empty((1, 0))
        if inputs.names:
            reading = {key: getattr(arguments, key) for key in ("decimal", "encoding", "sheet")}
            x = read_columns(arguments.points, inputs.names, levels=inputs.texts, **reading)
        whole = np.asarray(~np.isnan(x).any(axis=1))
        if not whole.any():
            raise InputError(f"{arguments.points} has no complete row. Fill in the inputs.")
        try:
            # A measured point fills incomplete rows, so that messages number rows as the file does.
            filled = np.where(whole[:, None], x, predictor.corrections[0].x[0, : x.shape[1]])
            found = predictor.predict(filled, arguments.target, arguments.level)
        except InputError as error:
            raise InputError(f"{arguments.points or arguments.folder}: {error}") from None
    warnings = list(found.warnings)
    if not whole.all():
        message = f"{(~whole).sum()} rows lack an input and have no prediction. Fill them in."
        warnings.append({"code": "dropped_rows", "message": message})
    columns = {
        v.name: [None if np.isnan(value) else v.show(value) for value in column]
        for v, column in zip(inputs.variables, x.T.tolist(), strict=True)
    }
    for j, response in enumerate(responses):
        for key in ("mean", "lower", "upper", "sd"):
            name = key if len(responses) == 1 and key not in inputs.names else f"{response}_{key}"
            values = getattr(found, key).reshape(len(x), -1)[:, j]
            columns[name] = np.where(whole, values, np.nan).tolist()
    for warning in warnings:
        print(f"Warning [{warning['code']}] {warning['message']}", file=sys.stderr)
    if arguments.json:
        record = {"target": arguments.target, "level": arguments.level, "columns": columns}
        text = json.dumps(_plain({**record, "warnings": warnings}), indent=2) + "\n"
    else:
        text = csv_text(list(columns), zip(*columns.values(), strict=True))
    deliver(text, arguments.output)
    return 0


def deliver(text: str, output: Path | None) -> None:
    """Write `text` to a new file, or print it."""
    if output is None:
        print(text, end="")
    else:
        write_new(output, text)
        print(f"Wrote {output}", file=sys.stderr)

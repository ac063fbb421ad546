"""The pictures of Sobol indices and of a history match."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from calframe._data.variables import Space
from calframe._report.sheet import (
    MOST_PANELS,
    Sheet,
    name_rows,
    scale_axis,
)
from calframe._report.style import BLUE, COLOURS, INK, ORANGE, styled

# The pairs that are drawn: all those of six parameters. Chosen.
_MOST_PAIRS = 15
_KINDS = ("first", "alone", BLUE, -0.18), ("total", "in all", ORANGE, 0.18)


@styled()
def draw_screening(name: str, record: Mapping[str, Any], space: Space) -> dict[str, Sheet]:
    if name == "sensitivity":
        drawn = {"indices": _bars(record), "along": _along(record)}
    else:
        drawn = {"pairs": _pairs(record, space)}
    return {key: sheet for key, sheet in drawn.items() if sheet is not None}


def _bars(record: Mapping[str, Any]) -> Sheet | None:
    responses = list(record["total"])[:MOST_PANELS]
    names, key = list(record["total"][responses[0]]), {}
    caption = "Each parameter's share of the variance, with its 95% interval."
    sheet = Sheet.of(len(responses), "Indices", caption, rows=names, row_height=0.34, title=1)
    for response in responses:
        axes = sheet.panel("share of the variance", "", f"The indices for {response}", response)
        for kind, label, colour, shift in _KINDS:
            rows = np.arange(len(names)) + shift
            key[label] = axes.barh(rows, [*record[kind][response].values()], 0.34, color=colour)
            low, high = np.transpose([*record[f"{kind}_interval"][response].values()])
            axes.hlines(rows, low, high, INK)
        axes.set_xlim(0, 1)
        name_rows(axes, names)
    sheet.key(key)
    return sheet


def _along(record: Mapping[str, Any]) -> Sheet | None:
    panels = [
        (response, name, x, len(indices["x"]) == 1)
        for response, indices in record["along"].items()
        for name, x in indices["x"].items()
        if len(set(x)) > 1 and not isinstance(x[0], str)
    ][:MOST_PANELS]
    if not panels:
        return None
    totals = record["total"]
    names = sorted(totals[panels[0][0]], key=lambda k: -max(total[k] for total in totals.values()))
    caption = "The total index at each setting of the inputs, for the parameters that matter most."
    sheet, key = Sheet.of(len(panels), "Along the inputs", caption, title=1), {}
    for response, name, x, alone in panels:
        indices, words = record["along"][response], f"Total indices for {response} along {name}"
        axes = sheet.panel(name, "total index", words, response)
        rows = np.array([i for i in np.argsort(x) if indices["sd"][i] > 0], int)
        for parameter, colour in zip(names, COLOURS, strict=False):
            y, line = np.take(indices["total"][parameter], rows), "-" if alone else ""
            key[parameter] = axes.plot(np.take(x, rows), y, f".{line}", color=colour)[0]
        axes.set_ylim(-0.03, 1.03)
    sheet.key(key)
    return sheet


def _pairs(record: Mapping[str, Any], space: Space) -> Sheet | None:
    points = record["points"]
    if not (variables := [v for v in space.variables if v.low < v.high and v.name in points]):
        return None
    values = {
        v.name: np.array([v.labels.index(value) if v.labels else value for value in points[v.name]])
        for v in variables
    }
    pairs = list(combinations(variables, 2))
    caption = "Values that are not ruled out, spread evenly over what is left."
    if len(pairs) > _MOST_PAIRS:
        caption += f" These are the {_MOST_PAIRS} most correlated of {len(pairs)} pairs."
        with np.errstate(all="ignore"):
            ties = [np.corrcoef([values[v.name] for v in pair])[0, 1] for pair in pairs]
        pairs = [pairs[i] for i in np.argsort(-np.abs(ties))[:_MOST_PAIRS]]
    sheet = Sheet.of(len(pairs) or 1, "What is left", caption, key=0)
    for x, y in pairs:
        axes = sheet.panel(x.name, y.name, f"The values of {y.name} and {x.name} that are left")
        axes.plot(values[x.name], values[y.name], "o", color=BLUE, markersize=3, mew=0, alpha=0.4)
        scale_axis(axes.xaxis, x, values[x.name])
        scale_axis(axes.yaxis, y, values[y.name])
    if not pairs:
        left = values[name := variables[0].name]
        axes = sheet.panel(name, "values", f"The values of {name} that are left")
        axes.hist(left, 30, color=BLUE)
        scale_axis(axes.xaxis, variables[0], left)
    return sheet

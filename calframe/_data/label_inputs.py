"""Makes inputs with levels of the columns that parameters' `per` or `random` names."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from calframe._base.errors import InputError
from calframe._base.text import in_words, natural_order
from calframe._data.columns import cells_of, column_of, is_table, numbers, texts_of
from calframe._data.declarations import given_for, named
from calframe._data.given import Data
from calframe._data.labelling import NEW, Labelling
from calframe._data.labels import respelt, spellings
from calframe._tables.cells import is_number
from calframe._tables.names import TextLevels

_FEWEST_GROUPS = 3


def with_parameters(data: Data, given: object) -> Data:
    """The data, told which of the study's parameters go by labels."""
    entries = named("parameters", given)
    per, random = given_for("per", entries), given_for("random", entries)
    if both := per.keys() & random.keys():
        raise InputError(f"parameters.{min(both)} has both `per` and `random`. Keep one.")
    return replace(data, parameters=tuple(dict(entries)), per=per | random, random=tuple(random))


def with_label_inputs(data: Data, inputs: Any) -> tuple[Data, dict[str, Any], list[str]]:
    """The data, the `inputs` with those columns last unless they are listed, and what to say."""
    listed = dict.fromkeys(inputs) if isinstance(inputs, list | tuple) else inputs
    entries, notes = dict(named("inputs", listed)) if listed else {}, []
    columns = {str(k): cells_of(data.x, str(k)) for k in data.x} if is_table(data.x) else {}
    for parameter, name in data.per.items():
        if name not in columns:
            among = f"Choose from: {', '.join(columns)}." if columns else "Give x as a data frame."
            key = f"parameters.{parameter}.{'random' if parameter in data.random else 'per'}"
            raise InputError(f"{key} is {name!r}, which is no column. {among}")
    if len(grouping := {data.per[name] for name in data.random}) > 1 or grouping & set(entries):
        raise InputError(
            f"The random parameters name {in_words(sorted(grouping))}. They must share one column, "
            "which is not among the `inputs`, as a new group has no value there."
        )
    for name in dict.fromkeys(data.per.values()):
        keys = entries.get(name) or {}
        if not isinstance(keys, Mapping) or set(keys) - {"levels"}:
            raise InputError(
                f"inputs.{name} labels a parameter's values, so it takes only `levels`. Remove "
                "its other keys."
            )
        if keys:
            continue
        texts = texts_of(columns[name])
        if name in entries and all(map(is_number, filter(None, texts))):
            values = column_of(columns, name)
            entries[name] = {"levels": sorted(set(values[values == values].tolist()))}
            continue
        spelling = spellings(list(filter(None, texts)))
        if not spelling:
            raise InputError(f"{data.source}: the column {name!r} has no label. Fill it in.")
        columns[name] = [spelling.get(text) for text in texts]
        labels = sorted(set(spelling.values()), key=natural_order)
        if name in grouping and len(labels) < _FEWEST_GROUPS:
            raise InputError(
                f"{data.source}: a spread needs at least {_FEWEST_GROUPS} groups, and {name!r} has "
                f"{len(labels)}. Use `per` in the place of `random`."
            )
        entries[name] = {"levels": [*labels, NEW] if name in grouping else labels}
        notes += respelt(name, spelling)
    return replace(data, x=columns), entries, notes


def with_labels_read(x: Any, labelling: Labelling | None) -> Any:
    """Points to predict at, as a table with their labels as text.

    Wherever they name no group that was measured, they are of a new one.
    """
    if labelling is None or x is None:
        return x
    inputs, random = labelling.inputs, labelling.random_column
    if not is_table(x):
        names = [name for name in inputs.names if name != random]
        points = numbers(x, "x")
        if (points.shape[1:] or (1,)) != (len(names),):
            raise InputError(f"Give the points as a table with the columns {list(inputs.names)}.")
        x = dict(zip(names, points.reshape(-1, len(names)).T, strict=True))
    columns = {str(name): cells_of(x, str(name)) for name in x}
    for name in {*labelling.per.values()} & {*columns} & {*inputs.texts}:
        columns[name] = texts_of([columns[name]] if np.ndim(columns[name]) == 0 else columns[name])
    if random is not None:
        known, count = TextLevels(random, inputs.texts[random]), max(map(np.size, columns.values()))
        labels = columns.get(random, [NEW] * count)
        columns[random] = [label if known.matches(label) else NEW for label in labels]
    return columns

"""Write a study and a placeholder model from the columns of a file of measurements."""

import keyword
import math
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from calframe._base.errors import InputError, log
from calframe._base.files import write_new
from calframe._cli.contents import Contents, read_contents
from calframe._cli.survey import Survey, survey
from calframe._registry.registry import Registry
from calframe._tables.reader import open_table, within_memory
from calframe._tables.reading import Reading

_STUDY = """\
# A first study of these measurements. It runs as it is: calframe run study.yaml
#
# 1. Check the response and the inputs, which were guessed from the file's columns.
# 2. Replace the placeholder in model.py by your simulator.
# 3. Replace the parameters by your simulator's, with bounds that make physical sense.
{body}
simulator:
  function: model.py:model
# estimator: bayes_ko        # for a posterior; the default, l2, gives an estimate and intervals
# design: {{runs: 60}}         # for a slow model: run it this often and use a surrogate
seed: 0
"""
_MODEL = '''\
"""The simulator of study.yaml."""

import numpy as np


def model(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """One value of the response for each row of x.

    x has a column per input and theta an entry per parameter, both in the study's order.
    """
{inputs}

    # PLACEHOLDER: linear in each input, about its mean. Replace it by your simulator, and change
    # the parameters in study.yaml to match.
{parameters}
    return (
{terms}
    )
'''


@dataclass(frozen=True)
class _Term:
    """One input of the placeholder, which adds `slope * (variable - centre)`."""

    column: str
    variable: str
    slope: str
    centre: float
    limit: float


def write_starter(
    data: Path, folder: Path, reading: Reading, response: str | None = None
) -> list[Path]:
    """Write study.yaml and model.py into `folder`, and return their paths.

    Parameters
    ----------
    data : Path
        The measurements; or a model that a plugin knows, which gets a study alone.
    folder : Path
        Made if need be. Nothing is written if it holds either file.
    response : str, optional
        The measured column. By default the last column of numbers that is not a noise column.
    reading : Reading
        The options given are written into the study.
    """
    study, model = folder / "study.yaml", folder / "model.py"
    text = Registry().hooks.calframe_starter(path=data, reference=_path_from(folder, data))
    for path in (study, model) if text is None else (study,):
        if os.path.lexists(path):
            raise InputError(f"{path} already exists. Choose a folder with --dir.")
    if text is not None:
        if reading.given() or response:
            raise InputError(f"{data} is a model, and these options describe data. Remove them.")
        write_new(study, text)
        return [study]
    with within_memory(data):
        contents, reading = _read(data, reading, response)
        roles = survey(contents)
    offset, bounds, terms = _placeholder(roles, data)
    parameters = {offset: bounds, **{term.slope: (-term.limit, term.limit) for term in terms}}
    for notice in roles.notices:
        log.warning("%s", notice)
    write_new(study, _study_text(roles, _path_from(folder, data), reading.given(), parameters))
    write_new(model, _model_text(roles, offset, terms))
    return [study, model]


def _read(data: Path, reading: Reading, response: str | None) -> tuple[Contents, Reading]:
    """The file's contents, and the `reading` with the options that the file turns out to need."""
    table = open_table(data, reading)
    if reading.last_row is None and (last := table.end([response] if response else [])):
        log.warning(
            "%s: another table seems to begin below row %d, so the study has last_row: %d. "
            "For the other one, give --header-row.",
            data,
            last,
            last,
        )
        reading = replace(reading, last_row=last)
        table = open_table(data, reading)
    contents = read_contents(table, str(data), response, reading.decimal)
    if codes := contents.missing_codes():
        log.warning(
            "%s: instruments write %s for no value, so the study lists that in data.missing. "
            "Remove it there if it is real.",
            data,
            " and ".join(map(_value, codes)),
        )
        reading = reading.also_missing(codes)
        contents = read_contents(open_table(data, reading), str(data), response, reading.decimal)
    return contents, reading


def _placeholder(roles: Survey, data: Path) -> tuple[str, tuple[float, float], list[_Term]]:
    """The offset's name and bounds, and the terms, with room around the least-squares fit."""
    table = np.column_stack([roles.values[name] for name in (*roles.inputs, roles.response)])
    table = table[~np.isnan(table).any(axis=1)]
    if len(table) < 2:
        raise InputError(
            f"{data} has {len(table)} complete rows in the columns {', '.join(roles.values)}. "
            "Fill in the gaps, or remove the columns that have them."
        )
    x, y = table[:, :-1], table[:, -1]
    spans = np.array(
        [np.nanmax(roles.values[n]) - np.nanmin(roles.values[n]) for n in roles.inputs]
    )
    centres = [_rounded(mean, span) for mean, span in zip(x.mean(axis=0), spans, strict=True)]
    design = np.column_stack([np.ones(len(y)), (x - centres) / spans])
    level, *rises = np.linalg.lstsq(design, y, rcond=1e-6)[0]
    spread = float(np.ptp(y)) or abs(float(y[0])) or 1.0
    taken = {"x", "theta", "np", "model"}
    variables = [_identifier(name, taken) for name in roles.inputs]
    taken |= set(roles.values)
    terms = []
    for name, variable, centre, rise, span in zip(
        roles.inputs, variables, centres, rises, spans, strict=True
    ):
        slope = _identifier(f"slope_{variable}" if len(variables) > 1 else "slope", taken)
        limit = float(f"{5 * max(spread, abs(rise)) / span:.1g}")
        terms.append(_Term(name, variable, slope, centre, limit))
    bounds = _rounded(level - 3 * spread, spread), _rounded(level + 3 * spread, spread)
    return _identifier("offset", taken), bounds, terms


def _rounded(value: float, scale: float) -> float:
    """`value` to about a tenth of `scale`."""
    return round(float(value), 1 - math.floor(math.log10(scale)))


def _identifier(name: str, taken: set[str]) -> str:
    """A new Python name like `name`, of ASCII letters, digits and underscores only."""
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    stem = "_".join(re.findall("[A-Za-z0-9]+", letters))[:40]
    if not stem[:1].isalpha() or keyword.iskeyword(stem):
        stem = f"input_{stem}".rstrip("_")
    new, count = stem, 0
    while new in taken:
        count += 1
        new = f"{stem}_{count}"
    taken.add(new)
    return new


def _path_from(folder: Path, data: Path) -> str:
    target = data.parent.resolve() / data.name
    try:
        relative = Path(os.path.relpath(target, folder.resolve())).as_posix()
    except ValueError:  # another drive
        return target.as_posix()
    # A leading ~ would be taken for a home folder.
    return target.as_posix() if relative.startswith("~") else relative


def _study_text(
    roles: Survey,
    path: str,
    options: Mapping[str, Any],
    parameters: Mapping[str, tuple[float, float]],
) -> str:
    noise = _value(roles.noise) if roles.noise else "estimate"
    lines = [
        "data:",
        _noted(f"  path: {_value(path)}", "paths are relative to this file"),
        _noted(f"  response: {_value(roles.response)}", "the measured column"),
        _noted(f"  noise_sd: {noise}", "estimate, 0 for exact data, a number, or a column's name"),
        *(
            f"  {key}: {_list(v) if isinstance(v, list) else _value(v)}"
            for key, v in options.items()
        ),
        *(
            _noted(f"  columns: {{{_key(name)}: {_value(column)}}}", "the column with no name")
            for name, column in roles.columns.items()
        ),
        _noted("inputs:", "the columns of x, in the order the model receives them"),
    ]
    for name in roles.inputs:
        if name in roles.levels:
            entry = f"  {_key(name)}: {{levels: {_list(roles.levels[name])}}}"
            lines.append(_noted(entry, "the model receives the place in this list, from 0"))
        elif axis := roles.times.get(name):
            origin = f", origin: {_value(axis.origin)}" if axis.origin else ""
            form = f", format: {_value(axis.format)}" if axis.format else ""
            entry = f"  {_key(name)}: {{unit: {axis.unit}{origin}{form}}}"
            lines.append(_noted(entry, f"the model receives {axis}"))
        else:
            # Bounds would fix the domain to their box, whether or not the data fill it.
            lines.append(f"  {_key(name)}: {{}}")
    # repr keeps a name with a line break inside its comment.
    lines += [f"  # Left out: {name!r} ({reason})" for name, reason in roles.left_out.items()]
    if _is_series(roles):
        lines.append(
            _noted("rows: series", "the model gets every row in this order, measured or not")
        )
    lines.append(_noted("parameters:", "the entries of theta, in order; these are PLACEHOLDERS"))
    lines += [f"  {name}: {{bounds: {_list(ends)}}}" for name, ends in parameters.items()]
    return _STUDY.format(body="\n".join(lines))


def _is_series(roles: Survey) -> bool:
    """Whether the rows are a record in time, with every input known at each step."""
    whole = not any(np.isnan(roles.values[name]).any() for name in roles.inputs)
    return whole and any(np.all(np.diff(roles.values[name]) > 0) for name in roles.times)


def _model_text(roles: Survey, offset: str, terms: list[_Term]) -> str:
    inputs, parts = [], [offset]
    for index, term in enumerate(terms):
        places = [f"{i} is {text!r}" for i, text in enumerate(roles.levels.get(term.column, ()))]
        notes = places if term.column == term.variable else [f"the column {term.column!r}", *places]
        comment = f"  # {', '.join(notes)}" if notes else ""
        inputs.append(f"    {term.variable} = x[:, {index}]{comment}")
        shift = f"{'-' if term.centre > 0 else '+'} {_value(abs(term.centre))}"
        parts.append(
            f"+ {term.slope} * " + (f"({term.variable} {shift})" if term.centre else term.variable)
        )
    return _MODEL.format(
        inputs="\n".join(inputs),
        parameters=f"    {', '.join([offset, *(term.slope for term in terms)])} = theta",
        terms="\n".join(f"        {part}" for part in parts),
    )


def _noted(line: str, comment: str) -> str:
    return f"{line:<27}  # {comment}"


def _key(text: str) -> str:
    """YAML for exactly this text."""
    if re.fullmatch(r"[^\W\d][\w./-]*|\.\./[\w./-]+", text) and yaml.safe_load(text) == text:
        return text
    return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=math.inf).rstrip("\n")


def _value(value: str | float) -> str:
    """YAML that is exactly this value after Hydra has resolved it."""
    if not isinstance(value, str):
        return repr(float(value)).removesuffix(".0")
    # Hydra takes ??? for a value still to be given. The reader ignores the added space.
    text = "??? " if value == "???" else value
    return _key(re.sub(r"(\\*)\$\{", r"\1\1\\${", text))


def _list(values: Iterable[str | float]) -> str:
    return f"[{', '.join(map(_value, values))}]"

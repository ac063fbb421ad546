"""Finds the rows of a table that sum up other rows: means, totals and the like."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from calframe._base.arrays import Array
from calframe._tables.cells import is_number
from calframe._tables.names import TextLevels
from calframe._tables.text_layout import Header

_LABEL = re.compile(
    r" *((grand |sub-?)?totals?|sum(me|ma)?|gesamt|means?|mittel(wert)?|moyenne|average|avg|median"
    r"|st(andar)?d?\.? ?(dev(iation)?|err(or)?)?|s\.?[de]\.?m?|variance|count|min(imum)?"
    r"|max(imum)?)[.: ]*(\(.*\))? *$",
    re.IGNORECASE,
)
# The limits below are chosen. With more such labels than this, they name settings.
_MOST_TRIED = 200
# The fewest rows in which a summary is looked for, with a label and without one.
_FEWEST_LABELLED, _FEWEST_UNLABELLED = 4, 6
# How far a total with no label, and a statistic with one, may be from the computed value.
_TOTAL_TOLERANCE, _STATISTIC_TOLERANCE = 1e-4, 0.005


def summary_rows(
    flat: Sequence[str], width: int, header: Header, levels: Mapping[str, TextLevels]
) -> list[int]:
    """The places of such rows among the cells `flat`.

    A label alone could name a setting, so the row's numbers must also be those of the rows above.
    """
    count, wanted = len(flat) // width, {index: name for name, (index,) in header.columns.items()}
    numeric = [index for index, name in wanted.items() if name not in levels or not levels[name]]
    labelled: set[int] = set()
    for index in range(width if count >= _FEWEST_LABELLED else 0):
        if not (index in wanted and levels.get(wanted[index])):
            column = flat[index::width]
            if not is_number(column[-1].strip()) or not is_number(column[0].strip()):
                labels = {cell for cell in set(column) if _LABEL.match(cell)}
                labelled |= (
                    {row for row, cell in enumerate(column) if cell in labels} if labels else set()
                )
    unlabelled = (
        count >= _FEWEST_UNLABELLED
        and len(numeric) > 1
        and not any(flat[-width + i].strip() for i in range(width) if i not in numeric)
    )
    if not numeric or len(labelled) > min(_MOST_TRIED, count // 2) or not (labelled or unlabelled):
        return []
    if not labelled and not _may_be_total([flat[index::width] for index in numeric]):
        return []
    table = np.array([[_number(cell) for cell in flat[index::width]] for index in numeric]).T
    if not labelled:
        return [count - 1] if _ends_in_total(table) else []
    plain = np.array([row not in labelled for row in range(count)])
    summaries, start, end = [], 0, 0
    for row in sorted(labelled):
        if row and plain[row - 1]:
            start, end = next((r + 1 for r in range(row - 1, -1, -1) if not plain[r]), 0), row
        cells = [flat[row * width + index] for index in numeric]
        if any(_sums_up(table[row], cells, rows) for rows in (table[start:end], table[plain])):
            summaries.append(row)
    return summaries


def _ends_in_total(table: Array) -> bool:
    totals = np.nansum(table[:-1], axis=0)
    stands_out = np.all(np.abs(totals) > 2 * np.nanmax(np.abs(table[:-1]), axis=0))
    return bool(stands_out and np.allclose(table[-1], totals, rtol=_TOTAL_TOLERANCE, atol=0))


def _may_be_total(columns: list[Sequence[str]]) -> bool:
    """A cheap look at the last few rows, which spares converting them all."""
    return all(
        abs(_number(column[-1])) > 2 * max(abs(_number(c)) for c in column[-3:-1])
        for column in columns
    )


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _sums_up(values: Array, cells: list[str], rows: Array) -> bool:
    """Whether each number is one and the same statistic of its column, to the digits shown."""
    given = np.isfinite(values) & (np.isfinite(rows).sum(axis=0) > 1)
    if not given.any():
        return False
    above = np.ma.masked_invalid(rows[:, given])
    sd, n = above.std(axis=0, ddof=1), above.count(axis=0)
    statistics = [
        above.sum(0),
        above.mean(0),
        np.ma.median(above, 0),
        above.min(0),
        above.max(0),
        above.std(0),
    ]
    statistics += [sd, sd**2, sd / np.sqrt(n), n]
    decimals = np.array([len(re.sub(r"^[^.,]*[.,]?|[eE].*", "", cell.strip())) for cell in cells])
    slack = 10.0 ** -decimals[given] + _STATISTIC_TOLERANCE * np.abs(values[given])
    return any(bool(np.all(np.abs(each - values[given]) <= slack)) for each in statistics)

"""Dates that are written as plain numbers: 20240131, or Excel's count of days."""

from contextlib import suppress
from datetime import datetime

import numpy as np

from calframe._base.arrays import Array
from calframe._tables.times import EXCEL_ZERO

# By the number of digits.
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Chosen: the years in which measurements are dated, in each of the two forms.
_COMPACT_YEARS, _SERIAL_YEARS = (1800, 2100), (1950, 2100)


def compact_format(values: Array) -> str | None:
    """The format under which each of the numbers is a date such as 20240131, if there is one."""
    given = values[~np.isnan(values)]
    for digits, form in _COMPACT.items():
        low, high = (year * 10.0 ** (digits - 4) for year in _COMPACT_YEARS)
        if len(given) and low <= given.min() and given.max() < high and not np.any(given % 1):
            texts = [f"{value:.0f}" for value in np.unique(given)]
            with suppress(ValueError):
                if all(datetime.strptime(text, form).strftime(form) == text for text in texts):
                    return form
    return None


def may_be_serial(values: Array) -> bool:
    """Whether each of the numbers, as Excel counts days, is a likely date."""
    given = values[~np.isnan(values)]
    low, high = ((datetime(year, 1, 1) - EXCEL_ZERO).days for year in _SERIAL_YEARS)
    return bool(len(given) and low <= given.min() and given.max() < high)

"""Notices the numbers that instruments write where they have no value."""

from collections.abc import Iterator, Mapping

import numpy as np

from calframe._base.arrays import Array, Indices, Mask

_NINES = [float("9" * count + tail) for count in range(2, 10) for tail in ("", ".9", ".99")]
_CODES = np.array([*_NINES, 999.25, 6999, 7999, 8888, 32767, 32768, 65535, 2**31 - 1, 2**31])
# The limits below are chosen. No measurement is as large as this.
_HUGE = 1e20
# Fewer other values than this give no range to compare with.
_FEWEST_OTHERS = 3
# How many times the range of the other values a code lies from them, and a negative one.
_FAR, _FAR_IF_NEGATIVE = 5, 0.5
# A code at or below this, such as -999 or -9999, is rarely a value.
_PLAIN_CODE = -999


def coded_rows(column: Array) -> Mask:
    """Where the `column` holds such a code, apart from all its other values."""
    coded = np.isin(np.abs(column).round(2), _CODES) | (np.abs(column) >= _HUGE)
    others = column[~coded & np.isfinite(column)]
    if not coded.any() or len(others) < _FEWEST_OTHERS:
        return np.zeros(len(column), bool)
    gaps = np.maximum(others.min() - column, column - others.max())
    plain = column <= _PLAIN_CODE
    if others.min() >= 0:
        reach = np.select([plain, column < 0], [0, _FAR_IF_NEGATIVE], _FAR)
    else:
        reach = np.where(plain, _FAR_IF_NEGATIVE, _FAR)
    return np.asarray(coded & (gaps > reach * np.ptp(others)))


def placeholders(
    source: str, columns: Mapping[str, Array], places: Indices
) -> Iterator[tuple[str, str]]:
    """A warning for each column that holds such a code."""
    for name, column in columns.items():
        if (far := coded_rows(column)).any():
            value = column[far][0]
            yield (
                "suspect_value",
                f"{source}, data row {places[far][0]}: {name} is {value:.10g} in "
                f"{np.sum(column == value)} of its rows, far from the rest, and instruments write "
                "that for no value. It was taken as real. If it is not, set "
                f"data.missing=[{value:.10g}], or make it NaN.",
            )

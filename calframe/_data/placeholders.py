"""Notices the numbers that instruments write where they have no value."""

from collections.abc import Iterator, Mapping

import numpy as np

from calframe._base.arrays import Array, Indices

_NINES = [float("9" * count + tail) for count in range(2, 10) for tail in ("", ".9", ".99")]
_CODES = np.array([*_NINES, 999.25, 6999, 7999, 8888, 32767, 32768, 65535, 2**31 - 1, 2**31])
_HUGE = 1e20


def placeholders(
    source: str, columns: Mapping[str, Array], places: Indices
) -> Iterator[tuple[str, str]]:
    """A warning for each column that holds such a code, far from all its other values."""
    for name, column in columns.items():
        coded = np.isin(np.abs(column).round(2), _CODES) | (np.abs(column) >= _HUGE)
        others = column[~coded & np.isfinite(column)]
        if not coded.any() or len(others) < 3:
            continue
        gaps = np.maximum(others.min() - column, column - others.max())
        # A negative code stands out sooner among values that are never negative.
        reach = np.where((column < 0) & (others.min() >= 0), 0.5, 5) * np.ptp(others)
        if (far := coded & (gaps > reach)).any():
            value = column[far][0]
            yield (
                "suspect_value",
                f"{source}, data row {places[far][0]}: {name} is {value:.10g} in "
                f"{np.sum(column == value)} of its rows, far from the rest, and instruments write "
                "that for no value. It was taken as real. If it is not, set "
                f"data.missing=[{value:.10g}], or make it NaN.",
            )

"""Times that a file stores as counts since a date."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe._base.arrays import Array

# Chosen: a count of units this long, in seconds, is not precise to under a millisecond.
_COARSE_STEP = 60


@dataclass(frozen=True)
class Clock:
    """Counts of `seconds` each since `zero`, which is None in a calendar with no real dates.

    `units` says the same in the file's words.
    """

    seconds: float
    zero: np.datetime64 | None
    units: str

    def times(self, counts: Array) -> NDArray[Any]:
        """The dates, or with no `zero` the durations. NaN becomes NaT."""
        micro = counts * (self.seconds * 1e6)
        micro = np.round(micro, -3) if self.seconds >= _COARSE_STEP else np.round(micro)
        with np.errstate(invalid="ignore"):
            durations = micro.astype("m8[us]")
        return durations if self.zero is None else np.asarray(self.zero + durations)


@dataclass(frozen=True, eq=False)
class CountedTimes:
    """A column of `counts` on a `clock`. As an array it is the counts."""

    counts: Array
    clock: Clock

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.counts, dtype=dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.counts)

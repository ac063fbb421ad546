"""One run of an FMU, as the study's process describes it to the FMU's."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Interface = Literal["model_exchange", "co_simulation"]

# The least number of steps in a run, unless a step is stated. Chosen.
LEAST_STEPS = 200
# Times count as equal within this share of the time since the start. Chosen to cover the rounding
# in an event time that an FMU adds up over 100,000 periods.
_SAME_TIME = 1e-11
# They also do within a few roundings of the time itself, which matters if the start is far from 0.
_ROUNDINGS = 8 * sys.float_info.epsilon


class Stopped(Exception):
    """The FMU ended the simulation before the last time that was asked for."""

    def __init__(self, time: float, wanted: float) -> None:
        super().__init__(f"it stopped at the time {time:g}, before {wanted:g}")


@dataclass(frozen=True)
class Slot:
    """A variable of the FMU, or with an `index` one entry of an array."""

    name: str
    index: tuple[int, ...] = ()

    def __str__(self) -> str:
        return f"{self.name}[{','.join(map(str, self.index))}]" if self.index else self.name


@dataclass(frozen=True, kw_only=True, eq=False)
class Experiment:
    """A run from `start` that reads the `outputs` at `times`, which rise and may repeat.

    Attributes
    ----------
    values : mapping
        What is set before the start.
    linear, held : mapping
        The forcing, with a value for each time. It is linear between them, or held until the next.
    """

    start: float
    times: Array
    step: float | None
    tolerance: float
    values: Mapping[Slot, Any]
    linear: Mapping[Slot, Sequence[float]]
    held: Mapping[Slot, Sequence[Any]]
    outputs: Sequence[Slot]

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.start)

    def resolution(self, time: Any) -> Any:
        """How far another time may lie from `time` and count as the same."""
        return _SAME_TIME * (time - self.start) + _ROUNDINGS * abs(time)

    def held_at(self, row: int) -> list[Any]:
        return [values[row] for values in self.held.values()]

    def linear_at(self, row: int) -> list[float]:
        return [values[row] for values in self.linear.values()]

    def linear_before(self, row: int, time: float) -> list[float]:
        """The linear forcing at a `time` on the way to `row`. Outside the rows it is constant."""
        if row == len(self.times):
            return self.linear_at(row - 1)
        if row == 0 or self.times[row] == self.times[row - 1]:
            return self.linear_at(max(row - 1, 0))
        share = float((time - self.times[row - 1]) / (self.times[row] - self.times[row - 1]))
        return [v[row - 1] + share * (v[row] - v[row - 1]) for v in self.linear.values()]


def communication_step(stated: float | None, span: float) -> float:
    """The `stated` step, or 1, 2 or 5 times a power of ten, so that round times lie on steps."""
    if stated:
        return stated
    longest = (span or 1) / LEAST_STEPS
    power = 10.0 ** math.floor(math.log10(longest))
    return power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= longest)

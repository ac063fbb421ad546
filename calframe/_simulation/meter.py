"""Counts the simulator's calls, limits them, and reports progress."""

import math
import time

from calframe._base.errors import log

# Seconds before the first report, and between later ones.
_FIRST_REPORT, _NEXT_REPORT = 1.0, 5.0


class CallsSpent(Exception):
    """The calls asked for would pass `search.max_calls`."""


class Meter:
    """The calls made so far.

    Attributes
    ----------
    jacobians : int
        The calls of the simulator's `jacobian`, which are counted apart and never limited.
    limit : float
        The count that searches must not pass.
    cost : int
        The calls that one θ takes: one for each series.
    reached : bool
        Whether the limit has cut some work short.
    best : float
        The least distance that the current search has seen.
    cause : str
        What the simulator last gave as the cause of a failure.
    """

    def __init__(self) -> None:
        self.calls, self.limit, self.reached, self.best = 0, math.inf, False, math.inf
        self.jacobians = 0
        self.cost, self._due, self.cause = 1, math.inf, ""

    def allow(self, calls: float) -> None:
        """Let searches make this many more calls."""
        self.limit, self.reached = self.calls + calls, False

    @property
    def left(self) -> float:
        """How many more θ are allowed."""
        return (self.limit - self.calls) / self.cost

    @property
    def unlimited(self) -> bool:
        return self.limit == math.inf

    def affords(self, thetas: float) -> bool:
        """Whether that many more θ are allowed. If not, the limit counts as reached."""
        self.reached |= (short := thetas > self.left)
        return not short

    def count(self, calls: int) -> None:
        self.calls += calls
        if (now := time.monotonic()) > self._due:
            best = f"; the least distance so far is {self.best:.6g}"
            log.info("%d simulator calls made%s", self.calls, best if self.best < math.inf else "")
            self._due = now + _NEXT_REPORT
        elif self._due == math.inf:
            self._due = now + _FIRST_REPORT

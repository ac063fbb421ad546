"""Local minimisation of ‖r(u)‖_p on the unit cube by trust-region Gauss-Newton steps.

A descent is a generator that asks for residuals and slopes, so `side_by_side` can serve the
queries of many at once. SciPy's solvers cannot do that. Nor does one of them serve every p, stay
in the basin that it starts in and step around NaN: see benchmarks/optimisers.py.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from calframe._base.arrays import Array
from calframe._linearisation.walls import Walls
from calframe._search.discrete_norm import p_norm
from calframe._search.step_models import proposer

# A first step of this share of the range seldom leaves the basin of a point that is already low.
FIRST_RADIUS = 0.03
# NaN within this distance is an edge, and not a step that was too long.
_BLOCKED = 1e-3
# The radius grows after a step that gains this share of its prediction, and shrinks below the
# other. These are the usual values of trust-region methods.
_GOOD_GAIN, _POOR_GAIN = 0.6, 0.25
# A step that removes less than this share of the distance suggests that the residuals stay large.
_SLOW = 0.2
# The steps over which a descent must gain. One that converges takes fewer to its last digit.
_PATIENCE = 20
T = TypeVar("T")


class Query(NamedTuple):
    """A descent wants the residuals at `u`, or else their `slopes`."""

    u: Array
    slopes: bool


Asking = Generator[Query, Array, T]
# Gives an answer for each of some descents, by their numbers and their points.
Server = Callable[[list[int], Array], Array]


@dataclass(frozen=True, kw_only=True)
class Rules:
    """What a descent minimises, and when it ends.

    Attributes
    ----------
    smoothing : float
        The kink of |r| at zero is rounded over this share of `residual_size`, which by default is
        the mean residual at the start.
    rounding : float
        The error in the distance that comes from subtracting nearly equal values.
    tolerance, offset : float
        It ends at a step that is shorter than `tolerance`, or that would change the residuals by
        less than the share `offset` (Bates and Watts, 1981).
    futile : float
        It ends once some tens of steps have together lowered the cost by under this share.
    radius : float
        The bound on the first step.
    halts : bool
        Whether it ends where even a short step meets NaN.
    """

    p: float = 2.0
    smoothing: float = 0.0
    residual_size: float | None = None
    rounding: float = 0.0
    tolerance: float
    offset: float = 0.0
    futile: float = 0.0
    iterations: int
    radius: float = FIRST_RADIUS
    halts: bool = False


class Descent(NamedTuple):
    """Where a descent ended, whether it converged, and its estimate of the Hessian's rest.

    `blocked` is the step that met NaN, if that is what ended it.
    """

    u: Array
    r: Array
    converged: bool
    hessian_correction: Array | None = None
    blocked: Array | None = None


class GaussNewton:
    """One descent from `u`.

    Gauss-Newton steps crawl where the residuals stay large. For p = 2, secant updates learn the
    rest of the Hessian, as `hessian_correction` times ‖r‖². It is used while it predicts the cost
    better than Gauss-Newton's model does (Dennis, Gay and Welsch, 1981).

    Parameters
    ----------
    walls : Walls, optional
        Steps slide along them.
    guide : (R, q) array, optional
        A first Jacobian, which Broyden's updates then correct. No slopes are asked for.
    embed : callable
        Turns its points into those of its queries.
    stop : callable, optional
        It ends early if this is true of an embedded point and its residuals.
    """

    def __init__(
        self,
        u: Array,
        rules: Rules,
        *,
        walls: Walls | None = None,
        hessian_correction: Array | None = None,
        guide: Array | None = None,
        embed: Callable[[Array], Array] = np.asarray,
        stop: Callable[[Array, Array], bool] | None = None,
    ) -> None:
        self.u, self._rules, self._walls, self._guide = u, rules, walls, guide
        self._embed, self._stop = embed, stop
        self._correction, self._corrects = hessian_correction, hessian_correction is not None
        self._radius, self._last_length, self._has_failed = rules.radius, math.inf, False
        self._kink = 0.0
        # The last step, with the slopes and the residuals that it was taken from.
        self._last: tuple[Array, Array, Array] | None = None
        self._blocked: Array | None = None

    def run(self) -> Asking[Descent]:
        rules = self._rules
        self.r = yield Query(self._embed(self.u), False)
        if not np.isfinite(self.r).all():
            return Descent(self.u, self.r, True)
        if rules.smoothing:
            self._kink = rules.smoothing * (rules.residual_size or float(np.abs(self.r).mean()))
        self._value = self._cost(self.r)
        values = deque([math.inf], _PATIENCE)
        for _ in range(rules.iterations):
            if not self._value:
                break
            if len(values) == _PATIENCE and values[0] - self._value < rules.futile * self._value:
                return Descent(self.u, self.r, True)
            values.append(self._value)
            if self._stop is not None and self._stop(self._embed(self.u), self.r):
                return Descent(self.u, self.r, False)
            if self._guide is None:
                slopes = yield Query(self._embed(self.u), True)
            else:
                slopes = self._guide = self._broyden(self._guide)
            self._learn_curvature(slopes)
            if (ended := (yield from self._step(slopes))) is not None:
                return ended
        return Descent(self.u, self.r, not self._value)

    def _cost(self, r: Array) -> float:
        return p_norm(np.hypot(r, self._kink) if self._kink else r, self._rules.p)

    def _step(self, slopes: Array) -> Asking[Descent | None]:
        """Take a step that gains, or return the end of the descent."""
        u, value, walls = self.u, self._value, self._walls
        correction = self._correction if self._corrects else None
        scaled = slopes / value, self.r / value, u, self._rules.p, self._kink / value
        propose = proposer(*scaled, correction, walls.planes(u) if walls else None)
        earlier, self._blocked = self._blocked, None
        while True:
            trial = np.minimum(np.maximum(u + propose(self._radius), 0), 1)
            trial = walls.restore(trial) if walls else trial
            step = trial - u
            length, change = math.sqrt(step @ step), slopes @ step
            if not self._is_worth_trying(length, change):
                blocked = earlier if self._blocked is None else self._blocked
                return Descent(u, self.r, True, correction, blocked)
            r = yield Query(self._embed(trial), False)
            reached = self._cost(r)
            if reached == math.inf:
                self._blocked = step
                if self._rules.halts and length < _BLOCKED:
                    return Descent(u, self.r, True, None, step)
            if self._accepts(value - reached, length):
                break
            self._radius, self._has_failed = min(length, self._radius) / 4, True
        self._adapt(step, length, value - reached, value - self._cost(self.r + change))
        self._last, self._last_length = (step, slopes, self.r), length
        self.u, self.r, self._value = trial, r, reached
        return None

    def _is_worth_trying(self, length: float, change: Array) -> bool:
        rules, r = self._rules, self.r
        if not min(length, 10 * self._radius) > rules.tolerance:
            return False
        # On a plateau a short step gains little, but a longer one may gain much.
        cramped = not self._has_failed and 0.9 * self._radius < length < 0.1
        if cramped or not rules.offset:
            return True
        with np.errstate(over="ignore"):
            gain = max(change @ change, -r @ change if rules.p == 2 else 0)
            return bool(gain > rules.offset**2 * (r @ r))

    @property
    def _rounding(self) -> float:
        return 1e-14 * self._value + self._rules.rounding

    def _accepts(self, gain: float, length: float) -> bool:
        # Near the minimum, changes in the cost are rounding; shrinking steps still improve u.
        shrinks = length < 0.5 * min(self._last_length, self._radius, 1e-6)
        return gain > 0 or (gain > -self._rounding and shrinks)

    def _adapt(self, step: Array, length: float, gain: float, predicted: float) -> None:
        """Choose the next model and radius, by how well the `gain` was `predicted`."""
        if self._correction is not None:
            corrected = predicted - self._value * float(step @ self._correction @ step) / 2
            plain, predicted = predicted, corrected if self._corrects else predicted
            if gain > 1e3 * self._rounding:
                self._corrects = abs(corrected - gain) < abs(plain - gain)
        elif self._rules.p == 2:
            self._corrects = gain < _SLOW * self._value
        if gain > _GOOD_GAIN * predicted:
            self._radius = max(self._radius, 2 * length)
        elif gain < _POOR_GAIN * predicted and predicted > self._rounding:
            self._radius = length / 2

    def _broyden(self, slopes: Array) -> Array:
        if self._last is None:
            return slopes
        step, _, before = self._last
        return slopes + np.outer(self.r - before - slopes @ step, step / (step @ step))

    def _learn_curvature(self, slopes: Array) -> None:
        """Update the correction, so that it explains how the Jacobian changed along the step."""
        # Over a shorter step, the change in the slopes would be their own error.
        shortest = max(10 * self._rules.tolerance, 1e-7)
        if self._rules.p != 2 or self._last is None or self._last_length <= shortest:
            return
        (step, old_slopes, old_r), value = self._last, self._value
        r, old_slopes = self.r / value, old_slopes / value
        gradient = r @ slopes / value
        wanted, change = gradient - r @ old_slopes, gradient - old_r @ old_slopes / value
        if not (along := change @ step) > 0:
            return
        correction = self._correction
        if correction is None:
            correction = np.zeros((len(step), len(step)))
        elif (claimed := abs(step @ correction @ step)) > (seen := abs(step @ wanted)):
            correction = correction * (seen / claimed)
        miss, change = wanted - correction @ step, change / along
        half = (miss - (miss @ step) / 2 * change)[:, None] * change
        self._correction = correction + half + half.T


def side_by_side(descents: Sequence[Asking[T]], residuals: Server, slopes: Server) -> list[T]:
    """What each of the `descents` returns. In each round, all queries of a kind are one batch."""
    outcomes: list[Any] = [None] * len(descents)
    # The points that are waiting for residuals, and for slopes, by the number of their descent.
    waiting: tuple[dict[int, Array], dict[int, Array]] = {}, {}

    def answer(number: int, reply: Any) -> None:
        try:
            query = descents[number].send(reply)
            waiting[query.slopes][number] = query.u
        except StopIteration as end:
            outcomes[number] = end.value

    for number in range(len(descents)):
        answer(number, None)
    while any(waiting):
        for queue, serve in zip(waiting, (residuals, slopes), strict=True):
            if queue:
                numbers, points = list(queue), np.array(list(queue.values()))
                queue.clear()
                for number, reply in zip(numbers, serve(numbers, points), strict=True):
                    answer(number, reply)
    return outcomes

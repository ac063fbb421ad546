"""The simulator as estimators see it: called directly, or through a surrogate of its runs."""

import logging
import time

import numpy as np

from calframe._calls import call_checked
from calframe._domain import Domain
from calframe._errors import InputError
from calframe._interfaces import Runs, Simulator, Surrogate
from calframe._kernels import Array
from calframe._observations import Observations
from calframe._variables import Space

_log = logging.getLogger("calframe")


class CheapModel:
    """Calls the simulator, counting calls and remembering where it failed."""

    def __init__(self, simulator: Simulator, space: Space) -> None:
        self.simulator, self.space = simulator, space
        self.calls = 0
        self.failures: list[Array] = []
        self._reported = time.monotonic()

    def __call__(self, x: Array, theta: Array) -> Array:
        self.calls += 1
        values = call_checked(
            self.simulator.evaluate,
            "The simulator",
            x,
            theta,
            at=lambda: f" at {self.space.format(theta)}",
        )
        if not np.isfinite(values).all():
            self.failures.append(theta)
        if time.monotonic() - self._reported > 5:
            self._reported = time.monotonic()
            _log.info("%d simulator calls made", self.calls)
        return values

    def run_design(self, domain: Domain, count: int, rng: np.random.Generator) -> Runs:
        """Exactly `count` runs on a space-filling Latin hypercube over the bounds of x and θ."""
        from scipy.stats import qmc

        joint = Space([*domain._space.variables, *self.space.variables])
        sampler = qmc.LatinHypercube(len(joint.names), rng=rng, optimization="random-cd")
        x, theta = np.hsplit(joint.fill(sampler.random(count)), [len(domain.names)])
        # With levels alone, points can repeat, and a repeated run tells nothing new.
        first = np.sort(np.unique(np.hstack([x, theta]), axis=0, return_index=True)[1])
        x, theta = x[first], theta[first]
        _log.info("Making %d simulator runs", len(x))
        y = np.array([self(x[i : i + 1], theta[i])[0] for i in range(len(x))])
        return Runs(x=x, theta=theta, y=y)


class Emulator:
    """A surrogate fitted to the finished runs over (x, θ)."""

    def __init__(
        self, runs: Runs, space: Space, surrogate: Surrogate, rng: np.random.Generator
    ) -> None:
        self.space = space
        finished = np.isfinite(np.column_stack([runs.x, runs.theta, runs.y])).all(axis=1)
        self.x, self.theta = runs.x[finished], runs.theta[finished]
        self.total, self.failed = len(runs.y), int((~finished).sum())
        needed = runs.x.shape[1] + runs.theta.shape[1] + 2
        if len(self.x) < needed:
            raise InputError(
                f"Only {len(self.x)} of {self.total} simulator runs have an output; a surrogate "
                f"needs at least {needed}, and about ten per variable to be good. Add runs."
            )
        for variable, column in zip(space.variables, self.theta.T, strict=True):
            if variable.log and column.min() <= 0:
                raise InputError(
                    f"A run has {variable.name}={column.min():g}, but its scale is log. "
                    "Remove that run, or use the linear scale."
                )
            if absent := set(variable.levels) - set(column.tolist()):
                raise InputError(
                    f"No finished run has {variable.name}={min(absent):g}. "
                    "Add runs there, or remove that level."
                )
            if not variable.levels and not np.ptp(column):
                raise InputError(
                    f"Every run has {variable.name}={column[0]:g}, so it cannot be calibrated. "
                    "Add runs that vary it, or remove it from parameters."
                )
        features = self.features(self.x, self.theta)
        self.data = Observations.pool(features, runs.y[finished], runs.noise_sd)
        _log.info("Fitting the surrogate to %d runs", len(self.x))
        self.fitted = surrogate.fit(self.data, rng)

    def features(self, x: Array, theta: Array) -> Array:
        """The surrogate's inputs: x, then θ with log scales applied."""
        columns = [x]
        for variable, value in zip(self.space.variables, np.atleast_2d(theta).T, strict=True):
            if len(variable.levels) > 2:
                # Rival codes have no order, so each gets an axis of its own.
                column = value[:, None] == np.array(variable.levels)
            else:
                column = (np.log(value) if variable.log else value)[:, None]
            columns.append(np.broadcast_to(column, (len(x), column.shape[1])))
        return np.hstack(columns)

    def __call__(self, x: Array, theta: Array) -> Array:
        return self.fitted.mean(self.features(x, theta))

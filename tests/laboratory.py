"""Calibrations on the designs that laboratories use, shared by the tests and the benchmarks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import qmc

import calframe
import problems


@dataclass(frozen=True)
class Case:
    """A `simulator`, right at `theta` unless a `truth` is given, measured at `x` with noise `sd`.

    `x` is an array, or a function of a random generator; then the inputs run from 0 to `end`.
    """

    simulator: Callable
    theta: list
    bounds: list
    x: object
    sd: float | list
    truth: Callable | None = None
    end: float = 1.0

    def reality(self, x):
        return self.truth(x) if self.truth else self.simulator(x, np.array(self.theta, float))

    def points(self, rng):
        x = np.asarray(self.x(rng) if callable(self.x) else self.x, float)
        return x.reshape(len(x), -1)

    @cached_property
    def box(self):
        x = self.points(np.random.default_rng(0))
        return [(0, self.end) if callable(self.x) else (min(c), max(c)) for c in x.T]

    @cached_property
    def star(self):
        """θ*, by SciPy's least squares on evenly spread points."""
        if not self.truth:
            return np.array(self.theta, float)
        unit = qmc.Sobol(len(self.box), rng=0).random(2**16)
        x = qmc.scale(unit, *np.transpose(self.box))
        y = self.truth(x)
        tight = {"xtol": 1e-13, "ftol": 1e-13, "gtol": 1e-13, "jac": "3-point"}
        return least_squares(lambda t: (self.simulator(x, t) - y).ravel(), self.theta, **tight).x

    def arguments(self, seed):
        """Those of `calibrate`, for one noisy experiment."""
        rng = np.random.default_rng([12, seed])
        y = self.reality(x := self.points(rng))
        return {
            "simulator": self.simulator,
            "x": x,
            "y": y + self.sd * rng.normal(size=y.shape),
            "weight": [1] * y.shape[1] if self.truth and y.ndim > 1 else None,
            "parameters": dict(zip("abcde", self.bounds, strict=False)),
            "inputs": {f"x{j + 1}": ends for j, ends in enumerate(self.box)},
            "seed": seed,
        }

    def repeat(self, seeds, **settings):
        """The errors and the intervals' widths (seeds, q), whether they cover, and the results."""
        results = [calframe.calibrate(**self.arguments(seed), **settings) for seed in seeds]
        low, high = np.moveaxis([list(result.interval.values()) for result in results], 2, 0)
        errors = np.array([list(result.theta.values()) for result in results]) - self.star
        return errors, high - low, (low <= self.star) & (self.star <= high), results


def saturation(x, t):
    return t[0] * x[:, 0] / (t[1] + x[:, 0])


def dose(x, t):
    return 100 / (1 + (t[0] / x[:, 0]) ** t[1])


def absorption(x, t):
    return 10 * t[0] / (t[0] - t[1]) * (np.exp(-t[1] * x[:, 0]) - np.exp(-t[0] * x[:, 0]))


def peak(x, t):
    return t[0] * np.exp(-(((x[:, 0] - 0.4) / t[1]) ** 2))


def five(x, t):
    curved = t[0] * np.sin(np.pi * x[:, 0] * x[:, 1]) + t[1] * (x[:, 2] - 0.5) ** 2
    return curved + x[:, 3:] @ [10, 5]


def front(x, t):
    return t[0] / (1 + np.exp(-(x[:, 0] - 0.2) / t[1]))


def logistic(x, t):
    return t[0] / (1 + np.exp(t[1] * (t[2] - x[:, 0])))


def power_law(x, t):
    return t[0] * x[:, 0] ** t[1]


def rate(x, t):
    return t[0] * np.exp(t[1] * (x[:, 0] - 1)) * (0.2 + x[:, 1]) ** t[2]


def plane(x, t):
    return t[0] + t[1] * x[:, 0] + t[2] * x[:, 1] * x[:, 2]


def chain(x, t):
    """A → B → C, with both reactions of first order."""
    a = 100 * np.exp(-t[0] * x[:, 0])
    b = t[0] / (t[1] - t[0]) * (a - 100 * np.exp(-t[1] * x[:, 0]))
    return np.column_stack([a, b, 100 - a - b])


def uniform(count, inputs=1, end=1.0, power=1.0):
    return lambda rng: end * rng.random((count, inputs)) ** power


DECAY = [(0.5, 4), (0.2, 5)]
DOUBLING = np.repeat(0.25 * 2.0 ** np.arange(8), 2)
FRONT = np.r_[np.linspace(0, 0.18, 8), np.linspace(0.185, 0.215, 16), np.linspace(0.23, 1, 16)]
HOURS = [0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24, 48]
HILL = [{"bounds": (1e-3, 1e3), "scale": "log"}, (0.3, 4)]
RATE = [(0.5, 10), (0, 5), (0, 3)]
STEPS = [0.3, 0.7, 1.2, 2, 2.7, 3.8, 5.6, 9]
RATES = [(0.31, 2), (0.01, 0.3)]
TURN = 2 * np.pi

RIGHT = {
    "saturation": Case(saturation, [10, 1.5], [(1, 50), (0.1, 20)], DOUBLING, 0.2),
    "dose": Case(dose, [1, 1.2], [(0.01, 50), (0.3, 4)], np.logspace(-2, 2, 13), 2),
    "absorption": Case(absorption, [1.5, 0.08], [(0.5, 5), (0.01, 0.4)], HOURS, 0.3),
    "peak": Case(peak, [1, 0.03], [(0.2, 3), (0.005, 0.2)], np.linspace(0, 1, 80), 0.08),
    "five_inputs": Case(
        five, [10, 20], [(2, 20), (5, 40)], np.random.default_rng(1).random((30, 5)), 0.5
    ),
    "seven_points": Case(problems.decay, [2, 1.3], DECAY, np.linspace(0, 2, 7), 0.05),
    "front": Case(front, [300, 0.003], [(200, 400), (0.001, 0.02)], FRONT, 0.5),
    "six_decades_1": Case(dose, [1, 1.2], HILL, np.logspace(-3, 3, 25), 2),
    "six_decades_30": Case(dose, [30, 1.2], HILL, np.logspace(-3, 3, 25), 2),
    "growth": Case(
        logistic, [5, 0.8, 6], [(1, 20), (0.1, 3), (0, 20)], [0, 2, 4, 5, 6, 7, 8, 10, 14, 28], 0.1
    ),
    "power_law": Case(power_law, [2, 0.6], [(0.1, 10), (0, 2)], np.geomspace(0.1, 100, 16), 0.3),
    "two_inputs": Case(rate, [3, 2, 0.7], RATE, uniform(25, 2, power=2), 0.05),
    "three_responses": Case(chain, [0.5, 0.2], RATES, STEPS, [0.3, 1, 3]),
}
WRONG = {
    "wave_random": Case(
        problems.wave,
        [-0.18],
        [(-1, 1)],
        uniform(51, end=TURN),
        0.1,
        lambda x: problems.wave_truth(x[:, 0]),
        TURN,
    ),
    "wave_crowded": Case(
        problems.wave,
        [-0.18],
        [(-1, 1)],
        uniform(51, end=TURN, power=2.5),
        1.0,
        lambda x: problems.wave_truth(x[:, 0]),
        TURN,
    ),
    "decay_random": Case(
        problems.decay,
        [2, 1.3],
        [(0.5, 4), (0.2, 3)],
        uniform(51, end=2),
        0.02,
        lambda x: problems.decay_truth(x[:, 0]),
        2,
    ),
    "inhibition": Case(
        saturation,
        [10, 1.5],
        [(1, 50), (0.1, 20)],
        DOUBLING,
        0.2,
        lambda x: 10 * x[:, 0] / (1.5 + x[:, 0] + x[:, 0] ** 2 / 100),
    ),
    "slight_drift": Case(
        problems.decay,
        [2, 1.3],
        DECAY,
        uniform(30, end=3, power=2),
        0.05,
        lambda x: 2 * np.exp(-1.3 * x[:, 0]) + 0.02 * x[:, 0],
        3,
    ),
    "kink": Case(
        power_law,
        [1, 0.7],
        [(0.1, 10), (0, 2)],
        uniform(40, power=1.5),
        0.02,
        lambda x: np.minimum(1.5 * x[:, 0], 0.6 + 0.3 * x[:, 0]),
    ),
    "interaction": Case(
        rate,
        [3, 2, 0.7],
        RATE,
        uniform(50, 2),
        0.03,
        lambda x: rate(x, [3, 2, 0.7]) + 0.3 * np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1]),
    ),
    "three_inputs": Case(
        plane,
        [1, 2, 1],
        [(-5, 5)] * 3,
        uniform(60, 3, power=1.5),
        0.05,
        lambda x: plane(x, [1, 2, 1]) + 0.5 * np.sin(3 * x[:, 0] + 2 * x[:, 2]),
    ),
    "one_of_five": Case(
        five,
        [10, 20],
        [(2, 20), (5, 40)],
        uniform(60, 5),
        0.2,
        lambda x: five(x, [10, 20]) + 2 * np.sin(5 * x[:, 3]),
    ),
    "responses_disagree": Case(
        chain,
        [0.5, 0.2],
        RATES,
        uniform(20, end=9),
        [0.3, 1, 1],
        lambda x: np.column_stack([chain(x, [0.55, 0.2])[:, 0], chain(x, [0.5, 0.2])[:, 1:]]),
        9,
    ),
}

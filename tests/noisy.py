"""Calibrations whose noise is not independent and normal, shared by the tests and a benchmark."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import calframe
import problems

CHECKS = {"correlated_noise", "unequal_noise", "outliers", "noise_mismatch", "duplicate_rows"}


@dataclass(frozen=True)
class Case:
    """A decay at `theta`, measured `count` times. `noise` is its model, and `code` its warning."""

    theta: list
    count: int
    measure: Callable
    noise: object
    code: str
    wrong: bool = False

    @property
    def star(self):
        return np.array(self.theta)

    def arguments(self, seed):
        x = np.linspace(0, 2, self.count)
        mean = problems.decay_truth(x) if self.wrong else problems.decay(x[:, None], self.theta)
        return {
            "simulator": problems.decay,
            "x": x,
            "y": self.measure(np.random.default_rng([14, seed]), mean),
            "parameters": {"a": (self.theta[0] / 4, 2 * self.theta[0]), "k": (0.2, 5)},
        }

    def repeat(self, seeds, **settings):
        """Whether each interval holds the truth (seeds, 2), and the results."""
        results = [calframe.calibrate(**self.arguments(seed), **settings) for seed in seeds]
        low, high = np.moveaxis([list(result.interval.values()) for result in results], 2, 0)
        return (low <= self.star) & (self.star <= high), results


class Tank(Case):
    """A store that is fed by rain and drains at the rate k, measured daily."""

    def arguments(self, seed):
        rng = np.random.default_rng([15, seed])
        data = pd.DataFrame({"t": np.arange(self.count), "rain": rng.exponential(3, self.count)})
        return {
            "simulator": tank,
            "x": data,
            "y": self.measure(rng, tank(data.rain, *self.theta)),
            "parameters": {"k": (0.01, 0.9), "gain": (0, 2)},
        }


def tank(rain, k, gain):
    return lfilter([k * gain], [1, k - 1], rain)


def codes(result):
    return {warning["code"] for warning in result.warnings}


def stays_normal(result):
    return result.diagnostics.get("noise", {}).get("name", "normal") == "normal"


def correlated(rng, mean):
    return mean + lfilter([0.03], [1, -0.8], rng.normal(size=len(mean) + 50))[50:]


def outliers(rng, mean):
    return mean + rng.normal(0, 0.03, len(mean)) + 0.75 * (rng.random(len(mean)) < 0.05)


def proportional(rng, mean):
    return mean * rng.normal(1, 0.1, len(mean))


def lognormal(rng, mean):
    return mean * rng.lognormal(0, 0.3, len(mean))


def drifting(rng, mean):
    return mean + lfilter([0.03], [1, -0.95], rng.normal(size=len(mean) + 200))[200:]


def together(rng, mean):
    """Factors whose logs are correlated, with a gross innovation now and then."""
    count = len(mean) + 50
    innovations = rng.normal(0, 0.05, count) * np.where(rng.random(count) < 0.05, 8, 1)
    return mean * np.exp(lfilter([1], [1, -0.7], innovations)[50:])


COMBINED = {"name": "combined", "spread": "lognormal", "correlation": True, "tails": "student"}
STAR = list(problems.DECAY_THETA)
CASES = {
    "correlated": Case([2, 1.3], 100, correlated, "correlated", "correlated_noise"),
    "outliers": Case([2, 1.3], 50, outliers, "student", "outliers"),
    "proportional": Case([2, 2.5], 50, proportional, "proportional", "unequal_noise"),
    "lognormal": Case([2, 2.5], 50, lognormal, "lognormal", "unequal_noise"),
    "counts": Case([30, 2.5], 40, lambda rng, mean: rng.poisson(mean), "poisson", "unequal_noise"),
    "together": Case([2, 1.3], 100, together, COMBINED, "correlated_noise"),
    "drift": Tank([0.1, 0.6], 300, drifting, "correlated", "correlated_noise"),
    "wrong_correlated": Case(STAR, 100, correlated, "correlated", "correlated_noise", True),
    "wrong_outliers": Case(STAR, 50, outliers, "student", "outliers", True),
    "wrong_proportional": Case(STAR, 50, proportional, "proportional", "unequal_noise", True),
}

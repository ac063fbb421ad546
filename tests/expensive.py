"""Ordinary models with generous bounds, for studies that can afford few runs."""

from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import odeint
from scipy.special import erfc

import calframe


@dataclass(frozen=True)
class Case:
    """A `function` f(t, θ), measured at 50 times `t` with noise of 2% of its range."""

    function: object
    truth: list
    bounds: list
    t: np.ndarray
    discrepancy: object = None
    logs: tuple = field(default=())

    def arguments(self, seed):
        clean = self.function(self.t, np.array(self.truth, float))
        y = clean + 0.02 * np.ptp(clean) * np.random.default_rng(seed).normal(size=len(self.t))
        parameters = {
            f"p{j}": {"bounds": pair, "scale": "log" if j in self.logs else "linear"}
            for j, pair in enumerate(self.bounds)
        }
        y = y + (self.discrepancy(self.t) if self.discrepancy else 0)
        return {"simulator": self, "x": self.t, "y": y, "parameters": parameters, "seed": seed}

    def __call__(self, x, theta):
        return self.function(x[:, 0], theta)

    def calibrate(self, seed, **keys):
        return calframe.calibrate(**self.arguments(seed) | keys)


def against(result, direct):
    """The worst error in standard errors, the worst ratio of widths, and whether it is held."""
    names = list(direct.theta)
    errors = [abs(result.theta[n] - direct.theta[n]) / direct.standard_error[n] for n in names]
    widths = [np.ptp(result.interval[n]) / np.ptp(direct.interval[n]) for n in names]
    held = all(result.interval[n][0] <= direct.theta[n] <= result.interval[n][1] for n in names)
    return float(np.nanmax(errors)), float(max(widths)), held


def decay(t, p):
    return p[0] * np.exp(-p[1] * t) + p[2]


def growth(t, p):
    return p[0] * np.exp(-p[1] * np.exp(-p[2] * t))


def epidemic(t, p):
    def rates(state, _):
        infections = p[0] * state[0] * state[1]
        return [-infections, infections - p[1] * state[1]]

    times, rows = np.unique(t, return_inverse=True)
    return odeint(rates, [1, p[2]], np.r_[0, times], rtol=1e-9, atol=1e-12)[1:, 1][rows]


def eight(t, p):
    return np.tanh(np.cos(np.pi * t[:, None] * np.arange(1, 9)) @ p)


def saturation(t, p):
    return p[0] * t / (p[1] + t)


def conduction(t, p):
    return p[0] * erfc(1 / np.sqrt(4 * p[1] * t))


def ringing(t, p):
    return p[0] * np.exp(-p[1] * t) * np.cos(p[2] * t)


def response(t, p):
    return p[0] + p[1] / (1 + np.exp(-p[3] * (t - p[2])))


def peak(t, p):
    return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] + p[4] * t


def layers(t, p):
    """The light left at each depth of a medium whose ten layers each absorb and emit."""
    shares = np.maximum(1 - np.abs(9 * t[:, None] - np.arange(10)), 0)
    return np.exp(shares @ p - 0.3 * t * p.mean())


def pools(t, p):
    return p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t)


def adsorption(t, p):
    return p[0] * (p[1] * t) ** p[2] / (1 + (p[1] * t) ** p[2])


def cooling(t, p):
    """A body that loses heat to a room at 290 K by convection and radiation."""

    def rate(temperature, _):
        return -p[1] * (temperature - 290) - p[2] * 1e-9 * (temperature**4 - 290**4)

    times, rows = np.unique(t, return_inverse=True)
    return odeint(rate, p[0], np.r_[0, times], rtol=1e-9, atol=1e-9)[1:, 0][rows]


def even(low, high):
    return np.linspace(low, high, 50)


CASES = {
    "decay": Case(decay, [2, 1.3, 0.5], [(0, 10), (0, 10), (-5, 5)], even(0, 5)),
    "growth": Case(growth, [10, 4, 0.5], [(3, 30), (1, 12), (0.1, 2)], even(0, 15)),
    "epidemic": Case(
        epidemic, [0.6, 0.2, 0.005], [(0.2, 2), (0.05, 0.6), (1e-3, 0.03)], even(0.5, 40)
    ),
    "eight": Case(eight, 1 / np.arange(1, 9), [(-1, 2)] * 8, even(0, 1)),
    "saturation": Case(saturation, [200, 0.8], [(10, 2000), (0.01, 100)], even(0.1, 10), logs=(1,)),
    "conduction": Case(conduction, [80, 0.4], [(0, 500), (0.02, 5)], even(0.2, 10)),
    "ringing": Case(ringing, [1.5, 0.4, 2.2], [(0, 5), (0, 2), (0.5, 4)], even(0, 5)),
    "response": Case(response, [1, 8, 4, 1.2], [(-5, 10), (0, 20), (0, 10), (0.2, 4)], even(0, 10)),
    "peak": Case(
        peak, [3, 4, 1, 1, 0.1], [(0, 10), (2, 8), (0.3, 3), (-3, 3), (-0.5, 0.5)], even(0, 10)
    ),
    "layers": Case(layers, 0.6 * np.sin(np.arange(10)), [(-2, 2)] * 10, even(0, 1)),
    "pools": Case(
        pools, [6, 3, 4, 0.3], [(0, 30), (1, 30), (0, 30), (0.01, 1)], even(0, 8), logs=(1, 3)
    ),
    "adsorption": Case(adsorption, [12, 0.5, 1.8], [(1, 100), (0.02, 5), (0.5, 4)], even(0.1, 12)),
    "cooling": Case(cooling, [900, 0.15, 0.8], [(400, 1500), (0, 1), (0, 5)], even(0.1, 15)),
    "wrong decay": Case(
        decay,
        [2, 1.3, 0.5],
        [(0, 10), (0, 10), (-5, 5)],
        5 * even(0, 1) ** 2,
        lambda t: 0.2 * np.sin(2 * t),
    ),
}

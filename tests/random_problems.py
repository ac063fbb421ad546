"""Calibrations whose model, misfit, design, size and noise are all drawn at random.

The design lives in unit coordinates z, in which the models are written. The user sees x, which is
z in other units, or on a logarithmic scale.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial import Delaunay
from scipy.stats import qmc

import calframe

# Each model, with the ranges that its true parameters are drawn from.
MODELS = {
    "decay": (lambda z, p: p[0] * np.exp(-p[1] * z) + p[2], [(1, 3), (2.5, 5), (0.5, 1)]),
    "saturation": (lambda z, p: p[0] * z / (p[1] + z), [(1, 3), (0.15, 0.6)]),
    "sigmoid": (
        lambda z, p: p[0] / (1 + np.exp(p[1] * (p[2] - z))),
        [(1, 3), (5, 9), (0.35, 0.6)],
    ),
    "power": (lambda z, p: p[0] * (z + 0.1) ** p[1], [(1, 3), (0.4, 1.8)]),
    "line": (lambda z, p: p[0] + p[1] * z, [(0.5, 2), (1, 3)]),
    "rise": (lambda z, p: p[0] * (1 - np.exp(-p[1] * z)), [(1, 3), (1.5, 4)]),
}


def _replicated(rng, least, most):
    return np.repeat(np.linspace(0, 1, rng.integers(least, most + 1)), rng.integers(3, 9))


def _curves(rng, n, jitter=0.0):
    settings = np.linspace(0, 1, rng.integers(2, 5))
    rows = [(z, s) for s in settings for z in np.linspace(0, rng.uniform(0.6, 1), max(n // 3, 10))]
    return np.array(rows) + np.array([0, jitter]) * rng.normal(size=(len(rows), 2))


def _together(rng, n):
    first = rng.random(n)
    return np.column_stack([first, 0.75 * first + 0.25 * rng.random(n)])


def _one_at_a_time(rng, n):
    line, fixed = np.linspace(0, 1, n // 2), np.full(n // 2, rng.uniform(0, 0.3))
    return np.vstack([np.column_stack([line, fixed]), np.column_stack([fixed, line])])


def _gap(rng, n):
    z = rng.random(n)
    return np.where(z < 0.5, 0.4 * z, 1 - 0.3 * (1 - z))


DESIGNS = {
    "even": lambda rng, n: np.linspace(0, 1, n),
    "random": lambda rng, n: rng.random(n),
    "crowded": lambda rng, n: rng.random(n) ** 2.5,
    "a gap": _gap,
    "4 or 5 settings": lambda rng, n: _replicated(rng, 4, 5),
    "6 to 9 settings": lambda rng, n: _replicated(rng, 6, 9),
    "decades": lambda rng, n: np.linspace(0, 1, n),
    "decades and a zero": lambda rng, n: _replicated(rng, 8, 12),
    "curves": _curves,
    "curves at drifting settings": lambda rng, n: _curves(rng, n, 0.005),
    "two inputs": lambda rng, n: rng.random((n, 2)),
    "inputs that move together": _together,
    "one input at a time": _one_at_a_time,
}
# The root mean square of the misfit, as a multiple of the noise.
MISFITS = {"right": (0, 0), "slight": (0.3, 1), "clear": (4, 12)}


@dataclass(frozen=True)
class Problem:
    """One problem of a class of `design`. If `boxed`, the user gives the inputs their bounds."""

    design: str
    misfit: str
    seed: int
    boxed: bool = False

    def __post_init__(self):
        rng = np.random.default_rng([list(DESIGNS).index(self.design), self.seed])
        z = DESIGNS[self.design](rng, round(np.exp(rng.uniform(np.log(20), np.log(120)))))
        z = z.reshape(len(z), -1)
        model, ranges = MODELS[rng.choice(list(MODELS))]
        ranges = [*ranges, (0.3, 1)][: len(ranges) + z.shape[1] - 1]
        theta = np.array([rng.uniform(*pair) for pair in ranges])
        drawn = {"z": z, "model": model, "theta": theta, "decades": rng.uniform(2.5, 6)}
        drawn |= {"unit": 10 ** rng.uniform(-2, 3, z.shape[1]), "kind": rng.integers(3)}
        drawn |= {"waves": rng.uniform(3, 9, z.shape[1]), "phase": rng.uniform(0, 2 * np.pi)}
        drawn |= {"place": rng.uniform(0.25, 0.75), "generous": 10 ** rng.uniform(0.7, 2)}
        vars(self).update(drawn)
        sd = np.ptp(self.curve(z, theta)) * 10 ** rng.uniform(-2.6, -1.6)
        size = sd * rng.uniform(*MISFITS[self.misfit])
        vars(self).update(sd=sd, size=size, noise=sd * rng.normal(size=len(z)))

    def curve(self, z, theta):
        return self.model(z[:, 0], theta) * (1 + theta[-1] * z[:, 1] if z.shape[1] > 1 else 1)

    def reality(self, z):
        """The model, and a wave, a bump or a kink of about the root mean square `size`."""
        away = z[:, 0] - self.place
        shapes = (
            np.sqrt(2) * np.sin(z @ self.waves + self.phase),
            2.7 * np.exp(-((away / 0.2) ** 2)),
            7 * np.abs(away),
        )
        return self.curve(z, self.theta) + self.size * shapes[self.kind]

    def to_x(self, z):
        if not self.design.startswith("decades"):
            return z * self.unit
        zero = self.design.endswith("zero")
        return self.unit * np.where(zero & (z == 0), 0, 10 ** (self.decades * z))

    def to_z(self, x):
        if not self.design.startswith("decades"):
            return x / self.unit
        return np.log10(np.maximum(x / self.unit, 1)) / self.decades

    @cached_property
    def x(self):
        return self.to_x(self.z)

    def calibrate(self, **keys):
        bounds = {f"p{j}": (0, self.generous * value) for j, value in enumerate(self.theta)}
        ends = [(min(column), max(column)) if self.boxed else None for column in self.x.T]
        return calframe.calibrate(
            lambda x, theta: self.curve(self.to_z(x), theta),
            self.x,
            self.reality(self.z) + self.noise,
            parameters=bounds,
            inputs={f"x{j}": pair for j, pair in enumerate(ends)},
            seed=self.seed,
            **keys,
        )

    def domain(self, result):
        """Even points on the Ω that the `result` names."""
        x, kind = np.unique(self.x, axis=0), result.to_dict()["domain"]
        if kind == "points":
            return x
        said, names = result.diagnostics["domain"], [f"x{j}" for j in range(x.shape[1])]
        logs, discrete = (np.isin(names, said[key]) for key in ("logarithmic", "discrete"))
        x = np.log(x, where=logs, out=x)
        unit = qmc.Sobol(int(np.sum(~discrete)), rng=0).random(2**13)
        free = qmc.scale(unit, x[:, ~discrete].min(axis=0), x[:, ~discrete].max(axis=0))
        parts = []
        for setting in np.unique(x[:, discrete], axis=0):
            seen, part = x[(x[:, discrete] == setting).all(axis=1)][:, ~discrete], free
            if kind == "hull" and seen.shape[1] == 1:
                part = free[(seen.min() <= free[:, 0]) & (free[:, 0] <= seen.max())]
            elif kind == "hull":
                part = free[Delaunay(seen / seen.std(0)).find_simplex(free / seen.std(0)) >= 0]
            parts.append(np.empty((len(part), x.shape[1])))
            parts[-1][:, discrete], parts[-1][:, ~discrete] = setting, part
        even = np.vstack(parts)
        return np.exp(even, where=logs, out=even)

    def star(self, result):
        """θ* on that Ω, by SciPy."""
        if not self.size:
            return self.theta
        z = self.to_z(self.domain(result))
        y, limits = self.reality(z), (0, self.generous * self.theta)
        starts = self.theta, np.clip(list(result.theta.values()), 1e-9, limits[1])
        fits = [
            least_squares(lambda theta: self.curve(z, theta) - y, start, bounds=limits, xtol=1e-12)
            for start in starts
        ]
        return min(fits, key=lambda fit: fit.cost).x

"""Kennedy and O'Hagan's likelihood for a stationary kernel, whose gradient is known.

The covariance is σ²(Φ + ηD), where D holds the relative noise variances. The settings are the
kernel's scales, unless they are given, and then η, if there is noise.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack

from calframe._algebra.covariance import Covariance, Dense, Diagonal
from calframe._algebra.gaussian import constant_terms
from calframe._base.arrays import EPS, Array
from calframe._base.errors import InputError, log
from calframe._data.noise import Noise, covariance_of
from calframe._likelihood.discrepancy_likelihood import (
    DiscrepancyLikelihood,
    DiscrepancyState,
    pooled_log_likelihood,
)
from calframe._likelihood.discrepancy_model import feature_names
from calframe._linearisation.lineariser import Lineariser
from calframe._search.basin import Basin
from calframe._search.objective import Objective
from calframe._search.search import Search
from calframe._surrogates.geometry import Geometry
from calframe._surrogates.kernels import Kernel

# Scales are multiples of 1 / (the input's range). Below this one, the kernel is flat over the data.
_LEAST_SCALE = 0.05
# The bounds of η, from rounding to a discrepancy that no data could show; and where it starts.
_RATIO_BOUNDS, _FIRST_RATIOS = (1e-14, 1e6), (1e-6, 1e-3, 0.1, 10)
_MOST_STARTS = 3
# Squares of larger distances would overflow.
_LARGEST_DISTANCE = 1e100


@dataclass(frozen=True, eq=False)
class KernelFit:
    """A discrepancy's `kernel`, its noise `ratio` η, the `nugget` ηD, and the minima of θ.

    `settings` are those that were fitted, as a result names them.
    """

    kernel: Kernel
    ratio: float = 0.0
    nugget: Covariance | None = None
    basins: Sequence[Basin] = ()
    settings: Mapping[str, float] | None = None


def kernel_covariance(kernel: Kernel, squared: Array, *nuggets: Covariance | None) -> Dense:
    """The kernel's matrix at these `squared` distances, plus the `nuggets`."""
    matrix = kernel.correlation(squared)
    for nugget in filter(None, nuggets):
        nugget.add_to(matrix)
    return Dense(matrix)


class _KernelLikelihood(DiscrepancyLikelihood):
    """`noise` is None if the target is taken as exact."""

    has_gradient, least_gain = True, 1e-6

    def __init__(
        self,
        lineariser: Lineariser,
        target: Array,
        noise: Noise | None,
        geometry: Geometry,
        kernel: Kernel,
    ) -> None:
        self.noise, self.geometry, self.kernel = noise, geometry, kernel
        self.n, self.d = geometry.unit.shape
        self.options = {"ftol": 1e-11, "gtol": 1e-5, "maxfun": 150, "maxls": 8}
        # At this scale the kernel has died out between neighbours.
        self._finest = 5 * self.n ** (1 / max(self.d, 1)) + 5
        bounds = [] if kernel.fixed else [(_LEAST_SCALE, self._finest)] * self.d
        bounds += [_RATIO_BOUNDS] if noise else []
        super().__init__(lineariser, geometry.x, target, np.log(bounds).reshape(-1, 2))
        # It keeps the likelihood smooth where Φ is singular to rounding; the final fit omits it.
        self._ridge = Diagonal(np.full(self.n, 4 * self.n * EPS))
        self._least_squares = (EPS * float(np.linalg.norm(target))) ** 2 + 1e-300

    def scales(self, logs: Array) -> Array:
        return self.geometry.scales(self.kernel) if self.kernel.fixed else np.exp(logs[: self.d])

    def ratio(self, logs: Array) -> float:
        return math.exp(logs[-1]) if self.noise else 0.0

    def nugget(self, logs: Array) -> Covariance | None:
        if not self.noise:
            return None
        return covariance_of(self.noise, self.ratio(logs) * self.noise.relative)

    def state(self, logs: Array, basin: Basin) -> DiscrepancyState:
        squared = self.geometry.squared(self.scales(logs))
        covariance = kernel_covariance(self.kernel, squared, self.nugget(logs), self._ridge)
        return DiscrepancyState(logs, covariance, basin)

    def _likelihood(self, state: DiscrepancyState, squares: float) -> tuple[float, float]:
        """The log-likelihood, and σ²: tied to η by known noise, or else the likeliest."""
        noise, ratio = self.noise or _NO_NOISE, self.ratio(state.logs)
        variance = noise.level / ratio if noise.level else None
        terms = squares + self._least_squares, state.covariance.log_determinant, self.n
        value, squares = pooled_log_likelihood(noise, *terms, ratio, variance)
        return float(value), variance or squares / (self.n + noise.repeats)

    def log_likelihood(self, state: DiscrepancyState, squares: float) -> float:
        return self._likelihood(state, squares)[0]

    def settings(self, state: DiscrepancyState, basin: Basin) -> dict[str, float]:
        """With the log-likelihood less its constant, as for any other discrepancy."""
        squares = self.objective(state).distance(basin.levels, basin.u) ** 2
        (value, variance), noise = self._likelihood(state, squares), self.noise or _NO_NOISE
        names = [] if self.kernel.fixed else feature_names(self.geometry.inputs)
        settings = {
            f"scale[{name}]": math.exp(log) for name, log in zip(names, state.logs, strict=False)
        }
        if self.noise:
            settings["ratio"] = self.ratio(state.logs) ** -0.5
        constant = constant_terms(self.n + noise.repeats, sized=bool(noise.level))
        return settings | {"sd": math.sqrt(variance), "log_likelihood": value - constant}

    def gradient(self, state: DiscrepancyState, white: Array) -> Array:
        covariance = state.covariance
        assert isinstance(covariance, Dense)
        squares, logs, parts = float(white @ white), state.logs, []
        variance, alpha = self._likelihood(state, squares)[1], covariance.pull_back(white)
        # Only one triangle of the inverse is filled, so it counts twice off the diagonal.
        inverse = lapack.dpotri(covariance.factor, lower=1)[0].T
        weights = 2 * inverse - np.outer(alpha, alpha / variance)
        weights.flat[:: self.n + 1] -= inverse.diagonal()
        if not self.kernel.fixed:
            scales = self.scales(logs)
            sloped = weights * self.kernel.slope(self.geometry.squared(scales))
            for column in (self.geometry.unit * scales).T:
                parts.append(np.vdot(sloped, (column[:, None] - column) ** 2))
        if (noise := self.noise) and (nugget := self.nugget(logs)):
            if nugget.correlated:
                part = np.vdot(weights, nugget.matrix())
            else:
                part = weights.diagonal() @ nugget.variances
            if noise.level:
                part += squares / variance - self.n
            else:
                part += noise.repeats - noise.scatter / self.ratio(logs) / variance
            parts.append(part / 2)
        return np.array(parts)

    def starts(self, basins: list[Basin]) -> list[tuple[DiscrepancyState, Basin]]:
        """The peaks of the likelihood on a grid of settings, each with the best of the `basins`."""
        axes = []
        if not self.kernel.fixed:
            scales = np.linspace(math.log(0.5), math.log(self._finest / 5), 4)
            axes.append([[scale] * self.d for scale in scales])
        if self.noise:
            axes.append([[math.log(ratio)] for ratio in _FIRST_RATIOS])
        grid = [np.concatenate(parts) for parts in product(*axes)]
        linear = [(basin, self.columns_at(basin)) for basin in basins]
        values, chosen = np.empty(len(grid)), []
        for i, logs in enumerate(grid):
            state = self.state(logs, basins[0])
            each = [self.profiled(state, *pair)[0] for pair in linear]
            values[i] = min(each)
            chosen.append(basins[int(np.argmin(each))])
        table = values.reshape([len(axis) for axis in axes])
        around = sliding_window_view(np.pad(table, 1, mode="edge"), (3,) * table.ndim)
        peaks = values <= around.reshape(len(values), -1).min(axis=1)
        # In several inputs the grid, whose scales are all alike, says less about where peaks are.
        ranked = [i for i in np.argsort(values, kind="stable") if peaks[i] or self.d > 1]
        return [(self.state(grid[i], chosen[i]), chosen[i]) for i in ranked[:_MOST_STARTS]]


_NO_NOISE = Noise(variance=np.zeros(1), known=True, counts=np.ones(1))


def fit_kernel(
    lineariser: Lineariser,
    target: Array,
    noise: Noise | None,
    search: Search,
    geometry: Geometry,
    kernel: Kernel,
) -> KernelFit:
    """The discrepancy's most likely kernel for the `target`, with a ratio if there is `noise`."""
    likelihood = _KernelLikelihood(lineariser, target, noise, geometry, kernel)
    if likelihood.n < 3 and likelihood.d:
        raise InputError(
            f"Estimating a kernel needs at least 3 distinct points, not {likelihood.n}. "
            "Add measurements, or use estimator=ols."
        )
    log.info("Estimating the discrepancy's kernel")
    plain = Objective.unweighted(lineariser, geometry.x, target)
    minima = [b for b in search.minima(plain, rough=True) if b.distance < _LARGEST_DISTANCE]
    if not minima:
        raise InputError("The simulator's output is far too large. Narrow the parameters' bounds.")
    state, basins = likelihood.maximise(search, minima)
    logs = state.logs
    fitted = kernel if kernel.fixed else kernel.with_scales(likelihood.scales(logs) / geometry.span)
    settings = likelihood.settings(state, basins[0])
    # With no noise, rounding shapes the norm, so its minima are not reused.
    minima = basins if noise else []
    return KernelFit(fitted, likelihood.ratio(logs), likelihood.nugget(logs), minima, settings)

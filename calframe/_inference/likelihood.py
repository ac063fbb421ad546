"""Kennedy and O'Hagan's likelihood, maximised over θ and the discrepancy's kernel together.

The pooled differences ε(θ) are normal with covariance σ²(Φ + ηD), where D holds the relative
noise variances. For any Φ and η the best θ is a least-squares solution, so the outer search is
over the kernel alone and its gradient need not follow θ.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress, product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack
from scipy.optimize import minimize

from calframe._base.arrays import EPS, Array
from calframe._base.errors import InputError, log
from calframe._inference.field_fit import FieldFit
from calframe._inference.setup import Setup
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.objective import Basin, Objective
from calframe._search.search import explore, scan_points
from calframe._simulation.model import Section
from calframe._surrogates.geometry import Geometry
from calframe._surrogates.kernels import Kernel, cholesky
from calframe._surrogates.kriging import whiten

# Scales are searched as multiples of 1 / (the input's range).
_LEAST_SCALE = 0.05


@dataclass(frozen=True, eq=False)
class KernelFit:
    """A discrepancy's `kernel`, its noise `ratio` η, the `diagonal` ηD, and the minima of θ."""

    kernel: Kernel
    ratio: float = 0.0
    diagonal: Array | float = 0.0
    basins: Sequence[Basin] = ()


def whitening(x: Array, factor: Array) -> DiscreteNorm:
    """The norm ‖L⁻¹f‖ at `x`."""
    return DiscreteNorm(points=x, residuals=partial(whiten, factor), exact=True)


class _CachedSection(Section):
    """A section that keeps its scans of Θ, which are asked for again under each kernel."""

    def __init__(self, inner: Section) -> None:
        self.inner, self.uncertain = inner, inner.uncertain
        self._scans: dict[bytes, Array] = {}

    def mean(self, thetas: Array) -> Array:
        if len(thetas) < 128:
            return self.inner.mean(thetas)
        if (key := thetas.tobytes()) not in self._scans:
            self._scans[key] = self.inner.mean(thetas)
        return self._scans[key]

    def slopes(self, thetas: Array) -> Array | None:
        return self.inner.slopes(thetas)


class _KOLikelihood:
    """The negative log-likelihood in h = (log scales if estimated, log η if there is noise)."""

    def __init__(
        self, setup: Setup, fit: FieldFit, geometry: Geometry, kernel: Kernel, noisy: bool
    ) -> None:
        self.geometry, self.kernel, self.noisy = geometry, kernel, noisy
        data, self.noise, self.space = setup.responses.pooled, fit.noise, setup.parameters
        self.n, self.d = geometry.unit.shape
        self.unit, self.section = geometry.unit, _CachedSection(setup.model.at(data.x))
        self.known = noisy and self.noise.level is not None
        self.relative = self.noise.relative
        self.repeats = self.noise.repeats if noisy else 0.0
        self.target = data.y if noisy or data.exact else fit.reality.mean(data.x)
        # Keeps the likelihood smooth where Φ is singular to rounding; the final fit omits it.
        self.ridge = 4 * self.n * EPS
        self.tiny = (EPS * float(np.linalg.norm(self.target))) ** 2 + 1e-300

    def scales(self, h: Array) -> Array:
        return self.geometry.scales(self.kernel) if self.kernel.fixed else np.exp(h[: self.d])

    def factorise(self, h: Array) -> tuple[Array, Array]:
        squared = self.geometry.squared(self.scales(h))
        matrix = self.kernel.correlation(squared)
        matrix.flat[:: self.n + 1] += self.ridge + self.eta(h) * self.relative
        return cholesky(matrix)[0], squared

    def eta(self, h: Array) -> float:
        return math.exp(h[-1]) if self.noisy else 0.0

    def variance(self, h: Array, squares: float) -> float:
        """σ², which known noise ties to η and which otherwise has a closed form."""
        if self.known:
            return (self.noise.level or 0.0) / self.eta(h)
        within = self.noise.scatter / self.eta(h) if self.repeats else 0.0
        return (squares + within + self.tiny) / (self.n + self.repeats)

    def value(self, h: Array, factor: Array, squares: float) -> float:
        variance = self.variance(h, squares)
        fit = squares / variance if self.known else self.repeats * h[-1]
        size = (self.n + self.repeats) * math.log(variance)
        return float((fit + size) / 2 + np.log(np.diag(factor)).sum())

    def objective(self, factor: Array) -> Objective:
        norm = whitening(self.geometry.x, factor)
        return Objective(self.space, norm, self.target, self.section, batches=True)

    def gradient(self, h: Array, factor: Array, squared: Array, white: Array) -> Array:
        squares = float(white @ white)
        variance = self.variance(h, squares)
        alpha = whiten(factor, white, transposed=True)
        inverse = lapack.dpotri(factor, lower=1)[0]
        # Only one triangle is filled; the slopes' matrices are symmetric, with a zero diagonal.
        diagonal = inverse.diagonal() - alpha**2 / variance
        weights = 2 * inverse.T - np.outer(alpha, alpha / variance)
        parts = []
        if not self.kernel.fixed:
            sloped = weights * self.kernel.slope(squared)
            for column in (self.unit * self.scales(h)).T:
                parts.append(np.vdot(sloped, (column[:, None] - column) ** 2))
        if self.noisy:
            part = self.eta(h) * (diagonal @ self.relative)
            if self.known:
                part += squares / variance - self.n
            elif self.repeats:
                part += self.repeats - self.noise.scatter / self.eta(h) / variance
            parts.append(part / 2)
        return np.array(parts)

    def maximise(self, h: Array, basin: Basin, bounds: list) -> tuple[float, Array, Basin]:
        """The local maximum of the likelihood from `h` and `basin`."""
        best: tuple[float, Array, Basin] = (math.inf, h, basin)
        noise, offset = None, None

        def evaluate(h: Array) -> tuple[float, Array]:
            nonlocal best, noise, offset
            factor, squared = self.factorise(h)
            objective = self.objective(factor)
            if noise is None:
                objective.measure_noise(basin)
                noise = objective.noise
            objective.noise = noise
            bottom = objective.descend(best[2], tolerance=1e-6)
            value = self.value(h, factor, bottom.distance**2)
            if value < best[0]:
                best = (value, h.copy(), bottom)
            # The units of y shift the value, and must not shift the test for convergence.
            offset = value if offset is None else offset
            white = objective.residuals(bottom.levels, bottom.u)
            return value - offset, self.gradient(h, factor, squared, white)

        options = {"ftol": 1e-12, "gtol": 1e-6, "maxfun": 150, "maxls": 8}
        minimize(evaluate, h, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return best


def _starts(
    model: _KOLikelihood, axes: list[list[list[float]]], seed: int
) -> list[tuple[Array, Basin]]:
    """The peaks of the likelihood on a grid of h, each with its best θ."""
    space, scan = model.space, scan_points(model.space, seed)
    pool = [Basin(u, levels) for levels in space.combinations() for u in scan]
    thetas = np.vstack([space.from_unit(scan, levels) for levels in space.combinations()])
    differences = model.target - model.section.mean(thetas)
    usable = np.asarray((np.abs(differences) < 1e100).all(axis=1))
    pool, differences = list(compress(pool, usable)), differences[usable]
    plain = model.objective(np.eye(model.n))
    if not pool:
        explore(plain, seed)  # raises, naming θ
        raise InputError("The simulator's output is far too large. Narrow the parameters' bounds.")
    grid = [np.concatenate(parts) for parts in product(*axes)]
    values, basins = np.empty(len(grid)), []
    for i, h in enumerate(grid):
        factor = model.factorise(h)[0]
        # Many θ against one factorisation.
        squares = (whiten(factor, differences.T) ** 2).sum(axis=0)
        basin, least = pool[squares.argmin()], float(squares.min())
        # The scan alone places one parameter well enough, unless the fit is very close.
        if len(basin.u) > 1 or np.partition(squares, min(2, len(pool) - 1))[:3].max() > 1.2 * least:
            basin = model.objective(factor).descend(basin, rough=True, tolerance=1e-4)
            pool, least = [*pool, basin], basin.distance**2
            differences = np.vstack([differences, plain.differences(basin.levels, basin.u[None])])
        values[i] = model.value(h, factor, least)
        basins.append(basin)
    table = values.reshape([len(axis) for axis in axes])
    around = sliding_window_view(np.pad(table, 1, mode="edge"), (3,) * table.ndim)
    peaks = values <= around.reshape(len(values), -1).min(axis=1)
    # In several inputs the grid, whose scales are all alike, says less about where the peaks are.
    peaks |= model.d > 1
    ranked = [i for i in np.argsort(values, kind="stable") if peaks[i]][:3]
    return [(grid[i], basins[i]) for i in ranked]


def fit_kernel(
    setup: Setup, fit: FieldFit, geometry: Geometry, kernel: Kernel, noisy: bool
) -> KernelFit:
    """The discrepancy's most likely kernel, with a noise ratio if `noisy`."""
    model, seed = _KOLikelihood(setup, fit, geometry, kernel, noisy), fit.seed
    if model.n < 3 and model.d:
        raise InputError(
            f"Estimating a kernel needs at least 3 distinct points, not {model.n}. "
            "Add measurements, or use estimator=ols."
        )
    log.info("Estimating the discrepancy's kernel")
    most = 5 * model.n ** (1 / max(model.d, 1)) + 5
    axes, bounds = [], []
    if not kernel.fixed:
        axes.append([[s] * model.d for s in np.linspace(math.log(0.5), math.log(most / 5), 4)])
        bounds += [(math.log(_LEAST_SCALE), math.log(most))] * model.d
    if noisy:
        axes.append([[math.log(eta)] for eta in (1e-6, 1e-3, 0.1, 10)])
        bounds.append((math.log(1e-14), math.log(1e6)))
    peaks = [model.maximise(h, basin, bounds) for h, basin in _starts(model, axes, seed)]
    _, h, basin = min(peaks, key=lambda c: c[0])
    # Under the fitted kernel another basin of θ may be lower, and then has its own best kernel.
    basins = explore(model.objective(model.factorise(h)[0]), seed, rough=True)
    if basins[0].distance < basin.distance * (1 - 1e-6):
        h, basins = model.maximise(h, basins[0], bounds)[1], []
    fitted = kernel if kernel.fixed else kernel.with_scales(model.scales(h) / geometry.span)
    # The minima are not reused if rounding shapes the norm, or if an initial value may tie.
    steady = noisy and all(v.initial is None for v in setup.parameters.variables)
    return KernelFit(fitted, model.eta(h), model.eta(h) * model.relative, basins if steady else [])

"""Kennedy and O'Hagan's likelihood, maximised over θ and the discrepancy's kernel together.

The pooled differences ε(θ) are normal with covariance σ²(Φ + ηD), where D holds the relative
noise variances. For any Φ and η the best θ is a least-squares solution, so the outer search is
over the kernel alone and its gradient need not follow θ. It works on the simulator's linearisation,
which costs no calls, and the simulator itself then corrects θ.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack
from scipy.optimize import minimize

from calframe._algebra.kriging import whiten
from calframe._base.arrays import EPS, Array
from calframe._base.errors import InputError, log
from calframe._reality.field_fit import FieldFit
from calframe._search.basin import Basin
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.objective import Objective
from calframe._search.search import Search
from calframe._simulation.setup import Setup
from calframe._surrogates.geometry import Geometry
from calframe._surrogates.kernels import Kernel, cholesky

# Scales are searched as multiples of 1 / (the input's range).
_LEAST_SCALE = 0.05
_MOST_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class KernelFit:
    """A discrepancy's `kernel`, its noise `ratio` η, ηD or its `diagonal`, and the minima of θ."""

    kernel: Kernel
    ratio: float = 0.0
    diagonal: Array | float = 0.0
    basins: Sequence[Basin] = ()


def add_noise(matrix: Array, noise: Array | float) -> None:
    """Add variances to the diagonal, or a whole covariance."""
    if np.ndim(noise) == 2:
        matrix += noise
    else:
        matrix.flat[:: len(matrix) + 1] += noise


def whitening(x: Array, factor: Array) -> DiscreteNorm:
    """The norm ‖L⁻¹f‖ at `x`."""
    return DiscreteNorm(points=x, residuals=partial(whiten, factor), exact=True)


def least_move(factor: Array, columns: Array, u: Array) -> tuple[Array, Array]:
    """The move that minimises the linearised norm inside the bounds, and the residuals."""
    white = whiten(factor, columns)
    slopes, r, move = white[:, :-1], white[:, -1], np.zeros(len(u))
    normal, free = slopes.T @ slopes, np.ones(len(u), dtype=bool)
    normal.flat[:: len(u) + 1] = normal.diagonal() * (1 + 1e-12) + 1e-12 * (r @ r) + 1e-300
    while free.any():
        pull = (r + slopes @ (move * ~free)) @ slopes[:, free]
        move[free] = -lapack.dgesv(normal[free][:, free], pull)[2]
        if (beyond := free & (np.abs(u + move - 0.5) > 0.5)).any():
            move, free = np.clip(u + move, 0, 1) - u, free & ~beyond
        else:
            break
    return move, r + slopes @ move


class _KOLikelihood:
    """The negative log-likelihood in h = (log scales if estimated, log η if there is noise)."""

    def __init__(
        self, setup: Setup, fit: FieldFit, geometry: Geometry, kernel: Kernel, noisy: bool
    ) -> None:
        self.geometry, self.kernel, self.noisy = geometry, kernel, noisy
        data, self.noise, self.space = setup.responses.pooled, fit.noise, setup.parameters
        self.n, self.d = geometry.unit.shape
        self.unit, self.section = geometry.unit, setup.model.at(data.x)
        self.known = noisy and self.noise.level is not None
        self.relative = self.noise.relative
        if self.noise.correlation is not None:
            self.relative = self.noise.matrix(self.relative)
        self.repeats = self.noise.repeats if noisy else 0.0
        self.target = data.y if noisy or data.exact else fit.reality.mean(data.x)
        # Keeps the likelihood smooth where Φ is singular to rounding; the final fit omits it.
        self.ridge = 4 * self.n * EPS
        norm = DiscreteNorm(points=data.x, residuals=lambda f: f, exact=True)
        self.plain = Objective(self.space, norm, self.target, self.section)
        self.tiny = (EPS * float(np.linalg.norm(self.target))) ** 2 + 1e-300

    def scales(self, h: Array) -> Array:
        return self.geometry.scales(self.kernel) if self.kernel.fixed else np.exp(h[: self.d])

    def factorise(self, h: Array) -> tuple[Array, Array]:
        squared = self.geometry.squared(self.scales(h))
        matrix = self.kernel.correlation(squared)
        add_noise(matrix, self.eta(h) * self.relative)
        matrix.flat[:: self.n + 1] += self.ridge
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
        objective = Objective(self.space, norm, self.target, self.section, batches=True)
        return objective.adopt_noise(self.plain)

    def linearise(self, basin: Basin) -> Array:
        """The columns (n, q + 1) of the differences' slopes, and of the differences themselves."""
        r = self.plain.residuals(basin.levels, basin.u)
        if not len(basin.u):
            return r[:, None]
        return np.column_stack([self.plain.slopes(basin.levels, basin.u, r, rough=True), r])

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
            if self.relative.ndim == 1:
                part = self.eta(h) * (diagonal @ self.relative)
            else:
                whole = (
                    np.vdot(weights, self.relative) - inverse.diagonal() @ self.relative.diagonal()
                )
                part = self.eta(h) * whole
            if self.known:
                part += squares / variance - self.n
            elif self.repeats:
                part += self.repeats - self.noise.scatter / self.eta(h) / variance
            parts.append(part / 2)
        return np.array(parts)

    def _climb(self, h: Array, basin: Basin, bounds: list) -> tuple[Array, Array]:
        """The maximum from `h` of the likelihood linearised at `basin`, and θ's move there."""
        columns, best, offset = self.linearise(basin), (math.inf, h, 0 * basin.u), None

        def evaluate(h: Array) -> tuple[float, Array]:
            nonlocal best, offset
            factor, squared = self.factorise(h)
            move, white = least_move(factor, columns, basin.u)
            if (value := self.value(h, factor, float(white @ white))) < best[0]:
                best = value, h.copy(), move
            # The units of y shift the value, and must not shift the test for convergence.
            offset = value if offset is None else offset
            return value - offset, self.gradient(h, factor, squared, white)

        options = {"ftol": 1e-11, "gtol": 1e-5, "maxfun": 150, "maxls": 8}
        minimize(evaluate, h, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return best[1:]

    def settle(self, h: Array, basin: Basin) -> tuple[float, Array, Basin]:
        """The value at `h`, with θ at the simulator's own minimum near `basin`."""
        factor = self.factorise(h)[0]
        bottom = self.objective(factor).descend(basin, rough=True, offset=1e-4, radius=0.1)
        return self.value(h, factor, bottom.distance**2), h, bottom

    def maximise(self, h: Array, basin: Basin, bounds: list) -> tuple[float, Array, Basin]:
        """The local maximum of the likelihood from `h` and `basin`."""
        best, reach = self.settle(h, basin), math.inf
        for _ in range(_MOST_ROUNDS):
            value, h, basin = best
            box = [
                (max(a, v - reach), min(b, v + reach)) for v, (a, b) in zip(h, bounds, strict=True)
            ]
            proposed, move = self._climb(h, basin, box)
            if (step := float(np.abs(proposed - h).max())) < 1e-4:
                break
            found = self.settle(proposed, basin)
            if found[0] < value:
                best, reach = found, 2 * reach
                # If θ went where the linearisation said, the next round would end where this did.
                miss = np.abs(found[2].u - basin.u - move).max(initial=0)
                if value - found[0] < 1e-6 or (miss < 1e-9 and reach == math.inf):
                    break
            elif (reach := step / 4) < 1e-3:
                break
        return best


def _starts(
    model: _KOLikelihood, axes: list[list[list[float]]], minima: list[Basin]
) -> list[tuple[Array, Basin]]:
    """The peaks of the likelihood on a grid of h, each with the best of the `minima` of θ."""
    grid = [np.concatenate(parts) for parts in product(*axes)]
    linear = [model.linearise(basin) for basin in minima]
    values, basins = np.empty(len(grid)), []
    for i, h in enumerate(grid):
        factor = model.factorise(h)[0]
        pairs = zip(linear, minima, strict=True)
        squares = [np.sum(least_move(factor, columns, b.u)[1] ** 2) for columns, b in pairs]
        values[i] = model.value(h, factor, float(min(squares)))
        basins.append(minima[np.argmin(squares)])
    table = values.reshape([len(axis) for axis in axes])
    around = sliding_window_view(np.pad(table, 1, mode="edge"), (3,) * table.ndim)
    peaks = values <= around.reshape(len(values), -1).min(axis=1)
    # In several inputs the grid, whose scales are all alike, says less about where the peaks are.
    peaks |= model.d > 1
    ranked = [i for i in np.argsort(values, kind="stable") if peaks[i]][:3]
    return [(grid[i], basins[i]) for i in ranked]


def fit_kernel(
    setup: Setup, fit: FieldFit, search: Search, geometry: Geometry, kernel: Kernel, noisy: bool
) -> KernelFit:
    """The discrepancy's most likely kernel, with a noise ratio if `noisy`."""
    model = _KOLikelihood(setup, fit, geometry, kernel, noisy)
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
    minima = search.minima(model.plain, rough=True)
    if not minima[0].distance < 1e100:
        raise InputError("The simulator's output is far too large. Narrow the parameters' bounds.")
    minima = [basin for basin in minima if basin.distance < 1e100]
    peaks = [model.maximise(h, basin, bounds) for h, basin in _starts(model, axes, minima)]
    _, h, basin = min(peaks, key=lambda c: c[0])
    # Under the fitted kernel another basin of θ may be lower, and then has its own best kernel.
    known = [replace(b, hessian_correction=None) for b in (basin, *minima)]
    basins = search.minima(model.objective(model.factorise(h)[0]), known, rough=True)
    if basins[0].distance < basin.distance * (1 - 1e-5):
        h = model.maximise(h, basins[0], bounds)[1]
    fitted = kernel if kernel.fixed else kernel.with_scales(model.scales(h) / geometry.span)
    # The minima are not reused if rounding shapes the norm.
    return KernelFit(fitted, model.eta(h), model.eta(h) * model.relative, basins if noisy else [])

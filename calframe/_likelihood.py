"""Kennedy and O'Hagan's likelihood, maximised over θ and the discrepancy's kernel together.

The pooled differences ε(θ) are normal with covariance σ²(Φ + ηD), where D holds the relative
noise variances. For any Φ and η the best θ is a least-squares solution, so the outer search is
over the kernel alone and its gradient need not follow θ.
"""

import logging
import math
from itertools import product

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.optimize import minimize

from calframe._errors import InputError
from calframe._geometry import Geometry
from calframe._interfaces import DiscreteNorm
from calframe._kernels import EPS, Array, Kernel, cholesky
from calframe._objective import Basin, Objective
from calframe._problem import Problem
from calframe._search import explore, initial_basin, scan_points

_log = logging.getLogger("calframe")
# Scales are searched as multiples of 1 / (the input's range).
_LEAST_SCALE = 0.05


def whitening(x: Array, factor: Array) -> DiscreteNorm:
    """The norm ‖L⁻¹f‖ at `x`."""
    return DiscreteNorm(
        points=x, residuals=lambda f: lapack.dtrtrs(factor, f, lower=1)[0], exact=True
    )


class _Likelihood:
    """The negative log-likelihood in h = (log scales if estimated, log η if there is noise)."""

    def __init__(self, problem: Problem, geometry: Geometry, kernel: Kernel, noisy: bool) -> None:
        self.problem, self.geometry, self.kernel, self.noisy = problem, geometry, kernel, noisy
        data, self.noise = problem.observations, problem._noise
        self.n, self.d = geometry.unit.shape
        self.unit, self.section = geometry.unit, problem._model.at(data.x)
        self.known = noisy and self.noise.level is not None
        self.relative = self.noise.relative
        self.repeats = self.noise.repeats if noisy else 0.0
        self.target = data.y if noisy or data.exact else problem._reality.mean(data.x)
        # Keeps the likelihood smooth where Φ is singular to rounding; the final fit omits it.
        self.ridge = 4 * self.n * EPS
        self.tiny = (EPS * float(np.linalg.norm(self.target))) ** 2 + 1e-300

    def scales(self, h: Array) -> Array:
        return self.geometry.scales(self.kernel) if self.kernel.fixed else np.exp(h[: self.d])

    def factorise(self, h: Array) -> tuple[Array, Array]:
        squared = self.geometry.squared(self.scales(h))
        matrix = self.kernel.correlation(squared)
        matrix[np.diag_indices(self.n)] += self.ridge + self.eta(h) * self.relative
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
        return Objective(self.problem._space, norm, self.target, self.section, linear=True)

    def gradient(self, h: Array, factor: Array, squared: Array, white: Array) -> Array:
        squares = float(white @ white)
        variance = self.variance(h, squares)
        alpha = solve_triangular(factor, white, lower=True, trans="T")
        inverse = lapack.dpotri(factor, lower=1)[0]
        weights = inverse + np.tril(inverse, -1).T - np.outer(alpha, alpha / variance)
        parts = []
        if not self.kernel.fixed:
            sloped = weights * self.kernel.slope(squared)
            for column in (self.unit * self.scales(h)).T:
                parts.append(np.vdot(sloped, (column[:, None] - column) ** 2))
        if self.noisy:
            part = self.eta(h) * (np.diag(weights) @ self.relative)
            if self.known:
                part += squares / variance - self.n
            elif self.repeats:
                part += self.repeats - self.noise.scatter / self.eta(h) / variance
            parts.append(part / 2)
        return np.array(parts)

    def climb(self, h: Array, basin: Basin, bounds: list) -> tuple[float, Array, Basin]:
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
            bottom = objective.descend(best[2])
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


def fit_discrepancy(
    problem: Problem, geometry: Geometry, kernel: Kernel, noisy: bool
) -> tuple[Kernel, Array | None]:
    """The most likely kernel, and the diagonal ηD if `noisy`."""
    model = _Likelihood(problem, geometry, kernel, noisy)
    if model.n < 3 and model.d:
        raise InputError(
            f"Estimating a kernel needs at least 3 distinct points, not {model.n}. "
            "Add measurements, or use estimator=ols."
        )
    _log.info("Estimating the discrepancy's kernel")
    space, seed = problem._space, problem.seed
    starts = [Basin(u, levels) for levels in space.combinations() for u in scan_points(space, seed)]
    starts += [b for levels in space.combinations() for b in initial_basin(space, levels)]
    thetas = [space.from_unit(b.u, b.levels) for b in starts]
    differences = (model.target - model.section.mean(np.array(thetas))).T
    usable = np.flatnonzero((np.abs(differences) < 1e100).all(axis=0))
    if not usable.size:
        explore(model.objective(np.eye(model.n)), seed)  # raises, naming θ
        raise InputError("The simulator's output is far too large. Narrow the parameters' bounds.")

    most = 5 * model.n ** (1 / max(model.d, 1)) + 5
    axes, bounds = [], []
    if not kernel.fixed:
        axes.append([[s] * model.d for s in np.linspace(math.log(0.5), math.log(most / 5), 4)])
        bounds += [(math.log(_LEAST_SCALE), math.log(most))] * model.d
    if noisy:
        axes.append([[math.log(eta)] for eta in (1e-6, 1e-3, 0.1, 10)])
        bounds.append((math.log(1e-14), math.log(1e6)))
    candidates = []
    for parts in product(*axes):
        h = np.concatenate(parts)
        factor = model.factorise(h)[0]
        # Many θ against one factorisation.
        squares = (solve_triangular(factor, differences[:, usable], lower=True) ** 2).sum(axis=0)
        basin = model.objective(factor).descend(starts[usable[squares.argmin()]], rough=True)
        candidates.append((model.value(h, factor, basin.distance**2), h, basin))
    candidates.sort(key=lambda c: c[0])
    peaks = [model.climb(h, basin, bounds) for _, h, basin in candidates[:3]]
    _, h, basin = min(peaks, key=lambda c: c[0])
    # Under the fitted kernel another basin of θ may be lower, and then has its own best kernel.
    rival = explore(model.objective(model.factorise(h)[0]), seed)[0]
    if rival.distance < basin.distance * (1 - 1e-6):
        h = model.climb(h, rival, bounds)[1]
    fitted = kernel if kernel.fixed else kernel.with_scales(model.scales(h) / geometry.span)
    return fitted, model.eta(h) * model.relative if noisy else None

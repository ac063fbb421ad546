"""Chooses the kernel's scales and the noise ratio, by likelihood or by leave-one-out error."""

import math
from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from calframe import Kernel
from calframe_kernel._sample import Sample
from calframe_kernel._system import Array, System


class _Criterion:
    """What is minimised over h = (log scales if estimated, log noise ratio if there is noise)."""

    def __init__(self, sample: Sample, kernel: Kernel, loo: bool) -> None:
        self.sample, self.kernel, self.loo = sample, kernel, loo
        self.n, self.d = sample.x.shape
        self.noisy = not sample.data.exact
        # Keeps the criterion smooth where the matrix is singular to rounding. The fit omits it.
        self.ridge = 4 * self.n * float(np.finfo(float).eps)

    def unpack(self, h: Array) -> tuple[Array, float]:
        fixed = self.kernel.fixed
        scales = self.kernel.scales(self.d) * self.sample.span if fixed else np.exp(h[: self.d])
        return scales, math.exp(h[-1]) if self.noisy else 0.0

    def solve(self, h: Array) -> tuple[System, Array]:
        sample, (scales, ratio) = self.sample, self.unpack(h)
        squared = cdist(sample.x * scales, sample.x * scales, "sqeuclidean")
        matrix = self.kernel.correlation(squared)
        matrix[np.diag_indices(self.n)] += self.ridge + ratio * sample.relative
        return System(matrix, sample.basis, sample.y), squared

    def value(self, h: Array, system: System) -> float:
        sample = self.sample
        if self.loo:
            return self.n / 2 * math.log(np.sum(system.leave_one_out() ** 2) + 1e-30)
        variance = sample.variance(system.squares, self.unpack(h)[1])
        fit = system.squares / variance if sample.known else sample.repeats * h[-1]
        size = (self.n + sample.repeats) * math.log(variance)
        return float((fit + size) / 2 + np.log(np.diag(system.factor)).sum())

    def __call__(self, h: Array) -> tuple[float, Array]:
        """The value and its gradient, which is ½ Σ weights ∘ (the matrix's derivative)."""
        sample, (scales, ratio) = self.sample, self.unpack(h)
        system, squared = self.solve(h)
        alpha, extra = system.weights, 0.0
        if self.loo:
            projected, errors = system.projected, system.leave_one_out()
            share = errors / np.maximum(np.diag(projected), 1e-12)
            weights = (projected * (share * errors)) @ projected - np.outer(
                projected @ share, alpha
            )
            weights *= 2 * self.n / (errors @ errors + 1e-30)
        else:
            variance = sample.variance(system.squares, ratio)
            weights = system.inverse - np.outer(alpha, alpha / variance)
            if sample.known:
                extra = system.squares / variance - self.n
            elif sample.repeats:
                extra = sample.repeats - sample.scatter / ratio / variance
        gradient = []
        if not self.kernel.fixed:
            sloped = weights * self.kernel.slope(squared)
            gradient += [np.vdot(sloped, (c[:, None] - c) ** 2) for c in (sample.x * scales).T]
        if self.noisy:
            gradient.append((ratio * (np.diag(weights) @ sample.relative) + extra) / 2)
        return self.value(h, system), np.array(gradient)

    def misses(self, h: Array) -> float:
        """How far the ridge, acting as noise, lets the fit stray from exact data."""
        return self.ridge * float(np.abs(self.solve(h)[0].weights).max())


def tune(sample: Sample, kernel: Kernel, loo: bool) -> tuple[Array, float]:
    """The scales, for inputs divided by their ranges, and the noise ratio."""
    criterion = _Criterion(sample, kernel, loo)
    n, d = sample.x.shape
    axes, bounds = [], []
    if not kernel.fixed:
        # One over the spacing of the points; beyond a few times that, nothing is correlated.
        dense = n ** (1 / max(int(sample.varying.sum()), 1))
        axes.append([[s] * d for s in np.linspace(math.log(0.4), math.log(dense), 7)])
        bounds += [(math.log(0.01), math.log(10 * dense))] * d
    if criterion.noisy:
        axes.append([[math.log(ratio)] for ratio in (1e-12, 1e-6, 1e-3, 0.03, 1)])
        bounds.append((math.log(1e-18), math.log(1e8)))
    if not axes:
        return criterion.unpack(np.empty(0))
    starts = [np.concatenate(parts) for parts in product(*axes)]
    starts.sort(key=lambda h: criterion.value(h, criterion.solve(h)[0]))
    options = {"ftol": 1e-11, "gtol": 1e-6, "maxfun": 60 + 10 * d, "maxls": 8}
    fits = [
        minimize(criterion, h, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        for h in starts[: 4 if n <= 300 else 1]
    ]
    h = min(fits, key=lambda fit: fit.fun).x
    if not criterion.noisy:
        # A long scale can pass rough exact data off as rounding; shorten it until they are met.
        while criterion.misses(h) > 1e-4 and h.min() < math.log(10 * n):
            h = h + 0.2
    return criterion.unpack(h)

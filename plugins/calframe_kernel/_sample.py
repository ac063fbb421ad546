"""Observations with their units taken out."""

import numpy as np

from calframe import InputError, Observations
from calframe_kernel._system import Array


class Sample:
    """Inputs divided by their ranges, responses by their spread, and the mean's basis."""

    def __init__(self, data: Observations, mean: str) -> None:
        self.data, self.mean = data, mean
        span = np.ptp(data.x, axis=0)
        self.varying = span > 0
        self.origin, self.span = data.x.min(axis=0), np.where(self.varying, span, 1.0)
        self.x = self.unit(data.x)
        # Inputs that move together, as one-hot levels do, span fewer directions than columns.
        self._centre = self.x.mean(axis=0)
        _, singular, directions = np.linalg.svd(self.x - self._centre, full_matrices=False)
        self._directions = directions[singular > 1e-9 * singular[0]].T
        self.basis = self.basis_at(self.x)
        needed = max(self.basis.shape[1] + 2, 3)
        if len(data.y) < needed:
            raise InputError(
                f"{len(data.y)} distinct points are too few for the kernel surrogate with a {mean} "
                f"mean, which needs at least {needed}. Add points, or use estimator=ols."
            )
        self.shift = 0.0 if mean == "zero" else float(np.median(data.y))
        self.size = float(np.abs(data.y - self.shift).max()) or abs(self.shift) or 1.0
        self.y = (data.y - self.shift) / self.size
        self.known = data.variance is not None and not data.exact
        variance = 1 / data.counts if data.variance is None or data.exact else data.variance
        # The noise variance of one row, where it is known, and of each mean relative to that.
        typical = float(np.mean(variance * data.counts))
        self.noise, self.relative = typical / self.size**2, variance / typical
        self.repeats = float(data.counts.sum() - len(data.y)) if data.variance is None else 0.0
        self.scatter = data.scatter / self.size**2

    def unit(self, x: Array) -> Array:
        return (x - self.origin) / self.span

    def basis_at(self, unit: Array) -> Array:
        if self.mean == "linear":
            return np.column_stack([np.ones(len(unit)), (unit - self._centre) @ self._directions])
        return np.ones((len(unit), int(self.mean == "constant")))

    def variance(self, squares: float, ratio: float) -> float:
        """The process variance: set by the noise ratio if noise is known, else most likely."""
        if self.known:
            return self.noise / ratio
        within = self.scatter / ratio if self.repeats else 0.0
        return (squares + within + 1e-30) / (len(self.y) + self.repeats)

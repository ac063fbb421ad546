"""A fitted Gaussian process, exact or on inducing points, as plain arrays."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from calframe._algebra.covariance import Dense
from calframe._algebra.factors import cholesky
from calframe._algebra.kriging import Kriging, affine_terms, trend_basis
from calframe._base.arrays import EPS, Array, as_points
from calframe._base.errors import InputError
from calframe._data.observations import Observations
from calframe._surrogates.kernels import Kernel, correlate, describe_kernel
from calframe._surrogates.surrogate import FittedSurrogate

# Kernel values held at once while predicting; a block this size stays in the cache.
_BLOCK = 2**15


@dataclass(frozen=True, kw_only=True, eq=False)
class Process(FittedSurrogate):
    """A Gaussian process after conditioning.

    A run folder holds it as arrays, and needs no plugin to open it.
    With k(x) the correlations between x and `points`, h(x) = (1, x − `origin`), LLᵀ the
    correlations among `points` plus `diagonal`, and a(x) = L⁻¹k(x):

        mean(x)   = h(x)ᵀ`trend` + k(x)ᵀ`weights`
        cov(s, t) = `signal` · (Φ(s, t) − a(s)ᵀa(t) + b(s)ᵀb(t)),  b = `spread` · (a, h)

    Attributes
    ----------
    kernel : Kernel
        Gives the family and ν.
    origin, scales : (d,) arrays
        Φ is `kernel.correlation` of the squared distances between (x − origin) · scales.
    points : (n, d) array
    diagonal, weights : (n,) arrays
    trend : (d + 1,) array
    spread : (r, n + d + 1) array
        The uncertainty of the trend and, on inducing points, of the values there.
    signal : float
        The process variance.
    noise_sd : float
        The noise of one row of the data.
    residuals : array or None
        What `leave_one_out` returns.
    settings : mapping
        What `describe` returns.
    known_factor : (n, n) array, optional
        L, to save computing it again.

    Examples
    --------
    >>> from calframe_kernel import KernelSurrogate
    >>> x = np.linspace(0, 1, 9)[:, None]
    >>> data = calframe.Observations.pool(x, np.sin(x[:, 0]), 0)
    >>> process = KernelSurrogate().fit(data, np.random.default_rng(0))
    >>> process.mean(np.array([[np.pi / 6]])).round(3)
    array([0.5])
    """

    kernel: Kernel
    origin: Array
    scales: Array
    points: Array
    diagonal: Array
    weights: Array
    trend: Array
    spread: Array
    signal: float
    noise_sd: float = 0.0
    residuals: Array | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    known_factor: Array | None = field(default=None, repr=False)

    @staticmethod
    def trend_basis(x: Array, mean: str) -> tuple[Array, Array]:
        """An `origin` (d,), and B (d + 1, p) such that h(x)ᵀB are the terms of a `mean`.

        `mean` is "zero", "constant" or "linear". The terms are free of units, and independent
        at the rows of `x` (n, d).
        """
        return trend_basis(x, mean)

    @classmethod
    def condition(
        cls, data: Observations, kernel: Kernel, *, scales: Array, ratio: float, mean: str
    ) -> "Process":
        """The exact process given `data`, in O(n³) time and O(n²) memory.

        The trend is found by generalised least squares. The process variance follows from
        `ratio` if the noise is known, and is otherwise the most likely one.

        Parameters
        ----------
        data : Observations
        kernel : Kernel
        scales : (d,) array
            The factor on each input, in the user's units.
        ratio : float
            The mean noise variance of one row over the process variance; 0 for exact data.
        mean : "zero", "constant" or "linear"
        """
        (origin, basis), noise, n = trend_basis(data.x, mean), data.noise, len(data.y)
        shifted = data.x - origin
        terms, diagonal = affine_terms(shifted) @ basis, ratio * noise.relative
        matrix = correlate(kernel, shifted * scales, shifted * scales)
        matrix.flat[:: n + 1] += diagonal
        factor, jitter = cholesky(matrix.T)  # The same matrix, already in LAPACK's order.
        covariance = Dense.from_factor(factor)
        del matrix

        # Taking out a rough trend first keeps the digits of responses that lie far from zero.
        rough = np.linalg.lstsq(terms, data.y)[0]
        y = data.y - terms @ rough
        if np.abs(y).max() <= 32 * EPS * np.abs(data.y).max():
            y[:] = 0.0
        kriging, coefficients, white = Kriging.fit(covariance, terms, y)
        weights, precisions = covariance.pull_back(white), kriging.precisions()
        if noise.level:
            signal = noise.level / ratio
        else:
            within = noise.scatter and noise.scatter / ratio
            signal = float(white @ white + within) / (n + noise.repeats)
        return cls(
            kernel=kernel,
            origin=origin,
            scales=scales,
            points=data.x,
            diagonal=diagonal + jitter * (1 + diagonal.mean()),
            weights=weights,
            trend=basis @ (rough + coefficients),
            spread=np.column_stack([kriging.spread[:, :n], kriging.spread[:, n:] @ basis.T]),
            signal=signal,
            noise_sd=math.sqrt(ratio * signal),
            residuals=None if precisions is None else weights / precisions,
            known_factor=factor,
        ).described(mean=mean, jitter=jitter)

    def described(self, **more: Any) -> "Process":
        """This process with its kernel, variance and noise in `settings`, and `more` besides."""
        kernel = describe_kernel(self.kernel, self.scales)
        described = {"kernel": kernel, "variance": self.signal, "noise_sd": self.noise_sd}
        return replace(self, settings={**self.settings, **described, **more})

    def mean(self, x: Array) -> Array:
        """The prediction at the rows of `x` (m, d), shape (m,)."""
        shifted = self._shifted(x)
        values = self.trend[0] + shifted @ self.trend[1:]
        rows = max(_BLOCK // len(self.points), 64)
        for start in range(0, len(shifted), rows):
            block = slice(start, start + rows)
            scaled = shifted[block] * self.scales
            values[block] += correlate(self.kernel, scaled, self._scaled) @ self.weights
        return values

    def mean_derivatives(self, x: Array, order: int) -> Array | None:
        """Those of the Gaussian kernel, whose rounding would spoil differences."""
        if self.kernel.family != "gaussian" or self.kernel.overridden:
            return None
        scaled, d, blocks = self._shifted(x) * self.scales, len(self.scales), []
        for block in np.array_split(scaled, len(scaled) * len(self.points) // _BLOCK + 1):
            gaps = block[:, None] - self._scaled
            terms = correlate(self.kernel, block, self._scaled) * self.weights
            weighted = terms[..., None] * gaps
            if order == 1:
                blocks.append(self.trend[1:] - 2 * self.scales * weighted.sum(axis=1))
            else:
                second = 4 * weighted.mT @ gaps - 2 * terms.sum(axis=1)[:, None, None] * np.eye(d)
                blocks.append(second * np.outer(self.scales, self.scales))
        return np.concatenate(blocks)

    def kernel_form(self) -> "Process":
        """Itself."""
        return self

    @property
    def is_plain(self) -> bool:
        """Whether its arrays say all that there is to it, with no method overridden."""
        return self.__class__ is Process and not self.kernel.overridden

    def covariance(self, x: Array) -> Array:
        """The covariance (m, m) of the noise-free function, with the trend's uncertainty."""
        shifted = self._shifted(x)
        scaled = shifted * self.scales
        prior, cross = (correlate(self.kernel, scaled, other) for other in (scaled, self._scaled))
        matrix = self.kriging.posterior(prior, cross, affine_terms(shifted))
        # Rounding can leave a variance just below zero at the data.
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0.0))
        return self.signal * matrix

    def leave_one_out(self) -> Array | None:
        """Each pooled response minus its prediction from the others, or None."""
        return self.residuals

    def describe(self) -> Mapping[str, Any]:
        """The fitted settings in the user's units."""
        return self.settings

    def fitted_noise(self) -> float:
        """`noise_sd`."""
        return self.noise_sd

    @property
    def smoothness(self) -> float:
        """The Matérn ν, or infinity for the Gaussian kernel."""
        return self.kernel.smoothness

    @cached_property
    def _scaled(self) -> Array:
        return (self.points - self.origin) * self.scales

    @cached_property
    def kriging(self) -> Kriging:
        """The linear algebra behind `covariance`. It is the core's own, and may change."""
        if (factor := self.known_factor) is None:
            matrix = correlate(self.kernel, self._scaled, self._scaled)
            factor = cholesky(matrix + np.diag(self.diagonal))[0]
        return Kriging(Dense.from_factor(factor), self.spread)

    def __getstate__(self) -> dict[str, Any]:
        # Without the caches, a simulator that holds a process keeps its fingerprint as it runs.
        return {k: v for k, v in self.__dict__.items() if k in self.__dataclass_fields__}

    def _shifted(self, x: Array) -> Array:
        points = as_points(x)
        if points.shape[1:] != self.scales.shape:
            raise InputError(
                f"Expected points of shape (m, {len(self.scales)}), but got {np.shape(x)}. "
                "Give one row per point and one column per input."
            )
        return points - self.origin

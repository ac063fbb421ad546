"""The posterior density of y = ρ·y_s(x, θ) + h(x)ᵀβ + δ(x) + e.

The pooled differences are normal with covariance σ²(τ²R + D) + C(θ): R holds the discrepancy's
correlations, D the relative noise variances and C the emulator's covariance. For exact data
τ²R + D is R. The trend's β has a flat prior and is integrated out; so is σ², under 1/σ², when
nothing else sets a scale.

A point is θ in unit coordinates, followed by the logarithms of the settings that are sampled.
If the posterior is `warped`, the unit coordinates are replaced by their normal quantiles.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtr

from calframe._base.arrays import Array, Indices
from calframe._base.distributions import distribution
from calframe._base.errors import ComputationError, InputError, unknown
from calframe._data.noise import Noise
from calframe._data.variables import Space
from calframe._inference.discrepancy import require_dense
from calframe._inference.setup import Setup
from calframe._surrogates.geometry import Geometry
from calframe._surrogates.kernels import Kernel, cholesky

# Entries of the covariance matrices that are built at once.
_BATCH = 2**16


@dataclass(frozen=True)
class Setting:
    """A positive setting, whose logarithm has a normal prior or the user's `prior`.

    `centre` and `spread` also give the sampler its first guess.
    """

    name: str
    centre: float
    spread: float
    prior: Any = None
    half_cauchy: bool = False

    def given(self, prior: Any) -> "Setting":
        if prior is None:
            return self
        low, centre, high = np.log(prior.isf(prior.sf(0) * np.array([0.84, 0.5, 0.16])))
        return Setting(self.name, centre, (high - low) / 2, prior)

    def log_density(self, h: Array) -> Array:
        if self.prior is not None:
            return self.prior.logpdf(np.exp(h)) + h
        if self.half_cauchy:
            return -np.logaddexp(h - self.centre, self.centre - h)
        return -(((h - self.centre) / self.spread) ** 2) / 2


class Posterior:
    """The density of the parameters of `setup`. `kernel` is None for no discrepancy."""

    def __init__(
        self, setup: Setup, noise: Noise, kernel: Kernel | None, trend: str, priors: Mapping
    ) -> None:
        data, self.noise, self.responses = (
            setup.responses.pooled,
            noise,
            setup.responses.layout.responses,
        )
        self.kernel, self.trend, self.y, self.n = kernel, trend, data.y, len(data.y)
        self.space, self.section = setup.parameters, setup.model.at(data.x)
        self.dense = kernel is not None or self.section.uncertain or noise.correlation is not None
        if self.dense:
            require_dense(self.n)
        self.geometry = Geometry(setup.responses.layout.inputs, data.x)
        self.basis = self.geometry.basis(data.x, trend)
        self.exact = noise.exact
        self.relative = noise.relative * (not noise.exact)
        if self.exact and not self.dense:
            raise InputError(
                "With noise_sd: 0 and discrepancy: none, nothing can explain a misfit. "
                "Set noise_sd to 'estimate', or use discrepancy: gp."
            )
        if self.n <= self.basis.shape[1]:
            raise InputError(
                f"A {trend} trend has {self.basis.shape[1]} coefficients, and would fit all "
                f"{self.n} distinct points whatever θ is. Use estimator.trend: zero."
            )
        self.varying = Space([v for v in self.space.variables if v.low < v.high])
        self.q = len(self.varying.names)
        self.settings, self.integrated = self._settings(priors)
        self.degrees_of_freedom = self.n - self.basis.shape[1] + self.noise.repeats
        informed = any(v.prior for v in self.varying.variables)
        if self.integrated and self.degrees_of_freedom <= self.q and not informed:
            raise InputError(
                f"{self.n} values cannot show the noise as well as {self.q} parameters. "
                "Give noise_sd, estimator.priors.sd or priors on the parameters."
            )
        self.jitter, self.evaluations, self.warped = 0.0, 0, False
        # An exact fit would have an infinite density, so residuals have a floor at nine digits.
        self._tiny = (1e-9 * (float(np.linalg.norm(self.y)) or 1.0)) ** 2 + 1e-300
        self.typical: Array | None = None

    def _settings(self, given: Mapping[str, Any]) -> tuple[list[Setting], bool]:
        priors = {}
        for key, choice in given.items():
            if key not in (known := ("scale", "ratio", "sd")):
                raise unknown("estimator.priors key", key, known)
            priors[key] = distribution(choice, f"estimator.priors.{key}")
            if not priors[key].sf(0) > 1e-12:
                raise InputError(f"estimator.priors.{key} has no mass above 0. Move it.")
        settings, inputs, kernel = [], self.geometry.inputs, self.kernel
        self.scaled = kernel is not None and not kernel.fixed and bool(inputs.names)
        if self.scaled:
            # Without a trend, δ must model offsets and slopes, so its length scale is long. With
            # one, δ is the local remainder, with a length scale near the spacing of the points.
            along = (self.n / len(np.unique(self.geometry.response))) ** (1 / len(inputs.names))
            median, spread = (1.0, 1.5) if self.trend == "zero" else (min(along, 8.0), 1.0)
            prior, centre = priors.pop("scale", None), math.log(median / len(inputs.names) ** 0.5)
            names = [
                f"scale[{v.name}{'' if label is None else f'={label}'}]"
                for v in inputs.variables
                for label in (v.labels if v.one_hot else [None])
            ]
            settings += [Setting(name, centre, spread).given(prior) for name in names]
        self.ratioed = kernel is not None and not self.exact
        if self.ratioed:
            ratio = Setting("ratio", 0, 2, half_cauchy=True)
            settings.append(ratio.given(priors.pop("ratio", None)))
        open_sd = self.noise.level is None or (self.exact and kernel is not None)
        self.sized = open_sd and (self.section.uncertain or "sd" in priors)
        if self.sized:
            size = float(np.std(self.y)) or float(np.abs(self.y).max()) or 1.0
            settings.append(Setting("sd", math.log(size / 10), 3).given(priors.pop("sd", None)))
        if priors:
            raise InputError(
                f"estimator.priors.{min(priors)} is not a setting of this model: it is fixed, or "
                "belongs to a part that the model lacks. Remove it."
            )
        return settings, open_sd and not self.sized

    @property
    def bounded(self) -> int:
        """How many of a point's first coordinates lie between 0 and 1."""
        return 0 if self.warped else self.q

    def units(self, coordinates: Array) -> Array:
        """The unit coordinates of the first q coordinates of points."""
        return ndtr(coordinates) if self.warped else coordinates

    def freeze(self, points: Array | None) -> None:
        """Hold the emulator's covariance at its mean over `points`, or release it."""
        self.typical = None
        if points is not None:
            units = self.units(points[:: len(points) // 64 + 1, : self.q])
            self.typical = self.section.covariance(self.thetas(units)).mean(axis=0)

    def thetas(self, units: Array) -> Array:
        """θ (m, all parameters) from unit coordinates (m, q)."""
        if self.q == len(self.space.names):
            return self.space.rounded(self.space.fill(units))
        values = np.tile(self.space.lower, (len(units), 1))
        if self.q:
            values[:, self.space.lower < self.space.upper] = self.varying.fill(units)
        return self.space.rounded(values)

    def unpack(self, h: Array) -> tuple[Array, Array, Array]:
        """For each row: the scales (m, f), τ, and σ, which is 1 if it is integrated out."""
        values, width = np.exp(np.clip(h, -60, 60)), self.geometry.unit.shape[1]
        scales = values[:, :width]
        if not self.scaled:
            fixed = self.kernel is not None and self.kernel.fixed
            own = self.geometry.scales(self.kernel) if self.kernel and fixed else np.ones(width)
            scales = np.tile(own, (len(h), 1))
        ratio = np.full(len(h), float(self.kernel is not None))
        sd = np.full(len(h), math.sqrt(self.noise.level or 1.0))
        ratio = values[:, -1 - self.sized] if self.ratioed else ratio
        return scales, ratio, values[:, -1] if self.sized else sd

    def noise_draws(self, h: Array) -> list[dict[str, Array]]:
        """By response, the draws of its noise model's hyperparameters, if they are sampled."""
        return []

    def __call__(self, points: Array) -> Array:
        """The log density of each row, up to a constant."""
        return self.cloud(points[:, None, : self.q], points[:, self.q :])[0][:, 0]

    def cloud(self, coordinates: Array, h: Array) -> tuple[Array, Array]:
        """The log density (m, K), and the sum of squares, of K values of θ for each row of `h`.

        They share one factorisation, so K must be 1 if there is an emulator.
        """
        units = self.units(coordinates)
        (m, count, _), self.evaluations = units.shape, self.evaluations + len(h)
        inside = ((units >= 0) & (units <= 1)).all(axis=(1, 2))
        values, squares = np.full((m, count), -np.inf), np.ones((m, count))
        rows = np.flatnonzero(inside)
        step = max(_BATCH // (self.n * (self.n if self.dense else count)), 1)
        # A simulator is called for many more θ at once than the matrices are built for, but an
        # emulator's mean and covariance share their work if they are asked for the same θ.
        step = min(step, 256) if self.section.uncertain else step
        span = max(2**19 // (self.n * count) // step, 1) * step
        span = step if self.section.uncertain else span
        with np.errstate(all="ignore"):
            for start in range(0, len(rows), span):
                group = rows[start : start + span]
                thetas = self.thetas(units[group].reshape(len(group) * count, self.q))
                errors = (self.y - self.section.mean(thetas)).reshape(len(group), count, -1)
                failed = ~(np.abs(errors) < 1e150).all(axis=2)
                errors[failed] = 0
                for i in range(0, len(group), step):
                    own, part = group[i : i + step], slice(i, i + step)
                    values[own], squares[own] = self._likelihood(errors[part], h[own], thetas[part])
                values[group] += np.where(failed, -np.inf, self._prior(thetas).reshape(-1, count))
            for setting, column in zip(self.settings, h.T, strict=True):
                values += setting.log_density(column)[:, None]
        if self.warped:
            values -= np.sum(coordinates**2, axis=2) / 2
        return np.where(np.isfinite(values), values, -np.inf), squares

    def _prior(self, thetas: Array) -> Array:
        total = np.zeros(len(thetas))
        for variable, column in zip(self.space.variables, thetas.T, strict=True):
            if variable.prior is not None:
                total += variable.prior.logpdf(column) + (np.log(column) if variable.log else 0)
            if variable.focus is not None:
                stretch = Space([variable]).stretch(column[:, None])[:, 0]
                total += np.log(stretch / column if variable.log else stretch)
            if variable.integer and not variable.levels:
                # Rounding leaves the first and the last integer half a share each.
                total += math.log(2) * np.isin(column, variable.limits)
        return np.where(self.space.allows(thetas), total, -np.inf)

    @cached_property
    def _pairs(self) -> tuple[Indices, Array]:
        """The pairs of one response's points: their places in a matrix, and squared gaps (f, ·)."""
        unit, response = self.geometry.unit, self.geometry.response
        i, j = np.nonzero(np.triu(response[:, None] == response))
        return i * self.n + j, np.ascontiguousarray((unit[i] - unit[j]).T ** 2)

    def _covariances(self, h: Array) -> Array:
        """For each row of settings, the upper triangle of the covariance of δ and the noise."""
        (scales, ratio, sd), n = self.unpack(h), self.n
        entries = np.zeros((len(h), n * n))
        if self.kernel is not None:
            places, gaps = self._pairs
            # Blocks that stay in the cache make the kernel's several passes much faster.
            for start in range(0, len(places), step := max(2**14 // len(h), 64)):
                block = slice(start, start + step)
                values = self.kernel.correlation(scales**2 @ gaps[:, block])
                entries[:, places[block]] = values * ((ratio * sd) ** 2)[:, None]
        if self.noise.correlation is not None:
            entries += sd[:, None] ** 2 * self.noise.matrix(self.relative).ravel()
        else:
            entries[:, :: n + 1] += sd[:, None] ** 2 * self.relative
        return entries.reshape(-1, n, n)

    def _with_jitter(self, matrix: Array) -> Array:
        try:
            factor, jitter = cholesky(matrix)
        except ComputationError:  # far out in the tails, where the density may as well be zero
            return np.full_like(matrix, np.nan)
        self.jitter = max(self.jitter, jitter)
        return factor

    def _likelihood(self, errors: Array, h: Array, thetas: Array) -> tuple[Array, Array]:
        (m, count, n), terms, sd = errors.shape, self.basis.shape[1], self.unpack(h)[2]
        white = errors
        if terms:
            white = np.concatenate([errors, np.broadcast_to(self.basis.T, (m, terms, n))], axis=1)
        if self.dense:
            diagonals = np.empty((m, n))
            matrices = self._covariances(h)
            if self.section.uncertain:
                frozen = self.typical
                matrices += self.section.covariance(thetas) if frozen is None else frozen
            for i, matrix in enumerate(matrices):
                factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=0)
                if failed:
                    factor = self._with_jitter(matrix.T)
                diagonals[i] = factor.diagonal()
                white[i] = lapack.dtrtrs(factor, white[i].T, lower=1)[0].T
        else:
            diagonals = sd[:, None] * np.sqrt(self.relative)
            white = white / diagonals[:, None]
        volume = np.log(diagonals).sum(axis=1)
        if terms:
            axes, triangle = np.linalg.qr(np.nan_to_num(white[:, count:].mT))
            white = white[:, :count] - white[:, :count] @ axes @ axes.mT
            volume += np.log(np.abs(np.diagonal(triangle, axis1=1, axis2=2))).sum(axis=1)
        squares = np.einsum("mkn,mkn->mk", white, white) + (self.noise.scatter / sd**2)[:, None]
        if self.integrated:
            squares += self._tiny / (self.unpack(h)[1][:, None] ** 2 + 1)
            return -volume[:, None] - self.degrees_of_freedom / 2 * np.log(squares), squares
        return -(volume + self.noise.repeats * np.log(sd))[:, None] - squares / 2, squares

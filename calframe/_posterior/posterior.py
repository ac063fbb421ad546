"""The posterior density of y = ρ·y_s(x, θ) + h(x)ᵀβ + δ(x) + e.

The pooled differences are normal with covariance σ²(τ²R + D) + C(θ): R is the discrepancy's
covariance, D holds the relative noise variances and C is the emulator's covariance. For exact data
τ²R + D is R. The trend's β has a flat prior and is integrated out; so is σ², under 1/σ², when
nothing else sets a scale.

A point is θ in unit coordinates, followed by the logarithms of the settings that are sampled.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from calframe._base.arrays import Array
from calframe._base.errors import ComputationError, InputError
from calframe._data.noise import Noise
from calframe._data.variables import Space
from calframe._likelihood.discrepancy_model import Discrepancy, discrepancy_data
from calframe._likelihood.orthogonality import Orthogonality, node_covariances, normalised
from calframe._likelihood.settings import Setting, with_priors
from calframe._prediction.discrepancy import require_dense
from calframe._simulation.setup import Setup
from calframe._surrogates.geometry import Geometry
from calframe._surrogates.kernels import cholesky

# The emulator's covariances (m, n, n) at some θ.
Error = Callable[[Array], Array]
# Entries of the covariance matrices that are built at once.
_BATCH = 2**16
# Beside noisy responses, an exact one is taken as good to this share of their noise.
_EXACT = 1e-4


@dataclass(frozen=True, eq=False)
class KOModel:
    """The model's parts. It has an `orthogonality` if the discrepancy is constrained."""

    discrepancy: Discrepancy | None
    trend: str
    priors: Mapping[str, Any]
    orthogonality: Orthogonality | None = None
    emulated: bool = True


class Posterior:
    """The density of the parameters of `setup`. `evaluations` and `jitter` tell of its use."""

    normal = True

    def __init__(self, setup: Setup, noise: Noise, model: KOModel) -> None:
        data, layout = setup.responses.pooled, setup.responses.layout
        self.noise, self.responses, self.model = noise, layout.responses, model
        self.discrepancy, self.y, self.n = model.discrepancy, data.y, len(data.y)
        self.space, self.section = setup.parameters, setup.model.at(data.x)
        self.uncertain = self.section.uncertain and model.emulated
        self.dense = bool(self.discrepancy) or self.uncertain or noise.correlation is not None
        if self.dense:
            require_dense(self.n)
        self.geometry = geometry = Geometry(layout.inputs, data.x)
        self.basis = geometry.basis(data.x, model.trend)
        self.exact = noise.exact
        self.relative = np.where(noise.relative > 0, noise.relative, _EXACT**2) * (not noise.exact)
        if self.exact and not self.dense:
            raise InputError(
                "With noise_sd: 0 and discrepancy: none, nothing can explain a misfit. "
                "Set noise_sd to 'estimate', or use discrepancy: gp."
            )
        if self.n <= self.basis.shape[1]:
            raise InputError(
                f"A {model.trend} trend has {self.basis.shape[1]} coefficients, and would fit all "
                f"{self.n} distinct points whatever θ is. Use estimator.trend: zero."
            )
        each = [geometry.response == j for j in np.unique(geometry.response)]
        self.blocks = [
            (discrepancy_data(geometry, rows, noise.counts, model.trend), np.flatnonzero(rows))
            for rows in each
        ]
        self.typical = max((data for data, _ in self.blocks), key=lambda own: len(own.points))
        self.varying = Space([v for v in self.space.variables if v.low < v.high])
        self.q = len(self.varying.names)
        self.settings, self.integrated = self._settings(model.priors)
        self.degrees_of_freedom = self.n - self.basis.shape[1] + self.noise.repeats
        informed = any(v.prior for v in self.varying.variables)
        if self.integrated and self.degrees_of_freedom <= self.q and not informed:
            raise InputError(
                f"{self.n} values cannot show the noise as well as {self.q} parameters. "
                "Give noise_sd, estimator.priors.sd or priors on the parameters."
            )
        self.jitter, self.evaluations = 0.0, 0
        # An exact fit would have an infinite density, so residuals have a floor at nine digits.
        self._tiny = (1e-9 * (float(np.linalg.norm(self.y)) or 1.0)) ** 2 + 1e-300

    def _settings(self, given: Mapping[str, Any]) -> tuple[list[Setting], bool]:
        own = self.discrepancy.hyperparameters(self.typical) if self.discrepancy else {}
        if taken := {"ratio", "sd"} & set(own):
            raise InputError(f"A discrepancy may not name a hyperparameter {min(taken)!r}.")
        settings = [Setting(name, math.log(h.median), h.spread) for name, h in own.items()]
        settings += [Setting("ratio", 0, 2, half_cauchy=True)] * bool(
            self.discrepancy and not self.exact
        )
        open_sd = self.noise.level is None or (self.exact and bool(self.discrepancy))
        self.sized = open_sd and (self.uncertain or "sd" in given)
        if self.sized:
            size = float(np.std(self.y)) or float(np.abs(self.y).max()) or 1.0
            settings.append(Setting("sd", math.log(size / 10), 3))
        return with_priors(settings, given), open_sd and not self.sized

    def thetas(self, units: Array) -> Array:
        """θ (m, all parameters) from unit coordinates (m, q)."""
        if self.q == len(self.space.names):
            return self.space.rounded(self.space.fill(units))
        values = np.tile(self.space.lower, (len(units), 1))
        if self.q:
            values[:, self.space.lower < self.space.upper] = self.varying.fill(units)
        return self.space.rounded(values)

    def unpack(self, h: Array) -> tuple[dict[str, Array], Array, Array]:
        """For each row: the discrepancy's values, τ, and σ, which is 1 if it is integrated out."""
        values = dict(zip([s.name for s in self.settings], np.exp(h.clip(-60, 60)).T, strict=True))
        sd = values.pop("sd") if self.sized else np.full(len(h), math.sqrt(self.noise.level or 1))
        return values, values.get("ratio", np.full(len(h), float(bool(self.discrepancy)))), sd

    def noise_draws(self, h: Array) -> list[dict[str, Array]]:
        """By response, the draws of its noise model's hyperparameters, if they are sampled."""
        return []

    @property
    def shares(self) -> bool:
        """Whether several θ can share the factorisation for one value of the settings."""
        return self.dense and not self.uncertain

    def cloud(self, units: Array, h: Array) -> tuple[Array, Array]:
        """The log density (m, K), and the sum of squares, of K values of θ for each row of `h`."""
        m, count, _ = units.shape
        if count > 1 and self.uncertain:
            flat = self.cloud(units.reshape(m * count, 1, -1), np.repeat(h, count, axis=0))
            return flat[0].reshape(m, count), flat[1].reshape(m, count)
        self.evaluations += m
        values, squares = np.full((m, count), -np.inf), np.ones((m, count))
        rows = np.flatnonzero(np.any(np.all(np.abs(units - 0.5) <= 0.5, axis=2), axis=1))
        # A simulator is called for many more θ at once than the matrices are built for, but an
        # emulator's mean and covariance share their work if they are asked for the same θ.
        step = min(self.batch(count), 256) if self.uncertain else self.batch(count)
        span = step if self.uncertain else max(2**19 // (self.n * count) // step, 1) * step
        with np.errstate(all="ignore"):
            for start in range(0, len(rows), span):
                group = rows[start : start + span]
                thetas, errors, slopes, priors = self.simulate(units[group])
                for i in range(0, len(group), step):
                    own, part = group[i : i + step], slice(i, i + step)
                    factors = self.factors(h[own], thetas[part, 0])
                    sloped = None if slopes is None else slopes[part]
                    values[own], squares[own] = self.likelihood(
                        errors[part], h[own], factors, sloped
                    )
                values[group] += priors
            values += self.settings_prior(h)[:, None]
        return np.where(np.isfinite(values), values, -np.inf), squares

    def batch(self, count: int) -> int:
        """How many values of the settings to take at once, with `count` θ each."""
        return max(_BATCH // (self.n * (self.n if self.dense else count)), 1)

    def simulate(self, units: Array) -> tuple[Array, Array, Array | None, Array]:
        """For `units` (m, K, q): θ, the differences, any slopes at the nodes, and the log prior."""
        shape, orthogonality = units.shape[:2], self.model.orthogonality
        flat = units.reshape(math.prod(shape), self.q)
        thetas = self.thetas(flat.clip(0, 1))
        priors = np.where(
            (np.abs(flat - 0.5) <= 0.5).all(axis=1), self.theta_prior(thetas), -np.inf
        )
        if orthogonality is not None:
            priors[~orthogonality.allows(thetas)] = -np.inf
        live, errors, slopes = np.isfinite(priors), np.zeros((len(flat), self.n)), None
        if orthogonality is not None:
            slopes = np.zeros((len(flat), len(orthogonality.nodes), len(self.space.free)))
            if live.any():
                values, slopes[live] = orthogonality.evaluate(thetas[live])
                errors[live] = self.y - values
            slopes = slopes.reshape(*shape, *slopes.shape[1:])
        elif self.uncertain:
            errors = self.y - self.section.mean(thetas)
        elif live.any():
            errors[live] = self.y - self.section.mean(thetas[live])
        failed = ~(np.abs(errors) < 1e150).all(axis=1)
        errors[failed], priors[failed] = 0, -np.inf
        return thetas.reshape(*shape, -1), errors.reshape(*shape, -1), slopes, priors.reshape(shape)

    def theta_prior(self, thetas: Array) -> Array:
        """The log prior of each θ, as a density of its unit coordinates."""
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

    def settings_prior(self, h: Array) -> Array:
        values = self.unpack(h)[0] if self.discrepancy else {}
        joint = None
        if self.discrepancy and values and not any(s.prior for s in self.settings[: len(values)]):
            joint = self.discrepancy.log_prior(self.typical, values)
        first = 0 if joint is None else len(values)
        pairs = zip(self.settings[first:], h.T[first:], strict=True)
        return sum(
            (s.log_density(own) for s, own in pairs), 0 * h.sum(1) if joint is None else joint
        )

    def covariances(self, h: Array) -> Array:
        """For each row of settings, the upper triangle of the covariance of δ and the noise."""
        (values, ratio, sd), n = self.unpack(h), self.n
        sizes = ((ratio * sd) ** 2)[:, None, None]
        if self.discrepancy and len(self.blocks) == 1:
            matrices = self.discrepancy.covariances(self.typical, values) * sizes
        else:
            matrices, known = np.zeros((len(h), n, n)), dict[bytes, Array]()
            for data, rows in self.blocks if self.discrepancy else ():
                assert self.discrepancy
                if (key := data.points.tobytes() + data.counts.tobytes()) not in known:
                    known[key] = self.discrepancy.covariances(data, values) * sizes
                matrices[:, rows[:, None], rows] = known[key]
        if self.noise.correlation is not None:
            matrices += sd[:, None, None] ** 2 * self.noise.matrix(self.relative)
        else:
            matrices[:, range(n), range(n)] += sd[:, None] ** 2 * self.relative
        return matrices

    def factors(self, h: Array, thetas: Array, error: Error | None = None) -> Array:
        """The lower Cholesky factors (m, n, n); or for independent errors, their sd (m, n).

        `error` stands in for the emulator's covariance.
        """
        if not self.dense:
            return self.unpack(h)[2][:, None] * np.sqrt(self.relative)
        matrices = np.ascontiguousarray(self.covariances(h))
        if self.uncertain:
            matrices += (error or self.section.covariance)(thetas)
        for matrix in matrices:
            factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=0)
            matrix.T[:] = self._with_jitter(matrix.T) if failed else factor
        return matrices.mT

    def _with_jitter(self, matrix: Array) -> Array:
        try:
            factor, jitter = cholesky(matrix)
        except ComputationError:  # far out in the tails, where the density may as well be zero
            return np.full_like(matrix, np.nan)
        self.jitter = max(self.jitter, jitter)
        return factor

    def whiten(self, rows: Array, factors: Array) -> tuple[Array, Array]:
        """`rows` (m, K, n) made independent, and half the log-determinant of their covariance."""
        if factors.ndim == 2:
            return rows / factors[:, None], np.log(factors).sum(axis=1)
        pairs = zip(factors, rows, strict=True)
        white = np.array([lapack.dtrtrs(factor, own.T, lower=1)[0].T for factor, own in pairs])
        return white, np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)

    def project(self, rows: Array, factors: Array) -> tuple[Array, Array]:
        """As `whiten`, with the trend integrated out."""
        count, basis = rows.shape[1], self.basis.T
        if len(basis):
            rows = np.concatenate([rows, np.broadcast_to(basis, (len(rows), *basis.shape))], axis=1)
        return _without_trend(*self.whiten(rows, factors), count)

    def constraints(self, h: Array, slopes: Array) -> tuple[Array, Array]:
        """The weights (K, nodes, r) of the sums, and their covariances (K, n, r) with δ.

        They are for one row of settings and `slopes` (K, nodes, q), in units of δ's sd.
        """
        orthogonality, values = self.model.orthogonality, self.unpack(h[None])[0]
        assert orthogonality and self.discrepancy
        unit, response = self.geometry.locate(orthogonality.nodes)
        each = [np.flatnonzero(response == j) for j in np.unique(self.geometry.response)]
        nodes = [(unit[rows], rows) for rows in each]
        own = {name: float(column[0]) for name, column in values.items()}
        among, cross = node_covariances(self.discrepancy, self.blocks, nodes, own)
        sums = normalised(self.discrepancy.constraints(orthogonality.weights, slopes), among)
        return sums, cross @ sums

    def _constrained(
        self, errors: Array, h: Array, factors: Array, slopes: Array
    ) -> tuple[Array, Array]:
        """As `project`. The constraints lower the covariance's rank, which lengthens the rows."""
        (m, count, n), (_, ratio, sd) = errors.shape, self.unpack(h)
        shared = np.array([self.constraints(*own)[1].mT for own in zip(h, slopes, strict=True)])
        basis = np.broadcast_to(self.basis.T, (m, count, *self.basis.T.shape))
        parts = [errors[:, :, None], basis, shared * (ratio * sd)[:, None, None, None]]
        white, volume = self.whiten(np.concatenate(parts, axis=2).reshape(m, -1, n), factors)
        white = np.nan_to_num(white.reshape(m * count, -1, n))
        rows, sums = np.split(white, [1 + len(self.basis.T)], axis=1)
        sizes, turn = np.linalg.eigh(np.eye(sums.shape[1]) - sums @ sums.mT)
        sizes = np.maximum(sizes, 1e-13)
        rows = np.concatenate([rows, rows @ sums.mT @ turn / np.sqrt(sizes)[:, None]], axis=2)
        volume = np.repeat(volume, count) + np.log(sizes).sum(axis=1) / 2
        white, volume = _without_trend(rows, volume, 1)
        return white.reshape(m, count, -1), volume.reshape(m, count)

    def likelihood(
        self, errors: Array, h: Array, factors: Array, slopes: Array | None = None
    ) -> tuple[Array, Array]:
        """The log-likelihood (m, K) of `errors` (m, K, n), and their sums of squares."""
        if slopes is None or not slopes.shape[-1]:
            white, volume = self.project(errors, factors)
            volume = volume[:, None]
        else:
            white, volume = self._constrained(errors, h, factors, slopes)
        return self.from_squares(np.einsum("mkn,mkn->mk", white, white), volume, h)

    def from_squares(self, squares: Array, volume: Array, h: Array) -> tuple[Array, Array]:
        _, ratio, sd = self.unpack(h)
        squares = squares + (self.noise.scatter / sd**2)[:, None]
        if self.integrated:
            squares += self._tiny / (ratio[:, None] ** 2 + 1)
            return -volume - self.degrees_of_freedom / 2 * np.log(squares), squares
        return -volume - self.noise.repeats * np.log(sd)[:, None] - squares / 2, squares


def _without_trend(white: Array, volume: Array, count: int) -> tuple[Array, Array]:
    """The first `count` rows, less their projection on the rest."""
    if white.shape[1] == count:
        return white, volume
    axes, triangle = np.linalg.qr(np.nan_to_num(white[:, count:].mT))
    volume = volume + np.log(np.abs(np.diagonal(triangle, axis1=1, axis2=2))).sum(axis=1)
    return white[:, :count] - white[:, :count] @ axes @ axes.mT, volume

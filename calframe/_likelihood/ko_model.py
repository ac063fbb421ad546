"""Kennedy and O'Hagan's model y = ρ·y_s(x, θ) + h(x)ᵀβ + δ(x) + e, for batches of its settings.

The pooled differences are normal with covariance σ²(τ²R + D) + C(θ): R is the discrepancy's
covariance, D holds the relative noise variances and C is the emulator's covariance. For exact data
τ²R + D is R. The trend's β has a flat prior and is integrated out; so is σ², under 1/σ², when
nothing else sets a scale. Settings go by their logarithms.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from calframe._algebra.covariance import Covariance, Dense, Diagonal, LowRank
from calframe._algebra.gaussian import constant_terms, without_trend
from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._base.limits import require_memory
from calframe._data.noise import Noise, covariance_of
from calframe._data.responses import Responses
from calframe._data.variables import Space
from calframe._likelihood.discrepancy_likelihood import pooled_log_likelihood
from calframe._likelihood.discrepancy_model import Discrepancy, discrepancy_data
from calframe._likelihood.orthogonality import Orthogonality, node_covariances, normalised
from calframe._likelihood.settings import Setting, with_priors
from calframe._surrogates.geometry import Geometry

# Beside noisy responses, an exact one is taken as good to this share of their noise.
_EXACT = 1e-4


def require_dense(n: int) -> None:
    """Refuse a discrepancy on `n` distinct points if its matrices would not fit in memory."""
    require_memory(
        64.0 * n**2,
        f"A Gaussian-process discrepancy on {n:,} distinct points",
        "Use estimator=l2 with norm=l2, or estimator=ols.",
    )


@dataclass(frozen=True, eq=False)
class KOParts:
    """The user's choices. There is an `orthogonality` if the discrepancy is constrained."""

    discrepancy: Discrepancy | None
    trend: str
    priors: Mapping[str, Any]
    orthogonality: Orthogonality | None = None


class KOModel:
    """The `parts` on the pooled measurements. It is `emulated` if an emulator's error is added.

    Attributes
    ----------
    blocks : list of (DiscrepancyData, indices)
        Each response's points, and their rows.
    settings : list of Setting
    integrated : bool
        Whether σ² is integrated out.
    constant : float
        The terms of the log-likelihood that depend only on the number of measurements.
    normal : bool
        Whether its covariance is all of its likelihood.
    """

    normal = True

    def __init__(self, responses: Responses, noise: Noise, parts: KOParts, emulated: bool) -> None:
        data, layout = responses.pooled, responses.layout
        self.noise, self.responses, self.emulated = noise, layout.responses, emulated
        self.discrepancy, self.orthogonality = parts.discrepancy, parts.orthogonality
        self.trend, self.y, self.n = parts.trend, data.y, len(data.y)
        self.dense = bool(self.discrepancy) or emulated or noise.correlation is not None
        if self.dense:
            require_dense(self.n)
        self.geometry = geometry = Geometry(layout.inputs, data.x)
        self.basis = geometry.basis(data.x, parts.trend)
        self._require_room_for_theta()
        self.relative = np.where(noise.relative > 0, noise.relative, _EXACT**2)
        self.relative = np.zeros(self.n) if noise.exact else self.relative
        each = [geometry.response == j for j in np.unique(geometry.response)]
        self.blocks = [
            (discrepancy_data(geometry, rows, noise.counts, parts.trend), np.flatnonzero(rows))
            for rows in each
        ]
        self._typical = max((points for points, _ in self.blocks), key=lambda p: len(p.points))
        self.settings, self.integrated = self._settings(parts.priors)
        self.degrees_of_freedom = self.n - self.basis.shape[1] + noise.repeats
        self.constant = constant_terms(self.degrees_of_freedom, sized=not self.integrated)
        # An exact fit would have an infinite density, so residuals have a floor at nine digits.
        self._least_squares = (1e-9 * (float(np.linalg.norm(self.y)) or 1.0)) ** 2 + 1e-300

    def _require_room_for_theta(self) -> None:
        if self.noise.exact and not self.dense:
            raise InputError(
                "With noise_sd: 0 and discrepancy: none, nothing can explain a misfit. "
                "Set noise_sd to 'estimate', or use discrepancy: gp."
            )
        if self.n <= self.basis.shape[1]:
            raise InputError(
                f"A {self.trend} trend has {self.basis.shape[1]} coefficients, and would fit all "
                f"{self.n} distinct points whatever θ is. Use estimator.trend: zero."
            )

    def require_noise_to_show(self, parameters: Space) -> None:
        """Refuse noise of unknown size, if the `parameters` could fit every measurement."""
        count = int(parameters.varying.sum())
        informed = any(v.prior for v in compress(parameters.variables, parameters.varying))
        if self.integrated and self.degrees_of_freedom <= count and not informed:
            raise InputError(
                f"{self.n} values cannot show the noise as well as {count} parameters. "
                "Give noise_sd, estimator.priors.sd or priors on the parameters."
            )

    def _settings(self, priors: Mapping[str, Any]) -> tuple[list[Setting], bool]:
        named = self.discrepancy.hyperparameters(self._typical) if self.discrepancy else {}
        if taken := {"ratio", "sd"} & set(named):
            raise InputError(f"A discrepancy may not name a hyperparameter {min(taken)!r}.")
        settings = [Setting(name, math.log(h.median), h.spread) for name, h in named.items()]
        if self.discrepancy and not self.noise.exact:
            settings.append(Setting("ratio", 0, 2, half_cauchy=True))
        open_sd = self.noise.level is None or (self.noise.exact and bool(self.discrepancy))
        self._samples_sd = open_sd and (self.emulated or "sd" in priors)
        if self._samples_sd:
            size = float(np.std(self.y)) or float(np.abs(self.y).max()) or 1.0
            settings.append(Setting("sd", math.log(size / 10), 3))
        return with_priors(settings, priors), open_sd and not self._samples_sd

    def unpack(self, logs: Array) -> tuple[dict[str, Array], Array, Array]:
        """For each row: the discrepancy's values, τ, and σ, which is 1 if it is integrated out."""
        names, count = [setting.name for setting in self.settings], len(logs)
        values = dict(zip(names, np.exp(logs.clip(-60, 60)).T, strict=True))
        sd = (
            values.pop("sd")
            if self._samples_sd
            else np.full(count, math.sqrt(self.noise.level or 1))
        )
        return values, values.get("ratio", np.full(count, 1.0 if self.discrepancy else 0.0)), sd

    def noise_draws(self, logs: Array) -> list[dict[str, Array]]:
        """By response, the values of its noise model's hyperparameters, if they are settings."""
        return []

    def log_prior(self, logs: Array) -> Array:
        """That (m,) of the settings' logarithms."""
        values = self.unpack(logs)[0] if self.discrepancy else {}
        joint = None
        if self.discrepancy and values and not any(s.prior for s in self.settings[: len(values)]):
            joint = self.discrepancy.log_prior(self._typical, values)
        first = 0 if joint is None else len(values)
        pairs = zip(self.settings[first:], logs.T[first:], strict=True)
        start = 0 * logs.sum(axis=1) if joint is None else joint
        return sum((setting.log_density(column) for setting, column in pairs), start)

    def matrices(self, logs: Array) -> Array:
        """For each row of settings, the upper triangle of the covariance of δ and the noise."""
        (values, ratio, sd), n = self.unpack(logs), self.n
        sizes, discrepancy = ((ratio * sd) ** 2)[:, None, None], self.discrepancy
        if discrepancy and len(self.blocks) == 1:
            matrices = discrepancy.covariances(self._typical, values) * sizes
        else:
            matrices, made = np.zeros((len(logs), n, n)), dict[bytes, Array]()
            for data, rows in self.blocks if discrepancy else ():
                assert discrepancy
                if (key := data.points.tobytes() + data.counts.tobytes()) not in made:
                    made[key] = discrepancy.covariances(data, values) * sizes
                matrices[:, rows[:, None], rows] = made[key]
        if self.noise.correlation is None:
            Diagonal(sd[:, None] ** 2 * self.relative).add_to(matrices)
        else:
            matrices += sd[:, None, None] ** 2 * covariance_of(self.noise, self.relative).matrix()
        return matrices

    def covariance(self, logs: Array, emulator_error: Array | None) -> Covariance:
        """The batch for the rows of `logs`, with the emulator's covariance (..., n, n), if any."""
        if not self.dense:
            return Diagonal(self.unpack(logs)[2][:, None] ** 2 * self.relative)
        matrices = np.ascontiguousarray(self.matrices(logs))
        if emulator_error is not None:
            matrices += emulator_error
        return Dense(matrices)

    def constraints(self, logs: Array, slopes: Array) -> tuple[Array, Array]:
        """The weights (K, nodes, r) of the sums, and their covariances (K, n, r) with δ.

        They are for one row of settings and `slopes` (K, nodes, q). The weights are in units of
        δ's sd, and the covariances in those of the differences.
        """
        orthogonality, (columns, ratio, sd) = self.orthogonality, self.unpack(logs[None])
        assert orthogonality and self.discrepancy
        unit, response = self.geometry.locate(orthogonality.nodes)
        each = [np.flatnonzero(response == j) for j in np.unique(self.geometry.response)]
        values = {name: float(column[0]) for name, column in columns.items()}
        nodes = [(unit[rows], rows) for rows in each]
        among, cross = node_covariances(self.discrepancy, self.blocks, nodes, values)
        sums = normalised(self.discrepancy.constraints(orthogonality.weights, slopes), among)
        return sums, ratio * sd * cross @ sums

    def constrained(self, covariance: Covariance, logs: Array, slopes: Array) -> Covariance:
        """One `covariance`, less what the constraints of these `slopes` (nodes, q) explain."""
        return LowRank(covariance, self.constraints(logs, slopes[None])[1][0], sign=-1)

    def whiten(self, columns: Array, covariance: Covariance) -> tuple[Array, Array]:
        """`columns` (m, n, K) made independent, and log-determinants (m,); both less the trend."""
        count, terms = columns.shape[-1], self.basis.shape[1]
        if not terms:
            return covariance.whiten(columns), covariance.log_determinant
        basis = np.broadcast_to(self.basis, (len(columns), *self.basis.shape))
        white = covariance.whiten(np.concatenate([columns, basis], axis=-1))
        left, log_information = without_trend(white[..., :count], white[..., count:])
        return left, covariance.log_determinant + log_information

    def _whiten_constrained(
        self, errors: Array, logs: Array, covariance: Covariance, slopes: Array
    ) -> tuple[Array, Array]:
        """As `whiten`. Each of the K values of θ has constraints, and a determinant, of its own."""
        m, count, n = errors.shape
        shared = np.array([self.constraints(*row)[1] for row in zip(logs, slopes, strict=True)])
        basis = np.broadcast_to(self.basis, (m, count, *self.basis.shape))
        columns = np.concatenate([errors[..., None], basis, shared], axis=-1)
        # All K share one factorisation, and then each is constrained in whitened coordinates.
        white = covariance.whiten(columns.swapaxes(1, 2).reshape(m, n, -1))
        white = np.nan_to_num(white.reshape(m, n, count, -1).swapaxes(1, 2))
        rest, sums = np.split(white, [1 + self.basis.shape[1]], axis=-1)
        constrained = LowRank(Diagonal(np.ones(n)), sums, sign=-1)
        white, log_determinant = constrained.whiten(rest), constrained.log_determinant
        if self.basis.shape[1]:
            white, log_information = without_trend(white[..., :1], white[..., 1:])
            log_determinant = log_determinant + log_information
        return white[..., 0].mT, covariance.log_determinant[:, None] + log_determinant

    def log_likelihood(
        self, errors: Array, logs: Array, covariance: Covariance, slopes: Array | None = None
    ) -> tuple[Array, Array]:
        """That (m, K) of `errors` (m, K, n) less its `constant`, and their sums of squares.

        A constrained discrepancy needs the `slopes` (m, K, nodes, q).
        """
        if slopes is None or not slopes.shape[-1]:
            white, log_determinant = self.whiten(errors.mT, covariance)
            log_determinant = log_determinant[:, None]
        else:
            white, log_determinant = self._whiten_constrained(errors, logs, covariance, slopes)
        squares = np.einsum("mnk,mnk->mk", white, white)
        values, squares = self.from_squares(squares, log_determinant, logs)
        return values - self.constant, squares

    def from_squares(
        self, squares: Array, log_determinant: Any, logs: Array
    ) -> tuple[Array, Array]:
        """The whole log-likelihood from whitened sums of `squares` (m, K), and all the squares."""
        _, ratio, sd = self.unpack(logs)
        if self.integrated:
            squares = squares + self._least_squares / (ratio[:, None] ** 2 + 1)
        count, variance = self.n - self.basis.shape[1], None if self.integrated else 1.0
        terms = squares, log_determinant, count, sd[:, None] ** 2
        return pooled_log_likelihood(self.noise, *terms, variance)

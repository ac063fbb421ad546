"""The posterior density of θ and the settings of Kennedy and O'Hagan's model.

A point is θ on the cube, followed by the logarithms of the settings that are sampled.
"""

import math
from collections.abc import Sequence

import numpy as np

from calframe._algebra.covariance import Covariance, Dense
from calframe._base.arrays import Array, Mask
from calframe._intervals.local_model import Region
from calframe._likelihood.ko_model import KOModel
from calframe._linearisation.lineariser import Lineariser
from calframe._simulation.setup import Setup

# Entries of the covariance matrices that are built at once, and values that are simulated at once.
_BATCH, _SIMULATED = 2**16, 2**19
# A constrained posterior keeps within this many half-widths of L2's intervals, about their middles.
_REACH = 3.0


class Posterior:
    """That of the parameters of `setup` under a `model`, kept to the `regions` if there are any.

    Attributes
    ----------
    q : int
        The dimension of the cube.
    continuous : (q,) boolean array
        Which of its axes are unit coordinates.
    evaluations, jitter
        How many covariances have been factorised, and the most jitter that one needed.
    """

    def __init__(self, setup: Setup, model: KOModel, regions: Sequence[Region] = ()) -> None:
        self.setup, self.model, self.regions, self.space = setup, model, regions, setup.parameters
        self.section = setup.model.at(model.geometry.x)
        self.lineariser = Lineariser(self.space, self.section)
        self.varying = self.space.without(~self.space.varying)
        self.q, self.continuous = len(self.varying.names), self.varying.continuous
        self.informed = np.array([v.prior is not None for v in self.varying.variables], dtype=bool)
        model.require_noise_to_show(self.space)
        self.jitter, self.evaluations = 0.0, 0

    @property
    def shares(self) -> bool:
        """Whether several θ can share the factorisation for one value of the settings."""
        return self.model.dense and not self.model.emulated

    def batch(self, count: int) -> int:
        """How many values of the settings to take at once, with `count` θ each."""
        n = self.model.n
        return max(_BATCH // (n * (n if self.model.dense else count)), 1)

    def cloud(self, cube: Array, logs: Array) -> tuple[Array, Array]:
        """The log density (m, K) and the sum of squares, of K θs for each row of `logs`."""
        (m, count, _), model = cube.shape, self.model
        if count > 1 and model.emulated:
            flat = self.cloud(cube.reshape(m * count, 1, -1), np.repeat(logs, count, axis=0))
            return flat[0].reshape(m, count), flat[1].reshape(m, count)
        self.evaluations += m
        values, squares = np.full((m, count), -np.inf), np.ones((m, count))
        rows = np.flatnonzero(np.any(np.all(np.abs(cube - 0.5) <= 0.5, axis=2), axis=1))
        # A simulator is called for many more θ at once than the matrices are built for, but an
        # emulator's mean and covariance share their work if they are asked for the same θ.
        step = min(self.batch(count), 256) if model.emulated else self.batch(count)
        span = step if model.emulated else max(_SIMULATED // (model.n * count) // step, 1) * step
        with np.errstate(all="ignore"):
            for start in range(0, len(rows), span):
                group = rows[start : start + span]
                thetas, errors, slopes, priors = self.simulate(cube[group])
                for i in range(0, len(group), step):
                    chosen, part = group[i : i + step], slice(i, i + step)
                    covariance = self.covariance(logs[chosen], thetas[part, 0])
                    values[chosen], squares[chosen] = model.log_likelihood(
                        errors[part],
                        logs[chosen],
                        covariance,
                        None if slopes is None else slopes[part],
                    )
                values[group] += priors
            values += model.log_prior(logs)[:, None]
        return np.where(np.isfinite(values), values, -np.inf), squares

    def covariance(self, logs: Array, thetas: Array) -> Covariance:
        """For each row of settings, with the emulator's error at its θ."""
        error = self.section.covariance(thetas) if self.model.emulated else None
        covariance = self.model.covariance(logs, error)
        if isinstance(covariance, Dense):
            self.jitter = max(self.jitter, covariance.jitter)
        return covariance

    def typical_error(self, cube: Array) -> Array | None:
        """The emulator's mean covariance over these points, if there is an emulator."""
        if not self.model.emulated:
            return None
        return np.asarray(self.section.covariance(self.space.from_cube(cube)).mean(axis=0))

    def simulate(self, cube: Array) -> tuple[Array, Array, Array | None, Array]:
        """For a `cube` (m, K, q): θ, the differences, any nodes' slopes, and the log prior."""
        shape, model, orthogonality = cube.shape[:2], self.model, self.model.orthogonality
        flat = cube.reshape(math.prod(shape), self.q)
        thetas = self.space.from_cube(flat.clip(0, 1))
        allowed = (np.abs(flat - 0.5) <= 0.5).all(axis=1) & self.space.allows(thetas)
        if self.section.confined and allowed.any():
            allowed[allowed] = self.section.explored(thetas[allowed], closely=False)
        priors = np.where(allowed & self._in_regions(thetas), self.space.log_prior(thetas), -np.inf)
        live, errors, slopes = np.isfinite(priors), np.zeros((len(flat), model.n)), None
        if orthogonality is not None:
            slopes = np.zeros((len(flat), len(orthogonality.nodes), len(self.space.free)))
            if live.any():
                values, slopes[live] = orthogonality.evaluate(thetas[live])
                errors[live] = model.y - values
            slopes = slopes.reshape(*shape, *slopes.shape[1:])
        elif model.emulated:
            errors = model.y - self.section.mean(thetas)
        elif live.any():
            errors[live] = model.y - self.section.mean(thetas[live])
        failed = ~(np.abs(errors) < 1e150).all(axis=1)
        errors[failed], priors[failed] = 0, -np.inf
        return thetas.reshape(*shape, -1), errors.reshape(*shape, -1), slopes, priors.reshape(shape)

    def _in_regions(self, thetas: Array) -> Mask | bool:
        """Under constraints every stationary point of L2 is a mode, so θ keeps to the best ones."""
        if not self.regions:
            return True
        unit, levels = self.space.to_unit(thetas), thetas[:, ~self.space.continuous]
        inside = np.zeros(len(thetas), dtype=bool)
        for region in self.regions:
            reach = _REACH * np.ptp(region.ends, axis=0) / 2 + 1e-9
            near = np.abs(unit - region.ends.mean(axis=0)) <= reach
            inside |= near.all(axis=1) & (levels == region.basin.levels).all(axis=1)
        return inside

    def levels_at(self, cube: Array) -> Array:
        """The levels (m, ·) at points of the cube."""
        return self.space.from_cube(cube)[:, ~self.space.continuous]

    def columns_at(self, cube: Array) -> Array:
        """The linear models (m, n, continuous + 1) in the cube: slopes, then differences."""
        values, slopes = self.lineariser.linearise(self.levels_at(cube), cube[:, self.continuous])
        return np.concatenate([slopes, (self.model.y - values)[..., None]], axis=2)

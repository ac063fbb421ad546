"""Points all over the posterior's ridges and arms, by randomised maximum likelihood.

Each is the least-squares fit to measurements with noise added, pulled toward a draw from the prior
(Oliver et al., 1996). For a linear model they are posterior draws; otherwise they only cover it.
"""

from functools import partial

import numpy as np

from calframe._algebra.covariance import Covariance
from calframe._base.arrays import Array, Indices, Mask
from calframe._linearisation.lineariser import Lineariser
from calframe._posterior.posterior import Posterior
from calframe._search.gauss_newton import GaussNewton, Rules, side_by_side

# The steps of each point: first within the bounds, and then held a little inside those it met.
_FIRST_STEPS, _LAST_STEPS = 8, 4
# Noise of unknown size is judged anew after this many steps.
_BETWEEN_SIZES = 2
# A point need only come within a small share of the noise, and may start far from its fit.
_OFFSET, _RADIUS = 0.003, 0.3
# Simulator calls that may be spent, where there is no emulator.
_MOST_CALLS = 12_000


def scatter(posterior: Posterior, cube: Array, logs: Array, rng: np.random.Generator) -> Array:
    """From prior draws `cube` (m, q), at the settings' `logs`. There may be fewer."""
    model, free = posterior.model, int(posterior.continuous.sum())
    if not model.emulated:
        each = (_FIRST_STEPS + _LAST_STEPS) * (free + 1)
        cube = cube[: max(_MOST_CALLS // each, 4 * free + 50)]
    if not free or model.orthogonality:
        return np.hstack([cube, logs[: len(cube)]])
    error, parts = posterior.typical_error(cube[:32]), []
    sd = 1.2 * cube.std(axis=0)[posterior.continuous] + 1e-12
    with np.errstate(all="ignore"):
        for start in range(0, len(cube), step := posterior.batch(free + 1)):
            draws = cube[start : start + step].copy()
            settings = logs[start : start + len(draws)]
            fits = _Fits(posterior, draws, model.covariance(settings, error), sd, rng)
            draws[:, posterior.continuous] = fits.points(rng)
            parts.append(np.hstack([draws, settings]))
    return np.vstack(parts)


class _Fits:
    """The problems of some `draws`, each with its `covariance`, under a prior of this `sd`."""

    def __init__(
        self,
        posterior: Posterior,
        draws: Array,
        covariance: Covariance,
        sd: Array,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._covariance, self._sd = posterior.model, covariance, sd
        section = posterior.setup.model.remembering().at(self._model.geometry.x)
        self._lineariser = Lineariser(posterior.space, section, posterior.lineariser.steps)
        self._levels, self._draws = posterior.levels_at(draws), draws[:, posterior.continuous]
        self._noise = rng.normal(size=(len(draws), self._model.n))
        self._units, self._sizes = self._draws.copy(), np.ones(len(draws))
        # Each descent's own unit cube is this box.
        self._low, self._width = np.zeros_like(self._units), np.ones_like(self._units)

    def points(self, rng: np.random.Generator) -> Array:
        """The unit coordinates of the fits."""
        rows = np.arange(len(self._units))
        if self._model.integrated:
            self._descend_with_sizes(rows)
        else:
            self._descend(rows, _FIRST_STEPS)
        # A descent piles up on a bound, where the posterior only falls off from it.
        rows = np.flatnonzero((np.abs(self._units - 0.5) >= 0.5).any(axis=1))
        if len(rows):
            units = self._units[rows]
            gradient = np.einsum(
                "mrq,mr->mq", self._slopes(rows, units), self._residuals(rows, units)
            )
            inward = rng.exponential(size=units.shape) / (
                np.nan_to_num(np.abs(gradient)) + 4 / self._sd
            )
            inward = np.minimum(inward, _RADIUS)
            self._low[rows] = np.where(units <= 0, inward, 0)
            self._width[rows] = 1 - np.where((units <= 0) | (units >= 1), inward, 0)
            self._descend(rows, _LAST_STEPS)
        return self._units

    def _descend_with_sizes(self, rows: Indices) -> None:
        """Noise of unknown size is taken to be as large as the least misfit so far."""
        self._sizes[:] = np.inf
        unfinished = np.ones(len(rows), dtype=bool)
        for _ in range(_FIRST_STEPS // _BETWEEN_SIZES):
            misfits = np.sqrt(np.mean(self._misfit(rows, self._units[rows]) ** 2, axis=1) + 1e-300)
            unfinished |= misfits < 0.9 * self._sizes[rows]
            self._sizes[rows] = np.fmin(self._sizes[rows], misfits)
            if not len(rows := rows[unfinished]):
                break
            unfinished = ~self._descend(rows, _BETWEEN_SIZES)

    def _whitened(self, rows: Indices, columns: Array) -> Array:
        every = np.zeros((len(self._units), *columns.shape[1:]))
        every[rows] = columns
        return self._model.whiten(every, self._covariance)[0][rows]

    def _misfit(self, rows: Indices, units: Array) -> Array:
        differences = self._model.y - self._lineariser.values(self._levels[rows], units)
        return self._whitened(rows, differences[..., None])[..., 0]

    def _residuals(self, rows: Indices, units: Array) -> Array:
        of_data = self._misfit(rows, units) / self._sizes[rows, None] + self._noise[rows]
        return np.hstack([of_data, (units - self._draws[rows]) / self._sd])

    def _slopes(self, rows: Indices, units: Array) -> Array:
        slopes = self._lineariser.slopes(self._levels[rows], units, central=False)
        of_data = -np.nan_to_num(self._whitened(rows, slopes)) / self._sizes[rows, None, None]
        of_prior = np.broadcast_to(np.diag(1 / self._sd), (len(rows), *[len(self._sd)] * 2))
        return np.concatenate([of_data, of_prior], axis=1)

    def _in_boxes(self, slopes: bool, rows: Indices, numbers: list[int], points: Array) -> Array:
        rows = rows[numbers]
        units = np.minimum(self._low[rows] + points * self._width[rows], 1)
        if slopes:
            return self._slopes(rows, units) * self._width[rows, None]
        return self._residuals(rows, units)

    def _descend(self, rows: Indices, iterations: int) -> Mask:
        """Move the points of these `rows` down. Returns whether each has converged."""
        rules = Rules(tolerance=1e-7, offset=_OFFSET, iterations=iterations, radius=_RADIUS)
        low, width = self._low[rows], self._width[rows]
        starts = np.clip((self._units[rows] - low) / width, 0, 1)
        descents = [GaussNewton(start, rules).run() for start in starts]
        ends = side_by_side(
            descents, *(partial(self._in_boxes, kind, rows) for kind in (False, True))
        )
        self._units[rows] = np.minimum(low + np.array([end.u for end in ends]) * width, 1)
        return np.array([end.converged for end in ends])

"""Points all over the posterior's ridges and arms, by randomised maximum likelihood.

Each is the least-squares fit to measurements with noise added, pulled toward a draw from the prior
(Oliver et al., 1996). For a linear model they are posterior draws; otherwise they only cover it.
"""

import numpy as np

from calframe._base.arrays import Array, Indices
from calframe._posterior.posterior import Posterior

_ROUNDS, _STEP, _LONGEST = 12, 1e-6, 0.3
# Simulator calls that may be spent, where there is no emulator.
_MOST_CALLS = 12_000


def scatter(posterior: Posterior, units: Array, h: Array, rng: np.random.Generator) -> Array:
    """From prior draws `units` (m, q), at the settings `h`. There may be fewer."""
    free = np.flatnonzero(posterior.varying.continuous)
    if not posterior.uncertain:
        units = units[: max(_MOST_CALLS // (_ROUNDS * (len(free) + 1)), 4 * len(free) + 50)]
    if not len(free) or posterior.model.orthogonality:
        return np.hstack([units, h[: len(units)]])
    error = np.empty(0)
    if posterior.uncertain:
        error = posterior.section.covariance(posterior.thetas(units[:32])).mean(axis=0)
    sd, parts = 1.2 * units.std(axis=0)[free] + 1e-12, []
    with np.errstate(all="ignore"):
        for start in range(0, len(units), step := posterior.batch(len(free) + 1)):
            own = units[start : start + step]
            settings = h[start : start + len(own)]
            factors = posterior.factors(settings, settings, lambda _: error)
            parts.append(np.hstack([_descend(posterior, own, factors, free, sd, rng), settings]))
    return np.vstack(parts)


def _descend(
    posterior: Posterior,
    start: Array,
    factors: Array,
    free: Indices,
    sd: Array,
    rng: np.random.Generator,
) -> Array:
    """Damped Gauss-Newton steps, side by side."""
    m, q = len(start), len(free)
    noise, best, trial = rng.normal(size=(m, posterior.n)), start.copy(), start.copy()
    least, reach = np.full(m, np.inf), np.full(m, _LONGEST)
    rows, variance = np.zeros((m, q + 1, posterior.n)), np.full(m, np.inf)
    low, high = np.zeros((m, q)), np.ones((m, q))
    for number in range(_ROUNDS):
        new = posterior.project(linearised_rows(posterior, trial, free), factors)[0]
        # Noise of unknown size is as large as the least misfit so far.
        variance = np.fmin(variance, np.mean(new[:, -1] ** 2, axis=1) + 1e-300)
        size = np.sqrt(variance) if posterior.integrated else np.ones(m)
        costs = [
            np.sum((own[:, -1] / size[:, None] + noise) ** 2, axis=1)
            + np.sum(((at - start)[:, free] / sd) ** 2, axis=1)
            for own, at in ((new, trial), (rows, best))
        ]
        better = np.isfinite(new).all(axis=(1, 2)) & ((costs[0] < costs[1]) | (least == np.inf))
        best[better], rows[better], least[better] = trial[better], new[better], costs[0][better]
        slopes, r = (
            rows[:, :-1] * (sd[:, None] / size[:, None, None]),
            rows[:, -1] / size[:, None] + noise,
        )
        pull = np.nan_to_num((slopes @ r[..., None])[..., 0]) + (start - best)[:, free] / sd
        moving = ~(((best[:, free] <= low) & (pull < 0)) | ((best[:, free] >= high) & (pull > 0)))
        normal = np.nan_to_num((slopes := slopes * moving[..., None]) @ slopes.mT)
        normal = normal * (1 + 1e-12 * np.eye(q)) + np.eye(q)
        move = np.nan_to_num(sd * np.linalg.solve(normal, (pull * moving)[..., None])[..., 0])
        length = np.abs(move).max(axis=1) + 1e-300
        reach = np.where(better, np.minimum(2 * reach, _LONGEST), np.minimum(reach, length) / 3)
        trial[:, free] = (best[:, free] + move * np.minimum(1, reach / length)[:, None]).clip(
            low, high
        )
        if number == _ROUNDS - 5:
            # A descent piles up on a bound, where the posterior only falls off from it.
            inward = np.minimum(rng.exponential(size=(m, q)) * sd / (np.abs(pull) + 4), 0.3)
            low, high = (1 - moving) * (pull < 0) * inward, 1 - (1 - moving) * (pull > 0) * inward
            trial[:, free], least[:] = trial[:, free].clip(low, high), np.inf
            reach[:] = _LONGEST
    return best


def linearised_rows(posterior: Posterior, units: Array, free: Indices) -> Array:
    """Rows (m, free + 1, n): the simulator's slopes, and the differences from the measurements."""
    thetas, section = posterior.thetas(units), posterior.section
    values = section.mean(thetas)
    if (slopes := section.slopes(thetas)) is not None:
        return np.concatenate([slopes.mT, (posterior.y - values)[:, None]], axis=1)
    rows = []
    for j in free:
        moved, step = units.copy(), np.where(units[:, j] + _STEP <= 1, _STEP, -_STEP)
        moved[:, j] += step
        rows.append((section.mean(posterior.thetas(moved)) - values) / step[:, None])
    return np.stack([*rows, posterior.y - values], axis=1)

"""The shape of a sampled posterior: its modes, and what they warn of."""

import numpy as np

from calframe._base.arrays import Array, Indices
from calframe._base.errors import Warn
from calframe._posterior.posterior import Posterior
from calframe._search.estimate import Minimum
from calframe._search.findings import at_constraint, confounded, loose

# Binomial weights, which smooth a histogram of 60 bins over about three of them.
_SMOOTHING = np.array([1, 8, 28, 56, 70, 56, 28, 8, 1]) / 256


def split_modes(units: Array) -> list[Indices]:
    """The rows of each group of draws that a deep valley in some parameter sets apart."""
    for column in units.T:
        low, high = np.quantile(column, [0.002, 0.998])
        if not high - low > 1e-9:
            continue
        counts, edges = np.histogram(column, 60, (low, high))
        density = np.convolve(np.pad(counts, 4, "symmetric"), _SMOOTHING, "valid")
        rising, falling = (np.maximum.accumulate(side) for side in (density, density[::-1]))
        sides = np.minimum(rising, falling[::-1])
        below = np.cumsum(counts) / len(column)
        depth = np.where((below > 0.03) & (below < 0.97), density / np.maximum(sides, 1e-9), 1)
        if depth.min() < 0.25:
            left = column <= edges[depth.argmin() + 1]
            halves = [np.flatnonzero(side) for side in (left, ~left)]
            if min(map(len, halves)) < 400:
                return halves
            return [rows[part] for rows in halves for part in split_modes(units[rows])]
    return [np.arange(len(units))]


def warn_of_shape(
    warn: Warn,
    posterior: Posterior,
    units: Array,
    modes: list[Minimum],
    groups: list[Indices],
    flat: list[str],
) -> None:
    varying, shares = posterior.varying, [len(rows) / len(units) for rows in groups]
    if len(modes) > 1:
        # Only the parameters that tell the modes apart are worth naming.
        spread, space = np.ptp([list(m.theta.values()) for m in modes], axis=0), posterior.space
        ranges = np.ptp([v.scanned for v in space.variables], axis=1)
        gaps = np.divide(spread, ranges, where=spread > 0, out=0 * spread)
        names = [space.names[j] for j in np.argsort(-gaps)[:2] if gaps[j] > gaps.max() / 3]
        listed = "; ".join(
            ", ".join(f"{name}={mode.theta[name]:.4g}" for name in names) + f" ({share:.0%})"
            for mode, share in zip(modes[:4], shares, strict=False)
        )
        warn(
            "several_minima",
            f"The posterior has separate modes: {listed}. The median may lie between them, so "
            "report them together, or choose with a prior.",
        )
    if flat:
        warn(*confounded(flat))
    middle, sd = posterior.space.prior_moments()
    widest = np.max([units[rows].std(axis=0) for rows in groups], axis=0)
    vague = (widest > 0.7 * sd) & varying.continuous
    if names := [name for name in np.compress(vague, varying.names).tolist() if name not in flat]:
        warn(*loose(names, "the posterior is over 70% as wide as the prior"))
    if posterior.space.constraints:
        slack = posterior.space.slack(posterior.space.from_cube(units))
        nearest, median = np.quantile(slack, [0.025, 0.5], axis=0)
        cube = np.random.default_rng(0).random((256, posterior.q))
        usual = np.nanmedian(np.abs(posterior.space.slack(posterior.space.from_cube(cube))), axis=0)
        if (binding := (nearest < 0.06 * median) & (median < usual / 3)).any():
            warn(*at_constraint(posterior.space, binding))
    places = []
    for j in np.flatnonzero(varying.continuous & ~vague):
        variable, column = varying.variables[j], units[:, j]
        for side, bound, gaps, usual in (
            ("lower", variable.low, column, middle[j]),
            ("upper", variable.high, 1 - column, 1 - middle[j]),
        ):
            # Where the density is highest at a bound, the nearest draws all but touch it.
            nearest, median = np.quantile(gaps, [0.025, 0.5])
            if nearest < 0.06 * median and median < min(0.15, usual / 2):
                places.append(f"{variable.name} at its {side} bound, {bound:g}")
    if places:
        warn(
            "at_bound",
            f"The posterior piles up with {'; '.join(places)}. Widen the bounds if that is "
            "physically possible.",
        )

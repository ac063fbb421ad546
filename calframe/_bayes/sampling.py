"""Samples the posterior to a target effective sample size, and sums it up as an estimate."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from calframe._arrays import Array, Indices, Mask
from calframe._bayes.chains import Chains
from calframe._bayes.convergence import judge, tail_ess
from calframe._bayes.mixture import Mixture
from calframe._bayes.posterior import Posterior
from calframe._bayes.warmup import Warm, readapt, warm_up
from calframe._correction import Correction
from calframe._findings import confounded, loose, unidentified
from calframe._interfaces import DiscreteNorm, Estimate, Minimum
from calframe._kernels import Kernel
from calframe._objective import Basin, Objective
from calframe._search import explore

if TYPE_CHECKING:
    from calframe._problem import Problem

_log = logging.getLogger("calframe")
_R_HAT = 1.01
# The settings need only enough effective draws for R-hat to mean something.
_SETTINGS_ESS = 400
_MOST_RESTARTS = 3
_KEPT_DRAWS = 400
_SMOOTHING = np.array([1, 8, 28, 56, 70, 56, 28, 8, 1]) / 256


@dataclass(frozen=True, eq=False)
class Sample:
    """Draws (chains, draws) by name, and the discrepancy that goes with the estimate's draws."""

    chains: dict[str, Array]
    corrections: list[Correction]


def _misfit(posterior: Posterior) -> Objective:
    """Least squares about the trend, in units of the noise."""
    relative = posterior.noise.relative
    weights = np.where(relative > 0, relative, relative[relative > 0].min(initial=1.0)) ** -0.5
    axes = np.linalg.qr(weights[:, None] * posterior.basis)[0]

    def residuals(difference: Array) -> Array:
        weighted = (weights * difference.T).T
        return weighted - axes @ (axes.T @ weighted)

    norm = DiscreteNorm(points=posterior.geometry.x, residuals=residuals, exact=True)
    return Objective(posterior.space, norm, posterior.y, posterior.section, batches=True)


def _prior_guess(posterior: Posterior) -> tuple[Array, Array]:
    """The middle and the standard deviation of each prior, in unit coordinates."""
    middle, sd = np.full(posterior.q, 0.5), np.full(posterior.q, 12**-0.5)
    for j, v in enumerate(posterior.varying.variables):
        if v.prior is not None:
            shares = np.linspace(v.prior.cdf(v.low), v.prior.cdf(v.high), 42)[1:-1]
            values = np.clip(v.prior.ppf(shares), v.low, v.high)
            warp = np.log if v.log else np.asarray
            unit = (warp(values) - warp(v.low)) / (warp(v.high) - warp(v.low))
            middle[j], sd[j] = unit.mean(), max(unit.std(), 1e-9)
    return middle, sd


def _seeds(posterior: Posterior, misfit: Objective, basins: list[Basin]) -> Mixture:
    """The prior, and a normal approximation at each least-squares minimum."""
    middle, sd = _prior_guess(posterior)
    means, shapes, varying = [middle], [np.diag(1.5 * sd**2)], posterior.varying
    informed = np.array([v.prior is not None for v in varying.variables], dtype=bool)
    free = np.ix_(varying.continuous, varying.continuous)
    for basin in basins[:6]:
        theta = posterior.space.label(posterior.space.from_unit(basin.u, basin.levels))
        centre, precision = middle.copy(), np.zeros((posterior.q, posterior.q))
        for j, v in enumerate(varying.variables):
            if v.levels:
                centre[j] = (v.levels.index(theta[v.name]) + 0.5) / len(v.levels)
                precision[j, j] = 12 * (len(v.levels) ** 2 - 1)
        if len(basin.u):
            slopes = misfit.slopes(basin.levels, basin.u, misfit.residuals(basin.levels, basin.u))
            variance = (
                basin.distance**2 / max(posterior.n - len(basin.u), 1) + (1e3 * misfit.floor) ** 2
            )
            variance = max(variance, posterior.noise.level or 0.0, 1e-300)
            centre[varying.continuous], precision[free] = basin.u, slopes.T @ slopes / variance
        values, vectors = np.linalg.eigh(precision * np.outer(sd, sd))
        shape = (
            vectors / (1 + np.clip(values, 0, 1e12 * max(values.min(initial=np.inf), 1)))
        ) @ vectors.T
        shape *= np.outer(sd, sd)
        means.append(np.clip(centre + shape @ (informed * (middle - centre) / sd**2), 0, 1))
        shapes.append(2 * shape)
    weights = np.append(len(means) / 2, 1 + (np.arange(len(means) - 1) == 0))
    return Mixture(weights, np.array(means), np.array(shapes))


def _run(
    posterior: Posterior, warm: Warm, count: int, ess: float, most: int, rng: np.random.Generator
) -> tuple[Array, bool]:
    """Draws (chains, draws, ·), and whether they met the targets."""
    chains, restarts, q = Chains(posterior, warm, count, rng), 0, posterior.q
    draws = np.empty((count, 0, q + len(posterior.settings) + 1))
    more = max(int(1.2 * ess / count / chains.cloud), 200)
    while True:
        limit = max(most // chains.cloud, 8)
        more = min(more, limit - draws.shape[1] // chains.cloud)
        draws = np.concatenate([draws, chains.advance(more)], axis=1)
        sizes, r_hats = np.array([judge(column) for column in draws.T[:-1].mT]).T
        wanted = np.where(np.arange(len(sizes)) < q, ess, min(ess, _SETTINGS_ESS))
        short = max(np.max(wanted / sizes), (r_hats.max() - 1) / (_R_HAT - 1))
        steps = draws.shape[1] // chains.cloud
        if short < 1 or steps >= limit:
            return draws, bool(short < 1)
        _log.info("Sampling: %d effective draws of %d", sizes[: q or None].min(), ess)
        more = math.ceil(steps * np.clip(1.15 * short - 1, 0.2, 1))
        stuck = sizes.min() < steps * count * (0.003 if chains.local else 0.03)
        if stuck and steps >= 800 * 2**restarts and restarts < _MOST_RESTARTS and steps < limit / 2:
            # The draws so far become warm-up, so the chains that count have one fixed proposal.
            warm = readapt(posterior, warm, np.vstack(chains.visited), rng)
            chains, restarts = Chains(posterior, warm, count, rng), restarts + 1
            draws, more = draws[:, :0], 400


def _modes(units: Array) -> list[Indices]:
    """The rows of each group of draws that a deep valley in some parameter sets apart."""
    for column in units.T:
        low, high = np.quantile(column, [0.002, 0.998])
        if not high - low > 1e-9:
            continue
        counts, edges = np.histogram(column, 60, (low, high))
        density = np.convolve(np.pad(counts, 4, "symmetric"), _SMOOTHING, "valid")
        sides = np.minimum(
            np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
        )
        below = np.cumsum(counts) / len(column)
        depth = np.where((below > 0.03) & (below < 0.97), density / np.maximum(sides, 1e-9), 1)
        if depth.min() < 0.25:
            left = column <= edges[depth.argmin() + 1]
            halves = [np.flatnonzero(side) for side in (left, ~left)]
            if min(map(len, halves)) < 400:
                return halves
            return [rows[own] for rows in halves for own in _modes(units[rows])]
    return [np.arange(len(units))]


def _middle(thetas: Array, continuous: Mask) -> Array:
    """The median of each continuous parameter, and the commonest level of the others."""
    middle = np.median(thetas, axis=0)
    for j in np.flatnonzero(~continuous):
        levels, counts = np.unique(thetas[:, j], return_counts=True)
        middle[j] = levels[counts.argmax()]
    return middle


def _corrections(posterior: Posterior, counts: Array, h: Array, sd: Array) -> list[Correction]:
    (scales, ratio, _), geometry = posterior.unpack(h), posterior.geometry
    return [
        Correction(
            x=geometry.x[rows],
            y=posterior.y[rows],
            relative=posterior.noise.relative[rows],
            counts=counts[rows],
            kernel=posterior.kernel or Kernel(),
            trend=posterior.trend,
            scales=scales / geometry.span,
            signal=(ratio * sd) ** 2,
            level=sd**2,
            emulated=posterior.section.uncertain,
        )
        for rows in (geometry.response == j for j in np.unique(geometry.response))
    ]


def sample(problem: Problem, posterior: Posterior, count: int, ess: float, most: int) -> Estimate:
    """Run `count` chains until θ has `ess` effective draws, or each chain has `most` draws."""
    rng, space, q = np.random.default_rng([problem.seed, 4]), posterior.space, posterior.q
    misfit = _misfit(posterior)
    basins = explore(misfit, problem.seed, rough=True)
    confounds = unidentified(misfit, basins[0])
    if q or posterior.settings:
        warm = warm_up(posterior, _seeds(posterior, misfit, basins), bool(confounds), rng)
        draws, converged = _run(posterior, warm, count, ess, most, rng)
    else:
        squares = posterior.cloud(np.empty((1, 1, 0)), np.empty((1, 0)))[1]
        draws, converged = np.tile(squares, (count, math.ceil(ess / count) + 4, 1)), True
    flat = draws.reshape(-1, draws.shape[2])
    thetas, h = posterior.thetas(flat[:, :q]), flat[:, q:-1]
    scales, ratio, sd = posterior.unpack(h)
    if posterior.integrated:
        sd = np.sqrt(flat[:, -1] / rng.chisquare(posterior.freedom, len(flat)))

    settings = {
        s.name: column
        for s, column in zip(
            posterior.settings, scales.T[: scales.shape[1] * posterior.scaled], strict=False
        )
    }
    if posterior.kernel is not None:
        settings["discrepancy_sd"] = ratio * sd
    if posterior.noise.level is None:
        settings["noise_sd"] = sd
    settings = {name + "_" * (name in space.names): column for name, column in settings.items()}
    named = dict(zip(space.names, thetas.T, strict=True)) | settings
    named = {name: column.reshape(count, -1) for name, column in named.items()}
    judged = {name: judge(column) for name, column in named.items()}
    if not converged:
        highest = max(r_hat for _, r_hat in judged.values())
        worst = min(judged, key=lambda name: judged[name][0] if np.ptp(named[name]) else math.inf)
        problem.warn(
            "not_converged",
            f"After {draws.shape[1]} draws a chain, {worst} has {judged[worst][0]:.0f} effective "
            f"draws of the {ess:g} wanted, and R-hat is up to {highest:.3f}. "
            "Raise estimator.max_draws, narrow the bounds, or give priors.",
        )

    def minimum(rows: Indices | slice) -> Minimum:
        theta = _middle(thetas[rows], space.continuous)
        gap = posterior.y - posterior.section.mean(theta[None])[0]
        return Minimum(theta=space.label(theta), distance=float(np.linalg.norm(gap)))

    groups = sorted(_modes(flat[:, :q][:, posterior.varying.continuous]), key=len, reverse=True)
    modes = [minimum(rows) for rows in groups]
    shares = [len(rows) / len(flat) for rows in groups]
    _warn(problem, posterior, flat[:, :q], modes, groups, confounds)
    ends = np.quantile(thetas, [0.025, 0.975], axis=0, method="inverted_cdf")
    kept = np.linspace(0, len(flat) - 1, min(_KEPT_DRAWS, len(flat))).astype(int)
    whole = minimum(slice(None))
    return Estimate(
        theta=whole.theta,
        distance=whole.distance,
        alternatives=tuple(modes[1:]),
        interval={
            name: (low, high) for name, low, high in zip(space.names, *ends.tolist(), strict=True)
        },
        standard_error=space.label(thetas.std(axis=0)),
        draws=thetas[kept],
        diagnostics={
            "ess_bulk": {name: judged[name][0] for name in space.names},
            "ess_tail": {name: tail_ess(named[name]) for name in space.names},
            "r_hat": {name: judged[name][1] for name in space.names},
            "sampler": {
                "chains": count,
                "draws": draws.shape[1],
                "factorisations": posterior.evaluations,
                "jitter": posterior.jitter,
                "mean": space.label(thetas.mean(axis=0)),
                "modes": [
                    {"theta": space.show(mode.theta), "probability": share}
                    for mode, share in zip(modes, shares, strict=True)
                ],
                "settings": {
                    name: _summary(column, judged[name]) for name, column in settings.items()
                },
            },
            "uncertainty": {"method": "posterior"},
        },
        _chains=Sample(
            named, _corrections(posterior, problem.observations.counts, h[kept], sd[kept])
        ),
    )


def _summary(draws: Array, judged: tuple[float, float]) -> Mapping[str, Any]:
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975])
    return {"median": median, "interval": [low, high], "ess_bulk": judged[0], "r_hat": judged[1]}


def _warn(
    problem: Problem,
    posterior: Posterior,
    units: Array,
    modes: list[Minimum],
    groups: list[Indices],
    flat: list[str],
) -> None:
    varying, shares = posterior.varying, [len(rows) / len(units) for rows in groups]
    if len(modes) > 1:
        # Only the parameters that tell the modes apart are worth naming.
        spread = np.ptp([list(mode.theta.values()) for mode in modes], axis=0)
        gaps = np.divide(
            spread, posterior.space.upper - posterior.space.lower, where=spread > 0, out=0 * spread
        )
        names = [
            posterior.space.names[j] for j in np.argsort(-gaps)[:2] if gaps[j] > gaps.max() / 3
        ]
        listed = "; ".join(
            ", ".join(f"{name}={mode.theta[name]:.4g}" for name in names) + f" ({share:.0%})"
            for mode, share in zip(modes[:4], shares, strict=False)
        )
        problem.warn(
            "several_minima",
            f"The posterior has separate modes: {listed}. The median may lie between them, so "
            "report them together, or choose with a prior.",
        )
    if flat:
        problem.warn(*confounded(flat))
    middle, sd = _prior_guess(posterior)
    vague = (
        np.max([units[rows].std(axis=0) for rows in groups], axis=0) > 0.7 * sd
    ) & varying.continuous
    if names := [name for name in np.compress(vague, varying.names).tolist() if name not in flat]:
        problem.warn(*loose(names, "the posterior is over 70% as wide as the prior"))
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
        problem.warn(
            "at_bound",
            f"The posterior piles up with {'; '.join(places)}. Widen the bounds if that is "
            "physically possible.",
        )

"""Samples the posterior to a target effective sample size, and sums it up as an estimate."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from calframe._base.arrays import Array, Indices
from calframe._base.errors import Warn, log
from calframe._inference.bayes.chains import Chains
from calframe._inference.bayes.convergence import ess_and_r_hat, tail_ess
from calframe._inference.bayes.posterior import Posterior
from calframe._inference.bayes.seeds import least_squares, seeds
from calframe._inference.bayes.shape import split_modes, warn_of_shape
from calframe._inference.bayes.warmup import Adaptation, readapt, warm_up
from calframe._inference.discrepancy import FittedDiscrepancy, PosteriorEstimate
from calframe._search.estimate import Estimate, Minimum
from calframe._search.findings import unidentified
from calframe._search.search import explore
from calframe._surrogates.kernels import Kernel

_R_HAT = 1.01
# The settings need only enough effective draws for R-hat to mean something.
_SETTINGS_ESS = 400
_MOST_RESTARTS = 3
_KEPT_DRAWS = 400


def _run(
    posterior: Posterior,
    adapted: Adaptation,
    count: int,
    ess: float,
    most: int,
    rng: np.random.Generator,
) -> tuple[Array, bool]:
    """Draws (chains, draws, ·), and whether they met the targets."""
    chains, restarts, q = Chains(posterior, adapted, count, rng), 0, posterior.q
    draws = np.empty((count, 0, q + len(posterior.settings) + 1))
    more = max(int(1.2 * ess / count / chains.cloud), 200)
    while True:
        limit = max(most // chains.cloud, 8)
        more = min(more, limit - draws.shape[1] // chains.cloud)
        draws = np.concatenate([draws, chains.advance(more)], axis=1)
        sizes, r_hats = np.array([ess_and_r_hat(column) for column in draws.T[:-1].mT]).T
        wanted = np.where(np.arange(len(sizes)) < q, ess, min(ess, _SETTINGS_ESS))
        short = max(np.max(wanted / sizes), (r_hats.max() - 1) / (_R_HAT - 1))
        steps = draws.shape[1] // chains.cloud
        if short < 1 or steps >= limit:
            return draws, bool(short < 1)
        log.info("Sampling: %d effective draws of %d", sizes[: q or None].min(), ess)
        more = math.ceil(steps * np.clip(1.15 * short - 1, 0.2, 1))
        stuck = sizes.min() < steps * count * (0.003 if chains.local else 0.03)
        early = restarts < _MOST_RESTARTS and steps <= min(limit / 2, 4000)
        if stuck and early and steps >= 800 * 2**restarts:
            # The draws so far become warm-up, so the chains that count have one fixed proposal.
            adapted = readapt(posterior, adapted, np.vstack(chains.visited), rng)
            chains, restarts = Chains(posterior, adapted, count, rng), restarts + 1
            draws, more = draws[:, :0], 400


def _discrepancies(posterior: Posterior, h: Array, sd: Array) -> list[FittedDiscrepancy]:
    (scales, ratio, _), geometry = posterior.unpack(h), posterior.geometry
    return [
        FittedDiscrepancy(
            x=geometry.x[rows],
            y=posterior.y[rows],
            noise=replace(posterior.noise, variance=posterior.relative).take(rows),
            kernel=posterior.kernel or Kernel(),
            trend=posterior.trend,
            scales=scales / geometry.span,
            signal=(ratio * sd) ** 2,
            level=sd**2,
            emulated=posterior.section.uncertain,
        )
        for rows in (geometry.response == j for j in np.unique(geometry.response))
    ]


def sample(
    posterior: Posterior, count: int, ess: float, most: int, seed: int, warn: Warn
) -> Estimate:
    """Run `count` chains until θ has `ess` effective draws, or each chain has `most` draws."""
    rng, space, q = np.random.default_rng([seed, 4]), posterior.space, posterior.q
    misfit = least_squares(posterior)
    basins = explore(misfit, seed, rough=True)
    confounds = unidentified(misfit, basins[0])
    if q or posterior.settings:
        adapted = warm_up(posterior, seeds(posterior, misfit, basins), bool(confounds), rng)
        draws, converged = _run(posterior, adapted, count, ess, most, rng)
    else:
        squares = posterior.cloud(np.empty((1, 1, 0)), np.empty((1, 0)))[1]
        draws, converged = np.tile(squares, (count, math.ceil(ess / count) + 4, 1)), True
    flat = draws.reshape(-1, draws.shape[2])
    thetas, h = posterior.thetas(flat[:, :q]), flat[:, q:-1]
    scales, ratio, sd = posterior.unpack(h)
    if posterior.integrated:
        sd = np.sqrt(flat[:, -1] / rng.chisquare(posterior.degrees_of_freedom, len(flat)))

    names = [setting.name for setting in posterior.settings] * posterior.scaled
    settings = dict(zip(names, scales.T, strict=False))
    if posterior.kernel is not None:
        settings["discrepancy_sd"] = ratio * sd
    if posterior.noise.level is None:
        settings["noise_sd"] = sd
    hyperparameters, responses = posterior.noise_draws(h), posterior.responses
    for response, own in zip(responses, hyperparameters, strict=False):
        label = f"[{response}]" * (len(responses) > 1)
        settings |= {f"noise_{key}{label}": column for key, column in own.items()}
    settings = {name + "_" * (name in space.names): column for name, column in settings.items()}
    named = dict(zip(space.names, thetas.T, strict=True)) | settings
    named = {name: column.reshape(count, -1) for name, column in named.items()}
    judged = {name: ess_and_r_hat(column) for name, column in named.items()}
    if not converged:
        highest = max(r_hat for _, r_hat in judged.values())
        worst = min(judged, key=lambda name: judged[name][0] if np.ptp(named[name]) else math.inf)
        warn(
            "not_converged",
            f"After {draws.shape[1]} draws a chain, {worst} has {judged[worst][0]:.0f} effective "
            f"draws of the {ess:g} wanted, and R-hat is up to {highest:.3f}. "
            "Raise estimator.max_draws, narrow the bounds, or give priors.",
        )

    def minimum(rows: Indices | slice) -> Minimum:
        own = thetas[rows]
        theta = space.rounded(space.with_modes(np.median(own, axis=0), own))
        if not space.allows(theta):
            theta = own[np.sum(((own - theta) / (own.std(axis=0) + 1e-300)) ** 2, axis=1).argmin()]
        gap = posterior.y - posterior.section.mean(theta[None])[0]
        return Minimum(theta=space.label(theta), distance=float(np.linalg.norm(gap)))

    groups = split_modes(flat[:, :q][:, posterior.varying.continuous])
    groups.sort(key=len, reverse=True)
    modes = [minimum(rows) for rows in groups]
    shares = [len(rows) / len(flat) for rows in groups]
    warn_of_shape(warn, posterior, flat[:, :q], modes, groups, confounds)
    ends = np.quantile(thetas, [0.025, 0.975], axis=0, method="inverted_cdf")
    kept = np.linspace(0, len(flat) - 1, min(_KEPT_DRAWS, len(flat))).astype(int)
    whole = minimum(slice(None))
    return PosteriorEstimate(
        theta=whole.theta,
        distance=whole.distance,
        alternatives=tuple(modes[1:]),
        interval=dict(zip(space.names, zip(*ends.tolist(), strict=True), strict=True)),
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
                "settings": {key: _summary(own, judged[key]) for key, own in settings.items()},
            },
            "uncertainty": {"method": "posterior"},
        },
        chains=named,
        noise_values=[{k: float(np.median(v)) for k, v in own.items()} for own in hyperparameters],
        discrepancies=_discrepancies(posterior, h[kept], sd[kept]),
    )


def _summary(draws: Array, judged: tuple[float, float]) -> Mapping[str, Any]:
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975])
    return {"median": median, "interval": [low, high], "ess_bulk": judged[0], "r_hat": judged[1]}

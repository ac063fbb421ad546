"""Samples the posterior, and sums it up as an estimate."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calframe._base.arrays import Array, Indices
from calframe._base.errors import Warn
from calframe._posterior.convergence import ess_and_r_hat
from calframe._posterior.density import LogDensity, Sampler
from calframe._posterior.fitted import fitted_discrepancies
from calframe._posterior.modes import split_modes, warn_of_shape
from calframe._posterior.posterior import Posterior
from calframe._posterior.running import judge_chains, run_sampler
from calframe._posterior.seeds import least_squares, region_seeds, seeds
from calframe._prediction.discrepancy import PosteriorEstimate
from calframe._search.basin import Basin
from calframe._search.estimate import Estimate, Minimum
from calframe._search.findings import unidentified
from calframe._search.search import Search, explore

_KEPT_DRAWS = 400


def _settings(posterior: Posterior, h: Array, sd: Array) -> dict[str, Array]:
    """The draws of the model's settings, under the names that the result gives them."""
    values, ratio, _ = posterior.unpack(h) if posterior.discrepancy else ({}, 0, 0)
    settings = {name: column for name, column in values.items() if name != "ratio"}
    if posterior.discrepancy:
        settings["discrepancy_sd"] = ratio * sd
    if posterior.noise.level is None:
        settings["noise_sd"] = sd
    for response, own in zip(posterior.responses, posterior.noise_draws(h), strict=False):
        label = f"[{response}]" * (len(posterior.responses) > 1)
        settings |= {f"noise_{key}{label}": column for key, column in own.items()}
    return {name + "_" * (name in posterior.space.names): own for name, own in settings.items()}


def sample(
    posterior: Posterior,
    sampler: Sampler,
    wanted: tuple[int, float, int],
    names: Mapping[str, str],
    search: Search,
    known: Sequence[Basin],
    warn: Warn,
) -> Estimate:
    """`wanted` are the chains, effective draws and most draws; `names` those of the components.

    `known` are the minima of nearly the same least squares, if a search has found them.
    """
    rng, space, q = np.random.default_rng([search.seed, 4]), posterior.space, posterior.q
    misfit, orthogonality = least_squares(posterior), posterior.model.orthogonality
    basins = search.follow(misfit, known) if known else explore(misfit, search.seed, rough=True)
    confounds = unidentified(misfit, basins[0])
    if orthogonality and orthogonality.regions:
        guesses = region_seeds(posterior, orthogonality.regions)
    else:
        guesses = seeds(posterior, misfit, basins)
    density, ess = LogDensity(posterior, guesses, bool(confounds), wanted), wanted[1]
    draws, short = np.empty((wanted[0], math.ceil(ess / wanted[0]) + 4, 0)), ""
    if density.dimension:
        draws, short = run_sampler(sampler, density, rng)
    count, flat = len(draws), draws.reshape(draws.shape[0] * draws.shape[1], -1)
    thetas, h = posterior.thetas(flat[:, :q]), flat[:, q:]
    sd = posterior.unpack(h)[2]
    if posterior.integrated:
        squares = density.sums_of_squares(flat)
        sd = np.sqrt(squares / rng.chisquare(posterior.degrees_of_freedom, len(flat)))
    settings = _settings(posterior, h, sd)
    named = dict(zip(space.names, thetas.T, strict=True)) | settings
    named = {name: column.reshape(count, -1) for name, column in named.items()}
    diagnostics = judge_chains(named, space.names)
    judged = {name: ess_and_r_hat(named[name]) for name in settings}
    if short:
        every = judged | {
            n: (diagnostics["ess_bulk"][n], diagnostics["r_hat"][n]) for n in space.names
        }
        highest = max(r_hat for _, r_hat in every.values())
        worst = min(every, key=lambda name: every[name][0] if np.ptp(named[name]) else math.inf)
        warn(
            "not_converged",
            f"After {draws.shape[1]} draws a chain, {worst} has {every[worst][0]:.0f} effective "
            f"draws of the {ess:g} wanted, and R-hat is up to {highest:.3f}. "
            f"{short}, narrow the bounds, or give priors.",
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
    if posterior.jitter:
        # What proposals far out in the tails needed has not touched the draws.
        posterior.jitter = 0.0
        for row in kept[::8]:
            posterior.factors(h[row, None], thetas[row, None])
    return PosteriorEstimate(
        theta=whole.theta,
        distance=whole.distance,
        alternatives=tuple(modes[1:]),
        interval=dict(zip(space.names, zip(*ends.tolist(), strict=True), strict=True)),
        standard_error=space.label(thetas.std(axis=0)),
        draws=thetas[kept],
        diagnostics={
            **diagnostics,
            "discrepancy": {"name": names["discrepancy"]},
            "sampler": {
                "name": names["sampler"],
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
        noise_values=[
            {k: float(np.median(v)) for k, v in own.items()} for own in posterior.noise_draws(h)
        ],
        discrepancies=fitted_discrepancies(
            posterior, names["discrepancy"], thetas[kept], h[kept], sd[kept]
        ),
    )


def _summary(draws: Array, judged: tuple[float, float]) -> Mapping[str, Any]:
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975])
    return {"median": median, "interval": [low, high], "ess_bulk": judged[0], "r_hat": judged[1]}

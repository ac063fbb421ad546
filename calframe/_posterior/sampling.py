"""Samples the posterior, and sums it up as an estimate."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calframe._algebra.normal import correlation_of
from calframe._base.arrays import Array, Indices
from calframe._base.errors import Warn
from calframe._likelihood.ko_model import KOModel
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
from calframe._search.search import Search

# Predictions average over this many draws, which gives their bands to about 5%.
_KEPT_DRAWS = 400


def _named_settings(
    model: KOModel, logs: Array, sd: Array, taken: Sequence[str]
) -> dict[str, Array]:
    """The draws of the model's settings, under the names that the result gives them."""
    values, ratio, _ = model.unpack(logs) if model.discrepancy else ({}, 0, 0)
    settings = {name: column for name, column in values.items() if name != "ratio"}
    if model.discrepancy:
        settings["discrepancy_sd"] = ratio * sd
    if model.noise.level is None:
        settings["noise_sd"] = sd
    for response, columns in zip(model.responses, model.noise_draws(logs), strict=False):
        label = f"[{response}]" if len(model.responses) > 1 else ""
        settings |= {f"noise_{key}{label}": column for key, column in columns.items()}
    return {f"{name}_" if name in taken else name: column for name, column in settings.items()}


def sample(
    posterior: Posterior,
    sampler: Sampler,
    wanted: tuple[int, float, int],
    names: Mapping[str, str],
    search: Search,
    earlier: Sequence[Basin],
    warn: Warn,
) -> Estimate:
    """`wanted` are the chains, effective draws and most draws; `names` those of the components.

    `earlier` are the minima of nearly the same least squares, if a search has found them.
    """
    rng, space, model = np.random.default_rng([search.seed, 4]), posterior.space, posterior.model
    misfit = least_squares(posterior)
    basins = search.follow(misfit, earlier) if earlier else search.minima(misfit, rough=True)
    confounds = unidentified(misfit, basins[0])
    if posterior.regions:
        guesses = region_seeds(posterior, posterior.regions)
    else:
        guesses = seeds(posterior, misfit, basins)
    density, ess = LogDensity(posterior, guesses, bool(confounds), wanted), wanted[1]
    draws, advice = np.empty((wanted[0], math.ceil(ess / wanted[0]) + 4, 0)), ""
    if density.dimension:
        draws, advice = run_sampler(sampler, density, rng)
    flat = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    cube, logs = flat[:, : posterior.q], flat[:, posterior.q :]
    thetas, sd = space.from_cube(cube), model.unpack(logs)[2]
    if model.integrated:
        sd = np.sqrt(
            density.sums_of_squares(flat) / rng.chisquare(model.degrees_of_freedom, len(flat))
        )
    settings = _named_settings(model, logs, sd, space.names)
    columns = dict(zip(space.names, thetas.T, strict=True)) | settings
    chains = {name: column.reshape(len(draws), -1) for name, column in columns.items()}
    if advice:
        warn(*_not_converged(chains, ess, advice))
    groups = sorted(split_modes(cube[:, posterior.continuous]), key=len, reverse=True)
    modes, whole = [_centre(posterior, thetas[rows]) for rows in groups], _centre(posterior, thetas)
    warn_of_shape(warn, posterior, cube, modes, groups, confounds)
    ends = np.quantile(thetas, [0.025, 0.975], axis=0, method="inverted_cdf")
    kept = np.linspace(0, len(flat) - 1, min(_KEPT_DRAWS, len(flat))).astype(int)
    return PosteriorEstimate(
        theta=whole.theta,
        distance=whole.distance,
        alternatives=tuple(modes[1:]),
        interval=dict(zip(space.names, zip(*ends.tolist(), strict=True), strict=True)),
        standard_error=space.label(thetas.std(axis=0)),
        correlation=correlation_of(np.cov(thetas.T)),
        draws=thetas[kept],
        diagnostics={
            **judge_chains(chains, space.names),
            "discrepancy": {"name": names["discrepancy"]},
            "sampler": {
                "name": names["sampler"],
                "chains": len(draws),
                "draws": draws.shape[1],
                "factorisations": posterior.evaluations,
                "jitter": _jitter_of_draws(posterior, thetas, logs, kept[::8]),
                "mean": space.label(thetas.mean(axis=0)),
                "modes": [
                    {"theta": space.show(mode.theta), "probability": len(rows) / len(flat)}
                    for mode, rows in zip(modes, groups, strict=True)
                ],
                "settings": {name: _summary(chains[name]) for name in settings},
            },
            "uncertainty": {"method": "posterior"},
        },
        chains=chains,
        noise_values=[
            {key: float(np.median(column)) for key, column in response.items()}
            for response in model.noise_draws(logs)
        ],
        discrepancies=fitted_discrepancies(
            model, names["discrepancy"], thetas[kept], logs[kept], sd[kept]
        ),
    )


def _not_converged(chains: Mapping[str, Array], ess: float, advice: str) -> tuple[str, str]:
    judged = {name: ess_and_r_hat(draws) for name, draws in chains.items()}
    highest = max(r_hat for _, r_hat in judged.values())
    worst = min(judged, key=lambda name: judged[name][0] if np.ptp(chains[name]) else math.inf)
    return (
        "not_converged",
        f"After {chains[worst].shape[1]} draws a chain, {worst} has {judged[worst][0]:.0f} "
        f"effective draws of the {ess:g} wanted, and R-hat is up to {highest:.3f}. "
        f"{advice}, narrow the bounds, or give priors.",
    )


def _centre(posterior: Posterior, thetas: Array) -> Minimum:
    """The median of some draws; or the draw nearest to it, if it breaks a constraint."""
    space = posterior.space
    theta = space.rounded(space.with_modes(np.median(thetas, axis=0), thetas))
    if not space.allows(theta):
        gaps = (thetas - theta) / (thetas.std(axis=0) + 1e-300)
        theta = thetas[np.sum(gaps**2, axis=1).argmin()]
    difference = posterior.model.y - posterior.section.mean(theta[None])[0]
    return Minimum(theta=space.label(theta), distance=float(np.linalg.norm(difference)))


def _jitter_of_draws(posterior: Posterior, thetas: Array, logs: Array, rows: Indices) -> float:
    """What proposals far out in the tails needed has not touched the draws, so it is found anew."""
    if posterior.jitter:
        posterior.jitter = 0.0
        for row in rows:
            posterior.covariance(logs[row, None], thetas[row, None])
    return posterior.jitter


def _summary(chains: Array) -> Mapping[str, Any]:
    (low, median, high), (ess, r_hat) = (
        np.quantile(chains, [0.025, 0.5, 0.975]),
        ess_and_r_hat(chains),
    )
    return {"median": median, "interval": [low, high], "ess_bulk": ess, "r_hat": r_hat}

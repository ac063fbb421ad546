"""Runs a sampler until its chains have converged, and judges any chains."""

import math
import time
from collections.abc import Generator, Mapping
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError, log
from calframe._posterior.convergence import ess_and_r_hat, tail_ess
from calframe._posterior.density import LogDensity, Progress, Sampler

R_HAT = 1.01
# The settings need only enough effective draws for R-hat to mean something.
_SETTINGS_ESS = 400
_FEWEST, _FIRST_LOOK = 8, 100


def run_sampler(
    sampler: Sampler, density: LogDensity, rng: np.random.Generator
) -> tuple[Array, str]:
    """The draws (chains, draws, dimension), and why they fall short of the targets, if they do."""
    batches = sampler.sample(density, rng)
    if not isinstance(batches, Generator):
        draws = _checked(batches, sampler, density, _FEWEST)
        return draws, "" if _shortfall(draws, density)[0] < 1 else "Give the sampler more draws"
    kept: list[Array] = []
    spare: list[Array] = []
    due, least, begun = 0, math.inf, time.monotonic()
    try:
        batch = next(batches)
        while True:
            if batch is None:
                kept, spare, due, least = [], kept or spare, 0, math.inf
            else:
                kept.append(_checked(batch, sampler, density, 1))
            if len(kept) <= 1:
                started, first = time.monotonic(), sum(own.shape[1] for own in kept)
            count = sum(own.shape[1] for own in kept)
            due = due or (min(_FIRST_LOOK, density.max_draws) if kept else 0)
            if kept and count >= due:
                draws = np.concatenate(kept, axis=1)[:, : density.max_draws]
                short, least = _shortfall(draws, density)
                if short < 1 or count >= density.max_draws:
                    return draws, "" if short < 1 else "Raise estimator.max_draws"
                due = min(math.ceil(count * np.clip(1.1 * short, 1.15, 2)), density.max_draws)
                # A sampler that starts over with each batch is timed from its very start.
                since, made = (started, count - first) if count > first else (begun, count)
                left = (min(short * count, density.max_draws) - count) / made
                message = "Sampling: %d effective draws of %d; about %.0f s left"
                log.info(message, least, density.ess, left * (time.monotonic() - since))
            batch = batches.send(Progress(max(due - count, 1), least))
    except (KeyboardInterrupt, StopIteration) as end:
        stopped = isinstance(end, KeyboardInterrupt)
        kept = kept or spare * stopped
        if sum(own.shape[1] for own in kept) < _FEWEST:
            if stopped:
                raise
            raise InputError(f"{type(sampler).__name__} yielded under {_FEWEST} draws.") from None
        draws = np.concatenate(kept, axis=1)
        if stopped:
            return draws, "It was interrupted: run it again to the end"
        return draws, "" if _shortfall(draws, density)[0] < 1 else "Give the sampler more draws"
    finally:
        batches.close()


def _checked(draws: Any, sampler: Sampler, density: LogDensity, fewest: int) -> Array:
    draws, q = np.array(draws, dtype=float), len(density.parameters.names)
    name = type(sampler).__name__
    if draws.shape[2:] != (density.dimension,) or len(draws) < 2 or draws.shape[1] < fewest:
        raise InputError(
            f"{name} gave draws of shape {draws.shape}. They must be (chains, draws, "
            f"{density.dimension}), with at least 2 chains and {fewest} draws."
        )
    if not (np.isfinite(draws).all() and np.all(np.abs(draws[..., :q] - 0.5) <= 0.5)):
        raise InputError(f"{name} gave draws where the density is zero. Mend the sampler.")
    return draws


def _shortfall(draws: Array, density: LogDensity) -> tuple[float, float]:
    """The factor by which the draws must grow, and the least effective sample size."""
    sizes, r_hats = np.array([ess_and_r_hat(column) for column in np.moveaxis(draws, 2, 0)]).T
    of_theta = np.arange(len(sizes)) < len(density.parameters.names)
    wanted = np.where(of_theta, density.ess, min(density.ess, _SETTINGS_ESS))
    return max(np.max(wanted / sizes), (r_hats.max() - 1) / (R_HAT - 1)), sizes.min()


def judge_chains(chains: Mapping[str, Array], names: tuple[str, ...]) -> dict[str, Any]:
    """The diagnostics of the parameters' chains."""
    judged = {name: ess_and_r_hat(chains[name]) for name in names}
    return {
        "ess_bulk": {name: judged[name][0] for name in names},
        "ess_tail": {name: tail_ess(chains[name]) for name in names},
        "r_hat": {name: judged[name][1] for name in names},
    }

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

# The limit that Vehtari et al. (2021) advise.
R_HAT = 1.01
# The settings need only enough effective draws for R-hat to mean something.
_SETTINGS_ESS = 400
# The fewest draws a chain that split R-hat can take, and those at which it is first computed.
_FEWEST, _FIRST_LOOK = 8, 100


def run_sampler(
    sampler: Sampler, density: LogDensity, rng: np.random.Generator
) -> tuple[Array, str]:
    """The draws (chains, draws, dimension), and what to do if they fall short of the targets."""
    batches = sampler.sample(density, rng)
    if not isinstance(batches, Generator):
        return _advised(_checked(batches, sampler, density, _FEWEST), density)
    received = _Batches(density)
    try:
        batch = next(batches)
        while True:
            received.add(None if batch is None else _checked(batch, sampler, density, 1))
            if (finished := received.judge()) is not None:
                return finished
            batch = batches.send(received.progress)
    except KeyboardInterrupt:
        if _count(kept := received.kept or received.discarded) < _FEWEST:
            raise
        return np.concatenate(kept, axis=1), "It was interrupted: run it again to the end"
    except StopIteration:
        if _count(received.kept) < _FEWEST:
            raise InputError(f"{type(sampler).__name__} yielded under {_FEWEST} draws.") from None
        return _advised(np.concatenate(received.kept, axis=1), density)
    finally:
        batches.close()


def _count(batches: list[Array]) -> int:
    return sum(batch.shape[1] for batch in batches)


def _advised(draws: Array, density: LogDensity) -> tuple[Array, str]:
    return draws, "" if _shortfall(draws, density)[0] < 1 else "Give the sampler more draws"


class _Batches:
    """The batches that a sampler has yielded: those `kept`, and the last that it `discarded`."""

    def __init__(self, density: LogDensity) -> None:
        self._density, self._begun = density, time.monotonic()
        self.kept: list[Array] = []
        self.discarded: list[Array] = []
        self._due, self._least_ess = 0, math.inf

    def add(self, batch: Array | None) -> None:
        """Keep a batch. None discards those so far."""
        if batch is None:
            self.kept, self.discarded = [], self.kept or self.discarded
            self._due, self._least_ess = 0, math.inf
            return
        self.kept.append(batch)
        if len(self.kept) == 1:
            self._first_kept, self._due = (
                time.monotonic(),
                min(_FIRST_LOOK, self._density.max_draws),
            )

    @property
    def progress(self) -> Progress:
        return Progress(max(self._due - _count(self.kept), 1), self._least_ess)

    def judge(self) -> tuple[Array, str] | None:
        """What `run_sampler` returns, if a look is due and finds that sampling can end."""
        count, most = _count(self.kept), self._density.max_draws
        if not self.kept or count < self._due:
            return None
        draws = np.concatenate(self.kept, axis=1)[:, :most]
        short, self._least_ess = _shortfall(draws, self._density)
        if short < 1 or count >= most:
            return draws, "" if short < 1 else "Raise estimator.max_draws"
        self._due = min(math.ceil(count * np.clip(1.1 * short, 1.15, 2)), most)
        # A sampler that starts over with each batch is timed from its very start.
        since, made = self._first_kept, _count(self.kept[1:])
        since, made = (since, made) if made else (self._begun, count)
        seconds = (min(short * count, most) - count) / made * (time.monotonic() - since)
        message = "Sampling: %d effective draws of %d; about %.0f s left"
        log.info(message, self._least_ess, self._density.ess, seconds)
        return None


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

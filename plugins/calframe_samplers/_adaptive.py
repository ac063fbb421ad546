"""The default sampler: independence Metropolis-Hastings, with a proposal that it learns."""

import logging
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from calframe import LogDensity, Progress, Sampler
from calframe_samplers._chains import Chains
from calframe_samplers._learning import Learner
from calframe_samplers._mixture import Array, Mixture
from calframe_samplers._target import target_of
from calframe_samplers._warmup import (
    Adaptation,
    importance_sample,
    joined,
    refit,
    standardise,
    warp,
)

log = logging.getLogger("calframe")
# Shares of useful draws: with the first a proposal is taken at once, and below the second never.
# Chosen.
_GOOD, _FAIR = 0.3, 0.15
# Chains are made of a flow's rounds once it has had the first few, until it is frozen. Chosen.
_FIRST_ROUNDS, _MOST_ROUNDS = 3, 30
# Evaluations between two returns to the core, which keeps the draws so far on Ctrl-C. Chosen.
_BATCH = 2400
# A proposal with a smaller share of useful draws is no guide for the flow either. Chosen.
_USELESS = 0.01
# The share of the scattered points, the lowest, that the flow does not start from. Chosen.
_DROPPED = 0.15
# A mixture is tried in full up to the first dimension, and briefly up to the second. Chosen.
_SMALL_DIMENSION, _MIXTURE_DIMENSION = 8, 16
# With up to this many parameters, the mixture is tried before the linearised model. Chosen.
_FEW_PARAMETERS = 3
# Chains stick if, after this many steps, under this share of them is effective. Chosen.
_STEPS_TO_JUDGE, _STICKING = 800, 0.03


@dataclass(frozen=True)
class AdaptiveSampler(Sampler):
    """Tries ever costlier proposals: the linearised model, a Student mixture, and a flow."""

    def sample(
        self, density: LogDensity, rng: np.random.Generator
    ) -> Generator[Array | None, Progress, None]:
        log.info("Warming up the sampler")
        adapted = _quickly(density, rng)
        current = adapted if adapted and adapted.efficiency >= _FAIR else None
        while current:
            yield from _run(
                density, chains := Chains(current, density.chains, density.cloud, rng), True
            )
            # The draws so far become warm-up, so the chains that count have one fixed proposal.
            log.info("The chains are sticking, so the sampler adapts again")
            yield None
            current = refit(current, chains.tried) if current is adapted else None
        log.info("Learning the posterior's shape")
        points, q = density.scattered(1500, rng), len(density.parameters.names)
        values = density(points)
        # Some descents end far from the posterior's mass.
        points = points[values >= np.quantile(np.maximum(values, -1e300), _DROPPED)]
        if adapted and adapted.efficiency > _USELESS:
            units = adapted.target.cloud(adapted.points[:, None, :q], adapted.points[:, q:])[1]
            points = np.vstack([points, np.hstack([units[:, 0].clip(0, 1), adapted.points[:, q:]])])
        learner = Learner(density, points, rng)
        for number in range(_MOST_ROUNDS):
            learner.draw()
            if number >= _FIRST_ROUNDS:
                yield None
                yield learner.chains(density.chains)
            learner.train()
        yield None
        yield from _run(density, Chains(learner.adaptation(), density.chains, 1, rng), False)


def _seeds(density: LogDensity) -> Mixture:
    """The guesses at θ, with the prior first."""
    q, count = len(density.parameters.names), len(density.means)
    weights = np.append(count / 2, np.where(np.arange(count - 1) == 0, 2, 1))
    return Mixture(weights, density.means[:, :q], density.covariances[:, :q, :q])


def _with_settings(density: LogDensity, seeds: Mixture) -> Mixture:
    q = len(density.parameters.names)
    return joined(seeds, density.means[0, q:], density.covariances[0, q:, q:])


def _quickly(density: LogDensity, rng: np.random.Generator) -> Adaptation | None:
    """The best proposal that importance sampling finds from the first guesses."""
    q, small = len(density.parameters.names), density.dimension <= _SMALL_DIMENSION
    tried: list[Adaptation] = []
    # The linearisation knows one minimum, so with few parameters the mixture goes first.
    order = ["warped", "plain", "linear"] if q <= _FEW_PARAMETERS else ["linear", "warped", "plain"]
    for way in order:
        if way == "linear":
            alone = len(density.means) == 2 or tried
            candidate = standardise(density, rng) if q and density.settings and alone else None
        elif small or (
            way == "warped" and len(density.means) == 2 and density.dimension <= _MIXTURE_DIMENSION
        ):
            # Warping would bend a straight ridge.
            warped = (way == "warped") != density.ridge
            seeds = warp(_seeds(density)) if warped else _seeds(density)
            first = _with_settings(density, seeds)
            candidate = importance_sample(
                target_of(density, warped), seeds, first, 14 if small else 4, rng
            )
        else:
            candidate = None
        if candidate and candidate.efficiency >= _GOOD:
            return candidate
        if candidate:
            tried.append(candidate)
    return max(tried, key=lambda candidate: candidate.efficiency, default=None)


def _run(density: LogDensity, chains: Chains, wary: bool) -> Generator[Array, Progress, None]:
    """Draws without end; or if `wary`, until the chains are seen to stick."""
    wanted, count = max(int(1.2 * density.ess / density.chains), 200), 0
    most = min(max(_BATCH // density.chains, 8) * chains.cloud, density.max_draws)
    while True:
        progress = yield (draws := chains.advance(min(wanted, most)))
        wanted, count = progress.wants, count + draws.shape[1]
        steps, early = count // chains.cloud, count <= density.max_draws / 2
        if (
            wary
            and early
            and steps >= _STEPS_TO_JUDGE
            and progress.ess < _STICKING * steps * density.chains
        ):
            return

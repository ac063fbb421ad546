"""emcee on calframe's own log-posterior, so that only the samplers differ."""

import time
from collections.abc import Callable
from pathlib import Path

import arviz
import emcee
import numpy as np
from speed_jobs import SPOT_WELD
from speed_timing import medians

import problems
from calframe import Problem
from calframe._calibration.budget import assemble
from calframe._data.given import Data
from calframe._likelihood.ko_model import KOParts
from calframe._problem.kennedy_ohagan import KOChoice, posterior_of
from calframe._registry.settings import Settings
from calframe._studies.study import open_study
from calframe_discrepancies import GaussianProcess

CANDIDATES = 200
BURN_IN = 0.2


def sample(make: Callable[[], Problem], seed: int, walkers: int, steps: int, cap: float) -> dict:
    """Effective samples a second of the one parameter, after `steps` or `cap` seconds.

    The walkers start around the best of some draws from the priors. The time includes making
    the problem, that search and the burn-in, but not the diagnostics. The effective size is the
    larger of ArviZ's and emcee's own; on a short chain the latter errs in emcee's favour.
    """
    rng, start = np.random.default_rng(seed), time.perf_counter()
    problem = make()
    choice = KOChoice("gp", KOParts(GaussianProcess(), "zero", {}))
    posterior = posterior_of(problem.setup, problem.minimiser, choice)[0]

    def density(points):
        return posterior.cloud(points[:, None, :1], points[:, 1:])[0][:, 0]

    settings = [rng.normal(s.centre, s.spread, CANDIDATES) for s in posterior.model.settings]
    candidates = np.column_stack([rng.random(CANDIDATES), *settings])
    best = candidates[density(candidates).argmax()]
    points = best + 0.02 * candidates.std(axis=0) * rng.normal(size=(walkers, len(best)))
    points[:, 0] = 1 - np.abs(1 - np.abs(points[:, 0]))
    sampler = emcee.EnsembleSampler(walkers, len(best), density, vectorize=True)
    state = emcee.State(points, random_state=np.random.RandomState(seed).get_state())
    for _ in sampler.sample(state, iterations=steps):
        if time.perf_counter() - start > cap:
            break
    seconds = time.perf_counter() - start
    chain = sampler.get_chain(discard=int(BURN_IN * sampler.iteration))[:, :, 0]
    emcees = chain.size / max(emcee.autocorr.integrated_time(chain, tol=0)[0], 1)
    return {
        "rate": np.fmax(emcees, arviz.ess(chain.T, method="bulk")) / seconds,
        "theta": np.median(posterior.space.from_cube(chain.reshape(-1, 1))),
        "steps": sampler.iteration,
    }


def _measure(make: Callable[[int], Problem], seeds: int, **budget) -> dict:
    def trial(seed: int, **changes) -> dict:
        return sample(lambda: make(seed), seed, **budget | changes)

    return medians(trial, seeds, lambda seed: trial(seed, steps=10))


def experiment(case: str, size: int, seeds: int, **budget) -> dict:
    def make(seed: int) -> Problem:
        given = problems.experiment(case, seed, size)
        data = Data(x=given.pop("x"), y=given.pop("y"), noise_sd="estimate")
        return assemble(Settings(**given, estimator="bayes_ko"), data, Path()).problem()

    return _measure(make, seeds, **budget)


def spot_weld(seeds: int, **budget) -> dict:
    overrides = ["estimator=bayes_ko", f"output_dir='{Path.cwd()}'"]
    studies = [open_study(SPOT_WELD, [*overrides, f"seed={s}"])[0] for s in range(seeds + 1)]

    def make(seed: int) -> Problem:
        study = studies[seed]
        return assemble(study.keys, study.read_data(), study.folder).problem()

    return _measure(make, seeds, **budget)

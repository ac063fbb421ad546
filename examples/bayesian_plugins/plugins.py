"""A periodic discrepancy, and emcee as a sampler, from calframe's public names alone."""

from dataclasses import dataclass

import numpy as np

import calframe


@dataclass(frozen=True)
class Periodic(calframe.Discrepancy):
    """A discrepancy that repeats every `period` along the first input."""

    period: float = 1.0

    def hyperparameters(self, data):
        return {"roughness": calframe.Hyperparameter(median=1.0, spread=1.0)}

    def covariance(self, data, a, b, values):
        gaps = data.in_units(a)[:, :1] - data.in_units(b)[:, 0]
        return np.exp(-values["roughness"] * np.sin(np.pi * gaps / self.period) ** 2)


@dataclass(frozen=True)
class Emcee(calframe.Sampler):
    """Each of emcee's walkers is a chain."""

    walkers: int = 24
    warm_up: int = 300

    def sample(self, density, rng):
        import emcee

        sampler = emcee.EnsembleSampler(self.walkers, density.dimension, density, vectorize=True)
        seeded = np.random.RandomState(rng.integers(2**31)).get_state()
        start = emcee.State(density.start(self.walkers, rng), random_state=seeded)
        state = sampler.run_mcmc(start, self.warm_up)
        while True:
            sampler.reset()
            state = sampler.run_mcmc(state, 100)
            yield sampler.get_chain().swapaxes(0, 1)


@calframe.hookimpl
def calframe_discrepancies():
    return {"periodic": Periodic}


@calframe.hookimpl
def calframe_samplers():
    return {"emcee": Emcee}

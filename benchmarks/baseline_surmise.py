"""surmise on the decay problem, through its emulator and its direct Bayesian calibrator.

It is given the noise variance, which it needs, and runs at the measured inputs, because its
emulator predicts nowhere else. The model has no discrepancy: this calibrator fits none, and
surmise has no L2 or maximum-likelihood KO estimate.
"""

import arviz
import numpy as np
import surmise
from scipy.stats import qmc
from speed_timing import medians, timed

import problems

LOW, HIGH = np.array(list(problems.DECAY_BOUNDS.values()), float).T
PILOT = 500


def calibrate(x, y, noise_sd: float, runs: int, draws: int, seed: int) -> np.ndarray:
    """Draws (draws, 2) by Metropolis steps, whose size and start come from a pilot chain."""
    rng = np.random.default_rng(seed)
    surmise.set_RNG(rng)

    class Uniform:
        @staticmethod
        def lpdf(theta):
            return np.where(((theta >= LOW) & (theta <= HIGH)).all(1, keepdims=True), 0, -np.inf)

        @staticmethod
        def rnd(count):
            return rng.uniform(LOW, HIGH, (count, len(LOW)))

    thetas = qmc.scale(qmc.LatinHypercube(len(LOW), rng=rng).random(runs), LOW, HIGH)
    curves = np.array([problems.decay(x, theta) for theta in thetas])
    emulator = surmise.emulator(x=x, theta=thetas, f=curves.T, method="PCGP")

    def chain(start, step, count):
        options = {"sampler": "metropolis_hastings", "stepType": "normal", "verbose": False}
        options |= {"theta0": start[None], "stepParam": step, "nSamples": count, "nBurnSamples": 0}
        variances = np.full(len(y), noise_sd**2)
        return surmise.calibrator(
            emu=emulator,
            y=y,
            x=x,
            thetaprior=Uniform,
            yvar=variances,
            method="directbayes",
            args=options,
        ).info["thetarnd"]

    nearest = thetas[((curves - y) ** 2).sum(axis=1).argmin()]
    pilot = chain(nearest, (HIGH - LOW) / 100, PILOT)[PILOT // 2 :]
    return chain(pilot[-1], 2.38 / len(LOW) ** 0.5 * pilot.std(axis=0), draws)


def decay(size: int, seeds: int, noise_sd: float, runs: int, draws: int) -> dict:
    """The least bulk ESS a second, with the runs, the emulator's fit and the pilot in the time."""

    def trial(seed: int, draws: int = draws) -> dict:
        given = problems.experiment("decay", seed, size)
        data = given["x"][:, None], given["y"], noise_sd
        seconds, chain = timed(calibrate, *data, runs, draws, seed)
        least = min(arviz.ess(column[None], method="bulk") for column in chain.T)
        return {"rate": least / seconds, "theta": np.median(chain[:, 0])}

    return medians(trial, seeds, lambda seed: trial(seed, 100))

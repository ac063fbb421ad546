"""Baselines from scikit-learn's Gaussian process: L2 calibration by hand, and an emulator."""

import numpy as np
from scipy.optimize import differential_evolution
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from speed_problems import emulation
from speed_timing import medians, timed

import problems

NODES = 64
STEP = 1e-4


def by_hand(simulator, x, y, domain, bounds, seed) -> dict:
    """The L2 estimate of one parameter on one input, and its 95% interval by linearisation."""
    kernel = ConstantKernel() * RBF() + WhiteKernel(0.1)
    process = GaussianProcessRegressor(kernel, normalize_y=True).fit(x[:, None], y)
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    nodes = np.interp(nodes, (-1, 1), domain)[:, None]
    mean, covariance = process.predict(nodes, return_cov=True)
    # The prediction includes the white noise, which is no part of the true process.
    covariance -= process.kernel_.k2.noise_level * y.var() * np.eye(NODES)

    def loss(theta):
        return weights @ (mean - simulator(nodes, theta)) ** 2

    theta = differential_evolution(loss, [bounds], rng=seed).x
    slope = (simulator(nodes, theta + STEP) - simulator(nodes, theta - STEP)) / (2 * STEP)
    curvature = (loss(theta + STEP) - 2 * loss(theta) + loss(theta - STEP)) / STEP**2
    influence = 2 * weights * slope / curvature
    half = 1.96 * np.sqrt(influence @ covariance @ influence)
    return {"theta": theta[0], "low": theta[0] - half, "high": theta[0] + half}


def l2(case: str, size: int, seeds: int) -> dict:
    def trial(seed: int) -> dict:
        given = problems.experiment(case, seed, size)
        (domain,), (bounds,) = given["inputs"].values(), given["parameters"].values()
        data = given["simulator"], given["x"], given["y"]
        seconds, found = timed(by_hand, *data, domain, bounds, seed)
        return {"seconds": seconds, **found}

    return medians(trial, seeds)


def emulator(runs: int, seeds: int) -> dict:
    """One start of the optimiser, with a length scale for each input and a fitted nugget."""

    def trial(seed: int, runs: int = runs) -> dict:
        x, y, new_x, new_y = emulation(runs, seed)
        # The nugget's default floor of 1e-5 would cost accuracy on exact runs.
        kernel = ConstantKernel() * RBF(np.ones(x.shape[1])) + WhiteKernel(1e-3, (1e-10, 1))
        seconds, fit = timed(GaussianProcessRegressor(kernel, normalize_y=True).fit, x, y)
        return {"seconds": seconds, "error": np.sqrt(np.mean((fit.predict(new_x) - new_y) ** 2))}

    return medians(trial, seeds, lambda seed: trial(seed, 50))

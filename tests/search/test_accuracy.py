"""Estimates against closed forms, certified values and independent computations."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import calframe
import problems

X = np.linspace(0, 1, 41)


def fit_linear(**settings):
    settings = {"parameters": {"t": (2, 6)}, "noise_sd": 0, **settings}
    return calframe.calibrate(problems.linear, X, problems.linear_truth(X), **settings)


@pytest.mark.parametrize("noise_sd", [0, "estimate"])
def test_default_settings_find_the_l2_projection(noise_sd):
    assert fit_linear(noise_sd=noise_sd).theta["t"] == pytest.approx(
        problems.LINEAR_THETA, abs=1e-6
    )


@pytest.mark.parametrize("phi", [1, "estimate"])
def test_native_norm_is_ko(phi):
    kernel = {"family": "matern", "nu": 1.5, "phi": phi}
    native = fit_linear(norm={"name": "native", "kernel": kernel})
    ko = fit_linear(estimator={"name": "ko", "kernel": kernel})
    assert (native.theta, native.distance) == (ko.theta, ko.distance)


@pytest.mark.parametrize("seed", range(50))
def test_wave_finds_the_global_minimum(seed):
    x = np.linspace(0, 2 * np.pi, 51)
    result = calframe.calibrate(
        problems.wave, x, problems.wave_truth(x), parameters={"t": (-1, 1)}, noise_sd=0, seed=seed
    )
    assert result.theta["t"] == pytest.approx(problems.WAVE_THETA, abs=1e-6)
    others = sorted(other["theta"]["t"] for other in result.alternatives)
    assert others == pytest.approx([-0.68, 0.50, 0.92], abs=0.01)


@pytest.mark.parametrize(("surrogate", "limit"), [("kernel", 2e-3), ("gpytorch", 5e-3)])
def test_decay_from_120_runs(surrogate, limit):
    x, errors = np.linspace(0, 2, 41), []
    for seed in range(5):
        rows = []

        def counted(x, theta, rows=rows):
            rows.append(len(x))
            return problems.decay(x, theta)

        result = calframe.calibrate(
            counted,
            x,
            problems.decay_truth(x),
            parameters=problems.DECAY_BOUNDS,
            noise_sd=0,
            design={"runs": 120},
            surrogate=surrogate,
            seed=seed,
        )
        assert sum(rows) == result.simulator_calls == 120
        errors.append(np.abs(list(result.theta.values()) - problems.DECAY_THETA).max())
    assert np.median(errors) <= limit


@pytest.mark.parametrize("name", problems.NIST)
def test_nist_to_six_digits(data_dir, name):
    arguments, certified, squares = problems.nist(data_dir, name)
    result = calframe.calibrate(**arguments)
    np.testing.assert_allclose(list(result.theta.values()), certified, rtol=1e-6)
    assert result.distance**2 == pytest.approx(squares, rel=1e-8)


@pytest.mark.parametrize("noise_sd", [0.05, "estimate"])
def test_ko_maximises_the_likelihood_of_the_unpooled_rows(noise_sd):
    x = np.repeat(np.linspace(0, 1, 12), 2)
    y = problems.linear_truth(x) + np.random.default_rng(3).normal(0, 0.05, 24)

    def deviance(v):
        phi, variance, noise = np.exp(v[1:])
        noise = noise if noise_sd == "estimate" else noise_sd**2
        covariance = variance * np.exp(-phi * (x[:, None] - x) ** 2) + noise * np.eye(24)
        return -multivariate_normal(v[0] * x, covariance).logpdf(y)

    best = minimize(deviance, [3.5, 2, -1, -6], method="Nelder-Mead", tol=1e-7)
    result = calframe.calibrate(
        problems.linear, x, y, parameters={"t": (2, 6)}, noise_sd=noise_sd, estimator="ko"
    )
    assert result.theta["t"] == pytest.approx(best.x[0], abs=1e-4)
    assert result.diagnostics["norm"]["kernel"]["phi"] == pytest.approx([np.exp(best.x[1])], 1e-3)


def test_least_squares_weighs_rows_by_their_known_noise():
    sd, y = np.linspace(0.1, 1, 41), problems.linear_truth(X)
    expected = (X * y / sd**2).sum() / (X * X / sd**2).sum()
    assert fit_linear(estimator="ols", noise_sd=sd).theta["t"] == pytest.approx(expected, 1e-10)

"""Noise that is put together from parts, against dense likelihoods that SciPy maximises."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import calframe
import noisy
from calframe_noise import CombinedNoise

T = np.cumsum(np.random.default_rng(3).uniform(0.02, 0.08, 60))
BOUNDS = {"a": (1, 100), "k": (0.05, 5)}
GROUP = np.arange(60) % 2


def decay(t, a, k):
    return a * np.exp(-k * t)


MEAN = decay(T, 30, 0.8)


def correlation(reach):
    same = GROUP[:, None] == GROUP
    return same * np.exp(-np.abs(T[:, None] - T) / reach)


def noise_data(y):
    return calframe.NoiseData(
        y=y, sd=None, columns={"t": T}, group=GROUP, row=np.arange(60), total=60, source="data"
    )


def fit(y, **keys):
    return calframe.calibrate(decay, pd.DataFrame({"t": T}), y, parameters=BOUNDS, **keys)


SPREADS = {
    "equal": ({"sd": 0.5}, np.full(60, 0.5)),
    "proportional": ({"c": 0.05}, 0.05 * MEAN),
    "group": ({"sd_0": 0.2, "sd_1": 0.9}, np.where(GROUP, 0.9, 0.2)),
}


@pytest.mark.parametrize("spread", SPREADS)
def test_the_density_is_that_of_the_dense_covariance(spread):
    values, sd = SPREADS[spread]
    y = MEAN + np.random.default_rng(0).normal(0, sd)
    model = CombinedNoise(spread=spread, correlation={"along": "t"})
    dense = stats.multivariate_normal.logpdf(y, MEAN, np.outer(sd, sd) * correlation(0.3))
    found = model.log_density(noise_data(y), MEAN, {**values, "range": 0.3})
    assert found.sum() == pytest.approx(dense, rel=1e-10)


def test_students_innovations_are_those_of_the_cholesky_factor():
    y = MEAN * np.random.default_rng(0).lognormal(0, 0.1, 60)
    factor = 0.1 * np.linalg.cholesky(correlation(0.3))
    innovations = np.linalg.solve(factor, np.log(y / MEAN))
    dense = stats.t.logpdf(innovations, 3) - np.log(factor.diagonal() * y)
    model = CombinedNoise(spread="lognormal", correlation={"along": "t"}, tails={"df": 3})
    assert model.log_density(noise_data(y), MEAN, {"sd": 0.1, "range": 0.3}) == pytest.approx(dense)


def test_lognormal_correlated_noise_is_generalised_least_squares_of_the_logs():
    logs = np.random.default_rng(1).multivariate_normal(np.zeros(60), 0.01 * correlation(0.3))
    noise = {"name": "combined", "spread": "lognormal", "correlation": {"along": "t"}}
    result = fit(MEAN * np.exp(logs), estimator="ols", noise=noise, group=GROUP)
    inverse = np.linalg.inv(correlation(result.diagnostics["noise"]["range"]))
    design = np.column_stack([np.ones(60), -T])
    information = design.T @ inverse @ design
    log_a, k = np.linalg.solve(information, design.T @ inverse @ (np.log(MEAN) + logs))
    assert list(result.theta.values()) == pytest.approx([np.exp(log_a), k], rel=1e-4)
    sd = result.diagnostics["noise"]["sd"] * np.linalg.inv(information)[1, 1] ** 0.5
    assert result.standard_error["k"] == pytest.approx(sd, rel=0.05)


@pytest.mark.parametrize("estimator", ["l2", "ols", "ko", "bayes_ko"])
def test_every_estimator_takes_all_three_parts(estimator):
    case = noisy.CASES["together"]
    result = calframe.calibrate(**case.arguments(0), estimator=estimator, noise=case.noise)
    assert result.diagnostics["noise"]["spread"] == "lognormal"
    assert result.interval["k"][0] < 1.3 < result.interval["k"][1]


def test_stated_errors_hold_up_to_a_factor():
    stated = 0.1 + T / 10
    y = MEAN + np.random.default_rng(2).normal(0, 3 * stated)
    plain = fit(y, estimator="ols", noise_sd=stated)
    scaled = fit(y, estimator="ols", noise_sd=stated, noise={"factor": "estimate"})
    factor = np.sqrt(np.sum(((y - decay(T, **plain.theta)) / stated) ** 2) / 58)
    assert scaled.diagnostics["noise"]["factor"] == pytest.approx(factor, rel=1e-3)
    assert scaled.standard_error["k"] == pytest.approx(factor * plain.standard_error["k"], rel=0.01)
    assert "noise_mismatch" in noisy.codes(plain) - noisy.codes(scaled)


def test_an_extra_variance_joins_the_stated_ones():
    stated = np.where(GROUP, 0.05, 1.0)
    y = MEAN + np.random.default_rng(2).normal(0, np.hypot(stated, 0.3))
    result = fit(y, estimator="ols", noise_sd=stated, noise={"extra": "estimate"})
    extra = result.diagnostics["noise"]["extra"]
    best = minimize(
        lambda v: np.sum((y - decay(T, *v)) ** 2 / (stated**2 + extra**2)), [30, 0.8], tol=1e-10
    )
    assert extra == pytest.approx(0.3, rel=0.3)
    assert list(result.theta.values()) == pytest.approx(best.x, rel=1e-4)


def test_negative_binomial_counts_match_scipy():
    y = np.random.default_rng(4).negative_binomial(5, 5 / (5 + MEAN))

    def deviance(v):
        size = np.exp(v[2])
        return -stats.nbinom.logpmf(y, size, size / (size + decay(T, *v[:2]))).sum()

    best = minimize(deviance, [30, 0.8, 1.5], method="Nelder-Mead", tol=1e-10)
    result = fit(y, estimator="ols", noise="negative_binomial")
    assert list(result.theta.values()) == pytest.approx(best.x[:2], rel=1e-3)
    assert result.diagnostics["noise"]["dispersion"] == pytest.approx(np.exp(-best.x[2]), rel=0.01)
    (advice,) = [w["message"] for w in fit(y, estimator="ols", noise="poisson").warnings]
    assert 'noise="negative_binomial"' in advice


@pytest.mark.parametrize(
    ("noise", "complaint"),
    [
        ({"name": "combined", "spread": "uneven"}, "noise.spread is 'uneven'"),
        ({"name": "combined", "spread": "varying"}, "noise.spread.along is missing"),
        ({"name": "combined", "correlation": {"lag": 2}}, "no option 'lag'"),
        ({"name": "combined", "tails": {"df": 0}}, "df must be positive"),
        ({"name": "auto", "df": 3}, "takes no options"),
        ({"factor": "estimate"}, "enlarge a stated noise_sd"),
    ],
)
def test_a_faulty_part_is_named(noise, complaint):
    with pytest.raises(calframe.InputError, match=complaint):
        fit(MEAN + 0.1, noise=noise)


def test_a_zero_noise_sd_on_counts_points_to_poisson():
    counts = np.random.default_rng(0).poisson(MEAN / 10)
    with pytest.raises(calframe.InputError, match="noise=poisson"):
        fit(counts, noise_sd=np.sqrt(counts))

"""What estimators share: a problem that does not change, and one answer for one model."""

import dataclasses

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

import calframe

X = np.linspace(0, 5, 25)
BOX = {"a": (0, 10), "k": (0.1, 5), "c": (-3, 3)}


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def measured(seed, wave=0.08):
    noise = np.random.default_rng(seed).normal(0, 0.03, len(X))
    return decay(X, 2, 1.3, 0.5) + wave * np.sin(2 * X) + noise


def test_an_estimator_pays_only_for_what_it_asks():
    names = [f"p{j}" for j in range(100)]

    class Idle(calframe.Estimator):
        def estimate(self, problem):
            with pytest.raises(dataclasses.FrozenInstanceError):
                problem.norm = None
            return calframe.Estimate(theta=dict.fromkeys(names, 0.0), distance=0.0)

    x = np.linspace(0, 1, 300)
    result = calframe.calibrate(
        lambda x, theta: np.cos(x * np.arange(100)) @ theta,
        x,
        np.random.default_rng(0).normal(size=300),
        parameters=dict.fromkeys(names, (-1, 1)),
        estimator=Idle(),
    )
    assert result.simulator_calls <= 15


def test_a_minimisation_does_not_depend_on_those_before_it():
    estimates = []

    class Twice(calframe.Estimator):
        def estimate(self, problem):
            estimates.append(problem.minimize(problem.norm))
            problem.least_squares()
            problem.maximize_likelihood("gp")
            estimates.append(problem.minimize(problem.norm))
            return estimates[-1]

    calframe.calibrate(decay, X, measured(0), parameters=BOX, estimator=Twice())
    assert estimates[1].theta == pytest.approx(estimates[0].theta, rel=1e-6)
    assert estimates[1].standard_error == pytest.approx(estimates[0].standard_error, rel=1e-3)


def ko(function=decay, y=None, **options):
    y = measured(0) if y is None else y
    return calframe.calibrate(function, X, y, parameters=BOX, estimator={"name": "ko", **options})


def test_both_spellings_of_a_discrepancy_are_one():
    short, long = ko(discrepancy="gp"), ko(discrepancy={"name": "gp"})
    assert (short.theta, short.interval) == (long.theta, long.interval)


def test_rounded_outputs_leave_the_orthogonal_discrepancy_unchanged():
    exact = ko(discrepancy="orthogonal")
    rounded = ko(lambda t, a, k, c: decay(t, a, k, c).round(5), discrepancy="orthogonal")
    assert rounded.standard_error == pytest.approx(exact.standard_error, rel=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_the_orthogonal_discrepancy_does_not_hide_the_noise_in_silence(seed):
    result, fall = ko(y=measured(seed, 0), discrepancy="orthogonal"), np.exp(-1.3 * X)
    slopes = np.column_stack([fall, 2 * X * fall, np.ones(len(X))])
    true_error = 0.03 * np.sqrt(np.linalg.inv(slopes.T @ slopes)[1, 1])
    warned = any(warning["code"] == "noise_mismatch" for warning in result.warnings)
    assert warned != (result.standard_error["k"] > true_error / 2)


@pytest.mark.parametrize("bend", [0.0, 2.0], ids=["right simulator", "wrong simulator"])
def test_the_default_standard_error_is_tuo_and_wus(bend):
    # For a·x on [0, 1], θ* = 3∫x·ζ(x)dx, and its efficient variance is σ²/(n∫x²dx).
    n, sd = 400, 0.1
    x = (np.arange(n) + 0.5) / n
    y = 2 * x + bend * x**2 + np.random.default_rng(0).normal(0, sd, n)
    result = calframe.calibrate(
        lambda x, *, a: a * x, x, y, parameters={"a": (0, 9)}, inputs={"x": (0, 1)}, noise_sd=sd
    )
    error = sd * np.sqrt(3 / n)
    assert result.standard_error["a"] == pytest.approx(error, rel=0.03)
    assert result.theta["a"] == pytest.approx(2 + 0.75 * bend, abs=2 * error)


def test_varying_noise_has_the_values_of_its_likelihood():
    x = np.linspace(0, 1, 400)
    y = 1 + 2 * x + 0.02 * 15**x * np.random.default_rng(0).normal(size=len(x))

    def deviance(p):
        return -stats.norm.logpdf(y, p[0] + p[1] * x, np.exp(p[2] + (p[3] - p[2]) * x)).sum()

    best = minimize(deviance, [1, 2, -4, -1], method="Nelder-Mead", tol=1e-10).x
    weighted = np.column_stack([x**0, x]) / np.exp(best[2] + (best[3] - best[2]) * x)[:, None]
    errors = np.sqrt(np.linalg.inv(weighted.T @ weighted).diagonal())
    result = calframe.calibrate(
        lambda t, a, b: a + b * t,
        x,
        y,
        inputs={"t": {}},
        parameters={"a": (-5, 5), "b": (-5, 5)},
        estimator="ols",
        noise={"name": "varying", "along": "t"},
    )
    noise = result.diagnostics["noise"]
    assert [noise["sd_low"], noise["sd_high"]] == pytest.approx(np.exp(best[2:]), rel=0.015)
    assert list(result.theta.values()) == pytest.approx(best[:2], abs=errors.min() / 20)
    assert list(result.standard_error.values()) == pytest.approx(errors, rel=0.015)

"""Intervals where the cost is far from quadratic, against profiles computed with SciPy."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq, least_squares

import calframe
import problems

BOTH = pytest.mark.parametrize("estimator", ["ols", "l2"])
X = np.linspace(0, 1, 20)
SD = 0.05
RISE = stats.chi2.ppf(0.95, 1) * SD**2


def noise(seed=0):
    return SD * np.random.default_rng(seed).normal(size=len(X))


def messages(result):
    return {warning["code"]: warning["message"] for warning in result.warnings}


def scaled_squares(shape, y):
    """The least sum of squares of a·shape − y over a."""
    return y @ y - (shape @ y) ** 2 / (shape @ shape)


@BOTH
@pytest.mark.parametrize("seed", range(6))
def test_a_rate_too_fast_to_see_has_a_lower_end_only(estimator, seed):
    x, y = 3 + 10 * X, 2 + noise(seed)
    result = calframe.calibrate(
        lambda x, t: t[0] * (1 - np.exp(-t[1] * x[:, 0])),
        x,
        y,
        parameters={"a": (0, 5), "k": (0.01, 1e5)},
        noise_sd=SD,
        estimator=estimator,
    )
    rates = np.geomspace(0.1, 100, 4000)
    squares = np.array([scaled_squares(1 - np.exp(-k * x), y) for k in rates])
    low = rates[squares <= squares.min() + RISE][0]
    assert result.interval["k"] == pytest.approx([low, 1e5], rel=0.1)
    assert "k is open above" in messages(result)["not_identifiable"]


@BOTH
def test_a_curved_valley_is_followed(estimator):
    y = 6 * X / (2 + X) + noise()
    result = calframe.calibrate(
        lambda x, t: t[0] * x[:, 0] / (t[1] + x[:, 0]),
        X,
        y,
        parameters={"top": (1, 100), "half": (0.1, 40)},
        noise_sd=SD,
        estimator=estimator,
    )
    best = least_squares(lambda t: t[0] * X / (t[1] + X) - y, [6, 2])

    def excess(half):
        return scaled_squares(X / (half + X), y) - 2 * best.cost - RISE

    ends = [brentq(excess, 0.1, best.x[1]), brentq(excess, best.x[1], 40)]
    assert result.interval["half"] == pytest.approx(ends, abs=0.1 * np.ptp(ends))


def test_an_estimate_on_its_bound_has_a_one_sided_interval():
    y = 0.95 + noise()
    result = calframe.calibrate(
        lambda x, t: t[0] + 0 * x[:, 0],
        X,
        y,
        parameters={"c": (1, 2)},
        noise_sd=SD,
        estimator="ols",
    )
    high = y.mean() + np.sqrt((1 - y.mean()) ** 2 + RISE / len(y))
    assert result.interval["c"] == pytest.approx([1, high], abs=1e-5)
    assert list(messages(result)) == ["at_bound"]


@BOTH
def test_a_step_lies_between_two_measurements(estimator):
    result = calframe.calibrate(
        lambda x, t: t[0] * (x[:, 0] > t[1]),
        X,
        2 * (X > 0.4) + noise(),
        parameters={"height": (0, 5), "place": (0, 1)},
        estimator=estimator,
    )
    assert result.interval["place"] == pytest.approx(X[7:9], abs=0.005)


@BOTH
def test_a_rival_basin_is_a_separate_range(estimator):
    result = calframe.calibrate(
        lambda x, t: t[0] ** 2 * x[:, 0],
        X,
        4 * X + noise(),
        parameters={"a": (-3, 3)},
        estimator=estimator,
    )
    below, above = result.ranges["a"]
    assert below[0] < -2 < below[1] < -1.9
    assert 1.9 < above[0] < 2 < above[1]
    assert result.interval["a"] == [below[0], above[1]]
    assert "several_minima" in messages(result)


@BOTH
def test_a_parameter_with_no_effect_is_open_on_both_sides_even_without_noise(estimator):
    result = calframe.calibrate(
        problems.decay, X, 0 * X, parameters={"a": (0, 10), "k": (0, 5)}, estimator=estimator
    )
    assert result.interval["k"] == [0, 5]
    assert "k is open below and above" in messages(result)["not_identifiable"]


def test_boehms_two_open_parameters_are_named(data_dir):
    arguments = problems.boehm(data_dir)
    for name, start in zip(problems.BOEHM, [0.03, 1e-4, 0.006, 0.016, 1e4, 1.5e4], strict=True):
        arguments["parameters"][name]["initial"] = start
    result = calframe.calibrate(
        **arguments, noise_sd=problems.BOEHM_NOISE, search={"method": "local"}
    )
    assert problems.boehm_likelihood(arguments, result) == pytest.approx(138.222, abs=1e-3)
    assert result.diagnostics["uncertainty"]["open"] == {
        "k_exp_hetero": ["below"],
        "k_imp_homo": ["above"],
    }
    assert result.interval["k_imp_homo"] == pytest.approx([1.5, 1e5], rel=0.2)

"""What a result says when the simulator misses the measurements."""

import numpy as np
import pytest
from scipy.integrate import quad

import calframe
from noisy import codes

X = np.linspace(0, 1, 41)
NOISE = np.random.default_rng(0).normal(0, 0.02, 41)


def truth(x):
    return 4 * x + x * np.sin(5 * x)


def line(y, bounds=(0, 9), **keys):
    return calframe.calibrate(
        lambda x, slope: slope * x, X, y, parameters={"slope": bounds}, **keys
    )


@pytest.mark.parametrize(("noise", "noise_sd", "rel"), [(0, 0, 1e-4), (1, "estimate", 0.05)])
def test_the_discrepancy_range_has_its_closed_form(noise, noise_sd, rel, tmp_path):
    star = 3 * quad(lambda x: x * truth(x), 0, 1)[0]
    reach = np.sqrt(3 * quad(lambda x: (truth(x) - star * x) ** 2, 0, 1)[0])
    result = line(truth(X) + noise * NOISE, noise_sd=noise_sd)
    moves = np.array(result.discrepancy_range["slope"]) - result.theta["slope"]
    assert moves == pytest.approx([-reach, reach], rel=rel)
    assert calframe.load(result.save(tmp_path)).discrepancy_range == result.discrepancy_range
    assert "need not be the physical value" in result._repr_html_()


def test_a_right_simulator_has_no_discrepancy_range():
    assert line(4 * X + NOISE).discrepancy_range == {}
    assert line(4 * X + NOISE, estimator={"anchored": False}).discrepancy_range == {}
    assert line(4 * X, noise_sd=0).discrepancy_range == {}


@pytest.mark.parametrize("estimator", ["l2", "ols", "ko"])
def test_a_negative_r_squared_comes_first_and_the_noise_is_not_blamed(estimator):
    result = line(5 - 4 * X + NOISE, estimator=estimator)
    assert result.diagnostics["fit"]["y"]["r_squared"] < 0
    assert result.warnings[0]["code"] == "poor_fit"
    assert not codes(result) & {"correlated_noise", "outliers", "unequal_noise"}


def test_twice_the_error_of_least_squares_is_a_poor_fit():
    y = 4 * X + 0.3 * np.sin(9 * X)
    result = line(y, noise_sd=0, norm={"weight": lambda x: x[:, 0] < 0.2})
    least = np.sqrt(np.mean((y - X * (X @ y) / (X @ X)) ** 2))
    assert result.diagnostics["fit"]["y"]["rmse"] > 2 * least
    assert f"least squares by {least:.3g}" in result.warnings[0]["message"]


def test_a_right_constant_is_no_poor_fit():
    for seed in range(10):
        x, y = np.random.default_rng(seed).random((2, 15))
        keys = {"parameters": {"level": (-5, 5)}}
        assert "poor_fit" not in codes(
            calframe.calibrate(lambda x, level: level + 0 * x, x, y, **keys)
        )


@pytest.mark.parametrize("estimator", ["l2", "ols"])
@pytest.mark.parametrize("margins", [(0.5, 9), (9, 1.5), (0.5, 0.5), (1.9, 1.9)])
def test_a_standard_error_is_reported_where_the_interval_touches_a_bound(estimator, margins):
    y = 4 * X + NOISE
    best, error = X @ y / (X @ X), 0.02 / np.sqrt(X @ X)
    bounds = best - margins[0] * error, best + margins[1] * error
    result = line(y, bounds, noise_sd=0.02, estimator=estimator)
    assert result.standard_error["slope"] == pytest.approx(error, rel=0.2)
    assert "not_identifiable" not in codes(result)

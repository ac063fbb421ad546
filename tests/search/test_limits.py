"""The search finds narrow minima and those across a bound, or says that it may not have."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit

import calframe
from noisy import codes

BOTH = pytest.mark.parametrize("estimator", ["l2", "ols"])
PI = np.pi


def noisy(function, x, truth, sd, seed=0):
    """Measurements, and SciPy's estimates and standard errors from the truth."""
    y = function(x, *truth) + np.random.default_rng(seed).normal(0, sd, len(x))
    best, covariance = curve_fit(function, x, y, truth)
    return y, best, np.sqrt(np.diag(covariance))


def assert_as_scipy(result, best, errors, within=0.3):
    assert np.abs((list(result.theta.values()) - best) / errors).max() < within
    assert list(result.standard_error.values()) == pytest.approx(errors, rel=0.15)


def tide(t, period, height, phase, level):
    return level + height * np.sin(2 * PI * t / period + phase)


def line(x, height, place, width, level):
    return height / (1 + ((x - place) / width) ** 4) + level


@pytest.mark.parametrize("seed", range(3))
def test_a_weak_period_among_hundreds_is_found(seed):
    t = np.sort(np.random.default_rng(seed).uniform(0, 900, 200))
    y, best, errors = noisy(tide, t, [3.1 + seed, 0.8, 1, 2], 1, seed)
    bounds = {"period": (2, 40), "height": (0, 5), "phase": (-PI, PI), "level": (-9, 9)}
    result = calframe.calibrate(tide, t, y, parameters=bounds, estimator="ols")
    assert_as_scipy(result, best, errors)
    assert "not_converged" not in codes(result)


def test_a_line_between_the_first_nodes_is_kept():
    x = np.linspace(0, 500, 1000)
    y, best, errors = noisy(line, x, [3, 123.4, 0.7, 1], 0.1)
    bounds = {"height": (0, 9), "place": (0, 500), "width": (0.2, 3), "level": (0, 3)}
    result = calframe.calibrate(line, x, y, parameters=bounds)
    assert_as_scipy(result, best, errors)
    assert not result.warnings


def test_a_period_that_no_scan_can_resolve_is_warned_of():
    t = np.sort(np.random.default_rng(0).uniform(0, 1e6, 60))
    y = noisy(tide, t, [3.1, 1, 1, 2], 0.3)[0]
    bounds = {"period": (2, 40), "height": (0, 5), "phase": (-PI, PI), "level": (-9, 9)}
    result = calframe.calibrate(tide, t, y, parameters=bounds, estimator="ols")
    assert any("new minima along period" in warning["message"] for warning in result.warnings)


def turning(t, height, phase):
    assert -PI <= phase <= PI
    return height * np.sin(t + phase)


def around_the_end(phase, **keys):
    t = np.linspace(0, 20, 60)
    y, best, errors = noisy(lambda t, a, p: a * np.sin(t + p), t, [1, 3.13], 0.2)
    bounds = {"height": (0, 3), "phase": {"bounds": (-PI, PI), **phase}}
    return calframe.calibrate(turning, t, y, parameters=bounds, **keys), best[1], errors[1]


@BOTH
def test_an_interval_that_crosses_a_bound_goes_on_at_the_other(estimator):
    result, best, error = around_the_end({}, estimator=estimator)
    (_, high), (low, _) = result.ranges["phase"]
    assert [low, high + 2 * PI] == pytest.approx(best + np.array([-2, 2]) * error, abs=0.5 * error)
    assert any("periodic: true" in warning["message"] for warning in result.warnings)


@pytest.mark.parametrize("estimator", ["l2", "ols", {"name": "bayes_ko", "discrepancy": "none"}])
def test_a_periodic_parameter_has_one_interval(estimator, tmp_path):
    result, best, error = around_the_end({"periodic": True}, estimator=estimator)
    ends = np.mod(result.interval["phase"], 2 * PI)
    assert ends == pytest.approx(best + np.array([-2, 2]) * error, abs=0.3 * error)
    assert np.ptp(result.interval["phase"]) < 5 * error
    assert (result.ranges["phase"][0][0], result.ranges["phase"][1][1]) == (-PI, PI)
    assert not result.warnings
    again = calframe.load(result.save(tmp_path), simulator=turning)
    assert again.predict([1.0]).upper == pytest.approx(result.predict([1.0]).upper)


def test_a_period_needs_its_bounds():
    with pytest.raises(calframe.InputError, match="one period apart"):
        around_the_end({"periodic": True, "bounds": None, "initial": 1})


def test_a_profile_follows_a_curved_valley_beside_nan():
    t = np.linspace(0, 1, 20)
    y, best, errors = noisy(lambda t, a, b: a * t + b, t, [1, 0], 0.2)

    def valley(t, a, b):
        return a * t + np.log((b - np.sin(a)) / 3e-3)

    start = {"a": {"bounds": (0, 2), "initial": 1}, "b": {"bounds": (0, 2), "initial": 0.845}}
    result = calframe.calibrate(valley, t, y, parameters=start, estimator="ols")
    ends = best[0] + 2.101 * errors[0] * np.array([-1, 1])
    assert result.interval["a"] == pytest.approx(ends, abs=0.1 * errors[0])


def test_polishing_stops_where_a_valley_gains_nothing():
    t = np.linspace(0, 1, 20)
    y = 1 + t + np.random.default_rng(0).normal(0, 0.2, 20)

    def sloppy(t, a, b, c):
        return a * t + np.arcsinh((b - np.cos(4 * c)) / 1e-4) + 1e-3 * c * t**2

    bounds = dict.fromkeys("abc", (-3, 3))
    result = calframe.calibrate(sloppy, t, y, parameters=bounds, estimator="ols")
    assert result.theta["a"] == pytest.approx(np.polyfit(t, y, 1)[0], abs=0.01)
    assert result.simulator_calls < 10_000


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.sampled_from([1e9, -1e9, 2459000.5]), st.booleans(), st.sampled_from(["l2", "ols"]))
def test_shifting_an_input_and_a_location_changes_no_estimate(shift, bounded, estimator):
    x = np.linspace(0, 8, 60)
    y = noisy(line, x, [3, 4.2, 0.7, 1], 0.1)[0] + 0.1 * np.sin(x)

    def fit(origin):
        place = {"bounds": (origin, origin + 8)} if bounded else {"initial": origin + 4}
        bounds = {"height": (0, 9), "place": place, "width": (0.2, 3), "level": (0, 3)}
        result = calframe.calibrate(line, origin + x, y, parameters=bounds, estimator=estimator)
        theta = np.array(list(result.theta.values())) - [0, origin, 0, 0]
        return theta, np.array(list(result.standard_error.values())), codes(result)

    (theta, errors, said), (shifted, its_errors, its_said) = fit(0), fit(shift)
    assert np.abs((shifted - theta) / errors).max() < 0.02
    assert its_errors == pytest.approx(errors, rel=0.03)
    assert its_said == said


@BOTH
@pytest.mark.parametrize("step", [60, 1])
def test_a_line_against_unix_time_has_its_errors(estimator, step):
    u = np.arange(50.0) * step
    y, best, errors = noisy(lambda u, a, b: a * u + b, u, [0.05 / step, 7], 0.1)
    bounds = {"a": (-1, 1), "b": (-1e10, 1e10)}
    keys = {"parameters": bounds, "estimator": estimator}
    result = calframe.calibrate(lambda t, a, b: a * t + b, 1.7e9 + u, y, **keys)
    assert result.theta["a"] == pytest.approx(best[0], abs=0.2 * errors[0])
    assert np.ptp(result.interval["a"]) == pytest.approx(4.02 * errors[0], rel=0.1)
    assert result.predict([1.7e9], "simulator").sd == pytest.approx(errors[1], rel=0.2)
    assert not result.warnings


def rise(t, top, rate):
    return top * (1 - np.exp(-rate * t))


@BOTH
@pytest.mark.parametrize(
    ("function", "said"),
    [
        (lambda t, top, rate: rise(t, *np.round([top, rate], 2)), "θ is rounded"),
        (lambda t, top, rate: np.round(rise(t, top, rate), 2), "outputs are rounded"),
    ],
)
def test_coarse_rounding_is_allowed_for_and_named(estimator, function, said):
    t = np.linspace(0, 4, 40)
    y, best, errors = noisy(rise, t, [3, 0.9], 0.1)
    bounds = {"top": (0, 10), "rate": (0, 5)}
    result = calframe.calibrate(function, t, y, parameters=bounds, estimator=estimator)
    assert_as_scipy(result, best, errors)
    assert np.ptp(result.interval["rate"]) == pytest.approx(4.05 * errors[1], rel=0.15)
    assert [said in warning["message"] for warning in result.warnings] == [True]


def test_a_failure_just_on_a_far_bound_is_not_warned_of():
    s = np.linspace(0, 10, 21)
    y = noisy(lambda s, top, half: top * s / (half + s), s, [3, 0.5], 0.05)[0]
    bounds, halves = {"top": (0, 300), "half": (0, 50)}, []

    def saturation(s, top, half):
        halves.append(half)
        return top * s / (half + s)

    assert not calframe.calibrate(saturation, s, y, parameters=bounds).warnings
    assert 0 in halves

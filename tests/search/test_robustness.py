"""Awkward problems that must just work, and faults that must be named."""

import numpy as np
import pandas as pd
import pytest

import calframe
import problems

X = np.linspace(0, 2, 31)
Y = problems.decay_truth(X)
NOISY = Y + np.random.default_rng(0).normal(0, 0.03, 31)
ESTIMATORS = ["l2", "ko", "modified_ko", "ols"]


def fit(simulator=problems.decay, x=X, y=Y, **settings):
    return calframe.calibrate(simulator, x, y, **{"parameters": problems.DECAY_BOUNDS, **settings})


def values(result):
    return np.array(list(result.theta.values()))


def codes(result):
    return {warning["code"] for warning in result.warnings}


@pytest.mark.parametrize("design", [None, {"runs": 60}])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_units_do_not_matter(estimator, design):
    plain = fit(y=NOISY, estimator=estimator, design=design)
    scaled = fit(
        lambda x, t: 1e-6 * problems.decay(x / 1e4, t / [1e-11, 1e3]),
        1e4 * X,
        1e-6 * NOISY,
        parameters={"a": (0.5e-11, 4e-11), "k": (200, 3000)},
        estimator=estimator,
        design=design,
    )
    np.testing.assert_allclose(values(scaled) / [1e-11, 1e3], values(plain), rtol=1e-4)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_row_order_does_not_matter(estimator):
    order = np.random.default_rng(1).permutation(31)
    shuffled = fit(x=X[order], y=NOISY[order], estimator=estimator)
    assert shuffled.theta == fit(y=NOISY, estimator=estimator).theta


def test_points_that_nearly_coincide():
    x = np.append(X, X[5] + 1e-12)
    result = fit(x=x, y=problems.decay_truth(x), noise_sd=0)
    np.testing.assert_allclose(values(result), problems.DECAY_THETA, atol=1e-5)


@pytest.mark.parametrize("offset", [0, np.float64(1e-9)])
def test_a_simulator_in_float32(offset):
    def single(x, theta):
        return problems.decay(x.astype("f4"), theta.astype("f4")) + offset

    result = fit(single, noise_sd=0)
    np.testing.assert_allclose(values(result), problems.DECAY_THETA, atol=1e-4)
    assert not codes(result) - {"jitter"}


@pytest.mark.parametrize("design", [None, {"runs": 150}])
def test_nan_in_part_of_the_range_is_stepped_around(design):
    def partial(x, theta):
        return problems.decay(x, theta) * (np.nan if theta[1] > 2 else 1)

    result = fit(partial, noise_sd=0, design=design)
    np.testing.assert_allclose(values(result), problems.DECAY_THETA, atol=1e-2 if design else 1e-5)
    assert "failed_runs" in codes(result)


@pytest.mark.parametrize("norm", ["l2", "sobolev", {"name": "lp", "p": "inf"}])
def test_bounds_are_kept_and_reported(norm):
    def guarded(x, theta):
        assert 0.5 <= theta[0] <= 1.5 and 0.2 <= theta[1] <= 3 and 0 <= x.min() <= x.max() <= 2
        return problems.decay(x, theta)

    result = fit(guarded, parameters={"a": (0.5, 1.5), "k": (0.2, 3)}, noise_sd=0, norm=norm)
    assert result.theta["a"] == 1.5
    assert "at_bound" in codes(result)


@pytest.mark.parametrize("sign", [1, -1])
def test_initial_wins_a_tie(sign):
    parameters = {"t": {"bounds": (-3, 3), "initial": sign}}
    result = fit(lambda x, t: t[0] ** 2 * x[:, 0], y=4 * X, parameters=parameters, estimator="ols")
    assert result.theta["t"] == pytest.approx(2 * sign)
    assert result.alternatives[0]["theta"]["t"] == pytest.approx(-2 * sign)
    assert "several_minima" in codes(result)


def test_a_sum_of_parameters_is_not_identifiable():
    result = fit(
        lambda x, t: (t[0] + t[1]) * x[:, 0] + t[2],
        parameters=dict.fromkeys("abc", (-3, 3)),
        noise_sd=0,
    )
    (message,) = [w["message"] for w in result.warnings if w["code"] == "not_identifiable"]
    assert "determine a and b:" in message
    assert not result.alternatives


def test_data_frames_are_read_by_name_and_gaps_are_counted():
    frame = pd.DataFrame({"level": [*Y, np.nan], "note": "text", "time": [*X, 1.0]})
    result = fit(x=frame, y="level", inputs={"time": (0, 2)}, noise_sd=0)
    np.testing.assert_allclose(values(result), problems.DECAY_THETA, atol=1e-5)
    assert "dropped_rows" in codes(result)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"estimater": "ko"}, "Did you mean 'estimator'"),
        ({"estimator": "olss"}, "Did you mean 'ols'"),
        ({"norm": {"name": "lp", "p": "one"}}, "norm.p must be a number"),
        ({"norm": "lp", "estimator": "ko"}, "would ignore"),
        ({"parameters": {"a": (4, 1), "k": (0, 1)}}, r"parameters.a.bounds \[4, 1\]"),
        ({"inputs": {"t": (0, 1)}}, "row 17: t is 1.06"),
        ({"x": X[:1], "y": Y[:1]}, "too few"),
        ({"x": [0, 1, 1, 2], "y": [3, 2, 1, 0], "noise_sd": 0}, "different responses"),
        ({"y": Y[:-1]}, r"expected \(n, d\) and \(n,\)"),
        ({"noise_sd": -1}, "negative"),
        ({"surrogate": "kernel"}, "design.runs"),
        ({"design": {"runs": 3}}, "Add runs"),
        ({"simulator": lambda x, t: 1 / 0}, "ZeroDivisionError.* at a=.*, k="),
        ({"simulator": lambda x, t: x.T}, r"returned shape \(1, \d+\) at a="),
        ({"simulator": lambda x, t: np.nan * x}, "at every θ tried"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(calframe.InputError, match=message):
        fit(**settings)

"""Anchored L2 is as good as least squares for a right simulator, and finds θ* for a wrong one."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import calframe
import laboratory
import problems
from laboratory import RIGHT, WRONG

SEEDS = range(20)


def rmse(errors):
    return np.sqrt(np.mean(errors**2, axis=0))


def codes(result):
    return {warning["code"] for warning in result.warnings}


def scipy_errors(case):
    fits = []
    for seed in SEEDS:
        own = case.arguments(seed)
        fit = least_squares(lambda t, own=own: case.simulator(own["x"], t) - own["y"], case.theta)
        fits.append(fit.x)
    return np.array(fits) - case.star


@pytest.mark.parametrize(
    "name", ["saturation", "dose", "absorption", "peak", "five_inputs", "seven_points", "front"]
)
def test_a_right_simulator_gets_the_error_of_least_squares(name):
    errors, _, covered, results = RIGHT[name].repeat(SEEDS)
    assert np.all(rmse(errors) <= 1.5 * rmse(scipy_errors(RIGHT[name])))
    assert covered.mean() >= 0.85
    assert sum(bool(result.warnings) for result in results) <= 1


@pytest.mark.parametrize("name", ["wave_random", "decay_random", "interaction"])
def test_a_wrong_simulator_gets_closer_to_the_projection(name):
    errors, _, covered, _ = WRONG[name].repeat(SEEDS)
    assert np.all(rmse(errors) <= 0.55 * rmse(scipy_errors(WRONG[name])))
    assert covered.mean() >= 0.85


def line(count=41, sd=0.01, **settings):
    rng = np.random.default_rng(0)
    x = np.r_[0, rng.random(count - 2) ** 2, 1]
    y = problems.linear_truth(x) + sd * rng.normal(size=count)
    return calframe.calibrate(problems.linear, x, y, parameters={"t": (2, 6)}, **settings)


@pytest.mark.parametrize(
    ("settings", "star"),
    [
        ({}, problems.LINEAR_THETA),
        ({"domain": "hull"}, problems.LINEAR_THETA),
        ({"norm": {"name": "lp", "p": 1}}, 4 + np.sin(5 / np.sqrt(2))),
        ({"norm": {"name": "l2", "weight": lambda x: x[:, 0]}}, 3.404072),
        ({"norm": "sobolev"}, 3.172126),
        ({"field_surrogate": {"kernel": {"family": "matern"}}}, problems.LINEAR_THETA),
        ({"field_surrogate": {"mean": "linear"}}, problems.LINEAR_THETA),
        ({"design": {"runs": 40}}, problems.LINEAR_THETA),
        ({"count": 20_000, "sd": 0.2}, problems.LINEAR_THETA),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_every_norm_and_surrogate_is_anchored(settings, star):
    result = line(**settings)
    assert result.diagnostics["anchored"] is True
    assert abs(result.theta["t"] - star) < 3 * result.standard_error["t"] < 0.1


@pytest.mark.parametrize(
    "settings",
    [
        {"estimator": {"name": "l2", "anchored": False}},
        {"sd": 0, "noise_sd": 0},
        {"field_surrogate": {"kernel": {"phi": 4}}},
    ],
)
def test_the_papers_settings_keep_the_papers_estimator(settings):
    result = line(**settings)
    assert result.diagnostics["anchored"] is False
    assert result.theta["t"] == pytest.approx(problems.LINEAR_THETA, abs=0.02)


def test_predictions_use_the_reality_that_was_projected():
    result, (nodes, weights) = line(count=12, sd=0.1), np.polynomial.legendre.leggauss(60)
    x = (nodes + 1) / 2
    projection = weights @ (x * result.predict(x).mean) / (weights @ x**2)
    assert result.theta["t"] == pytest.approx(projection, abs=1e-4)


def test_units_and_the_order_of_rows_change_nothing():
    own = WRONG["decay_random"].arguments(0)
    usual, simulator = calframe.calibrate(**own), own["simulator"]
    own |= {
        "simulator": lambda x, t: 1e6 * simulator(x / 60, t),
        "x": 60 * own["x"][::-1],
        "y": 1e6 * own["y"][::-1],
        "inputs": {"x": (0, 120)},
    }
    other = calframe.calibrate(**own)
    assert other.theta == pytest.approx(usual.theta, rel=1e-5)
    assert other.standard_error == pytest.approx(usual.standard_error, rel=1e-3)


def test_a_saved_result_predicts_as_before(tmp_path):
    result = calframe.calibrate(**RIGHT["three_responses"].arguments(0))
    loaded, x = calframe.load(result.save(tmp_path)), [1.0, 4.0]
    before, after = result.predict(x), loaded.predict(x)
    np.testing.assert_allclose([after.lower, after.upper], [before.lower, before.upper])
    truth = laboratory.chain(np.array(x)[:, None], [0.5, 0.2])
    assert np.all(np.abs(after.mean - truth) < 4 * after.sd)


def test_an_input_on_a_log_scale_weighs_its_decades_evenly():
    x = np.geomspace(1, 1e4, 25)
    result = calframe.calibrate(
        lambda x, t: t[0] + 0 * x[:, 0],
        x,
        np.log10(x) ** 2,
        parameters={"level": (0, 20)},
        inputs={"dose": {"scale": "log"}},
        noise_sd=0,
    )
    assert result.theta["level"] == pytest.approx(16 / 3, abs=1e-5)
    with pytest.raises(calframe.InputError, match="must be positive, as its scale is log"):
        result.predict([0.0])


@pytest.mark.parametrize(
    ("x", "said"),
    [
        (np.repeat([[0.0], [2.0]], 5, axis=0), "only 2 settings"),
        (np.outer(np.linspace(0, 1, 20), [1, 2]), "move together"),
        (np.r_[np.linspace(0, 0.3, 6), np.linspace(3.8, 4, 4)][:, None], "a gap"),
    ],
)
def test_a_box_that_is_mostly_empty_is_warned_of(x, said):
    y = 2 * x[:, 0] + 0.05 * np.random.default_rng(0).normal(size=len(x))
    own = {"simulator": problems.linear, "x": x, "y": y, "parameters": {"t": (0, 5)}}
    (warning,) = calframe.calibrate(**own, domain="box").warnings
    assert said in warning["message"]
    assert "domain: points" in warning["message"]
    assert not codes(calframe.calibrate(**own, domain="points"))
    assert not codes(calframe.calibrate(**own))

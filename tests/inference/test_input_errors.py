"""Errors in inputs, against Pearson's points and the joint least squares of SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import calframe

_RNG = np.random.default_rng(6)
TRUE = _RNG.uniform([0.2, 1], [6, 3], (40, 2))
BOUNDS = {"top": (0.1, 1000), "half": (0.001, 100)}


def uptake(s, e, top, half):
    return top * e * s / (half + s)


SD = np.where(np.arange(40) < 5, 0, 0.05 * TRUE[:, 0] + 0.02)
TABLE = pd.DataFrame(
    {
        "s": _RNG.normal(TRUE[:, 0], SD),
        "e": TRUE[:, 1],
        "sd": SD,
        "y": _RNG.normal(uptake(*TRUE.T, 10, 1.5), 0.1),
    }
)


def fit(**keys):
    given = {"estimator": "ols", "noise_sd": 0.1, "inputs": {"s": {"noise_sd": "sd"}, "e": None}}
    return calframe.calibrate(uptake, TABLE, "y", parameters=BOUNDS, **given | keys)


@pytest.mark.parametrize(
    ("noise", "errors"),
    [(None, [0.29497, 0.057985]), ({"factor": "estimate"}, [0.35925, 0.070620])],
)
def test_pearsons_points_with_yorks_weights(data_dir, noise, errors):
    points = pd.read_csv(data_dir / "pearson_york" / "pearson_york.csv")
    result = calframe.calibrate(
        lambda x, a, b: a + b * x,
        points[["x"]],
        points.y,
        inputs={"x": {"noise_sd": points.weight_x**-0.5}},
        noise_sd=points.weight_y**-0.5,
        parameters={"a": (-30, 30), "b": (-5, 5)},
        estimator="ols",
        noise=noise,
    )
    assert list(result.theta.values()) == pytest.approx([5.47991022, -0.48053341], rel=1e-6)
    assert list(result.standard_error.values()) == pytest.approx(errors, rel=2e-5)


def test_a_curve_matches_least_squares_over_theta_and_every_shift():
    def residuals(v):
        fitted = uptake(TABLE.s + SD * v[2:], TABLE.e, *v[:2])
        return np.r_[(TABLE.y - fitted) / 0.1, v[2:]]

    best = least_squares(residuals, np.r_[10, 1.5, np.zeros(40)], xtol=1e-14, ftol=1e-14)
    errors = np.linalg.inv(best.jac.T @ best.jac).diagonal()[:2] ** 0.5
    result = fit()
    assert list(result.theta.values()) == pytest.approx(best.x[:2], rel=1e-5)
    assert list(result.standard_error.values()) == pytest.approx(errors, rel=1e-3)
    assert result.warnings == []


def test_an_unknown_size_of_the_response_is_fitted():
    assert fit(noise_sd="estimate").diagnostics["noise"]["sd"] == pytest.approx(0.1, rel=0.4)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"estimator": "l2"}, "the estimator 'l2'. Use estimator=ols"),
        ({"noise": "student"}, "noise=student"),
        ({"design": {"runs": 20}}, "an emulator"),
        ({"rows": "series"}, "a series"),
        ({"inputs": {"s": {"noise_sd": -1}, "e": None}}, "inputs.s.noise_sd is -1"),
    ],
)
def test_what_cannot_be_served_is_refused(keys, complaint):
    with pytest.raises(calframe.InputError, match=complaint):
        fit(**keys)


def test_errors_about_set_points_are_not_taken_for_a_misfit():
    rng, nominal = np.random.default_rng(0), np.repeat([0.3, 0.6, 1.5, 5], 8)
    x = pd.DataFrame({"s": rng.normal(nominal, 0.05), "e": 1.0})
    y = rng.normal(uptake(nominal, 1, 10, 1.5), 0.02)
    keys = {"estimator": "ols", "noise_sd": 0.02, "inputs": {"s": {"noise_sd": 0.05}, "e": None}}
    assert calframe.calibrate(uptake, x, y, parameters=BOUNDS, **keys).warnings == []

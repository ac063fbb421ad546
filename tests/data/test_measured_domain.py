"""The default domain follows the design, and a box that reaches beyond it is warned of."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import calframe
from noisy import codes
from random_problems import DESIGNS, Problem

RNG = np.random.default_rng(3)
LINE = np.linspace(0, 1, 30)
WELLS = np.array([(t, r) for r, end in ((30, 1), (90, 0.5)) for t in end * LINE])
CROSS = np.r_[np.c_[LINE, 0 * LINE], np.c_[0 * LINE, LINE]]
SQUARE = RNG.random((80, 2))


def constant(x, y, **keys):
    """θ* is then reality's mean over Ω."""
    keys = {"parameters": {"level": (-1e3, 1e3)}, "noise_sd": 0} | keys
    return calframe.calibrate(lambda x, theta: theta[0] + 0 * x[:, 0], x, y, **keys)


def message(result, code):
    (said,) = (warning["message"] for warning in result.warnings if warning["code"] == code)
    return said


@pytest.mark.parametrize(
    ("x", "kind", "said"),
    [
        (LINE, "box", "x from 0 to 1"),
        (LINE**2.5, "box", "x from 0 to 1"),
        (SQUARE, "box", "x2 from"),
        (np.geomspace(0.01, 100, 13), "box", "0.01 to 100 on a log scale"),
        (np.r_[0, np.geomspace(0.01, 100, 13)], "points", "the 14 measured points"),
        (-np.geomspace(0.01, 100, 13), "points", "the 13 measured points"),
        (np.repeat([1.0, 2, 3, 5], 3), "points", "the 4 measured points"),
        (np.repeat([20.0, 40, 60], 4) + RNG.normal(0, 0.1, 12), "points", "12 measured"),
        (WELLS, "hull", "x2 at 30 and 90, and at each the range of x1"),
        (SQUARE[SQUARE.sum(axis=1) < 0.9], "hull", "the convex hull of x1 and x2"),
        (np.c_[LINE, 2 * LINE], "points", "the 30 measured points"),
        (CROSS, "points", "the 59 measured points"),
    ],
)
def test_the_domain_depends_on_the_design_alone_and_is_described(x, kind, said):
    for y in np.random.default_rng(0).normal(size=(2, len(x))):
        result = constant(x, y, noise_sd=1)
        assert result.to_dict()["domain"] == kind
        assert said in result.diagnostics["domain"]["description"]


def test_random_designs_nearly_always_keep_their_box():
    rng = np.random.default_rng(0)
    designs = [rng.random((n, d)) for d in (1, 2, 3) for n in (20, 60) for _ in range(5)]
    designs += [rng.random(51) ** 2.5 for _ in range(20)]
    kept = [not constant(x, rng.normal(size=len(x))).diagnostics["domain"]["why"] for x in designs]
    assert np.mean(kept) >= 0.9


def test_each_setting_counts_over_the_range_measured_there():
    # ∫ t dt over 0 to 1, and ∫ (t + 1) dt over 0 to 0.5.
    result = constant(WELLS, WELLS[:, 0] + (WELLS[:, 1] > 50))
    assert result.theta["level"] == pytest.approx((0.5 + 0.625) / 1.5, abs=1e-4)


def test_decades_count_alike_and_zero_can_still_be_predicted():
    x = np.geomspace(1e-3, 1e3, 25)
    result = constant(x, np.log10(x) ** 2)
    assert result.theta["level"] == pytest.approx(3, abs=1e-3)
    with pytest.warns(UserWarning, match="extrapolation"):
        assert np.isfinite(result.predict([0.0]).mean).all()


def test_what_the_study_states_is_kept():
    y = 2 * WELLS[:, 0]
    both = constant(WELLS, y, inputs={"t": (0, 1), "r": (30, 90)}, noise_sd=0.1)
    assert both.diagnostics["domain"]["description"] == "t from 0 to 1; r from 30 to 90"
    one = constant(WELLS, y, inputs={"t": (0, 1), "r": None}, noise_sd=0.1)
    assert one.diagnostics["domain"]["description"] == "t from 0 to 1; r at 30 and 90"
    x = np.geomspace(0.01, 100, 13)
    linear = constant(x, x, inputs={"x": {"scale": "linear"}}, noise_sd=0.1)
    assert not linear.diagnostics["domain"]["logarithmic"]


def test_rows_by_decades_are_weighted_by_decades():
    t = np.geomspace(1e-2, 1e2, 9)
    result = constant(t, np.log10(t) ** 2, rows="series")
    assert result.theta["level"] == pytest.approx(np.trapezoid(np.log10(t) ** 2, np.log10(t)) / 4)


def test_estimators_and_norms_that_need_a_box_still_work_on_a_few_points():
    x = np.linspace(0, 1, 5)
    assert constant(x, 2 + 0 * x, estimator="modified_ko").theta["level"] == pytest.approx(2)
    assert constant(x, 2 + 0 * x, norm="sobolev").to_dict()["domain"] == "box"


def hardening(**keys):
    x = np.array([(e, rate) for rate in (2e-3, 0.05, 900) for e in np.linspace(0.02, 0.4, 25)])

    def model(x, theta):
        return theta[0] * x[:, 0] ** theta[1] * (1 + theta[2] * np.log(x[:, 1]))

    y = model(x, [400, 0.4, 0.02]) + 9 * np.sin(8 * x[:, 0]) * np.log10(x[:, 1]).clip(-3, 0)
    y += np.random.default_rng(1).normal(0, 1, len(x))
    best = least_squares(lambda theta: model(x, theta) - y, [400, 0.4, 0.02])
    bounds = {"B": (50, 1000), "n": (0.05, 1), "C": (0, 0.1)}
    result = calframe.calibrate(model, x, y, parameters=bounds, **keys)
    return result, result.diagnostics["fit"]["y"]["rmse"] / np.sqrt(np.mean(best.fun**2))


def test_rates_by_decades_fit_as_well_as_least_squares():
    result, ratio = hardening()
    assert ratio < 1.1
    assert not result.warnings


def test_a_box_beyond_the_data_is_named_first_as_a_poor_fit_and_the_advice_mends_it():
    box = {"strain": (0.02, 0.4), "rate": (2e-3, 900)}
    result, ratio = hardening(inputs=box)
    assert ratio > 2
    assert result.warnings[0]["code"] == "poor_fit"
    assert "domain: measured" in message(result, "extrapolation")
    assert hardening(inputs=box, domain="measured")[1] < 1.1


def test_a_prediction_between_two_settings_is_warned_of():
    result = constant(WELLS, 2 * WELLS[:, 0], noise_sd=0.1)
    assert not result.predict([[0.41, 30], [0.2, 90]]).warnings
    for point in ([0.3, 60], [0.95, 90]):
        with pytest.warns(UserWarning, match="far from all of them"):
            result.predict([point])


def test_a_clear_misfit_at_a_few_settings_is_warned_of():
    t, noise = np.repeat(np.linspace(0, 9, 7), 4), np.random.default_rng(0).normal(0, 0.02, 28)
    keys = {"parameters": {"a": (0.5, 9), "k": (0.01, 5)}}

    def fit(y, **more):
        return calframe.calibrate(lambda t, a, k: a * np.exp(-k * t), t, y + noise, **keys, **more)

    assert "domain: points" in message(fit(3 * np.exp(-np.sqrt(t))), "extrapolation")
    assert "extrapolation" not in codes(fit(3 * np.exp(-np.sqrt(t)), domain="points"))
    assert not fit(3 * np.exp(-t / 3)).warnings


@pytest.mark.parametrize("design", DESIGNS)
def test_a_random_problem_of_each_class_is_near_its_projection(design):
    problem = Problem(design, "clear", 7)
    result = problem.calibrate()
    errors = (list(result.theta.values()) - problem.star(result)) / [
        *result.standard_error.values()
    ]
    assert np.abs(errors).max() < 4 or "extrapolation" in codes(result)

"""Constraints and walls of NaN are followed to their best point, as SciPy's SLSQP finds it."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import calframe
from noisy import CHECKS, codes

X = np.linspace(0, 10, 50)
BASIS = np.exp(-np.outer(X, [1, 0.2, 3]))
NOISE = np.random.default_rng(0).normal(0, 0.01, 50)
UNIT = dict.fromkeys("abc", (0, 1))
# The truth, the constraints, and their slack.
CASES = {
    "plane": ([0.7, 0.4, 0.2], ["a + b + c <= 1"], lambda t: [1 - sum(t)]),
    "ball": ([0.7, 0.6, 0.5], ["a**2 + b**2 + c**2 <= 0.6"], lambda t: [0.6 - t @ t]),
    "hollow": ([0.2, 0.3, 0.4], ["a * b >= 0.1"], lambda t: [t[0] * t[1] - 0.1]),
    "one": ([0.4, 0.39, 0.2], ["0.1 < b < 0.37"], lambda t: [t[1] - 0.1, 0.37 - t[1]]),
    "corner": ([0.7, 0.4, 0.2], ["a + b + c <= 1", "a <= b"], lambda t: [1 - sum(t), t[1] - t[0]]),
}


def reference(case):
    """The best θ, and the ends of a's likelihood-ratio interval."""
    truth, _, slack = CASES[case]

    def squares(t):
        return np.sum((BASIS @ (t - truth) - NOISE) ** 2) / 0.01

    def solve(cost, start, *more):
        walls = [{"type": "ineq", "fun": own} for own in (slack, *more)]
        return minimize(cost, start, bounds=[(0, 1)] * 3, constraints=walls, tol=1e-13).x

    best = solve(squares, [0.3, 0.35, 0.1])
    within = lambda t: squares(best) + 0.0384 - squares(t)  # noqa: E731
    return best, [solve(lambda t, s=s: s * t[0], best, within)[0] for s in (1, -1)]


def fit(case, declared=True, **keys):
    truth, constraints, slack = CASES[case]

    def mixture(x, theta):
        if min(slack(theta)) >= 0:
            return np.exp(-x * [1, 0.2, 3]) @ theta
        assert not declared
        return np.nan

    keys = {"estimator": "ols", "constraints": constraints if declared else None} | keys
    return calframe.calibrate(
        mixture, X, BASIS @ truth + NOISE, parameters=UNIT, noise_sd=0.01, **keys
    )


@pytest.mark.parametrize("case", CASES)
def test_the_estimate_and_its_interval_keep_to_the_constraints(case):
    result, (best, ends) = fit(case), reference(case)
    assert list(result.theta.values()) == pytest.approx(best, abs=1e-5)
    assert result.interval["a"] == pytest.approx(ends, abs=0.05 * np.ptp(ends))
    assert codes(result) - {"at_bound", *CHECKS} == {"at_constraint"}


@pytest.mark.parametrize("case", ["plane", "ball", "hollow", "one"])
def test_a_wall_of_nan_is_followed(case):
    result, (best, ends) = fit(case, declared=False), reference(case)
    assert list(result.theta.values()) == pytest.approx(best, abs=1e-4)
    assert result.interval["a"] == pytest.approx(ends, abs=0.1 * np.ptp(ends))
    assert "at_constraint" in codes(result)


def test_a_corner_of_nan_is_right_or_says_that_it_may_not_be():
    result = fit("corner", declared=False)
    right = list(result.theta.values()) == pytest.approx(reference("corner")[0], abs=1e-3)
    assert right or "not_converged" in codes(result)


@pytest.mark.parametrize(
    "keys",
    [
        {"estimator": "l2"},
        {"estimator": "l2", "norm": {"name": "lp", "p": "inf"}},
        {"estimator": "ko"},
        {"estimator": {"name": "bayes_ko", "discrepancy": "none"}},
        {"design": {"runs": 40, "per_run": "curve", "sequential": True}},
    ],
    ids=["l2", "max", "ko", "bayes", "design"],
)
def test_nothing_calls_the_simulator_outside(keys, tmp_path):
    result = fit("ball", **keys)
    assert "fit" in result.figures()
    assert np.sum(np.square(list(result.theta.values()))) == pytest.approx(0.6, abs=0.01)
    assert "failed_runs" not in codes(result)
    assert "at_constraint" in codes(result)
    assert np.isfinite(calframe.load(result.save(tmp_path)).predict([1.0]).upper)


def test_a_constraint_that_does_not_bind_changes_nothing():
    own = {"parameters": UNIT, "x": X, "y": BASIS @ [0.3, 0.3, 0.2] + NOISE, "estimator": "ols"}
    free, held = (
        calframe.calibrate(lambda x, t: np.exp(-x * [1, 0.2, 3]) @ t, **own, constraints=given)
        for given in (None, "a + b + c <= 1")
    )
    assert held.theta == pytest.approx(free.theta)
    assert held.warnings == free.warnings
    assert codes(held) <= CHECKS


@pytest.mark.parametrize(("truth", "warned"), [([0.2, 0.7], True), ([0.7, 0.3], False)])
def test_an_estimate_outside_the_cloud_of_runs_is_warned_of(truth, warned, tmp_path):
    thetas = -np.sort(-np.random.default_rng(0).random((60, 2)))
    runs = [pd.DataFrame({"x": X, "a": a, "b": b, "y": BASIS[:, :2] @ [a, b]}) for a, b in thetas]
    pd.concat(runs).to_csv(tmp_path / "runs.csv", index=False)
    y = BASIS[:, :2] @ truth + NOISE
    result = calframe.calibrate(
        {"path": tmp_path / "runs.csv"}, X, y, parameters={"a": {}, "b": {}}
    )
    assert ("extrapolation" in codes(result)) == warned

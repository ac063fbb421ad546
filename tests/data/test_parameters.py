"""Fixed, open, generously bounded, integer and derived parameters."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import curve_fit, least_squares
from scipy.special import gammainc

import calframe

X = np.linspace(0, 2, 30)
NOISE = np.random.default_rng(0).normal(0, 0.02, 30)
Y = 2 * np.exp(-1.3 * X) + NOISE
PLAIN = {"name": "bayes_ko", "discrepancy": "none"}


def decay(t, a, k):
    return a * np.exp(-k * t)


BEST, COVARIANCE = curve_fit(decay, X, Y, xtol=1e-14, ftol=1e-14)
STUDENT = stats.t.ppf(0.975, 28)


def fit(parameters, function=decay, y=Y, **keys):
    return calframe.calibrate(function, X, y, parameters=parameters, **{"estimator": "ols"} | keys)


def assert_scipys(result):
    assert list(result.theta.values()) == pytest.approx(BEST, rel=1e-6)
    widths = np.ptp(list(result.interval.values()), axis=1)
    assert widths == pytest.approx(2 * STUDENT * np.sqrt(np.diag(COVARIANCE)), rel=0.01)
    assert {warning["code"] for warning in result.warnings} <= {"failed_runs"}


@settings(max_examples=20, deadline=None)
@given(st.floats(1, 20), st.booleans(), st.floats(0.3, 5))
def test_with_an_initial_value_wider_bounds_change_nothing(decades, signed, initial):
    entry = {"bounds": (-(10**decades) * signed, 10**decades), "initial": initial}
    assert_scipys(fit({"a": entry, "k": entry}))


@pytest.mark.parametrize(
    "entry",
    [
        (0, 1e4),
        (0, 1e10),
        (-1e20, 1e20),
        {"initial": 1},
        {"initial": 0},
        {"bounds": (0, None), "initial": 30},
        {"bounds": (0, np.inf), "scale": "log", "initial": 0.1},
    ],
    ids=str,
)
def test_generous_and_open_bounds_give_scipys_answer(entry):
    assert_scipys(fit({"a": entry, "k": entry}))


def test_generous_bounds_are_no_matter_of_units():
    result = fit({"a": (0, 1e-3), "k": (0, 1e-3)}, lambda t, a, k: decay(t, 1e9 * a, 1e12 * k))
    assert list(result.theta.values()) == pytest.approx(BEST * [1e-9, 1e-12], rel=1e-6)


def test_an_end_without_a_limit_is_infinite(tmp_path):
    parameters = {"a": {"initial": 1}, "k": {"bounds": (0, np.inf), "initial": 1}}
    result = fit(parameters, lambda t, a, k: a - decay(t + 5, a, k), 2 + NOISE)
    assert (
        result.interval["k"][1] == calframe.load(result.save(tmp_path)).interval["k"][1] == np.inf
    )
    assert json.loads((tmp_path / "result.json").read_text())["interval"]["k"][1] is None
    assert "to inf" in result.write_report(tmp_path / "report.html").read_text("utf-8")


def test_a_posterior_without_bounds_is_the_conjugate_one():
    prior = {"prior": {"name": "norm", "loc": 0.1, "scale": 0.01}}
    result = fit({"c": prior}, lambda t, *, c: c + 0 * t, NOISE, noise_sd=0.02, estimator=PLAIN)
    precision = 0.01**-2 + 30 / 0.02**2
    mean = (0.1 / 0.01**2 + NOISE.sum() / 0.02**2) / precision
    assert result.theta["c"] == pytest.approx(mean, abs=0.15 * precision**-0.5)
    assert result.standard_error["c"] == pytest.approx(precision**-0.5, rel=0.1)


def test_a_value_fixes_a_parameter_even_between_a_tables_runs(tmp_path):
    (k,), _ = curve_fit(lambda t, k: decay(t, 2, k), X, Y)
    assert fit({"a": {"value": 2}, "k": (0.1, 4)}).theta == pytest.approx({"a": 2, "k": k})
    thetas = [1, 0.5] + 2 * np.random.default_rng(0).random((40, 2))
    runs = [pd.DataFrame({"x": X, "a": a, "k": k, "y": decay(X, a, k)}) for a, k in thetas]
    pd.concat(runs).to_csv(tmp_path / "runs.csv", index=False)
    result = fit({"a": {"value": 2}, "k": {}}, {"path": tmp_path / "runs.csv"})
    assert result.theta == pytest.approx({"a": 2, "k": k}, rel=1e-3)


def stages(t, n, k):
    assert type(n) is int
    return gammainc(n, k * n * t)


@pytest.mark.parametrize(("most", "truth"), [(6, 3), (40, 7), (40, 25), (2000, 200)])
def test_an_integer_matches_trying_every_value(most, truth):
    y = stages(X, truth, 1.0) + NOISE
    squares = {
        n: 2 * least_squares(lambda k, n=n: stages(X, n, k[0]) - y, [1]).cost / 0.02**2
        for n in range(1, min(most, 400) + 1)
    }
    kept = [n for n in squares if squares[n] < min(squares.values()) + 3.84]
    result = fit(
        {"n": {"bounds": (1, most), "integer": True}, "k": (0.2, 3)}, stages, y, noise_sd=0.02
    )
    assert result.theta["n"] == min(squares, key=squares.get)
    assert result.interval["n"] == pytest.approx([kept[0], kept[-1]], abs=0.1 * len(kept))
    assert result.simulator_calls < 1000
    assert result.warnings == []


@pytest.mark.parametrize(
    "keys", [{"estimator": PLAIN}, {"design": {"runs": 60, "per_run": "curve"}}]
)
def test_samplers_and_designs_keep_an_integer_whole(keys):
    parameters = {"n": {"bounds": (1, 15), "integer": True}, "k": (0.5, 2)}
    assert fit(parameters, stages, stages(X, 3, 1.0) + NOISE, **keys).theta["n"] == 3


def test_derived_quantities_have_intervals():
    derived = {"half_life": "log(2) / k", "area": "a / k"}
    result = fit({"a": (0, 5), "k": (0.1, 4)}, derived=derived)
    assert result.derived["half_life"]["interval"] == pytest.approx(
        np.log(2) / np.array(result.interval["k"][::-1])
    )
    (a, k), area = BEST, result.derived["area"]
    error = np.sqrt([1 / k, -a / k**2] @ COVARIANCE @ [1 / k, -a / k**2])
    assert (area["value"], area["standard_error"]) == pytest.approx((a / k, error), rel=1e-3)
    assert area["interval"] == pytest.approx(
        a / k + STUDENT * error * np.array([-1, 1]), abs=0.05 * error
    )
    sampled = fit({"a": (0, 5), "k": (0.1, 4)}, derived=derived, estimator=PLAIN).derived["area"]
    assert sampled["interval"] == pytest.approx(area["interval"], abs=0.4 * error)


def test_a_formula_may_use_a_name_that_python_reserves():
    result = fit(
        {"a": (0, 5), "lambda": (0.1, 4)},
        lambda x, t: decay(x[:, 0], *t),
        derived={"life": "max(1 / lambda, -a ** 2)"},
    )
    assert result.derived["life"]["value"] == pytest.approx(1 / BEST[1])


@pytest.mark.parametrize(
    ("k", "keys", "said"),
    [
        ({"bounds": (0, np.inf)}, {}, "give `initial` or a prior"),
        ({"initial": 1}, {"design": {"runs": 30}}, "Give it bounds or a prior"),
        (0.3, {}, "value: 0.3"),
        ({"bounds": (0, 1), "value": 2}, {}, "rule out"),
        ({"bounds": (0.2, 0.8), "integer": True}, {}, "hold no integer"),
        ((0, 4), {"derived": {"x": "__import__('os').getcwd()"}}, "is not allowed"),
        ((0, 4), {"derived": {"x": "a.real"}}, "is not allowed"),
        ((0, 4), {"derived": {"x": "a ^ 2"}}, r"\*\*"),
        ((0, 4), {"derived": {"x": "1 / kk"}}, "Did you mean 'k'"),
        ((0, 4), {"derived": {"k": "a"}}, "name of a parameter"),
        ((0, 4), {"constraints": ["a + k == 1"]}, "For an equality"),
        ((0, 4), {"constraints": ["a + k < -1"]}, "No θ that was tried"),
    ],
)
def test_a_faulty_entry_names_the_way_out(k, keys, said):
    with pytest.raises(calframe.InputError, match=said):
        fit({"a": (0, 5), "k": k}, **keys)

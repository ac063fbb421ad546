"""Rows, columns, labels and units are taken as they were meant, or refused."""

import pickle

import numpy as np
import pandas as pd
import pint
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit
from scipy.signal import lfilter

import calframe
from noisy import codes

T = np.linspace(0, 4, 30)
BOUNDS = {"a": (0, 200), "k": (0.05, 9)}
FEW = settings(max_examples=6, deadline=None, derandomize=True)


def decay(t, a, k):
    return a * np.exp(-k * t)


def measured(t, sd=1.0, seed=0):
    return decay(t, 60, 0.8) + np.random.default_rng(seed).normal(0, sd, len(t))


def fit(x, y, function=decay, **keys):
    return calframe.calibrate(function, x, y, **{"parameters": BOUNDS} | keys)


def values(result):
    return list(result.theta.values())


def scipy(t, y):
    return pytest.approx(curve_fit(decay, t, y, [60, 1], xtol=1e-12, ftol=1e-12)[0], rel=1e-6)


@pytest.mark.parametrize("step", [0.25, 1, 3])
def test_replicates_that_tie_are_kept_in_any_order(step):
    t = np.tile(np.linspace(0, 3, 6), 10)
    y = np.round(measured(t) / step) * step + 0.01 * (np.arange(60) % 13 == 0)
    for order in (np.arange(60), np.lexsort((y, t))):
        result = fit(t[order], y[order], estimator="ols")
        assert values(result) == scipy(t, y)
        assert "duplicate_rows" not in codes(result)


def test_a_pasted_block_counts_once():
    rows = np.r_[np.arange(30), 10:18]
    result = fit(T[rows], measured(T)[rows], estimator="ols")
    assert values(result) == scipy(T, measured(T))
    assert "data rows 31, 32" in result.warnings[0]["message"]


def test_scattered_copies_are_kept_and_warned_of_until_the_study_decides():
    rows = np.random.default_rng(0).permutation(np.r_[np.arange(30), 5:25])
    t, y = T[rows], measured(T)[rows]
    kept, dropped = fit(t, y, estimator="ols"), fit(t, y, estimator="ols", duplicates="drop")
    assert values(kept) == scipy(t, y)
    assert any("data.duplicates=drop" in warning["message"] for warning in kept.warnings)
    assert values(dropped) == scipy(T, measured(T))
    assert not dropped.warnings


def test_a_row_pinned_by_a_tiny_noise_keeps_the_others_in_view():
    sd = np.where(np.arange(30) == 7, 1e-9, 1.0)
    y = measured(T, sd)
    best, covariance = curve_fit(decay, T, y, [60, 1], np.maximum(sd, 1e-5), True)
    result = fit(T, y, noise_sd=sd, estimator="ols")
    assert values(result) == pytest.approx(best, rel=1e-5)
    assert [*result.standard_error.values()] == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-3)
    assert not result.warnings


UNUSED = {
    "row": np.arange(30),
    "residual": measured(T) - decay(T, 60, 0.8),
    "copy": measured(T),
    "gaps": np.where(T < 2, np.nan, T**2),
    "operator": ["Ann", "Bo"] * 15,
    "when": pd.date_range("2024-01-01", periods=30),
}


@FEW
@given(st.lists(st.sampled_from(list(UNUSED)), min_size=1, unique=True), st.booleans())
def test_unused_columns_change_no_estimate(names, first):
    more, plain = {name: UNUSED[name] for name in names}, {"t": T, "y": measured(T)}
    result = fit(pd.DataFrame(more | plain if first else plain | more), "y")
    assert result.interval == fit(plain, "y").interval
    assert not result.warnings
    assert names[0] in result.diagnostics["data_notes"][0]


def test_points_may_still_hold_the_unused_columns(tmp_path):
    result = fit({"row": UNUSED["row"], "t": T}, measured(T))
    for each in (result, calframe.load(result.save(tmp_path), simulator=decay)):
        assert each.predict([[5, 1.0], [9, 2.0]]).mean == pytest.approx(each.predict([1, 2]).mean)


def test_a_column_that_is_declared_or_that_the_noise_follows_is_an_input():
    frame = {"t": T, "row": np.random.default_rng(0).permutation(30)}
    for keys in ({"inputs": ["t", "row"]}, {"noise": {"name": "correlated", "along": "row"}}):
        assert "row" in fit(frame, measured(T), **keys).diagnostics["domain"]["description"]


def test_an_unused_date_orders_a_series():
    rain = np.random.default_rng(0).exponential(size=30)
    y = 3 * lfilter([1], [1, -0.6], rain)
    frame = {"when": UNUSED["when"], "rain": rain, "copy": y}
    result = fit(frame, y, lambda rain, a, k: a * lfilter([1], [1, -k / 10], rain))
    assert values(result) == pytest.approx([3, 6])
    assert result.diagnostics["rows"]["along"] == "when"


def test_runs_that_were_stored_with_an_unused_column_are_reused(tmp_path):
    frame = {"t": T, "other": np.sin(9 * T)}
    keys = {"design": {"runs": 30}, "store": tmp_path / "runs.sqlite"}
    assert fit(frame, measured(T), inputs=["t", "other"], **keys).simulator_calls == 30
    assert fit(frame, measured(T), **keys).simulator_calls == 0


def test_an_input_that_repeats_the_response_is_refused():
    frame = pd.DataFrame({"t": T, "y": measured(T)})
    with pytest.raises(calframe.InputError, match="'y' repeats the response"):
        fit(frame, frame.y, lambda x, theta: decay(x[:, 0], *theta))


def restarting(t, site, a, k):
    return a * np.where(site == "North", 1, 0.5) * np.exp(-k * (t - t[0]))


@FEW
@given(st.lists(st.sampled_from([str, str.upper, str.lower]), min_size=60, max_size=60))
def test_the_case_of_labels_changes_no_estimate(cases):
    def estimates(sites):
        frame = {
            "t": np.tile(T, 2),
            "site": sites,
            "y": np.r_[measured(T), measured(T, seed=1) / 2],
        }
        levels = {"t": None, "site": {"levels": ["North", "South"]}}
        return [
            fit(frame, "y", restarting, inputs=levels, group="site").theta,
            fit(frame, "y", group="site").theta,
            fit(frame, "y", where={"site": "South"}).theta,
        ]

    sites = ["North"] * 30 + ["South"] * 30
    changed = estimates([case(site) for case, site in zip(cases, sites, strict=True)])
    assert changed == [pytest.approx(theta, rel=1e-6) for theta in estimates(sites)]


def test_short_codes_in_regular_use_stay_apart():
    frame = {"t": np.tile(T, 2), "type": ["AA"] * 30 + ["Aa"] * 30}
    y = np.r_[measured(T), measured(T) / 2]
    assert values(fit(frame, y, where={"type": "AA"}, estimator="ols")) == scipy(T, measured(T))
    assert fit(frame, y, group="type").diagnostics["rows"]["experiments"] == 2


VOLT = pint.UnitRegistry().volt


@pytest.mark.parametrize(
    "keys",
    [
        {"y": measured(T) * VOLT},
        {"x": T * VOLT},
        {"x": {"t": T * VOLT}},
        {"noise_sd": 1 * VOLT},
        {"function": lambda t, a, k: decay(t, a, k) * VOLT},
        {"function": {"function": lambda t, a, k: decay(t, a, k) * VOLT, "vectorized": True}},
        {"function": lambda t, a, k: {"y": decay(t, a, k) * VOLT}},
    ],
)
def test_units_are_never_stripped(keys):
    with pytest.raises(calframe.InputError, match="has the unit volt"):
        fit(**{"x": T, "y": measured(T)} | keys)


def test_units_are_refused_in_bounds_and_predictions_too():
    with pytest.raises(calframe.InputError, match=r"parameters\.a"):
        fit(T, measured(T), parameters=BOUNDS | {"a": (0 * VOLT, 200 * VOLT)})
    with pytest.raises(calframe.InputError, match="has the unit volt"):
        fit(T, measured(T)).predict(T * VOLT)


def test_a_function_that_has_changed_neither_predicts_nor_saves(tmp_path):
    dose = [1.0]
    result = fit(T, measured(T), lambda t, a, k: dose[0] * decay(t, a, k))
    before, dose[0] = result.predict([1.0]).mean, 2.0
    for use in (lambda: result.predict([1.0]), lambda: result.save(tmp_path), result.figures):
        with pytest.raises(calframe.InputError, match="no longer gives"):
            use()
    with pytest.raises(calframe.InputError, match="no longer gives"):
        pickle.dumps(result)
    dose[0] = 1.0
    assert result.predict([1.0]).mean == before

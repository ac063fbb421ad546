"""A result checks its own assumptions, and its advice works."""

import ast
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calframe
import noisy
import problems
from noisy import CHECKS, codes

ROOT = Path(__file__).resolve().parents[2]
X = np.linspace(0, 2, 30)
MEAN = 2 * np.exp(-1.3 * X)
Y = MEAN + np.random.default_rng(0).normal(0, 0.02, 30)


def fit(x=X, y=Y, **keys):
    return calframe.calibrate(
        problems.decay, x, y, parameters={"a": (0.5, 5), "k": (0.1, 4)}, **keys
    )


def message(result, code):
    (found,) = [own["message"] for own in result.warnings if own["code"] == code]
    return found


def advice(result):
    (found,) = re.findall(
        r"set (noise=.*)\.$", "\n".join(w["message"] for w in result.warnings), re.M
    )
    return found


@pytest.mark.parametrize("case", ["correlated", "outliers", "proportional"])
def test_an_interval_under_normal_noise_holds_the_truth_or_warns(case):
    own = noisy.CASES[case]
    covered, results = own.repeat(range(12), noise="normal")
    assert np.sum(covered.all(axis=1) | [own.code in codes(each) for each in results]) >= 10


@pytest.mark.parametrize("case", ["correlated", "outliers", "proportional", "together"])
def test_the_override_in_a_warning_mends_it(case, tmp_path):
    own = noisy.CASES[case]
    given = own.arguments(1)
    pd.DataFrame({"t": given["x"], "y": given["y"]}).to_csv(tmp_path / "data.csv", index=False)
    (study := tmp_path / "study.yaml").write_text(
        "data: {path: data.csv, response: y}\ninputs: {t: }\nsimulator: "
        "{function: 'problems:decay'}\n"
        "estimator: ols\n"
        f"parameters: {{a: [1, 4], k: [0.2, 5]}}\nreport: false\noutput_dir: '{tmp_path}'"
    )
    mended = calframe.run(study, shlex.split(advice(calframe.run(study))))
    assert mended.diagnostics["noise"]["name"] == ("combined" if case == "together" else own.noise)
    assert not codes(mended) & CHECKS


@pytest.mark.parametrize("case", ["correlated", "drift"])
def test_a_factor_in_a_warning_is_what_the_advice_brings(case):
    given = noisy.CASES[case].arguments(1) | {"estimator": "ols"}
    plain = calframe.calibrate(**given)
    mended = calframe.calibrate(**given, noise=ast.literal_eval(advice(plain).partition("=")[2]))
    factor = float(re.search(r"up to (\S+) times too narrow", plain.warnings[0]["message"])[1])
    factors = [np.ptp(mended.interval[name]) / np.ptp(plain.interval[name]) for name in plain.theta]
    assert factor == pytest.approx(max(factors), rel=0.3)


def test_clean_noise_is_seldom_warned_of():
    results = [
        calframe.calibrate(**problems.experiment(case, seed))
        for case in problems.EXPERIMENTS
        for seed in range(3)
    ]
    assert np.mean([bool(codes(result) & CHECKS) for result in results]) <= 0.1


def test_an_outlier_is_named_by_its_row():
    y = np.where(np.arange(30) == 7, 20, Y)
    assert "(data row 23)" in message(fit(X[::-1], y[::-1]), "outliers")
    assert fit(y=y, noise="student").theta["k"] == pytest.approx(1.3, abs=0.03)


def test_a_variance_given_as_noise_sd_is_noticed():
    wrong, right = (fit(noise_sd=sd, estimator="ols") for sd in (0.02**2, 0.02))
    errors = Y - problems.decay(X[:, None], list(wrong.theta.values()))
    assert f"χ² {errors @ errors / 0.02**4 / 28:.4g}" in message(wrong, "noise_mismatch")
    assert right.warnings == []


def test_rows_pasted_twice_count_once():
    twice = fit(np.tile(X, 2), np.tile(Y, 2))
    assert "30 rows" in message(twice, "duplicate_rows")
    assert twice.interval["k"] == pytest.approx(fit().interval["k"])
    assert "duplicate_rows" not in codes(fit(np.tile(X, 2), np.tile(Y, 2), duplicates="keep"))


def test_replicates_that_tie_by_rounding_are_kept():
    y = np.round(np.repeat(MEAN, 4) + np.random.default_rng(0).normal(0, 0.02, 120), 2)
    assert "duplicate_rows" not in codes(fit(np.repeat(X, 4), y))


def test_least_squares_points_to_l2_if_the_misfit_is_systematic():
    result = fit(y=Y + 0.2 * X**2, estimator="ols")
    assert 'estimator="l2"' in message(result, "correlated_noise")


def test_the_fit_is_stated_in_plain_figures():
    result = fit(estimator="ols")
    errors = Y - problems.decay(X[:, None], list(result.theta.values()))
    (stated,) = result.diagnostics["fit"].values()
    assert stated["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert stated["r_squared"] == pytest.approx(1 - np.mean(errors**2) / Y.var())
    assert stated["log_likelihood"] == pytest.approx(
        -15 * np.log(2 * np.pi * np.e * np.mean(errors**2))
    )


def test_hymod_gets_one_piece_of_advice_and_then_none(data_dir, tmp_path, monkeypatch):
    monkeypatch.setenv("CALFRAME_DATA", str(data_dir))
    study, usual = ROOT / "examples/hymod/study.yaml", [f"output_dir='{tmp_path}'", "report=false"]
    plain = calframe.run(study, usual)
    mended = calframe.run(study, [*usual, *shlex.split(advice(plain))])
    assert "set noise=" not in str(mended.warnings)
    # Newey and West's standard error, with 60 lags, is 24.3; with independent noise it is 3.11.
    correlated = calframe.run(study, [*usual, "noise=correlated"])
    assert correlated.standard_error["cmax"] > 4 * plain.standard_error["cmax"]


def test_hymods_default_interval_holds_under_both_readings(data_dir, tmp_path, monkeypatch):
    monkeypatch.setenv("CALFRAME_DATA", str(data_dir))
    overrides = [f"output_dir='{tmp_path}'", "report=false", "estimator=l2", "+derived.half=Kq/2"]
    result = calframe.run(ROOT / "examples/hymod/study.yaml", overrides)
    assert "both readings" in result.diagnostics["data_notes"][-1]
    # These are SciPy's least squares, which takes every wave for the simulator's fault.
    assert result.interval["cmax"][0] < 195.166 < result.interval["cmax"][1]
    assert (
        result.derived["half"]["interval"][0] < 0.525142 / 2 < result.derived["half"]["interval"][1]
    )

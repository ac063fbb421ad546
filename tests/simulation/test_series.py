"""Simulators with memory get whole series, and their predictions are right or refused."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import least_squares
from scipy.signal import lfilter

import calframe
from command_line import EXAMPLES

RNG = np.random.default_rng(0)
RAIN, LATER = RNG.exponential(5, (2, 80)) * (RNG.random((2, 80)) < 0.5)
DAYS = np.arange(80.0)
TANK = {"k": (0.05, 0.9), "c": (0.1, 1)}
T = np.linspace(0, 10, 11)
DECAY = {"c": (1, 20), "k": (0.05, 2)}


def tank(rain, k, c):
    return lfilter([k * c], [1, k - 1], rain)


FLOW = tank(RAIN, 0.3, 0.6) + RNG.normal(0, 0.05, 80)
FLOW[:10] = FLOW[20::7] = np.nan
BEST = least_squares(lambda t: np.nan_to_num(tank(RAIN, *t) - FLOW), [0.3, 0.6], xtol=1e-14).x


def by_odeint(t, c, k):
    return odeint(lambda y, _: -k * y, [c], t)[:, 0]


def by_solve_ivp(t, c, k):
    return solve_ivp(lambda _, y: -k * y, (t[0], t[-1]), [c], t_eval=t, rtol=1e-8, atol=1e-10).y[0]


def decayed(t, seed=0):
    return 10 * np.exp(-0.5 * t) + np.random.default_rng(seed).normal(0, 0.05, len(t))


def theta(result):
    return list(result.theta.values())


def rain_fed(dated, **keys):
    x = {"day": DAYS, "rain": RAIN} if dated else {"rain": RAIN}
    return calframe.calibrate(tank, x, FLOW, parameters=TANK, **keys)


@pytest.mark.parametrize("estimator", ["l2", "ols", "ko", "modified_ko", "bayes_ko"])
def test_a_forced_tank_is_found_out_with_every_estimator(estimator):
    result = rain_fed(False, estimator=estimator)
    assert theta(result) == pytest.approx(BEST, abs=1e-7 if estimator == "ols" else 3e-3)
    assert result.diagnostics["rows"]["kind"] == "series"
    assert result.diagnostics["rows"]["unmeasured"] == np.isnan(FLOW).sum()
    assert result.warnings == []


def test_a_declared_series_gets_every_row_in_order_and_nothing_else():
    seen = set()

    def watched(rain, k, c):
        seen.add(tuple(rain))
        return tank(rain, k, c)

    calframe.calibrate(watched, RAIN, FLOW, parameters=TANK, rows="series").figures()
    assert seen == {tuple(RAIN)}


def test_memory_that_shows_only_near_the_estimate_is_found():
    def late(t, c, k):
        return c * np.exp(-k * (t - t[0] * (k < 0.6)))

    y = np.where(T == 0, np.nan, decayed(T))
    result = calframe.calibrate(late, T, y, parameters=DECAY | {"k": (0.2, 9)}, estimator="ols")
    assert result.diagnostics["rows"]["kind"] == "series"
    assert theta(result) == pytest.approx([10, 0.5], rel=0.03)


def test_a_column_that_the_model_holds_keeps_the_order_of_the_data():
    x, own = np.random.default_rng(1).uniform(0, 2, (2, 30))
    y = 2 * x - own + np.random.default_rng(2).normal(0, 0.02, 30)
    parameters = {"a": (0, 5), "b": (-3, 3)}
    result = calframe.calibrate(lambda x, a, b: a * x + b * own, x, y, parameters=parameters)
    assert theta(result) == pytest.approx(np.linalg.lstsq(np.c_[x, own], y)[0], abs=1e-4)


@pytest.mark.parametrize("solver", [by_odeint, by_solve_ivp])
@pytest.mark.parametrize(
    "t", [T, np.repeat(T, 3), np.tile(T, 2), RNG.permutation(T), T[::-1]], ids="abcde"
)
def test_an_ode_takes_replicates_in_any_order_and_predicts_new_times(solver, t):
    y = np.where(t == 0, np.nan, decayed(t))
    result = calframe.calibrate(solver, t, y, parameters=DECAY, estimator="ols")
    c, k = least_squares(lambda p: np.nan_to_num(p[0] * np.exp(-p[1] * t) - y), [10, 0.5]).x
    assert theta(result) == pytest.approx([c, k], rel=1e-5)
    new = np.array([8.3, 4.1, 8.3])
    assert result.predict(new, "simulator").mean == pytest.approx(c * np.exp(-k * new), rel=1e-4)
    with pytest.raises(calframe.InputError, match="changes the simulator's outputs"):
        result.predict([-1.0])


def test_independent_rows_reach_the_simulator_sorted_and_once():
    def strict(t, c, k):
        assert np.all(np.diff(t) > 0)
        return c * np.exp(-k * t)

    t = np.tile(T[::-1], 3)
    result = calframe.calibrate(strict, t, decayed(t), parameters=DECAY, estimator="ols")
    assert result.diagnostics["rows"]["kind"] == "independent"


@settings(max_examples=10, deadline=None)
@given(st.permutations(range(22)))
def test_the_order_of_independent_rows_changes_nothing(order):
    t, order = np.tile(T, 2), list(order)
    usual, other = (
        calframe.calibrate(
            lambda t, c, k: c * np.exp(-k * t), t[rows], decayed(t)[rows], parameters=DECAY
        )
        for rows in (slice(None), order)
    )
    assert (other.theta, other.interval) == (usual.theta, usual.interval)


def test_rows_are_weighted_by_their_spacing():
    t = np.array([0, 0.1, 0.2, 0.3, 1, 3, 4])
    own = {"parameters": {"level": (0, 20)}, "noise_sd": 0, "rows": "series"}
    result = calframe.calibrate(lambda t, *, level: level + 0 * t, t, t**2, **own)
    assert result.theta["level"] == pytest.approx(np.trapezoid(t**2, t) / 4)


def test_a_forced_series_is_continued_and_rerun():
    result = rain_fed(True, estimator="ols")
    whole = tank(np.r_[RAIN, LATER], *BEST)

    def predict(day, rain):
        with pytest.warns(UserWarning, match="extrapolation"):
            return result.predict({"day": day, "rain": rain}, "simulator").mean

    assert result.predict(np.c_[DAYS, RAIN][40:43], "simulator").mean == pytest.approx(whole[40:43])
    assert predict(80 + DAYS, LATER) == pytest.approx(whole[80:], rel=1e-5)
    assert predict(DAYS, LATER) == pytest.approx(tank(LATER, *BEST), rel=1e-5)


@pytest.mark.parametrize(
    ("dated", "points", "cause"),
    [
        (True, [[95, 1.0]], "depend on the step in day"),
        (True, [[40.5, 1.0]], "changes the simulator's outputs"),
        (True, [[40, 99.0]], "whole series from its first row"),
        (False, [0.0], "several rows of the series"),
        (False, [3.3], "whole series from its first row"),
    ],
)
def test_a_prediction_that_would_be_wrong_is_refused(dated, points, cause):
    with pytest.raises(calframe.InputError, match=cause):
        rain_fed(dated, estimator="ols").predict(points)


def test_a_gap_in_the_forcing_is_refused():
    rain = np.where(DAYS == 30, np.nan, RAIN)
    with pytest.raises(calframe.InputError, match="data row 31: rain is missing"):
        calframe.calibrate(tank, {"day": DAYS, "rain": rain}, FLOW, parameters=TANK)


def test_a_saved_series_predicts_with_its_function_or_its_table(tmp_path):
    y = decayed(T)
    own = calframe.calibrate(by_odeint, T, y, parameters=DECAY)
    loaded = calframe.load(own.save(tmp_path / "named"))
    assert loaded.predict([4.1]).upper == pytest.approx(own.predict([4.1]).upper)
    own = calframe.calibrate(lambda t, c, k: by_odeint(t, c, k), T, y, parameters=DECAY)
    loaded = calframe.load(own.save(tmp_path / "lambda"))
    assert loaded.predict([4.0]).upper == pytest.approx(own.predict([4.0]).upper)
    assert "fit" in loaded.figures()
    with pytest.raises(calframe.InputError, match="simulator=f"):
        loaded.predict([4.1])


def experiments():
    frame = pd.DataFrame({"t": np.repeat(T, 3), "dose": [1.0, 2, 5] * 11, "run": list("xyz") * 11})
    return frame.assign(
        y=frame.dose * np.exp(-0.5 * frame.t)
        + 0.4 * (decayed(frame.t) - 10 * np.exp(-0.5 * frame.t))
    )


def dosed(t, dose, k):
    assert np.ptp(dose) == 0
    return by_odeint(t, dose[0], k)


def test_each_group_is_one_call():
    frame, calls = experiments(), []

    def counted(t, dose, k):
        calls.append(len(t))
        return dosed(t, dose, k)

    result = calframe.calibrate(
        counted, frame, "y", group="run", parameters={"k": (0.05, 2)}, estimator="ols"
    )
    (k,) = least_squares(lambda p: frame.dose * np.exp(-p[0] * frame.t) - frame.y, [0.5]).x
    assert result.theta["k"] == pytest.approx(k, rel=1e-5)
    assert calls == [11] * result.simulator_calls
    for points in ({"t": [4.1], "dose": [2]}, {"t": [0, 4.1], "dose": [3, 3], "run": ["new"] * 2}):
        expected = points["dose"][0] * np.exp(-4.1 * k)
        assert result.predict(points, "simulator").mean[-1] == pytest.approx(expected, rel=1e-4)


def test_a_model_that_loops_over_its_own_experiments_needs_each_from_its_start():
    def looped(t, dose, k):
        values = np.empty(len(t))
        for own in np.unique(dose):
            values[dose == own] = by_odeint(t[dose == own], own, k)
        return values

    frame = experiments().drop(columns="run")
    result = calframe.calibrate(looped, frame, "y", parameters={"k": (0.05, 2)})
    assert result.predict([[4.1, 2]]).mean == pytest.approx(2 * np.exp(-2.05), abs=0.02)
    with pytest.raises(calframe.InputError, match="with t rising from 0"):
        result.predict([[4.1, 3]])


def test_a_budget_is_spent_on_whole_series():
    calls = []

    def counted(t, dose, k):
        calls.append(len(t))
        return dosed(t, dose, k)

    own = {"group": "run", "parameters": {"k": (0.05, 2)}, "design": {"runs": 60}}
    result = calframe.calibrate(counted, experiments(), "y", **own)
    assert calls == [11] * 60
    assert result.theta["k"] == pytest.approx(0.5, abs=0.02)


SOLVER = """
import json
given, held = json.load(open("input.json")), 0
k, c = given["theta"]["k"], given["theta"]["c"]
print("flow")
for rain in given["x"]["rain"]:
    held += c * rain
    print(k * held)
    held -= k * held
"""


@pytest.fixture
def study(tmp_path):
    dates = pd.date_range("2024-01-01", periods=80).strftime("%d.%m.%Y")
    pd.DataFrame({"date": dates, "rain": RAIN, "flow": FLOW}).to_csv(
        tmp_path / "field.csv", index=False
    )
    (tmp_path / "solver.py").write_text(SOLVER)
    (tmp_path / "model.py").write_text(
        "from scipy.signal import lfilter\n"
        "def tank(rain, k, c):\n return lfilter([k * c], [1, k - 1], rain)\n"
    )

    def write(**keys):
        keys = {
            "data": {"path": "field.csv", "response": "flow"},
            "inputs": ["date", "rain"],
            "parameters": {name: {"bounds": list(own)} for name, own in TANK.items()},
            "simulator": {"function": "model.py:tank"},
            "output_dir": "outputs",
        } | keys
        (tmp_path / "study.yaml").write_text(yaml.safe_dump(keys, sort_keys=False))
        return tmp_path / "study.yaml"

    return write


def test_a_command_runs_the_series_and_its_export_serves_as_a_table(study, cli, tmp_path):
    command = {"command": [sys.executable, "solver.py"], "output": "stdout"}
    result = calframe.run(
        study(simulator=command, rows="series", design={"runs": 30}, report=False)
    )
    assert result.simulator_calls == 30
    assert theta(result) == pytest.approx(BEST, abs=3e-3)
    assert (
        cli("export", tmp_path / "outputs" / "runs.sqlite", "-o", tmp_path / "runs.csv").code == 0
    )
    table = study(simulator={"path": "runs.csv"}, rows="series", report=False)
    assert theta(calframe.run(table)) == pytest.approx(theta(result), abs=1e-4)
    rows = json.loads(cli("design", table, "--runs", "2", "--json").out)
    assert [row["rain"] for row in rows] == pytest.approx([*RAIN, *RAIN])


def test_the_command_line_says_what_it_found_and_predicts_by_date(study, cli, tmp_path):
    said = cli("run", study(), f"hydra.run.dir='{tmp_path / 'run'}'").out
    assert "date counts days since 2024-01-01. The simulator gets the series whole" in said
    assert "gets the series whole" in (tmp_path / "run" / "report.html").read_text("utf-8")
    (tmp_path / "next.csv").write_text("date,rain\n2024-03-21,4\n2024-03-22,0\n")
    reply = cli(
        "predict", tmp_path / "run", tmp_path / "next.csv", "--target", "simulator", "--json"
    )
    columns = reply.json()["columns"]
    assert columns["date"] == ["2024-03-21", "2024-03-22"]
    assert columns["mean"] == pytest.approx(tank(np.r_[RAIN, 4, 0], *BEST)[-2:], rel=2e-3)


def test_validation_leaves_blocks_of_time_out(study):
    record = calframe.validate(study())
    assert (record["left_out"], record["folds"]) == ("blocks", 5)
    assert record["responses"]["flow"]["calibrated"]["rmse"] == pytest.approx(0.05, rel=0.3)


def test_estimators_are_compared_on_a_series(study, cli):
    rows = cli("compare", study(), "--json").json()["estimates"]
    assert [list(row["theta"].values()) for row in rows] == [pytest.approx(BEST, abs=3e-3)] * len(
        rows
    )


def test_the_bundled_ode_shares_its_rates_and_validates_by_experiment(cli, tmp_path):
    record = cli("example", "reaction", "--json").json()
    assert record["theta"] == pytest.approx({"k1": 0.6, "k2": 0.15}, rel=0.02)
    low, high = record["derived"]["half_life"]["interval"]
    assert low < np.log(2) / 0.6 < high
    checked = calframe.validate(record["study"][0])
    assert (checked["left_out"], checked["folds"]) == ("groups", 3)


@pytest.mark.parametrize("estimator", ["ols", "l2"])
def test_hymod_matches_scipy_in_few_calls(estimator, data_dir, tmp_path, monkeypatch):
    monkeypatch.setenv("CALFRAME_DATA", str(data_dir))
    overrides = [f"estimator={estimator}", "noise=normal", f"output_dir='{tmp_path}'"]
    result = calframe.run(EXAMPLES / "hymod" / "study.yaml", overrides)
    assert theta(result) == pytest.approx([195.166, 0.1, 0.445174, 0.0444343, 0.525142], rel=1e-4)
    assert result.simulator_calls <= 2500
    assert (result.folder / "report.html").exists()


def test_lynx_and_hare_get_one_answer_from_both_solvers(data_dir):
    def rates(_, z, alpha, beta, gamma, delta):
        return [(alpha - beta * z[1]) * z[0], (delta * z[0] - gamma) * z[1]]

    def first(x, p):
        return odeint(rates, p[4:], x[:, 0], tuple(p[:4]), tfirst=True)

    def second(x, p):
        own = {"method": "LSODA", "rtol": 1e-8, "atol": 1e-8}
        return solve_ivp(rates, (0, 20), p[4:], t_eval=x[:, 0], args=p[:4], **own).y.T

    starts = {"alpha": 0.5, "beta": 0.03, "gamma": 0.8, "delta": 0.03, "hare0": 30, "lynx0": 4}
    own = {
        "parameters": {name: {"bounds": (0, np.inf), "initial": v} for name, v in starts.items()},
        "estimator": "ols",
        "search": {"method": "local"},
    }
    frame = pd.read_csv(data_dir / "lynx_hare" / "field.csv")
    one, two = (calframe.calibrate(f, frame, ["hare", "lynx"], **own) for f in (first, second))
    assert theta(one) == pytest.approx(theta(two), rel=1e-3)


def test_a_random_simulator_is_calibrated_by_its_mean():
    t, rng = np.linspace(0, 10, 30), np.random.default_rng(1)

    def scattered(t, c, k):
        return c * np.exp(-k * t) + rng.normal(0, 0.3, len(t))

    result = calframe.calibrate(scattered, t, decayed(t), parameters=DECAY)
    low, high = result.interval["k"]
    assert [warning["code"] for warning in result.warnings] == ["stochastic_simulator"]
    assert result.diagnostics["rows"]["kind"] == "independent"
    assert 0.45 < low < 0.5 < high < 0.55


def test_a_random_simulator_with_memory_keeps_its_series():
    rng = np.random.default_rng(1)

    def scattered(rain, k, c):
        return tank(rain, k, c) + rng.normal(0, 0.1, len(rain))

    result = calframe.calibrate(scattered, RAIN, FLOW, parameters=TANK)
    assert result.diagnostics["rows"]["kind"] == "series"
    assert theta(result) == pytest.approx(BEST, abs=0.01)

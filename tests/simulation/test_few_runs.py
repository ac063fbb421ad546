"""Designs and emulators that close in on θ̂, against the same estimator on the simulator itself."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import calframe
from command_line import write_study
from expensive import CASES, against, decay

DECAY = CASES["decay"]
NONE = {"name": "bayes_ko", "discrepancy": "none"}


def curves(runs=None, **keys):
    return {"per_run": "curve", **({"runs": runs} if runs else {}), **keys}


def codes(result):
    return {warning["code"] for warning in result.warnings}


def assert_matches(result, direct, error=0.3, width=1.3):
    worst_error, worst_width, _ = against(result, direct)
    assert worst_error <= error
    assert worst_width <= width
    assert not codes(result) & {"poor_surrogate", "not_identifiable"}


@pytest.mark.parametrize("name", ["decay", "epidemic", "saturation", "peak", "wrong decay"])
def test_fifteen_curves_a_parameter_give_both_default_estimates(name, tmp_path):
    case = CASES[name]
    keys = {"design": curves(15 * len(case.truth)), "store": tmp_path / "runs.sqlite"}
    for estimator, calls in ("l2", 15 * len(case.truth)), ("ols", 0):
        result = case.calibrate(0, estimator=estimator, **keys)
        assert result.simulator_calls == calls
        assert_matches(result, case.calibrate(0, estimator=estimator))
    y = case.arguments(0)["y"]
    best = least_squares(lambda p: case.function(case.t, p) - y, case.truth, xtol=1e-12).x
    errors = np.array(list(result.standard_error.values()))
    assert np.all(np.abs(list(result.theta.values()) - best) < 0.3 * errors)


@pytest.mark.parametrize(
    "keys",
    [
        {"design": curves(75, batch=8)},
        {"design": curves(45), "surrogate": "polynomial"},
        {"design": curves(45), "surrogate": "gpytorch"},
        {"design": {"runs": 45}, "rows": "series"},
        {"design": curves(45), "constraints": ["p0 + p2 < 2.45"]},
        {"design": curves(), "noise": "proportional"},
    ],
    ids=["batches", "polynomial", "gpytorch", "series", "constraint", "noise model"],
)
def test_it_works_with_every_part(keys):
    direct = {key: value for key, value in keys.items() if key not in ("design", "surrogate")}
    assert_matches(DECAY.calibrate(0, **keys), DECAY.calibrate(0, **direct))


def test_a_plugin_gets_theta_in_the_users_units():
    from calframe_kernel import KernelSurrogate

    seen = []

    class Looking(calframe.Surrogate):
        def fit(self, data, rng):
            seen.append(np.median(data.x, axis=0))
            return KernelSurrogate().fit(data, rng)

    result = DECAY.calibrate(0, design=curves(45), surrogate=Looking())
    assert_matches(result, DECAY.calibrate(0))
    assert seen[0] == pytest.approx(DECAY.truth, rel=0.2)


def noisy(x, theta):
    rng = np.random.default_rng(np.frombuffer(theta.tobytes(), np.uint32))
    return DECAY(x, theta) + rng.normal(0, 0.002, len(x))


@pytest.mark.parametrize(
    "simulator",
    [
        noisy,
        lambda x, theta: DECAY(x, theta).round(4),
        lambda x, theta: DECAY(x, theta) * (np.nan if theta[1] > 4 or theta[0] < 1.5 else 1),
    ],
    ids=["numerical noise", "printed digits", "failed runs"],
)
def test_imperfect_runs(simulator):
    results = [DECAY.calibrate(seed, simulator=simulator, design=curves(45)) for seed in range(3)]
    errors, widths, held = zip(*map(against, results, map(DECAY.calibrate, range(3))), strict=True)
    assert np.median(errors) <= 0.3
    assert max(widths) <= 1.3
    assert all(held)


def test_sixty_points_a_variable():
    case = CASES["growth"]
    assert_matches(case.calibrate(0, design={"runs": 240}), case.calibrate(0), 1.0, 1.5)


def test_with_no_budget_it_stops_when_sharp_and_ends_at_the_estimate(caplog):
    seen = []

    def simulator(x, theta):
        seen.append(theta)
        return DECAY(x, theta)

    with caplog.at_level("INFO", "calframe"):
        result = DECAY.calibrate(0, simulator=simulator, design=curves())
    assert_matches(result, DECAY.calibrate(0), width=1.1)
    assert result.simulator_calls == len(seen) < 45
    assert "the best fit is p0=" in caplog.text
    check, errors = result.diagnostics["surrogate"]["check"], result.standard_error
    assert all(abs(check["theta"][name] - result.theta[name]) < errors[name] / 2 for name in errors)
    assert list(check["theta"].values()) == seen[-1].tolist()
    assert check["standard_errors"] < 0.3


def test_a_posterior_matches_or_says_that_it_has_outgrown_the_runs():
    direct = DECAY.calibrate(0, estimator=NONE)
    assert_matches(DECAY.calibrate(0, estimator=NONE, design=curves(60)), direct, 0.2)
    assert "poor_surrogate" in codes(DECAY.calibrate(0, estimator="bayes_ko", design=curves()))


@pytest.mark.parametrize("design", [curves(9), curves(60, sequential=False), {"runs": 40}], ids=str)
def test_too_few_runs_are_blamed_and_the_advice_works(design):
    case = CASES["epidemic"]
    result = case.calibrate(0, design=design)
    assert "not_identifiable" not in codes(result)
    (message, *_) = (
        w["message"] for w in result.warnings if "more runs are needed" in w["message"]
    )
    runs = int(message.partition("design.runs=")[2].partition(" ")[0].rstrip("."))
    again = case.calibrate(0, design=design | {"runs": runs, "sequential": "auto"})
    direct = case.calibrate(0)
    assert against(again, direct)[0] < against(result, direct)[0] / 3


def test_a_parameter_with_no_effect_is_still_the_datas_fault():
    parameters = DECAY.arguments(0)["parameters"] | {"idle": (0, 1)}
    result = DECAY.calibrate(0, parameters=parameters, design=curves())
    assert codes(result) == {"not_identifiable"}


def test_new_measurements_and_a_larger_budget_keep_the_runs(tmp_path):
    store, y = tmp_path / "runs.sqlite", DECAY.arguments(1)["y"]
    assert DECAY.calibrate(0, design=curves(45), store=store).simulator_calls == 45
    result = DECAY.calibrate(0, y=y, design=curves(45), store=store)
    report = result.diagnostics["surrogate"]
    assert (result.simulator_calls, report["reused_runs"]) == (0, 45)
    assert report["earlier_runs"] > 0
    assert_matches(result, DECAY.calibrate(0, y=y))
    far = decay(DECAY.t, [4, 0.5, -1]) + np.random.default_rng(0).normal(0, 0.05, 50)
    result = DECAY.calibrate(0, y=far, design=curves(75), store=store)
    assert result.simulator_calls == 30
    assert_matches(result, DECAY.calibrate(0, y=far))


@pytest.mark.parametrize("runs", [None, 45])
def test_a_store_of_a_space_filling_design_needs_no_new_run(runs, tmp_path):
    store = tmp_path / "runs.sqlite"
    first = DECAY.calibrate(0, design=curves(runs, sequential=False), store=store)
    again = DECAY.calibrate(0, design=curves(runs), store=store)
    assert (again.simulator_calls, again.theta) == (0, pytest.approx(first.theta))


def test_an_interrupted_study_resumes_to_the_same_answer(tmp_path):
    class Stopping(calframe.Simulator):
        def __init__(self, calls):
            self.left = calls

        def fingerprint(self):
            return "decay"

        def evaluate(self, x, theta):
            if (left := self.left) == 0:
                raise KeyboardInterrupt
            self.left = left - 1
            return DECAY(x, theta)

    keys = {"design": curves(45, batch=4), "store": tmp_path / "runs.sqlite"}
    with pytest.raises(KeyboardInterrupt):
        DECAY.calibrate(0, simulator=Stopping(18), **keys)
    resumed = DECAY.calibrate(0, simulator=Stopping(99), **keys)
    assert resumed.simulator_calls == 45 - 18
    assert resumed.theta == DECAY.calibrate(0, design=keys["design"]).theta


def test_runs_submitted_by_hand_are_those_of_the_study(cli, tmp_path):
    body = "return theta[0] * x[:, 0] ** 1.1"
    study = write_study(tmp_path, body=body, design=curves(grid=31), report=False)
    cli("run", study, "--json").json()
    made = pd.read_csv(io.StringIO(cli("export", tmp_path / "outputs/runs.sqlite").out))
    table, arguments, batches = tmp_path / "runs.csv", [], []
    while proposed := cli("design", study, *arguments).out:
        batch = pd.read_csv(io.StringIO(proposed), float_precision="round_trip")
        batch.iloc[:, 2] = batch["slope"] * batch.iloc[:, 0] ** 1.1
        batches.append(batch)
        pd.concat(batches).to_csv(table, index=False)
        arguments = ["--table", table]
    assert len(batches) > 1
    by_hand = np.unique(pd.concat(batches)["slope"])
    assert by_hand == pytest.approx(np.unique(made["slope"]), rel=1e-12)


def test_a_table_gets_a_local_fit_where_that_helps(tmp_path):
    # The curves jump at a large k, which spoils one emulator for the whole range.
    def jumping(t, k):
        return np.exp(-k * t) + (k > 5) * np.exp(-t)

    t, ks = np.linspace(0, 3, 31), np.linspace(0.2, 8, 60)
    rows = [(x, k, y) for k in ks for x, y in zip(t, jumping(t, k), strict=True)]
    pd.DataFrame(rows, columns=["t", "k", "y"]).to_csv(tmp_path / "runs.csv", index=False)
    y = jumping(t, 1.3) + np.random.default_rng(0).normal(0, 0.005, len(t))
    keys = {"inputs": {"t": (0, 3)}, "parameters": {"k": (0.2, 8)}}
    result = calframe.calibrate({"path": str(tmp_path / "runs.csv")}, t, y, **keys)
    assert result.diagnostics["surrogate"]["patches"][0]["runs"] < 45
    assert_matches(result, calframe.calibrate(lambda t, *, k: jumping(t, k), t, y, **keys))


def test_patches_are_stored_and_the_profile_shows_the_error_beyond_them(tmp_path):
    result = DECAY.calibrate(0, design=curves())
    result.save(tmp_path / "run")
    then, now = (
        each.predict(DECAY.t, "simulator") for each in (result, calframe.load(tmp_path / "run"))
    )
    assert np.array([now.mean, now.lower]) == pytest.approx(np.array([then.mean, then.lower]))
    assert then.mean == pytest.approx(decay(DECAY.t, list(result.theta.values())), abs=0.005)
    labels = [text.get_text() for text in result.figures()["profiles"].legends[0].get_texts()]
    assert "emulator's error" in labels

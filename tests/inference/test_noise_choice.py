"""`noise=auto`, which the default estimator takes."""

import ast
import re

import numpy as np
import pytest

import calframe
import noisy
import problems


def note(result):
    (found,) = [n for n in result.diagnostics["data_notes"] if "noise model was chosen" in n]
    return found


@pytest.mark.parametrize("name", ["correlated", "outliers", "proportional", "together", "drift"])
def test_default_intervals_hold_the_truth(name):
    covered, results = noisy.CASES[name].repeat(range(8))
    assert covered.mean() >= 0.8
    assert np.mean([noisy.stays_normal(result) for result in results]) < 0.3


def test_the_note_fixes_the_choice_or_refuses_it():
    given = noisy.CASES["together"].arguments(0)
    chosen = calframe.calibrate(**given)
    fix, refuse = map(ast.literal_eval, re.findall(r"set noise=(.*?)(?:; to|\.$)", note(chosen)))
    fixed, refused = (calframe.calibrate(**given, noise=noise) for noise in (fix, refuse))
    assert fixed.theta["k"] == pytest.approx(chosen.theta["k"], abs=fixed.standard_error["k"] / 10)
    assert fixed.standard_error["k"] == pytest.approx(chosen.standard_error["k"], rel=0.05)
    assert noisy.stays_normal(refused)
    assert "correlated_noise" in noisy.codes(refused) - noisy.codes(chosen)


@pytest.mark.parametrize("name", ["decay", "wave_random"])
def test_clean_noise_stays_normal_at_no_cost(name):
    given = problems.experiment(name, 0)
    auto, normal = calframe.calibrate(**given), calframe.calibrate(**given, noise="normal")
    assert (auto.interval, auto.simulator_calls) == (normal.interval, normal.simulator_calls)


@pytest.mark.parametrize("estimator", ["ols", "ko"])
def test_other_estimators_stay_normal_unless_asked(estimator):
    given = noisy.CASES["proportional"].arguments(0) | {"estimator": estimator}
    assert noisy.stays_normal(calframe.calibrate(**given))
    assert not noisy.stays_normal(calframe.calibrate(**given, noise="auto"))


def test_a_stated_size_is_never_overruled():
    result = calframe.calibrate(**noisy.CASES["proportional"].arguments(0), noise_sd=0.01)
    assert noisy.stays_normal(result)
    assert "noise_mismatch" in noisy.codes(result)


def test_each_response_gets_its_own_model():
    rng, x = np.random.default_rng(0), np.linspace(0, 2, 80)
    mean = 2 * np.exp(-2 * x)
    y = {"even": mean + rng.normal(0, 0.02, 80), "uneven": noisy.proportional(rng, mean)}

    def twice(x, a, k):
        return np.column_stack([a * np.exp(-k * x)] * 2)

    result = calframe.calibrate(twice, x, y, parameters={"a": (0.5, 5), "k": (0.1, 9)})
    assert re.search(r'noise=\{"uneven": "(proportional|lognormal)"\}', note(result))


def test_a_saved_result_keeps_the_chosen_model(tmp_path):
    result = calframe.calibrate(**noisy.CASES["together"].arguments(0))
    loaded = calframe.load(result.save(tmp_path / "kept"))
    live, kept = (each.predict([0.1, 1.9], "observation") for each in (result, loaded))
    assert kept.upper == pytest.approx(live.upper, rel=1e-3)
    assert live.upper[0] - live.lower[0] > 3 * (live.upper[1] - live.lower[1])


def test_slow_waves_count_as_a_discrepancy_and_the_interval_holds_both_readings():
    given = noisy.CASES["wrong_correlated"].arguments(5000)
    chosen, *readings = (
        calframe.calibrate(**given, noise=n) for n in (None, "normal", "correlated")
    )
    assert chosen.theta == readings[0].theta
    ends = [end for reading in readings for end in reading.interval["k"]]
    assert chosen.interval["k"] == pytest.approx([min(ends), max(ends)], rel=0.01)
    assert "both readings" in chosen.diagnostics["data_notes"][-1]

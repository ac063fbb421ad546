"""Simulator calls are few, counted, limited on request, and spread over the executor."""

import os

import numpy as np
import pytest
from scipy.optimize import least_squares

import calframe
import laboratory
from command_line import write_study

X = np.linspace(0, 4, 40)
Y = 3 * np.exp(-1.3 * X) + 0.5 + np.random.default_rng(0).normal(0, 0.05, 40)
BOUNDS = {"a": (0, 10), "k": (0.1, 5), "c": (-1, 1)}


def decay(x, t):
    return t[0] * np.exp(-t[1] * x[:, 0]) + t[2]


BEST = least_squares(lambda t: decay(X[:, None], t) - Y, [3, 1, 0], xtol=1e-14).x


def fit(parameters=BOUNDS, **settings):
    """The result, and every θ at which the simulator was called."""
    seen = []

    def counted(x, t):
        seen.append(tuple(t))
        return decay(x, t)

    return calframe.calibrate(counted, X, Y, parameters=parameters, **settings), seen


@pytest.mark.parametrize("estimator", ["ols", "l2"])
@pytest.mark.parametrize(("least", "most"), [(-1, 300), (0.7, 700)])
def test_a_small_problem_takes_a_few_hundred_calls(estimator, least, most):
    result, seen = fit(BOUNDS | {"c": (least, 1)}, estimator=estimator)
    assert result.simulator_calls == len(seen) <= most
    assert result.theta["c"] == pytest.approx(max(BEST[2], least), abs=0.005)


def test_a_local_search_descends_from_the_initial_values():
    starts = {name: {"bounds": own, "initial": 0.9} for name, own in BOUNDS.items()}
    result, seen = fit(starts, estimator="ols", search={"method": "local"})
    assert pytest.approx((0.9, 0.9, 0.9)) in seen
    assert len(seen) <= 110
    assert list(result.theta.values()) == pytest.approx(BEST, rel=1e-6)


@pytest.mark.parametrize("estimator", ["ols", "l2", "ko"])
@pytest.mark.parametrize("most", [10, 40, 80])
def test_a_limit_on_calls_is_kept_and_said(estimator, most):
    result, seen = fit(estimator=estimator, search={"max_calls": most})
    assert len(seen) <= most
    assert any(f"search.max_calls = {most}" in warning["message"] for warning in result.warnings)


def test_a_generous_limit_changes_nothing():
    assert fit(search={"max_calls": 5000})[0].theta == fit()[0].theta


@pytest.mark.parametrize("settings", [{"design": {"runs": 30}}, {"estimator": "bayes_ko"}])
def test_a_limit_that_could_not_be_kept_is_refused(settings):
    with pytest.raises(calframe.InputError, match="search"):
        fit(search={"max_calls": 100}, **settings)


def test_an_executor_makes_the_batches_of_calls(tmp_path):
    def marking(x, t):
        (tmp_path / str(os.getpid())).touch()
        return t[0] * np.exp(-t[1] * x[:, 0]) + t[2]

    executor = {"name": "local", "workers": 2}
    spread = calframe.calibrate(marking, X, Y, parameters=BOUNDS, executor=executor)
    assert spread.theta == fit()[0].theta
    assert {path.name for path in tmp_path.iterdir()} - {str(os.getpid())}


def test_the_result_is_written_before_the_model(tmp_path, cli):
    body = (
        f"assert not os.path.exists({str(tmp_path / 'run' / 'result.json')!r})\n"
        " return theta[0] * x[:, 0]"
    )
    cli("run", write_study(tmp_path, body=body), f"hydra.run.dir='{tmp_path / 'run'}'")
    assert calframe.load(tmp_path / "run").theta["slope"] == pytest.approx(3.75, abs=1e-4)


def test_least_squares_weighs_responses_by_their_own_residuals():
    own = laboratory.RIGHT["three_responses"].arguments(1)
    result = calframe.calibrate(**own, estimator="ols")

    def errors(theta):
        return own["y"] - laboratory.chain(own["x"], theta)

    weights, theta = np.ones(3), [0.5, 0.2]
    for _ in range(100):
        fitted = least_squares(lambda t, w=weights: (errors(t) * w**0.5).ravel(), theta, xtol=1e-14)
        weights = 1 / np.mean(errors(theta := fitted.x) ** 2, axis=0)
    assert list(result.theta.values()) == pytest.approx(theta, rel=1e-6)
    used = np.array(list(result.diagnostics["weights"].values()))
    assert used / used[0] == pytest.approx(weights / weights[0], rel=1e-4)

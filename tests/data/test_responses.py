"""Several responses, their noise and weights; text levels; columns under other names."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calframe
from calframe import InputError
from command_line import warnings, write_study

ESTIMATORS = ["l2", "ko", "modified_ko", "ols", "bayes_ko"]
BOUNDS = {"a": (0, 4), "b": (0, 3)}
TRUTH = np.array([2.0, 1.0])
X = np.linspace(0, 1, 12)
SD = np.array([0.02, 5.0])
NOISE = np.random.default_rng(4).normal(size=(12, 2))


def pair(x, theta):
    """One response shows only a + b and the other only a − b, in far larger units."""
    return np.outer(x[:, 0] * (2 - x[:, 0]), [theta[0] + theta[1], 100 * (theta[0] - theta[1])])


def triple(x, theta):
    return np.array([[theta[0], theta[1], theta[0] + 2 * theta[1]]])


def twice(x, theta):
    return theta[0] * np.hstack([x, x])


Y = pair(X[:, None], TRUTH) + SD * NOISE


def fit(simulator=pair, x=X, y=Y, estimator="l2", parameters=BOUNDS, **settings):
    estimator = {"name": estimator, "ess": 400} if estimator == "bayes_ko" else estimator
    return calframe.calibrate(
        simulator, x, y, parameters=parameters, estimator=estimator, **settings
    )


def values(by_name):
    return np.array(list(by_name.values()))


def runs(tmp_path, simulator, count, inputs, responses):
    points = stats.qmc.Halton(len(inputs) + 2, seed=0).random(count) * [*[1] * len(inputs), 4, 3]
    rows = [[*point, *simulator(point[None, :-2], point[-2:])[0]] for point in points]
    pd.DataFrame(rows, columns=[*inputs, "a", "b", *responses]).to_csv(
        tmp_path / "runs.csv", index=False
    )
    return {"name": "table", "path": str(tmp_path / "runs.csv")}


@pytest.mark.parametrize("source", ["function", "budget", "table"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_two_responses_together_determine_both_parameters(tmp_path, estimator, source):
    simulator = runs(tmp_path, pair, 30, ["x"], ["y1", "y2"]) if source == "table" else pair
    design = {"runs": 30} if source == "budget" else None
    result = fit(simulator, estimator=estimator, design=design)
    assert values(result.theta) == pytest.approx(TRUTH, abs=0.04)
    assert np.all((values(result.standard_error) > 0.004) & (values(result.standard_error) < 0.1))
    assert "not_identifiable" not in warnings(result.to_dict())
    assert source != "budget" or result.simulator_calls == 30
    found = result.predict([0.25, 0.5, 0.75], "observation")
    assert found.responses == ("y1", "y2")
    assert np.all(np.abs(found.mean - pair(np.array([[0.25], [0.5], [0.75]]), TRUTH)) < 2 * SD)
    assert np.all((found.sd > SD / 2) & (found.sd < 2 * SD))


@pytest.mark.parametrize("source", ["function", "budget", "table"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_responses_without_inputs_are_weighted_least_squares(tmp_path, estimator, source):
    y, sd = np.array([2.05, 0.93, 4.1]), np.array([0.05, 0.1, 0.2])
    simulator = runs(tmp_path, triple, 20, [], ["y1", "y2", "y3"]) if source == "table" else triple
    design = {"runs": 20} if source == "budget" else None
    result = fit(simulator, None, y, estimator, noise_sd=list(sd), design=design)
    gain = np.linalg.pinv(np.array([[1, 0], [0, 1], [1, 2]]) / sd[:, None])
    errors, ratio = np.linalg.norm(gain, axis=1), values(result.standard_error)
    if estimator in ("l2", "ols"):
        assert values(result.theta) == pytest.approx(gain @ (y / sd), abs=2e-3)
        assert ratio == pytest.approx(errors, rel=0.02)
    else:
        # A discrepancy can only add to what the known noise leaves open.
        assert values(result.theta) == pytest.approx(gain @ (y / sd), abs=0.04)
        assert np.all(ratio > 0.95 * errors)
    assert result.predict().mean.shape == (1, 3)


@pytest.mark.parametrize("estimator", ["l2", "ols"])
def test_repeated_rows_without_inputs_tell_the_noise(estimator):
    y = TRUTH + [0.1, 0.3] * NOISE
    result = fit(lambda x, t: np.tile(t, (len(x), 1)), None, y, estimator)
    assert values(result.theta) == pytest.approx(y.mean(axis=0))
    assert values(result.standard_error) == pytest.approx(stats.sem(y), rel=1e-3)


@pytest.mark.parametrize("estimator", ["l2", "ols"])
@pytest.mark.parametrize(
    ("keys", "slope"),
    [
        ({"noise_sd": [0.01, 0.02]}, 1.2),
        ({"noise_sd": {"y2": 0.01, "y1": 0.02}}, 1.8),
        ({"noise_sd": np.tile([0.01, 0.02], (12, 1))}, 1.2),
        ({"noise_sd": 0, "weight": [1, 3]}, 1.75),
        ({"noise_sd": [0.01, 0.02], "weight": {"y2": 3, "y1": 1}}, 1.75),
    ],
    ids=["list", "mapping", "array", "weight", "weight over noise"],
)
def test_responses_that_disagree_are_balanced_by_noise_or_weight(estimator, keys, slope):
    result = fit(
        twice, y=np.outer(X, [1, 2]), estimator=estimator, parameters={"s": (0, 3)}, **keys
    )
    assert result.theta["s"] == pytest.approx(slope, abs=1e-3)


@pytest.mark.parametrize("noise_sd", ["estimate", "mixed"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_units_of_one_response_do_not_matter(estimator, noise_sd):
    y = np.outer(X, [1, 1.1]) + [0.02, 0.05] * NOISE
    plain, scaled = (
        fit(
            lambda x, t, unit=unit: twice(x, t) * [1, unit],
            y=y * [1, unit],
            estimator=estimator,
            parameters={"s": (0, 3)},
            noise_sd=["estimate", 0.05 * unit] if noise_sd == "mixed" else noise_sd,
        )
        for unit in (1, 1e4)
    )
    close = 0.01 * plain.standard_error["s"]
    assert scaled.theta["s"] == pytest.approx(plain.theta["s"], abs=close)
    assert scaled.interval["s"] == pytest.approx(plain.interval["s"], abs=close)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_value_missing_in_one_response_costs_only_that_value(estimator):
    y = Y.copy()
    y[[3, 8], 1] = np.nan
    result = fit(y=y, estimator=estimator, noise_sd=list(SD))
    assert "rows 4, 9" in warnings(result.to_dict())["dropped_rows"]
    shapes = np.ma.masked_array(pair(X[:, None], [1, 0]), np.isnan(y))
    total, gap = (shapes * y).sum(axis=0) / (shapes**2).sum(axis=0)
    close = 1e-7 if estimator == "ols" else 0.02
    assert values(result.theta) == pytest.approx([(total + gap) / 2, (total - gap) / 2], abs=close)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"weight": [1, 0]}, "positive"),
        ({"weight": [1, 2, 3]}, "weight"),
        ({"weight": {"y1": 1}}, "no entry for 'y2'"),
        ({"noise_sd": {"y1": 1, "y3": 1}}, "'y3'"),
        ({"noise_sd": [1, 2, 3]}, "noise_sd"),
        ({"response": ["p", "p"]}, "repeat"),
        ({"response": "p"}, "a column for each"),
        ({"y": Y * [1, np.nan]}, "'y2'"),
        ({"simulator": lambda x, t: x[:, 0]}, "shape"),
        ({"simulator": lambda x, t: pair(x, t).T}, "shape"),
    ],
)
def test_responses_that_do_not_match_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        fit(**keys)


METALS = ["steel", "brass", "zinc"]
LAWS = ["square", "linear", "root"]
FRAME = pd.DataFrame({"metal": np.repeat(METALS[::-1], 6), "load": np.tile(X[1::2], 3)})
FRAME["strain"] = 2 * FRAME["load"] + np.repeat([0.5, 3, 0], 6) + 0.02 * NOISE.ravel()[:18]
LEVELS = {"load": {"bounds": [0, 1]}, "metal": {"levels": METALS}}
CHOICE = {"a": {"bounds": [0, 4]}, "law": {"levels": LAWS}}
BODY = (
    "theta[0] * x[:, 0] ** [2, 1, 0.5][int(theta[1])] + np.take([0, 3, 0.5], x[:, 1].astype(int))"
)


def stretch(x, theta):
    offsets = np.take([0, 3, 0.5], x[:, 1].astype(int))
    return theta[0] * x[:, 0] ** [2, 1, 0.5][int(theta[1])] + offsets


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_text_levels_reach_the_simulator_as_places_and_come_back_as_text(estimator):
    result = fit(stretch, FRAME, "strain", estimator, CHOICE, inputs=LEVELS)
    assert result.theta == {"a": pytest.approx(2, abs=0.04), "law": "linear"}
    assert set(result.interval["law"]) == {"linear"}
    for points in (
        {"metal": ["brass", "steel"], "load": [0.5, 0.5]},
        pd.DataFrame({"metal": pd.Categorical(["brass", "steel"]), "load": 0.5}),
        [[0.5, "brass"], [0.5, "steel"]],
    ):
        assert result.predict(points).mean == pytest.approx([4, 1], abs=0.04)


@pytest.mark.parametrize("estimator", ["l2", "ols", "bayes_ko"])
def test_the_interval_of_text_levels_lists_those_that_fit(estimator):
    slopes, levels = np.array([2, 9, 2]), {"law": {"levels": LAWS}}
    y = 2 * X + 0.02 * NOISE[:, 0]
    result = fit(lambda x, t: slopes[int(t[0])] * x[:, 0], X, y, estimator, levels)
    assert set(result.interval["law"]) == {"square", "root"}


def test_an_unknown_level_is_named_with_the_nearest():
    with pytest.raises(InputError, match=r"Row 7.*'bras'.*'brass'"):
        fit(stretch, FRAME.replace("brass", "bras"), "strain", "ols", CHOICE, inputs=LEVELS)
    with pytest.raises(InputError, match="levels"):
        fit(stretch, FRAME, "strain", "ols", CHOICE)


def test_text_levels_and_renamed_columns_in_files(cli, tmp_path):
    path = write_study(
        tmp_path,
        body=f"return {BODY}",
        field=FRAME.rename(columns={"strain": "ε (%)", "metal": "Alloy"}).to_csv(index=False),
        data={
            "path": "field.csv",
            "response": "strain",
            "columns": {"strain": "ε (%)", "metal": "Alloy"},
        },
        inputs=LEVELS,
        parameters=CHOICE,
        design={"runs": 60},
        output_dir="out",
    )
    made = calframe.run(path)
    assert made.theta == {"a": pytest.approx(2, abs=0.1), "law": "linear"}
    (tmp_path / "points.csv").write_text("metal,load\nzinc,0.5\n")
    found = pd.read_csv(io.StringIO(cli("predict", made.folder, tmp_path / "points.csv").out))
    assert (found["metal"][0], found["mean"][0]) == ("zinc", pytest.approx(1.5, abs=0.05))

    exported = pd.read_csv(io.StringIO(cli("export", tmp_path / "out/runs.sqlite").out))
    assert (set(exported["metal"]), set(exported["law"])) == (set(METALS), set(LAWS))
    renamed = {"law": "Law", "metal": "mat", "strain": "out"}
    exported.rename(columns=renamed).to_csv(tmp_path / "runs.csv", index=False)
    table = ["simulator=table", "simulator.path=runs.csv", "simulator.noise_sd=0"]
    assert "'metal'. Did you mean 'mat'?" in cli("run", path, *table).error()
    named = [f"simulator.columns.{name}={column}" for name, column in renamed.items()]
    assert cli("run", path, *table, *named, "--json").json()["theta"] == pytest.approx(made.theta)


def test_a_study_gives_each_response_its_column_and_noise(cli, tmp_path):
    frame = pd.DataFrame({"t": X, "P": X, "q": 2 * X, "q_sd": 0.02})
    data = {
        "path": "field.csv",
        "response": ["p", "q"],
        "columns": {"position": "t", "p": "P"},
        "noise_sd": {"q": "q_sd", "p": 0.01},
    }
    body = "return theta[0] * np.hstack([x, x])"
    path = write_study(tmp_path, body=body, field=frame.to_csv(index=False), data=data)
    result = calframe.run(path, ["estimator=ols"])
    assert result.theta["slope"] == pytest.approx(1.2)
    assert result.standard_error["slope"] == pytest.approx((X @ X * 12500) ** -0.5)
    weighted = cli("run", path, "estimator=ols", "data.weight=[1,3]", "--json").json()
    assert weighted["theta"]["slope"] == pytest.approx(1.75)
    (tmp_path / "points.csv").write_text("position\n0.5\n")
    columns = cli("predict", result.folder, tmp_path / "points.csv", "--json").json()["columns"]
    assert columns["p_mean"] + columns["q_mean"] == pytest.approx([0.5, 1], abs=0.01)
    scores = cli("validate", path, "estimator=ols", "--folds", 3, "--json").json()["responses"]
    errors = [scores[name]["simulator"]["rmse"] for name in "pq"]
    assert errors == pytest.approx(np.array([0.2, 0.8]) * np.sqrt(np.mean(X**2)))
    assert "'position'" in cli("run", path, "data.columns.positon=t").error()


def test_labelled_noise_is_read_by_name():
    expected = fit(noise_sd=list(SD), estimator="ols").standard_error
    named = {"y2": SD[1], "y1": SD[0]}
    for noise_sd in (pd.Series(named), pd.DataFrame([named] * 12)):
        assert fit(noise_sd=noise_sd, estimator="ols").standard_error == pytest.approx(expected)

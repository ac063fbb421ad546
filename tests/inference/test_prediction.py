"""Predictions and their bands, saved results, and cross-validation."""

import io
import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calframe
from bayes_problems import matern
from calframe import InputError
from command_line import ROOT, python, table, write_study
from problems import experiment, linear, linear_truth

ESTIMATORS = ["l2", "ko", "modified_ko", "ols", "bayes_ko"]
TARGETS = ["reality", "simulator", "observation"]
X = np.linspace(0, 1, 21)
Y = linear_truth(X) + np.random.default_rng(2).normal(0, 0.05, 21)
NEW = np.array([0.03, 0.41, 0.77, 0.98])
DATA = {"path": "field.csv", "response": "force"}
FIELD = table(zip(X.tolist(), Y.tolist(), strict=True))


def fit(simulator=linear, x=X, y=Y, **settings):
    return calframe.calibrate(simulator, x, y, parameters={"slope": (1, 6)}, **settings)


def study(folder, **keys):
    return write_study(folder, **{"field": FIELD, "data": DATA, **keys})


def bands(prediction):
    return np.array([prediction.mean, prediction.lower, prediction.upper, prediction.sd])


@pytest.fixture(scope="module")
def result():
    return fit(noise_sd=0.05)


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    return result.save(tmp_path_factory.mktemp("saved"))


@pytest.fixture
def copy(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "copy")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_three_targets(estimator):
    result = fit(noise_sd=0.05, estimator=estimator)
    reality, simulator, observation = (result.predict(NEW, target) for target in TARGETS)
    assert reality.mean == pytest.approx(linear_truth(NEW), abs=0.1)
    assert observation.mean == pytest.approx(reality.mean)
    assert observation.sd**2 - reality.sd**2 == pytest.approx(0.05**2)
    error = result.standard_error["slope"]
    assert simulator.mean / NEW == pytest.approx(result.theta["slope"], abs=0.2 * error)
    assert simulator.lower / NEW == pytest.approx(result.interval["slope"][0], abs=0.5 * error)
    assert simulator.upper / NEW == pytest.approx(result.interval["slope"][1], abs=0.5 * error)


def test_bands_cover_reality_and_new_measurements():
    rng, at, inside = np.random.default_rng(0), np.linspace(0, 1, 40), []
    for seed in range(10):
        result = calframe.calibrate(**experiment("linear", seed, 31))
        for target, sd in (("reality", 0), ("observation", 0.1)):
            found, value = result.predict(at, target), linear_truth(at) + rng.normal(0, sd, 40)
            inside.append(np.mean((found.lower <= value) & (value <= found.upper)))
    assert np.mean(inside[::2]) >= 0.85
    assert 0.9 <= np.mean(inside[1::2]) <= 0.985


def test_bayesian_bands_are_those_of_universal_kriging():
    x, y = np.linspace(0, 1, 7), Y[::3]
    estimator = {
        "name": "bayes_ko",
        "kernel": {"family": "matern", "phi": 3},
        "trend": "constant",
        "priors": {"ratio": stats.lognorm(1e-3, scale=4)},
    }
    found = fit(x=x, y=y, noise_sd=0.05, estimator=estimator).predict(NEW)
    basis, cross = np.vander(x, 2), np.vstack([0.04 * matern(x, 3, NEW), np.vander(NEW, 2).T])
    covariance = 0.04 * matern(x, 3) + 0.0025 * np.eye(7)
    weights = np.linalg.solve(np.block([[covariance, basis], [basis.T, np.zeros((2, 2))]]), cross)
    mean, sd = y @ weights[:7], np.sqrt(0.04 - np.sum(weights * cross, axis=0))
    assert bands(found)[:3] == pytest.approx(mean + np.outer([0, -1.96, 1.96], sd), abs=3e-3)


def test_the_band_of_a_new_measurement_follows_the_noise():
    result = fit(noise_sd=0.01 + 0.2 * X)
    added = result.predict(X, "observation").sd ** 2 - result.predict(X).sd ** 2
    assert np.sqrt(added) == pytest.approx(0.01 + 0.2 * X)


@pytest.mark.parametrize("estimator", ["l2", "bayes_ko"])
def test_exact_data_are_reproduced(estimator):
    x = X[::4]
    found = fit(x=x, y=linear_truth(x), noise_sd=0, estimator=estimator).predict(x, "observation")
    assert bands(found)[:3] == pytest.approx(np.tile(linear_truth(x), (3, 1)), abs=1e-4)


@pytest.mark.parametrize("level", [0.5, 0.99])
def test_the_level_sets_the_width(result, level):
    found = result.predict(NEW, "observation", level=level)
    expected = stats.norm.interval(level, found.mean, found.sd)
    assert bands(found)[1:3] == pytest.approx(np.array(expected), abs=1e-3)


def test_extrapolation_is_warned_of_and_widens_the_band():
    result = fit(inputs={"x": (0, 2)}, domain="hull")
    assert result.predict([1.0]).warnings == result.predict([1.8], "simulator").warnings == []
    with pytest.warns(UserWarning, match="beyond the measurements.*row 2"):
        found = result.predict([0.5, 1.8])
    assert [warning["code"] for warning in found.warnings] == ["extrapolation"]
    assert found.sd[1] > 5 * found.sd[0]
    with pytest.warns(UserWarning, match="beyond its bounds"):
        result.predict([2.5], "simulator")


def test_points_may_come_in_any_form(result):
    expected = bands(result.predict(NEW))
    assert expected.shape == (4, 4)
    frame = pd.DataFrame({"note": list("abcd"), "x": NEW}, index=[9, 3, 5, 1])
    for points in (list(NEW), NEW[:, None], {"x": NEW}, frame, frame["x"]):
        assert np.array_equal(bands(result.predict(points)), expected)
    for point in (NEW[1], [NEW[1]], {"x": NEW[1]}):
        assert bands(result.predict(point)) == pytest.approx(expected[:, 1:2])
    assert result.predict([]).mean.shape == (0,)


@pytest.fixture(scope="module")
def plane():
    x = stats.qmc.Halton(2, seed=0).random(15)
    frame = pd.DataFrame({"u": x[:, 0], "v": x[:, 1], "y": 3 * x[:, 0] + x[:, 1]})
    return fit(lambda x, t: t[0] * x[:, 0] + x[:, 1], frame, "y", estimator="ols")


def test_frames_are_read_by_name(plane):
    for points in ([0.3, 0.6], [[0.3, 0.6]], pd.DataFrame({"v": [0.6], "u": [0.3]})):
        assert plane.predict(points).mean == pytest.approx([1.5])


def test_a_row_of_a_frame_is_read_by_name(plane):
    assert plane.predict(pd.Series({"v": 0.6, "u": 0.3})).mean == pytest.approx([1.5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": None}, "Give the points"),
        ({"x": [0.1, np.nan]}, "Point 2"),
        ({"x": [np.inf]}, "finite"),
        ({"x": np.zeros((3, 2))}, r"\(m, 1\)"),
        ({"x": [[0.1], [0.2, 0.3]]}, "numbers"),
        ({"x": ["low"]}, "numbers"),
        ({"x": {"X": [0.1]}}, "column"),
        ({"target": "realty"}, "'reality'"),
        ({"level": 95}, "level"),
        ({"level": "95%"}, "level"),
    ],
)
def test_bad_requests_are_refused(result, arguments, message):
    with pytest.raises(InputError, match=message):
        result.predict(**{"x": NEW, **arguments})


def test_a_point_where_the_simulator_fails_spoils_no_other():
    result = fit(lambda x, t: np.where(x[:, 0] == 0.41, np.nan, t[0] * x[:, 0]), estimator="ols")
    with pytest.warns(UserWarning, match="failed_runs.*row 2"):
        found = result.predict(NEW)
    assert np.isnan(found.mean[1])
    assert np.delete(bands(found), 1, 1) == pytest.approx(bands(result.predict(np.delete(NEW, 1))))


def test_a_new_process_predicts_the_same(tmp_path):
    runs = stats.qmc.Halton(2, seed=0).random(30) * [1, 5] + [0, 1]
    frame = pd.DataFrame({"position": runs[:, 0], "slope": runs[:, 1], "force": runs.prod(axis=1)})
    frame.to_csv(tmp_path / "runs.csv", index=False)
    tabled = {"name": "table", "path": str(tmp_path / "runs.csv")}
    results = [fit(lambda x, t: t[0] * np.sin(x[:, 0]), estimator=name) for name in ESTIMATORS]
    results.append(fit(estimator={"name": "bayes_ko", "rho": True}, design={"runs": 20}))
    results.append(fit(tabled, inputs=["position"], response="force", estimator="ko"))
    results.append(calframe.run(study(tmp_path / "study", output_dir="out")))
    folders = [result.save(tmp_path / str(j)) for j, result in enumerate(results)]
    (tmp_path / "runs.csv").unlink()
    script = (
        "import calframe, json, sys\n"
        "results = map(calframe.load, sys.argv[1:])\n"
        f"found = [r.predict({NEW.tolist()}, t) for r in results for t in {TARGETS}]\n"
        "print(json.dumps([[[*p.mean], [*p.lower], [*p.upper], [*p.sd]] for p in found]))"
    )
    reply = python("-c", script, *folders, cwd=tmp_path)
    expected = [bands(result.predict(NEW, target)) for result in results for target in TARGETS]
    assert np.array(reply.json()) == pytest.approx(np.array(expected), abs=1e-6)
    assert reply.err == ""


@pytest.mark.parametrize("fate", ["edited", "broken", "removed"])
def test_a_model_file_that_changed_is_not_called(tmp_path, fate):
    result = calframe.run(study(tmp_path, output_dir="out"))
    model = tmp_path / "model.py"
    model.write_text("def f(" if fate == "broken" else "def f(x, theta):\n return -x[:, 0]\n")
    if fate == "removed":
        model.unlink()
    with pytest.warns(UserWarning, match="tabulated"):
        found = calframe.load(result.folder).predict(NEW, "simulator")
    assert found.mean == pytest.approx(result.theta["slope"] * NEW)
    assert calframe.load(result.folder, simulator=linear).predict(NEW).warnings == []


@pytest.mark.filterwarnings(r"ignore:\[(extrapolation|tabulated)")
def test_a_stored_table_beyond_its_bounds_is_right_or_says_so(tmp_path):
    result = fit(lambda x, t: t[0] * np.sin(3 * x[:, 0]), estimator="ols")
    found = calframe.load(result.save(tmp_path)).predict([2.0], "simulator")
    right = found.mean == pytest.approx(result.theta["slope"] * np.sin(6), abs=1e-3)
    assert right or "tabulated" in [warning["code"] for warning in found.warnings]


@pytest.mark.parametrize("estimator", ["l2", "bayes_ko"])
def test_a_result_pickles_though_its_function_does_not(estimator):
    result = fit(lambda x, t: t[0] * x[:, 0], estimator=estimator)
    again = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(result))))
    assert again == result
    assert bands(again.predict(NEW)) == pytest.approx(bands(result.predict(NEW)))


def test_saving_never_overwrites(result, copy):
    before = {path: path.read_bytes() for path in copy.iterdir()}
    with pytest.raises(InputError, match=r"result\.json"):
        fit(estimator="ols").save(copy)
    assert {path: path.read_bytes() for path in copy.iterdir()} == before
    assert calframe.load(copy) == result


@pytest.mark.parametrize("name", ["result.json", "model.npz"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:400] + bytes(200) + data[600:],
        lambda data: b"[1, 2]",
        lambda data: pickle.dumps({"format_version": 1}),
    ],
    ids=["empty", "truncated", "zeroed", "json", "pickle"],
)
def test_a_damaged_file_is_named(copy, name, damage):
    (copy / name).write_bytes(damage((copy / name).read_bytes()))
    with pytest.raises(InputError, match=f"{name} is damaged"):
        calframe.load(copy).predict(NEW)


@pytest.mark.parametrize(("name", "message"), [("result.json", "run folder"), ("model.npz", "no")])
def test_a_missing_file_is_named(cli, copy, name, message):
    (copy / name).unlink()
    error = cli("predict", copy, "points.csv").error()
    assert name in error
    assert message in error


def test_newer_files_ask_for_an_upgrade(copy):
    with np.load(copy / "model.npz") as arrays:
        index = json.loads(arrays["index"].tobytes()) | {"format_version": 99}
    np.savez(copy / "model.npz", index=np.frombuffer(json.dumps(index).encode(), np.uint8))
    with pytest.raises(InputError, match=r"model\.npz has format version 99.*Upgrade"):
        calframe.load(copy)
    (copy / "result.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match=r"result\.json has format version 99.*Upgrade"):
        calframe.load(copy)


def test_the_model_of_another_run_is_refused(copy, tmp_path):
    other = fit(y=Y / 2, estimator="ols").save(tmp_path / "other")
    shutil.copy(other / "model.npz", copy)
    with pytest.raises(InputError, match=r"model\.npz"):
        calframe.load(copy).predict(NEW)


def test_a_result_without_a_model_loads_but_does_not_predict():
    old = calframe.load(ROOT / "tests/stored/format_1")
    assert (old.theta["rate"], old.interval) == (1.413982217072995, {})
    assert pickle.loads(pickle.dumps(old)) == old
    with pytest.raises(InputError, match=r"no model\.npz"):
        old.predict(NEW)


def test_the_command_predicts_as_python_does(cli, result, saved, tmp_path):
    points, output = tmp_path / "points.csv", tmp_path / "found.csv"
    pd.DataFrame({"note": "a", "x": NEW}).to_csv(points, index=False)
    found = pd.read_csv(io.StringIO(cli("predict", saved, points).out))
    assert list(found) == ["x", "mean", "lower", "upper", "sd"]
    assert found.to_numpy().T[1:] == pytest.approx(bands(result.predict(NEW)))
    options = ("--target", "observation", "--level", 0.5)
    columns = cli("predict", saved, points, *options, "--json").json()["columns"]
    assert columns["upper"] == pytest.approx(result.predict(NEW, "observation", level=0.5).upper)
    assert cli("predict", saved, points, "-o", output)[:2] == (0, "")
    assert pd.read_csv(output).equals(found)
    assert "found.csv" in cli("predict", saved, points, "-o", output).error()


def test_the_command_keeps_the_rows_of_the_file(cli, saved, tmp_path):
    points = tmp_path / "points.csv"
    points.write_text("x,note\n0.5,a\n,b\n7,c\n")
    found = cli("predict", saved, points, "--json").json()
    assert [value is None for value in found["columns"]["mean"]] == [False, True, False]
    said = {warning["code"]: warning["message"] for warning in found["warnings"]}
    assert said.keys() == {"extrapolation", "dropped_rows"}
    assert "row 3" in said["extrapolation"]
    points.write_text("x,note\n,a\n7,b\n")
    assert "the first in row 2" in cli("predict", saved, points).err


def test_the_command_refuses_bad_points(cli, saved, tmp_path):
    points = tmp_path / "points.csv"
    assert "columns x" in cli("predict", saved).error()
    assert "points.csv" in cli("predict", saved, points).error()
    for text in ("z\n1\n", "x\nhigh\n", "x\n", "x\ninf\n"):
        points.write_text(text)
        assert "points.csv" in cli("predict", saved, points).error()


def test_validation_leaves_whole_settings_out(tmp_path):
    x = np.repeat(X[2::3], [1, 2, 3, 4, 3, 2, 1])
    y = linear_truth(x) + np.random.default_rng(0).normal(0, 0.05, len(x))
    field = table(zip(x.tolist(), y.tolist(), strict=True))
    record = calframe.validate(study(tmp_path, field=field, output_dir="out"), ["estimator=ols"])
    slopes, errors, reaches = [], {"simulator": [], "linear_regression": []}, []
    for setting in np.unique(x):
        u, v, held = x[x != setting], y[x != setting], y[x == setting]
        slopes.append(u @ v / (u @ u))
        errors["simulator"].append(held - slopes[-1] * setting)
        line = stats.linregress(u, v)
        errors["linear_regression"].append(held - line.intercept - line.slope * setting)
        spread = (1 + 1 / len(u)) * len(u) * u.var() + (setting - u.mean()) ** 2
        reaches += [stats.t.ppf(0.975, len(u) - 2) * line.stderr * np.sqrt(spread)] * len(held)
    assert (record["settings"], record["folds"]) == (7, 7)
    assert sorted(t["slope"] for t in record["fold_theta"]) == pytest.approx(sorted(slopes))
    scores = record["responses"]["force"]
    for name, own in errors.items():
        assert scores[name]["rmse"] ** 2 == pytest.approx(np.mean([e.mean() ** 2 for e in own]))
        assert scores[name]["rmse_rows"] ** 2 == pytest.approx(np.mean(np.concatenate(own) ** 2))
    assert scores["linear_regression"]["width"] == pytest.approx(2 * np.mean(reaches))
    inside = np.abs(np.concatenate(errors["linear_regression"])) <= reaches
    assert scores["linear_regression"]["coverage"] == pytest.approx(inside.mean())
    assert json.loads(next(tmp_path.rglob("validation.json")).read_text()) == record


@pytest.mark.parametrize("estimator", ["l2", "modified_ko", "bayes_ko"])
def test_validation_shows_that_a_discrepancy_helps(cli, tmp_path, estimator):
    reply = cli("validate", study(tmp_path), f"estimator={estimator}", "--folds", 3, "--json")
    scores = reply.json()["responses"]["force"]
    assert scores["calibrated"]["rmse"] < scores["simulator"]["rmse"] / 2
    assert scores["calibrated"]["coverage"] >= 0.8


def test_validation_says_whether_the_simulator_helps(cli, tmp_path):
    y = 3 * np.sin(45 * X) + Y - linear_truth(X)
    field = table(zip(X.tolist(), y.tolist(), strict=True))
    path = study(tmp_path, field=field, body="return theta[0] * np.sin(45 * x[:, 0])")
    assert "simulator helps" in cli("validate", path, "estimator=ols", "--folds", 3).out


def test_validation_refuses_too_few_folds_or_settings(cli, tmp_path):
    assert "at least 2" in cli("validate", study(tmp_path), "--folds", 1).error()
    few = study(tmp_path, field=table([(0, 0), (0.5, 1), (0.5, 1.1), (1, 2)]))
    assert "at least 4" in cli("validate", few).error()

"""Parameters with a value for each label, against R and SciPy's least squares."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter

import calframe

BOUNDS = {"top": {"bounds": (0.1, 100), "per": "batch"}, "half": (0.01, 50)}


def uptake(s, top, half):
    return top * s / (half + s)


def batches(count, seed=0):
    """A table with the batches b1, b2, …, in no order, and each one's `top`."""
    rng = np.random.default_rng([count, seed])
    tops, number = rng.uniform(4, 12, count), np.repeat(np.arange(count), 8)
    s = np.tile(np.geomspace(0.2, 8, 8), count)
    y = rng.normal(uptake(s, tops[number], 1.5), 0.1)
    table = pd.DataFrame({"s": s, "batch": [f"b{i + 1}" for i in number], "y": y, "i": number})
    return table.sample(frac=1, random_state=0), tops


TABLE, TOPS = batches(3)


def fit(table=TABLE, simulator=uptake, **keys):
    keys = {"parameters": BOUNDS, "estimator": "ols", **keys}
    return calframe.calibrate(simulator, table.drop(columns="i"), "y", **keys)


def by_scipy(table):
    count = table.i.max() + 1
    best = least_squares(
        lambda v: uptake(table.s, v[table.i], v[-1]) - table.y, np.full(count + 1, 3.0), xtol=1e-14
    )
    variance = 2 * best.cost / (len(table) - count - 1)
    return best.x, np.sqrt(variance * np.linalg.inv(best.jac.T @ best.jac).diagonal())


@pytest.mark.parametrize(
    ("local", "expected", "squares"),
    [
        (["Vm"], [208.630, 166.604, 0.057972], 2240.891),
        (["Vm", "K"], [212.684, 160.280, 0.064121, 0.047708], 2055.053),
    ],
)
def test_puromycin_matches_r(data_dir, local, expected, squares):
    parameters = {"Vm": {"bounds": (50, 400)}, "K": {"bounds": (0.001, 1)}}
    parameters |= {name: parameters[name] | {"per": "state"} for name in local}
    result = calframe.calibrate(
        lambda conc, Vm, K: Vm * conc / (K + conc),
        pd.read_csv(data_dir / "groups" / "puromycin.csv"),
        "rate",
        parameters=parameters,
        estimator="ols",
    )
    assert list(result.theta)[:2] == ["Vm[treated]", "Vm[untreated]"]
    assert list(result.theta.values()) == pytest.approx(expected, rel=1e-5)
    assert result.distance**2 == pytest.approx(squares, rel=1e-6)


@pytest.mark.parametrize("count", [3, 12])
def test_estimates_and_errors_are_those_of_the_stacked_residuals(count):
    table = batches(count)[0]
    result, (values, errors) = fit(table), by_scipy(table)
    assert list(result.theta) == [*(f"top[b{i + 1}]" for i in range(count)), "half"]
    assert list(result.theta.values()) == pytest.approx(values, rel=1e-6)
    assert list(result.standard_error.values()) == pytest.approx(errors, rel=0.01)
    assert not {warning["code"] for warning in result.warnings} - {"outliers"}


@pytest.mark.parametrize("estimator", ["l2", "ko", "bayes_ko"])
def test_every_estimator_takes_them(estimator):
    result, (values, errors) = fit(estimator=estimator), by_scipy(TABLE)
    assert np.all(np.abs(list(result.theta.values()) - values) < 3 * errors)


def test_the_function_gets_one_labels_rows_and_numbers():
    seen = set()

    def plain(x, theta):
        seen.add((x.shape[1], theta.shape))
        return uptake(x[:, 0], *theta)

    assert fit(simulator=plain).theta == pytest.approx(fit().theta)
    assert seen == {(1, (2,))}


def test_a_listed_column_goes_to_the_function_too():
    table = TABLE.assign(batch=10.0 * (TABLE.i + 1))

    def scaled(s, batch, top, half):
        return uptake(s, top * batch / 10, half)

    result = fit(table, scaled, inputs=["s", "batch"])
    assert result.theta["top[30]"] == pytest.approx(by_scipy(TABLE)[0][2] / 3, rel=1e-6)


def test_a_jacobian_serves_each_label():
    def slopes(s, top, half):
        return np.column_stack([s / (half + s), -top * s / (half + s) ** 2])

    result = fit(jacobian=slopes)
    assert list(result.theta.values()) == pytest.approx(by_scipy(TABLE)[0], rel=1e-6)
    assert result.diagnostics["jacobian_calls"] > 0


def test_formulas_take_one_labels_value_or_each():
    derived = {"ratio": "top[b1] / top[b2]", "slope": "top / half"}
    result = fit(derived=derived, constraints=[f"top <= {TOPS.max() - 1}"])
    theta = result.theta
    assert max(theta.values()) == pytest.approx(TOPS.max() - 1)
    assert list(result.derived) == ["ratio", "slope[b1]", "slope[b2]", "slope[b3]"]
    assert result.derived["ratio"]["value"] == pytest.approx(theta["top[b1]"] / theta["top[b2]"])
    with pytest.raises(calframe.InputError, match=r"top\[b4\]"):
        fit(derived={"ratio": "top[b4] / 2"})


def test_each_label_finds_its_own_basin():
    rng, x = np.random.default_rng(0), np.tile(np.linspace(0, 10, 60), 12)
    places, scan = rng.uniform(1, 9, 12), np.repeat(np.arange(12), 60)

    def peak(x, place, width):
        return np.exp(-(((x - place) / width) ** 2))

    result = calframe.calibrate(
        peak,
        {"x": x, "scan": scan},
        rng.normal(peak(x, places[scan], 0.3), 0.02),
        parameters={"place": {"bounds": (0, 10), "per": "scan"}, "width": (0.05, 10)},
        estimator="ols",
    )
    assert list(result.theta.values()) == pytest.approx([*places, 0.3], abs=0.02)


def test_a_simulator_with_memory_gets_each_label_as_a_series():
    def tank(rain, k, gain):
        return lfilter([k * gain], [1, k - 1], rain)

    rng = np.random.default_rng(0)
    rain = rng.exponential(3, (2, 50))
    y = rng.normal([tank(rain[0], 0.1, 0.6), tank(rain[1], 0.3, 0.6)], 0.02)
    table = {"rain": rain.ravel(), "site": np.repeat(["east", "west"], 50)}
    parameters = {"k": {"bounds": (0.01, 0.9), "per": "site"}, "gain": (0, 2)}
    result = calframe.calibrate(tank, table, y.ravel(), parameters=parameters)
    assert list(result.theta.values()) == pytest.approx([0.1, 0.3, 0.6], abs=0.005)
    band = result.predict({"rain": rain[1], "site": ["west"] * 50}, "simulator")
    assert band.mean == pytest.approx(tank(rain[1], 0.3, 0.6), abs=0.02)


@pytest.fixture
def study(tmp_path):
    for name, rows in TABLE.groupby("batch"):
        rows[["s", "y"]].to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "model.py").write_text("def uptake(s, top, half): return top * s / (half + s)")
    (path := tmp_path / "study.yaml").write_text(
        "data: {path: 'b*.csv', response: y}\ninputs: {s: }\nestimator: ols\n"
        "simulator: {function: 'model.py:uptake'}\nconstraints: [top > half]\n"
        f"output_dir: '{tmp_path / 'out'}'\n"
        "parameters: {top: {bounds: [0.1, 100], per: file}, half: [0.01, 50]}"
    )
    return path


def test_a_study_of_several_files_is_saved_drawn_and_predicts(study, cli):
    result, values = calframe.run(study), by_scipy(TABLE)[0]
    assert result.theta["top[b2]"] == pytest.approx(values[1], rel=1e-6)
    assert "top[b2]" in (result.folder / "report.html").read_text("utf-8")
    (points := study.with_name("points.csv")).write_text("s,file\n3,b2\n3,B3\n")
    expected = uptake(3, values[1:3], values[3])
    for _ in "with the function", "and then from the stored table":
        band = calframe.load(result.folder).predict
        reply = cli("predict", str(result.folder), str(points), "--target", "simulator", "--json")
        assert reply.json()["columns"]["mean"] == pytest.approx(expected, rel=1e-4)
        study.with_name("model.py").unlink(missing_ok=True)
    with pytest.raises(calframe.InputError, match="b4"):
        band({"s": [3], "file": ["b4"]})


def test_validation_keeps_some_rows_of_every_label(study):
    scores = calframe.validate(study, ["data.group=file"], folds=4)["responses"]["y"]
    assert scores["calibrated"]["rmse"] < 0.2


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"parameters": BOUNDS | {"half": {"bounds": (1, 2), "per": "lot"}}}, "half.per is 'lot'"),
        ({"parameters": BOUNDS | {"half": {"levels": [1, 2], "per": "batch"}}}, "`per` and `lev"),
        ({"design": {"runs": 30}}, "top goes by labels, which cannot be served with a budget"),
    ],
)
def test_what_cannot_be_served_is_refused(keys, complaint):
    with pytest.raises(calframe.InputError, match=complaint):
        fit(**keys)


def test_an_override_adds_a_key_to_bare_bounds(study):
    result = calframe.run(study, ["parameters.half.per=file", "report=false"])
    assert list(result.theta)[3:] == ["half[b1]", "half[b2]", "half[b3]"]

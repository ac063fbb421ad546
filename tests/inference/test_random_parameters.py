"""Parameters that vary between groups, against lme4 and the closed form of a balanced design."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import calframe
import populations
from populations import PARAMETERS, calibrate, subjects

TABLE = subjects(12, 0)


@pytest.fixture(scope="module")
def result():
    return calibrate(TABLE, derived={"half_life": "log(2) / fall", "ratio": "rise / fall"})


def test_the_orange_trees_match_lme4(data_dir):
    result = calframe.calibrate(
        lambda age, Asym, xmid, scal: Asym / (1 + np.exp((xmid - age) / scal)),
        pd.read_csv(data_dir / "groups" / "orange.csv"),
        "circumference",
        parameters={
            "Asym": {"bounds": (10, 1000), "random": "Tree"},
            "xmid": (0, 3000),
            "scal": (10, 2000),
        },
        estimator="ols",
    )
    found = [*result.theta.values(), result.random["Asym"]["sd"], result.diagnostics["noise"]["sd"]]
    assert found == pytest.approx([192.053, 727.905, 348.072, 31.646, 7.843], rel=1e-4)
    assert list(result.standard_error.values()) == pytest.approx([15.6, 34.4, 26.3], abs=0.05)
    assert result.diagnostics["population"]["log_likelihood"] == pytest.approx(-131.5719, abs=1e-4)


def test_theophylline_matches_lme4(data_dir):
    def concentration(Time, Dose, ke, ka, Cl):
        return Dose * ke * ka * (np.exp(-ke * Time) - np.exp(-ka * Time)) / (Cl * (ka - ke))

    result = calframe.calibrate(
        concentration,
        pd.read_csv(data_dir / "groups" / "theoph.csv"),
        "conc",
        parameters={
            "ke": {"bounds": (0.005, 5), "scale": "log"},
            "ka": {"bounds": (0.01, 30), "scale": "log", "random": "Subject"},
            "Cl": {"bounds": (0.001, 1), "scale": "log", "random": "Subject"},
        },
        estimator="ols",
    )
    found = [*np.log(list(result.theta.values())), *(r["sd"] for r in result.random.values())]
    assert found == pytest.approx([-2.466, 0.482, -3.230, 0.656, 0.168], abs=0.01)
    assert result.standard_error["ka"] / result.theta["ka"] == pytest.approx(0.2, abs=0.01)
    assert result.diagnostics["population"]["log_likelihood"] == pytest.approx(-176.992, abs=0.02)
    assert result.simulator_calls <= 15_000


@pytest.mark.parametrize("spread", [2.0, 0.0])
def test_a_balanced_design_has_the_closed_form(spread):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(8, 5))
    y += 50 + spread * rng.normal(size=(8, 1)) - (not spread) * 0.9 * y.mean(axis=1, keepdims=True)
    result = calframe.calibrate(
        lambda t, level: level + 0 * t,
        {"t": np.tile(np.arange(5.0), 8), "lot": np.repeat(list("abcdefgh"), 5)},
        y.ravel(),
        parameters={"level": {"bounds": (0, 100), "random": "lot"}},
        estimator="ols",
    )
    within, means = y.var(axis=1, ddof=1).mean(), y.mean(axis=1)
    between = max(means.var() - within / 5, 0)
    shrunk = y.mean() + (means - y.mean()) * between / (between + within / 5)
    random = result.random["level"]
    assert result.theta["level"] == pytest.approx(y.mean(), rel=1e-7)
    assert random["sd"] == pytest.approx(between**0.5, rel=1e-3)
    assert list(random["values"].values()) == pytest.approx(shrunk, rel=1e-4)
    assert (random["interval"][0] == 0) == (spread == 0)
    if spread:
        exact = stats.ttest_1samp(means, 0).confidence_interval()
        assert result.interval["level"] == pytest.approx(exact, rel=1e-4)


def test_the_truth_lies_within_the_errors(result):
    for name, truth in populations.TRUTH.items():
        assert result.theta[name] == pytest.approx(truth, abs=3 * result.standard_error[name])
    low, high = result.derived["ratio"]["interval"]
    assert low < 15 < high
    assert result.warnings == []


def test_l2_allows_for_a_misfit_that_least_squares_warns_of():
    table = TABLE.assign(y=TABLE.y + 0.8 * np.sin(2 * np.log(TABLE.t)))
    default, plain = calibrate(table, estimator=None), calibrate(table)
    assert (default.theta, default.warnings) == (plain.theta, [])
    assert "Make another parameter random" in plain.warnings[0]["message"]


def test_neither_units_nor_the_order_of_rows_matter(result):
    size = PARAMETERS["size"] | {"bounds": (1e3, 1e10)}
    other = calibrate(TABLE.assign(y=1e6 * TABLE.y)[::-1], parameters=PARAMETERS | {"size": size})
    assert other.theta == pytest.approx(result.theta | {"size": 1e6 * result.theta["size"]}, 1e-3)


def test_a_new_group_has_the_wider_band(result, tmp_path):
    loaded = calframe.load(result.save(tmp_path / "kept"), simulator=populations.uptake)
    band = loaded.predict({"t": [12, 12], "subject": [3, "another"]})
    own = {name: result.random[name]["values"]["3"] for name in result.random}
    assert band.mean == pytest.approx(
        [populations.uptake(12, **values) for values in (result.theta | own, result.theta)]
    )
    assert np.log(band.upper / band.lower)[1] > 2 * 1.96 * result.random["size"]["sd"]
    assert loaded.predict({"t": [12], "subject": np.array([3.0])}).mean == band.mean[:1]
    assert band.sd[1] > 3 * band.sd[0]
    assert loaded.predict([12]).upper == pytest.approx(band.upper[1:])
    assert "groups" in loaded.figures()


def test_a_parameter_may_go_by_another_label_beside_them():
    table = TABLE.assign(arm=np.where(TABLE.subject % 2, "treated", "control"))
    table["y"] *= np.where(table.subject % 2, np.exp(-0.1 * table.t), 1)
    fall = {"bounds": PARAMETERS["fall"], "per": "arm"}
    noise = {"name": "proportional", "floor": "estimate"}
    theta = calibrate(table, parameters=PARAMETERS | {"fall": fall}, noise=noise).theta
    assert [theta["fall[control]"], theta["fall[treated]"]] == pytest.approx([0.1, 0.2], rel=0.1)


def test_a_simulator_with_memory_gets_each_group_whole():
    def tank(rain, k, gain):
        return lfilter([k * gain], [1, k - 1], rain)

    rng = np.random.default_rng(0)
    rain, gains = rng.exponential(3, (6, 30)), rng.normal(0.6, 0.1, 6)
    y = rng.normal([tank(each, 0.2, gain) for each, gain in zip(rain, gains, strict=True)], 0.02)
    result = calframe.calibrate(
        tank,
        {"rain": rain.ravel(), "site": np.repeat(np.arange(6), 30)},
        y.ravel(),
        parameters={"k": (0.01, 0.9), "gain": {"bounds": (0, 2), "random": "site"}},
        estimator="ols",
    )
    assert list(result.random["gain"]["values"].values()) == pytest.approx(gains, abs=0.005)
    band = result.predict({"rain": rain[0]})
    assert band.mean == pytest.approx(tank(rain[0], **result.theta))


def test_a_study_is_shown_predicted_and_validated(cli, tmp_path):
    subjects(6, 0).to_csv(tmp_path / "data.csv", index=False)
    (points := tmp_path / "points.csv").write_text("t,subject\n4,2\n4,9\n")
    (study := tmp_path / "study.yaml").write_text(
        "data: {path: data.csv, response: y}\ninputs: {t: }\nestimator: ols\n"
        "simulator: {function: 'populations:uptake'}\noutput_dir: out\nparameters: "
        "{rise: [0.1, 10], fall: [0.01, 1], size: {bounds: [1, 50], random: subject}}"
    )
    assert "size is the population's value" in cli("run", str(study)).out
    (folder,) = (path.parent for path in tmp_path.rglob("report.html"))
    known, new = cli("predict", str(folder), str(points), "--json").json()["columns"]["sd"]
    assert new > 2 * known
    for command in "compare", "sensitivity":
        assert "cannot serve `random`" in cli(command, str(study)).err
    validated = calframe.validate(study, folds=3)
    assert validated["left_out"] == "groups"
    assert validated["responses"]["y"]["calibrated"]["coverage"] > 0.8


@pytest.mark.parametrize(
    ("table", "keys", "complaint"),
    [
        (TABLE[TABLE.subject < 2], {}, "at least 3 groups, and 'subject' has 2"),
        (TABLE.drop(columns="subject"), {}, "rise.random is 'subject', which is no column"),
        (TABLE, {"estimator": "bayes_ko"}, "the estimator 'bayes_ko'. Use estimator=l2 or ols"),
        (TABLE, {"estimator": "l2", "domain": "box"}, "a norm, a domain or rho"),
        (TABLE, {"noise": "student"}, "noise=student"),
    ],
)
def test_what_cannot_be_served_is_refused(table, keys, complaint):
    with pytest.raises(calframe.InputError, match=complaint):
        calibrate(table, **keys)


@pytest.mark.parametrize("estimator", ["ols", "l2"])
def test_pooled_groups_are_noticed(estimator):
    pooled = {"rise": (0.01, 100), "fall": (0.001, 5), "size": (0.1, 1000)}
    keys = {"parameters": pooled, "group": "subject", "estimator": estimator, "noise": "normal"}
    differing, alike = (calibrate(subjects(12, 0, {"size": sd}), **keys) for sd in (0.2, 0))
    assert "give size `per: subject`; or `random: subject`" in str(differing.to_dict())
    assert "per: subject" not in str(alike.to_dict())

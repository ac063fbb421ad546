"""Measurements that are only limits, against R's survreg and likelihoods that SciPy maximises."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import calframe

T = np.linspace(0, 6, 40)
BOUNDS = {"a": (1, 100), "k": (0.05, 5)}


def decay(t, a, k):
    return a * np.exp(-k * t)


MEAN = decay(T, 20, 0.6)
_RNG = np.random.default_rng(5)
# The whole measurements, and their distribution at a mean and a size.
CASES = {
    "normal": (_RNG.normal(MEAN, 1), stats.norm),
    "student": (MEAN + _RNG.standard_t(4, 40), lambda m, s: stats.t(4, m, s)),
    "lognormal": (MEAN * _RNG.lognormal(0, 0.3, 40), lambda m, s: stats.lognorm(s, scale=m)),
    "proportional": (MEAN * _RNG.normal(1, 0.15, 40), lambda m, s: stats.norm(m, s * m)),
}
Y = CASES["normal"][0]
SIDES = np.where(Y < 2, -1, np.where(Y > 16, 1, 0))
CELLS = ["<2" if value < 2 else ">16" if value > 16 else repr(value) for value in Y.tolist()]


def fit(y=CELLS, x=T, **keys):
    return calframe.calibrate(decay, x, y, parameters=BOUNDS, **{"estimator": "ols", **keys})


def test_the_motorettes_match_survreg(data_dir):
    motors = pd.read_csv(data_dir / "censored" / "motors.csv")
    result = calframe.calibrate(
        lambda temp, b0, b1: b0 + b1 * 1000 / (temp + 273.2),
        motors[["temp"]],
        np.log10(motors.time),
        censored=1 - motors.cens,
        parameters={"b0": (-30, 30), "b1": (0, 20)},
        estimator="ols",
    )
    assert list(result.theta.values()) == pytest.approx([-6.019250, 4.311247], rel=1e-5)
    assert list(result.standard_error.values()) == pytest.approx([0.94679, 0.43667], rel=2e-5)
    assert result.diagnostics["noise"]["sd"] == pytest.approx(0.259183, rel=1e-5)
    (quality,) = result.diagnostics["fit"].values()
    assert quality["log_likelihood"] == pytest.approx(-12.965455, rel=1e-6)


@pytest.mark.parametrize("noise", CASES)
def test_the_estimate_maximises_the_likelihood_with_limits(noise):
    whole, family = CASES[noise]
    y, sides = np.clip(whole, 2, 16), np.sign(whole - np.clip(whole, 2, 16))

    def deviance(v):
        each = family(decay(T, *v[:2]), np.exp(v[2]))
        return -np.choose(
            sides.astype(int) + 1, [each.logcdf(y), each.logpdf(y), each.logsf(y)]
        ).sum()

    best = minimize(deviance, [20, 0.6, -1], method="Nelder-Mead", tol=1e-10)
    result = fit(y, censored=sides, noise=noise)
    assert list(result.theta.values()) == pytest.approx(best.x[:2], rel=1e-3)


@pytest.mark.parametrize(("cell", "most"), [("<3", 2), ("≤3", 3)])
def test_a_limit_on_counts_may_leave_itself_out(cell, most):
    counts = np.random.default_rng(0).poisson(MEAN)
    low = counts <= most

    def deviance(v):
        each = stats.poisson(decay(T, *v))
        return -np.where(low, each.logcdf(most), each.logpmf(counts)).sum()

    best = minimize(deviance, [20, 0.6], method="Nelder-Mead", tol=1e-10)
    result = fit(np.where(low, cell, counts.astype(str)), noise="poisson")
    assert list(result.theta.values()) == pytest.approx(best.x, rel=1e-3)


@pytest.mark.parametrize("estimator", ["l2", "ko", "bayes_ko"])
def test_every_estimator_takes_limits(estimator):
    result = fit(estimator=estimator)
    assert result.interval["k"][0] < 0.6 < result.interval["k"][1]
    assert "only limits" in " ".join(result.diagnostics["data_notes"])


def test_cells_flags_and_files_agree(cli, tmp_path):
    expected = fit(np.clip(Y, 2, 16), censored=SIDES).theta
    table = pd.DataFrame({"t": T, "y": CELLS, "limit": np.clip(Y, 2, 16), "flag": SIDES})
    assert fit().theta == fit("y", table).theta == fit("limit", table, censored="flag").theta
    assert fit().theta == expected
    table.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "model.py").write_text(
        "import numpy as np\ndef decay(t, a, k): return a * np.exp(-k * t)"
    )
    (study := tmp_path / "study.yaml").write_text(
        "data: {path: data.csv, response: y}\ninputs: {t: }\nestimator: ols\n"
        "simulator: {function: 'model.py:decay'}\nparameters: {a: [1, 100], k: [0.05, 5]}"
    )
    assert calframe.run(study).theta == pytest.approx(expected)
    flagged = calframe.run(study, ["data.response=limit", "data.censored=flag"])
    assert flagged.theta == pytest.approx(expected)
    assert "cannot serve limits" in cli("validate", str(study)).err


def test_init_takes_a_column_with_limits_for_the_response(cli, tmp_path):
    pd.DataFrame({"t": T, "y": CELLS}).to_csv(tmp_path / "data.csv", index=False)
    assert cli("init", str(tmp_path / "data.csv")).code == 0
    assert "response: y" in next(tmp_path.rglob("study.yaml")).read_text().replace("'", "")


def test_a_saved_result_keeps_and_draws_its_limits(tmp_path):
    loaded = calframe.load(fit().save(tmp_path / "kept"), simulator=decay)
    drawn = {
        line.get_marker(): len(line.get_xdata()) for line in loaded.figures()["fit"].axes[0].lines
    }
    assert (drawn["v"], drawn["^"]) == (np.sum(SIDES < 0), np.sum(SIDES > 0))


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"noise": "correlated"}, "its rows are correlated"),
        ({"noise_sd": 0}, "need a noise of some size"),
        ({"censored": np.ones(40)}, "contradicts the sign"),
        ({"censored": np.full(40, 3)}, "must be -1"),
        ({"y": ["<1"] * 40}, "every row is only a limit"),
    ],
)
def test_what_cannot_be_served_is_refused(keys, complaint):
    with pytest.raises(calframe.InputError, match=complaint):
        fit(**keys)


def test_the_default_finds_an_unequal_spread_beside_limits():
    y = CASES["lognormal"][0]
    result = fit(np.maximum(y, 1), censored=-1 * (y < 1), estimator="l2")
    assert result.diagnostics["noise"]["name"] in ("lognormal", "proportional")
    assert fit(estimator="l2").diagnostics["noise"]["name"] == "normal"

"""Noise models, against R's nlme and against likelihoods that SciPy maximises."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import calframe
import calframe_noise
import noisy
from calframe.testing import check_noise_model

ROOT = Path(__file__).resolve().parents[2]
X = np.linspace(0, 2, 40)
BOUNDS = {"a": (10, 60), "k": (0.2, 4)}
COVARIANCE = 0.25 * 0.7 ** np.abs(np.subtract.outer(range(40), range(40)))


def decay(x, a, k):
    return a * np.exp(-k * x)


MEAN = decay(X, 30, 1.3)
_RNG = np.random.default_rng(14)
# The noise, measurements that have it, and their log-likelihood at a mean and a size.
CASES = {
    "student": (
        "student",
        MEAN + 0.3 * _RNG.standard_t(4, 40),
        lambda y, m, s: stats.t.logpdf(y, 4, m, s),
    ),
    "lognormal": (
        "lognormal",
        MEAN * _RNG.lognormal(0, 0.1, 40),
        lambda y, m, s: stats.lognorm.logpdf(y, s, scale=m),
    ),
    "poisson": ("poisson", _RNG.poisson(MEAN), lambda y, m, s: stats.poisson.logpmf(y, m)),
    "binomial": (
        {"name": "binomial", "trials": 100},
        _RNG.binomial(100, MEAN / 100),
        lambda y, m, s: stats.binom.logpmf(y, 100, m / 100),
    ),
    "known": (
        {"name": "known", "covariance": COVARIANCE},
        _RNG.multivariate_normal(MEAN, COVARIANCE),
        lambda y, m, s: stats.multivariate_normal.logpdf(y, m, COVARIANCE),
    ),
    "proportional": (
        "proportional",
        MEAN * _RNG.normal(1, 0.05, 40),
        lambda y, m, s: stats.norm.logpdf(y, m, s * m),
    ),
}


def fit(y, noise, x=X, **keys):
    keys = {"estimator": "ols", "parameters": BOUNDS} | keys
    return calframe.calibrate(decay, x, y, noise=noise, **keys)


def values(mapping):
    return np.array(list(mapping.values()))


def maximum(case):
    _, y, density = CASES[case]
    return minimize(
        lambda t: -np.sum(density(y, decay(X, *t[:2]), np.exp(t[2]))),
        [30, 1.3, -2],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-10},
    ).x[:2]


@pytest.fixture(scope="module")
def published(data_dir):
    folder = data_dir / "noise_models"
    tables = {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}
    return tables, json.loads((folder / "reference.json").read_text())


@pytest.mark.parametrize("name", ["lake_huron", "ovary"])
def test_correlated_noise_matches_nlme(name, published):
    def huron(year, a, b):
        return a + b * (year - 1920)

    def ovary(Time, a, b, c):
        return a + b * np.sin(2 * np.pi * Time) + c * np.cos(2 * np.pi * Time)

    function, response, keys = {
        "lake_huron": (huron, "level", {"parameters": {"a": (500, 700), "b": (-1, 1)}}),
        "ovary": (
            ovary,
            "follicles",
            {"parameters": dict.fromkeys("abc", (-30, 30)), "group": "Mare"},
        ),
    }[name]
    table, expected = published[0][name], published[1][name]["ar1_REML"]
    result = calframe.calibrate(
        function, table, response, estimator="ols", noise="correlated", **keys
    )
    assert values(result.theta) == pytest.approx(values(expected["coef"]), rel=1e-4)
    assert values(result.standard_error) == pytest.approx(values(expected["se"]), rel=1e-4)
    assert result.diagnostics["noise"]["correlation"] == pytest.approx(expected["phi"], rel=1e-4)
    assert result.warnings == []


def test_students_noise_matches_the_stack_loss_fit(published):
    result = calframe.calibrate(
        lambda x, t: t[0] + x @ t[1:],
        published[0]["stackloss"],
        "stack.loss",
        parameters=dict.fromkeys("abcd", (-100, 100)),
        estimator="ols",
        noise="student",
    )
    expected = published[1]["stackloss"]["student4_ML"]
    assert values(result.theta) == pytest.approx(expected["coef"], rel=1e-4)
    likelihood = result.diagnostics["fit"]["stack.loss"]["log_likelihood"]
    assert likelihood == pytest.approx(expected["loglik"], abs=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_least_squares_becomes_maximum_likelihood(case):
    result = fit(CASES[case][1], CASES[case][0])
    # The restricted size of proportional noise moves its mean a little.
    assert values(result.theta) == pytest.approx(
        maximum(case), rel=1e-5 if case != "proportional" else 1e-3
    )


@pytest.mark.parametrize(
    ("case", "keys"),
    [
        *((case, {"estimator": "l2"}) for case in CASES),
        *((case, {"estimator": "ko"}) for case in ("known", "poisson")),
        ("student", {"estimator": "bayes_ko"}),
        ("binomial", {"estimator": {"name": "bayes_ko", "discrepancy": "none"}}),
        ("known", {"design": {"runs": 40, "per_run": "curve"}}),
        ("lognormal", {"estimator": "l2", "design": {"runs": 40, "per_run": "curve"}}),
    ],
)
def test_every_estimator_is_near_the_likelihood_if_the_simulator_is_right(case, keys):
    result, plain = fit(CASES[case][1], CASES[case][0], **keys), fit(CASES[case][1], CASES[case][0])
    errors = values(plain.standard_error)
    assert np.all(np.abs(values(result.theta) - maximum(case)) < 1.5 * errors)
    assert np.all(np.abs(np.log(values(result.standard_error) / errors)) < np.log(3))


def test_neither_units_nor_the_order_of_rows_matter():
    y, order = CASES["known"][1], np.random.default_rng(0).permutation(40)
    noise = {"name": "correlated", "along": "x"}
    first = fit(y, noise)
    other = fit(
        1e6 * y[order], noise, 1e-3 * X[order], parameters={"a": (1e7, 6e7), "k": (200, 4e3)}
    )
    assert values(other.interval) == pytest.approx(
        values(first.interval) * [[1e6], [1e3]], rel=1e-4
    )
    shuffled = {"name": "known", "covariance": COVARIANCE[np.ix_(order, order)]}
    assert values(fit(y[order], shuffled, X[order]).theta) == pytest.approx(
        maximum("known"), rel=1e-5
    )


def test_each_response_has_its_own_noise():
    result = calframe.calibrate(
        lambda x, a, k, b, c: np.column_stack([decay(x, a, k), decay(x, b, c)]),
        {"x": X, "count": CASES["poisson"][1], "mass": CASES["lognormal"][1]},
        ["count", "mass"],
        parameters=BOUNDS | {"b": (10, 60), "c": (0.2, 4)},
        noise={"count": "poisson", "mass": "lognormal"},
        estimator="ols",
    )
    expected = [*maximum("poisson"), *maximum("lognormal")]
    assert values(result.theta) == pytest.approx(expected, rel=1e-4)
    assert result.diagnostics["noise"]["responses"]["count"]["name"] == "poisson"


def test_the_band_of_a_new_measurement_has_the_noises_shape(tmp_path):
    x = np.linspace(0, 2, 2000)
    y = decay(x, 30, 1.3) * np.random.default_rng(0).lognormal(0, 0.5, 2000)
    result = fit(y, "lognormal", x)
    for own in (result, calframe.load(result.save(tmp_path))):
        band = own.predict([1.0], "observation")
        expected = decay(1, 30, 1.3) * np.exp([-0.98, 0.98])
        assert np.r_[band.lower, band.upper] == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("estimator", ["l2", "ols"])
@pytest.mark.parametrize("case", ["correlated", "outliers", "proportional"])
def test_the_right_model_covers(case, estimator):
    own = noisy.CASES[case]
    assert own.repeat(range(10), estimator=estimator, noise=own.noise)[0].mean() >= 0.8


def spoiled(y, value):
    return np.where(np.arange(40) == 6, value, y)


def test_what_cannot_be_served_is_refused():
    counts, y = CASES["poisson"][1], CASES["known"][1]
    indefinite = COVARIANCE - np.diag(spoiled(0, 0.2))
    for measured, noise, keys, said in [
        (spoiled(y, 0), "lognormal", {}, "row 7.*positive"),
        (spoiled(counts, 2.5), "poisson", {}, "row 7.*whole number"),
        (spoiled(counts, -1), "poisson", {}, "row 7.*whole number"),
        (spoiled(counts, 101), CASES["binomial"][0], {}, "row 7.*trials"),
        (y, {"name": "known", "covariance": indefinite}, {}, r"row \d.*positive definite"),
        (y, {"name": "known", "covariance": np.eye(39)}, {}, "row 40"),
        (y, {"name": "correlated", "along": "time"}, {}, "'time'.*Choose from: x"),
        (y, {"name": "student", "priors": {"size": "halfnorm"}}, {}, "size"),
        (counts, "poisson", {"noise_sd": 1}, "noise=poisson.*noise_sd"),
        (y, "correlated", {"estimator": {"name": "l2", "anchored": False}}, "Correlated noise"),
        (counts, CASES["binomial"][0], {"parameters": BOUNDS | {"a": (0, 1)}}, "expected count"),
    ]:
        with pytest.raises(calframe.InputError, match=said):
            fit(measured, noise, **keys)


@pytest.mark.parametrize("form", ["bare", "frame", "npy"])
def test_a_covariance_is_read_from_a_file(form, tmp_path):
    path = tmp_path / ("c.npy" if form == "npy" else "c.csv")
    if form == "frame":
        pd.DataFrame(COVARIANCE).to_csv(path, index=False)
    else:
        (np.save if form == "npy" else np.savetxt)(path, COVARIANCE)
    result = fit(CASES["known"][1], {"name": "known", "covariance": str(path)})
    assert values(result.theta) == pytest.approx(maximum("known"), rel=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        calframe_noise.ProportionalNoise(floor="estimate"),
        calframe_noise.LognormalNoise(),
        calframe_noise.StudentNoise(),
        calframe_noise.CorrelatedNoise(),
        calframe_noise.PoissonNoise(),
        calframe_noise.BinomialNoise(trials=40),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_built_in_models_keep_the_contract(model):
    assert check_noise_model(model) is None


def test_the_checker_finds_a_density_that_is_not_normalised():
    class Halved(calframe.NoiseModel):
        def log_density(self, data, mean, values):
            return -np.abs(data.y - mean) / 3 - np.log(12)

    with pytest.raises(AssertionError, match="sums to one"):
        check_noise_model(Halved())


def test_the_manuals_laplace_noise_finds_the_median(tmp_path):
    page = (ROOT / "docs" / "noise.md").read_text("utf-8")
    (tmp_path / "laplace.py").write_text(re.findall(r"```python\n(.*?)```", page, re.S)[-1])
    y = np.random.default_rng(0).laplace(5, 1, 41)
    result = calframe.calibrate(
        lambda x, t: t[0] + 0 * x[:, 0],
        np.arange(41),
        y,
        parameters={"level": (0, 10)},
        plugins=[tmp_path / "laplace.py"],
        noise="laplace",
        estimator="ols",
    )
    assert result.theta["level"] == pytest.approx(np.median(y), abs=5e-3)
    assert result.standard_error["level"] == pytest.approx(41**-0.5, rel=0.5)

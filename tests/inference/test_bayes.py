"""bayes_ko against quadrature of the same posterior, published figures and ArviZ."""

import numpy as np
import pytest
from scipy import stats

import calframe
from bayes_problems import (
    bayarri,
    cdf,
    cells,
    log_likelihood,
    matern,
    quadrature,
    two_modes,
    uniformity,
)
from calframe import FittedSurrogate, InputError, Surrogate
from command_line import EXAMPLES, warnings
from problems import linear

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")

GRID = cells(-1.5, 1.5)
ESS = 2000
# The 99.9% point of Kolmogorov's distance for that many independent draws.
DISTANCE = 1.95 / ESS**0.5


def data(x):
    noise = np.random.default_rng(3).normal(0, 0.1, len(x))
    return x, two_modes(x[:, None], [0.9]) + 0.15 * np.cos(4 * x) + noise


X, Y = data(np.linspace(0, 1, 10))


def sample(x=X, y=Y, t=(-1.5, 1.5), simulator=two_modes, options=None, **settings):
    estimator = {"name": "bayes_ko", "ess": ESS, **(options or {})}
    return calframe.calibrate(simulator, x, y, parameters={"t": t}, estimator=estimator, **settings)


def draws(result, name="t"):
    return result.to_arviz().posterior[name].values.ravel()


def errors(x, y, grid=GRID):
    return y - np.array([two_modes(x[:, None], [t]) for t in grid])


def assert_follows(result, grid, density):
    exact = cdf(grid, density)
    assert "not_converged" not in warnings(result.to_dict())
    assert stats.kstest(draws(result), exact).statistic < DISTANCE
    assert exact(result.theta["t"]) == pytest.approx(0.5, abs=DISTANCE)
    assert exact(result.interval["t"]) == pytest.approx([0.025, 0.975], abs=0.02)


@pytest.mark.parametrize("size", [10, 32])
def test_both_modes_get_their_mass(size):
    x, y = data(np.linspace(0, 1, size))
    result, density = sample(x, y), quadrature(x, errors(x, y))
    negative = cdf(GRID, density)(0)
    assert 0.1 < negative < 0.9
    assert_follows(result, GRID, density)
    modes = {m["theta"]["t"] < 0: m["probability"] for m in result.diagnostics["sampler"]["modes"]}
    assert modes == pytest.approx({True: negative, False: 1 - negative}, abs=DISTANCE)
    assert "several_minima" in warnings(result.to_dict())


@pytest.mark.parametrize(
    ("x", "model"),
    [
        (X, {"trend": "constant"}),
        (X, {"trend": "linear"}),
        (np.linspace(0, 1, 26), {"trend": "linear", "noise_sd": 0.1}),
        (X, {"noise_sd": 0.05 + 0.2 * X}),
        (np.repeat(X[:8], [1, 2, 3, 4, 4, 3, 2, 1]), {}),
        (X, {"priors": {"scale": stats.gamma(9), "ratio": stats.lognorm(0.3, scale=5)}}),
    ],
    ids=["constant", "linear", "known noise", "noise by row", "replicates", "priors"],
)
def test_each_model_matches_quadrature(x, model):
    x, y = data(x)
    options = {key: value for key, value in model.items() if key != "noise_sd"}
    result = sample(x, y, options=options, noise_sd=model.get("noise_sd", "estimate"))
    assert_follows(result, GRID, quadrature(x, errors(x, y), **model))


def test_a_prior_on_theta_weighs_the_modes():
    prior = {"name": "norm", "loc": -0.5, "scale": 0.7}
    result = sample(t={"bounds": (-1.5, 1.5), "prior": prior})
    assert_follows(result, GRID, quadrature(X, errors(X, Y)) * stats.norm.pdf(GRID, -0.5, 0.7))


@pytest.mark.parametrize("prior", [None, stats.gamma(3)], ids=["default", "gamma"])
def test_a_log_scale_changes_the_default_prior_only(prior):
    grid = cells(0.1, 6, 3000)
    result = sample(
        y=X,
        t={"bounds": (0.1, 6), "scale": "log", "prior": prior},
        simulator=linear,
        options={"discrepancy": "none"},
        noise_sd=2,
    )
    likelihood = stats.norm.pdf(grid, 1, 2 / np.linalg.norm(X))
    assert_follows(result, grid, likelihood * (prior.pdf(grid) if prior else 1 / grid))


def test_exact_data_leave_all_misfit_to_the_discrepancy():
    x = X[::2]
    y = two_modes(x[:, None], [0.9]) + 0.3 * np.cos(9 * x)
    result = sample(x, y, options={"kernel": {"family": "matern", "phi": 2}}, noise_sd=0)
    logs = log_likelihood(errors(x, y), matern(x, 2 * np.ptp(x)), np.empty((5, 0)), known=False)
    assert_follows(result, GRID, np.exp(logs))


@pytest.mark.parametrize("size", [10, 32])
def test_levels_get_their_mass(size):
    x, y = data(np.linspace(0, 1, size))
    levels = [-0.9, 0, 0.8, 0.9, 1]
    density = quadrature(x, errors(x, y, levels))
    found = draws(sample(x, y, t={"levels": levels}))
    shares = [np.mean(found == level) for level in levels]
    assert shares == pytest.approx(density / density.sum(), abs=DISTANCE)


class Unsure(Surrogate, FittedSurrogate):
    """The simulator itself, with a covariance that is larger for positive θ."""

    def fit(self, data, rng):
        return self

    def mean(self, x):
        return two_modes(x, [x[:, 1]])

    def covariance(self, x):
        sd = 0.1 * np.exp(1.5 * x[:, 1])
        return np.outer(sd, sd) * np.exp(-20 * (x[:, :1] - x[:, 0]) ** 2)


def test_the_emulators_covariance_is_in_the_likelihood():
    emulator, logs = Unsure(), []
    for t in GRID:
        points = np.column_stack([X, np.full(10, t)])
        covariance = emulator.covariance(points) + 0.01 * np.eye(10)
        logs.append(stats.multivariate_normal.logpdf(Y, emulator.mean(points), covariance))
    result = sample(
        options={"discrepancy": "none"}, noise_sd=0.1, surrogate=emulator, design={"runs": 10}
    )
    assert_follows(result, GRID, np.exp(logs))


def test_a_good_emulator_gives_the_posterior_of_the_simulator():
    result = sample(noise_sd=0.1, design={"runs": 70})
    assert_follows(result, GRID, quadrature(X, errors(X, Y), noise_sd=0.1))


def test_the_noise_has_its_closed_form_posterior():
    y = 3 * X + Y / 5
    result = sample(y=y, t=(-20, 20), simulator=linear, options={"discrepancy": "none"})
    slope = X @ y / (X @ X)
    squares = np.sum((y - slope * X) ** 2)
    student = stats.t(9, slope, np.sqrt(squares / 9 / (X @ X)))
    assert stats.kstest(draws(result), student.cdf).statistic < DISTANCE
    scaled = squares / draws(result, "noise_sd") ** 2
    assert stats.kstest(scaled, stats.chi2(9).cdf).statistic < DISTANCE


def test_the_truth_ranks_uniformly_among_the_draws():
    for name, (counts, p) in uniformity(20).items():
        assert p > 0.002, (name, counts)


@pytest.mark.filterwarnings(r"ignore:\[extrapolation")
def test_bayarris_example_without_a_discrepancy(data_dir):
    result, rmse = bayarri(data_dir, discrepancy="none", ess=8000)
    # By quadrature; Gu (2023) prints 2.935 (2.194, 3.933) from a sample.
    assert result.theta["rate"] == pytest.approx(2.934, abs=0.02)
    assert result.interval["rate"] == pytest.approx([2.224, 3.946], abs=0.06)
    assert rmse == pytest.approx(0.250, abs=0.005)


@pytest.mark.filterwarnings(r"ignore:\[extrapolation")
def test_bayarris_example_with_a_discrepancy_predicts_as_well_as_published(data_dir):
    assert bayarri(data_dir)[1] <= 0.151


@pytest.mark.parametrize("size", [10, 32])
def test_diagnostics_are_those_of_arviz(size):
    import arviz

    result = sample(*data(np.linspace(0, 1, size)), options={"chains": 3, "ess": 500})
    exported, found = result.to_arviz(), result.diagnostics
    assert exported.posterior["t"].shape == (3, found["sampler"]["draws"])
    assert result.theta["t"] == np.median(exported.posterior["t"])
    bulk, tail = (arviz.ess(exported, method=method) for method in ("bulk", "tail"))
    r_hat = arviz.rhat(exported)
    assert found["ess_bulk"]["t"] == pytest.approx(float(bulk["t"]), rel=0.01)
    assert found["ess_tail"]["t"] == pytest.approx(float(tail["t"]), rel=0.01)
    assert found["r_hat"]["t"] == pytest.approx(float(r_hat["t"]), abs=1e-6)
    assert found["ess_bulk"]["t"] >= 500
    for name, own in found["sampler"]["settings"].items():
        assert own["r_hat"] == pytest.approx(float(r_hat[name]), abs=1e-6)
        assert own["r_hat"] < 1.01


def test_only_a_sampler_exports_draws():
    result = calframe.calibrate(linear, X, Y, parameters={"t": (-2, 2)}, estimator="ols")
    with pytest.raises(InputError, match="bayes_ko"):
        result.to_arviz()


@pytest.mark.parametrize("size", [10, 32])
def test_too_few_draws_are_said_not_to_have_converged(size):
    result = sample(*data(np.linspace(0, 1, size)), options={"max_draws": 40})
    assert "max_draws" in warnings(result.to_dict())["not_converged"]
    assert result.diagnostics["sampler"]["draws"] <= 40


def test_the_spot_weld_converges_with_the_defaults(cli, data_dir, monkeypatch):
    monkeypatch.setenv("CALFRAME_DATA", str(data_dir))
    study = EXAMPLES / "spotweld/study.yaml"
    result = cli("run", study, "estimator=bayes_ko", "report=false", "--json").json()
    assert result["diagnostics"]["r_hat"]["tuning"] < 1.01
    assert result["diagnostics"]["ess_bulk"]["tuning"] >= 1000
    # RobustCalibration's median is 4.65 and kohgpjax's 4.32, each with most of the range.
    low, high = result["interval"]["tuning"]
    assert low < 4.32 < 4.65 < high
    noise = result["diagnostics"]["sampler"]["settings"]["noise_sd"]["median"]
    assert noise == pytest.approx(0.2006**0.5, rel=0.05)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"name": "lognormal"}, "lognorm'"),
        ({"name": "norm", "loc": 50, "scale": 1}, "no mass inside the bounds"),
        ({"name": "uniform", "loc": 2, "scale": 1}, "no mass inside the bounds"),
        ({"name": "norm", "sd": 1}, "'sd'"),
        ({"name": "norm", "scale": -1}, "positive scale"),
        ({"name": "norm", "loc": [0, 1]}, "numbers"),
        ({"name": "gamma"}, "takes numbers for a"),
        ({"name": "poisson", "mu": 1}, "poisson"),
        (3, "must name"),
    ],
)
def test_impossible_priors_are_refused(prior, message):
    with pytest.raises(InputError, match=message):
        sample(t={"bounds": (-1.5, 1.5), "prior": prior})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"scales": "expon"}}, "'scale'"),
        ({"priors": {"ratio": {"name": "uniform", "loc": -2}}}, "no mass"),
        ({"priors": {"ratio": "expon"}, "discrepancy": "none"}, "not a setting"),
        ({"trend": "quadratic"}, "linear"),
        ({"chains": 1}, "chains"),
    ],
)
def test_impossible_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        sample(options=options)


def test_other_estimators_say_that_they_ignore_a_prior():
    with_prior, without = (
        calframe.calibrate(linear, X, Y, parameters={"t": {"bounds": (-2, 2), "prior": prior}})
        for prior in ("norm", None)
    )
    assert with_prior.theta == without.theta
    assert "bayes_ko" in warnings(with_prior.to_dict())["unused_prior"]
    assert "unused_prior" not in warnings(without.to_dict())


def test_the_seed_alone_decides_the_draws():
    x, y = data(np.repeat(X, 2))
    order, options = np.random.default_rng(0).permutation(20), {"ess": 100}
    first = draws(sample(x, y, options=options, seed=1))
    assert np.array_equal(first, draws(sample(x[order], y[order], options=options, seed=1)))
    assert not np.array_equal(first, draws(sample(x, y, options=options, seed=2)))


def test_data_that_the_simulator_fits_exactly():
    result = sample(X, 3 * X, (0, 6), linear, {"ess": 100, "max_draws": 200})
    assert result.interval["t"] == pytest.approx([3, 3], abs=1e-6)


@pytest.mark.parametrize("prior", [stats.Normal(mu=1, sigma=1), stats.gamma], ids=["new", "bare"])
def test_other_scipy_objects_work_as_priors_or_are_refused(prior):
    try:
        sample(t={"bounds": (-1.5, 1.5), "prior": prior}, options={"ess": 100})
    except InputError as error:
        assert "parameters.t.prior" in str(error)

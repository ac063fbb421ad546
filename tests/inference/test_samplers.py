"""Samplers on published and on hard posteriors, those of plugins, and chains from any estimator."""

import logging

import numpy as np
import pytest
from scipy import stats

import calframe
import problems
from bayes_problems import against, cdf, cells, cosines, epidemic, lynx_and_hare
from calframe import InputError, testing
from calframe._base.loading import load_file
from calframe_samplers import AdaptiveSampler, NautilusSampler
from calframe_samplers._flow import Flow
from command_line import EXAMPLES
from noisy import codes

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")

X = np.linspace(0, 1, 12)
Y = 3 * X + np.random.default_rng(0).normal(0, 0.1, 12)


def fit(simulator=problems.linear, **options):
    estimator = {"name": "bayes_ko", **options}
    return calframe.calibrate(simulator, X, Y, parameters={"t": (2, 6)}, estimator=estimator)


@pytest.mark.parametrize(
    ("problem", "name"), [(lynx_and_hare, "lynx_hare"), (epidemic, "sbibm_sir")]
)
def test_published_posteriors_in_few_calls(data_dir, problem, name):
    result = problem(data_dir)
    assert max(against(result, data_dir / name / "reference.json")) < 0.1
    assert result.simulator_calls <= 20_000


def test_ten_parameters_beside_a_discrepancy():
    result = cosines(10, size=60)
    assert not codes(result) and result.simulator_calls < 60_000
    errors = [
        (result.theta[f"t{k}"] - 1 / k) / result.standard_error[f"t{k}"] for k in range(1, 11)
    ]
    assert np.max(np.abs(errors)) < 3.5


def test_a_thin_curved_valley_gets_its_whole_length():
    """One precise measurement of a + sin(4b)/2 + c². Given b and c, a is normal."""

    def simulator(x, t):
        return [t[0] + np.sin(4 * t[1]) / 2 + t[2] ** 2]

    result = calframe.calibrate(
        simulator,
        None,
        [0.6],
        noise_sd=0.001,
        parameters={"a": (0, 1), "b": (0, 2), "c": (-1, 1)},
        estimator={"name": "bayes_ko", "discrepancy": "none"},
    )
    b, c = cells(0, 2, 600), cells(-1, 1, 600)
    inside = np.abs(0.6 - np.sin(4 * b[:, None]) / 2 - c**2 - 0.5) < 0.5
    draws = result.to_arviz().posterior
    assert "not_converged" not in codes(result)
    for name, grid, mass in ("b", b, inside.sum(axis=1)), ("c", c, inside.sum(axis=0)):
        assert stats.kstest(draws[name].values.ravel(), cdf(grid, mass)).statistic < 0.06


def test_a_flow_draws_from_the_density_that_it_reports():
    rng, ends = np.random.default_rng(0), np.array([[0, -np.inf], [1, np.inf]])
    first = rng.beta(0.5, 2, 2000)
    points = np.c_[first, rng.normal(np.sin(5 * first), 0.3)]
    flow = Flow(points, ends, 1, rng)
    flow.train(points, np.ones(2000), 100, rng)
    u, v = cells(0, 1, 400), cells(-6, 6, 200)
    density = np.exp(flow.log_density(np.dstack(np.meshgrid(u, v)).reshape(-1, 2))).reshape(
        200, 400
    )
    assert density.mean() * 12 == pytest.approx(1, abs=0.01)
    for drawn, grid, axis in zip(flow.sample(4000, rng).T, (u, v), (0, 1), strict=True):
        assert stats.kstest(drawn, cdf(grid, density.sum(axis=axis))).pvalue > 0.001


def test_an_exact_response_beside_a_noisy_one():
    def simulator(x, t):
        return np.c_[t[0] * np.exp(-x[:, 0]), t[0] + t[1] * x[:, 0]]

    result = calframe.calibrate(
        simulator,
        X,
        np.c_[2 * np.exp(-X), 2 + Y],
        noise_sd=[0, 0.1],
        parameters={"a": (1, 3), "slope": (2, 6)},
        estimator="bayes_ko",
    )
    assert "not_converged" not in codes(result)
    assert result.interval["a"] == pytest.approx([2, 2], abs=2e-3)
    assert result.theta["slope"] == pytest.approx(X @ Y / (X @ X), abs=0.01)
    assert result.standard_error["slope"] == pytest.approx(0.1 / np.linalg.norm(X), rel=0.1)


def test_ctrl_c_keeps_the_draws_so_far_and_progress_tells_the_time_left(caplog):
    calls = []

    def simulator(x, theta):
        calls.append(1)
        if len(calls) == 12_000:
            raise KeyboardInterrupt
        return problems.linear(x, theta)

    with caplog.at_level(logging.INFO, "calframe"):
        result = fit(simulator, discrepancy="none", ess=12_000, chains=2)
    assert "interrupted" in str(result.warnings) and "not_converged" in codes(result)
    assert result.theta["t"] == pytest.approx(X @ Y / (X @ X), abs=0.01)
    assert "s left" in caplog.text


def test_every_sampler_keeps_the_contract():
    emcee = load_file(EXAMPLES / "bayesian_plugins" / "plugins.py").Emcee
    for sampler in AdaptiveSampler(), emcee(), NautilusSampler(live_points=200, networks=0):
        assert testing.check_sampler(sampler) is None


def test_draws_of_any_sampler_are_judged_and_give_the_noise():
    slope = X @ Y / (X @ X)
    squares = np.sum((Y - slope * X) ** 2)

    class Exact(calframe.Sampler):
        def __init__(self, shift=0.0, shape=(4, 500, 1)):
            self.shift, self.shape = shift, shape

        def sample(self, density, rng):
            values = stats.t(11, slope, np.sqrt(squares / 11 / (X @ X))).rvs((2000, 1), rng)
            values[:500] += self.shift
            return density.parameters.to_unit(values).reshape(self.shape)

    result = fit(discrepancy="none", sampler=Exact())
    noise = result.to_arviz().posterior["noise_sd"].values.ravel()
    assert not codes(result) and stats.kstest(squares / noise**2, stats.chi2(11).cdf).pvalue > 0.001
    assert "not_converged" in codes(fit(discrepancy="none", sampler=Exact(shift=0.1)))
    with pytest.raises(InputError, match=r"Exact gave draws of shape \(2000, 1\)"):
        fit(discrepancy="none", sampler=Exact(shape=(2000, 1)))


def test_any_estimators_chains_get_r_hat_traces_and_arviz():
    draws = np.random.default_rng(0).normal(3, 0.1, (4, 500))

    class Own(calframe.Estimator):
        def estimate(self, problem):
            return calframe.Estimate(theta={"t": 3.0}, distance=0.0, chains={"t": draws})

    result = calframe.calibrate(problems.linear, X, Y, parameters={"t": (2, 6)}, estimator=Own())
    assert result.diagnostics["r_hat"]["t"] < 1.01 and "traces" in result.figures()
    assert result.interval["t"] == pytest.approx([2.804, 3.196], abs=0.02)
    assert np.array_equal(result.to_arviz().posterior["t"], draws)


def test_l2_exports_draws_of_the_best_fit():
    result = calframe.calibrate(**problems.experiment("decay", 0))
    draws = result.to_arviz().posterior
    for name, (low, high) in result.interval.items():
        assert np.mean((low < draws[name]) & (draws[name] < high)) == pytest.approx(0.95, abs=0.03)
    assert "pairs" in result.figures() and "traces" not in result.figures()

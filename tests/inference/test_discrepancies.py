"""Each discrepancy against RobustCalibration, quadrature, and θ*; and those of plugins."""

import json
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import calframe
import problems
from bayes_problems import bayarri, cdf, cells, log_likelihood, matern
from calframe import InputError, Kernel, Sampler, testing
from calframe_discrepancies import GaussianProcess, NoDiscrepancy, OrthogonalProcess, ScaledProcess
from command_line import EXAMPLES

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing", r"ignore:\[extrapolation")

X = np.linspace(0, 1, 12)
Y = 4 * X + X * np.sin(5 * X) + np.random.default_rng(0).normal(0, 0.1, 12)


def fit(x=X, y=Y, name="bayes_ko", **options):
    estimator = {"name": name, **options}
    return calframe.calibrate(problems.linear, x, y, parameters={"t": (2, 6)}, estimator=estimator)


@pytest.fixture(scope="module")
def sgasp(data_dir):
    x, y = np.loadtxt(data_dir / "sgasp" / "linear.csv", delimiter=",", skiprows=1).T
    reference = json.loads((data_dir / "sgasp" / "reference.json").read_text())
    return x, y, reference, reference["own_grid_integration_not_third_party"]


NAMES = {"gp": "GaSP", "scaled": "S-GaSP", "orthogonal": "orthogonal"}


@pytest.mark.parametrize("name", NAMES)
def test_the_likelihood_is_robust_calibrations(sgasp, name):
    x, y, _, reference = sgasp
    h = np.log([2 / 2**0.5, 0.05**-0.5])

    class Looking(Sampler):
        def sample(self, density, rng):
            raise StopAsyncIteration(density(np.append((3.5 - 2) / 4, h)[None])[0])

    # Priors that are flat in the logarithms leave the likelihood, with δ's variance as the unit.
    flat = stats.loguniform(1e-3, 1e3)
    with pytest.raises(StopAsyncIteration) as seen:
        fit(x, y, discrepancy=name, sampler=Looking(), priors={"scale": flat, "ratio": flat})
    value = seen.value.args[0] + 2 * np.log(np.log(1e6))
    assert -value == pytest.approx(reference[NAMES[name]]["neg_profile_loglik"], rel=1e-6)


@pytest.mark.parametrize("name", ["gp", "scaled"])
def test_the_maximum_is_robust_calibrations(sgasp, name):
    x, y, reference, _ = sgasp
    discrepancy = {"name": name, "kernel": {"family": "matern"}}
    result, expected = fit(x, y, "ko", discrepancy=discrepancy), reference[NAMES[name]]["mle"]
    assert result.theta["t"] == pytest.approx(expected["param_est"][0], rel=1e-6)
    found = result.diagnostics["discrepancy"]
    assert found["log_likelihood"] == pytest.approx(expected["opt_value"], rel=1e-7)
    assert found["ratio"] ** -2 == pytest.approx(expected["param_est"][2], rel=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_the_posterior_is_that_of_quadrature(sgasp, name):
    x, y, _, reference = sgasp
    result = fit(x, y, discrepancy={"name": name, "prior": "robust"}, ess=4000)
    draws = result.to_arviz().posterior["t"].values
    shares = [np.mean(draws < end) for end in reference[NAMES[name]]["theta_quantiles"]]
    expected = np.array([0.025, 0.5, 0.975])
    assert np.all(np.abs(shares - expected) < 3.5 * np.sqrt(expected * (1 - expected) / 4000))


def test_the_scaled_process_predicts_bayarris_example(data_dir):
    assert bayarri(data_dir, discrepancy="scaled")[1] <= 0.14


@pytest.mark.parametrize("estimator", ["ko", "bayes_ko"])
def test_the_orthogonal_process_keeps_to_the_waves_best_basin(estimator):
    own = {"name": estimator, "discrepancy": "orthogonal"}
    result = calframe.calibrate(**problems.experiment("wave_random", 0), estimator=own)
    ((low, high),) = result.interval.values()
    assert -0.2 < low < -0.178925 < high < -0.16


@pytest.mark.parametrize("name", ["scaled", "orthogonal"])
def test_predictions_are_those_of_the_conditioned_kernel(name):
    result = fit(name="ko", discrepancy=name, kernel={"family": "matern", "phi": 1.5})
    ratio, new = result.diagnostics["discrepancy"]["ratio"], np.array([0.33, 0.9])
    nodes, weights = np.polynomial.legendre.leggauss(200)
    every = np.r_[X, new, (nodes + 1) / 2]
    k = matern(every, 1.5)
    if name == "scaled":
        nugget = 12 / np.sqrt(12 * 1.5 * 2**0.5 * ratio**2)
        k = k - k[:, :12] @ np.linalg.solve(k[:12, :12] + nugget * np.eye(12), k[:12])
    else:
        sums = np.r_[np.zeros(14), weights * every[14:]]
        k = k - np.outer(k @ sums, k @ sums) / (sums @ k @ sums)
    t = result.theta["t"]
    expected = t * new + k[12:14, :12] @ np.linalg.solve(
        k[:12, :12] + np.eye(12) / ratio**2, Y - t * X
    )
    for own in result, pickle.loads(pickle.dumps(result)):
        assert own.predict(new).mean == pytest.approx(expected, abs=1e-5)


@dataclass(frozen=True, kw_only=True)
class Brownian(Kernel):
    def __call__(self, a, b):
        return 0.1 + np.minimum(a, b.T)


def test_a_users_kernel_is_called_or_refused():
    result, grid = (
        fit(kernel=Brownian(phi=1), priors={"ratio": stats.uniform(2.999, 0.002)}),
        cells(2, 6),
    )
    covariance = 9 * (0.1 + np.minimum.outer(X, X)) + np.eye(12)
    logs = log_likelihood(Y - np.outer(grid, X), covariance, np.empty((12, 0)), known=False)
    assert cdf(grid, np.exp(logs))(result.interval["t"]) == pytest.approx([0.025, 0.975], abs=0.02)
    with pytest.raises(InputError, match="subclass of Kernel"):
        pickle.loads(pickle.dumps(result)).predict([0.5])
    with pytest.raises(InputError, match="never call Brownian"):
        fit(name="modified_ko", kernel=Brownian(phi=1))
    surrogate = {"name": "kernel", "kernel": Brownian()}
    with pytest.raises(InputError, match="never call Brownian"):
        calframe.calibrate(
            problems.linear, X, Y, parameters={"t": (2, 6)}, field_surrogate=surrogate
        )


def test_a_kernels_own_correlation_is_honoured():
    @dataclass(frozen=True, kw_only=True)
    class Disguised(Kernel):
        def correlation(self, squared):
            return Kernel(family="matern").correlation(squared)

    own, plain = (fit(name="ko", kernel=k).theta for k in (Disguised(), Kernel(family="matern")))
    assert own == pytest.approx(plain, rel=1e-5)


def test_a_plugins_discrepancy_is_used_and_stored(tmp_path):
    study = EXAMPLES / "bayesian_plugins" / "study.yaml"
    result = calframe.run(study, [f"output_dir={tmp_path}", "report=false"])
    assert "roughness" in result.diagnostics["sampler"]["settings"]
    # Only a periodic process carries the cycle beyond the data.
    for own in result, calframe.load(result.folder):
        assert own.predict([5.25, 5.75]).mean == pytest.approx([11, 11], abs=0.3)


@pytest.mark.parametrize("kind", [GaussianProcess, NoDiscrepancy, OrthogonalProcess, ScaledProcess])
def test_the_built_in_ones_keep_the_contract(kind):
    assert testing.check_discrepancy(kind()) is None


def test_the_contract_refuses_what_is_no_covariance():
    class Negative(calframe.Discrepancy):
        def covariance(self, data, a, b, values):
            return np.abs(a - b.T)

    with pytest.raises(AssertionError, match="negative variance"):
        testing.check_discrepancy(Negative())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"discrepancy": "scald"}, "Did you mean 'scaled'"),
        ({"discrepancy": {"name": "gp", "priors": 1}}, "estimator.discrepancy key"),
        ({"discrepancy": ScaledProcess(), "kernel": Kernel()}, "Remove estimator.kernel"),
        ({"sampler": "nuts"}, "Unknown estimator.sampler"),
    ],
)
def test_a_wrong_choice_is_refused_before_any_run(options, words):
    with pytest.raises(InputError, match=words):
        calframe.calibrate(
            lambda x, t: 1 / 0,
            X,
            Y,
            parameters={"t": (2, 6)},
            estimator={"name": "bayes_ko", **options},
            design={"runs": 20},
        )

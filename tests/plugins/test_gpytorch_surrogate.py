"""The GPyTorch surrogate against closed forms and plain NumPy."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares, minimize
from scipy.stats import multivariate_normal, qmc

from calframe import ComputationError, InputError, Kernel, Observations
from calframe.testing import check_surrogate
from calframe_gpytorch import GPyTorchSurrogate

pytestmark = pytest.mark.filterwarnings("error")

MEANS = ["zero", "constant", "linear"]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(60)


def fit(x, y, noise_sd=0.0, seed=0, **options):
    data = Observations.pool(x, y, noise_sd)
    return GPyTorchSurrogate(**options).fit(data, np.random.default_rng(seed))


def design(size, dimension=2, seed=0):
    x = qmc.LatinHypercube(dimension, rng=seed).random(size)
    return x[np.argsort(x[:, 0])]


def surface(x):
    return 3 + np.sin(5 * x[:, 0]) + x[:, 0] * np.cos(3 * x[:, -1])


def correlation(a, b, nu, phi):
    difference = a[:, None] - b[None]
    if nu is None:
        return np.exp(-np.sum(np.asarray(phi) * difference**2, axis=-1))
    z = 2 * np.sqrt(nu) * np.linalg.norm(np.asarray(phi) * difference, axis=-1)
    return {0.5: 1, 1.5: 1 + z, 2.5: 1 + z + z**2 / 3}[nu] * np.exp(-z)


def kriging(x, y, new, nu, phi, mean, noise=0.0):
    """The mean and the covariance over the process variance, from the bordered system."""
    terms = {"zero": 0, "constant": 1, "linear": 1 + x.shape[1]}[mean]
    old_basis, new_basis = (np.c_[np.ones(len(p)), p][:, :terms] for p in (x, new))
    matrix = correlation(x, x, nu, phi) + noise * np.eye(len(x))
    system = np.block([[matrix, old_basis], [old_basis.T, np.zeros((terms, terms))]])
    right = np.c_[correlation(new, x, nu, phi), new_basis]
    weights = np.linalg.solve(system, right.T)
    return y @ weights[: len(x)], correlation(new, new, nu, phi) - right @ weights


def kernel_of(nu, phi="estimate"):
    return Kernel(family="gaussian" if nu is None else "matern", nu=nu, phi=phi)


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.parametrize(
    ("nu", "phi", "size"), [(2.5, 1.0, 800), (2.5, 1.0, 801), (None, 150, 801)]
)
def test_stays_exact_where_gpytorch_would_turn_iterative(nu, phi, size, mean):
    x, new = design(size), design(200, seed=1)
    fitted = fit(x, surface(x), kernel=kernel_of(nu, phi), mean=mean)
    expected = kriging(x, surface(x), new, nu, phi, mean)[0]
    assert_allclose(fitted.mean(new), expected, rtol=0, atol=1e-6)
    assert fitted.describe()["jitter"] == 0


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.parametrize("nu", [None, 0.5, 1.5, 2.5])
@pytest.mark.parametrize("noisy", [False, True])
def test_mean_covariance_and_leave_one_out(nu, mean, noisy):
    x, new, phi = 2 * design(15) + 1, 2 * design(6, seed=1) + 1, (3.0, 0.7)
    y, sd = surface(x), noisy * np.linspace(0.05, 0.3, 15)
    fitted = fit(x, y, sd, kernel=kernel_of(nu, phi), mean=mean)
    variance = fitted.describe()["variance"]
    noise = sd**2 / variance
    expected, covariance = kriging(x, y, new, nu, phi, mean, noise)
    assert_allclose(fitted.mean(new), expected, atol=1e-9)
    assert_allclose(fitted.covariance(new) / variance, covariance, atol=1e-9)
    left_out = [
        y[row] - kriging(x[~row], y[~row], x[row], nu, phi, mean, noise[~row])[0]
        for row in np.eye(15, dtype=bool)
    ]
    assert_allclose(fitted.leave_one_out(), np.ravel(left_out), atol=1e-8)
    assert fitted.smoothness == (nu or np.inf)


@pytest.mark.parametrize("noise_sd", ["estimate", 0.2])
def test_maximises_the_likelihood_of_the_unpooled_rows(noise_sd):
    x = np.repeat(design(15, 1), np.arange(15) % 3 + 1, axis=0)
    y = surface(x) + np.random.default_rng(0).normal(0, 0.2, len(x))

    def loss(point):
        phi, variance, sd = np.exp(point[:3])
        sd = sd if noise_sd == "estimate" else noise_sd
        matrix = variance * correlation(x, x, None, phi) + sd**2 * np.eye(len(x))
        return -multivariate_normal.logpdf(y - point[3], cov=matrix)

    start = [1.0, 0.0, np.log(0.2), 3.0]
    expected = np.exp(minimize(loss, start, bounds=[(-4, 5)] * 4, tol=1e-13).x[:3])
    report = fit(x, y, noise_sd).describe()
    found = [*report["kernel"]["phi"], report["variance"], report["noise_sd"]]
    assert_allclose(found, expected, rtol=2e-3)


def test_linear_problem_projection():
    x, t = np.linspace(0, 1, 41), (NODES + 1) / 2
    fitted = fit(x, 4 * x + x * np.sin(5 * x))
    expected = 4 + 3 * (-23 * np.cos(5) + 10 * np.sin(5) - 2) / 125
    assert 1.5 * (WEIGHTS * t) @ fitted.mean(t[:, None]) == pytest.approx(expected, abs=1e-6)


def test_decay_problem_through_an_emulator():
    t = NODES + 1
    reality = 2 * np.exp(-1.3 * t) + 0.15 * np.sin(6 * t)

    def project(model):
        def residuals(theta):
            return np.sqrt(WEIGHTS) * (reality - model(np.c_[t, np.tile(theta, (len(t), 1))]))

        return least_squares(residuals, [2.0, 1.5], jac="3-point", diff_step=1e-4).x

    def decay(points):
        return points[:, 1] * np.exp(-points[:, 2] * points[:, 0])

    errors = []
    for seed in range(5):
        runs = qmc.scale(design(120, 3, seed), [0, 0.5, 0.2], [2, 4, 3])
        errors.append(np.abs(project(fit(runs, decay(runs)).mean) - project(decay)).max())
    assert np.median(errors) <= 5e-3


def test_estimated_noise_vanishes_on_smooth_data():
    x = design(30, 1)
    assert fit(x, surface(x), "estimate").describe()["noise_sd"] < 1e-5


def test_rough_exact_data_are_still_interpolated():
    x = np.linspace(0, 1, 120)[:, None]
    y = np.abs(x[:, 0] - 0.33)
    assert_allclose(fit(x, y).mean(x), y, atol=1e-4)


def test_noise_is_recovered_from_more_points_than_the_restarts_use():
    x = design(320, 1)
    y = surface(x) + np.random.default_rng(0).normal(0, 0.1, len(x))
    assert fit(x, y, "estimate").describe()["noise_sd"] == pytest.approx(0.1, rel=0.15)


def test_jitter_is_tiny_and_reported():
    x = np.linspace(0, 1, 60)[:, None]
    fitted = fit(x, surface(x), kernel=Kernel(phi=4.0))
    assert 0 < fitted.describe()["jitter"] < 1e-13
    assert_allclose(fitted.mean(x), surface(x), atol=1e-6)


@pytest.mark.parametrize("noise", [0.0, 0.05, "estimate"])
def test_units_do_not_matter(noise):
    x, new = design(25), design(9, seed=1)
    y = surface(x) + (noise != 0) * np.random.default_rng(0).normal(0, 0.05, len(x))
    scale, shift = np.array([1e-11, 1.0]), np.array([0.0, 1e3])
    other = fit(x * scale + shift, y * 1e-6, noise if noise == "estimate" else noise * 1e-6)
    assert_allclose(other.mean(new * scale + shift) * 1e6, fit(x, y, noise).mean(new), atol=1e-4)


def test_same_seed_same_result_and_the_fit_can_be_saved():
    x, new = design(20), design(5000, seed=1)
    first, second = (fit(x, surface(x), seed=3) for _ in range(2))
    assert_array_equal(pickle.loads(pickle.dumps(first)).mean(new), second.mean(new))
    assert json.loads(json.dumps(first.describe())) == second.describe()
    assert_allclose(first.mean(new)[-3:], first.mean(new[-3:]), atol=1e-8)


@pytest.mark.parametrize("mean", MEANS)
def test_a_constant_input_is_ignored(mean):
    x, new = design(8, 1), design(5, 1, seed=1)
    options = {"mean": mean, "kernel": kernel_of(1.5)}
    padded = fit(np.c_[x, np.full(8, 7.0)], surface(x), **options)
    expected = fit(x, surface(x), **options).mean(new)
    assert_allclose(padded.mean(np.c_[new, np.full(5, 7.0)]), expected, atol=1e-6)


@pytest.mark.parametrize("noise", [0.0, 0.1, "estimate"])
@pytest.mark.parametrize("level", [0.0, 2.5])
def test_constant_response(level, noise):
    fitted = fit(design(8), np.full(8, level), noise)
    assert_allclose(fitted.mean(design(5, seed=1)), level, atol=1e-12)
    assert_allclose(fitted.leave_one_out(), 0, atol=1e-12)
    assert np.isfinite(fitted.covariance(design(5))).all()


def test_failed_factorisations_roll_back(monkeypatch):
    x = design(12, 1)
    fit(x, surface(x))
    torch = sys.modules["torch"]
    factorise, remaining = torch.linalg.cholesky, 9

    def fail_later(matrix):
        nonlocal remaining
        remaining -= 1
        if remaining < 0:
            raise torch.linalg.LinAlgError("not positive definite")
        return factorise(matrix)

    monkeypatch.setattr(torch.linalg, "cholesky", fail_later)
    assert_allclose(fit(x, surface(x)).mean(x), surface(x), atol=1e-4)
    assert remaining < 0
    with pytest.raises(ComputationError, match="any starting point"):
        fit(x, surface(x))


def test_meets_the_surrogate_contract():
    check_surrogate(GPyTorchSurrogate())


def test_refusals():
    x = design(6)
    with pytest.raises(InputError, match="surrogate=kernel"):
        GPyTorchSurrogate(kernel=kernel_of(3.5))
    with pytest.raises(InputError, match="mean must be"):
        GPyTorchSurrogate(mean="cubic")
    with pytest.raises(InputError, match="at least 3"):
        fit(x[:2], surface(x[:2]))
    with pytest.raises(InputError, match="3 values for 2 inputs"):
        fit(x, surface(x), kernel=Kernel(phi=(1.0, 2.0, 3.0)))
    with pytest.raises(InputError, match="one column per input"):
        fit(x, surface(x)).mean(x[:, :1])
    for device in ("cuda:99", "abacus", "meta"):
        with pytest.raises(InputError, match="not available"):
            fit(x, surface(x), device=device)


def test_torch_loads_late_and_keeps_its_settings():
    script = """
import sys, warnings
import numpy as np
from calframe import Observations
from calframe_gpytorch import calframe_surrogates
surrogate = calframe_surrogates()["gpytorch"]()
assert "torch" not in sys.modules and "gpytorch" not in sys.modules
import torch
def state():
    return (torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(),
            torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), warnings.filters[:])
with torch.no_grad():
    before = state()
    x = np.linspace(0, 1, 9)
    surrogate.fit(Observations.pool(x, np.sin(4 * x)), np.random.default_rng(0))
    assert state() == before
from gpytorch import settings
assert settings.max_cholesky_size.value() == 800 and settings.fast_computations.solves.on()
assert settings.min_fixed_noise.value(torch.float64) > 0
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")

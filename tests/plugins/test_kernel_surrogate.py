"""Kernels and the kernel surrogate against mpmath, scikit-learn and brute force."""

import mpmath
import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

from calframe import InputError, Kernel, Observations, cholesky
from calframe_gpytorch import GPyTorchSurrogate
from calframe_kernel import KernelSurrogate
from calframe_kernel._criteria import Correlations, LeaveOneOut, ProfileLikelihood
from calframe_kernel._data import ScaledData

RNG = np.random.default_rng(0)
X, NEW = RNG.random((30, 2)), RNG.random((6, 2))
Y = np.sin(4 * X[:, 0]) + X[:, 1] ** 2
NOISY = Y + RNG.normal(0, 0.05, 30)
MATERN = Kernel(family="matern", nu=1.5, phi=2.0)


def fit(x=X, y=Y, noise_sd=0.0, **options):
    return KernelSurrogate(**options).fit(Observations.pool(x, y, noise_sd), RNG)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1, 1.5, 2.5, 7.2, 200])
def test_matern_is_the_papers(nu):
    def exact(squared):
        z = 2 * mpmath.sqrt(nu * squared)
        return z**nu * mpmath.besselk(nu, z) / (mpmath.gamma(nu) * mpmath.mpf(2) ** (nu - 1))

    kernel, r = Kernel(family="matern", nu=nu, phi=1.3), np.array([1e-3, 0.4, 2.0])
    squared = (1.3 * r) ** 2
    np.testing.assert_allclose(kernel([0], r)[0], [float(exact(s)) for s in squared], rtol=1e-11)
    assert kernel.slope(squared)[1] == pytest.approx(float(mpmath.diff(exact, squared[1])), 1e-9)
    assert kernel([3], [3]) == 1


def test_jitter_is_added_only_when_needed():
    assert cholesky(MATERN(X, X))[1] == 0
    x = np.linspace(0, 1, 40)
    assert 0 < cholesky(Kernel(phi=1)(x, x))[1] < 1e-13


def test_fixed_kernel_agrees_with_scikit_learn():
    fitted = fit(y=NOISY, noise_sd=0.05, kernel=MATERN, mean="zero")
    variance = ConstantKernel(fitted.describe()["variance"])
    other = GaussianProcessRegressor(
        variance * Matern(1 / (2 * np.sqrt(2)), nu=1.5), alpha=0.05**2, optimizer=None
    )
    mean, covariance = other.fit(X, NOISY).predict(NEW, return_cov=True)
    np.testing.assert_allclose(fitted.mean(NEW), mean, atol=1e-10)
    np.testing.assert_allclose(fitted.covariance(NEW), covariance, atol=1e-10)


def test_pooled_likelihood_has_the_maximum_of_the_unpooled_rows():
    x = np.repeat(X, 2, axis=0)
    y = np.repeat(Y, 2) + np.random.default_rng(1).normal(0, 0.05, 60)
    other = GaussianProcessRegressor(ConstantKernel() * RBF([0.5, 1]) + WhiteKernel(0.01))
    variance, *lengths, noise = np.exp(other.fit(x, y).kernel_.theta)
    found = fit(x, y, "estimate", mean="zero").describe()
    np.testing.assert_allclose(found["kernel"]["phi"], 0.5 / np.square(lengths), rtol=1e-3)
    assert (found["variance"], found["noise_sd"] ** 2) == pytest.approx((variance, noise), 1e-3)


def brute_force_errors(kernel, mean):
    rest = ~np.eye(30, dtype=bool)
    fits = [fit(X[keep], Y[keep], kernel=kernel, mean=mean) for keep in rest]
    return np.array([Y[i] - fits[i].mean(X[i : i + 1])[0] for i in np.argsort(X[:, 0])])


@pytest.mark.parametrize("mean", ["zero", "constant", "linear"])
def test_leave_one_out_matches_refitting(mean):
    errors = fit(kernel=MATERN, mean=mean).leave_one_out()
    np.testing.assert_allclose(errors, brute_force_errors(MATERN, mean), atol=1e-9)


def test_loo_criterion_finds_a_minimum_of_the_refitted_error():
    family = {"family": "matern", "nu": 0.5}
    phi = np.array(fit(kernel=Kernel(**family), criterion="loo").describe()["kernel"]["phi"])
    least, *others = (
        np.linalg.norm(brute_force_errors(Kernel(**family, phi=phi * factor), "constant"))
        for factor in ([1, 1], [1.3, 1], [1, 1.3], [1 / 1.3, 1.3], [1.3, 1 / 1.3])
    )
    assert least < min(others)


def test_a_linear_mean_reproduces_planes():
    fitted = fit(y=1 + X @ [2, -3], mean="linear")
    np.testing.assert_allclose(fitted.mean(5 * NEW), 1 + 5 * NEW @ [2, -3], atol=1e-7)


def test_rough_exact_data_are_interpolated():
    x = np.linspace(0, 1, 80)[:, None]
    y = np.abs(x[:, 0] - 0.3)
    np.testing.assert_allclose(fit(x, y).mean(x), y, atol=1e-4)


def test_constant_responses_and_inputs():
    x = np.column_stack([X[:, 0], np.full(30, 7.0)])
    np.testing.assert_allclose(fit(x, np.full(30, 2.5), "estimate").mean(x), 2.5)


def test_too_few_points():
    with pytest.raises(InputError, match="needs at least 3"):
        fit(X[:2], Y[:2])


@pytest.mark.parametrize("n", [800, 801])
def test_gpytorch_agrees_at_fixed_hyperparameters(n):
    x = np.random.default_rng(n).random((n, 2))
    data = Observations.pool(x, np.sin(9 * x[:, 0]) * x[:, 1], 0.0)
    kernel = Kernel(family="matern", nu=2.5, phi=3.0)
    ours, theirs = (s(kernel=kernel).fit(data, RNG) for s in (KernelSurrogate, GPyTorchSurrogate))
    np.testing.assert_allclose(theirs.mean(NEW), ours.mean(NEW), rtol=0, atol=1e-6)


@pytest.mark.parametrize("criterion", [ProfileLikelihood, LeaveOneOut])
@pytest.mark.parametrize("noise_sd", [0.0, 0.1, "estimate"])
@pytest.mark.parametrize("size", [20, 160])
def test_gradients_match_differences(criterion, noise_sd, size):
    rng = np.random.default_rng(size)
    x = np.repeat(rng.random((size, 3)), 2, axis=0)
    y = np.sin(4 * x[:, 0]) * x[:, 1] + (noise_sd != 0) * rng.normal(0, 0.1, len(x))
    sample = ScaledData.standardize(Observations.pool(x, y, noise_sd), "linear")

    def at(point):
        correlations = Correlations(sample, Kernel(family="matern", nu=1.5), np.exp(point[:3]))
        return criterion(correlations, np.exp(point[3:]).sum())

    point = np.array([0.5, 0.1, -0.4, -3.0])[: 3 + (noise_sd != 0)]
    steps = 1e-4 * np.eye(len(point))
    expected = [(at(point + step).value - at(point - step).value) / 2e-4 for step in steps]
    np.testing.assert_allclose(at(point).derivatives()[0], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("size", [40, 500])
@pytest.mark.parametrize("known", [False, True])
def test_units_and_row_order_do_not_matter(size, known):
    rng = np.random.default_rng(size)
    x = rng.random((size, 2))
    y = np.sin(4 * x[:, 0]) + x[:, 1] ** 2 + rng.normal(0, 0.05, size)
    first, second = (
        KernelSurrogate().fit(
            Observations.pool(x[rows] * a, y[rows] * b, 0.05 * b if known else "estimate"),
            np.random.default_rng(0),
        )
        for rows, a, b in ((slice(None), 1, 1), (slice(None, None, -1), [1e-6, 30], 1e3))
    )
    np.testing.assert_allclose(second.mean(NEW * [1e-6, 30]), 1e3 * first.mean(NEW), rtol=1e-7)


def test_a_fit_grown_from_a_subset_is_the_most_likely_for_all_points():
    rng = np.random.default_rng(2)
    x = rng.random((400, 2))
    y = np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1]) + rng.normal(0, 0.1, 400)
    found = fit(x, y, "estimate", mean="zero").describe()
    lengths = np.sqrt(0.5 / np.array(found["kernel"]["phi"]))
    start = ConstantKernel(found["variance"]) * RBF(lengths) + WhiteKernel(found["noise_sd"] ** 2)
    other = GaussianProcessRegressor(start).fit(x, y)
    assert other.log_marginal_likelihood() - other.log_marginal_likelihood(start.theta) < 0.2


def test_ripples_that_a_subset_takes_for_noise_are_resolved():
    rng = np.random.default_rng(3)
    x = rng.random((900, 1))
    y = np.sin(3 * x[:, 0]) + 0.05 * np.sin(300 * x[:, 0]) + rng.normal(0, 0.01, 900)
    assert fit(x, y, "estimate").noise_sd == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize("surrogate", [KernelSurrogate, GPyTorchSurrogate])
def test_too_many_points_are_refused_before_allocating(surrogate):
    x = np.linspace(0, 1, 10**6)
    data = Observations(x=x[:, None], y=x, counts=np.ones_like(x), variance=None, scatter=0.0)
    with pytest.raises(InputError, match=r"GB of memory.*gpytorch_sparse"):
        surrogate().fit(data, RNG)

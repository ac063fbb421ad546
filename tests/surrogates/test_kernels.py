"""Kernels, their factorisation and pooled observations against closed forms and other libraries."""

import mpmath
import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, Matern

from calframe import ComputationError, InputError, Kernel, Observations, cholesky

X = np.random.default_rng(0).random((12, 2))
PHI = np.array([0.7, 3.0])


def test_gaussian_agrees_with_scikit_learn():
    np.testing.assert_allclose(Kernel(phi=PHI)(X, X[:5]), RBF((2 * PHI) ** -0.5)(X, X[:5]), 1e-13)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1, 1.5, 2.5, 7.2])
def test_matern_with_a_phi_per_input_agrees_with_scikit_learn(nu):
    ours, theirs = Kernel(family="matern", nu=nu, phi=PHI), Matern(1 / (np.sqrt(2) * PHI), nu=nu)
    np.testing.assert_allclose(ours(X[5:], X[:5]), theirs(X[5:], X[:5]), 1e-11)


@pytest.mark.parametrize("nu", [0.3, 1, 1.01, 7.2, 200])
def test_matern_slope_near_and_far(nu):
    def exact(squared):
        z = 2 * mpmath.sqrt(nu * squared)
        return z**nu * mpmath.besselk(nu, z) / (mpmath.gamma(nu) * mpmath.mpf(2) ** (nu - 1))

    squared = np.array([1e-8, 25.0])
    expected = [float(mpmath.diff(exact, s)) for s in squared]
    np.testing.assert_allclose(Kernel(family="matern", nu=nu).slope(squared), expected, 1e-9)


@pytest.mark.parametrize("nu", [0.3, 1, 7.2, 200])
def test_matern_limits(nu):
    kernel, squared = Kernel(family="matern", nu=nu), np.array([0, 1e-300, 1e12])
    np.testing.assert_allclose(kernel.correlation(squared), [1, 1, 0], atol=1e-12)
    assert np.isfinite(kernel.slope(squared)).all()


def test_inputs_far_from_zero_keep_their_digits():
    x = np.arange(4.0)
    np.testing.assert_allclose(Kernel(phi=0.3)([1e12], 1e12 + x)[0], np.exp(-0.3 * x**2), 1e-14)


@pytest.mark.parametrize(
    "options",
    [{"family": "cubic"}, {"family": "matern", "nu": 0}, {"nu": 1.5}, {"phi": -1}, {"phi": "auto"}],
)
def test_bad_kernel_options_are_refused(options):
    with pytest.raises(InputError):
        Kernel(**options)


def test_cholesky_of_a_known_matrix():
    factor, jitter = cholesky(np.array([[4.0, 2], [2, 10]]))
    np.testing.assert_allclose(factor, [[2, 0], [1, 3]])
    assert jitter == 0


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_jitter_is_relative_and_within_twice_the_least(size):
    # The eigenvalues are 2 + 1e-9 and −1e-9, times the size.
    matrix = size * np.array([[1, 1 + 1e-9], [1 + 1e-9, 1]])
    factor, jitter = cholesky(matrix)
    assert 1e-9 < jitter <= 2e-9
    np.testing.assert_allclose(factor @ factor.T, matrix + jitter * size * np.eye(2), 1e-14)


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(ComputationError, match="not positive definite"):
        cholesky(np.array([[1.0, 2], [2, 1]]))


def test_replicates_are_pooled():
    data = Observations.pool([1, 0, 1, 1], [1, 5, 2, 6])
    np.testing.assert_allclose([data.x[:, 0], data.y, data.counts], [[0, 1], [5, 3], [1, 3]])
    assert data.scatter == pytest.approx(4 + 1 + 9)
    assert data.variance is None and not data.exact


def test_known_noise_weights_rows_by_precision():
    data = Observations.pool([0, 0, 1], [1, 6, 3], [1, 2, 3])
    np.testing.assert_allclose([data.y, data.variance], [[2, 3], [0.8, 9]])


@pytest.mark.parametrize("unit", [1e-11, 1, 1e3])
def test_only_points_equal_to_rounding_are_pooled(unit):
    x = unit * np.array([0, 0.3, 0.1 + 0.2, 0.300001, 1])
    assert Observations.pool(x, np.ones(5), 0).counts.tolist() == [1, 2, 1, 1]


def test_exact_replicates_must_agree():
    with pytest.raises(InputError, match="different responses"):
        Observations.pool([0, 0, 1], [1, 2, 3], 0)

"""Every kind of covariance, and the linear Gaussian model, against dense NumPy and SciPy."""

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear

import calframe
from calframe._algebra.covariance import Banded, Blocks, Dense, Diagonal, LowRank, Markov
from calframe._algebra.gaussian import (
    LinearFit,
    bounded_residuals,
    independent_combinations,
    log_likelihood,
    undetermined,
    without_trend,
)
from calframe._algebra.kriging import Kriging
from calframe._algebra.low_rank_path import low_rank_path

N = 9
RNG = np.random.default_rng(0)
PLACES, VARIANCES = np.sort(RNG.random(N)), RNG.uniform(0.5, 2, N)
FEATURES, COLUMNS = RNG.normal(size=(N, 3)), RNG.normal(size=(N, 4))
CHAIN = np.exp(-np.abs(PLACES[:, None] - PLACES) / 0.3)
SCALED = CHAIN * np.sqrt(np.outer(VARIANCES, VARIANCES))
DECORRELATION = np.triu(np.linalg.inv(np.linalg.cholesky(CHAIN)), -1)
KINDS = {
    "diagonal": (Diagonal(VARIANCES), np.diag(VARIANCES)),
    "markov": (Markov(np.exp(-np.diff(PLACES) / 0.3)), CHAIN),
    "banded": (Banded(VARIANCES, sparse.csr_array(np.tril(DECORRELATION))), SCALED),
    "dense": (Dense(np.triu(SCALED)), SCALED),
    "from a factor": (Dense.from_factor(np.linalg.cholesky(SCALED)), SCALED),
    "low rank": (LowRank(Dense(SCALED), FEATURES), SCALED + FEATURES @ FEATURES.T),
    "conditioned": (LowRank(Dense(SCALED + FEATURES @ FEATURES.T), FEATURES, -1), SCALED),
    "blocks": (
        Blocks([Diagonal(VARIANCES[:4]), Dense(SCALED[4:, 4:])]),
        block_diag(np.diag(VARIANCES[:4]), SCALED[4:, 4:]),
    ),
    "sum": (Diagonal(VARIANCES) + Dense(CHAIN), CHAIN + np.diag(VARIANCES)),
    "sum of diagonals": (Diagonal(VARIANCES) + Diagonal(PLACES), np.diag(VARIANCES + PLACES)),
}
every_kind = pytest.mark.parametrize(("covariance", "matrix"), KINDS.values(), ids=KINDS)


@every_kind
def test_a_covariance_acts_as_its_matrix(covariance, matrix):
    solved = np.linalg.solve(matrix, COLUMNS)
    assert covariance.matrix() == pytest.approx(matrix)
    assert covariance.variances == pytest.approx(matrix.diagonal())
    assert covariance.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert covariance.gram(COLUMNS) == pytest.approx(COLUMNS.T @ solved)
    assert covariance.pull_back(covariance.whiten(COLUMNS)) == pytest.approx(solved)
    assert covariance.pull_back(covariance.whiten(COLUMNS[:, 0])) == pytest.approx(solved[:, 0])
    whitening = covariance.whitening()
    assert whitening @ matrix @ whitening.T == pytest.approx(np.eye(N), abs=1e-9)
    rows = covariance.whiten_rows(slice(3, 7), COLUMNS.__getitem__)
    assert rows == pytest.approx((whitening @ COLUMNS)[3:7])


def test_a_batch_is_its_members():
    lengths, columns = np.array([0.1, 0.3, 2.0]), np.tile(COLUMNS, (3, 1, 1))
    matrices = np.exp(-np.abs(PLACES[:, None] - PLACES) / lengths[:, None, None])
    for batch in Dense(matrices), Markov(np.exp(-np.diff(PLACES) / lengths[:, None])):
        assert batch.gram(columns) == pytest.approx(COLUMNS.T @ np.linalg.solve(matrices, columns))
        assert batch.log_determinant == pytest.approx(np.linalg.slogdet(matrices)[1])


def test_jitter_is_added_only_where_it_is_needed():
    assert Dense(SCALED).jitter == 0
    assert 0 < Dense(np.ones((N, N))).jitter < 1e-14
    with pytest.raises(calframe.ComputationError):
        Dense(-SCALED).whiten(COLUMNS)
    first, second = Dense(np.array([SCALED, -SCALED])).log_determinant
    assert first == pytest.approx(np.linalg.slogdet(SCALED)[1])
    assert np.isnan(second)


@every_kind
def test_the_likelihood_has_all_its_constants(covariance, matrix):
    r = COLUMNS[:, 0]
    squares, terms = r @ np.linalg.solve(matrix, r), (covariance.log_determinant, N)
    for variance, used in (2.5, 2.5), (None, squares / N):
        expected = stats.multivariate_normal(cov=used * matrix).logpdf(r)
        assert log_likelihood(squares, *terms, variance) == pytest.approx(expected)


@every_kind
def test_generalised_least_squares(covariance, matrix):
    slopes, r, inverse = COLUMNS[:, :-1], COLUMNS[:, -1], np.linalg.inv(matrix)
    information = slopes.T @ inverse @ slopes
    shift = np.linalg.solve(information, slopes.T @ inverse @ r)
    left, fit = r - slopes @ shift, LinearFit(covariance.gram(COLUMNS))
    assert fit.shift == pytest.approx(shift)
    assert fit.squares == pytest.approx(left @ inverse @ left)
    assert fit.root @ fit.root.T == pytest.approx(np.linalg.inv(information))
    assert fit.log_information == pytest.approx(np.linalg.slogdet(information)[1])
    white = covariance.whiten(COLUMNS)
    rest, log_information = without_trend(white[:, -1:], white[:, :-1])
    assert rest[:, 0] == pytest.approx(covariance.whiten(left))
    assert log_information == pytest.approx(np.linalg.slogdet(information)[1])


@every_kind
def test_one_factorisation_serves_every_variance_ratio(covariance, matrix):
    ratios = np.array([0.0, 0.1, 30.0])
    grams, log_determinants = low_rank_path(covariance, FEATURES.__getitem__, 3, COLUMNS)[0].grams(
        ratios
    )
    sums = matrix + ratios[:, None, None] * FEATURES @ FEATURES.T
    assert grams == pytest.approx(COLUMNS.T @ np.linalg.inv(sums) @ COLUMNS)
    gained = np.linalg.slogdet(sums)[1] - np.linalg.slogdet(matrix)[1]
    assert log_determinants == pytest.approx(gained, abs=1e-9)


def test_a_fit_keeps_inside_its_bounds():
    slopes = np.linalg.qr(FEATURES)[0]
    r, limit = slopes @ [3, -0.2, -5] + COLUMNS[:, 0] / 10, np.ones(3)
    expected = r - slopes @ lsq_linear(slopes, r, (-limit, limit), method="bvls").x
    assert bounded_residuals(np.column_stack([slopes, r]), -limit, limit) == pytest.approx(expected)


def test_slopes_that_repeat_each_other_are_found_in_any_units():
    slopes = np.column_stack([FEATURES, FEATURES[:, 0] - FEATURES[:, 2]]) * [1e-9, 1, 1e9, 1]
    assert undetermined(slopes, 1e-7).tolist() == [True, False, True, True]
    mixed = slopes @ independent_combinations(slopes, 1e-7)
    assert mixed.T @ mixed == pytest.approx(np.eye(3), abs=1e-9)


def test_kriging_is_conditioning_with_a_vague_trend():
    terms, vague = np.column_stack([np.ones(N), PLACES]), 1e7
    joint, seen, new = CHAIN + vague * terms @ terms.T, slice(0, N, 2), slice(1, N, 2)
    weights = np.linalg.solve(joint[seen, seen], joint[seen, new]).T
    kriging = Kriging.fit(Dense(CHAIN[seen, seen]), terms[seen], COLUMNS[seen, 0])[0]
    assert kriging.weights(CHAIN[new, seen], terms[new]) == pytest.approx(weights, abs=1e-5)
    left = kriging.posterior(CHAIN[new, new], CHAIN[new, seen], terms[new])
    assert left == pytest.approx(joint[new, new] - weights @ joint[seen, new], abs=1e-5)
    assert kriging.precisions() == pytest.approx(np.linalg.inv(joint[seen, seen]).diagonal(), 1e-4)

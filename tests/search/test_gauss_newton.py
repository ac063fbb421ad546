"""The one descent, and the loop that alternates it with the hyperparameters."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from calframe._likelihood.alternation import Alternation, Fit, alternate
from calframe._search.gauss_newton import GaussNewton, Rules, side_by_side

X = np.linspace(0, 1, 15)
Y = np.array([0.1, 0.15, 0.2, 0.22, 0.3, 0.31, 0.45, 0.9])


def descend(residuals, slopes, starts, **rules):
    """The ends of the descents, and the size of each batch of residuals."""
    sizes, rules = [], Rules(tolerance=1e-12, iterations=200, **rules)

    def values(_, units):
        sizes.append(len(units))
        return np.array([residuals(u) for u in units])

    descents = [GaussNewton(np.array(start, float), rules).run() for start in starts]
    return side_by_side(descents, values, lambda _, units: np.array([*map(slopes, units)])), sizes


@pytest.mark.parametrize("height", [0.5, 3.0], ids=["inside", "at a bound"])
def test_descents_side_by_side_reach_scipys_minimum_of_large_residuals(height):
    y = height * np.exp(-2 * X) + 0.3 * np.sin(9 * X)

    def residuals(u):
        return u[0] * np.exp(-9 * u[1] * X) - y

    def slopes(u):
        return np.exp(-9 * u[1] * X)[:, None] * np.column_stack([X**0, -9 * u[0] * X])

    best = least_squares(residuals, [0.5, 0.5], slopes, (0, 1), xtol=1e-15, ftol=None, gtol=1e-15).x
    ends, sizes = descend(residuals, slopes, [[0.1, 0.9], [1, 0], [0.5, 0.5]])
    assert all(end.converged for end in ends)
    assert np.array([end.u for end in ends]) == pytest.approx(np.tile(best, (3, 1)), abs=1e-7)
    assert sizes[0] == 3
    assert len(sizes) < 50


@pytest.mark.parametrize(
    ("rules", "centre"),
    [({"p": 2}, Y[1:].mean()), ({"p": np.inf}, 0.525), ({"p": 1, "smoothing": 1e-6}, 0.3)],
    ids=["mean", "midrange", "median"],
)
def test_each_power_finds_its_own_centre(rules, centre):
    (end,), _ = descend(lambda u: u - Y[1:], lambda u: np.ones((7, 1)), [[0.8]], **rules)
    assert end.u[0] == pytest.approx(centre, abs=1e-5)


def test_a_descent_stops_at_the_edge_of_nan():
    def residuals(u):
        return u - Y + (0 if u[0] >= 0.6 else np.nan)

    (end,), _ = descend(residuals, lambda u: np.ones((8, 1)), [[0.9]])
    assert end.u[0] == pytest.approx(0.6, abs=1e-8)
    assert end.blocked[0] < 0


class CommonMean(Alternation):
    """Two groups of unknown variances about one mean, which stands in the place of the basins."""

    groups = Y[:4], Y[4:]

    def fit_theta(self, variances, starts, offset):
        mean = np.average([group.mean() for group in self.groups], weights=1 / variances)
        return Fit(variances, None, [mean], offset)

    def refit(self, fit, reach):
        variances = np.array([np.mean((group - fit.best) ** 2) for group in self.groups])
        return variances, np.abs(np.log(variances / fit.hyperparameters)).max()


def test_alternation_ends_at_the_joint_maximum():
    model, means = CommonMean(), np.linspace(0, 1, 1_000_001)
    fit = alternate(model, model.fit_theta(np.ones(2), [], 1.0), 1e-9)
    deviance = sum(np.log(group.var() + (group.mean() - means) ** 2) for group in model.groups)
    assert fit.best == pytest.approx(means[deviance.argmin()], abs=1e-6)

"""Domains of the inputs, and parameters with levels, a log scale or the multiplier ρ."""

from itertools import product
from math import factorial

import numpy as np
import pytest
from scipy.integrate import quad

import calframe
from calframe import Domain, InputError

DIMENSIONS = pytest.mark.parametrize("dimension", range(1, 7))
ESTIMATORS = pytest.mark.parametrize("estimator", ["l2", "ols", "ko", "modified_ko"])
X = np.linspace(0, 1, 21)
KERNEL = {"family": "matern", "nu": 1.5, "phi": 2}


def box(dimension):
    """Inputs with unequal ranges, their lower bounds and their sides."""
    low, side = np.arange(1.0, dimension + 1), np.linspace(0.5, 3, dimension)
    return {f"x{j}": (low[j], low[j] + side[j]) for j in range(dimension)}, low, side


def simplex(dimension):
    """The corners of the unit simplex, and a point inside."""
    return np.vstack([np.zeros(dimension), np.eye(dimension), np.full(dimension, 0.1)])


def moments(unit, weights):
    """The mean of the coordinates, and of their products in pairs."""
    share = weights / weights.sum()
    return share @ unit, unit.T * share @ unit


def truth(x):
    return 4 * x + x * np.sin(5 * x)


def calibrate(simulator, y, parameters, **settings):
    return calframe.calibrate(simulator, X, y, parameters=parameters, noise_sd=0, **settings)


def fixed(estimator, **options):
    """The estimator with any kernel of its own fixed, so that its answer has a closed form."""
    return {"name": estimator, **({"kernel": KERNEL} if "ko" in estimator else {}), **options}


def projection(estimator, real, shapes):
    """The coefficients of `shapes` closest to `real` in the estimator's inner product."""
    x, metric = X, np.eye(len(X))
    if estimator == "l2":
        nodes, weights = np.polynomial.legendre.leggauss(30)
        x, metric = (nodes + 1) / 2, np.diag(weights)
    elif "ko" in estimator:
        z = 2 * np.sqrt(KERNEL["nu"]) * KERNEL["phi"] * np.abs(X[:, None] - X)
        metric = np.linalg.inv((1 + z) * np.exp(-z))
    basis = np.array(shapes(x))
    return np.linalg.solve(basis @ metric @ basis.T, basis @ metric @ real(x))


@DIMENSIONS
def test_volume_and_moments_of_a_box(dimension):
    inputs, low, side = box(dimension)
    x, weights = Domain(inputs).quadrature(1)
    unit = (x - low) / side
    first, second = moments(unit, weights)
    # Gauss rules are exact here; Sobol rules take over in many dimensions.
    tolerance = 1e-12 if dimension <= 4 else 1e-3
    assert weights.sum() == pytest.approx(side.prod(), rel=1e-12)
    assert first == pytest.approx(0.5, abs=tolerance)
    assert second == pytest.approx(1 / 4 + np.eye(dimension) / 12, abs=tolerance)
    assert 0 <= unit.min() <= unit.max() <= 1


@DIMENSIONS
def test_volume_and_moments_of_a_simplex(dimension):
    inputs, low, side = box(dimension)
    x, weights = Domain(inputs, low + side * simplex(dimension), kind="hull").quadrature(2)
    unit = (x - low) / side
    first, second = moments(unit, weights)
    tolerance = 1e-12 if dimension <= 3 else 1e-3
    pairs = (1 + np.eye(dimension)) / ((dimension + 1) * (dimension + 2))
    assert weights.sum() == pytest.approx(side.prod() / factorial(dimension), rel=1e-12)
    assert first == pytest.approx(1 / (dimension + 1), abs=tolerance)
    assert second == pytest.approx(pairs, abs=tolerance)
    assert unit.min() >= 0
    assert unit.sum(axis=1).max() <= 1


@DIMENSIONS
def test_the_hull_of_the_corners_is_the_box(dimension):
    inputs, low, side = box(dimension)
    corners = low + side * np.array(list(product((0, 1), repeat=dimension)))
    x, weights = Domain(inputs, corners, kind="hull").quadrature(2)
    first, second = moments((x - low) / side, weights)
    tolerance = 1e-12 if dimension <= 3 else 3e-3
    assert weights.sum() == pytest.approx(side.prod(), rel=1e-12)
    assert first == pytest.approx(0.5, abs=tolerance)
    assert second == pytest.approx(1 / 4 + np.eye(dimension) / 12, abs=tolerance)


@DIMENSIONS
def test_observed_points_count_once_each(dimension):
    inputs, low, side = box(dimension)
    points = np.column_stack([low + side * simplex(dimension), np.arange(dimension + 2) % 2])
    domain = Domain({**inputs, "lot": {"levels": [0, 1, 2]}}, points, kind="points")
    x, weights = domain.quadrature(3)
    assert domain.finite
    assert np.array_equal(x, points)
    assert np.array_equal(weights, np.ones(len(points)))


@DIMENSIONS
def test_a_box_sums_over_levels(dimension):
    inputs, low, side = box(dimension)
    domain = Domain({"lot": {"levels": [1, 2, 7]}, **inputs, "side": {"levels": [-1, 3]}})
    x, weights = domain.quadrature(1)
    assert set(map(tuple, x[:, [0, -1]])) == set(product([1, 2, 7], [-1, 3]))
    assert weights.sum() == pytest.approx(6 * side.prod(), rel=1e-12)
    expected = (1 + 2 + 7) * (1 + 9) * side.prod() * (low[0] + side[0] / 2)
    assert weights @ (x[:, 0] * x[:, 1] * x[:, -1] ** 2) == pytest.approx(expected, rel=1e-4)


@DIMENSIONS
def test_each_level_has_its_own_hull(dimension):
    corners = simplex(dimension)
    points = np.vstack([np.insert(size * corners, 0, size, axis=1) for size in (1, 2)])
    inputs = {"size": {"levels": [1, 2]}} | {f"x{j}": (0, 2) for j in range(dimension)}
    x, weights = Domain(inputs, points, kind="hull").quadrature(2)
    for size in (1, 2):
        here = x[:, 0] == size
        mean = moments(x[here, 1:] / size, weights[here])[0]
        assert weights[here].sum() == pytest.approx(size**dimension / factorial(dimension))
        assert mean == pytest.approx(1 / (dimension + 1), abs=1e-3)


def test_levels_alone_are_a_finite_sum():
    x, weights = Domain({"a": {"levels": [0, 1]}, "b": {"levels": [5, 6, 9]}}).quadrature(2)
    assert sorted(map(tuple, x)) == list(product([0, 1], [5, 6, 9]))
    assert weights == pytest.approx(1)


@DIMENSIONS
@pytest.mark.parametrize("kind", ["box", "hull"])
def test_the_grid_for_a_maximum_reaches_the_corners_and_no_further(dimension, kind):
    inputs, low, side = box(dimension)
    unit = (Domain(inputs, low + side * simplex(dimension), kind=kind).grid(0) - low) / side
    assert unit.min(axis=0) == pytest.approx(0, abs=1e-12)
    assert unit.max(axis=0) == pytest.approx(1)
    assert unit.sum(axis=1).max() == pytest.approx(dimension if kind == "box" else 1)


@pytest.mark.parametrize(
    "points",
    [
        [[0, 0], [0.5, 0.5], [1, 1]],
        [[0, 0.3], [1, 0.6]],
        [[0, 0], [0.5, 0.5 + 1e-13], [1, 1]],
        [[0, 0, 0], [1, 0, 1], [0, 1, 0], [1, 1, 1], [0.5, 0.2, 0.5]],
        [[0.5]],
    ],
    ids=["line", "two points", "almost a line", "plane", "one point"],
)
def test_a_flat_hull_is_refused(points):
    inputs = {f"x{j}": (0, 1) for j in range(len(points[0]))}
    with pytest.raises(InputError, match=r"hull .* is flat.*Use domain: points or domain: box"):
        Domain(inputs, points, kind="hull")


def test_a_flat_hull_names_its_level():
    x = {"u": [0, 0.5, 1, 0.5], "lot": [1, 1, 1, 2]}
    with pytest.raises(InputError, match="flat at lot=2"):
        calframe.calibrate(
            lambda x, theta: theta[0] * x[:, 0],
            x,
            [0, 1, 2, 3],
            inputs={"u": (0, 1), "lot": {"levels": [1, 2]}},
            parameters={"t": (0, 5)},
            domain="hull",
        )


@pytest.mark.parametrize("domain", ["box", "hull", "points"])
def test_the_domain_decides_the_projection(domain):
    # The best constant is the mean of the truth u + v² over the domain.
    x = np.array([(i, j) for i in range(9) for j in range(9 - i)]) / 8
    y = x[:, 0] + x[:, 1] ** 2
    result = calframe.calibrate(
        lambda x, theta: np.full(len(x), theta[0]),
        x,
        y,
        parameters={"c": (0, 2)},
        noise_sd=0,
        domain=domain,
    )
    expected = {"box": 1 / 2 + 1 / 3, "hull": 1 / 3 + 1 / 6, "points": y.mean()}[domain]
    assert result.theta["c"] == pytest.approx(expected, abs=1e-3)


def test_an_input_with_levels_counts_each_level_once_however_often_it_was_measured():
    u = np.concatenate([np.linspace(0, 1, 31), np.linspace(0, 1, 11)])
    lot = np.repeat([1.0, 3.0], [31, 11])
    result = calframe.calibrate(
        lambda x, theta: theta[0] * x[:, 0],
        {"u": u, "lot": lot},
        lot * u**2,
        inputs={"u": (0, 1), "lot": {"levels": [1, 3]}},
        parameters={"t": (0, 5)},
        noise_sd=0,
    )
    assert result.theta["t"] == pytest.approx(1.5, abs=1e-4)
    assert result.distance == pytest.approx(np.sqrt(10 / 5 - 2 * 1.5**2 / 3), abs=1e-4)


BUDGETS = pytest.mark.parametrize(
    ("settings", "tolerance"),
    [({}, 1e-5), ({"design": {"runs": 120}}, 1e-2)],
    ids=["cheap", "expensive"],
)


def rival(x, code):
    """Three codes whose labels say nothing of their merit. Other labels are an error."""
    return {1: np.sin(3 * x), 2: x**2, 5: x}[code]


@BUDGETS
def test_levels_alone_rank_rival_codes(settings, tolerance):
    result = calibrate(
        lambda x, theta: 3.5 * rival(x[:, 0], theta[0]),
        truth(X),
        {"code": {"levels": [1, 2, 5]}},
        **settings,
    )
    expected = {
        code: np.sqrt(quad(lambda x, c=code: (truth(x) - 3.5 * rival(x, c)) ** 2, 0, 1)[0])
        for code in (5, 2, 1)
    }
    others = {other["theta"]["code"]: other["distance"] for other in result.alternatives}
    assert result.theta == {"code": 5}
    assert list(others) == [2, 1]
    assert {5: result.distance, **others} == pytest.approx(expected, abs=tolerance)


@BUDGETS
def test_levels_beside_a_continuous_parameter(settings, tolerance):
    result = calibrate(
        lambda x, theta: theta[1] * rival(x[:, 0], theta[0]),
        truth(X),
        {"code": {"levels": [1, 2, 5]}, "t": (2, 6)},
        **settings,
    )
    expected = {c: projection("l2", truth, lambda x, c=c: [rival(x, c)])[0] for c in (1, 2)}
    others = {other["theta"]["code"]: other["theta"]["t"] for other in result.alternatives}
    assert result.theta == pytest.approx({"code": 5, "t": 3.565276647705}, abs=tolerance)
    assert others == pytest.approx(expected, abs=tolerance)


@ESTIMATORS
def test_every_estimator_takes_levels(estimator):
    result = calibrate(
        lambda x, theta: theta[0] * rival(x[:, 0], theta[1]),
        2.5 * X**2,
        {"t": (0, 6), "code": {"levels": [1, 2, 5]}},
        estimator=estimator,
    )
    assert result.theta == pytest.approx({"t": 2.5, "code": 2}, abs=1e-5)


@ESTIMATORS
@pytest.mark.parametrize("decade", [-9, 0, 7])
def test_a_log_scaled_parameter_is_found_in_any_of_twenty_decades(estimator, decade):
    result = calibrate(
        lambda x, theta: theta[0] * x[:, 0],
        10.0**decade * truth(X),
        {"k": {"bounds": (1e-10, 1e10), "scale": "log"}},
        estimator=fixed(estimator),
    )
    (expected,) = projection(estimator, truth, lambda x: [x])
    assert result.theta["k"] / 10.0**decade == pytest.approx(expected, rel=1e-5)


def test_runs_and_surrogate_follow_a_log_scale():
    seen = []

    def simulator(x, theta):
        seen.append(np.log10(theta[0]))
        return -np.log10(theta[0]) * x[:, 0]

    parameters = {"k": {"bounds": (1e-8, 1), "scale": "log"}}
    result = calibrate(simulator, truth(X), parameters, design={"runs": 40, "sequential": False})
    assert np.histogram(seen, bins=8, range=(-8, 0))[0].tolist() == [5] * 8
    assert np.log10(result.theta["k"]) == pytest.approx(-3.565276647705, abs=1e-3)
    result = calibrate(simulator, truth(X), parameters, design={"runs": 40})
    assert np.log10(result.theta["k"]) == pytest.approx(-3.565276647705, abs=1e-3)


@pytest.mark.parametrize(
    ("parameter", "message"),
    [
        ({"bounds": (0, 1), "scale": "log"}, "above 0"),
        ({"levels": [1, 2], "scale": "log"}, "neither bounds nor scale"),
        ({"levels": [1, 1]}, "distinct"),
    ],
)
def test_contradictory_parameters_are_refused(parameter, message):
    with pytest.raises(InputError, match=message):
        calibrate(lambda x, theta: theta[0] * x[:, 0], X, {"k": parameter})


def bent(x, theta):
    return x[:, 0] + theta[0] * x[:, 0] ** 2


@ESTIMATORS
@BUDGETS
def test_rho_multiplies_the_simulator(estimator, settings, tolerance):
    # ρ (x + θx²) is linear in ρ and ρθ.
    rho, both = projection(estimator, truth, lambda x: [x, x**2])
    result = calibrate(
        bent, truth(X), {"t": (-1, 1)}, estimator=fixed(estimator, rho=True), **settings
    )
    assert result.theta == pytest.approx({"t": both / rho, "rho": rho}, abs=tolerance)


@ESTIMATORS
def test_rho_with_each_estimators_defaults(estimator):
    y = 2.5 * (X + 0.4 * X**2)
    result = calibrate(bent, y, {"t": (-1, 1)}, estimator={"name": estimator, "rho": True})
    assert result.theta == pytest.approx({"t": 0.4, "rho": 2.5}, abs=1e-5)


def test_rho_takes_bounds():
    y = -20 * (X + 0.4 * X**2)
    result = calibrate(bent, y, {"t": (-1, 1)}, estimator={"name": "ols", "rho": (-50, 50)})
    assert result.theta == pytest.approx({"t": 0.4, "rho": -20}, abs=1e-8)


def test_rho_does_not_shadow_a_parameter_of_that_name():
    with pytest.raises(InputError, match="Rename your own 'rho'"):
        calibrate(bent, X, {"rho": (-1, 1)}, estimator={"name": "l2", "rho": True})

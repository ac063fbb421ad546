"""Calibration in every norm, against projections worked out by other routes."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import calframe
from calframe import InputError

X = np.linspace(0, 1, 41)
PROJECTIONS = {
    "l2": ("l2", 3.565276647705),
    # The median of 4 + sin 5x under the weight x, half of which lies beyond 1/√2.
    "l1": ({"name": "lp", "p": 1}, 4 + np.sin(5 / np.sqrt(2))),
    "l3": ({"name": "lp", "p": 3}, 3.558819),
    "maximum": ({"name": "lp", "p": np.inf}, 3.570784),
    "weighted": ({"name": "l2", "weight": lambda x: x[:, 0]}, 3.404072),
    "sobolev": ({"name": "sobolev", "order": 1}, 3.172126),
}
# For y_s = θx the second derivative adds a constant to the squared distance, so θ is that of H¹.
EVERY_NORM = {**PROJECTIONS, "sobolev2": ({"name": "sobolev", "order": 2}, 3.172126)}


def truth(x):
    return 4 * x + x * np.sin(5 * x)


def line(x, theta):
    return theta[0] * x[:, 0]


def linear(norm, simulator=line, **settings):
    return calframe.calibrate(
        simulator, X, truth(X), parameters={"t": (2, 6)}, noise_sd=0, norm=norm, **settings
    )


def matern(nu):
    return {"name": "kernel", "kernel": {"family": "matern", "nu": nu}}


def lp_projection(p, weight=np.ones_like):
    """θ and distance for the linear problem, by the midpoint rule on 100,000 cells."""
    x = (np.arange(100_000) + 0.5) / 100_000
    y, w = truth(x), weight(x)

    def distance(theta):
        size = np.abs(y - theta * x)
        return size.max() * np.mean(w * (size / size.max()) ** p) ** (1 / p)

    best = minimize_scalar(distance, bounds=(2, 6), options={"xatol": 1e-9})
    return best.x, best.fun


@pytest.mark.parametrize("name", PROJECTIONS)
def test_projections_of_the_linear_problem_from_41_points(name):
    norm, expected = PROJECTIONS[name]
    tolerance = 1e-3 if name == "maximum" else 1e-4
    assert linear(norm).theta["t"] == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("surrogate", ["kernel", "gpytorch"])
@pytest.mark.parametrize("name", EVERY_NORM)
def test_every_norm_with_expensive_code(name, surrogate):
    norm, expected = EVERY_NORM[name]
    result = linear(norm, design={"runs": 40}, surrogate=surrogate, field_surrogate=surrogate)
    assert result.simulator_calls == 40
    if name == "sobolev2":
        assert "not_converged" not in [warning["code"] for warning in result.warnings]
        # One seed can be lucky.
        for seed in (1, 2, 3):
            other = linear(norm, design={"runs": 40}, surrogate=surrogate, seed=seed)
            assert other.theta["t"] == pytest.approx(expected, abs=1e-3)
    # The closest two of these projections lie 5e-3 apart.
    assert result.theta["t"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("p", [1.1, 1.5, 2.5, 10, 100, 2000])
def test_fractional_and_large_p(p):
    theta, distance = lp_projection(p)
    result = linear({"name": "lp", "p": p})
    assert result.theta["t"] == pytest.approx(theta, abs=1e-4)
    assert result.distance == pytest.approx(distance, rel=1e-4)


@pytest.mark.parametrize("gain", [1e-12, 1e12])
def test_a_large_p_neither_overflows_nor_underflows(gain):
    theta, distance = lp_projection(100)
    result = calframe.calibrate(
        lambda x, theta: gain * line(x, theta),
        X,
        gain * truth(X),
        parameters={"t": (2, 6)},
        noise_sd=0,
        norm={"name": "lp", "p": 100},
    )
    assert result.theta["t"] == pytest.approx(theta, abs=1e-4)
    assert result.distance / gain == pytest.approx(distance, rel=1e-4)


class TestALineThroughTheExponential:
    @staticmethod
    def fit(p):
        return calframe.calibrate(
            lambda x, theta: theta[0] + theta[1] * x[:, 0],
            X,
            np.exp(X),
            parameters={"a": (-3, 3), "b": (-3, 5)},
            noise_sd=0,
            norm={"name": "lp", "p": p},
        )

    def test_l1_interpolates_at_the_quartiles(self):
        low, high = np.exp([0.25, 0.75])
        slope, result = 2 * (high - low), self.fit(1)
        assert result.theta == pytest.approx({"a": low - slope / 4, "b": slope}, abs=1e-4)
        assert result.distance == pytest.approx(np.e - 1 - slope, rel=1e-4)

    def test_the_maximum_norm_equioscillates(self):
        slope, result = np.e - 1, self.fit(np.inf)
        intercept = (np.e - slope * np.log(slope)) / 2
        assert result.theta == pytest.approx({"a": intercept, "b": slope}, abs=1e-4)
        assert result.distance == pytest.approx(1 - intercept, rel=1e-4)


@pytest.mark.parametrize(
    ("density", "pdf"),
    [
        ({"name": "beta", "a": 2, "b": 1}, lambda x: 2 * x),
        (stats.beta(2, 3), lambda x: 12 * x * (1 - x) ** 2),
        (
            {"name": "norm", "loc": 0.3, "scale": 0.1},
            lambda x: np.exp(-50 * (x - 0.3) ** 2) / np.sqrt(0.02 * np.pi),
        ),
        ({"name": "uniform", "loc": 0.2, "scale": 0.5}, lambda x: 2.0 * (abs(x - 0.45) < 0.25)),
    ],
    ids=["beta", "frozen", "normal", "uniform"],
)
def test_a_density_weights_the_integral(density, pdf):
    theta, distance = lp_projection(2, pdf)
    result = linear({"name": "l2", "density": {"x": density}}, inputs={"x": (0, 1)})
    assert result.theta["t"] == pytest.approx(theta, abs=1e-4)
    assert result.distance == pytest.approx(distance, rel=1e-4)


def test_a_weight_and_a_density_multiply_in_any_p():
    theta, distance = lp_projection(3, lambda x: (1 - x) * 2 * x)
    norm = {"name": "lp", "p": 3, "weight": lambda x: 1 - x[:, 0]}
    result = linear({**norm, "density": {"x": stats.beta(2, 1)}}, inputs={"x": (0, 1)})
    assert result.theta["t"] == pytest.approx(theta, abs=1e-4)
    assert result.distance == pytest.approx(distance, rel=1e-4)


def test_a_weighted_maximum():
    x = np.linspace(0, 1, 100_001)
    best = minimize_scalar(
        lambda t: np.abs((1 - x) * (truth(x) - t * x)).max(), bounds=(2, 6), options={"xatol": 1e-9}
    )
    result = linear({"name": "lp", "p": np.inf, "weight": lambda x: 1 - x[:, 0]})
    assert result.theta["t"] == pytest.approx(best.x, abs=1e-3)
    assert result.distance == pytest.approx(best.fun, rel=1e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_sobolev_norms_take_derivatives_in_the_units_of_the_input(order):
    # sin 2x against θx³ on [0, 2]. The simulator has no value outside the bounds.
    real = [lambda x: np.sin(2 * x), lambda x: 2 * np.cos(2 * x), lambda x: -4 * np.sin(2 * x)]
    shape = [lambda x: x**3, lambda x: 3 * x**2, lambda x: 6 * x]

    def inner(f, g):
        return quad(lambda x: sum(f[i](x) * g[i](x) for i in range(order + 1)), 0, 2)[0]

    def cubic(x, theta):
        assert 0 <= x.min() <= x.max() <= 2
        return theta[0] * x[:, 0] ** 3

    theta = inner(real, shape) / inner(shape, shape)
    result = calframe.calibrate(
        cubic,
        2 * X,
        np.sin(4 * X),
        parameters={"t": (-2, 2)},
        noise_sd=0,
        norm={"name": "sobolev", "order": order},
    )
    assert result.theta["t"] == pytest.approx(theta, abs=1e-4)
    squared = inner(real, real) - theta * inner(real, shape)
    assert result.distance == pytest.approx(np.sqrt(squared), rel=1e-4)


@pytest.mark.parametrize("order", [1, 2])
def test_sobolev_norms_with_two_inputs(order):
    # sin(u + v/2) against a·uv + b·u² on [0, 1] × [0, 2]; rows are 1, ∂u, ∂v, ∂uu, ∂uv, ∂vv.
    nodes, weights = np.polynomial.legendre.leggauss(12)
    u, v = np.reshape(np.meshgrid((nodes + 1) / 2, nodes + 1), (2, -1))
    s, c, zero, one = np.sin(u + v / 2), np.cos(u + v / 2), 0 * u, 0 * u + 1
    rows = [
        [s, c, c / 2, -s, -s / 2, -s / 4],
        [u * v, v, u, zero, one, zero],
        [u * u, 2 * u, zero, 2 * one, zero, zero],
    ]
    root = np.sqrt(np.outer(weights, weights).ravel() / 2)
    real, *shapes = (np.array(rows)[:, : 3 * order] * root).reshape(3, -1)
    theta, squared, *_ = np.linalg.lstsq(np.transpose(shapes), real)

    x = np.reshape(np.meshgrid(np.linspace(0, 1, 9), np.linspace(0, 2, 9)), (2, -1)).T
    result = calframe.calibrate(
        lambda x, theta: x[:, 0] * (theta[0] * x[:, 1] + theta[1] * x[:, 0]),
        x,
        np.sin(x @ [1, 0.5]),
        parameters={"a": (-2, 2), "b": (-2, 2)},
        noise_sd=0,
        norm={"name": "sobolev", "order": order},
    )
    assert list(result.theta.values()) == pytest.approx(theta, abs=1e-4)
    assert result.distance == pytest.approx(np.sqrt(squared[0]), rel=1e-4)


def test_the_native_norm_gives_the_ko_estimate():
    result = linear({"name": "native", "kernel": {"family": "matern", "nu": 1.5, "phi": 1}})
    assert result.theta["t"] == pytest.approx(3.36536, abs=1e-5)


@pytest.mark.parametrize("role", ["field_surrogate", "surrogate"])
@pytest.mark.parametrize(("order", "nu"), [(1, 0.5), (2, 1.5)])
def test_a_kernel_too_rough_for_the_norm_is_refused(role, order, nu):
    with pytest.raises(InputError, match=rf"too rough.* {role}\.kernel\.nu above {order}"):
        linear({"name": "sobolev", "order": order}, design={"runs": 20}, **{role: matern(nu)})


def test_a_kernel_just_smooth_enough_is_accepted():
    result = linear({"name": "sobolev", "order": 1}, field_surrogate=matern(1.5))
    assert result.theta["t"] == pytest.approx(3.172126, abs=1e-4)


@pytest.mark.parametrize(
    "norm",
    [{"name": "l2"}, {"name": "lp", "p": 1}, {"name": "lp", "p": np.inf}, {"name": "sobolev"}],
)
def test_a_negative_weight_is_refused_with_its_place(norm):
    with pytest.raises(InputError, match=r"weight is -.* at x = .*never negative"):
        linear({**norm, "weight": lambda x: 0.9 - x[:, 0]})


@pytest.mark.parametrize(
    ("norm", "message"),
    [
        ({"name": "l2", "weight": lambda x: 0 * x[:, 0]}, "zero all over"),
        ({"name": "l2", "weight": lambda x: np.nan * x[:, 0]}, "must be finite"),
        ({"name": "l2", "density": {"z": {"name": "norm"}}}, r"norm\.density.*'z'"),
        ({"name": "lp", "p": 0.5}, "at least 1"),
        ({"name": "sobolev", "order": 3}, r"norm\.order"),
    ],
)
def test_what_is_no_norm_is_refused(norm, message):
    with pytest.raises(InputError, match=message):
        linear(norm)


def test_an_estimator_with_its_own_norm_refuses_another():
    with pytest.raises(InputError, match="brings its own norm"):
        linear("sobolev", estimator="ols")

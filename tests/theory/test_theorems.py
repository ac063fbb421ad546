"""The theorems of Tuo and Wu (2016), each on a problem whose limit is known."""

from functools import cache

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import least_squares

import calframe

# Plumlee's linear problem: θ* = 3 ∫ x y_p(x) dx.
THETA_STAR = 4 + 3 * (-np.cos(5) / 5 + 2 * np.sin(5) / 25 + 2 * (np.cos(5) - 1) / 125)
SIZES = (11, 41, 161, 641)

_nodes, _weights = np.polynomial.legendre.leggauss(40)
NODES, WEIGHTS = (_nodes + 1) / 2, _weights / 2


def truth(x):
    return 4 * x + x * np.sin(5 * x)


def line(x, theta):
    return theta[0] * x[:, 0]


def matern(nu, phi=1.0):
    return {"family": "matern", "nu": nu, "phi": phi}


def interpolator(kernel):
    return {"name": "kernel", "kernel": kernel, "mean": "zero"}


def linear(n, **settings):
    """The result for the linear problem from n even, exact points."""
    x = np.linspace(0, 1, n)
    return calframe.calibrate(line, x, truth(x), parameters={"t": (2, 6)}, noise_sd=0, **settings)


def l2_errors(kernel, sizes):
    found = [linear(n, field_surrogate=interpolator(kernel)).theta["t"] for n in sizes]
    return np.abs(np.array(found) - THETA_STAR)


def order(sizes, errors):
    """The slope of log error against log fill distance, for even grids with `sizes` per side."""
    return np.polyfit(np.log(1 / (np.array(sizes) - 1)), np.log(errors), 1)[0]


def two_digits(values):
    return [float(f"{value:.1e}") for value in values]


def kappa(v, x, nu):
    """∫ Φ(x, t) v(t) dt on [0, 1] for Matérn with φ = 1, split at the kink t = x."""
    x, total = x[:, None], 0
    for start, length in ((0, x), (x, 1 - x)):
        t = start + length * NODES
        z = 2 * np.sqrt(nu) * np.abs(x - t)
        correlation = {1.5: 1 + z, 2.5: 1 + z + z**2 / 3}[nu] * np.exp(-z)
        total = total + (length * correlation * v(t)) @ WEIGHTS
    return total


class Smoothed:
    """y_p = κ(10 cos 7t) and y_s = θ κ(1 + 4t), for which ⟨κu, f⟩_N = ∫ u f gives θ′."""

    def __init__(self, nu=2.5):
        self.nu = nu
        self._shape = cache(lambda x: kappa(lambda t: 1 + 4 * t, np.frombuffer(x), nu))
        real, shape = self.truth(NODES), self._shape(NODES.tobytes())
        self.star = (WEIGHTS * shape) @ real / ((WEIGHTS * shape) @ shape)
        source = WEIGHTS * (1 + 4 * NODES)
        self.prime = source @ real / (source @ shape)

    def truth(self, x):
        return kappa(lambda t: 10 * np.cos(7 * t), x, self.nu)

    def estimates(self, sizes, **settings):
        results = [
            calframe.calibrate(
                lambda x, theta: theta[0] * self._shape(x[:, 0].tobytes()),
                (x := np.linspace(0, 1, n)),
                self.truth(x),
                parameters={"t": (-1, 1)},
                noise_sd=0,
                **settings,
            )
            for n in sizes
        ]
        return np.array([result.theta["t"] for result in results])


def test_the_limits_match_their_published_values():
    assert pytest.approx(3.565276647705, abs=1e-12) == THETA_STAR
    assert Smoothed().prime == pytest.approx(0.189416708, abs=1e-9)
    assert Smoothed().star == pytest.approx(0.158425187, abs=1e-9)


def test_ko_tends_to_the_native_projection_and_stays_away_from_the_l2_projection():
    problem, sizes = Smoothed(), (6, 11, 21, 41)
    found = problem.estimates(sizes, estimator={"name": "ko", "kernel": matern(2.5)})
    errors = np.abs(found - problem.prime)
    assert errors == pytest.approx([3.6e-5, 3.3e-7, 3.0e-9, 2.7e-11], rel=0.05)
    assert np.abs(found - problem.star).min() > 0.03


@pytest.mark.parametrize(("nu", "k"), [(1.5, 1), (2.5, 2)])
def test_ko_converges_at_order_2k(nu, k):
    problem, sizes = Smoothed(nu), (6, 11, 21, 41)
    found = problem.estimates(sizes, estimator={"name": "ko", "kernel": matern(nu)})
    assert order(sizes, np.abs(found - problem.prime)) >= 2 * k


def test_ko_with_a_fixed_kernel_settles_on_the_wrong_slope():
    estimator = {"name": "ko", "kernel": matern(1.5)}
    found = [linear(n, estimator=estimator).theta["t"] for n in SIZES]
    assert found == pytest.approx([3.28826, 3.36536, 3.38583, 3.39105], abs=1e-5)


@pytest.mark.parametrize(
    ("n", "expected"), list(zip(SIZES, [3.45612, 3.52325, 3.54992, 3.55974], strict=True))
)
def test_modified_ko_follows_the_schedule_it_is_given(n, expected):
    family, phi = {"family": "matern", "nu": 1.5}, (0.5 / (n - 1)) ** -0.75
    scheduled = {"name": "modified_ko", "kernel": family, "constant": 1, "exponent": 0.75}
    by_hand = {"name": "modified_ko", "kernel": matern(1.5, phi)}
    assert linear(n, estimator=scheduled).theta["t"] == pytest.approx(expected, abs=1e-5)
    assert linear(n, estimator=by_hand).theta["t"] == pytest.approx(expected, abs=1e-5)


def test_the_gaussian_schedule_sets_the_root_of_phi():
    x = np.linspace(0, 1, 21)
    scale = 3 * 0.025**-0.5
    solved = np.linalg.solve(np.exp(-((scale * (x[:, None] - x)) ** 2)), x)
    result = linear(21, estimator={"name": "modified_ko", "constant": 3, "exponent": 0.5})
    assert result.theta["t"] == pytest.approx(solved @ truth(x) / (solved @ x), abs=1e-8)


FAMILIES = pytest.mark.parametrize(
    "kernel",
    [{"family": "gaussian"}, {"family": "matern", "nu": 1.5}, {"family": "matern", "nu": 2.5}],
    ids=["gaussian", "matern32", "matern52"],
)


@FAMILIES
def test_modified_ko_tends_to_the_l2_projection_by_default(kernel):
    results = [linear(n, estimator={"name": "modified_ko", "kernel": kernel}) for n in SIZES]
    errors = np.abs([result.theta["t"] - THETA_STAR for result in results])
    assert (np.diff(errors) < 0).all()
    assert errors[-1] < 0.01

    phi = np.ravel([result.diagnostics["norm"]["kernel"]["phi"] for result in results])
    scale = np.sqrt(phi) if kernel["family"] == "gaussian" else phi
    # As a power of the fill distance h, the scale grows, and more slowly than 1/h.
    assert -0.95 < order(SIZES, scale) < -0.05


@FAMILIES
@pytest.mark.parametrize(("start", "length", "gain"), [(0, 1e-6, 1e9), (273.15, 5000, 1e-7)])
def test_the_default_schedule_does_not_depend_on_units(kernel, start, length, gain):
    u, estimator = np.linspace(0, 1, 641), {"name": "modified_ko", "kernel": kernel}
    result = calframe.calibrate(
        lambda x, theta: gain * line((x - start) / length, theta),
        start + length * u,
        gain * truth(u),
        parameters={"t": (2, 6)},
        noise_sd=0,
        estimator=estimator,
    )
    assert result.theta["t"] == pytest.approx(THETA_STAR, abs=0.01)
    assert result.theta == pytest.approx(linear(641, estimator=estimator).theta, abs=1e-6)


@pytest.mark.parametrize("exponent", [0, 1, 1.5])
def test_a_schedule_that_breaks_the_theorem_is_refused(exponent):
    with pytest.raises(calframe.InputError, match="exponent must lie between 0 and 1"):
        linear(11, estimator={"name": "modified_ko", "exponent": exponent})


@pytest.mark.parametrize(("nu", "k"), [(1.5, 1), (2.5, 2)])
def test_l2_converges_at_order_k_for_a_truth_in_the_native_space(nu, k):
    assert order(SIZES[:3], l2_errors(matern(nu), SIZES[:3])) >= k


@pytest.mark.parametrize(("nu", "k"), [(1.5, 1), (2.5, 2)])
def test_l2_converges_at_order_2k_for_a_truth_in_the_range_of_the_operator(nu, k):
    problem, sizes = Smoothed(nu), (6, 11, 21, 41)
    found = problem.estimates(sizes, field_surrogate=interpolator(matern(nu)))
    assert order(sizes, np.abs(found - problem.star)) >= 2 * k


def test_l2_errors_with_a_matern_kernel():
    assert two_digits(l2_errors(matern(2.5), SIZES[:3])) == [1.5e-3, 7.4e-6, 3.1e-8]


def test_l2_with_the_gaussian_kernel_beats_every_fixed_order_until_rounding():
    kernel, sizes = {"family": "gaussian", "phi": 4}, (5, 7, 9, 11, 13)
    errors = l2_errors(kernel, sizes)
    # The same interpolants in 80-digit arithmetic. With more points, rounding takes over.
    assert errors == pytest.approx([3.536e-2, 3.012e-3, 2.242e-4, 1.435e-5, 7.965e-7], rel=0.01)
    local = [order(sizes[i : i + 2], errors[i : i + 2]) for i in range(4)]
    assert (np.diff(local) > 1).all()
    assert local[-1] > 10

    # What is left is rounding in a singular matrix, so only its size is reproducible.
    assert l2_errors(kernel, (41, 161)).max() < 1e-8


def test_least_squares_is_first_order_on_an_even_grid():
    found = [linear(n, estimator="ols").theta["t"] for n in SIZES]
    grids = [np.linspace(0, 1, n) for n in SIZES]
    assert found == pytest.approx([x @ truth(x) / (x @ x) for x in grids], abs=1e-9)
    errors = np.abs(np.array(found) - THETA_STAR)
    assert two_digits(errors[:3]) == [6.7e-2, 1.9e-2, 4.9e-3]
    assert order(SIZES, errors) == pytest.approx(1, abs=0.1)


def test_l2_with_expensive_code_converges_as_both_designs_fill_in(tmp_path):
    def real(x):
        return 2 * np.exp(-1.3 * x) + 0.15 * np.sin(6 * x)

    def code(x, k):
        return 2 * np.exp(-k * x)

    x, root = 2 * NODES, np.sqrt(WEIGHTS)
    star = least_squares(lambda k: root * (real(x) - code(x, k)), 1, xtol=1e-15, gtol=1e-15).x[0]
    # Matérn 7/2 has six continuous derivatives: k′ = 3, the least that the theorem admits.
    surrogate, sizes, errors = interpolator(matern(3.5)), (7, 13, 25), []
    for n in sizes:
        x = np.linspace(0, 2, n)
        runs = np.reshape(np.meshgrid(x, np.linspace(0.2, 3, n)), (2, -1))
        table = tmp_path / f"runs{n}.csv"
        rows = np.column_stack([*runs, code(*runs)])
        np.savetxt(table, rows, delimiter=",", header="x,k,y", comments="")
        result = calframe.calibrate(
            {"name": "table", "path": table, "noise_sd": 0},
            x,
            real(x),
            inputs={"x": (0, 2)},
            parameters={"k": (0.2, 3)},
            noise_sd=0,
            surrogate=surrogate,
            field_surrogate=surrogate,
        )
        errors.append(abs(result.theta["k"] - star))
    assert (np.diff(errors) < 0).all()
    assert order(sizes, errors) >= 2


def test_l2_with_a_growing_run_budget_converges():
    def error(n, runs):
        x = np.linspace(0, 2, n)
        result = calframe.calibrate(
            lambda x, theta: theta[0] * np.exp(-theta[1] * x[:, 0]),
            x,
            2 * np.exp(-1.3 * x) + 0.15 * np.sin(6 * x),
            parameters={"a": (0.5, 4), "k": (0.2, 3)},
            noise_sd=0,
            design={"runs": runs},
        )
        assert result.simulator_calls == runs
        return max(abs(result.theta["a"] - 2.1354102339), abs(result.theta["k"] - 1.3990902412))

    coarse, fine = error(8, 30), error(32, 240)
    assert fine < min(coarse / 10, 1e-3)


class TestTwoInputsAndTwoParameters:
    """y_p = exp(u) sin 3v against the plane a·u + b·v on the unit square."""

    @staticmethod
    def errors(sizes, **settings):
        moments = [quad(lambda v, i=i: v**i * np.sin(3 * v), 0, 1)[0] for i in (0, 1)]
        gram = [[1 / 3, 1 / 4], [1 / 4, 1 / 3]]
        star = np.linalg.solve(gram, [moments[0], (np.e - 1) * moments[1]])
        errors = []
        for n in sizes:
            x = np.reshape(np.meshgrid(*[np.linspace(0, 1, n)] * 2), (2, -1)).T
            result = calframe.calibrate(
                lambda x, theta: x @ theta,
                x,
                np.exp(x[:, 0]) * np.sin(3 * x[:, 1]),
                parameters={"a": (-4, 4), "b": (-4, 4)},
                noise_sd=0,
                **settings,
            )
            errors.append(np.linalg.norm([result.theta["a"], result.theta["b"]] - star))
        return np.array(errors)

    @pytest.mark.parametrize(("nu", "k"), [(1.5, 1), (2.5, 2)])
    def test_l2_reaches_its_order(self, nu, k):
        sizes = (5, 9, 17)
        assert order(sizes, self.errors(sizes, field_surrogate=interpolator(matern(nu)))) >= k

    def test_least_squares_is_first_order(self):
        sizes = (11, 21, 41)
        assert order(sizes, self.errors(sizes, estimator="ols")) == pytest.approx(1, abs=0.15)

    def test_modified_ko_closes_in_where_ko_does_not(self):
        sizes = (9, 17, 33)
        family = {"family": "matern", "nu": 1.5}
        modified = self.errors(sizes, estimator={"name": "modified_ko", "kernel": family})
        fixed = self.errors(sizes, estimator={"name": "ko", "kernel": matern(1.5)})
        assert (np.diff(modified) < 0).all()
        assert order(sizes, modified) > 0.5
        assert fixed.min() > modified.max()

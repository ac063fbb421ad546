"""`calframe.theory` against closed forms and the paper's Example 1."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import calframe
from calframe import ComputationError, InputError, Kernel, theory

UNIT = {"x": (0, 1)}
LINEAR = {"parameters": {"t": (2, 6)}, "inputs": UNIT}
GAUSSIAN = Kernel(phi=1)
DESIGN = np.linspace(-1, 1, 11)


def exponential(rate):
    """exp(−rate·|s − t|), a Markov kernel for which everything has a closed form."""
    return Kernel(family="matern", nu=0.5, phi=rate / np.sqrt(2))


def gauss(low, high, count=60):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (nodes + 1) / 2, (high - low) * weights / 2


def truth(x):
    return 4 * x[:, 0] + x[:, 0] * np.sin(5 * x[:, 0])


def line(x, theta):
    return theta[0] * x[:, 0]


@pytest.fixture(scope="module")
def discrepancies():
    """ε₁, ε₂ and ε₃ of Example 1 at its design, shape (3, 11)."""
    leading = theory.eigenfunctions(GAUSSIAN, {"x": (-1, 1)}, 2)(DESIGN)
    return np.vstack([np.sqrt(20) * leading.T, np.sin(2 * np.pi * DESIGN)])


class TestL2Projection:
    def test_linear_problem(self):
        found = theory.l2_projection(truth, line, **LINEAR)
        star = 3.565276647705
        squared = quad(lambda x: (x * (4 - star + np.sin(5 * x))) ** 2, 0, 1)[0]
        assert found.theta == pytest.approx({"t": star}, abs=1e-9)
        assert found.distance == pytest.approx(np.sqrt(squared), rel=1e-9)

    def test_two_parameters(self):
        found = theory.l2_projection(
            lambda x: 2 * np.exp(-1.3 * x[:, 0]) + 0.15 * np.sin(6 * x[:, 0]),
            lambda x, theta: theta[0] * np.exp(-theta[1] * x[:, 0]),
            parameters={"a": (0.5, 4), "k": (0.2, 3)},
            inputs={"x": (0, 2)},
        )
        assert found.theta == pytest.approx({"a": 2.1354102339, "k": 1.3990902412}, abs=1e-7)

    def test_finds_the_lowest_of_several_minima(self):
        def wave(x):
            return np.exp(x[:, 0] / 10) * np.sin(x[:, 0])

        def code(x, theta):
            t = theta[0]
            return wave(x) - np.sqrt(t * t - t + 1) * (np.sin(t * x[:, 0]) + np.cos(t * x[:, 0]))

        found = theory.l2_projection(
            wave, code, parameters={"t": (-1, 1)}, inputs={"x": (0, 2 * np.pi)}
        )
        others = sorted(minimum.theta["t"] for minimum in found.alternatives)
        assert found.theta["t"] == pytest.approx(-0.178925374, abs=1e-8)
        assert others == pytest.approx([-0.68, 0.50, 0.92], abs=0.01)

    def test_another_norm(self):
        found = theory.l2_projection(truth, line, **LINEAR, norm={"name": "lp", "p": 3})
        assert found.theta["t"] == pytest.approx(3.558819, abs=1e-6)

    def test_on_points_and_on_their_hull(self):
        x = np.array([0.2, 0.3, 0.7])
        summed = theory.l2_projection(truth, line, **LINEAR, domain="points", points=x)
        hull = theory.l2_projection(truth, line, **LINEAR, domain="hull", points=x)
        integral = quad(lambda x: x * x * np.sin(5 * x), 0.2, 0.7)[0]
        assert summed.theta["t"] == pytest.approx(x @ truth(x[:, None]) / (x @ x), abs=1e-9)
        assert hull.theta["t"] == pytest.approx(4 + 3 * integral / (0.7**3 - 0.2**3), abs=1e-9)

    def test_a_hull_needs_points(self):
        with pytest.raises(InputError, match="needs the observed points"):
            theory.l2_projection(truth, line, **LINEAR, domain="hull")


class TestNativeProjection:
    def test_matern_problem_built_from_the_integral_operator(self):
        def kappa(v, x):
            total = 0
            for t, weights in (gauss(0, x, 30), gauss(x, 1, 30)):
                z = 2 * np.sqrt(2.5) * np.abs(x - t)
                total = total + (weights * (1 + z + z * z / 3) * np.exp(-z) * v(t)).sum(axis=1)
            return total

        found = theory.native_projection(
            lambda x: kappa(lambda t: 10 * np.cos(7 * t), x),
            lambda x, theta: theta[0] * kappa(lambda t: 1 + 4 * t, x),
            parameters={"t": (-1, 1)},
            inputs=UNIT,
            kernel={"family": "matern", "nu": 2.5, "phi": 1},
        )
        assert found.theta["t"] == pytest.approx(0.189416708, abs=1e-8)

    def test_exponential_kernel(self):
        # With rate 1, ⟨f, g⟩ = ½ (f(0) g(0) + f(1) g(1) + ∫ f g + f′ g′).
        end = 4 + np.sin(5)
        expected = (end + 3.565276647705 / 3 + end) / (1 + 1 / 3 + 1)
        found = theory.native_projection(truth, line, **LINEAR, kernel=exponential(1))
        assert found.theta["t"] == pytest.approx(expected, abs=1e-5)

    def test_two_inputs_by_the_reproducing_property(self):
        # The projection of Φ(·, a) on Φ(·, b) is Φ(a, b), and leaves √(1 − Φ(a, b)²).
        def bump(x, centre):
            return np.exp(-3 * ((x - centre) ** 2).sum(axis=1))

        found = theory.native_projection(
            lambda x: bump(x, [0.2, 0.7]),
            lambda x, theta: theta[0] * bump(x, [0.6, 0.4]),
            parameters={"t": (-2, 2)},
            inputs={"u": (0, 1), "v": (0, 1)},
            kernel=Kernel(phi=3),
        )
        assert found.theta["t"] == pytest.approx(np.exp(-0.75), abs=1e-6)
        assert found.distance == pytest.approx(np.sqrt(1 - np.exp(-1.5)), abs=1e-6)

    def test_phi_must_be_a_number(self):
        with pytest.raises(InputError, match="Set phi"):
            theory.native_projection(truth, line, **LINEAR, kernel=Kernel())


class TestFillDistance:
    @pytest.mark.parametrize(
        ("points", "domain", "expected"),
        [
            (np.linspace(0, 1, 11), "box", 0.05),
            ([0.9, 0.0, 0.123456, 1.0], "box", (0.9 - 0.123456) / 2),
            ([0.4, 0.5, 0.9], "box", 0.4),
            ([0.4, 0.5, 0.9], "hull", 0.2),
            ([0.4, 0.5, 0.9], "points", 0),
            ([0.3], "box", 0.7),
        ],
    )
    def test_one_input(self, points, domain, expected):
        assert theory.fill_distance(points, UNIT, domain=domain) == pytest.approx(expected)

    @pytest.mark.parametrize("dimension", [2, 3])
    def test_a_grid_leaves_half_the_diagonal_of_a_cell(self, dimension):
        sides = np.arange(1.0, dimension + 1)
        points = np.reshape(np.meshgrid(*[np.linspace(0, s, 5) for s in sides]), (dimension, -1)).T
        inputs = {f"x{j}": (0, side) for j, side in enumerate(sides)}
        assert theory.fill_distance(points, inputs) == pytest.approx(np.linalg.norm(sides) / 8)

    def test_a_triangle_leaves_its_circumradius(self):
        corners, inputs = [[0, 0], [1, 0], [0.5, np.sqrt(0.75)]], {"u": (0, 1), "v": (0, 1)}
        found = theory.fill_distance(corners, inputs, domain="hull")
        assert found == pytest.approx(1 / np.sqrt(3))


class TestEigenfunctions:
    @pytest.mark.parametrize(
        ("phi", "expected"), [(1, [1.3041933, 0.5359573]), (0.5, [1.5446631, 0.3972492])]
    )
    def test_eigenvalues_of_example_1(self, phi, expected):
        found = theory.eigenfunctions({"phi": phi}, {"x": (-1, 1)}, 2)
        assert found.values == pytest.approx(expected, abs=1e-7)

    def test_they_are_orthonormal_and_solve_the_integral_equation(self):
        found = theory.eigenfunctions(GAUSSIAN, {"x": (-1, 1)})
        nodes, weights = gauss(-1, 1)
        weighted = weights[:, None] * found(nodes)
        image = np.exp(-((DESIGN[:, None] - nodes) ** 2)) @ weighted
        assert found(nodes).T @ weighted == pytest.approx(np.eye(5), abs=1e-10)
        assert image == pytest.approx(found(DESIGN) * found.values, abs=1e-10)
        assert (found([-1.0]) > 0).all()

    def test_exponential_kernel(self):
        # On [−1, 1] they are cos ωx with ω tan ω = 1 and sin ωx with ω = −tan ω; λ = 2/(1 + ω²).
        even = brentq(lambda w: w * np.sin(w) - np.cos(w), 0, np.pi / 2)
        odd = brentq(lambda w: w * np.cos(w) + np.sin(w), np.pi / 2, np.pi)
        found = theory.eigenfunctions(exponential(1), {"x": (-1, 1)}, 2)
        first = np.cos(even * DESIGN) / np.sqrt(1 + np.sin(2 * even) / (2 * even))
        assert found.values == pytest.approx([2 / (1 + even**2), 2 / (1 + odd**2)], abs=1e-6)
        assert found(DESIGN)[:, 0] == pytest.approx(first, abs=1e-5)

    def test_a_product_kernel_has_the_products_as_eigenvalues(self):
        found = theory.eigenfunctions(Kernel(phi=(1, 0.5)), {"u": (-1, 1), "v": (3, 5)}, 3)
        products = np.outer([1.3041933, 0.5359573], [1.5446631, 0.3972492])
        assert found.values == pytest.approx(np.sort(products, axis=None)[:0:-1], abs=1e-6)

    def test_karhunen_loeve_draws_have_the_kernel_as_covariance(self):
        found, size = theory.eigenfunctions(GAUSSIAN, {"x": (-1, 1)}, 9), 40_000
        draws = found.draw(DESIGN, size, rng=1)
        covariance = np.exp(-((DESIGN[:, None] - DESIGN) ** 2))
        assert draws.shape == (size, 11)
        # Five standard errors.
        assert draws.mean(axis=0) == pytest.approx(0, abs=5 / np.sqrt(size))
        assert np.cov(draws.T) == pytest.approx(covariance, abs=5 * np.sqrt(2 / size))
        assert np.array_equal(found.draw(DESIGN, rng=1), found.draw(DESIGN, rng=1))
        assert not np.allclose(found.draw(DESIGN, rng=1), found.draw(DESIGN, rng=2))

    @pytest.mark.parametrize(("count", "message"), [(0, "count must"), (40, "above rounding")])
    def test_an_impossible_count_is_refused(self, count, message):
        with pytest.raises(InputError, match=message):
            theory.eigenfunctions(GAUSSIAN, {"x": (-1, 1)}, count)


class TestNativeNorm:
    def test_example_1(self, discrepancies):
        found = [theory.native_norm(GAUSSIAN, DESIGN, e) ** 2 for e in discrepancies]
        assert found == pytest.approx([15.335150, 37.316404, 17978.6477], rel=1e-6)

    def test_exponential_kernel(self):
        x, y = np.array([0, 0.1, 0.5, 1.7]), np.array([1, -2, 0.5, 3])
        r = np.exp(-2 * np.diff(x))
        squared = y[0] ** 2 + ((y[1:] - r * y[:-1]) ** 2 / (1 - r**2)).sum()
        assert theory.native_norm(exponential(2), x, y) == pytest.approx(np.sqrt(squared))

    def test_a_repeated_point_changes_nothing(self):
        assert theory.native_norm(GAUSSIAN, [0.3, 0.3], [-2, -2]) == pytest.approx(2)

    def test_a_singular_matrix_is_reported_and_not_patched(self):
        x = np.linspace(-1, 1, 101)
        with pytest.raises(ComputationError, match="singular"):
            theory.native_norm(GAUSSIAN, x, np.sin(x))

    @pytest.mark.parametrize("y", [[1.0], [1.0, np.nan]])
    def test_bad_values_are_refused(self, y):
        with pytest.raises(InputError, match="2 finite values"):
            theory.native_norm(GAUSSIAN, [0, 1], y)


class TestPowerFunction:
    def test_one_point(self):
        found = theory.power_function(GAUSSIAN, [[0, 0]], [[0.3, 0.4], [9, 9]])
        assert found == pytest.approx([np.sqrt(1 - np.exp(-0.5)), 1])

    def test_exponential_kernel_depends_on_the_two_neighbours_only(self):
        at = np.linspace(0.5, 1.7, 9)
        squared = 2 * np.sinh(at - 0.5) * np.sinh(1.7 - at) / np.sinh(1.2)
        found = theory.power_function(exponential(1), [0, 0.5, 0.5, 1.7, 2], at)
        assert found == pytest.approx(np.sqrt(squared), abs=1e-7)

    def test_it_bounds_the_error_of_interpolation(self):
        def correlation(a, b):
            return np.exp(-((a[:, None] - b) ** 2))

        x, at = np.linspace(-1, 1, 5), np.linspace(-0.99, 0.99, 50)
        centres, shares = np.array([-0.8, 0.3]), np.array([1.0, -2.0])
        norm = np.sqrt(shares @ correlation(centres, centres) @ shares)
        coefficients = np.linalg.solve(correlation(x, x), correlation(x, centres) @ shares)
        error = correlation(at, centres) @ shares - correlation(at, x) @ coefficients
        assert (np.abs(error) <= theory.power_function(GAUSSIAN, x, at) * norm).all()


class TestProfileLikelihood:
    @pytest.mark.parametrize(
        ("phi", "expected"), [(1, [26.648, 21.757, -12.219]), (6, [-9.783, -11.867, -3.479])]
    )
    def test_example_1(self, discrepancies, phi, expected):
        found = [
            theory.profile_likelihood(
                lambda x, theta: -discrepancies[int(theta[0])],
                DESIGN,
                np.zeros(11),
                theta=code,
                kernel={"phi": phi},
            )
            for code in range(3)
        ]
        assert found == pytest.approx(expected, abs=1e-3)

    def test_exponential_kernel(self):
        x = np.array([0, 0.1, 0.5, 1.0])
        y = truth(x[:, None])
        e, r = y - 3 * x, np.exp(-2 * np.diff(x))
        squared = e[0] ** 2 + ((e[1:] - r * e[:-1]) ** 2 / (1 - r**2)).sum()
        found = theory.profile_likelihood(line, x, y, theta=3, kernel=exponential(2))
        assert found == pytest.approx(-2 * np.log(squared) - np.log(1 - r**2).sum() / 2)

    def test_ko_maximises_it_in_theta_and_phi(self):
        x, family = np.linspace(0, 1, 11), {"family": "matern", "nu": 1.5}
        y = truth(x[:, None])
        result = calframe.calibrate(
            line, x, y, **LINEAR, noise_sd=0, estimator={"name": "ko", "kernel": family}
        )

        def likelihood(theta, phi):
            return theory.profile_likelihood(line, x, y, theta=theta, kernel={**family, "phi": phi})

        best = likelihood(result.theta["t"], result.diagnostics["norm"]["kernel"]["phi"])
        grid = [likelihood(t, p) for t in np.linspace(2, 6, 21) for p in np.geomspace(0.1, 30, 21)]
        assert best >= max(grid)

    def test_y_must_match_x(self):
        with pytest.raises(InputError, match="one per row of x"):
            theory.profile_likelihood(line, [0, 1], [1.0], theta=3, kernel=GAUSSIAN)

"""Intervals, standard errors and their budget, against closed forms and repeated experiments."""

import re

import numpy as np
import pytest
from scipy import optimize, stats

import calframe
from calframe import DiscreteNorm, InputError, Norm
from command_line import warnings
from problems import (
    DECAY_BOUNDS,
    LINEAR_THETA,
    WAVE_THETA,
    decay,
    decay_truth,
    experiment,
    linear,
    nist,
    repeat,
)

ESTIMATORS = ["l2", "ko", "modified_ko", "ols", "bayes_ko"]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(100)
X = np.linspace(0, 1, 30)
NOISE = np.random.default_rng(5).normal(size=30)
Y = 3 * X + 0.1 * NOISE
Z = stats.norm.ppf(0.975)
PAPER = {"name": "l2", "anchored": False}


def fit(y=Y, x=X, bounds=(0, 6), **settings):
    return calframe.calibrate(linear, x, y, parameters={"slope": bounds}, **settings)


def codes(result):
    return warnings(result.to_dict())


def gaussian(a, b, phi):
    return np.exp(-phi * (a[:, None] - b) ** 2)


def smoother(result, x, noise_sd, at):
    """Ordinary kriging's weights and covariance at `at`, for the kernel of `result`."""
    settings = result.diagnostics["field_surrogate"]
    phi, variance = settings["kernel"]["phi"][0], settings["variance"]
    ones = np.ones((1, len(x)))
    system = np.block([[variance * gaussian(x, x, phi) + np.diag(noise_sd**2), ones.T], [ones, 0]])
    cross = np.vstack([variance * gaussian(x, at, phi), np.ones(len(at))])
    weights = np.linalg.solve(system, cross)
    return weights[:-1].T, variance * gaussian(at, at, phi) - cross.T @ weights


@pytest.mark.parametrize("case", ["linear", "wave_random"])
def test_l2_intervals_cover_the_projection(case):
    covered, errors, _ = repeat(case, range(24))
    assert covered.sum() >= stats.binom.ppf(0.005, 24, 0.95)
    # Independent smoothers reach 0.003 on the wave, and least squares 0.024 on the line.
    assert np.sqrt(np.mean(errors**2)) < {"linear": 0.035, "wave_random": 0.006}[case]


def test_l2_standard_errors_match_a_linearisation_with_curvature():
    arguments = experiment("decay", 0)
    result = calframe.calibrate(**arguments, noise_sd=0.05, estimator=PAPER)
    (a, k), t = result.theta.values(), NODES + 1
    weights, covariance = smoother(result, arguments["x"], np.full(51, 0.05), t)
    fall = np.exp(-k * t)
    slopes, misfit = np.array([fall, -a * t * fall]), weights @ arguments["y"] - a * fall
    bends = np.array([[0 * t, -t * fall], [-t * fall, a * t * t * fall]])
    gain = np.linalg.solve(
        slopes * WEIGHTS @ slopes.T - bends @ (WEIGHTS * misfit), slopes * WEIGHTS
    )
    covariance = gain @ covariance @ gain.T
    for name, sd in zip("ak", np.sqrt(covariance.diagonal()), strict=True):
        assert result.standard_error[name] == pytest.approx(sd, rel=1e-3)
        assert np.ptp(result.interval[name]) == pytest.approx(2 * Z * sd, rel=1e-3)


def test_l2_carries_the_noise_of_each_row():
    sd, t = 0.02 + 0.3 * X, (NODES + 1) / 2
    result = fit(3 * X + sd * NOISE, noise_sd=sd, estimator=PAPER)
    gain = 3 * t * WEIGHTS / 2
    expected = np.sqrt(gain @ smoother(result, X, sd, t)[1] @ gain)
    assert result.standard_error["slope"] == pytest.approx(expected, rel=0.01)


class ScalarL2(Norm):
    def discretize(self, domain, level):
        x, weights = domain.quadrature(level)
        return DiscreteNorm(points=x, value=lambda f: np.sqrt(weights @ f**2))


@pytest.mark.parametrize(
    ("norm", "star"),
    [
        ({"name": "lp", "p": 1}, 3.616292),
        ({"name": "lp", "p": 3}, 3.558819),
        ({"name": "lp", "p": np.inf}, 3.570784),
        ("sobolev", 3.172126),
    ],
    ids=["l1", "l3", "linf", "sobolev"],
)
def test_intervals_hold_the_projection_of_their_own_norm(norm, star):
    results = [calframe.calibrate(**experiment("linear", seed), norm=norm) for seed in range(3)]
    low, high = np.transpose([result.interval["slope"] for result in results])
    assert np.sum((low < star) & (star < high)) >= 2
    assert np.all((high - low > 0.05) & (high - low < 0.6))


def test_the_native_norm_carries_the_smoother_through_generalised_least_squares():
    x = np.linspace(0, 1, 12)
    kernel = {"family": "matern", "nu": 0.5, "phi": 1}
    y = 3 * x + np.sin(4 * x) + 0.1 * NOISE[:12]
    result = fit(y, x, noise_sd=0.1, norm={"name": "native", "kernel": kernel}, estimator=PAPER)
    gain = np.linalg.solve(np.exp(-np.sqrt(2) * np.abs(x[:, None] - x)), x)
    expected = np.sqrt(gain @ smoother(result, x, np.full(12, 0.1), x)[1] @ gain) / (gain @ x)
    assert result.standard_error["slope"] == pytest.approx(expected, rel=0.01)


def test_a_norm_with_no_residuals_gets_the_interval_of_its_equivalent():
    plain, scalar = (
        calframe.calibrate(**experiment("linear", 0), norm=n) for n in ("l2", ScalarL2())
    )
    sd = plain.standard_error["slope"]
    # A hundred draws place a percentile to about 0.3 standard errors.
    assert scalar.interval["slope"] == pytest.approx(plain.interval["slope"], abs=0.8 * sd)
    assert scalar.standard_error["slope"] == pytest.approx(sd, rel=0.25)


@pytest.mark.parametrize("estimator", ["l2", "ols", "ko"])
def test_a_bound_cuts_the_interval_and_leaves_its_other_end(estimator):
    free = fit(estimator=estimator)
    sd = free.standard_error["slope"]
    bound = free.theta["slope"] + 0.5 * sd
    cut = fit(bounds=(bound, 6), estimator=estimator)
    assert "at_bound" in codes(cut)
    assert cut.interval["slope"][0] == bound
    assert cut.interval["slope"][1] >= free.interval["slope"][1] - 0.2 * sd
    assert cut.interval["slope"][1] <= bound + 2.5 * sd


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_interval_spans_minima_that_tie(estimator):
    result = calframe.calibrate(
        lambda x, t: t[0] ** 2 * x[:, 0], X, Y, parameters={"s": (-3, 3)}, estimator=estimator
    )
    assert result.interval["s"] == pytest.approx([-(3**0.5), 3**0.5], abs=0.15)
    assert "several_minima" in codes(result)


def test_minima_that_are_clearly_worse_do_not_widen_the_interval():
    result = calframe.calibrate(**experiment("wave_random", 0))
    assert result.alternatives
    assert result.interval["t"] == pytest.approx([WAVE_THETA] * 2, abs=0.02)


@pytest.mark.parametrize("estimator", ["l2", "ols"])
def test_a_log_scale_gives_the_interval_in_the_users_units(estimator):
    plain = fit(estimator=estimator)
    logged = fit(bounds={"bounds": (1e-3, 1e3), "scale": "log"}, estimator=estimator)
    sd = plain.standard_error["slope"]
    assert logged.standard_error["slope"] == pytest.approx(sd, rel=1e-3)
    assert logged.interval["slope"] == pytest.approx(plain.interval["slope"], abs=0.05 * sd)


def test_rho_has_the_standard_error_of_a_free_amplitude():
    y = 2 * np.exp(-1.3 * X) + 0.05 * NOISE
    estimate, covariance = optimize.curve_fit(lambda x, k, a: a * np.exp(-k * x), X, y, [1, 1])
    result = calframe.calibrate(
        lambda x, t: np.exp(-t[0] * x[:, 0]),
        X,
        y,
        parameters={"k": (0.2, 3)},
        estimator={"name": "ols", "rho": True},
    )
    assert [result.theta[name] for name in ("k", "rho")] == pytest.approx(estimate, rel=1e-5)
    errors = [result.standard_error[name] for name in ("k", "rho")]
    assert errors == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-3)


@pytest.mark.parametrize("estimator", ["l2", "ols"])
def test_the_interval_of_a_level_lists_those_the_data_allow(estimator):
    centre = fit(estimator=estimator).theta["slope"]
    clear = fit(bounds={"levels": [2, 3, 4]}, estimator=estimator)
    assert clear.interval["slope"] == [3, 3]
    pair = [centre - 0.01, centre + 0.012]
    close = fit(bounds={"levels": [2, *pair, 4]}, estimator=estimator)
    assert close.interval["slope"] == pytest.approx(pair)


def test_more_measurements_shrink_the_field_error():
    few, many = (
        calframe.calibrate(**experiment("linear", 0, size), noise_sd=0.1) for size in (40, 160)
    )
    for result, size in ((few, 40), (many, 160)):
        budget = result.error_budget["slope"]
        # The projection 3∫xy of white noise has the variance 3σ²/n.
        assert budget["field"] == pytest.approx(0.1 * np.sqrt(3 / size), rel=0.06)
        assert budget["emulator"] == 0
        assert budget["quadrature"] < 0.01 * budget["field"]


def test_more_runs_shrink_the_emulator_error_and_not_the_field_error():
    arguments = experiment("decay", 0)
    cheap = calframe.calibrate(**arguments)
    few, many = (calframe.calibrate(**arguments | {"design": {"runs": n}}) for n in (25, 100))
    for name in "ak":
        assert 0 < many.error_budget[name]["emulator"] < few.error_budget[name]["emulator"] / 5
        assert many.error_budget[name]["field"] == pytest.approx(
            cheap.standard_error[name], rel=0.03
        )
        for result in (few, many):
            budget = result.error_budget[name]
            assert result.standard_error[name] == pytest.approx(np.linalg.norm([*budget.values()]))
            assert abs(result.theta[name] - cheap.theta[name]) < 4 * budget["emulator"]


def test_exact_data_give_an_interval_that_holds_the_projection():
    x = np.linspace(0, 1, 7)
    result = fit(4 * x + x * np.sin(5 * x), x, noise_sd=0)
    low, high = result.interval["slope"]
    assert low <= LINEAR_THETA <= high < low + 0.05


@pytest.mark.parametrize("name", ["Chwirut2", "Eckerle4", "Misra1a", "Rat42"])
def test_ols_standard_errors_are_those_nist_certifies(data_dir, name):
    text = (data_dir / "nist" / f"{name}.dat").read_text()
    certified = [float(line.split()[3]) for line in re.findall(r"^ +b\d = (.*)$", text, re.M)]
    result = calframe.calibrate(**nist(data_dir, name)[0])
    assert list(result.standard_error.values()) == pytest.approx(certified, rel=1e-4)


def test_ols_on_the_wiffle_ball(data_dir):
    x, y = np.loadtxt(data_dir / "wiffle_ball/field.csv", delimiter=",", skiprows=1, unpack=True)
    result = calframe.calibrate(
        lambda x, g: np.sqrt(2 * x[:, 0] / g[0]), x, y, parameters={"g": (6, 15)}, estimator="ols"
    )
    assert result.theta["g"] == pytest.approx(8.15123, abs=1e-5)
    assert result.standard_error["g"] == pytest.approx(0.21895, abs=1e-5)
    assert result.interval["g"] == pytest.approx(stats.t.interval(0.95, 62, 8.15123, 0.21895), 1e-5)


def test_ols_with_estimated_noise_has_students_interval():
    x, y = X[::6], Y[::6]
    slope = x @ y / (x @ x)
    sd = np.sqrt(np.sum((y - slope * x) ** 2) / 4 / (x @ x))
    expected = stats.t.interval(0.95, 4, slope, sd)
    assert fit(y, x, estimator="ols").interval["slope"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("noise", "sd"),
    [
        ({"noise_sd": 0.3}, np.full(30, 0.3)),
        ({"noise_sd": 0.05 + X}, 0.05 + X),
        ({"noise_sd": 0.1, "noise_power": 1}, 0.1 * np.abs(Y)),
        ({"noise_sd": 0.05 + X, "noise_power": 0.5}, (0.05 + X) * np.abs(Y) ** 0.5),
    ],
    ids=["known", "per row", "relative", "both"],
)
def test_ols_with_known_noise_is_weighted_least_squares(noise, sd):
    information = np.sum(X**2 / sd**2)
    expected = stats.norm.interval(0.95, np.sum(X * Y / sd**2) / information, information**-0.5)
    assert fit(estimator="ols", **noise).interval["slope"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_replicates_tell_unequal_noise(estimator):
    x = np.repeat(np.linspace(0.1, 1, 8), 25)
    sd = 0.02 * 30**x
    y = 3 * x + sd * np.random.default_rng(1).normal(size=len(x))
    learnt, told = (fit(y, x, noise_sd=noise, estimator=estimator) for noise in ("replicates", sd))
    error = told.standard_error["slope"]
    assert learnt.standard_error["slope"] == pytest.approx(error, rel=0.35)
    assert learnt.theta["slope"] == pytest.approx(told.theta["slope"], abs=error)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"noise_sd": "replicates"}, "no setting has two"),
        ({"noise_power": 1}, "known noise_sd"),
        ({"noise_sd": -X}, "negative"),
        ({"noise_sd": X[:5] + 1}, "shape"),
        ({"noise_sd": 0.1, "noise_power": np.nan}, "noise_power"),
        ({"noise_sd": 0.1, "noise_power": "one"}, "noise_power"),
    ],
)
def test_impossible_noise_is_refused(noise, message):
    with pytest.raises(InputError, match=message):
        fit(**noise)


@pytest.mark.parametrize("noise_sd", [0, 0.1, "estimate"])
def test_ko_is_generalised_least_squares(noise_sd):
    y = 3 * X + 0.5 * np.sin(7 * X) + 0.1 * NOISE * (noise_sd != 0)
    kernel = {"family": "matern", "nu": 1.5, "phi": 2}
    result = fit(y, noise_sd=noise_sd, estimator={"name": "ko", "kernel": kernel})
    z = 2 * np.sqrt(1.5) * 2 * np.abs(X[:, None] - X)

    def gls(eta):
        matrix = (1 + z) * np.exp(-z) + eta * np.eye(30)
        gain = np.linalg.solve(matrix, X)
        slope = gain @ y / (gain @ X)
        squares = (y - slope * X) @ np.linalg.solve(matrix, y - slope * X)
        variance = 0.01 / eta if noise_sd == 0.1 else squares / 30
        likelihood = stats.multivariate_normal.logpdf(y, slope * X, variance * matrix)
        return likelihood, slope, np.sqrt(variance / (gain @ X))

    best = noise_sd and optimize.minimize_scalar(lambda h: -gls(np.exp(h))[0], bounds=(-10, 3))
    _, slope, sd = gls(noise_sd and np.exp(best.x))
    assert result.theta["slope"] == pytest.approx(slope, abs=1e-3 * sd)
    # Dividing by n or by n − 1 differs by 2%.
    assert result.standard_error["slope"] == pytest.approx(sd, rel=0.03)


def test_each_estimator_says_what_its_interval_is_for():
    said = {name: fit(estimator=name).to_dict()["interval_for"] for name in ESTIMATORS}
    assert len(set(said.values())) == 5
    assert "θ*" in said["l2"]
    assert "if the simulator is right" in said["ols"]
    assert "credible" in said["bayes_ko"]
    assert all("discrepancy" in said[name] for name in ("ko", "modified_ko"))


@pytest.mark.parametrize(("noise_sd", "runs"), [("estimate", None), (0.05, 30)])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_units_of_the_response_do_not_matter(estimator, noise_sd, runs):
    x = 2 * X[::2]
    plain, scaled = (
        calframe.calibrate(
            lambda x, theta, unit=unit: unit * decay(x, theta),
            x,
            unit * (decay_truth(x) + 0.05 * NOISE[::2]),
            parameters=DECAY_BOUNDS,
            noise_sd=noise_sd if isinstance(noise_sd, str) else unit * noise_sd,
            estimator=estimator,
            design=runs and {"runs": runs},
        )
        for unit in (1, 1000)
    )
    for name in "ak":
        close = 0.01 * plain.standard_error[name]
        assert scaled.theta[name] == pytest.approx(plain.theta[name], abs=close)
        assert scaled.interval[name] == pytest.approx(plain.interval[name], abs=close)


@pytest.mark.parametrize("estimator", ["l2", "ols", "bayes_ko"])
def test_parameters_that_act_only_as_a_sum_are_named(estimator):
    result = calframe.calibrate(
        lambda x, t: (t[0] + t[1]) * x[:, 0] + t[2] * np.cos(9 * x[:, 0]),
        X,
        Y + np.cos(9 * X),
        parameters={"a": (0, 3), "b": (0, 3), "c": (0, 3)},
        estimator=estimator,
    )
    assert "a and b:" in codes(result)["not_identifiable"]
    assert min(np.ptp(result.interval[name]) for name in "ab") > 2.5
    assert result.interval["c"] == pytest.approx([1, 1], abs=0.15)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_known_noise_sets_the_least_standard_error(estimator):
    # The Cramér-Rao bound, whatever the scatter of these rows happens to be.
    least = 0.5 / np.linalg.norm(X)
    assert fit(noise_sd=0.5, estimator=estimator).standard_error["slope"] > 0.98 * least


def test_few_points_cover_or_warn():
    results = [calframe.calibrate(**experiment("linear", seed, 6)) for seed in range(30)]
    low, high = np.transpose([result.interval["slope"] for result in results])
    warned = [bool(codes(result).keys() - {"jitter"}) for result in results]
    assert np.sum((low <= LINEAR_THETA) & (high >= LINEAR_THETA) | warned) >= 25


def test_few_replicates_still_cover():
    x, covered = np.repeat(np.linspace(0, 1, 10), 2), 0
    for seed in range(30):
        y = 3 * x + 0.02 * 30**x * np.random.default_rng(seed).normal(size=20)
        low, high = fit(y, x, noise_sd="replicates", estimator="ols").interval["slope"]
        covered += low <= 3 <= high
    assert covered >= 25

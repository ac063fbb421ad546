"""A simulator's own Jacobian: its forms, its check, and what it saves."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import calframe
from calframe_samplers import AdaptiveSampler

X = np.linspace(0.1, 4, 30)
PARAMETERS = {"a": (0, 10), "k": {"bounds": [0.01, 100], "scale": "log"}, "c": (-3, 3)}


def decay(x, theta):
    return theta[0] * np.exp(-theta[1] * x[:, 0]) + theta[2]


def slopes(x, theta):
    fall = np.exp(-theta[1] * x[:, 0])
    return np.column_stack([fall, -theta[0] * x[:, 0] * fall, np.ones(len(x))])


Y = decay(X[:, None], [2, 1.3, 0.5]) + np.random.default_rng(0).normal(0, 0.03, len(X))
BEST = least_squares(lambda theta: decay(X[:, None], theta) - Y, [2, 1, 0], xtol=1e-14)
COVARIANCE = np.linalg.inv(BEST.jac.T @ BEST.jac) * 2 * BEST.cost / (len(X) - 3)


def fit(function=decay, y=Y, **keys):
    return calframe.calibrate(function, X, y, **{"parameters": PARAMETERS} | keys)


def assert_is_scipys(result):
    assert list(result.theta.values()) == pytest.approx(BEST.x, rel=1e-6)
    errors = list(result.standard_error.values())
    assert errors == pytest.approx(np.sqrt(COVARIANCE.diagonal()), rel=1e-4)
    assert result.diagnostics["jacobian_calls"] > 0
    assert not result.warnings


def many_decays(x, thetas):
    return np.array([decay(x, theta) for theta in thetas])


class Plugin(calframe.Simulator):
    def evaluate(self, x, theta):
        return decay(x, theta)

    def jacobian(self, x, theta):
        return slopes(x, theta)


FORMS = {
    "array": {"jacobian": slopes},
    "mapping": {"jacobian": lambda x, theta: dict(zip("akc", slopes(x, theta).T, strict=True))},
    "some parameters": {"jacobian": lambda x, theta: {"k": slopes(x, theta)[:, 1], "c": 1}},
    "by name": {
        "function": lambda t, a, k, c: decay(t[:, None], [a, k, c]),
        "jacobian": lambda t, a, k, c: slopes(t[:, None], [a, k, c]),
    },
    "vectorized": {
        "function": {
            "function": many_decays,
            "vectorized": True,
            "jacobian": lambda x, thetas: np.array([slopes(x, theta) for theta in thetas]),
        }
    },
    "series": {"jacobian": slopes, "rows": "series"},
    "plugin": {"function": Plugin()},
}


@pytest.mark.parametrize("keys", FORMS.values(), ids=FORMS)
def test_every_form_gives_scipys_fit(keys):
    assert_is_scipys(fit(estimator="ols", **keys))


@pytest.mark.parametrize("package", ["torch", "jax"])
@pytest.mark.parametrize("form", ["array", "by name", "vectorized"])
def test_a_library_differentiates_the_function(package, form):
    exp = pytest.importorskip({"jax": "jax.numpy"}.get(package, package)).exp
    function = {
        "array": lambda x, theta: theta[0] * exp(-theta[1] * x[:, 0]) + theta[2],
        "by name": lambda t, a, k, c: a * exp(-k * t) + c,
        "vectorized": lambda t, a, k, c: a * exp(-k * t) + c,
    }[form]
    simulator = {"function": function, "jacobian": package, "vectorized": form == "vectorized"}
    assert_is_scipys(fit(simulator, estimator="ols"))


@pytest.mark.parametrize("package", ["torch", "jax"])
def test_a_numpy_function_cannot_be_differentiated(package):
    pytest.importorskip(package)
    with pytest.raises(calframe.InputError, match=f"written with {package}"):
        fit(jacobian=package)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"estimator": "ko"},
        {"estimator": {"name": "ko", "discrepancy": "orthogonal"}},
        {"estimator": {"name": "ols", "rho": True}, "parameters": PARAMETERS | {"a": {"value": 1}}},
        {"noise": "student"},
        {"noise": "lognormal"},
        {"norm": {"name": "sobolev"}},
        {"constraints": ["a + c < 2.4"]},
        {"parameters": PARAMETERS | {"a": {"bounds": [0, 10], "integer": True}}},
        {"parameters": {name: {"initial": 1} for name in "akc"}},
    ],
    ids=str,
)
def test_a_jacobian_saves_calls_and_changes_no_answer(keys):
    plain, exact = fit(**keys), fit(jacobian=slopes, **keys)
    for name, (low, high) in plain.interval.items():
        assert exact.theta[name] == pytest.approx(plain.theta[name], abs=0.003 * (high - low))
        assert exact.interval[name] == pytest.approx([low, high], abs=0.01 * (high - low))
    assert exact.simulator_calls < plain.simulator_calls


def test_several_responses_have_an_axis_of_their_own():
    def both(x, theta):
        return np.column_stack([decay(x, theta), decay(x / 2, theta)])

    def both_slopes(x, theta):
        return np.stack([slopes(x, theta), slopes(x / 2, theta)], axis=1)

    y = both(X[:, None], BEST.x) + np.random.default_rng(1).normal(0, 0.03, (len(X), 2))
    result = fit(both, y, jacobian=both_slopes, estimator="ols", noise_sd=0.03)
    best = least_squares(lambda theta: (both(X[:, None], theta) - y).ravel(), BEST.x, xtol=1e-14)
    assert list(result.theta.values()) == pytest.approx(best.x, rel=1e-6)


def test_a_hundred_parameters_take_a_fifth_of_the_calls():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 300)

    def waves(x):
        return np.cos(np.pi * x[:, :1] * np.arange(100)) / 10

    def model(x, theta):
        return np.exp(waves(x) @ theta)

    y = model(x[:, None], rng.uniform(-0.5, 0.5, 100)) + rng.normal(0, 0.02, len(x))
    keys = {"parameters": {f"p{j}": (-2, 2) for j in range(100)}, "estimator": "ols"}
    plain, exact = (
        calframe.calibrate(model, x, y, jacobian=jacobian, **keys)
        for jacobian in (None, lambda x, theta: model(x, theta)[:, None] * waves(x))
    )
    assert exact.simulator_calls + exact.diagnostics["jacobian_calls"] <= plain.simulator_calls / 5
    assert exact.theta == pytest.approx(plain.theta, abs=1e-6)


@pytest.mark.parametrize(
    ("jacobian", "message"),
    [
        (lambda x, theta: slopes(x, theta) * [1, -1, 1], "values for k. At"),
        (lambda x, theta: slopes(x, theta) * [1, theta[1], 1], "even on a log scale"),
        (lambda x, theta: slopes(x, theta)[:, [2, 1, 0]], "values for a and c. At"),
        (lambda x, theta: slopes(x, theta).T, r"expected \(30, 3\).*Transpose it"),
        (lambda x, theta: {"kk": x[:, 0]}, "Did you mean 'k'"),
        (lambda x, theta: None, "returned None"),
        (lambda x, theta: 1 / 0, "Jacobian raised ZeroDivisionError"),
        ("numpy", "simulator.jacobian"),
    ],
)
def test_a_wrong_jacobian_is_refused(jacobian, message):
    with pytest.raises(calframe.InputError, match=message):
        fit(jacobian=jacobian)


def test_a_right_jacobian_of_rounded_outputs_passes():
    result = fit(lambda x, theta: decay(x, theta).round(4), jacobian=slopes, estimator="ols")
    assert list(result.theta.values()) == pytest.approx(BEST.x, abs=1e-3)


def test_a_method_of_that_name_for_another_purpose_is_left_alone():
    class Solver(Plugin):
        def jacobian(self, t, state):
            return np.eye(2)

    result = fit(Solver(), estimator="ols")
    assert list(result.theta.values()) == pytest.approx(BEST.x, rel=1e-6)
    assert "they were differenced" in result.diagnostics["simulator_notes"][0]


def test_an_emulator_says_that_it_leaves_the_jacobian_unused():
    near = {"a": (1, 3), "k": (1, 2), "c": (0, 1)}
    result = fit(jacobian=slopes, parameters=near, design={"runs": 30, "per_run": "curve"})
    assert "Jacobian is not used" in result.diagnostics["simulator_notes"][0]


def test_the_contract_of_a_simulator_covers_its_jacobian():
    class Wrong(Plugin):
        def jacobian(self, x, theta):
            return slopes(x, theta) * [2, 1, 1]

    keys = {"inputs": {"t": (0, 1)}, "parameters": {"a": (1, 3), "k": (1, 2), "c": (0, 1)}}
    calframe.testing.check_simulator(Plugin(), **keys)
    with pytest.raises(AssertionError, match=r"values for a\. At"):
        calframe.testing.check_simulator(Wrong(), **keys)


def test_a_study_names_its_jacobian_and_workers_call_it(cli, tmp_path):
    np.savetxt(tmp_path / "data.csv", np.c_[X, Y], delimiter=",", header="t,y", comments="")
    (tmp_path / "model.py").write_text(
        "import numpy as np\n"
        "def f(t, a, k, c): return a * np.exp(-k * t) + c\n"
        "def df(t, a, k, c): return {'a': np.exp(-k * t), 'k': -a * t * np.exp(-k * t), 'c': 1}\n"
    )
    (tmp_path / "study.yaml").write_text(
        "data: {path: data.csv, response: y}\ninputs: {t: {}}\nestimator: ols\nreport: false\n"
        "simulator: {function: 'model.py:f', jacobian: 'model.py:df'}\n"
        "parameters: {a: [0, 10], k: [0.1, 10], c: [-3, 3]}\n"
    )
    assert "of its Jacobian" in cli("run", tmp_path / "study.yaml").out
    result = calframe.run(tmp_path / "study.yaml", ["executor=local", "executor.workers=2"])
    assert_is_scipys(calframe.load(result.folder))


def test_a_vectorized_simulator_gets_its_descents_in_batches():
    sizes = []

    def counted(x, thetas):
        sizes.append(len(thetas))
        return many_decays(x, thetas)

    result = fit({"function": counted, "vectorized": True}, estimator="ols")
    assert list(result.theta.values()) == pytest.approx(BEST.x, rel=1e-6)
    assert len(sizes) < sum(sizes) / 4


def test_an_estimate_has_the_covariance_of_theta():
    seen = []

    class Looking(calframe.Estimator):
        def estimate(self, problem):
            seen.append(problem.least_squares())
            return seen[0]

    fit(jacobian=slopes, estimator=Looking())
    assert seen[0].covariance == pytest.approx(COVARIANCE, rel=1e-4)


@pytest.mark.parametrize("jacobian", [None, slopes])
def test_a_sampler_gets_the_gradient_of_the_log_posterior(jacobian):
    class Seen(Exception):
        pass

    class Looking(AdaptiveSampler):
        def sample(self, density, rng):
            units = np.array([[0.21, 0.53, 0.58], [0.2, 0.5, 0.6]])
            for u, gradient in zip(units, density.gradient(units), strict=True):
                theta = np.array([10 * u[0], 0.01 * 1e4 ** u[1], 6 * u[2] - 3])
                pull = (Y - decay(X[:, None], theta)) @ slopes(X[:, None], theta) / 0.03**2
                assert gradient == pytest.approx(pull * [10, theta[1] * np.log(1e4), 6], rel=1e-4)
            assert np.isnan(density.gradient(units + 1)).all()
            raise Seen

    estimator = {"name": "bayes_ko", "discrepancy": "none", "sampler": Looking()}
    with pytest.raises(Seen):
        fit(jacobian=jacobian, noise_sd=0.03, estimator=estimator)


def test_the_gradient_covers_priors_and_the_discrepancys_settings():
    pairs = []

    class Looking(AdaptiveSampler):
        def sample(self, density, rng):
            point, steps = density.start(1, rng), 1e-6 * np.eye(density.dimension)
            rises = density(point + steps) - density(point - steps)
            pairs.append((density.gradient(point)[0], rises / 2e-6))
            return super().sample(density, rng)

    prior = {"a": {"bounds": [0, 10], "prior": {"name": "norm", "loc": 1, "scale": 0.1}}}
    estimator = {"name": "bayes_ko", "sampler": Looking(), "ess": 50}
    fit(jacobian=slopes, parameters=PARAMETERS | prior, estimator=estimator)
    assert pairs[0][0] == pytest.approx(pairs[0][1], rel=1e-3, abs=1e-3)

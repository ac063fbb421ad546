"""Any surrogate gets an error, is stored, and may give derivatives; so does `polynomial`."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

import calframe
from calframe._registry.registry import Registry
from calframe._registry.settings import choose_surrogate
from calframe_kernel import KernelSurrogate
from calframe_polynomial import PolynomialSurrogate
from problems import DECAY_BOUNDS, DECAY_THETA, decay, decay_truth

PLUGIN = """
import calframe
from scipy.interpolate import RBFInterpolator

class Fit(calframe.FittedSurrogate):
    def __init__(self, data, smoothing):
        self.state = RBFInterpolator(data.x, data.y, smoothing=smoothing)
    def mean(self, x):
        return self.state(x)

class Splines(calframe.Surrogate):
    def __init__(self, amount: float = 0.0):
        self._smoothing = amount
    def fit(self, data, rng):
        return Fit(data, self._smoothing * rng.uniform(1, 2))

@calframe.hookimpl
def calframe_surrogates():
    return {"splines": Splines}
"""
X = np.linspace(0, 2, 21)
Y = decay_truth(X) + np.random.default_rng(0).normal(0, 0.01, 21)


@dataclass(frozen=True)
class Wrapping(calframe.Surrogate):
    """Has a covariance, but is no process, and is registered nowhere."""

    def fit(self, data, rng):
        process = KernelSurrogate().fit(data, rng)
        members = {
            "mean": staticmethod(process.mean),
            "covariance": staticmethod(process.covariance),
        }
        return type("Fit", (calframe.FittedSurrogate,), members)()


def calibrate(**keys):
    return calframe.calibrate(decay, X, Y, parameters=DECAY_BOUNDS, design={"runs": 30}, **keys)


@pytest.fixture
def plugin(tmp_path):
    (tmp_path / "splines.py").write_text(PLUGIN)
    return tmp_path / "splines.py"


@pytest.mark.parametrize(
    "keys",
    [
        {"surrogate": {"name": "splines", "amount": 1e-3}},
        {"field_surrogate": {"name": "splines", "amount": 1e-3}},
        {"surrogate": "polynomial"},
        {"surrogate": Wrapping(), "estimator": "ko"},
    ],
)
def test_bands_are_the_same_after_saving(tmp_path, plugin, keys):
    result = calibrate(plugins=[plugin], **keys)
    loaded = calframe.load(result.save(tmp_path / "run"))
    for target in ("simulator", "reality", "observation"):
        before, after = (own.predict([0.3, 1.7], target) for own in (result, loaded))
        assert_allclose([after.mean, after.sd], [before.mean, before.sd], rtol=1e-6)
        assert after.warnings == before.warnings


def test_a_lost_or_changed_plugin_is_warned_of(tmp_path, plugin):
    result = calibrate(plugins=[plugin], surrogate="splines")
    folder, before = result.save(tmp_path / "run"), result.predict([0.3], "simulator")
    plugin.write_text(PLUGIN.replace("self.state(x)", "1.01 * self.state(x)"))
    for _ in range(2):
        with pytest.warns(UserWarning, match="bands leave out its error"):
            after = calframe.load(folder).predict([0.3], "simulator")
        assert after.mean == pytest.approx(before.mean, abs=1e-3)
        plugin.unlink(missing_ok=True)


@pytest.mark.parametrize("choice", ["splines", {"name": "polynomial", "degree": 2}])
def test_an_error_from_cross_validation_has_the_true_size(plugin, choice):
    rng = np.random.default_rng(0)
    x, new = rng.random((60, 2)), rng.random((300, 2))
    truth = [np.exp(own[:, 0] - own[:, 1]) for own in (x, new)]
    made = choose_surrogate(Registry([plugin]), "surrogate", choice)
    fitted = made.fit(calframe.Observations.pool(x, truth[0], 0), rng)
    errors, sd = fitted.mean(new) - truth[1], np.sqrt(fitted.covariance(new).diagonal())
    assert np.mean(np.abs(errors) < 1.96 * sd) > 0.9
    assert 0.7 < np.linalg.norm(sd) / np.linalg.norm(errors) < 4


def test_a_sparse_polynomial_is_found_exactly():
    def f(x):
        return 5 + x[:, 0] ** 3 * x[:, 2] - 2e-3 * x[:, 1] ** 2

    x, new = np.split(np.random.default_rng(0).uniform(-1, 2, (90, 4)) * [1, 30, 1, 1], [80])
    fitted = PolynomialSurrogate().fit(calframe.Observations.pool(x, f(x), 0), None)
    assert fitted.describe()["degree"] == 4
    assert_allclose(fitted.mean(new), f(new), atol=1e-9)
    assert_allclose(fitted.mean_derivatives(new, 1)[:, 1], -4e-3 * new[:, 1], atol=1e-9)
    assert_allclose(fitted.mean_derivatives(new, 2)[:, 0, 2], 3 * new[:, 0] ** 2, atol=1e-8)
    calframe.testing.check_surrogate(PolynomialSurrogate())


def test_the_derivatives_of_a_process():
    x, new = np.split(np.random.default_rng(0).random((70, 2)) * [1, 2], [60])
    data = calframe.Observations.pool(x, np.sin(x[:, 0]) * x[:, 1], 0)
    fitted, (a, b) = KernelSurrogate().fit(data, np.random.default_rng(0)), new.T
    assert_allclose(fitted.mean_derivatives(new, 1), np.c_[np.cos(a) * b, np.sin(a)], atol=1e-3)
    assert_allclose(
        fitted.mean_derivatives(new, 2)[:, 0], np.c_[-np.sin(a) * b, np.cos(a)], atol=2e-2
    )


@pytest.mark.parametrize("per_run", ["point", "curve"])
def test_polynomial_calibrates_the_decay(per_run):
    design = {"runs": 120 if per_run == "point" else 40, "per_run": per_run}
    result = calframe.calibrate(
        decay, X, Y, parameters=DECAY_BOUNDS, design=design, surrogate="polynomial"
    )
    low, high = np.transpose([*result.interval.values()])
    assert np.all((low < DECAY_THETA) & (high > DECAY_THETA) & (high - low < 0.6))

"""The inducing-point surrogate against the exact process, brute force and held-out points."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from calframe import InputError, Kernel, Observations, Process
from calframe_gpytorch import SparseSurrogate

pytestmark = pytest.mark.filterwarnings("error")

NEW = np.random.default_rng(9).random((300, 2))


def surface(x):
    return 3 + np.sin(5 * x[:, 0]) + x[:, 0] * np.cos(3 * x[:, -1])


def sample(size, sd, dimension=2, truth=surface):
    rng = np.random.default_rng(size)
    x = rng.random((size, dimension))
    return x, truth(x) + sd * rng.normal(size=size)


def fit(x, y, noise_sd="estimate", **options):
    data = Observations.pool(x, y, noise_sd)
    return SparseSurrogate(**options).fit(data, np.random.default_rng(0))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(
    ("mean", "known"), [("zero", False), ("constant", True), ("linear", False)]
)
def test_few_inducing_points_give_the_exact_process(mean, known):
    x = np.repeat(sample(400, 0)[0] * [2, 50] + 7, np.arange(400) % 3 + 1, axis=0)
    sd = 0.05 + 0.05 * known * (x[:, 0] - 7)
    y = surface((x - 7) / [2, 50]) + np.random.default_rng(0).normal(0, sd)
    kernel, noise_sd = Kernel(phi=(1.0, 1e-3)), sd if known else "estimate"
    fitted = fit(x, y, noise_sd, kernel=kernel, mean=mean)
    ratio = fitted.noise_sd**2 / fitted.signal
    data = Observations.pool(x, y, noise_sd)
    exact = Process.condition(data, kernel, scales=kernel.scales(2), ratio=ratio, mean=mean)

    new = NEW * [2, 50] + 7
    deviation = np.sqrt(exact.covariance(new).diagonal())
    assert len(fitted.points) < 60
    assert fitted.noise_sd == pytest.approx(exact.noise_sd, rel=0.01)
    assert rms((fitted.mean(new) - exact.mean(new)) / deviation) < 0.2
    assert rms(np.sqrt(fitted.covariance(new).diagonal()) / deviation - 1) < 0.1
    assert rms(fitted.leave_one_out() - exact.leave_one_out()) < 0.05 * fitted.noise_sd
    rebuilt = replace(fitted, known_factor=None)
    assert_allclose(rebuilt.covariance(new), fitted.covariance(new), atol=1e-9)


def test_leave_one_out_matches_refitting_on_the_same_inducing_points():
    x, y = sample(40, 0.1)
    kernel, data = Kernel(phi=3.0), Observations.pool(x, y)
    fitted = fit(x, y, kernel=kernel, inducing=12)
    design = np.c_[kernel(data.x, fitted.points), np.ones(40)]
    prior = (
        np.pad(kernel(fitted.points, fitted.points), (0, 1)) * fitted.noise_sd**2 / fitted.signal
    )
    expected = [
        data.y[row]
        - design[row]
        @ np.linalg.solve(design[~row].T @ design[~row] + prior, design[~row].T @ data.y[~row])
        for row in np.eye(40, dtype=bool)
    ]
    assert_allclose(fitted.leave_one_out(), np.ravel(expected), atol=1e-8)


def test_ripples_that_a_subset_takes_for_noise_are_resolved():
    def truth(x):
        return np.sin(3 * x[:, 0]) + 0.08 * np.sin(150 * x[:, 0])

    fitted, new = fit(*sample(20_000, 0.3, 1, truth)), NEW[:, :1]
    errors = fitted.mean(new) - truth(new)
    assert rms(errors) < 0.4 * 0.08 / np.sqrt(2)
    assert 0.6 < rms(errors / np.sqrt(fitted.covariance(new).diagonal())) < 1.4
    report = json.loads(json.dumps(fitted.describe()))
    assert (report["model"], report["inducing"]) == ("SGPR", len(fitted.points))
    assert report["noise_sd"] == pytest.approx(0.3, rel=0.02)


@pytest.mark.parametrize("noise_sd", [0.0, 1e-9, "estimate"])
def test_smooth_data_without_noise_are_met_closely(noise_sd):
    fitted = fit(*sample(600, 0, 1), noise_sd)
    assert len(fitted.points) < 100
    assert_allclose(fitted.mean(NEW[:, :1]), surface(NEW[:, :1]), atol=1e-5)


def test_the_covariance_owns_up_to_what_too_few_inducing_points_miss():
    def truth(x):
        return np.abs(x[:, 0] - x[:, 1])

    fitted = fit(*sample(800, 0, truth=truth), 0.0, inducing=30)
    assert (len(fitted.points), fitted.noise_sd) == (30, 0)
    ratio = rms(fitted.mean(NEW) - truth(NEW)) / np.sqrt(fitted.covariance(NEW).diagonal().mean())
    assert 0.5 < ratio < 1.5


def test_few_rough_exact_points_are_interpolated():
    x = np.linspace(0, 1, 220)[:, None]
    y = np.abs(x[:, 0] - 0.3)
    assert_allclose(fit(x, y, 0.0).mean(x), y, atol=1e-4)


def test_units_and_row_order_do_not_matter():
    x, y = sample(500, 0.1)
    fitted = fit(x, y)
    assert_array_equal(fit(x[::-1], y[::-1]).mean(NEW), fitted.mean(NEW))
    assert_allclose(
        fit(x * [1e-6, 30], 1e3 * y).mean(NEW * [1e-6, 30]), 1e3 * fitted.mean(NEW), 1e-7
    )


@pytest.mark.parametrize("noise_sd", [0.0, 0.1, "estimate"])
def test_constant_responses_and_inputs(noise_sd):
    x = np.c_[np.linspace(0, 1, 30), np.full(30, 7.0)]
    fitted = fit(x, np.full(30, 2.5), noise_sd, inducing=10)
    assert_allclose(fitted.mean(x), 2.5)
    assert np.isfinite(fitted.covariance(x)).all()


def test_meets_the_surrogate_contract():
    from calframe.testing import check_surrogate

    check_surrogate(SparseSurrogate())


@pytest.mark.parametrize("inducing", [0, 2.5, True])
def test_inducing_is_a_positive_whole_number(inducing):
    with pytest.raises(InputError, match="inducing must be"):
        SparseSurrogate(inducing=inducing)

"""Functions take their arguments, and give their outputs, in the ways that people write them."""

import math
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest

import calframe

X = np.linspace(0, 2, 15)
BOUNDS = {"a": (0.5, 5), "k": (0.1, 4)}
Y = 2 * np.exp(-1.3 * X)
RIGHT = pytest.approx({"a": 2, "k": 1.3}, rel=1e-5)
Pair = namedtuple("Pair", "slow fast")


def fit(function, x=X, y=Y, **keys):
    return calframe.calibrate(function, x, y, **{"parameters": BOUNDS, "estimator": "ols"} | keys)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, a, k: a * np.exp(-k * t),
        lambda t, k, a, offset=0: a * np.exp(-k * t) + offset,
        lambda x, a=1, k=1: a * np.exp(-k * x),
        lambda t, /, *, k, a: a * np.exp(-k * t),
        lambda t, **given: given["a"] * np.exp(-given["k"] * t),
        lambda x, theta, a=0: theta[0] * np.exp(-theta[1] * x[:, 0]) + a,
        lambda a, k: k[0] * np.exp(-k[1] * a[:, 0]),
        {"function": lambda t, a, k: a * np.exp(-k * t), "vectorized": True},
    ],
)
def test_arguments_go_by_name_unless_there_are_two(function):
    assert fit(function).theta == RIGHT


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (lambda k, gain, a, t: gain * a * np.exp(-k * t), {"t": X, "gain": 1 + X, "other": X % 1}),
        (lambda t, gain, a, k: gain * a * np.exp(-k * t), np.c_[X, 1 + X]),
        (lambda x, a, k: x[:, 1] * a * np.exp(-k * x[:, 0]), np.c_[X, 1 + X]),
    ],
)
def test_several_inputs_go_by_name_in_order_or_together(function, x):
    assert fit(function, x, (1 + X) * Y).theta == RIGHT


def test_text_levels_go_by_name_as_text():
    x = {"t": X, "kind": ["plain", "double"] * 7 + ["plain"]}
    result = fit(
        lambda t, kind, a, k: np.where(kind == "double", 2, 1) * a * np.exp(-k * t),
        x,
        Y * (1 + np.arange(15) % 2),
        inputs={"t": None, "kind": {"levels": ["plain", "double"]}},
    )
    assert result.theta == RIGHT


@pytest.mark.parametrize(
    ("function", "said"),
    [
        (lambda t, a, rate: t, "the study has no t, rate, and it has no argument k"),
        (lambda theta: theta, r"f\(x, a, k\)"),
        (lambda t, k: np.exp(-k * t[3, 3]), "gets x as"),
    ],
)
def test_a_wrong_signature_gets_the_expected_one(function, said):
    with pytest.raises(calframe.InputError, match=said) as caught:
        fit(function)
    assert "narrow the bounds" not in str(caught.value)


@pytest.mark.parametrize(
    "wrap",
    [
        dict,
        Pair,
        lambda **own: pd.DataFrame(own),
        lambda **own: pd.DataFrame(own | {"time": 0}),
        lambda **own: pd.DataFrame(own).to_records(index=False),
    ],
)
@pytest.mark.parametrize("design", [None, {"runs": 40, "per_run": "curve"}])
def test_named_outputs_are_matched_by_name(wrap, design):
    def model(t, a, k):
        parts = {"slow": np.exp(-k * t), "fast": np.exp(-a * t)}
        return wrap(**parts)

    y = {"fast": np.exp(-2 * X), "slow": np.exp(-1.3 * X)}
    assert fit(model, y=y, design=design).theta == pytest.approx({"a": 2, "k": 1.3}, rel=1e-2)


def test_names_that_half_match_are_refused():
    with pytest.raises(calframe.InputError, match="Give them the responses' names"):
        fit(lambda t, a, k: {"slow": t, "quick": t}, y={"fast": Y, "slow": Y})


def test_a_tensor_with_a_gradient_is_taken():
    import torch

    one = torch.ones(1, dtype=torch.float64, requires_grad=True)
    assert fit(lambda t, a, k: one * torch.tensor(a * np.exp(-k * t))).theta == RIGHT


@pytest.mark.parametrize("failure", [lambda t: np.nan, lambda t: t[:2], np.ma.masked_all_like])
def test_a_scalar_nan_a_short_output_and_a_mask_are_failed_runs(failure):
    result = fit(lambda t, a, k: failure(t) if k > 3 else a * np.exp(-k * t))
    assert result.theta == RIGHT
    assert [warning["code"] for warning in result.warnings] == ["failed_runs"]


def test_masked_measurements_are_missing():
    y = np.ma.masked_equal(np.where(X == 1, 9, Y), 9)
    result = fit(lambda t, a, k: a * np.exp(-k * t), y=y)
    assert result.theta == RIGHT
    assert "data row 8" in result.warnings[0]["message"]


def test_complex_values_are_refused_with_the_way_out():
    with pytest.raises(calframe.InputError, match="two responses"):
        fit(lambda t, a, k: a * np.exp(-1j * k * t))
    with pytest.raises(calframe.InputError, match="two responses"):
        fit(lambda t, a, k: a * np.exp(-k * t), y=Y + 1j)


def stepped(t, k):
    return 2 * np.exp(-np.cumsum(k * np.diff(t, prepend=0)))


def through(x, k):
    return as_arrays(x, k)


def as_arrays(x, theta):
    return 2 * np.exp(-theta[0] * x[:, 0])


@pytest.mark.parametrize(
    "function",
    [
        stepped,
        np.vectorize(lambda t, k: 2 * math.exp(-k * t)),
        lambda t, *p: stepped(t, *p),
        {"function": lambda t, k: 2 * np.exp(-k * t), "vectorized": True},
        # These are written for two arrays, though they have the study's names.
        through,
        lambda x, k: 2 * np.exp(-k[0] * x).ravel(),
        lambda x, k: 2 * np.exp(-x @ k),
        lambda x, k: 2 * np.exp(-k * x.sum(axis=-1)),
        {"function": lambda x, k: 2 * np.exp(-k @ x.T), "vectorized": True},
    ],
)
def test_one_parameter_is_passed_as_the_function_needs_it(function):
    assert fit(function, parameters={"k": (0, 4)}).theta["k"] == pytest.approx(1.3, rel=1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, *p: p[0] * np.exp(-p[1] * t),
        np.vectorize(lambda t, a, k: a * math.exp(-k * t)),
        lambda *args: (lambda t, a, k: a * np.exp(-k * t))(*args),
        lambda *args: args[1][0] * np.exp(-args[1][1] * args[0][:, 0]),
        lambda x, *rest: rest[0][0] * np.exp(-rest[0][1] * x[:, 0]),
    ],
)
def test_starred_arguments_are_scipys_or_two_arrays(function):
    assert fit(function).theta == RIGHT

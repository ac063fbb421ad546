"""A formula is evaluated or refused, however deeply it is nested."""

import pickle

import numpy as np
import pytest

import calframe

X = np.linspace(0, 1, 5)


def line(x, *, a):
    return a * x


def fit(**keys):
    return calframe.calibrate(line, X, 2 * X, parameters={"a": (0, 5)}, estimator="ols", **keys)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("-" * 900 + "a", 2),
        ("+".join("a" * 490), 980),
        ("a" + "**1" * 300, 2),
        ("min(9, a - 1, 7) / max(a, 4) - 3**a", -8.75),
    ],
    ids=["signs", "sum", "powers", "order"],
)
def test_a_deep_formula_is_evaluated(formula, value):
    result = fit(derived={"b": formula}, constraints=[f"{formula} < 9000"])
    assert pickle.loads(pickle.dumps(result)).derived["b"]["value"] == pytest.approx(value)


@pytest.mark.parametrize("formula", ["~" * 900 + "a", "(" * 400 + "a" + ")" * 400])
def test_a_deep_fault_gets_an_ordinary_error(formula):
    with pytest.raises(calframe.InputError, match=r"is not (allowed|a formula)"):
        fit(derived={"b": formula})

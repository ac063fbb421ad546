"""A slip in one group label does not split a series unnoticed."""

import numpy as np
import pytest

import calframe

T = np.tile(np.arange(8.0), 2)


def fit(first, rest):
    return calframe.calibrate(
        lambda t, k: k * (t - t[0]),
        T,
        2 * T,
        group=[first, *[rest] * 7, *["South"] * 8],
        inputs=["t"],
        parameters={"k": (0, 5)},
        estimator="ols",
    )


def test_the_kind_of_space_makes_no_difference():
    assert fit("North\u00a0Bay", "North Bay").theta["k"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("first", "rest", "warns"),
    [
        ("MÃ¼nchen", "München", True),
        ("<b>North</b>", "North", True),
        ("Nort Bay", "North Bay", True),
        ("run 10", "run 1", False),
        ("Site A", "Site B", False),
    ],
)
def test_a_stray_label_is_pointed_out(first, rest, warns):
    said = [w["message"] for w in fit(first, rest).warnings if w["code"] == "suspect_value"]
    assert any(f"data row 1: group is {first!r}" in message for message in said) == warns

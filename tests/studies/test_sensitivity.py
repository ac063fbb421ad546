"""Sobol indices against closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest

import calframe
from calframe import InputError
from screening_cases import (
    G_BOX,
    G_INDICES,
    ISHIGAMI,
    ISHIGAMI_BOX,
    ISHIGAMI_INDICES,
    G,
    misses,
    study,
)


def test_ishigami(tmp_path):
    record = calframe.sensitivity(study(tmp_path, ISHIGAMI, ISHIGAMI_BOX))
    assert misses(record, ISHIGAMI_INDICES)[0] < 0.01
    assert record["fixable"] == record["warnings"] == []


def test_the_g_function(tmp_path):
    record = calframe.sensitivity(study(tmp_path, G, G_BOX))
    assert misses(record, G_INDICES)[0] < 0.01
    assert record["fixable"] == ["u4", "u5", "u6", "u7"]


@pytest.mark.parametrize("surrogate", ["kernel", "polynomial"])
def test_ishigami_from_200_runs_that_are_then_reused(tmp_path, surrogate):
    path = study(tmp_path, ISHIGAMI, ISHIGAMI_BOX, design={"runs": 200})
    record = calframe.sensitivity(path, [f"surrogate={surrogate}"])
    error, inside = misses(record, ISHIGAMI_INDICES)
    assert error < 0.03 and sum(inside) >= 5 and record["simulator_calls"] == 200
    again = calframe.sensitivity(path, ["design.runs=30"])
    assert (again["simulator_calls"], again["reused_runs"]) == (0, 30)
    assert [own["code"] for own in again["warnings"]] == ["poor_surrogate"]


def test_priors_scales_levels_and_integers_set_the_distribution(tmp_path):
    parameters = {
        "a": {"bounds": [-np.inf, np.inf], "prior": {"name": "norm", "scale": 2}},
        "b": {"bounds": [1, float(np.exp(6))], "scale": "log"},
        "c": {"levels": [0, 2]},
        "d": {"bounds": [1, 5], "integer": True},
        "e": {"value": 3},
    }
    formula = "theta[0] + np.log(theta[1]) + theta[2] + theta[3] + theta[4]"
    record = calframe.sensitivity(study(tmp_path, formula, parameters))
    assert record["first"]["y"] == pytest.approx({"a": 0.4, "b": 0.3, "c": 0.1, "d": 0.2}, abs=0.01)


def test_responses_along_x_and_the_page(tmp_path, cli):
    formula = "np.column_stack([theta[0] + theta[1] * x[:, 0], 1e6 * theta[1] + 0 * x[:, 0]])"
    keys = {"inputs": {"t": [0, 2]}, "data": {"response": ["u", "v"]}, "report": True}
    path = study(tmp_path, formula, {"a": [0, 1], "b": [0, 1], "idle": [0, 1]}, **keys)
    reply = cli("sensitivity", path)
    assert "Could be fixed" in reply.out and "idle" in reply.out.splitlines()[0]
    page = Path(reply.out.split("Report: ")[1].strip())
    assert "Along the inputs" in page.read_text("utf-8")
    record = json.loads(page.with_name("sensitivity.json").read_text())
    t = np.array(record["along"]["u"]["x"]["t"])
    assert record["along"]["u"]["total"]["b"] == pytest.approx(t**2 / (1 + t**2), abs=0.02)
    assert record["along"]["v"]["sd"][0] == pytest.approx(1e6 / 12**0.5, rel=0.01)
    assert record["first"]["u"]["a"] == pytest.approx(1 / np.mean(1 + t**2), abs=0.01)
    assert record["first"]["v"]["b"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("parameters", "keys", "message"),
    [
        ({"a": [0, 1], "b": [0, 1]}, {"constraints": ["a < b"]}, "independent parameters"),
        ({"a": {"bounds": [0, np.inf], "initial": 1}}, {}, "range of a, which is open"),
        ({"a": [0, 1]}, {"search": {"max_calls": 100}}, "Raise search.max_calls"),
    ],
)
def test_refusals(tmp_path, parameters, keys, message):
    with pytest.raises(InputError, match=message):
        calframe.sensitivity(study(tmp_path, "theta[0]", parameters, **keys))


def test_a_region_with_no_output_is_warned_of(tmp_path):
    formula = "theta[0] if theta[1] < 0.9 else np.nan"
    record = calframe.sensitivity(study(tmp_path, formula, {"a": [0, 1], "b": [0, 1]}))
    assert record["first"]["y"]["a"] == pytest.approx(1, abs=0.03)
    assert {own["code"] for own in record["warnings"]} == {"failed_runs"}

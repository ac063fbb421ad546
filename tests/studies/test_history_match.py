"""History matching against regions that are known in closed form."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import calframe
from calframe import InputError
from screening_cases import decay_match, study


@pytest.mark.parametrize(("sd", "discrepancy"), [(0.1, 0), (0.06, 0.08), (0, {"y": 0.1})])
@pytest.mark.parametrize("design", [None, {"runs": 20}])
def test_the_exact_case(tmp_path, sd, discrepancy, design):
    keys = {"match": {"discrepancy": discrepancy}, "design": design}
    record = calframe.match(study(tmp_path, "theta[0]", {"a": [-1, 1]}, {"y": [0]}, sd, **keys))
    assert record["fraction"] == pytest.approx(0.3, abs=2e-3)
    assert record["ranges"]["a"] == pytest.approx([-0.3, 0.3], abs=1e-3)
    assert record["warnings"] == []


def test_a_small_region_in_four_parameters(tmp_path):
    # Each output holds one sum of parameters within cut · sd, so the region is a parallelepiped.
    x, box = np.arange(4.0), {name: [-1, 1] for name in "abcd"}
    formula = "np.cumsum(theta)[x[:, 0].round().astype(int)]"
    record = calframe.match(study(tmp_path, formula, box, {"x": x, "y": 0 * x}, 0.01))
    half = 0.01 * stats.norm.isf(stats.norm.sf(3) / 4)
    assert record["fraction"] == pytest.approx(half**4, rel=0.7)
    ends = np.array([*record["ranges"].values()]) / half
    assert ends == pytest.approx(np.outer([1, 2, 2, 2], [-1, 1]), rel=0.1)


@pytest.mark.parametrize("outputs", [1, 12, 100])
def test_the_truth_is_kept(tmp_path, outputs):
    for seed in range(3):
        ranges = calframe.match(decay_match(tmp_path, outputs, seed))["ranges"]
        assert ranges["a"][0] <= 2 <= ranges["a"][1] and ranges["k"][0] <= 1.3 <= ranges["k"][1]


def test_a_simulator_that_cannot_match_until_a_discrepancy_is_allowed(tmp_path, cli):
    x = np.linspace(0, 1, 9)
    path = study(tmp_path, "theta[0] * x[:, 0]", {"a": [0, 3]}, {"x": x, "y": x**2}, 0.01)
    record = cli("match", path, "--json").json()
    assert (record["fraction"], record["ranges"]) == (0, {})
    assert [own["code"] for own in record["warnings"]] == ["no_match"]
    least = optimize.minimize_scalar(lambda a: np.abs(a * x - x**2).max() / 0.01, (0, 3)).fun
    assert record["best"]["implausibility"] == pytest.approx(least, rel=0.03)
    assert "No values of the parameters can match" in cli("match", path, "report=true").out
    reply = cli("match", path, "match.discrepancy=0.1", "report=true")
    assert "is not ruled out" in Path(reply.out.split("Report: ")[1].strip()).read_text("utf-8")


def test_waves_close_in_within_the_budget(tmp_path):
    path = decay_match(tmp_path, 12, 0, report=True)
    exact = calframe.match(path)
    record = calframe.match(path, ["design.runs=90", "match.waves=3"])
    runs, shares = np.transpose([[wave["runs"], wave["fraction"]] for wave in record["waves"]])
    assert runs[0] == 30 and runs[-1] == record["simulator_calls"] <= 90
    assert shares[-1] < shares[0] / 2 and shares[-1] == pytest.approx(exact["fraction"], rel=0.2)
    assert record["ranges"]["k"][0] < 1.3 < record["ranges"]["k"][1]
    assert calframe.match(path, ["design.runs=90", "match.waves=3"])["simulator_calls"] == 0


def test_constraints_bound_the_share(tmp_path):
    formula = "theta[0] if theta[0] < theta[1] else 1 / 0"
    box, keys = {"a": [0, 1], "b": [0, 1]}, {"constraints": ["a < b"]}
    record = calframe.match(study(tmp_path, formula, box, {"y": [0]}, 0.1, **keys))
    assert record["fraction"] == pytest.approx(1 - 0.7**2, abs=0.01)


@pytest.mark.parametrize(
    ("sd", "keys", "message"),
    [
        (0, {}, "Set match.discrepancy"),
        ("estimate", {}, "Set data.noise_sd"),
        (0.1, {"match": {"waves": 2}}, "divides a budget"),
        (0.1, {"match": {"discrepancy": "some"}}, "percentage"),
        (0.1, {"match": {"discrepancy": {"z": 1}}}, "match.discrepancy"),
        (0.1, {"noise": "student"}, "cannot serve noise=student"),
    ],
)
def test_refusals(tmp_path, sd, keys, message):
    with pytest.raises(InputError, match=message):
        calframe.match(study(tmp_path, "theta[0]", {"a": [-1, 1]}, {"y": [0]}, sd, **keys))

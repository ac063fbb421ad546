"""`calframe compare`, against closed forms and values computed apart from calframe."""

import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import calframe
from command_line import L1_SLOPE, L2_SLOPE, OLS_SLOPE, python, write_study

LINEAR = Path(calframe.__file__).parent / "_bundled" / "linear" / "study.yaml"


def compare(cli, *arguments):
    return {
        row["estimator"]: row for row in cli("compare", *arguments, "--json").json()["estimates"]
    }


def test_every_estimate_gets_its_l2_distance(cli, tmp_path):
    record = cli("compare", write_study(tmp_path), "--json").json()
    rows = {row["estimator"]: row for row in record["estimates"]}
    assert list(rows) == ["l2", "ko", "modified_ko", "ols"]
    assert rows["l2"]["theta"]["slope"] == L2_SLOPE
    assert rows["ols"]["theta"]["slope"] == OLS_SLOPE
    for row in rows.values():
        # ∫ (3x + x² − θx)² dx over [0, 1]
        distance = (1 / 80 + (row["theta"]["slope"] - 3.75) ** 2 / 3) ** 0.5
        assert row["l2_distance"] == pytest.approx(distance, abs=1e-5)
    (folder,) = (tmp_path / "cwd" / "outputs").iterdir()
    assert json.loads((folder / "comparison.json").read_text()) == record
    assert record["format_version"] == 1
    assert imread(folder / "comparison.png").std() > 0


def test_ko_and_l2_part_ways_on_the_linear_problem(cli):
    kernel = [f"estimator.kernel.{key}" for key in ("family=matern", "nu=1.5", "phi=1")]
    rows = compare(cli, LINEAR, "estimator=ko", *kernel)
    slopes = {name: row["theta"]["slope"] for name, row in rows.items()}
    assert slopes["l2"] == pytest.approx(3.565276647705, abs=1e-4)
    assert slopes["ko"] == pytest.approx(3.36536, abs=1e-5)
    assert slopes["modified_ko"] == pytest.approx(3.52325, abs=1e-5)
    assert min(rows, key=lambda name: rows[name]["l2_distance"]) == "l2"


def test_the_linear_data_are_the_truth_at_even_points():
    x, y = np.loadtxt(LINEAR.with_name("field.csv"), delimiter=",", skiprows=1).T
    assert x == pytest.approx(np.linspace(0, 1, 41), abs=1e-15)
    assert y == pytest.approx(4 * x + x * np.sin(5 * x), abs=1e-14)


def test_the_norm_goes_to_l2_alone_and_the_distance_stays_l2(cli, tmp_path):
    rows = compare(cli, write_study(tmp_path), "norm=lp", "norm.p=1", "--estimators", "l2,ols")
    assert rows["l2"]["theta"]["slope"] == L1_SLOPE
    assert rows["ols"]["theta"]["slope"] == OLS_SLOPE
    distance = (1 / 80 + (0.5**0.5 - 0.75) ** 2 / 3) ** 0.5
    assert rows["l2"]["l2_distance"] == pytest.approx(distance, abs=5e-4)


def test_rho_is_shared_and_counts_in_the_distance(cli, tmp_path):
    body = "return x[:, 0] + theta[0] * x[:, 0] ** 2"
    keys = {"parameters": {"bend": {"bounds": [0, 1]}}, "estimator": {"name": "ols", "rho": True}}
    for row in compare(
        cli, write_study(tmp_path, body=body, **keys), "--estimators=l2,ols"
    ).values():
        assert row["theta"] == pytest.approx({"bend": 1 / 3, "rho": 3}, abs=1e-3)
        assert row["l2_distance"] < 1e-4


def test_expensive_runs_are_made_once(cli, tmp_path):
    body = "print('a run'); return theta[0] * x[:, 0]"
    reply = cli("compare", write_study(tmp_path, body=body, design={"runs": 20}), "--json")
    assert reply.json()["simulator_calls"] == reply.err.count("a run") == 20
    assert [row["failure"] for row in reply.json()["estimates"]] == [None] * 4


def test_a_warning_stays_with_its_estimator(cli, tmp_path):
    # L2's slope of 3.75 lies within these bounds, and least squares' 3.768 does not.
    path = write_study(tmp_path, parameters={"slope": {"bounds": [1, 3.76]}})
    rows = compare(cli, path, "--estimators", "ols,l2")
    assert any("bound" in warning["code"] for warning in rows["ols"]["warnings"])
    assert not any("bound" in warning["code"] for warning in rows["l2"]["warnings"])


def test_one_failure_leaves_the_other_estimates(cli, tmp_path):
    path = write_study(tmp_path, domain="points")
    reply = cli("compare", path, "--estimators", "l2,modified_ko")
    assert reply.code == 0, reply.err
    assert "slope=3.768" in reply.out
    assert "modified_ko: The schedule" in reply.out
    assert "finite set" in cli("compare", path, "--estimators", "modified_ko").error()


def test_a_misspelt_option_is_refused_even_if_its_estimator_is_left_out(cli, tmp_path):
    path = write_study(tmp_path, estimator={"name": "ko", "kernal": {"phi": 1}})
    assert "Did you mean 'kernel'" in cli("compare", path, "--estimators", "ols").error()


def test_several_inputs_are_drawn_with_their_names_as_plain_text(cli, tmp_path):
    first, response = r"$\notmath$", "_cost $^$"
    rows = [f"{a / 8},{b},{3 * a / 8 + b}" for a in range(9) for b in (0, 1)]
    path = write_study(
        tmp_path,
        field="\n".join([f"{first},b,{response}", *rows]),
        data={"path": "field.csv", "response": response, "noise_sd": 0},
        inputs={first: {"bounds": [0, 1]}, "b": {"levels": [0, 1]}},
    )
    row = compare(cli, path, "--estimators", "l2,ols")["l2"]
    # The slope is 3 + ½ ∫a / ∫a², which leaves ∫ (3a/4)² + ∫ (1 − 3a/4)² = 5/8.
    assert row["theta"]["slope"] == pytest.approx(3.75, abs=1e-3)
    assert row["l2_distance"] == pytest.approx((5 / 8) ** 0.5, abs=1e-3)
    assert len(list(tmp_path.glob("cwd/outputs/*/comparison.png"))) == 1


def test_matplotlib_loads_only_to_draw_and_pyplot_never(tmp_path):
    script = (
        "import sys, calframe._studies.convergence, calframe._studies.comparison as c\n"
        "assert 'matplotlib' not in sys.modules\n"
        "c.compare(sys.argv[1], [], ['ols'])\n"
        "assert 'matplotlib.pyplot' not in sys.modules\n"
    )
    reply = python("-c", script, LINEAR, cwd=tmp_path)
    assert reply.code == 0, reply.err

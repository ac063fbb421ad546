"""`calframe convergence`, against closed forms and values computed apart from calframe."""

import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import calframe
from command_line import write_study

LINEAR = Path(calframe.__file__).parent / "_bundled" / "linear" / "study.yaml"
MATERN = {"family": "matern", "nu": 2.5, "phi": 1}
UNIT = {"bounds": [0, 1]}


def study(folder, truth="3 * x[:, 0] + x[:, 0] ** 2", **keys):
    """By default the simulator is θx and θ* = 3.75. There are no data unless they are given."""
    path = write_study(folder, **{"data": None, "truth": "truth.py:truth", **keys})
    (folder / "truth.py").write_text(f"import numpy as np\ndef truth(x):\n return {truth}\n")
    return path


def measure(cli, path, estimators, sizes, *overrides):
    options = ["--estimators", estimators, "--sizes", sizes, "--json"]
    return cli("convergence", path, *overrides, *options).json()


def column(line, key):
    return [row[key] for row in line["rows"]]


def test_the_linear_problem_has_the_known_errors_and_orders(cli, tmp_path):
    record = measure(cli, LINEAR, "l2,ols", "41,11,161")
    assert [d["fill_distance"] for d in record["designs"]] == pytest.approx([0.05, 1 / 80, 1 / 320])
    l2, ols = record["series"]
    assert l2["limit"]["slope"] == pytest.approx(3.565276647705, abs=1e-10)
    assert column(l2, "error") == pytest.approx([1.5e-3, 7.4e-6, 3.1e-8], rel=0.04)
    assert column(ols, "error") == pytest.approx([6.7e-2, 1.9e-2, 4.9e-3], rel=0.03)
    assert l2["order"] == pytest.approx(np.log(1.5e-3 / 3.1e-8) / np.log(16), abs=0.03)
    assert ols["order"] == pytest.approx(np.log(6.7e-2 / 4.9e-3) / np.log(16), abs=0.02)
    assert l2["theorem"]["order"] == 2
    (folder,) = (tmp_path / "cwd" / "outputs").iterdir()
    assert json.loads((folder / "convergence.json").read_text()) == record
    assert record["format_version"] == 1
    assert imread(folder / "convergence.png").std() > 0


def test_ko_is_measured_from_both_projections(cli):
    kernel = [f"estimator.kernel.{key}" for key in ("family=matern", "nu=1.5", "phi=1")]
    record = measure(cli, LINEAR, "ko,modified_ko", "11,41,161", "estimator=ko", *kernel)
    star, prime, modified = record["series"]
    assert (star["target"], prime["target"]) == ("theta_star", "theta_prime")
    slopes = [theta["slope"] for theta in column(star, "theta")]
    assert slopes == pytest.approx([3.28826, 3.36536, 3.38583], abs=1e-5)
    # KO is first order here, so its estimates at 161 and 641 points extrapolate to θ′.
    assert prime["limit"]["slope"] == pytest.approx(3.39105 + (3.39105 - 3.38583) / 3, abs=2e-4)
    assert prime["theorem"]["order"] == 2
    # The family is handed on, but not the phi, which would switch the schedule off.
    slopes = [theta["slope"] for theta in column(modified, "theta")]
    assert slopes == pytest.approx([3.45612, 3.52325, 3.54992], abs=1e-5)


def test_errors_at_the_floor_are_left_out_of_the_order(cli, tmp_path):
    truth = "4 * x[:, 0] + x[:, 0] * np.sin(5 * x[:, 0])"
    path = study(tmp_path, truth, field_surrogate={"kernel": {"phi": 4}, "mean": "zero"})
    (line,) = measure(cli, path, "l2", "6,11,41,161")["series"]
    assert column(line, "at_floor") == [False, False, True, True]
    first, second, *_ = column(line, "error")
    assert line["order"] == pytest.approx(np.log2(first / second))
    assert line["theorem"] == {"order": None, "statement": "faster than any power"}


def test_a_perfect_simulator_has_no_order(cli, tmp_path):
    reply = cli("convergence", study(tmp_path, "3 * x[:, 0]"), "--estimators", "ols")
    assert reply.code == 0, reply.err
    assert "ols from θ*  at the floor" in reply.out


def test_the_table_shows_every_usual_estimator(cli, tmp_path):
    reply = cli("convergence", study(tmp_path), "--sizes", "6,11")
    assert reply.code == 0, reply.err
    assert "θ*: slope=3.75" in reply.out
    for name in ("l2", "ko", "modified_ko", "ols"):
        assert f" {name} from θ*" in reply.out


def test_errors_are_from_the_projection_in_the_studys_norm(cli, tmp_path):
    path = study(tmp_path, norm={"name": "sobolev", "order": 1})
    for line in measure(cli, path, "l2,ols", "6,11")["series"]:
        assert line["limit"]["slope"] == pytest.approx(3 + (1 / 4 + 1) / (1 / 3 + 1), abs=1e-6)


def test_rho_is_part_of_the_limit(cli, tmp_path):
    body = "return x[:, 0] + theta[0] * x[:, 0] ** 2"
    keys = {"parameters": {"bend": UNIT}, "estimator": {"rho": True}}
    for line in measure(cli, study(tmp_path, body=body, **keys), "l2,ols", "6,11")["series"]:
        assert line["limit"] == pytest.approx({"bend": 1 / 3, "rho": 3})


def test_two_inputs_and_levels_get_a_grid_at_each_level(cli, tmp_path):
    inputs = {"a": UNIT, "b": UNIT, "c": {"levels": [0, 2]}}
    path = study(tmp_path, "x[:, 0] * (3 + x[:, 0] + x[:, 1] + x[:, 2])", inputs=inputs)
    record = measure(cli, path, "ols", "18,52,162")
    assert [d["points"] for d in record["designs"]] == [18, 50, 162]
    fill = [d["fill_distance"] for d in record["designs"]]
    assert fill == pytest.approx(0.5**0.5 / np.array([2, 4, 8]))
    # On an even grid of m steps, Σa³ / Σa² = 3(m + 1) / (2(2m + 1)).
    errors = [3 / (4 * (2 * m + 1)) for m in (2, 4, 8)]
    assert column(record["series"][0], "error") == pytest.approx(errors)


def test_many_inputs_get_a_space_filling_design(cli, tmp_path):
    record = measure(cli, study(tmp_path, inputs=dict.fromkeys("abcde", UNIT)), "ols", "20,500")
    coarse, fine = record["designs"]
    assert (coarse["points"], fine["points"]) == (20, 500)
    assert fine["fill_distance"] < coarse["fill_distance"]
    assert record["series"][0]["limit"]["slope"] == pytest.approx(3.75, abs=1e-4)


def test_a_hull_comes_from_the_data_and_is_never_left(cli, tmp_path):
    path = study(
        tmp_path,
        "np.where(x.sum(axis=1) < 1 + 1e-9, 3 * x[:, 0] + x[:, 0] ** 2, np.nan)",
        field="a,b,y\n0,0,0\n1,0,0\n0,1,0\n0.2,0.2,0\n",
        data={"path": "field.csv", "response": "y"},
        inputs=["a", "b"],
        domain="hull",
        field_surrogate={"kernel": MATERN},
    )
    (line,) = measure(cli, path, "l2", "10,30,90")["series"]
    # On the triangle, ∫a³ / ∫a² = (1/20) / (1/12).
    assert line["limit"]["slope"] == pytest.approx(3.6, abs=1e-9)
    assert line["order"] >= 2


def test_expensive_code_refines_both_designs(cli, tmp_path):
    path = study(tmp_path, design={"runs": 12}, surrogate={"kernel": {"family": "matern"}})
    record = measure(cli, path, "l2", "5,20,80")
    assert [d["runs"] for d in record["designs"]] == [12, 24, 48]
    coarse, _, fine = record["designs"]
    assert fine["runs_fill_distance"] < coarse["runs_fill_distance"]
    (line,) = record["series"]
    assert line["limit"]["slope"] == pytest.approx(3.75, abs=1e-9)
    assert line["runs_order"] > 0
    assert "none (ν ≤ 3)" in line["theorem"]["statement"]


@pytest.mark.parametrize(
    ("keys", "arguments", "words"),
    [
        ({}, ["truth=null"], "needs the true response"),
        ({"truth": "np.log(x[:, 0])"}, [], "The truth is -inf at x = [0.0]"),
        ({"truth": "1 / 0"}, [], "The truth raised ZeroDivisionError"),
        ({"simulator": {"name": "table", "path": "field.csv"}}, [], "table of runs"),
        ({"domain": "points"}, [], "finite set"),
        ({"domain": "hull"}, [], "no data to take the domain from"),
        ({"norm": "native"}, [], "defines no θ*"),
        ({}, ["--sizes", "11,11"], "two different designs"),
        ({}, ["--sizes", "1,11"], "between 2 and"),
        ({}, ["--estimators", "l2,osl"], "Did you mean 'ols'"),
    ],
)
def test_a_faulty_study_gets_a_clear_error_and_no_folder(cli, tmp_path, keys, arguments, words):
    assert words in cli("convergence", study(tmp_path, **keys), *arguments).error()
    assert not (tmp_path / "cwd" / "outputs").exists()

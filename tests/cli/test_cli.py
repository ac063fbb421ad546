"""The commands, their output, run folders, multiruns and the answers to bad input."""

import html
import json
import math
import re
import shlex
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import yaml

import calframe
from calframe._base.text import format_within
from command_line import (
    EXAMPLES,
    FIELD,
    L1_SLOPE,
    L2_SLOPE,
    OLS_SLOPE,
    X,
    python,
    table,
    warnings,
    write_study,
)


def test_a_run_prints_a_summary_and_fills_a_folder(cli, tmp_path):
    reply = cli("run", write_study(tmp_path), "seed=3")
    assert reply.code == 0, reply.err
    (folder,) = Path("outputs").absolute().iterdir()
    result = calframe.load(folder)
    assert result.theta == {"slope": L2_SLOPE}
    assert result.distance == pytest.approx(math.sqrt(1 / 80), rel=1e-4)
    assert f"{result.theta['slope']:.8g}" in reply.out
    assert str(folder) in reply.out
    assert yaml.safe_load((folder / "config.yaml").read_text())["seed"] == 3
    assert "theta" in (folder / "run.log").read_text()


def test_json_is_alone_on_stdout_whatever_the_simulator_prints(tmp_path):
    body = "print('from python'); os.write(1, b'from fortran'); return theta[0] * x[:, 0]"
    reply = python(
        "-m", "calframe", "run", write_study(tmp_path, body=body), "--json", cwd=tmp_path
    )
    (stored,) = tmp_path.glob("outputs/*/result.json")
    assert reply.json() == json.loads(stored.read_text())
    assert "from python" in reply.err
    assert "from fortran" in reply.err
    assert "UserWarning" not in reply.err


def test_overrides_may_follow_a_flag(cli, tmp_path):
    result = cli("run", write_study(tmp_path), "--json", "estimator=ols").json()
    assert result["theta"] == {"slope": OLS_SLOPE}


def test_the_bundled_example_is_listed_and_runs(cli):
    assert "decay" in cli("example").out
    theta = cli("example", "decay", "--json").json()["theta"]
    # The L2 projection of the truth; noise of 0.03 at 41 points gives a standard error of 0.02.
    assert theta == pytest.approx({"amplitude": 2.1354102339, "rate": 1.3990902412}, abs=0.06)
    assert "Did you mean 'decay'?" in cli("example", "decai").error()


def test_init_writes_a_study_that_runs_and_never_overwrites(cli):
    assert cli("init").code == 0
    assert list(cli("run", "study.yaml", "--json").json()["theta"]) == ["amplitude", "rate"]
    Path("model.py").write_text("mine")
    assert "exist" in cli("init").error()
    assert Path("model.py").read_text() == "mine"


def test_runs_started_together_get_their_own_folders(tmp_path):
    study = write_study(tmp_path, estimator="ols")

    def start(seed):
        return python("-m", "calframe", "run", study, f"seed={seed}", cwd=tmp_path).code

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(start, range(3))) == [0, 0, 0]
    seeds = [calframe.load(folder).to_dict()["seed"] for folder in tmp_path.glob("outputs/*")]
    assert sorted(seeds) == [0, 1, 2]


def test_runs_in_the_same_second_get_their_own_folders(tmp_path, monkeypatch):
    monkeypatch.setattr("time.strftime", lambda *_: "noon")
    study = write_study(tmp_path, estimator="ols", output_dir="runs")
    assert calframe.run(study).folder != calframe.run(study).folder


def test_a_named_run_folder_is_used_once(cli, tmp_path):
    arguments = ("run", write_study(tmp_path), "hydra.run.dir=mine", "--json")
    first = cli(*arguments).json()
    assert "not empty" in cli(*arguments, "estimator=ols").error()
    assert calframe.load("mine").to_dict() == first


def test_a_multirun_ends_in_one_table(cli, tmp_path):
    reply = cli("run", write_study(tmp_path), "-m", "estimator=l2,ols")
    assert reply.code == 0, reply.err
    (sweep,) = Path("outputs").iterdir()
    assert [calframe.load(sweep / job).theta["slope"] for job in "01"] == [L2_SLOPE, OLS_SLOPE]
    rows = [line.split()[:2] for line in reply.out.splitlines()[-2:]]
    assert rows == [["0", "estimator=l2"], ["1", "estimator=ols"]]


@pytest.mark.parametrize("launcher", ["basic", "joblib"])
def test_a_multirun_reports_every_failure_and_finishes_the_rest(tmp_path, launcher):
    study = write_study(tmp_path, body="print('chatter'); return theta[0] * x[:, 0]")
    overrides = ["norm=lp", "norm.p=0.25,2,0.5,1", f"hydra/launcher={launcher}"]
    overrides += ["hydra.launcher.n_jobs=2"] * (launcher == "joblib")
    reply = python("-m", "calframe", "run", study, "-m", *overrides, "--json", cwd=tmp_path)
    assert reply.code == 2, reply.err
    assert "Traceback" not in reply.err
    assert "Job 0 (norm=lp norm.p=0.25) failed: norm.p must be at least 1" in reply.err
    assert "Job 2 (norm=lp norm.p=0.5) failed: norm.p must be at least 1" in reply.err
    slopes = [job["result"] and job["result"]["theta"]["slope"] for job in json.loads(reply.out)]
    assert slopes == [None, L2_SLOPE, None, L1_SLOPE]


BAD_STUDIES = {
    "key": ({"sead": 1}, ["'sead'", "Did you mean 'seed'?"]),
    "option": ({"norm": {"name": "lp", "pp": 1}}, ["'pp'", "Did you mean 'p'?"]),
    "variable key": ({"parameters": {"slope": {"bonds": [1, 6]}}}, ["Did you mean 'bounds'?"]),
    "name": ({"estimator": "modifed_ko"}, ["'modifed_ko'", "Did you mean 'modified_ko'?"]),
    "column": ({"inputs": {"positon": None}}, ["'positon'", "Did you mean 'position'?"]),
    "function": ({"simulator": {"function": "model.py:ff"}}, ["Did you mean 'f'?"]),
    "no model": ({"simulator": {"function": "absent.py:f"}}, ["absent.py"]),
    "target": ({"norm": {"_target_": "math.sqrt"}}, ["_target_"]),
    "reversed bounds": ({"parameters": {"slope": {"bounds": [6, 1]}}}, ["slope", "bounds"]),
    "no rows": ({"field": table([])}, ["field.csv"]),
    "too few points": (
        {"field": table([(0.5, 1)]), "parameters": {"a": [0, 1], "b": [0, 1]}},
        ["field.csv", "too few"],
    ),
    "conflicting exact data": ({"field": FIELD + "0.5,9\n"}, ["noise_sd", "0.5"]),
    "text for a number": ({"field": FIELD + "0.51,high\n"}, ["field.csv", "high"]),
    "raises": ({"body": "raise KeyError('mesh')"}, ["KeyError", "mesh", "model.py, line 4"]),
    "exits": ({"body": "raise SystemExit(0)"}, ["simulator", "SystemExit"]),
    "syntax": ({"body": "return ("}, ["SyntaxError", "model.py"]),
    "transposed": ({"body": "return theta[0] * x.T", "estimator": "ols"}, ["(1, 21)", "(21,)"]),
    "scalar": ({"body": "return theta[0]"}, ["shape ()"]),
    "NaN everywhere": ({"body": "return np.full(len(x), np.nan)"}, ["NaN", "every θ"]),
    "no return": ({"body": "pass"}, ["returned None"]),
    "ignored norm": ({"estimator": "ols", "norm": "lp"}, ["'ols'", "would ignore"]),
}


@pytest.mark.parametrize(("changes", "words"), BAD_STUDIES.values(), ids=BAD_STUDIES)
def test_a_bad_study_gets_one_message(cli, tmp_path, changes, words):
    message = cli("run", write_study(tmp_path, **changes)).error()
    assert [word for word in words if word not in message] == [], message
    assert not list(Path().rglob("result.json"))


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("estimatr=ko", "Did you mean 'estimator'?"),
        ("surrogate=gpytorh", "Did you mean 'gpytorch'?"),
        ("data.response=forse", "Did you mean 'force'?"),
        ("data.path=absent.csv", "absent.csv"),
        ("seed=soon", "whole number"),
        ("seed", "key=value"),
        ("norm=l2,lp", "calframe run -m"),
    ],
)
def test_a_bad_override_gets_one_message(cli, tmp_path, override, words):
    assert words in cli("run", write_study(tmp_path), override).error()


def test_a_failed_computation_exits_with_one(cli, tmp_path):
    study = write_study(tmp_path, plugins=["singular.py"], estimator="singular")
    (tmp_path / "singular.py").write_text(
        "import calframe, numpy\n"
        "class Singular(calframe.Estimator):\n"
        "    def estimate(self, problem):\n"
        "        return numpy.linalg.inv([[0.0]])\n"
        "calframe_estimators = calframe.hookimpl(lambda: {'singular': Singular})\n"
    )
    assert "LinAlgError" in cli("run", study).error(code=1)
    (log,) = Path().glob("outputs/*/run.log")
    assert "Traceback" in log.read_text()


def test_nan_in_part_of_the_bounds_is_stepped_around_and_reported(cli, tmp_path):
    study = write_study(tmp_path, body="return theta[0] * x[:, 0] + 0 * np.sqrt(theta[0] - 3)")
    result = cli("run", study, "--json").json()
    assert result["theta"] == {"slope": L2_SLOPE}
    assert "NaN" in warnings(result)["failed_runs"]


AWKWARD_STUDIES = {
    "points 1e-12 apart": {"field": table((x, 3 * x + x**2) for x in [*X, 0.5 + 1e-12])},
    "responses near 1e-6": {
        "field": table((x, 1e-6 * (3 * x + x**2)) for x in X),
        "body": "return 1e-6 * theta[0] * x[:, 0]",
    },
    "float32": {"body": "return np.float32(theta[0]) * x[:, 0].astype(np.float32)"},
}


@pytest.mark.parametrize("changes", AWKWARD_STUDIES.values(), ids=AWKWARD_STUDIES)
def test_awkward_numbers_just_work(cli, tmp_path, changes):
    result = cli("run", write_study(tmp_path, **changes), "--json").json()
    assert result["theta"] == {"slope": L2_SLOPE}


def test_parameters_of_very_different_sizes(cli, tmp_path):
    study = write_study(
        tmp_path,
        body="return 1e11 * theta[0] * x[:, 0] + 1e-3 * theta[1] * x[:, 0] ** 2",
        parameters={"small": {"bounds": [1e-11, 6e-11]}, "large": {"bounds": [100, 5000]}},
    )
    theta = cli("run", study, "--json").json()["theta"]
    assert theta == pytest.approx({"small": 3e-11, "large": 1e3}, rel=1e-4, abs=0)


def test_the_offered_command_repeats_a_run(cli, tmp_path):
    study = write_study(tmp_path / "a folder", report=True)
    first = cli("run", study, "estimator=ols", f"hydra.run.dir={tmp_path / 'first'}", "--json")
    page = (tmp_path / "first" / "report.html").read_text("utf-8")
    words = shlex.split(html.unescape(re.search("<pre>(.*)</pre>", page)[1]))
    assert cli(*words[1:], "--json").json()["theta"] == first.json()["theta"]


def test_missing_data_say_where_they_come_from(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("CALFRAME_DATA", str(tmp_path))
    assert "R package SAVE" in cli("run", EXAMPLES / "spotweld" / "study.yaml").error()


@pytest.mark.parametrize(
    ("value", "ends", "text"),
    [
        (1.30417, (1.25, 1.35), "1.304"),
        (15812.3, (12900.0, 19700.0), "15800"),
        (0.0012345, (0.0012, 500.0), "0.0012"),
        (2.10437e11, (2.05e11, 2.15e11), "2.104e+11"),
        (-0.99996, (-1.01, -0.99), "-1.000"),
        (3.14159, (1.0, None), "3.14"),
    ],
)
def test_an_estimate_has_the_digits_of_its_interval(value, ends, text):
    assert format_within(value, ends) == text

"""The starter study gives the columns their roles and runs as it is written."""

import ast
import runpy

import numpy as np
import pytest
from omegaconf import OmegaConf

import calframe
from calframe import InputError
from calframe._cli.init import write_starter
from calframe._studies.study_file import read_study
from calframe._tables.csv_writer import csv_text
from calframe._tables.reading import Reading

LOAD = [2.5, 4, 3, 5.5, 2, 6, 3.5, 5, 4.5, 6.5, 7, 1.5]
TIME = [1 + 2 * load for load in LOAD]


@pytest.fixture
def start(tmp_path):
    def start(columns, name="field.csv", response=None, **options):
        if isinstance(columns, dict):
            columns = csv_text(list(columns), zip(*columns.values(), strict=True))
        (tmp_path / name).write_text(columns, "utf-8")
        study, _ = write_starter(tmp_path / name, tmp_path / "study", Reading(**options), response)
        return OmegaConf.to_container(OmegaConf.create(read_study(study)), resolve=True)

    return start


def test_each_column_gets_its_role(start, tmp_path):
    study = start(
        {
            "Versuch": range(1, 13),
            "Batch ID": [7, 9] * 6,
            "load": LOAD,
            "metal": ["steel", "Al", "Steel"] * 4,
            "rig": [3] * 12,
            "operator": [f"person {i}" for i in range(12)],
            "humidity": [40, 45] + [None] * 10,
            "load_sd": [0.2] * 12,
            "time": TIME,
            "time_sd": [0.1] * 12,
            "run": range(101, 113),
        }
    )
    assert study["data"] == {"path": "../field.csv", "response": "time", "noise_sd": "time_sd"}
    assert study["inputs"] == {"load": {}, "metal": {"levels": ["steel", "Al"]}}
    text = (tmp_path / "study" / "study.yaml").read_text()
    for name in ("Versuch", "Batch ID", "rig", "operator", "humidity", "load_sd", "run"):
        assert f"# Left out: {name!r}" in text
    assert "# estimator: bayes_ko" in text and "# design: {runs: 60}" in text


@pytest.mark.parametrize(
    ("columns", "response", "roles"),
    [
        ({"t": range(12), "load": LOAD, "y": TIME}, None, (["t", "load"], "y", "estimate")),
        ({"dose": range(12), "y": TIME, "sigma": LOAD}, None, (["dose"], "y", "sigma")),
        ({"strain": LOAD, "sigma": TIME}, None, (["strain"], "sigma", "estimate")),
        ({"a": LOAD, "b": LOAD[::-1], "sigma_y": TIME}, None, (["a", "b"], "sigma_y", "estimate")),
        ({"Y": TIME, "sd": [0, 1] * 6, "x": LOAD}, "y", (["x"], "Y", "estimate")),
        ({"x": LOAD, "h (m)": TIME, "h SD (m)": LOAD}, None, (["x"], "h (m)", "h SD (m)")),
    ],
)
def test_response_and_noise(start, columns, response, roles):
    study = start(columns, response=response)
    assert (list(study["inputs"]), study["data"]["response"], study["data"]["noise_sd"]) == roles


def test_the_placeholder_finds_a_line(start, tmp_path):
    rows = "".join(f"{1000 + load:.3f};{time}\n" for load, time in zip(LOAD, TIME, strict=True))
    text = "Test 4\nLast ${x};Zeit\nkN;s\n" + rows.replace(".", ",")
    study = start(text, "été ${a}, b=1.csv", decimal=",")
    assert study["data"]["decimal"] == ","
    result = calframe.run(tmp_path / "study" / "study.yaml", [f"output_dir={tmp_path}"])
    assert result.theta["slope"] == pytest.approx(2, abs=1e-3)


AWKWARD = [
    *("a b", "a,b", "=1+1", "durée", "${oc.env:HOME}", "\\${x}", 'say "hi"', "it's", "yes", "no"),
    *("a\nimport os", '"""; import os; """', "1e3", "12", "null", "class", "x", "offset", "#n"),
    *("???", "a.b: {c}", "температура", "<<", "a\u2028b", "~", "a\\"),
]


@pytest.mark.parametrize("response", ["${y}", "on ", "007", "a\\${b"])
def test_awkward_text_stays_text(start, tmp_path, response):
    rng = np.random.default_rng(0)
    columns = {name: rng.random(36) for name in AWKWARD}
    levels = AWKWARD[:11] if response == "007" else AWKWARD[14:]
    columns |= {"kind": (levels * 4)[:36], response: rng.random(36)}
    study = start(columns)
    assert list(study["inputs"]) == [*AWKWARD, "kind"]
    assert [level.strip() for level in study["inputs"]["kind"]["levels"]] == levels
    assert study["data"]["response"] == response.strip()
    assert not set(study["parameters"]) & set(study["inputs"])
    path = tmp_path / "study" / "model.py"
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    assert sum(isinstance(node, ast.Import | ast.Call) for node in nodes) == 1
    model, width = runpy.run_path(str(path))["model"], len(AWKWARD) + 1
    x = np.vstack([np.zeros(width), np.eye(width)])
    values = model(x, np.arange(width + 1.0))
    assert values[1:] - values[0] == pytest.approx(np.arange(1, width + 1))


def test_nothing_is_written_beside_an_existing_file(start, tmp_path):
    (tmp_path / "study").mkdir()
    (tmp_path / "study" / "model.py").write_text("mine")
    with pytest.raises(InputError, match=r"model\.py already exists"):
        start({"x": LOAD, "y": TIME})
    assert [path.read_text() for path in (tmp_path / "study").iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,y\n1,2\n2,oops\n3,4\n", {}, "row 3, column 'y': 'oops' is not a number"),
        ("x;y\n1;1,234\n2;2,345\n", {}, "ambiguous.*--decimal"),
        ("x,time\n1,2\n2,3\n", {"response": "tme"}, "Did you mean 'time'"),
        ("id,y\n1,2\n2,3\n", {}, "no column to take as an input.*'id' is left out"),
        ("a,b\nu,v\nw,z\n", {}, "no varying column of numbers"),
        ("1,2\n3,4\n", {}, "has no header"),
    ],
)
def test_a_file_that_gives_no_study_is_refused(start, tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        start(text, **options)
    assert not (tmp_path / "study").exists()


def test_counters_and_proportional_inputs_are_left_out(start, tmp_path):
    extension = [load / 15 for load in LOAD]
    study = start({"replicate": [1, 2, 3] * 4, "load": LOAD, "extension": extension, "y": TIME})
    assert list(study["inputs"]) == ["load"]
    assert "proportional to load" in (tmp_path / "study" / "study.yaml").read_text()

"""A study leaves the program that called it as it was, and keeps no secret that it was given."""

import hashlib
import importlib
import os
import pickle
import py_compile
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

import calframe
from calframe_executors import LocalExecutor
from calframe_simulators import CommandSimulator
from command_line import write_study
from runs import run

X = np.linspace(0, 1, 11)


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def calibrated(folder, **keys):
    simulator = {"function": f"{folder}/model.py:f"}
    return calframe.calibrate(simulator, X, 6 * X, parameters={"a": (1, 7)}, **keys)


@pytest.fixture
def app(tmp_path, monkeypatch):
    """A folder on the caller's path."""
    (tmp_path / "app").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "app")
    yield tmp_path / "app"
    for name in "shared_name", "shared_name.law":
        sys.modules.pop(name, None)


@pytest.mark.parametrize("imported_first", [True, False])
@pytest.mark.parametrize("inside", [True, False])
@pytest.mark.parametrize("files", [[""], ["/law", "/__init__"], ["/law"]], ids=str)
def test_the_caller_and_the_study_each_have_their_module(app, imported_first, inside, files):
    name = "shared_name" + files[0].replace("/", ".")
    line = f"from {name} import C"
    model = f"def f(t, *, a):\n {line}\n" if inside else f"{line}\ndef f(t, *, a):\n"
    write(app, {f"shared_name{file}.py": "C = 1\nclass Config: pass" for file in files})
    folder = write(app.parent / "study", {f"shared_name{file}.py": "C = 2" for file in files})
    write(folder, {"model.py": f"{model} return C * a * t"})
    mine = importlib.import_module(name) if imported_first else None
    path, finders = list(sys.path), list(sys.meta_path)
    result = calibrated(folder)
    assert result.theta["a"] == pytest.approx(3)
    assert sys.modules.get(name) is mine and (sys.path, sys.meta_path) == (path, finders)
    mine = importlib.import_module(name)
    assert mine.C == 1 and isinstance(pickle.loads(pickle.dumps(mine.Config())), mine.Config)
    assert result.predict([0.123], "simulator").mean == pytest.approx([0.738])
    assert sys.modules[name] is mine


def test_a_module_that_the_caller_would_find_too_is_shared(app):
    model = "import shared_name\ndef f(t, *, a): return shared_name.C * a * t"
    calibrated(write(app, {"shared_name.py": "C = 2", "model.py": model}))
    importlib.import_module("shared_name").C = 3
    assert calibrated(app).theta["a"] == pytest.approx(2)


def test_bytecode_is_kept_and_does_not_hide_a_quick_edit(tmp_path):
    model = "from quick import C\ndef f(t, *, a): return C * a * t"
    source = write(tmp_path, {"quick.py": "C = 2", "model.py": model}) / "quick.py"
    cached, before = py_compile.compile(source), source.stat()
    assert calibrated(tmp_path).theta["a"] == pytest.approx(3)
    source.write_text("C = 3")
    os.utime(source, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert calibrated(tmp_path).theta["a"] == pytest.approx(2)
    assert os.path.exists(cached)


def test_another_thread_and_its_children_see_one_environment(tmp_path):
    def look():
        return type(os.environ), dict(os.environ), subprocess.check_output(["env"])

    def function(x, theta):
        sys._looks.append(sys._pool.submit(sys._look).result())
        return theta[0] * x[:, 0]

    machinery = dict(vars(os.environ)), subprocess.Popen.__init__
    with ThreadPoolExecutor(1) as pool, pytest.MonkeyPatch.context() as patch:
        looks = [pool.submit(look).result()]
        for name, value in {"_looks": looks, "_pool": pool, "_look": look}.items():
            patch.setattr(sys, name, value, raising=False)
        run(function, [1], tmp_path / "runs.sqlite")
    assert looks == [looks[0]] * 2 and (tmp_path / "runs.sqlite").exists()
    assert machinery == (vars(os.environ), subprocess.Popen.__init__)


def test_a_runs_child_is_traced_and_inherits_what_it_would(tmp_path):
    def function(x, theta):
        os.putenv("ONLY_IN_C", "10")
        code = f"import os; print(int(os.environ['ONLY_IN_C']) * int(open({file!r}).read()))"
        return float(subprocess.check_output([sys.executable, "-c", code])) + 0 * x[:, 0]

    file = str(tmp_path / "c")
    try:
        for c in 1, 2:
            (tmp_path / "c").write_text(str(c))
            time.sleep(0.03)
            assert run(function, [1], tmp_path / "runs.sqlite")[0][0].y[0, 0] == 10 * c
    finally:
        os.unsetenv("ONLY_IN_C")


@pytest.mark.parametrize("workers", [0, 1])
def test_a_large_input_is_hashed_once(tmp_path, monkeypatch, workers):
    """Every process that hashes the file opens it, and so does the program once in each run."""
    counter = "import sys\ndef hook(event, arguments):\n"
    counter += " if event == 'open' and str(arguments[0]).endswith('large'):\n"
    counter += f"  with open({str(tmp_path / 'opened')!r}, 'a') as log: log.write('.')\n"
    write(tmp_path / "site", {"sitecustomize.py": f"{counter}sys.addaudithook(hook)"})
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    solver = "import pathlib\npathlib.Path(__file__).with_name('large').open().close()\n"
    folder = write(tmp_path / "study", {"solver.py": f"{solver}print('y = 1\\ny = 2')"})
    (folder / "large").write_bytes(bytes(2**23 + 1))
    time.sleep(0.03)
    here, digest = [], hashlib.file_digest
    monkeypatch.setattr(hashlib, "file_digest", lambda f, h: here.append(f.name) or digest(f, h))
    keys = {"command": ["{python}", "solver.py"], "pattern": r"y = (\d)", "study_folder": folder}
    executor = LocalExecutor(workers=1) if workers else None
    run(CommandSimulator(**keys), range(4), tmp_path / "runs.sqlite", executor)
    elsewhere = len((tmp_path / "opened").read_text()) - 4
    assert elsewhere + here.count(str(folder / "large")) == 1


SECRET = "s3cr3t-t0ken"
SOLVER = f"""#!/bin/sh
[ "$1" = --token={SECRET[:4]}"{SECRET[4:]}" ] || exit 1
awk -v said="$1" '$1 > 5 {{print said > "/dev/stderr"; exit 1}}
  {{print "force"; for (i = 2; i <= NF; i++) printf "%.17g\\n", $1 * $i}}' deck > output.csv
"""


def with_secret(folder, monkeypatch, **keys):
    monkeypatch.setenv("TOKEN", SECRET)
    simulator = {"command": ["./solver", "--token=${data.source}"], "templates": ["deck"]}
    data = {"path": "field.csv", "response": "force", "noise_sd": 0, "source": "${oc.env:TOKEN}"}
    write(folder, {"solver": SOLVER, "deck": "{{ slope }} {{ x.position | join(' ') }}"})
    (folder / "solver").chmod(0o755)
    keys |= {"output_dir": "outputs", "estimator": "ols", "seed": "${threads}", "threads": 1}
    return write_study(folder, simulator=simulator, data=data, **keys)


def test_a_secret_is_kept_unresolved(tmp_path, monkeypatch, cli):
    study = with_secret(tmp_path, monkeypatch, design={"runs": 14, "per_run": "curve"})
    result = calframe.run(study)
    assert "failed_runs" in [warning["code"] for warning in result.warnings]
    for path in [*result.folder.iterdir(), tmp_path / "outputs" / "runs.sqlite"]:
        assert SECRET.encode() not in path.read_bytes(), path
    assert (
        "--token=${oc.env:TOKEN}" in cli("export", tmp_path / "outputs/runs.sqlite", "--list").out
    )
    assert "seed: 1" in (result.folder / "config.yaml").read_text()
    with closing(sqlite3.connect(tmp_path / "outputs" / "runs.sqlite")) as sql, sql:
        sql.execute("UPDATE simulators SET label = ?", (f"./solver --token={SECRET}",))
    again = calframe.run((result.folder / "config.yaml").rename(tmp_path / "again.yaml"))
    assert (again.theta, again.simulator_calls) == (result.theta, 0)
    assert SECRET.encode() not in (tmp_path / "outputs" / "runs.sqlite").read_bytes()


def test_a_saved_model_takes_its_secret_from_the_environment(tmp_path, monkeypatch):
    plugin = """import calframe, dataclasses
@dataclasses.dataclass
class Line(calframe.Simulator):
    token: str
    def evaluate(self, x, theta): return (len(self.token) == 12) * theta[0] * x[:, 0]
@calframe.hookimpl
def calframe_simulators(): return {"line": Line}"""
    monkeypatch.setenv("TOKEN", SECRET)
    keys = {"plugins": ["line.py"], "output_dir": "outputs", "estimator": "ols"}
    simulator = {"name": "line", "token": "${oc.env:TOKEN}"}
    folder = calframe.run(
        write_study(write(tmp_path, {"line.py": plugin}), simulator=simulator, **keys)
    ).folder
    with np.load(folder / "model.npz") as arrays:
        assert SECRET.encode() not in arrays["index"].tobytes()
    assert not calframe.load(folder).predict([0.33], "simulator").warnings
    monkeypatch.delenv("TOKEN")
    with pytest.warns(UserWarning, match="TOKEN is not set"):
        calframe.load(folder).predict([0.33], "simulator")

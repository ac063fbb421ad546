"""After a change that no trace vouches for, one stored run is made again before any is reused.

Each simulator is c k t at t = 1 and 2, and finds c where no trace can see.
"""

import json
import os
import shutil
import sqlite3
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest

import calframe
from calframe._base.loading import load_function
from calframe._base.states import state
from calframe._identity import listing, project_files
from calframe._simulation.attempt import Failure
from calframe._simulation.repeats import judge
from calframe_simulators import CommandSimulator
from command_line import ROOT, write_study
from runs import requests, runner_of

RUNS = 4
HEAD = "import os, pathlib, subprocess, sys\nimport numpy as np\n"
HEAD += "HERE = pathlib.Path(__file__).parent\n"
UNSEEN = "os.path.getsize(HERE / 'data' / 'c')"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "project" / "data").mkdir(parents=True)
    (tmp_path / "project" / "data" / "c").write_text("1")
    (tmp_path / "project" / "notes").write_text("")
    return tmp_path / "project"


def model(folder, scale=UNSEEN, above=""):
    body = f"def f(x, theta): return ({scale}) * theta[0] * x[:, 0]"
    (folder / "model.py").write_text(f"{HEAD}{above}\n{body}\n")


def study(folder, simulator="f", runs=RUNS, adopt=None):
    """The values of c in the runs, and the runner."""
    if isinstance(simulator, str):
        simulator = load_function(f"model.py:{simulator}", folder, "")
    store, folders = folder / "runs.sqlite", (str(folder),)
    with runner_of(simulator, store, adopt=adopt, folders=folders) as runner:
        outcomes = runner.run(requests(range(1, runs + 1)))
    return {outcome.y[0, 0] / k for k, outcome in enumerate(outcomes, 1)}, runner


def made(folder, *arguments, **keys):
    scales, runner = study(folder, *arguments, **keys)
    assert runner.warnings == []
    return *scales, runner.made


def write_h5(path, value):
    with pytest.importorskip("h5py").File(path, "w") as file:
        file["c"] = value


def write_ahead(path, value):
    path.write_text(str(value))
    os.utime(path, (time.time() + 3600,) * 2)


WAYS = {
    "a path built from parts": (
        "import h5py\ndef c():\n with h5py.File(HERE / 'data' / 'c.h5') as h: return h['c'][()]",
        lambda folder, c: write_h5(folder / "data" / "c.h5", c),
    ),
    "a file dated ahead": (
        "c = lambda: float((HERE / 'c.txt').read_text())",
        lambda folder, c: write_ahead(folder / "c.txt", c),
    ),
    "a child with its own path": (
        "c = lambda: float(subprocess.check_output([sys.executable, '-B', '-c', "
        "'import law; print(law.C)'], env={'PYTHONPATH': str(HERE / 'data')}))",
        lambda folder, c: (folder / "data" / "law.py").write_text(f"C = {c}"),
    ),
    "a thread that was started earlier": (
        "import dask\nc = lambda: dask.delayed(lambda: float((HERE / 'data' / 'c').read_text()))"
        "().compute()\nc()",
        lambda folder, c: (folder / "data" / "c").write_text(str(c)),
    ),
    "a dump of the environment": (
        "import yaml\ndef c():\n yaml.safe_dump(dict(os.environ))\n"
        " return float((HERE / 'c.txt').read_text())",
        lambda folder, c: (folder / "c.txt").write_text(str(c)),
    ),
    "a file that need not exist": (
        "c = lambda: 2 if (HERE / 'flag').exists() else 1",
        lambda folder, c: (folder / "flag").touch() if c == 2 else (folder / "flag").unlink(True),
    ),
}


@pytest.mark.parametrize(("code", "write"), WAYS.values(), ids=WAYS)
def test_no_way_of_reading_leaves_a_stale_run(folder, code, write):
    model(folder, "c()", code)
    write(folder, 1)
    assert [made(folder), made(folder)] == [(1, RUNS), (1, 0)]
    write(folder, 2)
    scale, count = made(folder)
    assert scale == 2 and RUNS <= count <= RUNS + 1
    assert made(folder) == (2, 0)
    write(folder, 1)
    assert made(folder) == (1, 0)


@pytest.mark.parametrize(
    "scale",
    [
        "float(os.environ.setdefault('GAIN_C', '1'))",
        "float(os.environ.pop('GAIN_C', '1'))",
        "float(os.getenvb(b'GAIN_C', b'1'))",
        "sum(float(v) for k, v in os.environ.items() if k.startswith('GAIN_')) or 1",
    ],
)
def test_a_variable_counts_however_it_is_read(folder, monkeypatch, scale):
    model(folder, scale)
    monkeypatch.setenv("GAIN_C", "2")
    assert made(folder, runs=1) == (2, 1)
    monkeypatch.setenv("GAIN_C", "3")
    assert [made(folder, runs=1), made(folder, runs=1)] == [(3, 1), (3, 0)]


def test_a_variable_that_was_given_its_default_counts(folder, monkeypatch):
    model(folder, "float(os.environ.setdefault('SET_BY_RUN', '1'))")
    monkeypatch.setenv("SET_BY_RUN", "")
    monkeypatch.delenv("SET_BY_RUN")
    assert [made(folder), made(folder)] == [(1, RUNS), (1, 0)]
    monkeypatch.setenv("SET_BY_RUN", "2")
    assert made(folder) == (2, RUNS)


@pytest.mark.skipif(not os.path.isdir("/dev/shm"), reason="needs /dev/shm")
def test_a_file_in_shared_memory_counts(folder):
    with tempfile.NamedTemporaryFile(dir="/dev/shm") as file:
        model(folder, f"float(open({file.name!r}).read())")
        for c in (1, 2):
            Path(file.name).write_text(str(c))
            assert made(folder) == (c, RUNS)


def test_a_program_that_reads_beside_itself_is_checked_and_its_log_is_no_change(folder):
    (folder / "deck").write_text("{{ k }}")
    (folder / "log").write_text("")
    (folder / "solver").write_text(
        '#!/bin/sh\nhere=$(dirname "$0")\necho run >> "$here/log"\ntouch "$here/out_$$"\n'
        'awk -v c=$(cat "$here/data/c") \'{print "y"; print c*$1; print 2*c*$1}\' deck > output.csv'
    )
    (folder / "solver").chmod(0o755)
    command = CommandSimulator(command=["./solver"], templates=["deck"], study_folder=folder)
    assert [made(folder, command), made(folder, command)] == [(1, RUNS), (1, 0)]
    (folder / "log").unlink()
    assert made(folder, command) == (1, 0)
    (folder / "notes").write_text("a thought")
    assert [made(folder, command), made(folder, command)] == [(1, 1), (1, 0)]
    (folder / "data" / "c").write_text("2")
    assert [made(folder, command), made(folder, command)] == [(2, RUNS + 1), (2, 0)]


def test_the_reason_is_given_and_refused_runs_can_be_adopted(folder):
    model(folder)
    made(folder)
    (folder / "data" / "c").write_text("11")
    unused = study(folder, runs=3)[1].unused
    assert unused["runs"] == RUNS and f"the file data{os.sep}c changed" in unused["why"]
    # The runs that are stored for both versions show the difference without another.
    assert made(folder) == (2, 1)
    (folder / "data" / "c").write_text("111")
    assert 1 in study(folder, adopt=unused["id"])[0]


def test_a_copy_a_touch_and_the_files_of_tools_cost_no_run(folder, tmp_path):
    model(folder)
    (folder / "large").write_bytes(bytes(2**23 + 1))
    made(folder)
    (folder / "notes").touch()
    for name in ".git/index", "venv/pyvenv.cfg", "data/.c.swp", "data/work.ipynb":
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("new")
    assert made(folder) == made(shutil.copytree(folder, tmp_path / "copy")) == (1, 0)
    before = (folder / "large").stat()
    (folder / "large").write_bytes(b"1" * before.st_size)
    os.utime(folder / "large", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert made(folder) == (1, 1)


def test_the_study_its_measurements_and_its_outputs_cost_no_run(cli, tmp_path):
    def calls(*overrides):
        return cli("run", path, "--json", *overrides).json()["simulator_calls"]

    folder, body = tmp_path / "project", "return os.path.isdir('.') * theta[0] * x[:, 0]"
    keys = {"design": {"runs": 12}, "output_dir": "results", "estimator": "ols"}
    path = write_study(folder, body=body, defaults=["calframe", "common", "_self_"], **keys)
    (folder / "common.yaml").write_text("threads: 1")
    assert calls() == 12
    for name in "study.yaml", "common.yaml":
        (folder / name).write_text((folder / name).read_text() + "\n# A comment")
    (folder / "field.csv").write_text((folder / "field.csv").read_text() + "0.33,1.0989\n")
    assert calls(f"hydra.run.dir={folder / 'named'}") == calls() == 0
    cli("export", folder / "results" / "runs.sqlite", "-o", folder / "runs.csv")
    if hasattr(os, "listxattr") and os.listxattr(folder / "runs.csv"):
        assert calls() == 0
    (folder / "runs.csv").write_text("edited")
    assert [calls(), calls()] == [1, 0]


def test_the_file_that_a_study_prints_to_is_no_change(folder):
    model(folder)
    made(folder)
    with open(folder / "printed", "w") as file, ExitStack() as undo:
        undo.callback(os.close, stdout := os.dup(1))
        undo.callback(os.dup2, stdout, 1)
        os.dup2(file.fileno(), 1)
        assert made(folder) == (1, 0)
    (folder / "printed").write_text("the result")
    assert made(folder) == (1, 0)


def test_a_module_that_read_unseen_as_it_loaded_is_loaded_again(tmp_path):
    path = write_study(tmp_path, body="return C * theta[0] * x[:, 0]", estimator="ols")
    with open(tmp_path / "model.py", "a") as file:
        file.write("C = os.path.getsize(os.path.dirname(__file__) + '/c')")
    slopes = []
    for text in "1", "11":
        (tmp_path / "c").write_text(text)
        slopes.append(calframe.run(path, ["output_dir=outputs"]).theta["slope"])
    assert slopes[1] == pytest.approx(slopes[0] / 2)


def test_a_function_that_only_computes_needs_no_look(folder, monkeypatch):
    model(folder, "np.sqrt(4)")
    monkeypatch.delattr(project_files, "scan")
    made(folder)
    (folder / "notes").write_text("a thought")
    assert made(folder) == (2, 0)


def test_an_unchanged_project_is_listed_once_and_no_file_of_it_is_read(folder, monkeypatch):
    model(folder)
    for i in range(1500):
        (folder / "data" / f"{i}.dat").write_text("1")
    made(folder)
    scans = []
    monkeypatch.setattr(project_files, "scan", lambda *at: scans.append(at) or listing.scan(*at))
    for module in listing, project_files:
        monkeypatch.delattr(module, "state")
    assert (made(folder), len(scans)) == ((1, 0), 1)


def test_a_project_too_large_to_list_is_always_checked(folder, monkeypatch):
    model(folder)
    for module in listing, project_files:
        monkeypatch.setattr(module, "MOST_FILES", 1)
    assert [made(folder), made(folder)] == [(1, RUNS), (1, 1)]
    (folder / "data" / "c").write_text("11")
    assert made(folder) == (2, RUNS + 1)


def scripted(folder, *steps):
    """A model that carries out these steps, one in each call, before it reads c."""
    script = folder.parent / "steps"
    script.write_text(json.dumps(steps))
    code = f"""import json
def step():
 first, *rest = json.load(file := open({str(script)!r}, 'r+')) or ['']
 file.close()
 json.dump(rest, file := open({str(script)!r}, 'w'))
 file.close()
 if first == 'stop': raise KeyboardInterrupt
 if first == 'fail': raise OSError('no licence')
 if first: os.system(f'cd {{HERE}}; {{first}}')"""
    model(folder, f"step() or {UNSEEN}", code)


def test_an_interrupted_check_is_made_again(folder):
    scripted(folder)
    made(folder)
    (folder / "data" / "c").write_text("11")
    for steps in ["stop"], ["", "stop"]:
        scripted(folder, *steps)
        with pytest.raises(KeyboardInterrupt):
            made(folder)
    scripted(folder, "", "", "stop")
    with pytest.raises(KeyboardInterrupt):
        made(folder)
    assert made(folder) == (2, RUNS - 1)


def test_a_check_that_fails_neither_passes_nor_loses_the_runs(folder):
    scripted(folder)
    made(folder)
    (folder / "notes").write_text("a thought")
    scripted(folder, *["fail"] * (RUNS + 2))
    with pytest.raises(calframe.InputError, match="no licence"):
        made(folder)
    scripted(folder, "fail")
    assert [made(folder), made(folder)] == [(1, 2), (1, 0)]


@pytest.mark.parametrize("edits", [["", ""], ["echo 1 >data/'c'"]], ids=["once", "twice"])
def test_an_unseen_edit_during_a_study_is_found_at_its_end(folder, edits):
    scripted(folder, *edits, "echo 11 >data/'c'")
    scales, runner = study(folder)
    assert len(scales) == 2 and [code for code, _ in runner.warnings] == ["simulator_changed"]
    assert [made(folder), made(folder)] == [(3, RUNS), (3, 0)]


def test_an_unrelated_edit_during_a_study_gives_no_warning(folder):
    scripted(folder, "", "", "echo 1 >notes")
    assert [made(folder) for _ in range(3)] == [(1, RUNS + 1), (1, 1), (1, 0)]


def test_a_check_that_a_cache_answered_holds_for_this_process_alone(folder):
    model(folder, f"cache.setdefault('c', {UNSEEN})", "cache = {}")
    made(folder)
    (folder / "data" / "c").write_text("11")
    assert [made(folder), made(folder)] == [(1, 1), (1, 0)]
    model(folder, f"cache.setdefault('c', {UNSEEN})", "cache = {}  # as in a new process")
    assert made(folder) == (2, RUNS + 1)


def test_a_random_simulator_keeps_its_runs_with_a_warning_unless_it_has_clearly_changed(folder):
    noise = "itertools.cycle([0.0, 0.01, -0.01])"
    code = f"import itertools\nsys._draws = {noise}"
    model(folder, f"{UNSEEN} + next(sys._draws)", code)
    try:
        study(folder)
        (folder / "notes").write_text("a thought")
        runner = study(folder)[1]
        assert (runner.made, runner.reused) == (2, RUNS)
        ((code, message),) = runner.warnings
        assert code == "unverified_runs" and "the file notes" in message and "depends" in message
        (folder / "data" / "c").write_text("11")
        scales, runner = study(folder)
        assert min(scales) > 1.9 and (runner.reused, runner.warnings) == (0, [])
    finally:
        del sys._draws


@pytest.mark.parametrize("rows", [1, 30])
def test_chance_is_seldom_taken_for_a_change_or_a_large_change_for_chance(rows):
    def passed(shift):
        def draw():
            return rng.normal(5, 1, (rows, 1))

        return np.mean([judge(draw() + shift, draw(), draw).same for _ in range(300)])

    rng = np.random.default_rng(0)
    # Student's t leaves 1.6% beyond the last limit, and Cauchy's 0.6% beyond the first.
    assert passed(0) > 0.95 and passed(20) == 0


def test_missing_values_must_stay_where_they_were():
    stored, whole = np.array([[1.0], [np.nan]]), np.array([[1.0], [2.0]])
    assert judge(stored, stored, lambda: Failure("not asked for")).same
    assert not judge(stored, whole, lambda: whole).same


@pytest.fixture
def released(tmp_path, monkeypatch):
    """A project with a store of format 2."""
    monkeypatch.setenv("GAIN", "2")
    monkeypatch.setenv("TOKEN", "hunter2")
    folder = shutil.copytree(ROOT / "tests" / "stored" / "store_2_reads", tmp_path / "project")
    (folder / "runs.sqlite").touch()
    return folder


same_bytecode = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="stored by Python 3.11")


@same_bytecode
def test_format_2_is_salted_and_its_runs_still_follow_what_they_read(released, monkeypatch):
    def each():
        command = CommandSimulator(command=["{python}", "solver.py"], study_folder=released)
        return [made(released, name, 3) for name in ("variable", "reading", "unseen", command)]

    store, unsalted = released / "runs.sqlite", state("variable GAIN").encode()
    assert unsalted in store.read_bytes()
    assert each() == each() == [(2, 0), (3, 0), (1, 0), (6, 0)]
    monkeypatch.setenv("GAIN", "4")
    assert each() == [(4, 3), (3, 0), (1, 0), (12, 3)]
    assert unsalted not in store.read_bytes()
    assert state("variable GAIN").encode() not in store.read_bytes()
    (released / "c.txt").write_text("5")
    (released / "double").touch()
    assert each() == [(4, 1), (5, 3), (2, 4), (20, 3)]
    with closing(sqlite3.connect(store)) as sql:
        assert sql.execute("PRAGMA user_version").fetchone() == (3,)


@same_bytecode
def test_a_file_newer_than_a_store_of_format_2_is_a_change(released):
    for path in released.iterdir():
        os.utime(path, (time.time() - 60,) * 2)
    (released / "double").touch()
    assert made(released, "unseen", 3) == (2, 4)


@same_bytecode
def test_a_read_only_store_of_format_2_is_reused(released, monkeypatch):
    connect = sqlite3.connect
    monkeypatch.setattr(
        sqlite3, "connect", lambda at, **k: connect(f"file:{at}?mode=ro", uri=True, **k)
    )
    (released / "runs.sqlite-pending").touch()
    assert made(released, "variable", 3) == (2, 0)

"""A stored run is reused only while all that it rested on is unchanged.

The measurements are exp(-1.3 t), and each simulator exp(-c k t), so the rate k is 1.3 / c.
"""

import json
import random
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import psutil
import pytest

import calframe
from calframe._base.loading import load_function
from calframe._base.project import Project
from calframe_simulators import CommandSimulator, PythonSimulator
from command_line import ROOT, python
from runs import X, is_alive, run, runner_of

RUNS = 14
HEAD = "import ctypes, functools, os, pathlib, subprocess, sys\nimport numpy as np\n"
HEAD += "HERE = pathlib.Path(__file__).parent\n"
MODEL = HEAD + "{}\ndef f(x, theta):\n return np.exp(-scale() * theta[0] * x[:, 0])\n"
SOLVER = """import json, math, os, pathlib
run = json.load(open("input.json"))
{}
values = [math.exp(-c * run["theta"]["k"] * t) for t in run["x"]["t"]]
print("y", *values, sep="\\n", file=open("output.csv", "w"))
"""
COMMAND = {"name": "command", "command": ["{python}", "solver.py"]}


def project(folder, files, simulator=None, budget=True):
    folder.mkdir(exist_ok=True)
    t = np.linspace(0, 2, 11)
    np.savetxt(
        folder / "data.csv", np.c_[t, np.exp(-1.3 * t)], "%.17g", ",", header="t,y", comments=""
    )
    study = {
        "data": {"path": "data.csv", "response": "y", "noise_sd": 0},
        "inputs": ["t"],
        "parameters": {"k": [0.3, 2]},
        "simulator": simulator or {"function": "model.py:f"},
        "estimator": "ols",
        "output_dir": "outputs",
        "report": False,
    }
    design = {"design": {"runs": RUNS, "per_run": "curve", "grid": 11}} if budget else {}
    for name, text in {"study.yaml": json.dumps(study | design), **files}.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    return folder / "study.yaml"


def outcome(study, *overrides):
    result = calframe.run(study, list(overrides))
    return round(result.theta["k"], 2), result.simulator_calls


def codes(result):
    return [own["code"] for own in result.warnings if own["code"] != "jitter"]


def anew(study, *overrides):
    reply = python("-m", "calframe", "run", study, "--json", *overrides, cwd=study.parent).json()
    return round(reply["theta"]["k"], 2), reply["simulator_calls"]


READ = "float((HERE / 'c.txt').read_text())"
# The code behind `scale`, and the file that holds c.
READERS = {
    "imported inside": ("def scale():\n import helper\n return helper.C", "helper.py"),
    "imported above": ("from helper import C\nscale = lambda: C", "helper.py"),
    "imported by name": ("scale = lambda: __import__('hel' + 'per').C", "helper.py"),
    "a package's part": ("def scale():\n from parts.law import C\n return C", "parts/law.py"),
    "opened": (f"scale = lambda: {READ}", "c.txt"),
    "read by NumPy": ("scale = lambda: np.loadtxt(HERE / 'c.txt')", "c.txt"),
    "read once": (f"@functools.cache\ndef scale(): return {READ}", "c.txt"),
    "read on import": (f"C = {READ}\nscale = lambda: C", "c.txt"),
    "in a thread": (
        "from concurrent.futures import ThreadPoolExecutor as Pool\n"
        f"def scale():\n with Pool() as pool: return pool.submit(lambda: {READ}).result()",
        "c.txt",
    ),
    "given to a program": (
        "scale = lambda: float(subprocess.check_output(['cat', HERE / 'c.txt']))",
        "c.txt",
    ),
}


@pytest.mark.parametrize(("code", "file"), READERS.values(), ids=READERS)
def test_an_edit_in_a_live_process_counts_and_undoing_it_brings_the_runs_back(tmp_path, code, file):
    text = "C = {}" if file.endswith(".py") else "{}"
    study = project(tmp_path, {"model.py": MODEL.format(code), file: text.format(1)})
    assert [outcome(study), outcome(study)] == [(1.3, RUNS), (1.3, 0)]
    (tmp_path / file).write_text(text.format(2))
    result = calframe.run(study)
    assert (round(result.theta["k"], 2), result.simulator_calls) == (0.65, RUNS)
    assert not codes(result)
    assert result.diagnostics["surrogate"]["not_reused"]["runs"] == RUNS
    (tmp_path / file).write_text(text.format(1))
    assert outcome(study) == (1.3, 0)


@pytest.mark.parametrize("name", ["imported inside", "read once"])
def test_another_process_and_another_executor_agree(tmp_path, name):
    code, file = READERS[name]
    text = "C = {}" if file.endswith(".py") else "{}"
    study = project(tmp_path, {"model.py": MODEL.format(code), file: text.format(1)})
    assert outcome(study, "executor=local", "executor.workers=1") == (1.3, RUNS)
    assert outcome(study) == (1.3, 0)
    (tmp_path / file).write_text(text.format(2))
    assert [outcome(study), anew(study)] == [(0.65, RUNS), (0.65, 0)]


@pytest.mark.parametrize("name", ["imported inside", "imported above"])
@pytest.mark.parametrize("budget", [True, False])
def test_two_studies_each_get_their_own_helper(tmp_path, name, budget):
    results = []
    for c in (1, 2):
        files = {"model.py": MODEL.format(READERS[name][0]), "helper.py": f"C = {c}"}
        results.append(calframe.run(project(tmp_path / str(c), files, budget=budget)))
    assert [round(result.theta["k"], 2) for result in results] == [1.3, 0.65]
    for result in results:
        assert result.predict([0.77], "simulator").mean == pytest.approx(np.exp(-1.001), abs=2e-3)


def test_a_copy_of_a_project_keeps_its_runs_until_its_own_file_changes(tmp_path):
    code = "scale = lambda: np.loadtxt(HERE.parent / 'c.txt') * np.loadtxt(HERE / 'c.txt')"
    files = {"code/model.py": MODEL.format(code), "code/c.txt": "1", "c.txt": "1"}
    outcome(project(tmp_path / "a", files, {"function": "code/model.py:f"}))
    for name, file in ("b", "c.txt"), ("c", "code/c.txt"):
        study = shutil.copytree(tmp_path / "a", tmp_path / name) / "study.yaml"
        assert outcome(study) == (1.3, 0)
        (study.parent / file).write_text("2")
        assert [outcome(study), outcome(study)] == [(0.65, RUNS), (0.65, 0)]


def test_a_variable_counts_and_the_message_says_what_changed(tmp_path, monkeypatch, caplog):
    code = "def scale():\n passed = dict(os.environ)\n return float(os.getenv('SCALE', 1))"
    study = project(tmp_path, {"model.py": MODEL.format(code)})
    outcome(study)
    monkeypatch.setenv("UNRELATED", "1")
    assert outcome(study) == (1.3, 0)
    monkeypatch.setenv("SCALE", "2.0000")
    assert outcome(study) == (0.65, RUNS)
    assert "because the environment variable SCALE changed" in caplog.text
    assert b"2.0000" not in (tmp_path / "outputs" / "runs.sqlite").read_bytes()


def test_what_a_function_writes_for_itself_is_no_input(tmp_path):
    code = """def scale():
 print(1, file=open(HERE / 'log', 'a'), flush=True)
 subprocess.run(f'echo 1 $$ > {HERE}/answer', shell=True)
 return float(open(HERE / 'answer').read().split()[0]) + 0 * len(open(HERE / 'log').read())"""
    study = project(tmp_path, {"model.py": MODEL.format(code)})
    assert not codes(calframe.run(study))
    assert outcome(study) == (1.3, 0)


@pytest.mark.parametrize("call", [1, 5])
@pytest.mark.parametrize("order", ["edit(); c = read()", "c = read(); edit()"])
def test_a_file_edited_during_a_study_leaves_no_stale_run(tmp_path, call, order):
    code = f"""calls = []
read = lambda: {READ}
def edit():
 calls.append(1)
 if len(calls) == {call} and os.path.exists(HERE / 'editing'):
  os.system(f'cd {{HERE}}; echo 2 | tee c.tx? >&2')
def scale():
 {order}
 return c"""
    study = project(tmp_path, {"model.py": MODEL.format(code), "c.txt": "1", "editing": ""})
    result = calframe.run(study)
    mixed = (call, order[0]) != (1, "e")
    assert ("simulator_changed" in codes(result)) == mixed
    (tmp_path / "editing").unlink()
    (tmp_path / "model.py").write_text(MODEL.format(code) + "# Loaded anew, with no calls")
    (tmp_path / "c.txt").write_text("1")
    result = calframe.run(study)
    assert result.diagnostics["surrogate"]["reused_runs"] == call - 1
    assert result.theta["k"] == pytest.approx(1.3, abs=0.005)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_library_loaded_inside_the_function_counts(tmp_path):
    def build(c):
        (tmp_path / "own.c").write_text(f"int scale(void) {{ return {c}; }}")
        subprocess.run(["cc", "-shared", "-o", "own.lib", "own.c"], cwd=tmp_path, check=True)

    code = "scale = lambda: ctypes.CDLL(str(HERE / 'own.lib')).scale()"
    study = project(tmp_path, {"model.py": MODEL.format(code)})
    build(1)
    assert [outcome(study), outcome(study)] == [(1.3, RUNS), (1.3, 0)]
    build(2)
    assert "simulator_changed" in codes(calframe.run(study))
    assert anew(study) == (0.65, RUNS)


@pytest.mark.parametrize(
    ("code", "file", "keys"),
    [
        ("from helper import c", "helper.py", {}),
        ("exec(pathlib.Path(__file__).with_name('c.txt').read_text())", "c.txt", {}),
        ("exec(open('mesh/link/c.txt').read())", "elsewhere/c.txt", {"files": ["mesh"]}),
    ],
)
def test_what_a_program_imports_reads_or_is_given_through_a_link_counts(tmp_path, code, file, keys):
    files = {"solver.py": SOLVER.format(code), file: "c = 1", "mesh/grid": ""}
    study = project(tmp_path, files, COMMAND | keys)
    if keys:
        (tmp_path / "mesh" / "link").symlink_to(tmp_path / "elsewhere")
    assert [outcome(study), outcome(study)] == [(1.3, RUNS), (1.3, 0)]
    (tmp_path / file).write_text("c = 2")
    assert outcome(study) == (0.65, RUNS)


@pytest.mark.parametrize("undo", ["", "echo 1 > $1/c"])
def test_a_run_during_which_a_watched_file_was_edited_is_not_stored(tmp_path, undo):
    (tmp_path / "c").write_text("1\n")
    (tmp_path / "once").touch()
    (tmp_path / "solver").write_text(
        "#!/bin/sh\nif [ -e $1/once ]; then sleep 0.02; echo 2 > $1/c; fi\nc=$(cat $1/c)\n"
        f"if [ -e $1/once ]; then rm $1/once; {undo or 'true'}; fi\n"
        'printf "y\\n$c\\n$c\\n" > output.csv\n'
    )
    (tmp_path / "solver").chmod(0o755)

    def outputs():
        keys = {"command": ["./solver", tmp_path], "depends": ["c"], "study_folder": tmp_path}
        return run(CommandSimulator(**keys), [1], tmp_path / "runs.sqlite")[0][0].y.tolist()

    if not undo:
        with pytest.raises(calframe.InputError, match="has changed"):
            outputs()
        (tmp_path / "c").write_text("1\n")
    assert outputs() == outputs() == [[1], [1]]


@pytest.mark.parametrize("simulator", [{"function": "model.py:f"}, COMMAND])
def test_depends_on_the_whole_folder_leaves_out_calframes_outputs(tmp_path, simulator, caplog):
    files = {"model.py": MODEL.format("scale = lambda: 1"), "solver.py": SOLVER.format("c = 1")}
    study = project(tmp_path, files | {"mesh": "a"}, simulator | {"depends": ["."]})
    assert [outcome(study), outcome(study)] == [(1.3, RUNS), (1.3, 0)]
    (tmp_path / "mesh").write_text("b")
    assert outcome(study) == (1.3, RUNS)
    assert "because the file mesh changed" in caplog.text


@pytest.mark.parametrize("simulator", [{"function": "model.py:f"}, COMMAND])
def test_a_version_alone_is_the_identity(tmp_path, simulator):
    def study(c, version):
        files = {
            "model.py": MODEL.format(f"scale = lambda: {c}"),
            "solver.py": SOLVER.format(f"c={c}"),
        }
        return project(tmp_path, files, simulator | {"version": version})

    found = [outcome(study(*own)) for own in [(1, "mesh 3"), (2, "mesh 3"), (2, 4)]]
    assert found == [(1.3, RUNS), (1.3, 0), (0.65, RUNS)]


def test_runs_can_be_adopted_after_an_edit_and_still_follow_their_files(tmp_path, caplog):
    study = project(tmp_path, {"model.py": MODEL.format(f"scale = lambda: {READ}"), "c.txt": "1"})
    outcome(study)
    (tmp_path / "model.py").write_text(MODEL.format(f"scale = lambda: 1 * {READ}"))
    calframe.run(study, ["design.runs=8"])
    assert "because the code of <lambda> changed" in caplog.text
    override = caplog.text.split("adopt them with ")[1].split(".\n")[0].replace('"', "")
    result = calframe.run(study, [override])
    assert (result.simulator_calls, codes(result)) == (1, ["adopted_runs"])
    assert outcome(study) == (1.3, 0)
    (tmp_path / "c.txt").write_text("2")
    assert outcome(study) == (0.65, RUNS)
    with pytest.raises(calframe.InputError, match="Unknown simulator ID"):
        calframe.run(study, ["adopt_runs=zz"])


OLD = ROOT / "tests" / "stored" / "store_1_identities"


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="stored by Python 3.11's bytecode")
@pytest.mark.parametrize(
    ("name", "made", "why"),
    [
        ("counting", 0, None),
        ("importing", 1, None),
        ("tank", 3, "the value of level"),
        ("reading", 3, "the file c.txt"),
    ],
)
def test_the_runs_of_the_release_are_reused_where_that_is_sound(tmp_path, caplog, name, made, why):
    def counts(store, adopt=None):
        with Project((str(folder),)):
            function = load_function(f"model.py:{name}", folder, "")
            with runner_of(function, folder / store, adopt=adopt) as runner:
                runner.run([(X, np.array([k])) for k in (1.0, 2.0, 3.0)])
        return runner.made, runner.unused

    folder = shutil.copytree(OLD, tmp_path / "project")
    shutil.copy(folder / "runs.sqlite", folder / "copy.sqlite")
    count, unused = counts("runs.sqlite")
    assert (count, counts("runs.sqlite")[0]) == (made, 0)
    if why:
        assert f"no record of {why}" in unused["why"] and "adopt_runs" in caplog.text
        assert counts("copy.sqlite", unused["id"])[0] == (name == "reading")
    with closing(sqlite3.connect(folder / "runs.sqlite")) as sql:
        assert sql.execute("PRAGMA user_version").fetchone() == (3,)
        assert sql.execute("SELECT count(*) FROM runs").fetchone() == (12 + made,)


# Ways to hold a number: what to define, and how to get at it.
HOLDERS = [
    ("N = @@", "N"),
    ("N = [0, @@]", "N[1]"),
    ("N = {'c': @@}", "N.get('c')"),
    ("N = np.array([@@.])", "N.sum()"),
    ("N = [@@]", "(N.append(0) or N[0])"),
    ("N = {@@}", "(N.add(0) or max(N))"),
    ("N = @@\ndef gN():\n global N\n N += 0\n return N", "gN()"),
    ("def gN(c=[@@]):\n c[0] += 0\n return c[0]", "gN()"),
    ("def mN(c):\n def g():\n  nonlocal c\n  c += 0\n  return c\n return g\ngN = mN(@@)", "gN()"),
    ("class CN:\n c = @@\n def get(s):\n  CN.c += 0\n  return s.c\nN = CN()", "N.get()"),
    ("class CN:\n __slots__ = 'c',\nN = CN(); N.c = @@", "getattr(N, 'c')"),
    ("N = functools.partial(lambda c: c.append(1) or c[0], [@@])", "N()"),
    ("N = {}\ndef gN(): return N.setdefault('c', @@)", "gN()"),
    ("N = @@", "eval('N')"),
    ("(HERE / 'N').write_text('@@')", "float((HERE / 'N').read_text())"),
    ("os.environ['N'] = '@@'", "float(os.environ['N'])"),
    ("os.environ['N'] = '@@'", "float(os.environ.copy()['N'])"),
]


@pytest.mark.parametrize("seed", range(25))
def test_whenever_an_edit_changes_the_outputs_no_run_is_reused(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    holders = {f"HELD{i}": own for i, own in enumerate(rng.sample(HOLDERS, 4))}
    values = dict.fromkeys(holders, 1)
    for name in holders:
        monkeypatch.setenv(name, "")
    seen = set()
    for _ in range(6):
        lines = [own[0].replace("N", n).replace("@@", str(values[n])) for n, own in holders.items()]
        terms = [
            f"{10**i} * {holders[name][1].replace('N', name)}" for i, name in enumerate(holders)
        ]
        source = (
            HEAD + "\n".join(lines) + f"\nf = lambda x, t: t[0] * x[:, 0] * ({'+'.join(terms)})"
        )
        exec(source, scope := {"__name__": "__main__", "__file__": str(tmp_path / "model.py")})
        outcomes, (_, reused) = run(scope["f"], [1, 2], tmp_path / "runs.sqlite")
        scale = sum(10**i * value for i, value in enumerate(values.values()))
        assert [own.y.ravel().tolist() for own in outcomes] == [
            [scale, 2 * scale],
            [2 * scale, 4 * scale],
        ]
        assert reused == 2 * (scale in seen)
        seen.add(scale)
        values[rng.choice(list(values))] = rng.randint(1, 3)


def predicted(folder):
    found = calframe.load(folder).predict([0.77], "simulator")
    assert found.mean == pytest.approx(np.exp(-1.001), abs=1e-5)
    return " ".join(own["message"] for own in found.warnings)


@pytest.mark.filterwarnings("ignore:.*tabulated")
def test_a_saved_run_follows_its_project_and_never_runs_an_edited_file(tmp_path):
    files = {"model.py": MODEL.format(READERS["imported above"][0]), "helper.py": "C = 1"}
    name = calframe.run(project(tmp_path / "a", files, budget=False)).folder.name
    moved = (tmp_path / "a").rename(tmp_path / "b")
    (moved / "model.py").write_text("# A comment\n" + files["model.py"])
    assert predicted(moved / "outputs" / name) == ""
    for file, text in files.items():
        (moved / file).write_text(f"{text}\nopen({str(tmp_path / 'ran')!r}, 'w')")
        assert f"has changed since the calibration, in {moved / file}" in predicted(
            moved / "outputs" / name
        )
        (moved / file).write_text(text)
    assert not (tmp_path / "ran").exists()


@pytest.mark.filterwarnings("ignore:.*tabulated")
def test_a_saved_run_checks_a_simulator_that_has_no_fingerprint_by_its_values(tmp_path):
    code = f"opaque = (i for i in ())\nscale = lambda: opaque and {READ}"
    study = project(tmp_path, {"model.py": MODEL.format(code), "c.txt": "1"}, budget=False)
    folder = calframe.run(study).folder
    assert predicted(folder) == ""
    (tmp_path / "c.txt").write_text("2")
    assert "as its values show" in predicted(folder)


def test_a_function_that_hangs_is_ended_with_all_that_it_started(tmp_path):
    def hanging(x, theta):
        if theta[0] == 2:
            script = f"setsid sh -c 'echo $$ > {tmp_path}/pid; exec sleep 300' &"
            subprocess.run(script, shell=True, check=True)
            sum(range(10**12))
        return theta[0] * x[:, 0] if theta[0] < 3 else 1 / 0

    good, slow, bad = run(PythonSimulator(function=hanging, timeout=1.5), [1, 2, 3])[0]
    assert good.y.tolist() == [[1], [2]]
    assert "simulator.timeout, after 1.5 s" in slow.cause and "ZeroDivisionError" in bad.cause
    pid = int((tmp_path / "pid").read_text())
    assert not (psutil.pid_exists(pid) and is_alive(psutil.Process(pid)))

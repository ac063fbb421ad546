"""The simulator that is an external program."""

import json
import os
import shutil
import sys
from dataclasses import replace

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

from calframe import ComputationError, InputError, RunFailed
from calframe._base.options import build
from calframe_simulators import CommandSimulator
from runs import SIGNATURE, X, is_alive, lines, run

THETA = np.array([0.1 + 0.2])
GOOD = "printf 'y\\n1\\n2\\n' > output.csv"


@pytest.fixture
def make(tmp_path):
    """A simulator whose program is the shell script `body`, in a study folder of its own."""

    def make(body=GOOD, signature=SIGNATURE, folder=tmp_path / "my study", write=(), **options):
        folder.mkdir(exist_ok=True)
        for name, text in {"solver": f"#!/bin/sh\n{body}\n", **dict(write)}.items():
            (folder / name).write_text(text)
        (folder / "solver").chmod(0o755)
        simulator = build(
            CommandSimulator, {"command": ["./solver"], **options}, "simulator", folder
        )
        return simulator.for_study(signature)

    return make


@pytest.fixture
def kept(tmp_path):
    return replace(SIGNATURE, folder=tmp_path / "runs_files")


def test_a_run_has_its_own_folder_with_its_input_and_streams(make, kept):
    simulator = make(f"echo out; echo err >&2; {GOOD}", kept)
    for _ in range(2):
        assert simulator.evaluate(X, THETA).tolist() == [1, 2]
    folder, _ = kept.folder.iterdir()
    given = json.loads((folder / "input.json").read_text())
    assert given == {"x": {"t": [1, 2]}, "theta": {"k": THETA[0]}}
    assert (lines(folder / "stdout.txt"), lines(folder / "stderr.txt")) == (["out"], ["err"])


def test_without_a_place_for_them_no_files_are_left(make, tmp_path, monkeypatch):
    (tmp_path / "temp").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "temp"))
    make().evaluate(X, THETA)
    assert not list((tmp_path / "temp").iterdir())


def test_values_arrive_as_data(make, kept):
    level = "$(touch oops); {{ n }} *"
    signature = replace(kept, parameters=("k", "law"), levels={"law": ("plain", level)})
    deck = "{{ k }} {{ theta.law }} {{ n }}\n{% for row in rows %}{{ row.t }};{% endfor %}\n"
    simulator = make(
        f'cat; cat mesh; printf "%s\\n" "$@"; {GOOD}',
        signature,
        write={"deck.j2": deck, "mesh": "cells\n"},
        command=["./solver", "--law={{ law }}", 3, "$HOME"],
        templates=["deck.j2"],
        files=["mesh"],
        stdin="deck",
    )
    simulator.evaluate(X, np.array([THETA[0], 1]))
    (folder,) = kept.folder.iterdir()
    first = f"0.30000000000000004 {level} 2"
    assert lines(folder / "stdout.txt") == [
        first,
        "1.0;2.0;",
        "cells",
        f"--law={level}",
        "3",
        "$HOME",
    ]


@pytest.mark.parametrize(
    ("deck", "words"),
    [
        ("{% if k > 9 %}{{ kk }}{% endif %}", "unknown name 'kk'. Did you mean 'k'"),
        ("{{ theta.c }}", "unknown name 'theta.c'"),
        ("{{ x['k'] }}", "unknown name 'x.k'"),
        ("{% for r in rows %}{{ r.time }}{% endfor %}", "unknown name 'r.time'"),
        ("\n{% for %}", "deck, line 2"),
        ("{{ k | rnd }}", "rnd"),
    ],
)
def test_a_faulty_template_is_refused_before_any_run(make, deck, words):
    with pytest.raises(InputError, match=words):
        make(write={"deck": deck}, templates=["deck"])


def test_an_input_is_a_single_value_only_in_a_run_of_one_row(make):
    simulator = make("cat in", write={"a": "{{ t }}"}, templates={"in": "a"}, pattern="(.+)")
    assert simulator.evaluate(X[1:], THETA).tolist() == [2]
    with pytest.raises(InputError, match="'t' has 2 values in this run, so loop"):
        simulator.evaluate(X, THETA)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("z;junk;Y\n2,5;a;1\n4;b;300", {"output": "out"}),
        ("a b\n1 2.5\n300 4", {"output": "stdout", "columns": {"y": "a", "z": "b"}}),
        ('{"y": [1, 300], "z": [2.5, 4]}', {"output": "out.json"}),
        ('[{"y": 1, "z": 2.5}, {"y": 300, "z": 4}]', {"output": "out.json"}),
        ('{"y": [1, 300], "a": {"b": [2.5, 4]}}', {"output": "out.json", "columns": {"z": "a.b"}}),
        ("at 1 2.5\nnoise\nat 0.3D+03 4", {"pattern": r"^at (\S+) (\S+)"}),
        ("2.5 1\n4 3e2", {"pattern": r"(?P<z>\S+) (?P<y>\S+)", "output": "out"}),
        ("y=1 y=300 z=2.5 z=4", {"pattern": {"y": r"y=(\S+)", "z": r"z=(\S+)"}}),
    ],
)
def test_outputs_are_read(make, text, options):
    signature = replace(SIGNATURE, responses=("y", "z"))
    simulator = make("tee out out.json < a", signature, write={"a": text}, files=["a"], **options)
    assert_array_equal(simulator.evaluate(X, THETA), [[1, 2.5], [300, 4]])


def test_of_an_iterated_answer_the_last_counts(make):
    assert make("echo y=5 y=4", pattern=r"y=(\d)").evaluate(X[:1], THETA).tolist() == [4]


@pytest.mark.parametrize(
    ("body", "options", "words"),
    [
        ("echo 'negative pressure' >&2; exit 3", {}, "exited with code 3.*negative pressure"),
        ("kill -SEGV $$", {}, "signal 11"),
        ("echo gave up", {}, "wrote no output.csv.*stdout ends: gave up"),
        ("touch output.csv", {}, "left output.csv empty"),
        ("printf 'y\\n1\\n' > output.csv", {}, "too short.* 1 values of y; expected 2"),
        ("printf 'y\\n1\\n2\\n3\\n' > output.csv", {}, "too long"),
        ("printf 'w\\n1\\n2\\n' > output.csv", {}, "cannot be read.*'y'"),
        ("echo '{\"y\": [1,' > o.json", {"output": "o.json"}, "not complete JSON"),
        ("echo '{\"w\": 1}' > o.json", {"output": "o.json"}, "no key 'y', only w"),
        ("echo done", {"pattern": "y=(.*)"}, "nothing in stdout.txt matches"),
        ("echo 'y=****'", {"pattern": "y=(.*)"}, "not a number"),
    ],
)
def test_a_failed_run_names_its_cause_and_folder(make, kept, body, options, words):
    with pytest.raises(RunFailed, match=words) as caught:
        make(body, kept, **options).evaluate(X, THETA)
    assert str(next(kept.folder.iterdir())) in str(caught.value)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"command": ["./absent"]}, "absent was not found"),
        ({"command": ["solver"]}, r"not found on PATH. Write \./solver"),
        ({"command": ["./plain"]}, "not executable. Run chmod"),
        ({"command": "./solver --flag"}, "must be a list"),
        ({"command": ["./solver", True]}, "Quote it"),
        ({"templates": ["absent"]}, "Cannot read the template"),
        ({"depends": ["absent"]}, "Cannot read"),
        ({"files": {"input.json": "plain"}}, "Two files"),
        ({"output": "../out.csv"}, "outside the run folder"),
        ({"stdin": "plain"}, "not put in the run folder"),
        ({"pattern": "y=("}, "not a regular expression"),
        ({"pattern": "y=.*"}, "needs one group"),
        ({"columns": {"w": "a"}}, "must map responses"),
        ({"output": "o.json", "sheet": "a"}, "sheet has no use with JSON"),
        ({"timeout": 0}, "timeout must be positive"),
        ({"retries": -1}, "retries must be 0 or more"),
    ],
)
def test_faulty_settings_are_refused(make, options, words):
    with pytest.raises(InputError, match=words):
        make(write={"plain": ""}, **options)


@pytest.mark.parametrize(("text", "words"), [("echo", "#! line"), ("#!/absent", "interpreter")])
def test_a_program_that_cannot_start_is_no_failed_run(make, text, words):
    with pytest.raises(InputError, match=f"Cannot run .*{words}"):
        make(write={"solver": text}).evaluate(X, THETA)


def test_scripts_are_found_beside_the_study_and_programs_on_the_path(make, monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable))
    script = {"s.py": "import sys; print(open(sys.argv[1][2:].partition('=')[2]).read())", "d": "7"}
    for python in "{python}", os.path.basename(sys.executable):
        simulator = make(write=script, command=[python, "s.py", "--data=d"], pattern=r"(\d)")
        assert simulator.evaluate(X[:1], THETA).tolist() == [7]


def test_a_timeout_ends_everything_that_the_program_started(make, kept):
    with pytest.raises(RunFailed, match=r"simulator\.timeout, after 0.3 s"):
        make("sleep 600 & echo $! $$; wait", kept, timeout=0.3).evaluate(X, THETA)
    for pid in (next(kept.folder.iterdir()) / "stdout.txt").read_text().split():
        assert not (psutil.pid_exists(int(pid)) and is_alive(psutil.Process(int(pid))))


def test_retries_and_the_failures_that_more_patience_reopens(make, tmp_path):
    log, store = tmp_path / "log", tmp_path / "runs.sqlite"
    fourth_time_lucky = f"echo >> {log}; [ $(wc -l < {log}) = 4 ] || exit 1"
    body = f"if grep -q 'k\": 2' input.json; then {fourth_time_lucky}; fi"
    for retries, counts, tries in (1, (2, 0), 2), (1, (0, 2), 2), (5, (1, 1), 4):
        outcomes, made = run(make(f"{body}\n{GOOD}", retries=retries), [1, 2], store)
        assert (made, len(lines(log)), bool(outcomes[1].cause)) == (counts, tries, tries < 4)


@pytest.mark.parametrize(("end", "words"), [("kill -KILL $$", "signal 9"), ("exit 143", "143")])
def test_a_program_killed_from_outside_is_tried_again_next_time(make, tmp_path, end, words):
    simulator = make(f"grep -q 'k\": 2' input.json && {end}\n{GOOD}")
    for counts in (2, 0), (1, 1):
        outcomes, made = run(simulator, [1, 2], tmp_path / "runs.sqlite")
        assert made == counts
        assert words in outcomes[1].cause


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize(
    "body", ["cat input.json > /dev/full", f"ln -s /dev/full status.txt; {GOOD}"]
)
def test_a_full_disk_is_no_failed_run(make, body, monkeypatch):
    monkeypatch.setenv("LC_ALL", "C")
    with pytest.raises(ComputationError, match="disk is full") as caught:
        make(body).evaluate(X, THETA)
    assert not isinstance(caught.value, RunFailed)


def test_the_fingerprint_follows_contents_not_places_or_patience(make, tmp_path):
    texts = {"deck": "{{ k }}", "script": "a", "mesh": "a", "library": "a"}
    options = {"templates": ["deck"], "files": ["mesh"], "depends": ["library"]}
    options["command"] = ["./solver", "script"]

    def fingerprint(write=(), **changes):
        return make(write=texts | dict(write), **options | changes).fingerprint()

    original = fingerprint()
    assert fingerprint(folder=tmp_path / "moved", timeout=5, retries=2) == original
    others = [fingerprint({name: "b"}) for name in [*texts, "solver"]]
    others += [fingerprint(output="o.csv"), fingerprint(command=["./solver", "script", "-v"])]
    assert len({original, *others}) == 8


def test_a_program_edited_during_a_study_stops_it(make, tmp_path):
    simulator = make()
    solver = tmp_path / "my study" / "solver"
    os.utime(solver, (1, 1))
    simulator.evaluate(X, THETA)
    solver.write_text(solver.read_text() + "# edited\n")
    with pytest.raises(InputError, match="has changed"):
        simulator.evaluate(X, THETA)


def test_the_heat_solver_reaches_the_steady_state_of_a_fin(tmp_path):
    from calframe._cli.examples import example_files

    for file in example_files("heat"):
        shutil.copyfile(file, tmp_path / file.name)
    signature = replace(
        SIGNATURE, inputs=("time",), parameters=("diffusivity", "loss"), responses=("temperature",)
    )
    simulator = CommandSimulator(
        command=["{python}", "solver.py", "rod.deck"],
        templates=["rod.deck.j2"],
        study_folder=tmp_path,
    ).for_study(signature)
    m = np.sqrt(0.02 / 100)
    y = simulator.evaluate(np.array([[0.0], [600.0]]), np.array([100, 0.02]))
    assert y == pytest.approx([20, 20 + 80 * np.cosh(m * 90) / np.cosh(m * 150)], abs=0.01)

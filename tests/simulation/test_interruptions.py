"""Whole studies that are killed, interrupted, spread over workers, or run side by side."""

import json
import signal
import sys
from collections import Counter

import numpy as np
import psutil
import pytest

import calframe
from command_line import write_study
from runs import is_alive, lines, started, until

RUNS = 40
# It logs each start. While the file `hold` exists, every run after the 15th hangs.
SOLVER = """#!/bin/sh
read inputs < deck
echo "$inputs" >> "$1/started"
if [ -e "$1/hold" ] && [ "$(wc -l < "$1/started")" -gt 15 ]; then
    echo "$$ $inputs" >> "$1/held"
    while [ -e "$1/hold" ]; do sleep 0.1; done
fi
if [ -e "$1/break" ] && [ "$(wc -l < "$1/started")" -gt 15 ]; then . "$1/break"; fi
awk '{printf "force\\n%.17g\\n", $1 * $2}' deck > output.csv
"""


def write(controls):
    """The files that steer the solver lie outside its project, where a change is not checked."""
    folder = controls / "project"
    simulator = {"name": "command", "command": ["./solver", str(controls)], "templates": ["deck"]}
    keys = {"design": {"runs": RUNS}, "output_dir": "outputs", "report": False}
    study = write_study(folder, simulator=simulator, **keys)
    (folder / "deck").write_text("{{ slope }} {{ position }}\n")
    (folder / "solver").write_text(SOLVER)
    (folder / "solver").chmod(0o755)
    return study


def command(study, *overrides):
    return started("-m", "calframe", "run", study, "--json", *overrides, cwd=study.parent)


def finish(process):
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    return json.loads(out)


def on(executor):
    return [f"executor={executor}", *["executor.workers=2"] * (executor != "serial")]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    result = calframe.run(write(tmp_path_factory.mktemp("undisturbed")))
    assert result.simulator_calls == RUNS
    assert result.theta["slope"] == pytest.approx(3.75, abs=0.01)
    return dict(result.theta)


@pytest.mark.parametrize(
    ("executor", "how"),
    [
        ("serial", signal.SIGKILL),
        ("local", signal.SIGINT),
        ("dask", signal.SIGKILL),
    ],
)
def test_a_stopped_study_leaves_no_child_and_repeats_only_unfinished_runs(
    tmp_path, undisturbed, executor, how
):
    study, workers = write(tmp_path), 1 if executor == "serial" else 2
    (tmp_path / "hold").touch()
    try:
        with command(study, *on(executor)) as process:
            # A worker gets a new run only after its last is stored.
            until(lambda: len(lines(tmp_path / "held")) == workers, process)
            family = psutil.Process(process.pid).children(recursive=True)
            process.send_signal(how)
            process.wait(120)
            if how == signal.SIGINT:
                assert process.returncode == 130
                assert not any(map(is_alive, family))
            until(lambda: not any(map(is_alive, family)))
    finally:
        (tmp_path / "hold").unlink()
    unfinished = {line.split(" ", 1)[1] for line in lines(tmp_path / "held")}
    finished = len(lines(tmp_path / "started")) - workers
    result = calframe.run(study)
    assert result.theta == undisturbed
    assert result.diagnostics["surrogate"]["reused_runs"] == finished
    assert result.simulator_calls == RUNS - finished
    assert {run for run, n in Counter(lines(tmp_path / "started")).items() if n > 1} == unfinished


def test_even_stubborn_and_detached_children_end_with_the_study(tmp_path):
    study = write(tmp_path)
    (study.parent / "solver").write_text(
        f"#!{sys.executable} -S\nimport os, signal, sys, time\n"
        "signal.signal(signal.SIGTERM, signal.SIG_IGN)\n"
        "if os.fork() == 0:\n os.setsid()\n open(sys.argv[1] + '/held', 'a').write('1\\n')\n"
        "time.sleep(300)\n"
    )
    with command(study) as process:
        until(lambda: lines(tmp_path / "held"), process)
        family = psutil.Process(process.pid).children(recursive=True)
        process.terminate()
        until(lambda: not any(map(is_alive, family)))


def test_a_dask_worker_may_die(tmp_path, undisturbed):
    study = write(tmp_path)
    (tmp_path / "hold").touch()
    with command(study, *on("dask")) as process:
        try:
            until(lambda: len(lines(tmp_path / "held")) == 2, process)
            program = psutil.Process(int(lines(tmp_path / "held")[0].split()[0]))
            worker = program.parent().parent()  # past the supervisor
            assert worker in psutil.Process(process.pid).children(recursive=True)
            worker.kill()
            until(lambda: not is_alive(program))
        finally:
            (tmp_path / "hold").unlink()
        result = finish(process)
    assert (result["theta"], result["simulator_calls"]) == (undisturbed, RUNS)
    assert len(lines(tmp_path / "started")) == RUNS + 1


def test_two_studies_at_once_make_each_run_once(tmp_path, undisturbed):
    study = write(tmp_path)
    (tmp_path / "hold").touch()
    with command(study) as one, command(study, *on("local")) as other:
        try:
            until(lambda: len(lines(tmp_path / "held")) == 3, other)
        finally:
            (tmp_path / "hold").unlink()
        results = finish(one), finish(other)
    assert [result["theta"] for result in results] == [undisturbed] * 2
    assert sum(result["simulator_calls"] for result in results) == RUNS
    assert len(lines(tmp_path / "started")) == RUNS


def test_a_full_disk_and_a_missing_program_are_named_and_lose_nothing(cli, tmp_path, undisturbed):
    study = write(tmp_path)
    (tmp_path / "break").write_text("echo 'write: No space left on device' >&2; exit 1")
    assert "The disk is full" in cli("run", study).error(1)
    (tmp_path / "break").unlink()
    (study.parent / "solver").chmod(0o644)
    assert "solver is not executable" in cli("run", study).error()
    (study.parent / "solver").unlink()
    assert "solver was not found" in cli("run", study).error()
    result = cli("run", write(tmp_path), "--json").json()
    assert (result["theta"], result["simulator_calls"]) == (undisturbed, RUNS - 15)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("echo 'licence expired' >&2; exit 4", "code 4; its stderr ends: licence expired"),
        ("true", "wrote no output.csv"),
        ("echo force > output.csv", "output.csv"),
    ],
)
def test_a_program_that_never_works_stops_the_study(cli, tmp_path, body, words):
    study = write(tmp_path)
    (study.parent / "solver").write_text(f"#!/bin/sh\n{body}\n")
    message = cli("run", study).error()
    assert "first 5" in message and "slope=" in message and words in message


def test_a_larger_budget_extends_the_runs_and_an_export_is_a_table(cli, tmp_path):
    body = "return theta[0] * x[:, 0] if theta[0] < 5.5 else 1 / 0"
    study = write_study(tmp_path, body=body, design={"runs": 20}, store="runs.sqlite", report=False)
    assert cli("run", study, "--json").json()["simulator_calls"] == 20
    result = cli("run", study, "--json", "design.runs=30", "estimator=ols").json()
    assert result["simulator_calls"] == 10
    assert "failed_runs" in [warning["code"] for warning in result["warnings"]]
    assert cli("export", tmp_path / "runs.sqlite", "-o", tmp_path / "runs.csv").code == 0
    table = write_study(
        tmp_path, "table.yaml", simulator={"path": "runs.csv", "noise_sd": 0}, report=False
    )
    again = cli("run", table, "--json", "estimator=ols").json()
    assert again["theta"]["slope"] == pytest.approx(result["theta"]["slope"], abs=1e-4)


def test_the_heat_example_recovers_its_parameters(cli):
    result = cli("example", "heat", "--json", "report=false").json()
    # With no `runs`, it stops once the emulator adds under a tenth to the intervals.
    assert result["simulator_calls"] < 30
    for name, budget in result["error_budget"].items():
        assert result["standard_error"][name] < 1.1 * budget["field"]
    theta = [result["theta"][name] for name in ("diffusivity", "loss")]
    np.testing.assert_allclose(theta, [34, 0.003], rtol=0.03)

"""Finished runs outlast outages, bad workers, and stores that are locked or read-only."""

import ctypes
import os
import re
import signal
import sqlite3
import stat
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import psutil
import pytest

import calframe
from calframe import ComputationError, Executor, RunFailed
from calframe._base.loading import load_function
from calframe._simulation import claims, database
from calframe_executors import DaskExecutor, LocalExecutor
from calframe_simulators import CommandSimulator, PythonSimulator, _outputs
from calframe_simulators._launch import exit_failure
from command_line import python, write_study
from runs import is_alive, requests, run, runner_of, started, until


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_PATIENCE", 0.1)
    return tmp_path / "runs.sqlite"


def fixed(function=None):
    """One simulator, whatever happens around it as it runs."""
    return PythonSimulator(
        function=lambda x, theta: (function and function(theta[0])) or theta[0] * x[:, 0], version=1
    )


def test_an_outage_stops_the_study_and_is_not_held_against_its_runs(path):
    calls = []

    def licensed(k):
        calls.append(k)
        if len(calls) > 1:
            raise RunFailed("no licence")

    with pytest.raises(
        ComputationError, match=r"5 simulator runs in a row.*no licence.*retry_failed"
    ):
        run(fixed(licensed), range(20), path)
    assert calls == [0, 1, 2, 3, 4, 5, 0, 0, 0]
    outcomes, counts = run(fixed(), range(20), path)
    assert counts == (19, 1) and not any(own.cause for own in outcomes)


def test_an_outage_is_noticed_by_a_run_of_an_earlier_study(path):
    run(fixed(), [-1], path)
    with pytest.raises(ComputationError, match="one that worked before"):
        run(fixed(lambda k: 1 / 0), range(20), path)


class Threads(Executor):
    def __init__(self):
        self.pool = ThreadPoolExecutor(2, "node")

    def submit(self, task):
        return self.pool.submit(task)

    def capacity(self):
        return 2


def test_a_bad_worker_does_not_use_up_the_budget(path):
    failures, streak = [], threading.Event()

    def on_a_node(k):
        if threading.current_thread().name.endswith("1"):
            failures.append(k)
            if len(failures) >= 5:
                streak.set()
            raise RunFailed("no such library")
        streak.wait(60)

    executor = Threads()
    with pytest.raises(ComputationError, match="in a row"), executor.pool:
        run(fixed(on_a_node), range(200), path, executor)
    assert len(failures) < 20
    outcomes, (_, reused) = run(fixed(), range(200), path)
    assert reused > 0 and not any(own.cause for own in outcomes)


def test_a_result_with_failed_runs_names_the_way_to_retry():
    def function(x, theta):
        return theta[0] * x[:, 0] if theta[0] < 5.5 else 1 / 0

    x = np.linspace(0, 1, 9)
    result = calframe.calibrate(function, x, 3 * x, parameters={"k": (1, 6)}, design={"runs": 30})
    assert any("simulator.retry_failed=true" in own["message"] for own in result.warnings)


@pytest.mark.parametrize("hold", ["SELECT * FROM runs", "BEGIN IMMEDIATE", "BEGIN EXCLUSIVE"])
def test_runs_are_safe_while_a_notebook_has_the_store_locked(path, hold, caplog):
    run(fixed(), [-1, -2], path)
    with closing(sqlite3.connect(path, isolation_level=None)) as notebook:
        cursors = []

        def meanwhile(k):
            cursors.append(cursors or notebook.execute(hold))
            if k == 5:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            run(fixed(meanwhile), range(6), path)
        assert "has locked the store" in caplog.text
        if "EXCLUSIVE" not in hold:
            assert run(fixed(), range(5), path)[1] == (0, 5)
        cursors[0].close()
    assert run(fixed(), range(6), path)[1] == (1, 5)
    assert list(path.parent.iterdir()) == [path]
    with closing(sqlite3.connect(path)) as sql:
        assert sql.execute("SELECT count(*) FROM runs").fetchone() == (8,)


def test_ctrl_c_ends_the_wait_for_a_store(tmp_path):
    study = write_study(tmp_path, design={"runs": 12}, store="runs.sqlite", report=False)
    run(fixed(), [1], tmp_path / "runs.sqlite")
    with closing(sqlite3.connect(tmp_path / "runs.sqlite", isolation_level=None)) as notebook:
        notebook.execute("BEGIN EXCLUSIVE")
        with started("-m", "calframe", "run", study, cwd=tmp_path) as process:
            assert any("has locked the store" in line for line in process.stderr)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130


def test_a_read_only_store_is_read_and_the_loss_of_new_runs_is_said(path, monkeypatch):
    run(fixed(), [1, 2], path)
    before, connect = path.read_bytes(), sqlite3.connect
    # Permissions do not bind the superuser.
    monkeypatch.setattr(
        sqlite3, "connect", lambda at, **k: connect(f"file:{at}?mode=ro", uri=True, **k)
    )
    path.with_name("runs.sqlite-pending").touch()
    for values, codes in ([1, 2], []), ([1, 2, 3], ["runs_not_stored"]):
        with runner_of(fixed(), path) as runner:
            runner.run(requests(values))
        assert (runner.reused, [code for code, _ in runner.warnings]) == (2, codes)
    assert path.read_bytes() == before


def test_a_new_store_honours_the_umask(path):
    before = os.umask(0o002)
    try:
        run(fixed(), [1], path)
    finally:
        os.umask(before)
    assert stat.S_IMODE(path.stat().st_mode) == 0o664


def test_a_claim_is_renewed_while_compiled_code_holds_the_interpreter(path, monkeypatch):
    monkeypatch.setattr(claims, "_LEASE", 0.2)
    renewed = []

    def holding(k):
        for _ in range(100):
            with closing(sqlite3.connect(path)) as sql:
                renewed.append(sql.execute("SELECT renewed FROM claims").fetchone()[0])
            if len(set(renewed)) > 1:
                return
            ctypes.PyDLL(None).usleep(300_000)

    run(fixed(holding), [1], path)
    assert len(set(renewed)) > 1


@pytest.mark.parametrize("home", ["model.py", "helper.py"])
def test_a_function_may_use_a_pool_of_processes_on_a_worker(tmp_path, home):
    code = "import multiprocessing\ndef square(a): return a * a\ndef other(): return 1\n"
    (tmp_path / "helper.py").write_text(code)
    (tmp_path / "model.py").write_text(
        (code if home == "model.py" else "import multiprocessing\nfrom helper import square\n")
        + "def f(x, theta):\n from helper import other\n"
        " with multiprocessing.get_context('fork').Pool(2) as pool:\n"
        "  return pool.map(square, x[:, 0] * theta[0] * other())"
    )
    function = load_function("model.py:f", tmp_path, "")
    (outcome,), _ = run(function, [3], executor=LocalExecutor(workers=1), folders=(str(tmp_path),))
    assert outcome.y.tolist() == [[9], [36]], outcome.cause


def test_a_child_that_leaves_its_parent_and_its_session_ends_at_the_timeout(tmp_path):
    script = f"(setsid sh -c 'echo $$ > {tmp_path}/pid; exec sleep 300' &); sleep 300"
    simulator = CommandSimulator(command=["sh", "-c", script], timeout=1)
    with pytest.raises(calframe.InputError, match="timeout"):
        run(simulator, [1])
    pid = int((tmp_path / "pid").read_text())
    assert not (psutil.pid_exists(pid) and is_alive(psutil.Process(pid)))


@pytest.mark.parametrize(
    "pattern", [r"^y = (\S+)$", r"step\ny = (\S+)", r"(?<=p\n)y = (\d+)", r"\A(\d)"]
)
def test_a_log_is_matched_in_pieces_as_it_would_be_whole(tmp_path, monkeypatch, pattern):
    monkeypatch.setattr(_outputs, "_OVERLAP", 64)
    text = "".join(f"{i} {'x' * (i % 90)} step\ny = {i**3}\n" for i in range(20_000))
    (tmp_path / "log").write_text(text)
    expression = re.compile(pattern, re.MULTILINE)
    with open(tmp_path / "log") as log:
        assert [match[1] for match in _outputs._matches(expression, log)] == expression.findall(
            text
        )
    tracemalloc.start()
    output = _outputs.Output(file="log", pattern=pattern, columns={}, table={})
    assert output.read(tmp_path, ["y"], 1) == float(
        expression.findall(text[-99:] if "A" not in pattern else "0")[-1]
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(text) / 10


@pytest.mark.parametrize("code", [0xC000013A, 0xC000013A - 2**32, 130, -2])
def test_ctrl_c_is_no_lasting_failure_on_any_system(code):
    assert not exit_failure("it", code).lasting and exit_failure("it", 3).lasting


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_result_prints_in_an_encoding_with_no_greek(tmp_path, encoding):
    study = write_study(tmp_path, report=False)
    script = "import sys, subprocess as s; r = s.run(sys.argv[1:], stdout=-1)\n"
    script += "print(r.returncode, r.stdout)"
    command = sys.executable, "-m", "calframe", "run", study
    reply = python("-c", script, *command, cwd=tmp_path, PYTHONIOENCODING=encoding)
    assert reply.out.startswith("0 ") and "theta*" in reply.out, reply.err


def test_losing_the_last_dask_worker_is_reported(caplog):
    from distributed import LocalCluster

    options = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        executor = DaskExecutor(address=cluster.scheduler_address)
        try:
            assert executor.submit(int).result(120) == 0
            cluster.scale(0)
            until(lambda: not cluster.scheduler.workers)
            waiting = executor.submit(int)
            until(lambda: "lost its last worker" in caplog.text)
            cluster.scale(1)
            assert waiting.result(120) == 0
        finally:
            executor.close()

"""The executors, with real processes, and a real Dask scheduler and workers on loopback."""

import os
import signal
import socket
import sqlite3
import sys
import threading
import time
from contextlib import closing
from functools import partial

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

from calframe import ComputationError, InputError
from calframe._base.loading import load_function
from calframe_executors import DaskExecutor, LocalExecutor, _processes
from calframe_simulators import CommandSimulator, PythonSimulator
from command_line import ROOT, python
from runs import SIGNATURE, X, is_alive, lines, requests, run, runner_of, until


@pytest.fixture(scope="module")
def address():
    """A cluster that was running before the study, and whose workers never loaded its files."""
    with closing(DaskExecutor(workers=2)) as owner:
        owner.submit(os.getpid).result()
        yield owner._client.scheduler.address


@pytest.fixture(params=["local", "joined"])
def executor(request):
    if request.param == "local":
        return LocalExecutor(workers=2)
    return DaskExecutor(address=request.getfixturevalue("address"))


def helpers():
    """This process's children, without the one that renews a store's claims."""
    children = filter(is_alive, psutil.Process().children())
    return {own for own in children if "renewer" not in " ".join(own.cmdline())}


def test_the_users_own_code_travels_without_its_files(executor, tmp_path):
    (tmp_path / "travelling.py").write_text("class Law:\n def of(self, k): return 2 * k\n")
    (tmp_path / "model.py").write_text(
        "import functools, travelling\n"
        "@functools.cache\ndef law(): return travelling.Law()\n"
        "def f(x, theta):\n print('chatter')\n return law().of(theta[0]) * x[:, 0]\n"
    )
    f, offset = load_function("model.py:f", tmp_path, ""), 5
    for name in "model.py", "travelling.py":
        (tmp_path / name).unlink()
    outcomes, _ = run(lambda x, theta: f(x, theta) + offset, [1, 2], executor=executor)
    assert_array_equal([outcome.y for outcome in outcomes], [2 * X + 5, 4 * X + 5])


def test_code_that_cannot_be_pickled_is_loaded_from_its_file(tmp_path):
    (tmp_path / "model.py").write_text(
        "import threading\nlock = threading.Lock()\ndef f(x, theta):\n with lock: return x\n"
    )
    f = load_function("model.py:f", tmp_path, "")
    assert_array_equal(run(f, [1], executor=LocalExecutor(workers=1))[0][0].y, X)
    lock = threading.Lock()
    with pytest.raises(InputError, match=r"cannot be sent to a worker.*lock.*executor=serial"):
        run(lambda x, theta: lock, [1], executor=LocalExecutor(workers=1))


@pytest.mark.parametrize("kind", [LocalExecutor, DaskExecutor])
def test_a_lost_worker_is_replaced_and_never_blamed_in_the_store(kind, tmp_path):
    def function(x, theta):
        if theta[0] == 1 or (theta[0] == 2 and not (tmp_path / "died").exists()):
            (tmp_path / ("died" if theta[0] == 2 else "always")).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x * theta

    store = tmp_path / "runs.sqlite"
    outcomes, counts = run(function, range(4), store, kind(workers=1))
    assert (counts, [o.cause is None for o in outcomes]) == ((4, 0), [True, False, True, True])
    assert "At k=1" in outcomes[1].cause and "worker" in outcomes[1].cause
    with closing(sqlite3.connect(store)) as sql:
        assert sql.execute("SELECT count(*), count(cause) FROM runs").fetchone() == (3, 0)


def test_workers_start_when_needed_and_stay_between_batches(tmp_path):
    simulator = PythonSimulator(function=lambda x, theta: [os.getpid()] * 2)
    run(simulator, [0], tmp_path / "runs.sqlite")
    before = set(psutil.Process().children())
    executor = LocalExecutor(workers=1)
    with runner_of(simulator, tmp_path / "runs.sqlite", executor) as runner:
        runner.run(requests([0]))
        assert set(psutil.Process().children()) <= before
        pids = [runner.run(requests([k]))[0].y[0, 0] for k in (1, 2)]
        (worker,) = helpers() - before
    assert pids == [worker.pid] * 2
    assert not is_alive(worker)


def test_runs_overlap(executor, tmp_path):
    def function(x, theta):
        (tmp_path / str(theta[0])).touch()
        deadline = time.monotonic() + 120
        while len(list(tmp_path.iterdir())) < 2 and time.monotonic() < deadline:
            time.sleep(0.01)
        return [len(list(tmp_path.iterdir()))] * 2

    assert [o.y[0, 0] for o in run(function, [1, 2], executor=executor)[0]] == [2, 2]


@pytest.mark.parametrize(
    ("cores", "given", "threads"),
    [(1, None, "1"), (8, "3", "3"), (9, None, "4")],
)
def test_workers_share_out_the_cores(cores, given, threads, monkeypatch):
    monkeypatch.setattr(_processes, "usable_cores", lambda: cores)
    for name in _processes._THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    if given:
        monkeypatch.setenv("OMP_NUM_THREADS", given)
    with closing(LocalExecutor(workers=2)) as executor:
        for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":
            assert executor.submit(partial(os.getenv, name)).result() == threads


def test_a_fault_in_the_input_stops_the_programs_on_other_workers(executor, tmp_path):
    (tmp_path / "solver").write_text(f"#!/bin/sh\necho $$ >> {tmp_path}/pid\nexec sleep 600\n")
    (tmp_path / "solver").chmod(0o755)
    program = CommandSimulator(command=["./solver"], study_folder=tmp_path).for_study(SIGNATURE)

    def function(x, theta):
        if theta[0] == 1:
            return program.evaluate(x, theta)
        until(lambda: lines(tmp_path / "pid"))
        return np.ones(7)

    with pytest.raises(InputError, match=r"returned shape \(7,\)"):
        run(function, [1, 2], executor=executor)
    (pid,) = map(int, lines(tmp_path / "pid"))
    until(lambda: not (psutil.pid_exists(pid) and is_alive(psutil.Process(pid))))


def test_a_script_needs_no_main_guard_and_its_workers_get_their_threads(tmp_path):
    (tmp_path / "script.py").write_text(
        "from runs import *\nfrom calframe_executors import *\nprint('top')\n"
        "from calframe_executors import _processes\n_processes.usable_cores = lambda: 3\n"
        "for name in _processes._THREAD_VARIABLES: os.environ.pop(name, None)\n"
        "def f(x, theta):\n print('chatter')\n return x * int(os.environ['OMP_NUM_THREADS'])\n"
        "for kind in LocalExecutor, DaskExecutor:\n"
        " print(run(f, [3], executor=kind(workers=1))[0][0].y.sum())\n"
    )
    reply = python("script.py", cwd=tmp_path, PYTHONPATH=ROOT / "tests")
    assert (reply.code, reply.out.split()) == (0, ["top", "9.0", "9.0"]), reply.err
    assert reply.err.split() == ["chatter"] * 2


def test_an_unreachable_scheduler_is_named_and_not_needed_for_stored_runs(tmp_path):
    def function(x, theta):
        return x

    run(function, [1], tmp_path / "runs.sqlite")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        executor = DaskExecutor(address=address, connect_timeout=0.2)
        with pytest.raises(InputError, match=f"Cannot reach the Dask scheduler at {address}"):
            run(function, [1, 2], tmp_path / "runs.sqlite", executor)
        assert run(function, [1], tmp_path / "runs.sqlite", executor)[1] == (0, 1)


def test_a_scheduler_that_dies_stops_the_study_with_its_runs_kept(tmp_path):
    def function(x, theta):
        if theta[0] == 2 and not (tmp_path / "reached").exists():
            (tmp_path / "reached").touch()
            time.sleep(600)
        return x

    store = tmp_path / "runs.sqlite"
    before = set(psutil.Process().children())

    def kill_scheduler():
        until((tmp_path / "reached").exists)
        (host,) = helpers() - before
        host.kill()

    threading.Thread(target=kill_scheduler, daemon=True).start()
    with pytest.raises(ComputationError, match=r"scheduler.*was lost"):
        run(function, [1, 2, 3], store, DaskExecutor(workers=1))
    assert run(function, [1, 2, 3], store)[1] == (2, 1)


def test_a_result_that_never_arrives_does_not_hold_up_the_next(address, monkeypatch):
    stuck, release = threading.Event(), threading.Event()
    with (
        closing(DaskExecutor(address=address)) as first,
        closing(DaskExecutor(address=address)) as second,
    ):
        monkeypatch.setattr(first, "_relay", lambda *_: stuck.set() or release.wait(120))
        try:
            first.submit(int)
            assert stuck.wait(60) and second.submit(int).result(60) == 0
        finally:
            release.set()


def test_without_dask_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pip install 'calframe\[cluster\]'"):
        DaskExecutor()


@pytest.mark.parametrize("kind", [LocalExecutor, DaskExecutor])
def test_no_workers_is_refused(kind):
    with pytest.raises(InputError, match="workers must be at least 1"):
        kind(workers=0)

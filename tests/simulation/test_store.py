"""The runner and its store: what is reused, what is tried again, and what is refused."""

import errno
import shutil
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from calframe import ComputationError, InputError, RunFailed, Signature, Simulator, read_columns
from calframe._cli import export
from calframe._cli.commands import _parser
from calframe._simulation.claims import Claims
from calframe._simulation.database import Database
from calframe_simulators import PythonSimulator, TableSimulator
from runs import SIGNATURE, X, requests, run, runner_of

STORED = Path(__file__).parents[1] / "stored" / "store_1"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "outputs" / "runs.sqlite"


class Fixed(Simulator):
    """Any function under one fingerprint, as if only the world around it had changed."""

    def __init__(self, function, **attributes):
        vars(self).update(attributes, function=function)

    def evaluate(self, x, theta):
        return self.function(x, theta)

    def fingerprint(self):
        return "fixed"


def line(x, theta):
    return theta[0] * x[:, 0] / 3


def failing(error, where=(2,)):
    def function(x, theta):
        if theta[0] in where:
            raise error
        return line(x, theta)

    return Fixed(function)


def exported(*words):
    return export.main(_parser().parse_args(["export", *map(str, words)]))


def test_stored_runs_come_back_exactly_and_in_the_order_asked(path):
    assert run(line, [1, 2, 1], path)[1] == (2, 0)
    outcomes, counts = run(line, [3, 2, 1], path)
    assert counts == (1, 2)
    assert_array_equal([o.y[:, 0] for o in outcomes], [line(X, [k]) for k in (3, 2, 1)])


def test_a_changed_simulator_reuses_none_and_deletes_none(path):
    run(line, [1, 2], path)
    assert run(lambda x, theta: line(x, theta) + 1, [1, 2], path)[1] == (2, 0)
    assert run(line, [1, 2], path)[1] == (0, 2)


def test_later_batches_repeat_nothing_even_without_a_store():
    with runner_of(Fixed(line)) as runner:
        assert runner.run([]) == []
        runner.run(requests([1, 2]))
        runner.run(requests([2, 3]))
    assert (runner.made, runner.reused) == (3, 0)


@pytest.mark.parametrize(("by_name", "counts"), [(True, (0, 1)), (False, (1, 0))])
def test_order_matters_only_to_a_simulator_that_takes_arrays(path, by_name, counts):
    simulator = Fixed(line, by_name=by_name)
    first = replace(SIGNATURE, parameters=("k", "law"), levels={"law": ("a", "b")})
    second = replace(SIGNATURE, parameters=("law", "k"), levels={"law": ("b", "a")})
    run(simulator, [(X, [5.0, 1.0])], path, signature=first)
    assert run(simulator, [(X, [0.0, 5.0])], path, signature=second)[1] == counts
    assert run(simulator, [(X, [5.0, 1.0])], path, signature=first)[1] == (0, 1)


def test_several_responses_without_inputs(path):
    signature = Signature(inputs=(), parameters=("k",), responses=("a", "b"))
    asked = [(np.empty((1, 0)), [2.0])]
    for counts in (1, 0), (0, 1):
        outcomes, made = run(lambda x, t: [t[0], -t[0]], asked, path, signature=signature)
        assert (outcomes[0].y.tolist(), made) == ([[2, -2]], counts)


@pytest.mark.parametrize(
    ("error", "words"),
    [(ValueError("bad\nmesh"), "ValueError: bad mesh"), (RunFailed("diverged"), "diverged")],
)
def test_a_failure_is_recorded_with_its_cause_and_retried_on_request(path, error, words):
    for counts in (3, 0), (0, 3):
        outcomes, made = run(failing(error), [1, 2, 3], path)
        assert made == counts
        assert outcomes[1].cause.startswith(f"At k=2: {words}")
        assert_array_equal(outcomes[1].y, [[np.nan], [np.nan]])
    outcomes, made = run(Fixed(line, retry_failed=True), [1, 2, 3], path)
    assert (made, outcomes[1].cause) == ((1, 2), None)
    assert run(Fixed(line), [1, 2, 3], path)[0][1].cause is None


def test_nan_fails_a_run_only_if_nothing_else_is_left(path):
    outputs = {1: [1.0, np.inf], 2: [np.nan, np.nan], 3: np.nan}
    for _ in range(2):
        part, whole, scalar = run(lambda x, theta: outputs[theta[0]], [1, 2, 3], path)[0]
        assert_array_equal(part.y, [[1], [np.nan]])
        assert (part.cause, whole.cause) == (None, "At k=2: the output is NaN")
        assert scalar.cause == "At k=3: the output is NaN"


def test_a_wrong_shape_stops_at_once():
    calls = []
    with pytest.raises(InputError, match=r"returned shape \(3,\) at k=1"):
        run(lambda x, theta: calls.append(1) or np.ones(3), [1, 2, 3])
    assert calls == [1]


@pytest.mark.parametrize(("budget", "tried"), [(20, 5), (3, 3)])
def test_a_simulator_that_never_works_stops_the_study_and_gets_another_chance(path, budget, tried):
    calls = []

    def unlicensed(x, theta):
        calls.append(theta)
        raise OSError("no licence")

    with pytest.raises(InputError, match=f"first {tried} .* At k=0: OSError: no licence"):
        run(Fixed(unlicensed), range(budget), path)
    assert len(calls) == tried
    assert run(Fixed(line), range(budget), path)[1] == (budget, 0)


def test_a_simulator_that_has_worked_may_fail_many_times(path):
    simulator = failing(RunFailed("no"), where=range(1, 9))
    run(simulator, [0], path)
    assert all(outcome.cause for outcome in run(simulator, range(1, 9), path)[0])


@pytest.mark.parametrize(
    ("error", "raised", "words"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt, None),
        (OSError(errno.ENOSPC, "No space left on device"), ComputationError, "disk is full"),
    ],
)
def test_trouble_from_outside_stops_the_study_and_is_not_recorded(path, error, raised, words):
    with pytest.raises(raised, match=words):
        run(failing(error), [0, 1, 2, 3], path)
    outcomes, counts = run(Fixed(line), [0, 1, 2, 3], path)
    assert (counts, outcomes[2].cause) == ((2, 2), None)


def test_a_store_that_fills_its_disk_keeps_its_runs(path):
    asked = [(np.linspace(0, 1, 100)[:, None], np.array([k])) for k in np.arange(40.0)]
    with runner_of(Fixed(line), path) as runner:
        runner._ledger._store.database._connection.execute("PRAGMA max_page_count = 20")
        with pytest.raises(ComputationError, match=r"disk is full.*runs\.sqlite.*kept"):
            runner.run(asked)
    # The run that did not fit is kept beside the store.
    assert 0 < (kept := runner.made + 1) < 40
    assert run(Fixed(line), asked, path)[1] == (40 - kept, kept)


def test_studies_that_share_a_store_share_the_work(path, monkeypatch):
    monkeypatch.setattr("calframe._simulation.runner._POLL_SECONDS", 0.01)
    calls, together = [], threading.Barrier(3, timeout=120)

    def study(_):
        first = [True]

        def function(x, theta):
            calls.append(theta[0])
            if first and first.pop():
                together.wait()
            return line(x, theta)

        return run(Fixed(function), range(30), path)

    with ThreadPoolExecutor(3) as threads:
        results = list(threads.map(study, range(3)))
    assert sorted(calls) == list(range(30))
    for outcomes, (made, reused) in results:
        assert made + reused == 30
        assert_array_equal([o.y[:, 0] for o in outcomes], [line(X, [k]) for k in range(30)])


def test_a_claim_from_another_machine_holds_until_it_lapses(path):
    with closing(Database(path, create=True)) as database, closing(Claims(database, "id")) as mine:
        with closing(sqlite3.connect(path)) as sql, sql:
            for key, age in ("fresh", 0), ("old", 3600):
                row = "id", key, "other", "another host", 1, time.time() - age
                sql.execute("INSERT INTO claims VALUES (?, ?, ?, ?, ?, ?)", row)
        assert (mine.take("fresh"), mine.take("old")) == (False, True)


class Spring(Simulator):
    def __init__(self, scale):
        self.scale = scale

    def evaluate(self, x, theta):
        return line(x, theta) * (self.scale if isinstance(self.scale, int) else 1)


def test_a_plugin_without_a_fingerprint_is_known_by_its_code_and_state(path):
    counts = [run(Spring(scale), [1], path)[1] for scale in (1, 2, 1)]
    assert counts == [(1, 0), (1, 0), (0, 1)]


def test_a_simulator_that_cannot_be_identified_runs_without_the_store(path, caplog):
    assert run(Spring(k for k in ()), [1], path)[1] == (1, 0)
    assert "Runs are not kept" in caplog.text
    assert not path.exists()


def _newer(path):
    with closing(sqlite3.connect(path)) as sql:
        sql.execute("PRAGMA user_version = 4")


def _another_database(path):
    path.unlink()
    with closing(sqlite3.connect(path)) as sql:
        sql.execute("CREATE TABLE runs (a)")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (_newer, "has format 4.*Upgrade"),
        (_another_database, "not a calframe store"),
        (lambda path: path.write_text("t,k,y\n1,2,3\n"), "not a calframe store"),
        (lambda path: path.write_text("\n"), "not a calframe store"),
        (lambda path: path.write_bytes(path.read_bytes()[:10000]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-8192] + b"\xff" * 8192), "damaged"),
    ],
)
def test_a_file_that_is_no_sound_store_is_refused_untouched(path, spoil, words):
    run(line, [1, 2], path)
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=words):
        run(line, [3], path)
    with pytest.raises(InputError, match=words):
        exported(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_an_export_is_a_table_of_runs(path, tmp_path):
    run(failing(RunFailed('mesh "a", cell 3')), [1, 2], path)
    assert exported(path, "-o", tmp_path / "runs.csv") == 0
    runs = TableSimulator(path=tmp_path / "runs.csv").for_study(SIGNATURE)
    runs = runs.stored_runs(["t"], ["k"], "y")
    assert_array_equal(np.hstack([runs.x, runs.theta]), [[1, 1], [2, 1], [1, 2], [2, 2]])
    assert_array_equal(runs.y, [1 / 3, 2 / 3, np.nan, np.nan])
    with pytest.raises(InputError, match="never overwritten"):
        exported(path, "-o", tmp_path / "runs.csv")


def test_export_takes_the_last_used_simulator_unless_told(path, tmp_path, capsys):
    run(line, [3], path)
    run(PythonSimulator(function=lambda x, theta: x[:, 0] * 7), [1], path)
    exported(path, "--list")
    _, last, first = capsys.readouterr().out.splitlines()
    assert (first.split()[-3:], "<lambda>" in last) == (["1", "0", "line"], True)
    for name, words, y in ("a.csv", [], [7, 14]), ("b.csv", ["--simulator", first[:8]], [1, 2]):
        exported(path, "-o", tmp_path / name, *words)
        assert read_columns(tmp_path / name, ["y"]).ravel().tolist() == y
    with pytest.raises(InputError, match="Unknown simulator ID"):
        exported(path, "--simulator", "z")
    with pytest.raises(InputError, match="no store"):
        exported(tmp_path / "absent.sqlite")
    assert not (tmp_path / "absent.sqlite").exists()


def test_a_store_of_format_1_opens_whole(tmp_path, capsys):
    path = Path(shutil.copy(STORED / "runs.sqlite", tmp_path))
    exported(path)
    assert capsys.readouterr().out == (STORED / "runs.csv").read_text()
    signature = Signature(
        inputs=("t",), parameters=("k", "law"), responses=("y", "z"), levels={"law": ("a", "b")}
    )
    asked = [(X, [0.1, 0]), (X, [2, 1]), (X, [3, 1])]
    (good, failed, part), counts = run(Fixed(None), asked, path, signature=signature)
    assert counts == (0, 3)
    assert good.y.tolist() == [[0.1, 1 / 3], [0.2, 2 / 3]]
    assert failed.cause == "At k=2, law=b: diverged"
    assert_array_equal(part.y, [[3, 1 / 3], [np.nan, 2 / 3]])

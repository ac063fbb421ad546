"""Gets a study its runs: from the store if they are there, else through an executor."""

import time
from collections import Counter, deque
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import CalframeError, ComputationError, InputError, log
from calframe._simulation.attempt import Attempt, Attempted, Failure
from calframe._simulation.executor import Executor
from calframe._simulation.identity import Fallback, Request
from calframe._simulation.ledger import Ledger
from calframe._simulation.serialization import PortableSimulator
from calframe._simulation.simulator import Signature
from calframe._simulation.streaks import Scope, Streaks

# These counts and times are chosen.
# If the first runs all fail, the simulator is broken for every θ, and the study stops.
_FIRST_RUNS = 5
# A run whose worker dies this many times counts as failed.
_MOST_LOSSES = 3
# After a streak of failures, the study stops if a run that has worked fails this many times.
_MOST_CHECKS = 3
_POLL_SECONDS = 0.25
_REPORT_SECONDS = 2.0


@dataclass(frozen=True)
class RunOutcome:
    """A run's outputs `y` (n, k), NaN where it failed, and the `cause` if it failed as a whole."""

    y: Array
    cause: str | None


@dataclass
class _Doubt:
    """A streak of `length` failures in `scope`, and the tries at a run that has worked before."""

    scope: Scope
    length: int
    cause: str
    tries: int = 0


class Runner:
    """Makes each distinct run at most once. Leaving the context closes the store and executor.

    Attributes
    ----------
    made, reused : int
        The runs made here and those taken from the store, failed ones included. A stored run that
        was made again to compare is in both.
    warnings : list of pairs
        Codes and messages for the result. They are complete once the context is left.
    """

    def __init__(
        self,
        portable: PortableSimulator,
        signature: Signature,
        executor: Executor,
        store: Path | None,
        fallback: Fallback,
        adopt: str | None = None,
    ) -> None:
        self.made = self.reused = 0
        self.warnings: list[tuple[str, str]] = []
        self._portable, self._simulator = portable, portable.open()
        self._signature, self._executor = signature, executor
        self._results: dict[str, Array | Failure] = {}
        self._running: dict[Future[Attempted], Request] = {}
        self._losses: Counter[str] = Counter()
        self._asked: dict[str, Request] = {}
        self._first: list[Request] = []
        self._streaks = Streaks()
        self._doubt: _Doubt | None = None
        self._ledger = Ledger(portable, signature, store, fallback, adopt, self.warnings)
        self._good = self._ledger.example()

    @property
    def unused(self) -> dict[str, object] | None:
        """The stored runs that were passed over, and why."""
        return self._ledger.unused

    @property
    def rechecked(self) -> str:
        """The changes after which stored runs were reused on the strength of one, in words."""
        return self._ledger.rechecked

    def stored(self) -> list[tuple[Array, Array]]:
        """The x and θ of each run in the store, asked for or not."""
        return [(request.x, request.theta) for request in self._ledger.stored()]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        with ExitStack() as closing:
            closing.callback(lambda: self._ledger.close(ran=self.made > 0))
            closing.callback(self._executor.close)
            if error is None and self.made:
                results = [(self._asked[key], result) for key, result in self._results.items()]
                good = [(request, y) for request, y in results if not isinstance(y, Failure)]
                self._ledger.check_after_runs(good, self._repeat)

    def run(self, requests: Sequence[tuple[Array, Array]]) -> list[RunOutcome]:
        """The outcome of each (x (n, d), theta (q,)), in the order asked."""
        by_name = self._simulator.by_name
        asked = [
            Request.of(np.array(x, float), np.array(theta, float), self._signature, by_name)
            for x, theta in requests
        ]
        new = list({r.key: r for r in asked if r.key not in self._results}.values())
        self._first = [*self._first, *new][:_FIRST_RUNS]
        self._asked |= {request.key: request for request in new}
        reused = self.reused
        try:
            if missing := self._reuse(new):
                self._ledger.adopt(missing, self._make_one)
                missing = self._reuse(missing)
            unchecked, missing = missing, self._recheck(missing)
            if self.reused > reused:
                log.info("Reusing %d stored simulator runs", self.reused - reused)
            if missing:
                self._ledger.explain(unchecked)
                log.info("Making %d simulator runs", len(missing))
                self._make(missing)
        except BaseException:
            self._abandon()
            raise
        if self._first_runs_failed():
            raise self._first_runs_error()
        return [self._outcome(request) for request in asked]

    def _recheck(self, missing: list[Request]) -> list[Request]:
        """Reuse the stored runs in doubt that pass a check, and return the rest."""
        while missing:
            if (made := self._ledger.recheck(missing, self._results, self._repeat)) is None:
                break
            self._ledger.record(made)
            for request, result in made:
                self._remember(request, result)
            missing = self._reuse(missing)
        return missing

    def _repeat(self, request: Request) -> Array | Failure:
        """Make a run only to see its result. A failure is not held against it."""
        try:
            attempted = self._executor.submit(self._attempt(request)).result()
        except BrokenExecutor as error:
            attempted = Attempted(Failure(str(error), False))
        self._ledger.note(attempted.reads)
        self.made += 1
        return attempted.result

    def _make_one(self, request: Request) -> Array | Failure:
        self._make([request])
        return self._results[request.key]

    def _make(self, requests: list[Request]) -> None:
        queue = deque(requests)
        elsewhere: list[Request] = []
        reported = looked = time.monotonic()
        shown, waited = 0, False
        while self._running or ((queue or elsewhere) and not self._first_runs_failed()):
            self._start(queue, elsewhere)
            if self._running:
                for future in wait(self._running, _POLL_SECONDS, FIRST_COMPLETED).done:
                    queue.extendleft(self._collect(future))
            elif elsewhere:
                self._ledger.record(self._streaks.release())  # others may be waiting for those
                if not waited:
                    log.info("Waiting for %d runs that another study is making", len(elsewhere))
                waited = True
                time.sleep(_POLL_SECONDS)
            now = time.monotonic()
            if elsewhere and not queue and now - looked >= _POLL_SECONDS:
                queue.extend(self._reuse(elsewhere))
                elsewhere, looked = [], now
            done = len(requests) - len(queue) - len(elsewhere) - len(self._running)
            if done > shown and now - reported > _REPORT_SECONDS:
                log.info("%d of %d simulator runs finished", done, len(requests))
                shown, reported = done, now
        self._ledger.record(self._streaks.release())

    def _start(self, queue: deque[Request], elsewhere: list[Request]) -> None:
        """Fill the free workers. Runs are claimed only now, so that other studies get a share."""
        room = self._executor.capacity() if queue else 0
        if queue and (doubt := self._doubt):
            # With none that has worked yet, the runs under way decide.
            if self._running and (doubt.tries >= _MOST_CHECKS or not self._good):
                return
            if doubt.tries >= _MOST_CHECKS:
                raise self._outage(doubt)
        while queue and len(self._running) < room and not self._first_runs_failed():
            request = queue.popleft()
            if not self._ledger.claim(request):
                elsewhere.append(request)
                continue
            if not self._reuse([request]):
                self._ledger.release([request])
                continue
            if self._submit(request).done():
                return  # to commit it before anything else

    def _attempt(self, request: Request) -> Attempt:
        run = request.x, request.theta, self._signature.responses, str(request)
        return Attempt(self._portable, *run, self._ledger.watch)

    def _submit(self, request: Request) -> Future[Attempted]:
        task = self._attempt(request)
        if self._doubt and self._good:
            task = replace(task, check=self._attempt(self._good), suspect=self._doubt.scope)
        future = self._executor.submit(task)
        self._running[future] = request
        return future

    def _collect(self, future: Future[Attempted]) -> list[Request]:
        """Keep the result of a finished task. Returns its request if that must go again."""
        request = self._running[future]
        try:
            attempted = future.result()
        except BrokenExecutor as error:
            self._losses[request.key] += 1
            if self._losses[request.key] < _MOST_LOSSES:
                log.info("Repeating the run at %s, because %s", request, error)
                del self._running[future]
                return [request]
            attempted = Attempted(Failure(f"{error}, in each of {_MOST_LOSSES} tries", False))
        result, place = attempted.result, attempted.place
        self._ledger.note(attempted.reads)
        if attempted.checked:
            self._judge(attempted)
        elif isinstance(result, Failure):
            words = self._ledger.secrets.conceal_in_prose(result.cause).split()
            cause = f"At {request}: {' '.join(words)}"
            log.info("A simulator run failed. %s", cause)
            self._results[request.key] = Failure(cause)
            self._ledger.release(self._streaks.failed(request, replace(result, cause=cause), place))
            if not self._doubt and (streak := self._streaks.suspect(place)):
                self._doubt = _Doubt(*streak, cause)
        else:
            self._ledger.record([(request, result), *self._streaks.succeeded(place)])
            self._remember(request, result)
        del self._running[future]
        self.made += 1
        return [request] if attempted.checked else []

    def _judge(self, attempted: Attempted) -> None:
        """Take in the repeat of a run that has worked."""
        if self._doubt and isinstance(attempted.result, Failure):
            self._doubt.tries += 1
        elif self._doubt:
            self._doubt = None
            self._streaks.clear(attempted.place)
            self._ledger.record(self._streaks.succeeded(attempted.place))

    def _outage(self, doubt: _Doubt) -> ComputationError:
        where = f" on {doubt.scope[0]}" if doubt.scope else ""
        return ComputationError(
            f"{doubt.length} simulator runs in a row failed{where}, and so does one that worked "
            f"before: a machine, a licence or a server may be down. {doubt.cause.rstrip('.')}. "
            "Mend that and start again. Finished runs are kept, and these are made again even "
            "without simulator.retry_failed."
        )

    def _abandon(self) -> None:
        """Keep what has finished, and stop the rest."""
        try:
            for future in list(self._running):
                if future.done() and not future.cancelled() and future.exception() is None:
                    with suppress(CalframeError):  # the first fault is the one to report
                        self._collect(future)
            with suppress(CalframeError):
                self._ledger.record(self._streaks.release())
        finally:
            self._running.clear()
            self._losses.clear()
            self._doubt = None
            self._executor.close()

    def _reuse(self, requests: list[Request]) -> list[Request]:
        """Take from the store what it has, and return the rest."""
        requests = [request for request in requests if request.key not in self._results]
        stored = self._ledger.find(requests)
        for request in requests:
            if request.key in stored:
                self._remember(request, stored[request.key])
        self.reused += len(stored)
        return [request for request in requests if request.key not in stored]

    def _remember(self, request: Request, result: Array | Failure) -> None:
        self._results[request.key] = result
        self._good = self._good if isinstance(result, Failure) else request

    def _first_runs_failed(self) -> bool:
        # The first asked for, not the first to end: crashes end sooner than good runs.
        ended = all(request.key in self._results for request in self._first)
        return bool(self._first) and ended and self._good is None

    def _first_runs_error(self) -> InputError:
        count, cause = len(self._first), str(self._outcome(self._first[0]).cause)
        which = f"first {count} simulator runs all" if count > 1 else "first simulator run"
        return InputError(
            f"The {which} failed. {cause.rstrip('.')}. Mend the simulator, or narrow the bounds "
            "to where it works; these runs will be tried again."
        )

    def _outcome(self, request: Request) -> RunOutcome:
        result = self._results[request.key]
        if isinstance(result, Failure):
            shape = len(request.x), len(self._signature.responses)
            return RunOutcome(np.full(shape, np.nan), result.cause)
        return RunOutcome(result.copy(), None)

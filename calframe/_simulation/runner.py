"""Gets a study its runs: from the store if they are there, else through an executor."""

import time
from collections import Counter, deque
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import CalframeError, InputError, log
from calframe._simulation.attempt import Attempt, Failure
from calframe._simulation.executor import Executor
from calframe._simulation.identity import Fingerprinter, Request, identify, label
from calframe._simulation.serialization import PortableSimulator
from calframe._simulation.simulator import Signature, Simulator
from calframe._simulation.store import Store

# If the first runs all fail, the simulator is broken for every θ, and the study stops.
_FIRST_RUNS = 5
# A run whose worker dies this many times counts as failed.
_MOST_LOSSES = 3
_POLL_SECONDS = 0.25
_REPORT_SECONDS = 2.0


@dataclass(frozen=True)
class RunOutcome:
    """A run's outputs `y` (n, k), NaN where it failed, and the `cause` if it failed as a whole."""

    y: Array
    cause: str | None


class Runner:
    """Makes each distinct run at most once. Leaving the context closes the store and executor.

    Attributes
    ----------
    made, reused : int
        The runs made here and those taken from the store, failed ones included.
    """

    def __init__(
        self,
        simulator: Simulator,
        signature: Signature,
        executor: Executor,
        store: Path | None,
        fallback: Fingerprinter,
    ) -> None:
        self.made = self.reused = 0
        self._simulator, self._signature, self._executor = simulator, signature, executor
        self._portable = PortableSimulator(simulator)
        self._known: dict[str, Array | Failure] = {}
        self._running: dict[Future[Array | Failure], Request] = {}
        self._losses: Counter[str] = Counter()
        self._first: list[Request] = []
        self._store = None if store is None else self._open_store(Path(store), fallback)
        self._has_worked = self._store is not None and self._store.has_worked

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._executor.close()
        finally:
            if self._store is not None:
                self._store.close()

    def run(self, requests: Sequence[tuple[Array, Array]]) -> list[RunOutcome]:
        """The outcome of each (x (n, d), theta (q,)), in the order asked."""
        by_name = self._simulator.by_name
        asked = [
            Request.of(np.array(x, float), np.array(theta, float), self._signature, by_name)
            for x, theta in requests
        ]
        new = list({r.key: r for r in asked if r.key not in self._known}.values())
        self._first = [*self._first, *new][:_FIRST_RUNS]
        missing = self._reuse(new)
        if len(missing) < len(new):
            log.info("Reusing %d stored simulator runs", len(new) - len(missing))
        if missing:
            log.info("Making %d simulator runs", len(missing))
            try:
                self._make(missing)
            except BaseException:
                self._abandon()
                raise
        if self._first_runs_failed():
            raise self._first_runs_error()
        return [self._outcome(request) for request in asked]

    def _open_store(self, path: Path, fallback: Fingerprinter) -> Store | None:
        if (identity := identify(self._simulator, self._signature, fallback)) is None:
            log.warning(
                "Runs are not kept in %s: the simulator holds something that cannot be compared "
                "between studies. Create that inside the function, or write a `fingerprint` "
                "method.",
                path,
            )
            return None
        rules = self._simulator.limits, self._simulator.retry_failed
        return Store(path, identity, label(self._simulator), self._signature, *rules)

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

    def _start(self, queue: deque[Request], elsewhere: list[Request]) -> None:
        """Fill the free workers. Runs are claimed only now, so that other studies get a share."""
        room = self._executor.capacity() if queue else 0
        while queue and len(self._running) < room and not self._first_runs_failed():
            request = queue.popleft()
            if self._store is not None and not self._losses[request.key]:
                if not self._store.claim(request.key):
                    elsewhere.append(request)
                    continue
                if not self._reuse([request]):
                    self._store.release(request.key)
                    continue
            responses = self._signature.responses
            attempt = Attempt(self._portable, request.x, request.theta, responses, str(request))
            future = self._executor.submit(attempt)
            self._running[future] = request
            if future.done():
                return  # to commit it before anything else

    def _collect(self, future: Future[Array | Failure]) -> list[Request]:
        """Keep the result of a finished task. Returns its request if that must go again."""
        request = self._running[future]
        try:
            result = future.result()
        except BrokenExecutor as error:
            self._losses[request.key] += 1
            if self._losses[request.key] < _MOST_LOSSES:
                log.info("Repeating the run at %s, because %s", request, error)
                del self._running[future]
                return [request]
            result = Failure(f"{error}, in each of {_MOST_LOSSES} tries", lasting=False)
        lasting = True
        if isinstance(result, Failure):
            lasting = result.lasting
            result = Failure(f"At {request}: {' '.join(result.cause.split())}")
            log.info("A simulator run failed. %s", result.cause)
        if self._store is not None:
            self._store.record(request, result) if lasting else self._store.release(request.key)
        del self._running[future]
        self._remember(request.key, result)
        self.made += 1
        return []

    def _abandon(self) -> None:
        """Keep what has finished, and stop the rest."""
        try:
            for future in list(self._running):
                if future.done() and not future.cancelled() and future.exception() is None:
                    with suppress(CalframeError):  # the first fault is the one to report
                        self._collect(future)
        finally:
            self._running.clear()
            self._losses.clear()
            self._executor.close()
            if self._store is not None:
                self._store.release()

    def _reuse(self, requests: list[Request]) -> list[Request]:
        """Take from the store what it has, and return the rest."""
        found = {} if self._store is None else self._store.find(r.key for r in requests)
        for key, result in found.items():
            self._remember(key, result)
        self.reused += len(found)
        return [request for request in requests if request.key not in found]

    def _remember(self, key: str, result: Array | Failure) -> None:
        self._known[key] = result
        self._has_worked |= not isinstance(result, Failure)

    def _first_runs_failed(self) -> bool:
        # The first asked for, not the first to end: crashes end sooner than good runs.
        ended = all(request.key in self._known for request in self._first)
        return bool(self._first) and ended and not self._has_worked

    def _first_runs_error(self) -> InputError:
        count, cause = len(self._first), str(self._outcome(self._first[0]).cause)
        which = f"first {count} simulator runs all" if count > 1 else "first simulator run"
        return InputError(
            f"The {which} failed. {cause.rstrip('.')}. Mend the simulator, or narrow the bounds "
            "to where it works; these runs will be tried again."
        )

    def _outcome(self, request: Request) -> RunOutcome:
        result = self._known[request.key]
        if isinstance(result, Failure):
            shape = len(request.x), len(self._signature.responses)
            return RunOutcome(np.full(shape, np.nan), result.cause)
        return RunOutcome(result.copy(), None)

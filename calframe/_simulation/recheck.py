"""The net under the trace: after a change in the project, a stored run is made again to compare.

A simulator can read through compiled code, other programs and threads, where no trace follows. So
runs are stored with a listing of their project. If a file of it has changed and no digest vouches
for that, they are in doubt, and are reused only once one of them has come out the same.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import Warn, log
from calframe._base.states import CHANGING
from calframe._identity.dependencies import listed
from calframe._identity.listing import MOST_FILES, Listing
from calframe._identity.project_files import ProjectFiles
from calframe._simulation.attempt import Failure
from calframe._simulation.identity import Request
from calframe._simulation.repeats import agree, judge
from calframe._simulation.store import Store

Result = Array | Failure
# Makes a run whether or not it is stored, and does not store it.
Repeat = Callable[[Request], Result]
# Nanoseconds by which a file may be newer than a store that has no listings. A copy or a checkout
# writes them in any order. Chosen.
_COPYING = 2 * 10**9
# The project is scanned after this many of a study's first runs, to learn what runs write.
_WATCHED_RUNS = 2
# By store, family and listing: the project for which a check passed that was not fit to be stored.
_passed_here: dict[tuple[object, ...], Listing] = {}


@dataclass(frozen=True)
class _DoubtedRuns:
    """The IDs that were stored with one `listing`, and the `changes` since, in words."""

    listing: str | None
    members: list[str]
    changes: str


class Recheck:
    """Keeps a `store` from giving out runs in doubt, and settles the doubts.

    Attributes
    ----------
    refuted : dict
        By ID, why its runs are not this simulator's.
    passed : str
        The changes in spite of which runs were reused, in words.
    """

    def __init__(self, store: Store, files: ProjectFiles, warn: Warn) -> None:
        self._store, self._files, self._warn = store, files, warn
        self._identity, self._dependencies = store.identity, store.identity.dependencies
        self.refuted: dict[str, str] = {}
        self.passed = ""
        self._doubts: list[_DoubtedRuns] = []
        self._runs = self._runs_seen = 0
        # Whether the store's listing is to be renewed even if no run is made.
        self._outdated = False
        groups = store.by_listing()
        for listing, members in groups.items():
            if changes := self._changes(listing, members):
                self._doubts.append(_DoubtedRuns(listing, list(members), changes))
                store.doubted |= members.keys()
        self._outdated |= len(groups) - len(self._doubts) > 1
        store.make_listing = partial(self._listing, running=True)

    def settle_one(
        self, missing: list[Request], results: Mapping[str, Result], repeat: Repeat
    ) -> list[tuple[Request, Result]] | None:
        """Settle a doubt about some of the `missing` runs; None if there is none.

        `results` are the runs that hold now. Returns those that were made and are to be stored.
        """
        wanted = {request.key: request for request in missing}
        # Those that the user has adopted since are settled.
        self._doubts = [doubt for doubt in self._doubts if self._store.doubted & {*doubt.members}]
        pending = [(doubt, runs) for doubt in self._doubts if (runs := self._good(doubt, wanted))]
        for doubt, _ in pending:
            both = self._good(doubt, results)
            pairs = [(y, results[key]) for key, y in both.items() if not _failed(results[key])]
            if pairs:
                self._settle(doubt, all(agree(*pair) for pair in pairs))
                return []
        if not pending:
            return None
        doubt, runs = pending[0]
        request = wanted[_most_telling(runs)]
        log.info("Making one stored run again, because %s", doubt.changes)
        first = repeat(request)
        for other, its_runs in pending:
            if request.key in its_runs and agree(its_runs[request.key], first):
                self._settle(other, True)
                return []
        verdict = judge(runs[request.key], first, partial(repeat, request))
        self._settle(doubt, verdict.same)
        if verdict.same and verdict.scatter:
            self._warn_of_scatter(doubt.changes, verdict.scatter)
        return [] if verdict.same or _failed(verdict.result) else [(request, verdict.result)]

    def note_run(self) -> None:
        self._runs += 1
        if self._runs <= _WATCHED_RUNS:
            self._look()

    def check_after_runs(self, runs: list[tuple[Request, Array]], repeat: Repeat) -> None:
        """If a file was edited during the study, make one of its earliest `runs` again."""
        self._look()
        vouched = self._vouched(self._dependencies.states)
        edited = self._files.edited_meanwhile(vouched, self._dependencies.written_files)
        if not (edited and runs):
            return
        outputs = {request.key: y for request, y in runs}
        key = _most_telling(outputs)
        request, before = next(run for run in runs if run[0].key == key)
        log.info("Making one run again, because %s changed meanwhile", _files(edited))
        verdict = judge(before, repeat(request), partial(repeat, request))
        if not verdict.same and not _failed(verdict.result):
            self._files.inputs.update(edited)
            keys = [self._dependencies.key_of(self._files.anchor, name) for name in edited]
            self._store.amend(dict.fromkeys(keys, CHANGING))
            self._warn(
                "simulator_changed",
                f"A run came out differently after {_files(edited)} changed during the study, so "
                "its runs may be of the old version or of both. Run the study again.",
            )

    def close(self) -> None:
        """Store the project as it stands with the runs that hold."""
        self._look()
        if self._runs or self._outdated:
            self._store.relist(self._listing(running=False))

    def _look(self) -> None:
        if self._runs > self._runs_seen:
            self._runs_seen = self._runs
            self._files.look_again()

    def _listing(self, *, running: bool) -> Listing:
        written = self._dependencies.written_files
        return self._files.listing(self._store.salt, written, running=running)

    def _vouched(self, reads: Mapping[str, str]) -> list[str]:
        sources = self._identity.provenance.sources if self._identity.provenance else ()
        return [*map(str, sources), *self._dependencies.files_of(reads)]

    def _changes(self, name: str | None, members: Mapping[str, Mapping[str, str]]) -> str:
        """What puts the runs that were stored with that listing in doubt, in words."""
        files = self._files
        vouched = self._vouched(
            {k: seen for reads in members.values() for k, seen in reads.items()}
        )
        if name is None:
            self._outdated = True
            if (provenance := self._identity.provenance) and provenance.doubt:
                return provenance.doubt
            changed = files.written_after(self._store.database.modified + _COPYING, vouched)
        elif (listing := self._store.listing(name)) is None:
            return "the record of the project's files is lost"
        else:
            self._outdated |= listing.running or not files.study <= set(listing.study)
            files.continue_from(listing)
            changed = files.changed_since(listing, vouched)
        if changed and self._identity.warm and (passed := _passed_here.get(self._key(name))):
            changed = files.changed_since(passed, vouched)
            self._store.unlisted |= members.keys()
        if changed or files.is_whole:
            return f"{_files(changed)} changed" if changed else ""
        return f"{files.anchor} has over {MOST_FILES:,} files, too many to look through"

    def _good(self, doubt: _DoubtedRuns, keys: Mapping[str, object]) -> dict[str, Array]:
        """Its runs at these keys that did not fail, the oldest first."""
        runs = [
            (finished, key, result)
            for member in doubt.members
            for key, (result, _, finished) in self._store.runs_of(member, list(keys)).items()
            if not isinstance(result, Failure)
        ]
        return {key: result for _, key, result in sorted(runs, key=lambda run: run[0])}

    def _settle(self, doubt: _DoubtedRuns, same: bool) -> None:
        self._doubts.remove(doubt)
        if not same:
            why = f"{doubt.changes}, and a run made again did not come out the same"
            self.refuted |= dict.fromkeys(doubt.members, why)
            return
        self._store.doubted -= set(doubt.members)
        self._outdated, self.passed = True, doubt.changes
        if self._identity.warm:
            # It may have answered from what it read before the change. Other processes would not.
            self._store.unlisted |= set(doubt.members)
            _passed_here[self._key(doubt.listing)] = self._listing(running=False)

    def _key(self, listing: str | None) -> tuple[object, ...]:
        return self._store.database.path, self._identity.family, listing

    def _warn_of_scatter(self, changes: str, scatter: float) -> None:
        self._warn(
            "unverified_runs",
            f"Stored runs were reused although {changes}. The simulator is random, and one run "
            f"made again agreed within its scatter of {scatter:.2g}, which would hide a change "
            "of about that size. If it reads such a file, list that under simulator.depends.",
        )


def _failed(result: Result) -> bool:
    return isinstance(result, Failure)


def _most_telling(runs: Mapping[str, Array]) -> str:
    """The first of the runs with the most distinct outputs. A zero is the same in any version."""
    return max(runs, key=lambda key: np.count_nonzero(np.unique(np.nan_to_num(runs[key]))))


def _files(names: list[str]) -> str:
    return listed([f"the file {name}" for name in names])

"""One simulator's runs in a store."""

import json
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from calframe._base.arrays import Array
from calframe._identity.listing import Listing
from calframe._identity.salt import all_salted
from calframe._simulation.attempt import Failure
from calframe._simulation.claims import Claims
from calframe._simulation.database import Database, Row, StoreLocked, Unwritable, new_salt
from calframe._simulation.identity import Identity, Request, digest
from calframe._simulation.simulator import Signature


class Store:
    """The runs of the simulator with this `identity`.

    They lie under several IDs: one for each set of things read, another after each change that
    only a repeated run showed, and those that were adopted. A recorded failure stands only if it
    happened under the same `limits`, and the simulator has worked at least once, and
    `retry_failed` is false. Any that happens from now on stands too.

    Attributes
    ----------
    doubted : set
        The IDs whose runs are not to be given out, though what they read is unchanged.
    unlisted : set
        The IDs that keep the listing they have.
    make_listing : callable or None
        Gives the listing of the project that new runs are stored with.
    unkept : int
        The runs that could be written nowhere.
    """

    def __init__(
        self,
        path: Path,
        identity: Identity,
        signature: Signature,
        limits: str = "",
        retry_failed: bool = False,
    ) -> None:
        self.database, self.identity = Database(path, create=True), identity
        self.claims, self.unkept = Claims(self.database, identity.family), 0
        self._limits, self._retry_failed = limits, retry_failed
        names = signature.inputs, signature.parameters, signature.responses
        self.names = [json.dumps(member) for member in names]
        self._written: dict[str, dict[str, str]] = {}
        self.doubted: set[str] = set()
        self.unlisted: set[str] = set()
        self.make_listing: Callable[[], Listing] | None = None
        self._listing: Row | None = None
        try:
            stored = self._identities(wait=True)
            self._at_start = self._holding(stored)
            self._outdated = stored.keys() - self._at_start.keys()
            members = [(member,) for member in self._at_start]
            query = "SELECT simulator, x, theta FROM {}runs WHERE simulator = ? AND y IS NOT NULL"
            worked = (
                self.database.select(f"{query} LIMIT 1", *members, wait=True) if members else []
            )
            self._examples = {member: run for member, *run in worked}
            query = "SELECT key, finished FROM {}runs WHERE simulator = ? AND y IS NULL"
            failed = self.database.select(query, *members, wait=True) if members else []
            self._failed_before = set(failed)
            used = "UPDATE main.simulators SET last_used = ? WHERE id = ?"
            with suppress(StoreLocked, Unwritable):
                times = [(time.time(), member) for (member,) in members]
                self.database.change(lambda sql: sql.executemany(used, times))
            salts = self.database.select("SELECT value FROM {}salt", wait=True)
            self.salt: str = salts[0][0] if salts else new_salt()
        except BaseException:
            self.database.close()
            raise

    def example(self) -> list[dict[str, object]] | None:
        """The x and θ of a run that has worked."""
        runs = [run for member, run in self._examples.items() if member not in self.doubted]
        return [json.loads(text) for text in runs[0]] if runs else None

    def by_listing(self) -> dict[str | None, dict[str, dict[str, str]]]:
        """The IDs whose reading is unchanged, and that reading, by listing and the newest first."""
        query = "SELECT simulator, listing FROM {}baselines WHERE family = ? ORDER BY rowid"
        listings = dict(self.database.select(query, (self.identity.family,), wait=True))
        groups: dict[str | None, dict[str, dict[str, str]]] = {}
        for member in dict.fromkeys([*reversed(listings), *self._at_start]):
            if member in self._at_start:
                groups.setdefault(listings.get(member), {})[member] = self._at_start[member]
        return groups

    def listing(self, name: str) -> Listing | None:
        query = "SELECT contents FROM {}listings WHERE id = ?"
        rows = self.database.select(query, (name,), wait=True)
        return Listing.from_text(rows[0][0]) if rows else None

    def relist(self, listing: Listing) -> None:
        """Note that the runs which hold now are those of this `listing` of the project."""
        unused = "DELETE FROM main.listings WHERE id NOT IN (SELECT listing FROM main.baselines)"
        self._listing = _listing_row(listing)
        with suppress(StoreLocked, Unwritable):
            if rows := self._baselines(self._members()):
                self.database.keep(rows, lambda sql: sql.execute(unused))

    def relabel(self, before: str) -> None:
        """Give this simulator's label to the IDs that have the label `before`."""
        query, labels = (
            "UPDATE main.simulators SET label = ? WHERE label = ?",
            (self.identity.label, before),
        )
        with suppress(StoreLocked, Unwritable):
            self.database.change(lambda sql: sql.execute(query, labels))

    def find(self, keys: Iterable[str]) -> dict[str, Array | Failure]:
        """Those of the runs that need not be made again."""
        results: dict[str, Array | Failure] = {}
        with suppress(StoreLocked):
            members, wanted = self._members(), list(keys)
            for simulator, reads in members.items():
                runs = self.runs_of(simulator, wanted)
                for key, (result, limits, finished) in runs.items():
                    if not isinstance(result, Failure):
                        results[key] = result
                    elif limits == self._limits and self._stands(key, finished):
                        results.setdefault(key, result)
                if runs:
                    self.identity.dependencies.assume(reads)
        return results

    def places(self) -> list[tuple[object, object]]:
        """The named x and θ of all the runs that hold now."""
        query = "SELECT x, theta FROM {}runs WHERE simulator = ?"
        with suppress(StoreLocked):
            if members := [(member,) for member in self._members()]:
                rows = dict.fromkeys(self.database.select(query, *members))
                return [(json.loads(x), json.loads(theta)) for x, theta in rows]
        return []

    def keys_of(self, simulator: str) -> list[str]:
        """Those of all the runs under one ID."""
        query = "SELECT key FROM {}runs WHERE simulator = ?"
        return [key for (key,) in self.database.select(query, (simulator,))]

    def runs_of(
        self, simulator: str, keys: list[str]
    ) -> dict[str, tuple[Array | Failure, str, float]]:
        """By key, the result, limits and time of the runs under one ID."""
        query = "SELECT key, y, cause, limits, finished FROM {}runs WHERE simulator = ? AND key = ?"
        rows = self.database.select(query, *((simulator, key) for key in keys)) if keys else []
        try:
            return {
                key: (Failure(cause) if y is None else np.array(json.loads(y), float), limits, at)
                for key, y, cause, limits, at in sorted(rows, key=lambda row: row[1] is not None)
            }
        except (TypeError, ValueError):
            raise self.database.damaged("a run is unreadable") from None

    def record(self, request: Request, result: Array | Failure) -> None:
        """Make a finished run safe, and drop its claim."""
        if isinstance(result, Failure):
            y, cause = None, result.cause.encode(errors="replace").decode()
        else:
            y, cause = json.dumps(np.where(np.isnan(result), np.array(None), result).tolist()), None
        reads = dict(self.identity.dependencies.states)
        simulator = self._id_for(reads)
        inputs = json.dumps(request.named_x), json.dumps(request.named_theta)
        rows: list[Row] = [
            ("simulators", (simulator, self.identity.label, *self.names, time.time())),
            ("runs", (simulator, request.key, *inputs, y, cause, self._limits, time.time())),
        ]
        if simulator not in self._written:
            rows.append(self._membership(simulator, reads))
            rows += self._baselines([*self._at_start.keys() - self.doubted, simulator])
        try:
            self.database.keep(rows, lambda sql: self.claims.drop(sql, request.key))
            self._written.setdefault(simulator, reads)
        except Unwritable:
            self.unkept += 1

    def admit(self, simulator: str, reads: Mapping[str, str]) -> None:
        """Take the runs under that ID as this simulator's, for as long as `reads` hold."""
        self.doubted.discard(simulator)
        rows = [self._membership(simulator, reads), *self._baselines([simulator])]
        try:
            self.database.keep(rows, lambda sql: None)
        except Unwritable:
            self._written[simulator] = dict(reads)

    def amend(self, reads: Mapping[str, str]) -> None:
        """Note that the runs recorded so far depend on `reads` too."""
        for simulator, recorded in self._written.items():
            recorded |= {key: seen for key, seen in reads.items() if key not in recorded}
            self.admit(simulator, recorded)

    def close(self) -> None:
        try:
            self.claims.close()
        finally:
            self.database.close()

    def _stands(self, key: str, finished: float) -> bool:
        """Whether the failure that was recorded at that time is still taken as such."""
        if (key, finished) not in self._failed_before:
            return True
        return not self._retry_failed and bool(self._examples.keys() - self.doubted)

    def _id_for(self, reads: Mapping[str, str]) -> str:
        """An ID for runs that read this, under which there are none that may differ from them."""
        parts: list[object] = [self.identity.family, all_salted(reads, self.salt)]
        while (simulator := digest(parts)[:16]) in self.doubted | self._outdated:
            parts.append("again")
        return simulator

    def _membership(self, simulator: str, reads: Mapping[str, str]) -> Row:
        texts = [json.dumps(all_salted(part, self.salt)) for part in (reads, self.identity.parts)]
        return "identities", (simulator, self.identity.family, *texts)

    def _baselines(self, members: Iterable[str]) -> list[Row]:
        """The rows that give these IDs this study's listing."""
        members = [member for member in members if member not in self.unlisted]
        if not (members and self.make_listing):
            return []
        self._listing = listing = self._listing or _listing_row(self.make_listing())
        name, family = listing[1][0], self.identity.family
        return [listing, *(("baselines", (member, family, name)) for member in members)]

    def _identities(self, wait: bool = False) -> dict[str, dict[str, str]]:
        query = "SELECT simulator, reads FROM {}identities WHERE family = ?"
        rows = self.database.select(query, (self.identity.family,), wait=wait)
        return self._written | {simulator: json.loads(reads) for simulator, reads in rows}

    def _holding(self, members: dict[str, dict[str, str]]) -> dict[str, dict[str, str]]:
        changes = self.identity.dependencies.changes
        return {simulator: reads for simulator, reads in members.items() if not changes(reads)}

    def _members(self) -> dict[str, dict[str, str]]:
        """The IDs whose runs hold now, with what they read."""
        holding = self._holding(self._identities())
        return {member: reads for member, reads in holding.items() if member not in self.doubted}


def _listing_row(listing: Listing) -> Row:
    text = listing.to_text()
    return "listings", (digest(text), text)

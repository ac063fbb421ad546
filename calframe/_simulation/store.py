"""One simulator's runs in a store."""

import json
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from calframe._base.arrays import Array
from calframe._simulation.attempt import Failure
from calframe._simulation.claims import Claims
from calframe._simulation.database import Database, Row, StoreLocked, Unwritable
from calframe._simulation.identity import Identity, Request, digest
from calframe._simulation.simulator import Signature


class Store:
    """The runs of the simulator with this `identity`.

    They lie under several IDs: one for each set of things read, and those that were adopted. A
    recorded failure stands only if it happened under the same `limits`, and the simulator has
    worked at least once, and `retry_failed` is false. Any that happens from now on stands too.

    Attributes
    ----------
    example : pair of mappings, or None
        The x and θ of a run that has worked.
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
        self._limits = limits
        names = signature.inputs, signature.parameters, signature.responses
        self.names = [json.dumps(member) for member in names]
        self._written: dict[str, dict[str, str]] = {}
        try:
            members = [(member,) for member in self._members(wait=True)]
            query = "SELECT x, theta FROM {}runs WHERE simulator = ? AND y IS NOT NULL LIMIT 1"
            worked = self.database.select(query, *members, wait=True) if members else []
            self.example = [json.loads(text) for text in worked[0]] if worked else None
            query = "SELECT key, finished FROM {}runs WHERE simulator = ? AND y IS NULL"
            failed = self.database.select(query, *members, wait=True) if members else []
            self._void = set(failed) if retry_failed or not worked else set()
            used = "UPDATE main.simulators SET last_used = ? WHERE id = ?"
            with suppress(StoreLocked, Unwritable):
                times = [(time.time(), member) for (member,) in members]
                self.database.change(lambda sql: sql.executemany(used, times))
        except BaseException:
            self.database.close()
            raise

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
                    elif limits == self._limits and (key, finished) not in self._void:
                        results.setdefault(key, result)
                if runs:
                    self.identity.dependencies.rely_on(reads)
        return results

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
        simulator = digest([self.identity.family, reads])[:16]
        inputs = json.dumps(request.named_x), json.dumps(request.named_theta)
        rows: list[Row] = [
            ("simulators", (simulator, self.identity.label, *self.names, time.time())),
            ("runs", (simulator, request.key, *inputs, y, cause, self._limits, time.time())),
        ]
        if simulator not in self._written:
            rows.append(self._membership(simulator, reads))
        try:
            self.database.keep(rows, lambda sql: self.claims.drop(sql, request.key))
            self._written.setdefault(simulator, reads)
        except Unwritable:
            self.unkept += 1

    def admit(self, simulator: str, reads: Mapping[str, str]) -> None:
        """Take the runs under that ID as this simulator's, for as long as `reads` hold."""
        row = self._membership(simulator, reads)
        try:
            self.database.keep([row], lambda sql: None)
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

    def _membership(self, simulator: str, reads: Mapping[str, str]) -> Row:
        texts = json.dumps(reads), json.dumps(self.identity.parts)
        return "identities", (simulator, self.identity.family, *texts)

    def _members(self, wait: bool = False) -> dict[str, dict[str, str]]:
        """The IDs whose runs hold now, with what they read."""
        query = "SELECT simulator, reads FROM {}identities WHERE family = ?"
        rows = self.database.select(query, (self.identity.family,), wait=wait)
        members = self._written | {simulator: json.loads(reads) for simulator, reads in rows}
        changes = self.identity.dependencies.changes
        return {simulator: reads for simulator, reads in members.items() if not changes(reads)}

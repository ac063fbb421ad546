"""One simulator's runs in a store, and the claims by which studies share out the work."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import CalframeError
from calframe._simulation.attempt import Failure
from calframe._simulation.database import Database
from calframe._simulation.identity import Request
from calframe._simulation.simulator import Signature

# Seconds for which a claim outlives its last renewal. This matters only if its study ran on
# another machine or is suspended; a dead process on this machine is seen at once.
_LEASE = 60.0


class Store:
    """The runs of the simulator with the ID `simulator`.

    A recorded failure stands only if it happened under the same `limits`, and the simulator has
    worked at least once, and `retry_failed` is false. Any that happens from now on stands too.
    """

    def __init__(
        self,
        path: Path,
        simulator: str,
        label: str,
        signature: Signature,
        limits: str = "",
        retry_failed: bool = False,
    ) -> None:
        self._database = Database(path, create=True)
        self._simulator, self._limits = simulator, limits
        self._owner, self._host = uuid.uuid4().hex, socket.gethostname()
        self._closing = threading.Event()
        self._renewer: threading.Thread | None = None
        names = signature.inputs, signature.parameters, signature.responses
        try:
            with self._database.transaction(write=True) as sql:
                sql.execute(
                    "INSERT OR REPLACE INTO simulators VALUES (?, ?, ?, ?, ?, ?)",
                    (simulator, label, *map(json.dumps, names), time.time()),
                )
                rows = sql.execute(
                    "SELECT key, finished, cause IS NULL, limits FROM runs WHERE simulator = ?",
                    (simulator,),
                ).fetchall()
        except BaseException:
            self._database.close()
            raise
        self.has_worked = any(worked for _, _, worked, _ in rows)
        retry = retry_failed or not self.has_worked
        self._void = {(key, finished) for key, finished, worked, _ in rows if retry and not worked}

    def find(self, keys: Iterable[str]) -> dict[str, Array | Failure]:
        """Those of the runs that need not be made again."""
        found: dict[str, Array | Failure] = {}
        with self._database.transaction() as sql:
            for key in keys:
                for y, cause, limits, finished in sql.execute(
                    "SELECT y, cause, limits, finished FROM runs WHERE simulator = ? AND key = ?",
                    (self._simulator, key),
                ):
                    if cause is None:
                        try:
                            found[key] = np.array(json.loads(y), dtype=float)
                        except (TypeError, ValueError):
                            raise self._database.damaged("a run is unreadable") from None
                    elif limits == self._limits and (key, finished) not in self._void:
                        found[key] = Failure(cause)
        return found

    def claim(self, key: str) -> bool:
        """Reserve a run, unless a living study has. It may have been finished meanwhile."""
        with self._database.transaction(write=True) as sql:
            holder = sql.execute(
                "SELECT host, pid, renewed FROM claims WHERE simulator = ? AND key = ?",
                (self._simulator, key),
            ).fetchone()
            if holder and self._is_alive(*holder):
                return False
            sql.execute(
                "INSERT OR REPLACE INTO claims VALUES (?, ?, ?, ?, ?, ?)",
                (self._simulator, key, self._owner, self._host, os.getpid(), time.time()),
            )
        if self._renewer is None:
            self._renewer = threading.Thread(target=self._renew, daemon=True)
            self._renewer.start()
        return True

    def record(self, request: Request, result: Array | Failure) -> None:
        """Commit a finished run and drop its claim. A success is never replaced."""
        if isinstance(result, Failure):
            y, cause = None, result.cause.encode(errors="replace").decode()
        else:
            y, cause = json.dumps(np.where(np.isnan(result), np.array(None), result).tolist()), None
        run = self._simulator, request.key
        inputs = json.dumps(request.named_x), json.dumps(request.named_theta)
        with self._database.transaction(write=True) as sql:
            sql.execute("DELETE FROM runs WHERE simulator = ? AND key = ? AND y IS NULL", run)
            sql.execute(
                "INSERT OR IGNORE INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                (*run, *inputs, y, cause, self._limits, time.time()),
            )
            sql.execute("DELETE FROM claims WHERE simulator = ? AND key = ?", run)

    def release(self, key: str | None = None) -> None:
        """Give up the claim to one run, or to all."""
        # A claim that cannot be dropped lapses by itself.
        with suppress(CalframeError), self._database.transaction(write=True) as sql:
            sql.execute(
                "DELETE FROM claims WHERE owner = ? AND key = coalesce(?, key)", (self._owner, key)
            )

    def close(self) -> None:
        self._closing.set()
        if self._renewer is not None:
            self._renewer.join()
        self._database.close()

    def _renew(self) -> None:
        while not self._closing.wait(_LEASE / 4):
            with suppress(CalframeError), self._database.transaction(write=True) as sql:
                renewal = time.time(), self._owner
                sql.execute("UPDATE claims SET renewed = ? WHERE owner = ?", renewal)

    def _is_alive(self, host: str, pid: int, renewed: float) -> bool:
        import psutil

        if abs(time.time() - renewed) > _LEASE:
            return False
        try:
            return host != self._host or psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.Error as error:
            return isinstance(error, psutil.AccessDenied)

"""The claims by which studies that share a store share out the work."""

import os
import socket
import sqlite3
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

from calframe._base.errors import CalframeError
from calframe._simulation.database import Database, StoreLocked, Unwritable

# Seconds for which a claim outlives its last renewal. This matters only if its study ran on
# another machine or is suspended; a dead process on this machine is seen at once. Chosen.
_LEASE = 60.0


class Claims:
    """One study's claims to runs of the simulators of `family`."""

    def __init__(self, database: Database, family: str) -> None:
        self._database, self._family = database, family
        self._owner, self._host = uuid.uuid4().hex, socket.gethostname()
        self._renewer: subprocess.Popen[bytes] | None = None

    def take(self, key: str) -> bool:
        """Reserve a run, unless a living study has. It may have been finished meanwhile."""

        def work(sql: sqlite3.Connection) -> bool:
            run = self._family, key
            query = "SELECT host, pid, renewed FROM main.claims WHERE simulator = ? AND key = ?"
            holder = sql.execute(f"{query} AND owner != ?", (*run, self._owner)).fetchone()
            if holder and self._is_alive(*holder):
                return False
            claim = *run, self._owner, self._host, os.getpid(), time.time()
            sql.execute("INSERT OR REPLACE INTO main.claims VALUES (?, ?, ?, ?, ?, ?)", claim)
            return True

        try:
            taken = self._database.change(work)
        except (StoreLocked, Unwritable):
            return True  # at worst, two studies make the run
        if taken and self._renewer is None:
            script = Path(__file__).with_name("renewer.py")
            words = [str(self._database.path), self._owner, str(_LEASE / 4)]
            with suppress(OSError):
                command = [sys.executable, "-I", "-S", str(script), *words]
                self._renewer = subprocess.Popen(command, stdin=subprocess.PIPE)
        return taken

    def drop(self, sql: sqlite3.Connection, key: str | None) -> None:
        query = "DELETE FROM main.claims WHERE owner = ? AND key = coalesce(?, key)"
        sql.execute(query, (self._owner, key))

    def release(self, key: str | None = None) -> None:
        """Give up the claim to one run, or to all."""
        with suppress(CalframeError):  # a claim that cannot be dropped lapses by itself
            self._database.change(lambda sql: self.drop(sql, key), patience=0.5)

    def close(self) -> None:
        self.release()
        if self._renewer is not None:
            self._renewer.terminate()
            self._renewer.communicate()

    def _is_alive(self, host: str, pid: int, renewed: float) -> bool:
        import psutil

        if abs(time.time() - renewed) > _LEASE:
            return False
        try:
            return host != self._host or psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.Error as error:
            return isinstance(error, psutil.AccessDenied)

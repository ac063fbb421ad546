"""The store's SQLite file: its format, its transactions and its faults."""

import os
import shutil
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from calframe._base.errors import CalframeError, ComputationError, InputError

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"calf")
_LOCK_PATIENCE = 300.0
# Lists and mappings are JSON; times are seconds since 1970.
_TABLES = (
    """CREATE TABLE simulators (
        id TEXT PRIMARY KEY, label TEXT NOT NULL, inputs TEXT NOT NULL, parameters TEXT NOT NULL,
        responses TEXT NOT NULL, last_used REAL NOT NULL)""",
    """CREATE TABLE runs (
        simulator TEXT NOT NULL, key TEXT NOT NULL, x TEXT NOT NULL, theta TEXT NOT NULL,
        y TEXT, cause TEXT, limits TEXT NOT NULL, finished REAL NOT NULL,
        PRIMARY KEY (simulator, key))""",
    """CREATE TABLE claims (
        simulator TEXT NOT NULL, key TEXT NOT NULL, owner TEXT NOT NULL, host TEXT NOT NULL,
        pid INTEGER NOT NULL, renewed REAL NOT NULL, PRIMARY KEY (simulator, key))""",
)


class Database:
    """An open store. A file that is not a sound store of a known format is never written to."""

    def __init__(self, path: Path, *, create: bool) -> None:
        self.path = path = path.absolute()
        self._lock = threading.Lock()
        if path.is_dir():
            raise InputError(f"The store {path} is a folder. Name a file, such as runs.sqlite.")
        if not (create or path.exists()):
            raise InputError(f"There is no store {path}. A study keeps one in its output_dir.")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            # The default journal, because write-ahead logging fails on network file systems.
            self._connection = sqlite3.connect(
                path, timeout=_LOCK_PATIENCE, isolation_level=None, check_same_thread=False
            )
        except (OSError, sqlite3.Error) as error:
            raise self._explain(error) from None
        try:
            self._prepare(create)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    @contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[sqlite3.Connection]:
        """All or nothing. A writer takes its lock first, so that two never deadlock."""
        with self._lock:
            try:
                try:
                    self._connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                    yield self._connection
                    self._connection.commit()
                finally:
                    self._connection.rollback()
            except sqlite3.Error as error:
                raise self._explain(error) from None

    def damaged(self, detail: object) -> InputError:
        return InputError(
            f"The store {self.path} is damaged ({detail}) and was left as it is. Restore a copy, "
            "salvage it with the .recover command of sqlite3, or set `store` to another file."
        )

    def _prepare(self, create: bool) -> None:
        with self.transaction() as sql:
            if self._check(sql):
                return
        if not create:
            raise InputError(f"The store {self.path} is empty. Run a study with it first.")
        with self.transaction(write=True) as sql:
            if not self._check(sql):  # another study may have got there first
                for table in _TABLES:
                    sql.execute(table)
                sql.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                sql.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    def _check(self, sql: sqlite3.Connection) -> bool:
        """Whether the file has any content, which must then be a store."""
        (application,) = sql.execute("PRAGMA application_id").fetchone()
        (version,) = sql.execute("PRAGMA user_version").fetchone()
        if not self.path.stat().st_size:
            return False
        if application != _APPLICATION_ID:
            raise self._foreign()
        if version > FORMAT_VERSION:
            raise InputError(
                f"The store {self.path} has format {version}, and this calframe reads up to "
                f"{FORMAT_VERSION}. Upgrade calframe, or set `store` to another file."
            )
        (verdict,) = sql.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise self.damaged(verdict.splitlines()[-1])
        return True

    def _foreign(self) -> InputError:
        return InputError(
            f"{self.path} is not a calframe store, and was left as it is. Name another file."
        )

    def _explain(self, error: Exception) -> CalframeError:
        name = getattr(error, "sqlite_errorname", "")
        if name == "SQLITE_NOTADB":
            return self._foreign()
        if name.startswith("SQLITE_CORRUPT") or name == "SQLITE_ERROR":
            return self.damaged(error)
        if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            return ComputationError(
                f"Another program has kept the store {self.path} locked for "
                f"{_LOCK_PATIENCE:g} s. Close it and start again; finished runs are kept."
            )
        if name == "SQLITE_FULL" or _no_space(self.path):
            return ComputationError(
                f"The disk is full: cannot write to the store {self.path}. Free some space and "
                "start again; the runs already stored are kept."
            )
        if name.startswith("SQLITE_IOERR"):
            return ComputationError(
                f"Cannot use the store {self.path}: {error}. The disk may be full, over quota or "
                "without file locks. Mend that and start again; the runs already stored are kept."
            )
        return InputError(
            f"Cannot write to the store {self.path}: {getattr(error, 'strerror', error)}. "
            "Check the permissions of it and its folder, or set `store` to another file."
        )


def _no_space(path: Path) -> bool:
    with suppress(OSError):
        usage = shutil.disk_usage(next(folder for folder in path.parents if os.path.isdir(folder)))
        return usage.free == 0 < usage.total
    return False

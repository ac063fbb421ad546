"""The store's SQLite file: its format, its transactions and its faults.

Rows that the file cannot take just now, as while another program has it locked, wait in JSON files
in a folder beside it. They are read with the rest, and moved into the file as soon as it allows.
"""

import json
import math
import os
import shutil
import sqlite3
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from calframe._base.errors import CalframeError, ComputationError, InputError, log
from calframe._base.files import write_new
from calframe._identity.salt import all_salted

T = TypeVar("T")
# A table's name and a row for it.
Row = tuple[str, Sequence[Any]]

FORMAT_VERSION = 3
_APPLICATION_ID = int.from_bytes(b"calf")
# Seconds to wait for a lock: in one go, which Ctrl-C cannot break; usually; and to open the store.
# All three are chosen.
_SLICE, _PATIENCE, _LOCK_PATIENCE = 0.05, 3.0, 300.0
# Lists and mappings are JSON; times are seconds since 1970.
_TABLES = {
    "simulators": """id TEXT PRIMARY KEY, label TEXT NOT NULL, inputs TEXT NOT NULL,
        parameters TEXT NOT NULL, responses TEXT NOT NULL, last_used REAL NOT NULL""",
    "runs": """simulator TEXT NOT NULL, key TEXT NOT NULL, x TEXT NOT NULL, theta TEXT NOT NULL,
        y TEXT, cause TEXT, limits TEXT NOT NULL, finished REAL NOT NULL,
        PRIMARY KEY (simulator, key)""",
    "claims": """simulator TEXT NOT NULL, key TEXT NOT NULL, owner TEXT NOT NULL,
        host TEXT NOT NULL, pid INTEGER NOT NULL, renewed REAL NOT NULL,
        PRIMARY KEY (simulator, key)""",
    # New in format 2: the runs of `simulator` serve `family` while what they read is as in `reads`.
    "identities": """simulator TEXT NOT NULL, family TEXT NOT NULL, reads TEXT NOT NULL,
        parts TEXT NOT NULL, PRIMARY KEY (simulator, family)""",
    # New in format 3: and while the project is as in their `listing`, or one of them repeats.
    "baselines": """simulator TEXT NOT NULL, family TEXT NOT NULL, listing TEXT NOT NULL,
        PRIMARY KEY (simulator, family)""",
    "listings": "id TEXT PRIMARY KEY, contents TEXT NOT NULL",
    "salt": "value TEXT NOT NULL",
}
_SINCE_VERSION = {"identities": 2, "baselines": 3, "listings": 3, "salt": 3}


class StoreLocked(ComputationError):
    """Another program holds the store."""


class Unwritable(InputError):
    """The store may not be written to."""


class Database:
    """An open store. A file that is not a sound store of a known format is never written to.

    Attributes
    ----------
    modified : int
        When the file was last written before it was opened, in nanoseconds since 1970.
    """

    def __init__(self, path: Path, *, create: bool) -> None:
        self.path = path = path.absolute()
        self._folder = path.with_name(f"{path.name}-pending")
        self._lock = threading.Lock()
        self._waiting: dict[Path, list[Row]] = {}
        self._blocked = False
        if path.is_dir():
            raise InputError(f"The store {path} is a folder. Name a file, such as runs.sqlite.")
        if not (create or path.exists()):
            raise InputError(f"There is no store {path}. A study keeps one in its output_dir.")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if not path.exists():
                path.touch()  # SQLite would keep the group from writing, whatever the umask
            self.modified = path.stat().st_mtime_ns
            # The default journal, because write-ahead logging fails on network file systems.
            self._connection = sqlite3.connect(
                path, timeout=_SLICE, isolation_level=None, check_same_thread=False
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

    def select(self, query: str, *each: Sequence[Any], wait: bool = False) -> list[Any]:
        """The rows of `query`, in which {} stands before a table's name, for each set of values.

        The rows that are waiting come last. Raises StoreLocked, late if asked to `wait`.
        """

        def work(sql: sqlite3.Connection) -> list[Any]:
            table = query.partition("{}")[2].partition(" ")[0]
            old = table in _SINCE_VERSION and _version(sql) < _SINCE_VERSION[table]
            return [
                row
                for schema in (["temp."] if old else ["main.", "temp."])
                for values in each or [()]
                for row in sql.execute(query.replace("{}", schema), values)
            ]

        self._load_waiting()
        return self._transact(work, False, _LOCK_PATIENCE if wait else _PATIENCE)

    def change(self, work: Callable[[sqlite3.Connection], T], patience: float = math.inf) -> T:
        """Do `work` in one transaction, with the rows that wait. Raises StoreLocked, Unwritable."""

        def whole(sql: sqlite3.Connection) -> T:
            if outdated := _version(sql) < FORMAT_VERSION:
                _create(sql, "main")
            _insert(sql, "main", [row for rows in self._waiting.values() for row in rows])
            if outdated:
                _salt(sql)
            return work(sql)

        self._load_waiting()
        result = self._transact(whole, True, min(patience, _PATIENCE))
        self._blocked = False
        with suppress(OSError):
            for file in self._waiting:
                file.unlink(missing_ok=True)
            if self._waiting:
                self._folder.rmdir()
        return result

    def keep(self, rows: list[Row], also: Callable[[sqlite3.Connection], object]) -> None:
        """Make the `rows` safe at once, in the file if it allows and otherwise beside it."""

        def work(sql: sqlite3.Connection) -> None:
            _insert(sql, "main", rows)
            also(sql)

        try:
            self.change(work, patience=0)
        except BaseException as error:
            text = json.dumps({"format_version": FORMAT_VERSION, "rows": rows})
            name = f"{time.time_ns():020}_{uuid.uuid4().hex[:8]}.json"
            for _ in range(2):  # another study may remove the folder as it empties it
                with suppress(InputError):
                    write_new(self._folder / name, text)
                    break
            else:
                raise error from None
            if not isinstance(error, StoreLocked | Unwritable):
                raise

    def damaged(self, detail: object) -> InputError:
        return InputError(
            f"The store {self.path} is damaged ({detail}) and was left as it is. Restore a copy, "
            "salvage it with the .recover command of sqlite3, or set `store` to another file."
        )

    def _transact(self, work: Callable[[sqlite3.Connection], T], write: bool, patience: float) -> T:
        """All or nothing. A writer takes its lock first, so that two never deadlock."""
        start, told = time.monotonic(), False
        while True:
            try:
                with self._lock:
                    try:
                        self._connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                        result = work(self._connection)
                        self._connection.commit()
                        return result
                    finally:
                        self._connection.rollback()
            except sqlite3.Error as fault:
                if not isinstance(error := self._explain(fault), StoreLocked):
                    raise error from None
            waited = time.monotonic() - start
            if waited > _PATIENCE and not (told or self._blocked):
                way = (
                    "Waiting for it"
                    if patience > _PATIENCE
                    else "Runs are kept beside it meanwhile"
                )
                log.warning("Another program has locked the store %s. %s.", self.path, way)
                self._blocked = told = True
            if waited >= patience or (self._blocked and patience <= _PATIENCE):
                raise error
            time.sleep(_SLICE / 5)

    def _load_waiting(self) -> None:
        files = sorted(self._folder.glob("*.json")) if self._folder.is_dir() else []
        if files == list(self._waiting):
            return
        waiting = {}
        for file in files:
            try:
                waiting[file] = self._waiting.get(file) or json.loads(file.read_bytes())["rows"]
            except FileNotFoundError:  # another study has moved it into the file
                continue
            except (OSError, ValueError, KeyError, TypeError):
                raise InputError(f"{file}, a run of the store, is unreadable. Remove it.") from None

        def work(sql: sqlite3.Connection) -> None:
            for table in _TABLES:
                sql.execute(f"DELETE FROM temp.{table}")
            _insert(sql, "temp", [row for rows in waiting.values() for row in rows])

        self._transact(work, False, _PATIENCE)
        self._waiting = waiting

    def _prepare(self, create: bool) -> None:
        def begin(sql: sqlite3.Connection) -> None:
            if not self._check(sql):  # another study may have got there first
                _create(sql, "main")
                _salt(sql)

        if not self._transact(self._check, False, _LOCK_PATIENCE):
            if not create:
                raise InputError(f"The store {self.path} is empty. Run a study with it first.")
            self._transact(begin, True, _LOCK_PATIENCE)
        self._connection.execute("PRAGMA temp_store = MEMORY")
        # Or the unsalted digests of format 2 would stay in the file's free pages.
        self._connection.execute("PRAGMA secure_delete = ON")
        self._transact(lambda sql: _create(sql, "temp"), False, _LOCK_PATIENCE)

    def _check(self, sql: sqlite3.Connection) -> bool:
        """Whether the file has any content, which must then be a store."""
        (application,) = sql.execute("PRAGMA application_id").fetchone()
        version = _version(sql)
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
            return StoreLocked(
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
        return Unwritable(
            f"Cannot write to the store {self.path}: {getattr(error, 'strerror', error)}. "
            "Check the permissions of it and its folder, or set `store` to another file."
        )


def _no_space(path: Path) -> bool:
    with suppress(OSError):
        usage = shutil.disk_usage(next(folder for folder in path.parents if os.path.isdir(folder)))
        return usage.free == 0 < usage.total
    return False


def new_salt() -> str:
    return os.urandom(16).hex()


def _version(sql: sqlite3.Connection) -> int:
    return sql.execute("PRAGMA user_version").fetchone()[0]


def _salt(sql: sqlite3.Connection) -> None:
    """Give the store its salt, and apply that to the digests that format 2 kept without one."""
    sql.execute("INSERT INTO main.salt VALUES (?)", (salt := new_salt(),))
    for row, *texts in sql.execute("SELECT rowid, reads, parts FROM main.identities").fetchall():
        with suppress(ValueError, AttributeError):  # reading it reports the damage
            texts = [json.dumps(all_salted(json.loads(text), salt)) for text in texts]
        sql.execute(
            "UPDATE main.identities SET reads = ?, parts = ? WHERE rowid = ?", (*texts, row)
        )


def _create(sql: sqlite3.Connection, schema: str) -> None:
    """Make the tables that are missing. Earlier formats have the others as they are now."""
    for name, columns in _TABLES.items():
        sql.execute(f"CREATE TABLE IF NOT EXISTS {schema}.{name} ({columns})")
    sql.execute(f"PRAGMA {schema}.application_id = {_APPLICATION_ID}")
    sql.execute(f"PRAGMA {schema}.user_version = {FORMAT_VERSION}")


def _insert(sql: sqlite3.Connection, schema: str, rows: list[Row]) -> None:
    """A run that succeeded is never replaced."""
    for table, row in rows:
        if table not in _TABLES:
            raise sqlite3.DataError(f"no table {table!r}")
        if table == "runs":
            failed = f"DELETE FROM {schema}.runs WHERE simulator = ? AND key = ? AND y IS NULL"
            sql.execute(failed, row[:2])
        verb = "IGNORE" if table == "runs" else "REPLACE"
        places = ", ".join("?" * len(row))
        sql.execute(f"INSERT OR {verb} INTO {schema}.{table} VALUES ({places})", row)

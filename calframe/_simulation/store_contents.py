"""Reads a store as a whole: which simulators it knows, and their runs as rows."""

import json
import time
from dataclasses import dataclass
from typing import Any

from calframe._base.errors import InputError, unknown
from calframe._simulation.database import Database


@dataclass(frozen=True)
class StoredSimulator:
    """A simulator in a store. `runs` includes the `failed`."""

    id: str
    label: str
    last_used: float
    runs: int
    failed: int


def simulators(database: Database) -> list[StoredSimulator]:
    """The most recently used first."""
    with database.transaction() as sql:
        rows = sql.execute(
            "SELECT id, label, last_used, count(key), count(cause) FROM simulators "
            "LEFT JOIN runs ON simulator = id GROUP BY id ORDER BY last_used DESC"
        )
        return [StoredSimulator(*row) for row in rows]


def listing(entries: list[StoredSimulator]) -> str:
    lines = [f"{'ID':16}  {'last used':16}  {'runs':>6}  failed  simulator"]
    for entry in entries:
        used = time.strftime("%Y-%m-%d %H:%M", time.localtime(entry.last_used))
        lines.append(f"{entry.id}  {used}  {entry.runs:6}  {entry.failed:6}  {entry.label}")
    return "\n".join(lines)


def choose(database: Database, prefix: str | None) -> StoredSimulator:
    """The simulator whose ID starts with `prefix`, or else the last used that has runs."""
    entries = simulators(database)
    if prefix is None:
        matches = [entry for entry in entries if entry.runs][:1]
        if not matches:
            raise InputError(f"The store {database.path} has no runs yet. Run a study with it.")
    else:
        matches = [entry for entry in entries if entry.id.startswith(prefix)]
        if len(matches) != 1:
            raise unknown("simulator ID", prefix, [entry.id for entry in matches or entries])
    return matches[0]


def long_table(database: Database, entry: StoredSimulator) -> tuple[list[str], list[list[Any]]]:
    """The header, and a row for each x of each run, in the order in which the runs ended."""
    with database.transaction() as sql:
        names = sql.execute(
            "SELECT inputs, parameters, responses FROM simulators WHERE id = ?", (entry.id,)
        ).fetchone()
        runs = sql.execute(
            "SELECT x, theta, y, cause FROM runs WHERE simulator = ? ORDER BY rowid", (entry.id,)
        ).fetchall()
    rows = []
    try:
        inputs, parameters, responses = map(json.loads, names)
        for x_text, theta_text, y_text, cause in runs:
            x, theta = json.loads(x_text), json.loads(theta_text)
            points = list(zip(*(x[name] for name in inputs), strict=True)) or [()]
            y = json.loads(y_text) if y_text else [[None] * len(responses)] * len(points)
            for point, values in zip(points, y, strict=True):
                outputs = ["" if value is None else value for value in values]
                rows.append([*point, *(theta[name] for name in parameters), *outputs, cause or ""])
    except (KeyError, TypeError, ValueError):
        raise database.damaged("a run is unreadable") from None
    header = [*inputs, *parameters, *responses]
    last = "cause"
    while last in map(str.lower, header):
        last = f"failure_{last}"
    return [*header, last], rows

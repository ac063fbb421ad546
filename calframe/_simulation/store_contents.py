"""Reads a store as a whole: which simulators it knows, and their runs as rows."""

import json
import time
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

from calframe._base.errors import InputError, unknown
from calframe._simulation.database import Database


@dataclass(frozen=True)
class StoredSimulator:
    """An ID in a store. `runs` includes the `failed`.

    `families` has, for each that it serves, what its runs read and the parts of its fingerprint.
    It is empty for the runs of format 1 until they are adopted. `listings` has the name of the
    project's listing for each family, if there is one.
    """

    id: str
    label: str
    last_used: float
    runs: int
    failed: int
    names: tuple[str, str, str]
    families: dict[str, tuple[dict[str, str], dict[str, str]]]
    listings: dict[str, str]

    def agrees_with(self, other: "StoredSimulator") -> bool:
        """Whether the two are one simulator, of which some runs read more than others."""
        shared = self.families.keys() & other.families.keys()
        shared = {f for f in shared if self.listings.get(f) == other.listings.get(f)}
        pairs = [(self.families[family][0], other.families[family][0]) for family in shared]
        same = any(all(b.get(key, seen) == seen for key, seen in a.items()) for a, b in pairs)
        return same or self.id == other.id


def simulators(database: Database) -> list[StoredSimulator]:
    """The most recently used first."""
    families: dict[str, Any] = defaultdict(dict)
    try:
        for simulator, family, *texts in database.select("SELECT * FROM {}identities", wait=True):
            families[simulator][family] = tuple(map(json.loads, texts))
    except ValueError:
        raise database.damaged("an identity is unreadable") from None
    listings: dict[str, dict[str, str]] = defaultdict(dict)
    for simulator, family, listing in database.select("SELECT * FROM {}baselines"):
        listings[simulator][family] = listing
    runs: dict[str, dict[str, bool]] = defaultdict(dict)
    for simulator, key, failed in database.select("SELECT simulator, key, y IS NULL FROM {}runs"):
        runs[simulator][key] = failed and runs[simulator].get(key, True)
    entries = {
        simulator: StoredSimulator(
            simulator,
            label,
            used,
            len(runs[simulator]),
            sum(runs[simulator].values()),
            tuple(names),
            families[simulator],
            listings[simulator],
        )
        for simulator, label, *names, used in database.select("SELECT * FROM {}simulators")
    }
    return sorted(entries.values(), key=lambda entry: -entry.last_used)


def with_kin(entry: StoredSimulator, entries: list[StoredSimulator]) -> list[StoredSimulator]:
    """The `entry`, and those that agree with it and with each other."""
    kin = [entry]
    for other in entries:
        if other.id != entry.id and all(other.agrees_with(member) for member in kin):
            kin.append(other)
    return kin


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


def long_table(
    database: Database, entry: StoredSimulator
) -> tuple[list[str], list[list[Any]], StoredSimulator]:
    """The header, a row for each x of each run of `entry` and its kin, and their counts."""
    kin = [(member.id,) for member in with_kin(entry, simulators(database))]
    query = "SELECT key, x, theta, y, cause FROM {}runs WHERE simulator = ? ORDER BY rowid"
    runs: dict[str, Any] = {}
    for key, *run in database.select(query, *kin):
        runs[key] = runs[key] if key in runs and runs[key][2] else run
    rows = []
    try:
        inputs, parameters, responses = map(json.loads, entry.names)
        for x_text, theta_text, y_text, cause in runs.values():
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
    failed = sum(run[2] is None for run in runs.values())
    return [*header, last], rows, replace(entry, runs=len(runs), failed=failed)

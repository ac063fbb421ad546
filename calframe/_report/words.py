"""A result in plain words and table rows."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from calframe._base.text import (
    format_interval,
    format_ranges,
    format_value,
    format_within,
    in_words,
)
from calframe._data.variables import Space, Variable
from calframe._storage.record import Job, Record

# The other minima that are shown. Chosen.
MOST_RIVALS = 5
LIMITS = {"theta_star": "θ*", "theta_prime": "θ′"}
SOURCES = {"field": "measurements", "emulator": "emulator", "quadrature": "integration"}
_NOISE_TROUBLE = {"correlated_noise", "unequal_noise", "outliers", "noise_mismatch"}
_ADVICE = {
    "field": "More measurements would help most with {}: they are the main source of uncertainty.",
    "emulator": "More simulator runs would help most with {}: the uncertainty comes mainly from "
    "the emulator, the statistical stand-in for the simulator.",
    "quadrature": "Neither more measurements nor more runs would help much with {}: the "
    "uncertainty comes mainly from integrating the distance numerically.",
}
# The headline gives the estimates of up to this many parameters. Chosen.
_MOST_IN_HEADLINE = 3
# An interval is narrow below this percentage of the bounds: the headline's "half". Chosen.
_NARROW = 50


@dataclass(frozen=True, kw_only=True)
class ParameterRow:
    """One parameter as a table shows it. A cell that does not apply is empty.

    `places` are the interval's ends and the estimate, as percentages of the way between `bounds`.
    """

    name: str
    estimate: str
    interval: str
    error: str
    fixed: bool
    bounds: tuple[str, ...]
    places: tuple[float, ...]


def rows(result: Record, parameters: Space | None) -> list[ParameterRow]:
    variables = {v.name: v for v in parameters.variables} if parameters else {}
    table = []
    for name, value in result.theta.items():
        ends, variable = result.interval.get(name) or [], variables.get(name)
        ends = [] if None in ends else ends
        fixed = variable is not None and variable.low == variable.high
        bounds: tuple[str, ...] = ()
        places: tuple[float, ...] = ()
        if variable and not variable.levels and value is not None:
            limits = variable.low, variable.high
            bounds = tuple(f"{end:.4g}".replace("inf", "∞") for end in limits)
            places = tuple(_place(variable, v) for v in (*(ends or [value, value]), value))
        one = len(ends) == 2 and ends[0] == ends[1]
        pieces = result.ranges.get(name, [result.interval.get(name) or []])
        interval = format_value(value) if one else format_ranges(pieces)
        table.append(
            ParameterRow(
                name=name,
                estimate=_estimate(result, name),
                interval="fixed" if fixed else interval,
                error="" if fixed else _error(result.standard_error.get(name), ends),
                fixed=fixed,
                bounds=bounds,
                places=places,
            )
        )
    return table


def _estimate(result: Record, name: str) -> str:
    """To the digits that the piece of the interval around it supports."""
    value = result.theta[name]
    pieces = result.ranges.get(name, [])
    around = (ends for ends in pieces if None not in ends and ends[0] <= value <= ends[1])
    return format_within(value, next(around, result.interval.get(name) or ()))


def _error(error: float | None, ends: Sequence[Any]) -> str:
    """A standard error beyond the whole interval comes from a quadratic that does not hold."""
    if error is None or (len(set(ends) - {None}) == 2 and error > ends[1] - ends[0]):
        return ""
    return format_within(float(error), (-error, error)) if error else "0"


def rivals(result: Record) -> list[list[str]]:
    """A table of the estimate beside the best other minima, with its headings first."""
    kind = "mode" if "ess_bulk" in result.diagnostics else "minimum"
    others = result.alternatives[:MOST_RIVALS]
    each = [{"theta": result.theta, "distance": result.distance}, *others]
    return [
        ["", "estimate", *(f"{kind} {i + 2}" for i in range(len(others)))],
        *(
            [name, *(format_value(minimum["theta"].get(name), 4) for minimum in each)]
            for name in result.theta
        ),
        ["distance", *(format_value(minimum["distance"], 4) for minimum in each)],
    ]


def derived_rows(result: Record) -> list[ParameterRow]:
    table = []
    for name, quantity in result.derived.items():
        ends = quantity["interval"] or []
        cells = format_within(quantity["value"], ends), _error(quantity["standard_error"], ends)
        table.append(
            ParameterRow(
                name=name,
                estimate=cells[0],
                interval=format_interval(ends),
                error=cells[1],
                fixed=False,
                bounds=(),
                places=(),
            )
        )
    return table


def _place(variable: Variable, value: float) -> float:
    inside = np.clip(value, *variable.limits)
    return round(100 * float(Space([variable]).to_unit(np.array([inside]))[0]), 1)


def _range(row: ParameterRow, result: Record) -> str:
    if not isinstance(result.theta[row.name], str):
        return f" (95% interval {row.interval})" if row.interval else ""
    return f" (plausibly {row.interval})" if row.interval not in ("", row.estimate) else ""


def headline(result: Record, table: list[ParameterRow]) -> str:
    """The answer in a sentence or two."""
    free = [row for row in table if not row.fixed]
    if not free:
        said = "Every parameter is fixed, so there was nothing to estimate."
    elif len(free) > _MOST_IN_HEADLINE:
        said = f"The table gives the estimates of {len(free)} parameters."
        sides = result.diagnostics.get("uncertainty", {}).get("open", {})
        if unsettled := [row.name for row in free if row.name in sides]:
            said += f" The data leave {in_words(unsettled)} open."
        ranged = [row for row in free if row.places and row.interval and not unsettled]
        ranged = [row for row in ranged if "∞" not in "".join(row.bounds)]
        narrow = [row.name for row in ranged if row.places[1] - row.places[0] < _NARROW]
        if narrow:
            which = "Every interval spans" if len(narrow) == len(free) else ""
            which = which or f"For {in_words(narrow)} the interval spans"
            said += f" {which} less than half of the range allowed."
    else:
        each = [f"{row.name} = {row.estimate}{_range(row, result)}" for row in free]
        said = f"The calibration gives {in_words(each)}."
    count = len(warnings(result))
    ending = "the warning" if count == 1 else f"the {count} warnings"
    return f"{said} Read {ending} before relying on it." if count else said


def warnings(result: Record) -> dict[str, list[str]]:
    """The warnings' messages, by code."""
    grouped: dict[str, list[str]] = {}
    for warning in result.warnings:
        grouped.setdefault(warning["code"], []).append(warning["message"])
    return grouped


def simulator_notes(diagnostics: Mapping[str, Any]) -> list[str]:
    """What was chosen for the user, in reading the data and in running the simulator."""
    notes = [*diagnostics.get("data_notes", ()), *diagnostics.get("simulator_notes", ())]
    return list(map(str, notes))


def random_note(result: Record) -> str:
    """Sentences on how far the random parameters vary between groups."""
    said = []
    for name, random in result.random.items():
        ends, of = random["interval"] or [], "its logarithm" if random["scale"] == "log" else "it"
        interval = f" (95% interval {format_interval(ends)})" if ends else ""
        said.append(
            f"{name} is the population's value. From one {random['by']} to the next, {of} has the "
            f"standard deviation {format_within(random['sd'], ends)}{interval}."
        )
    return " ".join(said)


def discrepancy_note(result: Record) -> str:
    """Sentences on how little a tight interval says of a physical constant, if that applies."""
    if not (ranges := result.discrepancy_range):
        return ""
    each = [f"{name} from {format_interval(ends)}" for name, ends in ranges.items()]
    listed = in_words(each) if len(each) <= 2 * _MOST_IN_HEADLINE else "see discrepancy_range"
    return (
        "The simulator clearly misses reality, so the closest fit need not be the physical value. "
        f"An unseen error as large as the visible one would allow more: {listed}."
    )


def notes_of_jobs(jobs: Iterable[Job]) -> list[str]:
    """Each of the simulators' notes once, with the jobs that it is about unless that is all."""
    records = {number: job.record for number, job in enumerate(jobs) if job.record}
    about: dict[str, list[str]] = {}
    for number, record in records.items():
        for note in dict.fromkeys(simulator_notes(record.diagnostics)):
            about.setdefault(note, []).append(str(number))
    notes = []
    for note, numbers in about.items():
        which = f"Job {numbers[0]}" if len(numbers) == 1 else f"Jobs {in_words(numbers)}"
        notes.append(note if len(numbers) == len(records) else f"{which}: {note}")
    return notes


def shares(result: Record) -> dict[str, dict[str, float]]:
    """Each source's share of the variance, for the parameters that have one."""
    by_parameter = {}
    for name, budget in result.error_budget.items():
        errors = [budget.get(source) or 0.0 for source in SOURCES]
        if total := math.hypot(*errors):
            by_parameter[name] = {s: (e / total) ** 2 for s, e in zip(SOURCES, errors, strict=True)}
    return by_parameter


def advice(result: Record) -> list[str]:
    """Whether more measurements or more runs would narrow the intervals."""
    parts, emulated = shares(result), "surrogate" in result.diagnostics
    said, advised = [], dict(_ADVICE)
    if _NOISE_TROUBLE & set(warnings(result)):
        said.append("The warnings find fault with the noise or with some rows: see to that first.")
        del advised["field"]
    for source, sentence in advised.items():
        if names := [k for k, share in parts.items() if share[source] == max(share.values())]:
            every = len(names) == len(result.theta) > 2
            said.append(sentence.format("every parameter" if every else in_words(names)))
    if result.interval and not emulated:
        said.append("The simulator was called directly, so more runs of it would change nothing.")
    elif result.interval and not result.error_budget:
        said.append(
            "This estimator does not split its uncertainty between the measurements and the "
            "simulator runs. To see which to add, run the study with estimator=l2."
        )
    return said


def series_label(line: Mapping[str, Any]) -> str:
    """The name of one line of a study of convergence."""
    return f"{line['estimator']} from {LIMITS[line['target']]}"

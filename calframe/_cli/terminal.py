"""What the command line shows: progress, summaries and tables."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from calframe._base.errors import log
from calframe._base.files import write_new
from calframe._base.text import (
    fit_note,
    format_interval,
    format_ranges,
    format_theta,
    format_value,
    parts_used,
    rows_note,
)

if TYPE_CHECKING:
    from calframe._storage.record import Job, Record

# Off a terminal, steps are printed only once the work has taken this long.
_PATIENCE_SECONDS = 3


def show_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table whose cells are never read as markup and never cut short."""
    table = Table(*(Column(Text(h), overflow="fold") for h in headings), box=None)
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=None if sys.stdout.isatty() else 400).print(table)


def _parameter_table(result: Record) -> None:
    def column(values: Mapping[str, Any], digits: int) -> list[str]:
        return [format_value(values.get(name), digits) for name in result.theta]

    columns = {"parameter": list(result.theta), "estimate": column(result.theta, 8)}
    if intervals := result.interval:
        pieces = [result.ranges.get(name, [intervals.get(name, ())]) for name in result.theta]
        columns["95% interval"] = list(map(format_ranges, pieces))
        columns["standard error"] = column(result.standard_error, 3)
    if result.error_budget and result.to_dict()["surrogate"] != "none":
        for source in ("field", "emulator"):
            own = {name: budget.get(source) for name, budget in result.error_budget.items()}
            columns[f"from {source}"] = column(own, 2)
    for key, title in (("ess_bulk", "effective draws"), ("r_hat", "R-hat")):
        if isinstance(values := result.diagnostics.get(key), dict):
            columns[title] = column(values, 4)
    show_table(list(columns), zip(*columns.values(), strict=True))


def show_result(result: Record) -> None:
    """Print the summary of one calibration."""
    record = result.to_dict()
    print(", ".join(f"{part} {name}" for part, name in parts_used(record).items()), end="\n\n")
    _parameter_table(result)
    if record.get("interval_for"):
        print(f"\nThe intervals are for {record['interval_for']}.")
    if result.derived:
        print()
        rows = [
            [
                name,
                format_value(own["value"], 8),
                format_interval(own["interval"] or ()),
                format_value(own["standard_error"], 3),
            ]
            for name, own in result.derived.items()
        ]
        show_table(["derived", "estimate", "95% interval", "standard error"], rows)
    for note in filter(None, (fit_note(result.diagnostics), rows_note(result.diagnostics))):
        print(f"\n{note}")
    print(f"\nDistance: {result.distance:.6g}")
    for other in result.alternatives:
        print(f"Other minimum: {format_theta(other['theta'])} (distance {other['distance']:.6g})")
    for role in ("surrogate", "field_surrogate"):
        if (error := result.diagnostics.get(role, {}).get("loo_rmse")) is not None:
            print(f"Leave-one-out error of the {role}: {error:.3g}")
    print(f"Simulator calls: {result.simulator_calls}; time: {record['timing']['total']:.2f} s")
    for warning in result.warnings:
        print(f"\nWarning [{warning['code']}] {warning['message']}")
    print(f"\nRun folder: {result.folder}")
    if result.folder and (report := result.folder / "report.html").exists():
        print(f"Report: {report}")


def show_outcomes(outcomes: Sequence[Job]) -> None:
    """Print one row for each job of a multirun."""
    rows = []
    for number, outcome in enumerate(outcomes):
        varied = [o for o in outcome.overrides if any(o not in j.overrides for j in outcomes)]
        cells = ["failed", "", ""]
        if result := outcome.record:
            codes = ", ".join(dict.fromkeys(warning["code"] for warning in result.warnings))
            cells = [format_theta(result.theta), f"{result.distance:.6g}", codes]
        rows.append([str(number), " ".join(varied), *cells])
    show_table(["job", "overrides", "estimate", "distance", "warnings"], rows)


@contextmanager
def progress() -> Iterator[None]:
    """Show the current step on stderr, and send there whatever a simulator prints."""
    console = Console(stderr=True)
    status = console.status("Starting")
    said: set[str] = set()

    class Steps(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            slow = record.relativeCreated > 1000 * _PATIENCE_SECONDS and not console.is_terminal
            if record.levelno >= logging.WARNING or (slow and record.getMessage() not in said):
                said.add(record.getMessage())
                console.print(Text(record.getMessage()), soft_wrap=True)
            else:
                status.update(Text(record.getMessage()))

    handler, level = Steps(logging.INFO), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    sys.stdout.flush()
    # Compiled code and child processes write to the descriptor, not to sys.stdout.
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr), status:
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
        log.setLevel(level)
        log.removeHandler(handler)


def deliver(text: str, output: Path | None) -> None:
    """Write `text` to a new file, or print it."""
    if output is None:
        print(text, end="")
    else:
        write_new(output, text)
        print(f"Wrote {output}", file=sys.stderr)

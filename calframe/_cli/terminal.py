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
    GLOSSES,
    domain_note,
    fit_note,
    format_value,
    parts_used,
    rows_note,
)
from calframe._report import words

if TYPE_CHECKING:
    from calframe._storage.record import Job, Record

# Off a terminal, steps are printed only once the work has taken this long. Chosen.
_PATIENCE_SECONDS = 3


def show_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table whose cells are never read as markup and never cut short."""
    table = Table(*(Column(Text(h), overflow="fold") for h in headings), box=None)
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=None if sys.stdout.isatty() else 400).print(table)


def _parameter_table(result: Record) -> None:
    def column(values: Mapping[str, Any], digits: int) -> list[str]:
        return [format_value(values.get(row.name), digits) for row in rows]

    rows = words.rows(result, None) + words.derived_rows(result)
    names = [row.name if row.name in result.theta else f"{row.name} (derived)" for row in rows]
    columns = {"parameter": names, "estimate": [row.estimate for row in rows]}
    if result.interval:
        columns["95% interval"] = [row.interval for row in rows]
        columns["standard error"] = [row.error for row in rows]
    if result.error_budget and result.to_dict()["surrogate"] != "none":
        for source in ("field", "emulator"):
            errors = {name: budget.get(source) for name, budget in result.error_budget.items()}
            columns[f"from {words.SOURCES[source]}"] = column(errors, 2)
    for key, title in (("ess_bulk", "effective draws"), ("r_hat", "R-hat")):
        if isinstance(values := result.diagnostics.get(key), dict):
            columns[title] = column(values, 4)
    show_table(list(columns), zip(*columns.values(), strict=True))


def show_result(result: Record) -> None:
    """Print the summary of one calibration."""
    record = result.to_dict()
    _parameter_table(result)
    aim = record.get("interval_for") and f"The intervals are for {record['interval_for']}."
    aim = " ".join(filter(None, [aim, domain_note(result.diagnostics)]))
    fit, given = fit_note(result.diagnostics), rows_note(result.diagnostics)
    notes = aim, words.discrepancy_note(result), words.random_note(result), fit, given
    for note in filter(None, (*notes, *words.simulator_notes(result.diagnostics))):
        print(f"\n{note}")
    if result.alternatives:
        headings, *rows = words.rivals(result)
        left = len(result.alternatives) + 2 - len(headings)
        more = f" ({left} more are in result.json)" if left else ""
        print(f"\nOther values that fit better than their neighbours{more}:")
        show_table(headings, rows)
    print()
    parts = [(k, name, GLOSSES[k]) for k, name in parts_used(record).items() if name != "none"]
    show_table(["part", "choice", "meaning"], parts)
    print(f"\nDistance: {result.distance:.6g} (the gap left between simulator and measurements)")
    for role, name in (("surrogate", "emulator"), ("field_surrogate", "curve of reality")):
        fit = result.diagnostics.get(role, {})
        if check := fit.get("check"):
            print(
                f"Error of the emulator at the run nearest the estimate: {check['rmse']:.2g}, "
                f"worth {check['standard_errors']:.1g} standard errors"
            )
        elif (error := fit.get("loo_rmse")) is not None:
            print(f"Leave-one-out error of the {name}: {error:.3g}")
    if reused := result.diagnostics.get("surrogate", {}).get("reused_runs"):
        print(f"Stored runs that count toward the budget: {reused}")
    jacobians = result.diagnostics.get("jacobian_calls")
    calls = f"{result.simulator_calls}" + (
        f", and {jacobians} of its Jacobian" if jacobians else ""
    )
    print(f"Simulator calls: {calls}; time: {record['timing']['total']:.2f} s")
    for warning in result.warnings:
        print(f"\nWarning [{warning['code']}] {warning['message']}")
    print(f"\nRun folder: {result.folder}")
    if result.folder and (report := result.folder / "report.html").exists():
        print(f"Report: {report}")


def show_outcomes(outcomes: Sequence[Job]) -> None:
    """Print each job of a multirun, with a row for each parameter."""
    rows, reports = [], []
    for number, outcome in enumerate(outcomes):
        varied = [o for o in outcome.overrides if any(o not in j.overrides for j in outcomes)]
        job = [str(number), " ".join(varied)]
        if not (result := outcome.record):
            rows.append([*job, "failed"])
            continue
        codes = ", ".join(words.warnings(result))
        for i, row in enumerate(words.rows(result, outcome.parameters)):
            cells = [row.name, row.estimate, row.interval]
            rows.append(["", "", *cells] if i else [*job, *cells, f"{result.distance:.4g}", codes])
        if result.folder and (report := result.folder / "report.html").exists():
            reports.append(f"Report of job {number}: {report}")
    headings = ["job", "overrides", "parameter", "estimate", "95% interval", "distance", "warnings"]
    show_table(headings, rows)
    for note in words.notes_of_jobs(outcomes):
        print(f"\n{note}")
    if reports:
        print("", *reports, sep="\n")


@contextmanager
def progress() -> Iterator[None]:
    """Show the current step on stderr, and send there whatever a simulator prints."""
    console = Console(stderr=True)
    status = console.status("Starting")
    said: set[str] = set()

    class Steps(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            # A terminal shows only the latest step, and the reports that are meant to last.
            lasts = not console.is_terminal or getattr(record, "lasting", False)
            slow = record.relativeCreated > 1000 * _PATIENCE_SECONDS and lasts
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

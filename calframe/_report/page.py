"""The pages of a result: its report, its summary in a notebook, and a multirun's comparison."""

import os
import shlex
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined

from calframe._base.text import GLOSSES, domain_note, fit_note, format_value, parts_used, rows_note
from calframe._data.variables import Space
from calframe._report import words
from calframe._report.screening_words import summarise
from calframe._storage.fitted_model import FittedModel
from calframe._storage.record import Job, Record

# The title names up to this many responses. Chosen.
_MOST_IN_TITLE = 3


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("calframe._report", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["number"] = format_value
    return templates


def _render(template: str, **values: Any) -> str:
    text = _templates().get_template(template).render(values)
    # A file name that is not UTF-8 holds surrogates, which could not be written.
    return text.encode(errors="replace").decode()


def _answer(result: Record, parameters: Space | None) -> dict[str, Any]:
    return {
        "result": result,
        "record": result.to_dict(),
        "rows": words.rows(result, parameters),
        "derived": words.derived_rows(result),
        "warnings": words.warnings(result),
        "domain_note": domain_note(result.diagnostics),
        "discrepancy_note": words.discrepancy_note(result),
        "random_note": words.random_note(result),
        "simulator_notes": words.simulator_notes(result.diagnostics),
    }


def _pictures(drawn: Mapping[str, Any]) -> dict[str, Any]:
    from calframe._report.svg import cut

    return {name: (sheet, *cut(sheet)) for name, sheet in drawn.items()}


def report_page(result: Record, fitted: FittedModel | None, drawn: Mapping[str, Any]) -> str:
    """The whole report. `drawn` holds its figures."""
    answer = _answer(result, fitted.space if fitted else None)
    record, readings = answer["record"], fitted.readings if fitted else []
    study = record.get("study")
    names, shares = [response.name for response in readings], words.shares(result)
    mixed = any(share["field"] < 1 for share in shares.values())
    return _render(
        "report.html",
        **answer,
        subject=", ".join(names) if len(names) <= _MOST_IN_TITLE else f"{len(names)} responses",
        measurements=sum(len(response.y) for response in readings),
        parts=parts_used(record),
        glosses=GLOSSES,
        headline=words.headline(result, answer["rows"]),
        advice=words.advice(result),
        fit_note=fit_note(result.diagnostics),
        rows_note=rows_note(result.diagnostics),
        rivals=words.rivals(result),
        budget={name: result.error_budget[name] for name in shares if mixed},
        sources=words.SOURCES,
        pictures=_pictures(drawn) if drawn else {},
        command=shlex.join(["calframe", "run", *study]) if study else None,
    )


def summary_html(result: Record, fitted: FittedModel | None) -> str:
    """A table of the estimates and the warnings, to go inside another page."""
    return _render("summary.html", **_answer(result, fitted.space if fitted else None))


def comparison_page(outcomes: Sequence[Job]) -> str:
    """The page of a multirun, to go in the folder that holds its jobs' folders."""
    from calframe._report.estimates import draw_jobs
    from calframe._report.style import styled

    shared = [o for o in outcomes[0].overrides if all(o in job.overrides for job in outcomes)]
    jobs, results = [], {}
    for number, outcome in enumerate(outcomes):
        varied = [override for override in outcome.overrides if override not in shared]
        job = {"number": number, "varied": varied, "error": outcome.error, "result": None}
        if result := outcome.record:
            values = ", ".join(override.partition("=")[2] or override for override in varied)
            results[f"{number}: {values}" if values else str(number)] = result
            job |= _answer(result, outcome.parameters) | {"link": _link(result.folder)}
        jobs.append(job)
    with styled():
        drawn = {"estimates": draw_jobs(results)} if results else {}
    failed, pictures = len(jobs) - len(results), _pictures(drawn)
    return _render(
        "comparison.html",
        jobs=jobs,
        failed=failed,
        shared=shared,
        pictures=pictures,
        simulator_notes=words.notes_of_jobs(outcomes),
    )


def screening_page(name: str, record: Mapping[str, Any], space: Space) -> str:
    """The page of `calframe sensitivity` or `calframe match`, by that `name`."""
    from calframe._report.screening_figures import draw_screening

    pictures, summary = _pictures(draw_screening(name, record, space)), summarise(name, record)
    return _render("screening.html", record=record, summary=summary, pictures=pictures)


def _link(folder: Path | None) -> str | None:
    """The address of a job's report, from the multirun's folder."""
    if folder is None or not (report := folder / "report.html").exists():
        return None
    # hydra.sweep.subdir can put a job several folders below the one that Hydra marks.
    top = next(
        (above for above in folder.parents if (above / "multirun.yaml").exists()), folder.parent
    )
    return quote(os.fsencode(report.relative_to(top).as_posix()))

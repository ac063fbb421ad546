"""Sobol indices and history matches in words and tables, for the terminal and the page."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from calframe._base.text import format_interval


@dataclass(frozen=True)
class Summary:
    """Each of the `tables` has its headings first."""

    title: str
    headline: str
    tables: list[list[list[str]]]
    notes: list[str]


def summarise(name: str, record: Mapping[str, Any]) -> Summary:
    return _indices(record) if name == "sensitivity" else _match(record)


def _indices(record: Mapping[str, Any]) -> Summary:
    tables = []
    for response, totals in record["total"].items():
        rows = [[f"for {response}", "first order", "95% interval", "total", "95% interval"]]
        for name in sorted(totals, key=totals.get, reverse=True):
            rows.append([name])
            for kind in ("first", "total"):
                low, high = record[f"{kind}_interval"][response][name]
                rows[-1] += [f"{record[kind][response][name]:.3f}", f"{low:.3f} to {high:.3f}"]
        tables.append(rows)
    leaders = ", ".join(dict.fromkeys(rows[1][0] for rows in tables))
    verdict = "None can safely be fixed."
    if fixable := ", ".join(record["fixable"]):
        verdict = f"Could be fixed, with under 1% of every response's variance: {fixable}."
    notes = [
        "A first-order index is the share of the output's variance that a parameter causes alone. "
        "The total adds what it causes together with others.",
        "They hold for these bounds and priors. A parameter that matters little over a wide range "
        "may still matter near the best fit.",
    ]
    return Summary("Sensitivity", f"Matters most: {leaders}. {verdict}", tables, notes)


def _match(record: Mapping[str, Any]) -> Summary:
    tables, headline = [], "No values of the parameters can match the measurements."
    if record["ranges"]:
        headline = f"{100 * record['fraction']:.3g}% of the parameters' range is not ruled out."
        rows = [[name, format_interval(ends)] for name, ends in record["ranges"].items()]
        tables.append([["parameter", "not ruled out"], *rows])
    if len(waves := record["waves"]) > 1:
        rows = [
            [str(i), str(wave["runs"]), f"{100 * wave['fraction']:.3g}%"]
            for i, wave in enumerate(waves, 1)
        ]
        tables.append([["wave", "runs so far", "not ruled out"], *rows])
    count, whole, allowed = record["outputs"], record["measured_outputs"], record["discrepancy"]
    which = "the measurement" if whole == 1 else f"any of {count:,} measured outputs"
    if count < whole:
        which += f", taken evenly from {whole:,},"
    notes = [
        f"A value is ruled out if it misses {which} by more than {record['cut']:.3g} standard "
        "deviations of the noise, the emulator's error and the discrepancy together.",
        f"The discrepancy that is tolerated has a standard deviation of {allowed}."
        if allowed
        else "No discrepancy is tolerated: the simulator is taken to be right. If it may be "
        "somewhat off, say by how much in match.discrepancy.",
    ]
    return Summary("History match", headline, tables, notes)

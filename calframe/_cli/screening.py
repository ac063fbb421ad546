"""The commands `sensitivity` and `match`."""

import argparse
import json
from pathlib import Path

from calframe._cli.terminal import progress, show_table
from calframe._report.screening_words import summarise
from calframe._studies.history_match import match
from calframe._studies.sobol_indices import sensitivity


def main(arguments: argparse.Namespace) -> int:
    with progress():
        analysis = match if arguments.command == "match" else sensitivity
        record = analysis(arguments.study, arguments.overrides)
    if arguments.json:
        print(json.dumps(record, indent=2))
        return 0
    summary = summarise(arguments.command, record)
    print(summary.headline)
    for headings, *rows in summary.tables:
        print()
        show_table(headings, rows)
    for note in summary.notes:
        print(f"\n{note}")
    for warning in record["warnings"]:
        print(f"\nWarning [{warning['code']}] {warning['message']}")
    print(f"\nSimulator calls: {record['simulator_calls']}\nFolder: {record['folder']}")
    if (report := Path(record["folder"], "report.html")).exists():
        print(f"Report: {report}")
    return 0

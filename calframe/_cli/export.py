"""The command `calframe export`: a store's runs as a table."""

import argparse
import sys
from contextlib import closing
from pathlib import Path

from calframe._base.errors import InputError
from calframe._base.files import write_new
from calframe._simulation.database import Database
from calframe._simulation.store_contents import choose, listing, long_table, simulators
from calframe._tables.csv_writer import csv_text


def main(arguments: argparse.Namespace) -> int:
    if arguments.list and (arguments.output or arguments.simulator):
        raise InputError("--list only lists the simulators. Leave it out to export runs.")
    with closing(Database(Path(arguments.store), create=False)) as database:
        if arguments.list:
            print(listing(simulators(database)))
            return 0
        header, rows, chosen = long_table(database, choose(database, arguments.simulator))
        text = csv_text(header, rows)
    if arguments.output:
        write_new(Path(arguments.output), text)
    else:
        sys.stdout.write(text)
    counts = f"{chosen.runs} runs ({chosen.failed} failed)"
    print(f"Exported {counts} of {chosen.id}, {chosen.label}", file=sys.stderr)
    return 0

"""Measures calframe's speed and memory beside baselines, and prints Markdown tables.

    python benchmarks/speed.py [--quick] [NAME ...]

It needs the `benchmark` extra and a quiet machine. Cases on public data are skipped unless
CALFRAME_DATA names their folder (default: ../shared/data beside the checkout).
"""

import argparse
import os
import platform
import re
import sys
from importlib import metadata
from pathlib import Path

import speed_scaling
from speed_cases import CASES
from speed_child import Failed
from speed_rows import COLUMNS

PACKAGES = "calframe numpy scipy torch gpytorch scikit-learn emcee arviz surmise"


def processor() -> str:
    info = Path("/proc/cpuinfo")
    named = info.is_file() and re.search(r"model name\s*: (.+)", info.read_text())
    return named[1] if named else platform.processor() or platform.machine()


def version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def show(cells) -> None:
    print("|", " | ".join(str(cell).replace("|", r"\|") for cell in cells), "|", flush=True)


def begin_table(columns) -> None:
    print()
    show(columns)
    show(["---"] * len(columns))


def main(names: list[str], quick: bool) -> int:
    """The exit code: 1 if a case failed. A missed target or a time limit is only reported."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    print(f"{processor()}, {cores} cores; one BLAS thread unless a row says otherwise.")
    print(f"Python {platform.python_version()}, {', '.join(map(version, PACKAGES.split()))}.")
    if quick:
        print("Quick run: sizes and repeats are cut, so no target is judged.")
    failed = False
    if compared := [name for name in names if name in CASES]:
        begin_table(COLUMNS)
    for name in compared:
        try:
            for row in CASES[name](quick):
                show(row.cells(judged=not quick))
        except Failed as error:
            show([name, error, "", "", "", "failed"])
            failed = True
    if "scaling" in names:
        begin_table(speed_scaling.COLUMNS)
        for cells, sound in speed_scaling.rows(quick):
            show(cells)
            failed |= not sound
    return int(failed)


if __name__ == "__main__":
    known = [*CASES, "scaling"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(known)}")
    parser.add_argument("--quick", action="store_true", help="only show that the script works")
    given = parser.parse_args()
    if unknown := [name for name in given.names if name not in known]:
        parser.error(f"there is no case {unknown[0]!r}. Choose from {', '.join(known)}.")
    sys.exit(main(given.names or known, given.quick))

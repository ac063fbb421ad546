"""`calframe design`: the runs to do, for people who submit the jobs themselves."""

import argparse
import json
import sys
from dataclasses import replace
from typing import Any

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._base.limits import limited
from calframe._base.options import build
from calframe._calibration.assembly import Assembly
from calframe._calibration.budget import chooser_for
from calframe._calibration.preparation import prepare
from calframe._cli.terminal import deliver, progress
from calframe._registry.registry import Registry, split_choice
from calframe._simulation.design import Design, Plan
from calframe._studies.study import open_study
from calframe._tables.csv_writer import csv_text

# The runs that are proposed at a time for a table, unless the study or the command says.
_BATCH = 10


def _text(header: list[str], rows: list[list[Any]], *, as_json: bool) -> str:
    if as_json:
        return json.dumps([dict(zip(header, row, strict=True)) for row in rows], indent=2) + "\n"
    return csv_text(header, rows)


def _next_points(
    base: Assembly, design: Design, plan: Plan, count: int | None, stepwise: bool
) -> Array:
    """The batch that a study would run next; or one of `count` points, whatever its budget."""
    assert base.tabled is not None
    chooser, done = chooser_for(base, design, plan), len(base.tabled[0].y)
    count = count or (None if stepwise else design.batch or _BATCH)
    if count:
        # One more is the check at θ̂, which comes only at the end of a budget.
        budget = chooser.budget if done + count <= chooser.budget else done + count + 1
        chooser = replace(chooser, budget=budget, batch=count, open_ended=False, started=True)
    with limited(1):
        return chooser.after(base.tabled)[:count]


def main(arguments: argparse.Namespace) -> int:
    """Write a space-filling start or, given finished runs, the batch that helps θ̂ most."""
    with progress():
        study = open_study(arguments.study, arguments.overrides)[0]
        name, options = split_choice("simulator", study.keys.simulator)
        reader = Registry(study.keys.plugins, study.folder).default("simulator", {"path": ""})
        options = options if name == reader else {}
        if arguments.table:
            options["path"] = arguments.table.absolute()
        exists = "path" in options and (study.folder / options["path"]).exists()
        design = build(Design, study.keys.design or {}, "design", study.folder)
        if arguments.runs is not None and arguments.runs < 1:
            raise InputError(f"--runs must be positive, not {arguments.runs}.")
        table = {"path": "", **options, "name": reader}
        keys = replace(study.keys, simulator=table, design=study.keys.design or {}, executor=None)
        base = prepare(
            keys, study.read_data(), study.folder, tables=bool(arguments.table or exists)
        )
        inputs, space, series = base.layout.own_inputs, base.space, base.layout.series
        stepwise = design.sequential is True or (bool(design.sequential) and name != reader)
        columns = options.get("columns") or {}
        # Each run of a wide table is one row, whatever its grid.
        along = [n for n in inputs.names if any(f"{{{n}}}" in str(c) for c in columns.values())]
        if base.tabled:
            if not any(value == value for value in base.tabled[0].y.flat):
                raise InputError(f"{table['path']} has no outputs yet. Fill in the finished runs.")
            plan = Plan(base.layout.tabled_inputs, space, base.tabled[0].grid, series)
            points = _next_points(base, design, plan, arguments.runs, stepwise)
        else:
            plan = Plan.of(design, base.layout, space)
            plan = Plan(inputs, space, dict.fromkeys(along, inputs.lower[:1])) if along else plan
            whole = plan.budget(replace(design, sequential=False))
            count = chooser_for(base, design, plan).start if stepwise else whole
            points = plan.start(arguments.runs or count, study.keys.seed)
    if not len(points):
        print(
            "No more runs are needed, or design.runs is spent. --runs adds more.", file=sys.stderr
        )
        return 0
    variables = [v for v in (*inputs.variables, *space.variables) if v.name not in along]
    outputs = [] if along else list(base.signature.responses)
    rows: list[list[Any]] = []
    requests = [
        (point, *run) for point in points for run in plan.requests(point)[: 1 if along else None]
    ]
    first = 1 + (len(base.tabled[0].y) * plan.cost if base.tabled else 0)
    for number, (point, x, theta) in enumerate(requests, first):
        for values in [point.tolist()] if along else (row + theta.tolist() for row in x.tolist()):
            shown = [v.show(value) for v, value in zip(variables, values, strict=True)]
            rows.append([*shown, *[None] * len(outputs)])
            if len(x) > 1 and not along:
                rows[-1].append(number)
    header = [columns.get(name, name) for name in (*(v.name for v in variables), *outputs)]
    if plan.grid and not along:
        header.append("run_" if "run" in header else "run")
    deliver(_text(header, rows, as_json=arguments.json), arguments.output)
    then = "add them to the table" if base.tabled else "give the file as simulator.path"
    print(f"Make these {len(requests)} runs, fill in their outputs, and {then}.", file=sys.stderr)
    return 0

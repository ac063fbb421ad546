"""The commands `compare`, `convergence` and `validate`, and their tables."""

import argparse
import json
from collections.abc import Mapping
from typing import Any

from calframe._base.text import GLOSSES, format_theta, format_value
from calframe._cli.terminal import progress, show_table
from calframe._report.words import LIMITS, series_label, simulator_notes
from calframe._studies.comparison import compare
from calframe._studies.convergence import convergence
from calframe._studies.validation import validate

_METHODS = {
    "calibrated": "calibrated, with discrepancy",
    "simulator": "calibrated simulator alone",
    "linear_regression": "linear regression, no simulator",
    "field_surrogate": "field surrogate, no simulator",
}
# The simulator helps below the first ratio of errors, and hurts above the second. Chosen.
_HELPS, _HURTS = 0.8, 1.25


def main(arguments: argparse.Namespace) -> int:
    study = arguments.study, arguments.overrides
    with progress():
        if arguments.command == "validate":
            record, show = validate(*study, folds=arguments.folds), _show_validation
            last = f"Folder: {record['folder']}"
        elif arguments.command == "compare":
            (record, folder), show = compare(*study, arguments.estimators), _show_comparison
            last = f"Table and picture: {folder}"
        else:
            record, folder = convergence(*study, arguments.estimators, arguments.sizes)
            show, last = _show_convergence, f"Table and picture: {folder}"
    if arguments.json:
        print(json.dumps(record, indent=2))
    else:
        show(record)
        print(f"\n{last}")
    return 0


def _show_comparison(record: dict[str, Any]) -> None:
    """Print a row for each estimator, then the warnings and failures."""
    parts = ("simulator", "surrogate", "field_surrogate", "domain")
    show_table(["part", "choice", "meaning"], [(k, str(record[k]), GLOSSES[k]) for k in parts])
    print()
    rows = []
    remarks: dict[tuple[str, str], list[str]] = {}
    for row in record["estimates"]:
        name, distance = row["estimator"], row["l2_distance"]
        if row["failure"]:
            rows.append([name, "failed", "", ""])
            remarks.setdefault(("Failed:", row["failure"]), []).append(name)
            continue
        codes = ", ".join(dict.fromkeys(warning["code"] for warning in row["warnings"]))
        label = name if row["norm"] in (None, "l2") else f"{name} (norm {row['norm']})"
        size = "not finite" if distance is None else f"{distance:.6g}"
        rows.append([label, format_theta(row["theta"]), size, codes])
        for warning in row["warnings"]:
            key = f"Warning [{warning['code']}]", warning["message"]
            remarks.setdefault(key, []).append(name)
    show_table(["estimator", "estimate", "L2 distance", "warnings"], rows)
    print("\nEach distance is from the same field surrogate, over the same domain.")
    diagnostics = [row.get("diagnostics") or {} for row in record["estimates"]]
    for note in dict.fromkeys(note for each in diagnostics for note in simulator_notes(each)):
        print(f"\n{note}")
    for (kind, message), names in remarks.items():
        print(f"\n{kind} {', '.join(names)}: {message}")


def _cell(row: Mapping[str, Any]) -> str:
    if row["failure"]:
        return "failed"
    return f"{row['error']:.2e} ~" if row["at_floor"] else f"{row['error']:.2e}"


def _fitted(line: Mapping[str, Any]) -> str:
    if line["order"] is None:
        return "at the floor" if any(row["at_floor"] for row in line["rows"]) else "none"
    runs = line.get("runs_order")
    return f"{line['order']:.2f}" + ("" if runs is None else f" ({runs:.2f} in h of runs)")


def _show_convergence(record: dict[str, Any]) -> None:
    """Print the limits, the errors and the orders."""
    series, made = record["series"], record["designs"]
    print(f"norm {record['norm']}, domain {record['domain']}, exact data")
    limits = [f"{LIMITS[line['target']]}: {format_theta(line['limit'])}" for line in series]
    for text in dict.fromkeys(limits):
        print(text)
    print("θ* is the best fit to the truth, and θ′ is what the Kennedy-O'Hagan estimate tends to.")
    print()
    titles = {"points": "points", "fill_distance": "h"}
    if "runs" in made[0]:
        titles |= {"runs": "runs", "runs_fill_distance": "h of runs"}
    rows = [[f"{design[key]:.4g}" for key in titles] for design in made]
    rows = [row + [_cell(line["rows"][i]) for line in series] for i, row in enumerate(rows)]
    show_table([*titles.values(), *map(series_label, series)], rows)
    if any(row["at_floor"] for line in series for row in line["rows"]):
        print("\n~ at the floor set by rounding or by the limit's accuracy; left out of the order")
    print()
    rows = [[series_label(line), _fitted(line), line["theorem"]["statement"]] for line in series]
    show_table(["error", "fitted order", "the paper's order"], rows)
    remarks: dict[str, tuple[str, list[int]]] = {}
    for line in (line for line in series if line["target"] == "theta_star"):
        for design, row in zip(made, line["rows"], strict=True):
            said = {f"Warning [{w['code']}]": w["message"] for w in row["warnings"]}
            for kind, message in (said | {"Failed:": row["failure"]}).items():
                if message:
                    key = f"{kind} {line['estimator']}"
                    remarks[key] = (message, [*remarks.get(key, ("", []))[1], design["points"]])
    for key, (message, sizes) in remarks.items():
        print(f"\n{key} at {', '.join(map(str, sizes))} points. {message}")
    for note in record["notes"]:
        print(f"\nNote: {note}")


def _show_validation(record: dict[str, Any]) -> None:
    """Print each response's table, and say whether the simulator helps."""
    print("estimator {estimator}, {settings} settings in {folds} folds".format_map(record))
    for response, scores in record["responses"].items():
        print(f"\n{response}")
        rows = []
        for name, score in scores.items():
            *errors, width = (format_value(score[key], 3) for key in ("rmse", "rmse_rows", "width"))
            inside = "" if score["coverage"] is None else f"{score['coverage']:.1%}"
            rows.append([_METHODS[name], *errors, inside, width])
        headings = ["RMSE, setting means", "RMSE, rows", "inside 95% band", "band width"]
        show_table(["prediction", *headings], rows)
        rmse = scores["calibrated"]["rmse"]
        rival = min(filter(None, (scores[name]["rmse"] for name in list(_METHODS)[2:])), default=0)
        if rmse is not None and rival:
            verdict = "helps" if rmse < _HELPS * rival else "makes little difference"
            verdict = "hurts" if rmse > _HURTS * rival else verdict
            print(f"The simulator {verdict} here: RMSE {rmse:.3g} with it, {rival:.3g} without.")
    for code, n in record["fold_warnings"].items():
        print(f"\nWarning [{code}] in {n} of {record['folds']} folds; `calframe run` explains it.")

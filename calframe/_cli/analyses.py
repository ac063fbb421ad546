"""Prints the records of `compare`, `convergence` and `validate`."""

from collections.abc import Mapping
from typing import Any

from calframe._base.text import format_theta, format_value
from calframe._cli.terminal import show_table
from calframe._report.words import LIMITS, series_label

_METHODS = {
    "calibrated": "calibrated, with discrepancy",
    "simulator": "calibrated simulator alone",
    "linear_regression": "linear regression, no simulator",
    "field_surrogate": "field surrogate, no simulator",
}


def show_comparison(record: dict[str, Any]) -> None:
    """Print a row for each estimator, then the warnings and failures."""
    parts = ("simulator", "surrogate", "field_surrogate", "domain")
    print(", ".join(f"{part} {record[part]}" for part in parts), end="\n\n")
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
    for (kind, message), names in remarks.items():
        print(f"\n{kind} {', '.join(names)}: {message}")


def _cell(row: Mapping[str, Any]) -> str:
    return "failed" if row["failure"] else f"{row['error']:.2e}" + " ~" * row["at_floor"]


def _fitted(line: Mapping[str, Any]) -> str:
    if line["order"] is None:
        return "at the floor" if any(row["at_floor"] for row in line["rows"]) else "none"
    runs = line.get("runs_order")
    return f"{line['order']:.2f}" + ("" if runs is None else f" ({runs:.2f} in h of runs)")


def show_convergence(record: dict[str, Any]) -> None:
    """Print the limits, the errors and the orders."""
    series, made = record["series"], record["designs"]
    print(f"norm {record['norm']}, domain {record['domain']}, exact data")
    for text in dict.fromkeys(
        f"{LIMITS[line['target']]}: {format_theta(line['limit'])}" for line in series
    ):
        print(text)
    print()
    titles = {"points": "points", "fill_distance": "h"}
    if "runs" in made[0]:
        titles |= {"runs": "runs", "runs_fill_distance": "h of runs"}
    show_table(
        [*titles.values(), *map(series_label, series)],
        (
            [f"{design[key]:.4g}" for key in titles] + [_cell(line["rows"][i]) for line in series]
            for i, design in enumerate(made)
        ),
    )
    if any(row["at_floor"] for line in series for row in line["rows"]):
        print("\n~ at the floor set by rounding or by the limit's accuracy; left out of the order")
    print()
    show_table(
        ["error", "fitted order", "the paper's order"],
        ([series_label(line), _fitted(line), line["theorem"]["statement"]] for line in series),
    )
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


def show_validation(record: dict[str, Any]) -> None:
    """Print each response's table, and say whether the simulator helps."""
    print(
        f"estimator {record['estimator']}, {record['settings']} settings in {record['folds']} folds"
    )
    for response, scores in record["responses"].items():
        print(f"\n{response}")
        show_table(
            ["prediction", "RMSE, setting means", "RMSE, rows", "inside 95% band", "band width"],
            (
                [
                    _METHODS[name],
                    *(format_value(score[key], 3) for key in ("rmse", "rmse_rows")),
                    "" if score["coverage"] is None else f"{score['coverage']:.1%}",
                    format_value(score["width"], 3),
                ]
                for name, score in scores.items()
            ),
        )
        own = scores["calibrated"]["rmse"]
        rival = min(filter(None, (scores[name]["rmse"] for name in list(_METHODS)[2:])), default=0)
        if own is not None and rival:
            verdict = (
                "helps"
                if own < 0.8 * rival
                else "hurts"
                if own > 1.25 * rival
                else "makes little difference"
            )
            print(f"The simulator {verdict} here: RMSE {own:.3g} with it, {rival:.3g} without.")
    for code, count in record["fold_warnings"].items():
        print(
            f"\nWarning [{code}] in {count} of {record['folds']} folds; `calframe run` explains it."
        )
    print(f"\nFolder: {record['folder']}")

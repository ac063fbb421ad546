"""Numbers and intervals as text, and results as JSON."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

# The keys of a result that name its parts, in the order in which they are shown.
_COMPONENTS = ("estimator", "norm", "simulator", "surrogate", "field_surrogate", "domain")
# Responses that a summary names; chosen.
_MOST_NAMED = 6
GLOSSES = {
    "estimator": "what counts as the best fit",
    "norm": "how the gap between simulator and reality is measured",
    "simulator": "how the model is run",
    "surrogate": "the emulator, a fast stand-in fitted to the simulator's runs",
    "field_surrogate": "the smooth curve that tells reality from noise in the measurements",
    "domain": "the inputs over which the fit counts",
    "noise": "how the measurements err",
}


def parts_used(record: Mapping[str, Any]) -> dict[str, str]:
    """The name of each part of a result that was used, and whether its estimator was anchored."""
    parts = {part: record[part] for part in _COMPONENTS if record.get(part)}
    parts |= {"noise": record["noise"]} if record.get("noise", "normal") != "normal" else {}
    if (anchored := record["diagnostics"].get("anchored")) is not None:
        parts["estimator"] += " (anchored)" if anchored else " (not anchored)"
    return parts


def format_value(value: float | str | None, digits: int = 7) -> str:
    if value is None or isinstance(value, str | int):
        return "" if value is None else str(value)
    return f"{value:.{digits}g}"


def in_words(items: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def natural_order(text: str) -> list[tuple[int, str]]:
    """A key that sorts run2 before run10."""
    return [(int(run or -1), rest) for run, rest in re.findall(r"([0-9]*)([^0-9]*)", text)]


def listed_rows(places: Any) -> str:
    """Such as "data rows 3, 8", with the first few of them."""
    listed = sorted(map(int, places))
    shown = ", ".join(map(str, listed[:10])) + (", …" if len(listed) > 10 else "")
    return f"data {'rows' if len(listed) > 1 else 'row'} {shown}"


def format_theta(theta: Mapping[str, float | str], digits: int = 7) -> str:
    return ", ".join(f"{name}={format_value(value, digits)}" for name, value in theta.items())


def format_within(value: float | str | None, ends: Sequence[Any]) -> str:
    """`value`, rounded to where half the width of its interval has two digits."""
    if not isinstance(value, float) or not math.isfinite(value) or len(set(ends)) != 2:
        return format_value(value)
    if None in ends or math.isinf(half := (ends[1] - ends[0]) / 2):
        return format_value(value, 3)
    size = math.floor(math.log10(abs(value) or half))
    digits = min(max(size - math.floor(math.log10(half)) + 2, 2), 15)
    if -5 < size < 7:
        return f"{round(value, digits - 1 - size):.{max(digits - 1 - size, 0)}f}"
    return f"{value:.{digits - 1}e}" if value else "0"


def format_interval(ends: Sequence[Any]) -> str:
    """An interval with digits enough to show its width, or the plausible levels."""
    if not ends or isinstance(ends[0], str):
        return " or ".join(ends)
    low, high = (
        limit if end is None else end
        for end, limit in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if isinstance(low, int) and isinstance(high, int):
        return f"{low} to {high}" if low < high else str(low)
    if low == high:
        return f"{low:.8g}"
    return " to ".join(format_within(float(end), (low, high)) for end in (low, high))


def format_ranges(pieces: Sequence[Sequence[float]]) -> str:
    """The separate pieces of an interval."""
    return " or ".join(map(format_interval, pieces))


def plain_json(value: Any) -> Any:
    """`value` in JSON's types, which have no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(value: Any) -> str:
    return json.dumps(plain_json(value), indent=2) + "\n"


def domain_note(diagnostics: Mapping[str, Any]) -> str:
    """A sentence on what Ω was, for an estimate that depends on it."""
    if not (domain := diagnostics.get("domain")):
        return ""
    why = f" That is not the whole box, because {domain['why']}." if domain["why"] else ""
    return f"The fit counts over {domain['description']}.{why}"


def rows_note(diagnostics: Mapping[str, Any]) -> str:
    """Sentences on how the simulator was given the rows, and on the times among them."""
    said = [f"{name} counts {unit}." for name, unit in diagnostics.get("times", {}).items()]
    if (rows := diagnostics.get("rows", {})).get("kind") == "series":
        count = rows["experiments"]
        order = "sorted and without repeats" if rows["sorted"] else "in the data's order"
        said.append(
            f"The simulator gets {f'{count} series, each' if count > 1 else 'the series'} whole, "
            f"{order} ({rows['why']}): {rows['rows']:,} rows, {rows['unmeasured']:,} with no "
            "measurement."
        )
    elif rows.get("why", "").startswith("assumed"):
        said.append(
            "Each row is taken to be independent of the others, which was not checked. If the "
            "simulator has memory, as an ODE or a forced model has, set rows: series."
        )
    return " ".join(said)


def fit_note(diagnostics: Mapping[str, Any]) -> str:
    """Sentences on how far the calibrated simulator is from the measurements, and on the noise."""
    fits, noise, said = diagnostics.get("fit", {}), diagnostics.get("noise", {}), []
    for name, fit in list(fits.items())[:_MOST_NAMED]:
        share = f" (R² {fit['r_squared']:.4g})" if fit["r_squared"] is not None else ""
        said.append(f"The simulator misses {name} by {fit['rmse']:.3g} in root mean square{share}.")
        model = dict(noise.get("responses", {}).get(name, noise))
        if (kind := model.pop("name", "normal")) != "normal":
            values = format_theta({k: v for k, v in model.items() if v}, 3)
            said.append(f"Its noise is {kind}{f', with {values}' * bool(values)}.")
    if len(fits) > _MOST_NAMED:
        said.append(f"result.json has the other {len(fits) - _MOST_NAMED} responses.")
    return " ".join(said)

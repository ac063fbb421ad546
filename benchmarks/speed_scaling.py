"""The time and peak memory of `l2` at 1, 10 and 100 times the usual size."""

from collections.abc import Iterator

from speed_child import Failed, Stopped, call
from speed_rows import duration, memory

COLUMNS = ("`l2` grown in", "Size", "Observations", "Time", "Peak memory", "Error of θ̂", "Notes")
USUAL = {"observations": 50, "runs": 100, "inputs": 1, "parameters": 1}
LIMIT = 45


def rows(quick: bool) -> Iterator[tuple[tuple[str, ...], bool]]:
    """Each row's cells, and whether it ended without a fault. Only `runs` uses an emulator."""
    for grown, usual in USUAL.items():
        for factor in (2,) if quick else (1, 10, 100):
            problem = {"observations": 50, "inputs": 1, "parameters": 1, grown: usual * factor}
            if grown in ("inputs", "parameters") and not quick:
                # 50 observations could not determine 100 of either.
                problem["observations"] = 500
            start = grown, f"{problem[grown]:,}", f"{problem['observations']:,}"
            try:
                yield (*start, *_figures(call("speed_jobs.cosines", LIMIT, **problem))), True
            except Failed as error:
                yield (*start, "", "", "", str(error)), isinstance(error, Stopped)


def _figures(found: dict) -> tuple[str, ...]:
    if "refusal" in found:
        return "", memory(found["bytes"]), "", f"refused: {found['refusal']}"
    notes = "; ".join([f"`{found['surrogate']}`", *(f"warns `{w}`" for w in found["warnings"])])
    return duration(found["seconds"]), memory(found["bytes"]), f"{found['error']:.1e}", notes

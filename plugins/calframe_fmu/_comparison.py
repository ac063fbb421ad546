"""Chooses between model exchange and co-simulation, for an FMU that offers both.

The choice rests on the FMU and the simulator's options alone, never on θ, the measurements or the
clock, so that it is the same wherever and whenever it is made.
"""

import hashlib
import json
import math
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from calframe import InputError, RunFailed
from calframe_fmu._experiment import Array, Experiment, Interface
from calframe_fmu._host import Host, TimedOut

_FORMAT_VERSION = 1
# The trial covers at most this many steps of co-simulation, and compares at up to so many times.
# Both are chosen, to keep it short.
_MOST_STEPS, _MOST_TIMES = 500, 50
# An interface has converged if other settings move its outputs by less than this share of their
# size. Chosen: well below the noise of most measurements.
_CONVERGED = 1e-4
# The factor between the two tolerances. The second is the looser one if the first is below
# _TIGHT, since CVODE cannot go much further. Both are chosen.
_TOLERANCE_FACTOR, _TIGHT = 100.0, 1e-9
# Gaps are this quantile over time, so that one event at a compared time decides nothing. Chosen.
_QUANTILE = 0.9
# Runs that differ by less than this differ only by rounding. Chosen.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Choice:
    """An interface, and the sentences that say why."""

    interface: Interface
    reason: str


@dataclass(frozen=True, eq=False)
class _Trial:
    """One interface's `outputs` and how far other settings `moved` them, or why it failed."""

    outputs: Array | None = None
    moved: float = math.inf
    failure: str = ""


def trial_times(start: float, stop: float, step: float) -> Array:
    """Times on the steps of co-simulation, within the FMU's default experiment."""
    steps = min(max(round((stop - start) / step), 1), _MOST_STEPS)
    return start + step * np.unique(np.ceil(np.linspace(1, steps, _MOST_TIMES)))


def _gap(first: Array, second: Array) -> float:
    """The largest difference of any output, as a share of its range."""
    both = np.vstack([first, second])
    # An output that hardly moves is judged by its size.
    sizes = np.maximum(np.ptp(both, axis=0), _CONVERGED * np.abs(both).max(axis=0))
    gaps = np.quantile(np.abs(first - second), _QUANTILE, axis=0)
    return float(np.max(gaps / np.where(sizes > 0, sizes, 1)))


def _try(host: Host, usual: Experiment, other: Experiment, timeout: float | None) -> _Trial:
    try:
        outputs = host.run(usual, timeout)
    except TimedOut:
        raise
    except RunFailed as error:
        return _Trial(failure=str(error).rstrip("."))
    try:
        return _Trial(outputs, _gap(outputs, host.run(other, timeout)))
    except TimedOut:
        raise
    except RunFailed:
        return _Trial(outputs)


def _share(gap: float) -> str:
    return f"{100 * gap:.2g}%" if gap < 1 else "100%"


def _judge(exchange: _Trial, stepped: _Trial) -> Choice:
    """Model exchange has the benefit of the doubt: its error is controlled at every θ."""
    if exchange.outputs is None and stepped.outputs is None:
        return Choice(
            "model_exchange",
            f"neither interface ran, so they could not be compared ({exchange.failure})",
        )
    if exchange.outputs is None:
        return Choice("co_simulation", f"model exchange did not run ({exchange.failure})")
    if stepped.outputs is None:
        return Choice("model_exchange", f"co-simulation did not run ({stepped.failure})")
    gap = _gap(exchange.outputs, stepped.outputs)
    if exchange.moved <= _CONVERGED:
        verdict = f"was off by {_share(gap)} of the outputs' range"
        if gap <= _CONVERGED:
            verdict = "agreed, but has no check of its error at other values"
        return Choice("model_exchange", f"model exchange converged, and co-simulation {verdict}")
    unsettled = "another tolerance moved the outputs of model exchange"
    if exchange.moved < math.inf:
        unsettled += f" by {_share(exchange.moved)} of their range"
    else:
        unsettled = "model exchange failed at another tolerance"
    # A co-simulation that does not move at all may just ignore its step and tolerance.
    if _ROUNDING < stepped.moved <= _CONVERGED:
        return Choice("co_simulation", f"co-simulation converged, while {unsettled}")
    return Choice(
        "model_exchange",
        f"neither interface was seen to converge, so the estimates may be off: {unsettled}, and "
        f"the two differed by {_share(gap)}",
    )


def compare(
    host_for: Callable[[Interface], Host], trial: Experiment, step: float, timeout: float | None
) -> Choice:
    """Run the `trial` twice with each interface. `step` is that of co-simulation."""
    factor = _TOLERANCE_FACTOR if trial.tolerance < _TIGHT else 1 / _TOLERANCE_FACTOR
    other = replace(trial, tolerance=trial.tolerance * factor)
    try:
        exchange = _try(host_for("model_exchange"), trial, other, timeout)
        stepped = _try(
            host_for("co_simulation"),
            replace(trial, step=step),
            replace(other, step=step / 2),
            timeout,
        )
    except TimedOut:
        raise InputError(
            f"The FMU offers two interfaces, and a run to compare them, up to the time "
            f"{trial.times[-1]:g}, went past the timeout of {timeout:g} s. Raise "
            "simulator.timeout, or set simulator.interface to model_exchange or co_simulation."
        ) from None
    choice = _judge(exchange, stepped)
    unused: Interface = (
        "co_simulation" if choice.interface == "model_exchange" else "model_exchange"
    )
    host_for(unused).stop()
    return choice


# The choices that this process has made, by their keys.
_choices: dict[str, Choice] = {}


def _read(file: Path) -> Choice | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads(file.read_text(encoding="utf-8"))
        valid = record["interface"] in ("model_exchange", "co_simulation")
        if valid and record["format_version"] == _FORMAT_VERSION:
            return Choice(record["interface"], str(record["reason"]))
    return None


def _write(file: Path, choice: Choice) -> None:
    """Of two studies that write at once, the first wins."""
    with suppress(OSError):  # the folder is read-only, or has no links
        file.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=file.parent) as scratch:
            draft = Path(scratch, file.name)
            record = {"format_version": _FORMAT_VERSION, **asdict(choice)}
            draft.write_text(json.dumps(record), encoding="utf-8")
            os.link(draft, file)


def once(question: str, home: Path | None, choose: Callable[[], Choice]) -> Choice:
    """The choice for this `question`: from the folder `home` or from memory, or else made now."""
    key = hashlib.sha256(question.encode()).hexdigest()[:16]
    file = home / f"fmu-interface-{key}.json" if home else None
    if file and (recorded := _read(file)):
        return recorded
    if key not in _choices:
        _choices[key] = choose()
    if file is None:
        return _choices[key]
    _write(file, _choices[key])
    return _read(file) or _choices[key]

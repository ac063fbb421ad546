"""The comparisons and their targets. Each case yields its rows as they are measured."""

import json
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from speed_child import DATA, ROOT, Stopped, call, command
from speed_rows import Row, duration, memory, number

Rows = Iterator[Row]
_SCRIPT = shutil.which("calframe", path=Path(sys.executable).parent)
_CALFRAME = [_SCRIPT] if _SCRIPT else [sys.executable, "-m", "calframe"]
_NO_DATA = "skipped: set CALFRAME_DATA to the folder of public data"


def _wave(size: int, seeds: int) -> dict:
    return {"case": "wave_random", "size": size, "seeds": seeds}


def l2(quick: bool) -> Rows:
    wave = _wave(51, 3 if quick else 21)
    ours, theirs = call("speed_jobs.experiment", **wave), call("baseline_sklearn.l2", **wave)
    pairs = list(zip(ours["each"], theirs["each"], strict=True))
    # A quarter of the interval is about one standard error.
    agreeing = sum(abs(a["theta"] - b["theta"]) < (a["high"] - a["low"]) / 4 for a, b in pairs)
    width = median((b["high"] - b["low"]) / (a["high"] - a["low"]) for a, b in pairs)
    speedup = theirs["seconds"] / ours["seconds"]
    yield Row(
        "`l2` with its interval, wave, 51 points",
        duration(ours["seconds"]),
        f"by hand: {duration(theirs['seconds'])}; θ̂ within a standard error of ours for "
        f"{agreeing} of {len(pairs)} seeds, interval {width:.2f} times as wide",
        speedup,
        "5× faster",
        speedup >= 5,
    )


def ko(quick: bool) -> Rows:
    for size, seeds, most in [(51, 2, 0.03)] if quick else [(51, 21, 0.03), (500, 5, 1.5)]:
        seconds = call("speed_jobs.experiment", **_wave(size, seeds), estimator="ko")["seconds"]
        work = f"`ko` with estimated φ, wave, {size} points"
        yield Row(work, duration(seconds), target=duration(most), met=seconds <= most)


def _rate(found: dict) -> str:
    """Effective samples a second, and the first seed's median, to show that samplers agree."""
    return f"{number(found['rate'])} ESS/s (θ = {found['each'][0]['theta']:.3f})"


def _emcee(found: dict, budget: dict) -> str:
    capped = f", stopped at {budget['cap']} s" * (found["steps"] < budget["steps"])
    return f"emcee: {_rate(found)}; {budget['walkers']} walkers, {found['steps']:,} steps{capped}"


def bayes(quick: bool) -> Rows:
    # Few walkers make the longest chains in the time that 500 points allow.
    plans = [
        (51, 2000, 5, 3, {"walkers": 32, "cap": 20}),
        (500, 170, 2, 1, {"walkers": 8, "cap": 45}),
    ]
    if quick:
        plans = [(51, 2000, 1, 1, {"walkers": 32, "cap": 3})]
    for size, least, seeds, their_seeds, limits in plans:
        budget = {**limits, "steps": 2000}
        ours = call("speed_jobs.experiment", **_wave(size, seeds), estimator="bayes_ko")
        work = f"`bayes_ko`, wave, {size} points"
        yield Row(work, _rate(ours), target=f"{least:,} ESS/s", met=ours["rate"] >= least)
        theirs = call("baseline_emcee.experiment", **_wave(size, their_seeds), **budget)
        speedup = ours["rate"] / theirs["rate"]
        yield Row(work, _rate(ours), _emcee(theirs, budget), speedup, "10× faster", speedup >= 10)


def spotweld(quick: bool) -> Rows:
    work = "`bayes_ko`, spot weld, emulator fit included"
    if not (DATA / "spotweld").is_dir():
        yield Row(work, _NO_DATA)
        return
    budget = {"walkers": 32, "steps": 2000, "cap": 1 if quick else 15}
    ours = call("speed_jobs.spot_weld", seeds=1 if quick else 5)
    theirs = call("baseline_emcee.spot_weld", seeds=1, **budget)
    speedup, met = ours["rate"] / theirs["rate"], ours["rate"] >= 1250
    yield Row(work, _rate(ours), _emcee(theirs, budget), speedup, "1,250 ESS/s", met)


def surmise(quick: bool) -> Rows:
    shared = {"size": 51, "seeds": 1 if quick else 3, "noise_sd": 0.05}
    ours = call(
        "speed_jobs.experiment",
        **shared,
        case="decay",
        design={"runs": 40, "per_run": "curve", "grid": 51},
        estimator={"name": "bayes_ko", "discrepancy": "none"},
    )
    theirs = call(
        "baseline_surmise.decay",
        **shared,
        runs=40,
        draws=1000 if quick else 8000,
    )
    yield Row(
        "`bayes_ko`, decay, 40 curves, known noise, no discrepancy, emulator fit included",
        _rate(ours),
        f"surmise: {_rate(theirs)}",
        ours["rate"] / theirs["rate"],
    )


def emulator(quick: bool) -> Rows:
    sizes = {"runs": 150, "seeds": 1} if quick else {"runs": 1000, "seeds": 3}
    ours = call("speed_jobs.emulator", **sizes)
    theirs = call("baseline_sklearn.emulator", 240, **sizes)
    speedup = theirs["seconds"] / ours["seconds"]
    yield Row(
        f"Emulator fit, {sizes['runs']:,} runs in 10 dimensions",
        f"{duration(ours['seconds'])}, held-out RMSE {ours['error']:.2e}",
        f"scikit-learn: {duration(theirs['seconds'])}, held-out RMSE {theirs['error']:.2e}",
        speedup,
        "5× faster, error no worse",
        speedup >= 5 and ours["error"] <= theirs["error"],
    )


def _run(study: Path, overrides: list[str], limit: float) -> tuple[float, str]:
    with tempfile.TemporaryDirectory() as folder:
        return command([*_CALFRAME, "run", study, f"output_dir='{folder}'", *overrides], limit)


def al5083(quick: bool) -> Rows:
    study = ROOT / "examples" / "al5083_flyer" / "study.yaml"
    sampled = ["estimator=bayes_ko", "estimator.ess=400"]
    for name, overrides, most in (("l2", [], 30), ("bayes_ko", sampled, 90)):
        work, target = f"Al-5083, `{name}`, whole process with its report", duration(most)
        if quick or not (DATA / "al5083_flyer").is_dir():
            yield Row(work, "skipped in a quick run" if quick else _NO_DATA)
            continue
        try:
            seconds, printed = _run(study, [*overrides, "--json"], 2 * most)
        except Stopped as stop:
            yield Row(work, str(stop), target=target, met=False)
            continue
        ours, met = duration(seconds), seconds <= most
        if overrides:
            least = min(json.loads(printed)["diagnostics"]["ess_bulk"].values())
            ours, target = f"{ours}, least ESS {number(least)}", f"{target}, ESS 400"
            met &= least >= 400
        yield Row(work, ours, target=target, met=met)


def _large(limit: float, **problem) -> tuple[str, dict | None]:
    """A description of one large calibration, and its figures if it finished."""
    try:
        found = call("speed_jobs.cosines", limit, **problem)
    except Stopped as stop:
        return str(stop), None
    if "refusal" in found:
        return f"refused: {found['refusal']}", None
    cost = f"{duration(found['seconds'])}, {memory(found['bytes'])}"
    return f"{cost}, error of θ̂ {found['error']:.1e} (`{found['surrogate']}`)", found


def observations(quick: bool) -> Rows:
    size = 300 if quick else 100_000
    text, found = _large(90, observations=size, inputs=2, parameters=2)
    met = bool(found) and found["seconds"] <= 30 and found["bytes"] <= 2e9
    yield Row(f"`l2`, {size:,} noisy observations, two inputs", text, target="30 s, 2 GB", met=met)


def table(quick: bool) -> Rows:
    many, few = (200, 100) if quick else (50_000, 2000)
    kinds = [("exact runs", 0.0), ("runs with noise of sd 0.02", 0.02)]
    for kind, scatter in kinds[:1] if quick else kinds:
        # The measurements are exact, so that the error is the emulator's and not theirs.
        problem = {"observations": 100 if quick else 400, "inputs": 3, "parameters": 3, "noise": 0}
        text, found = _large(210, **problem, runs=many, scatter=scatter)
        other, subset = _large(90, **problem, runs=few, scatter=scatter)
        fits = bool(found) and found["seconds"] <= 180 and found["bytes"] <= 4e9
        yield Row(
            f"`l2`, a table of {many:,} {kind}, 6 dimensions",
            text,
            f"{few:,} of them: {other}",
            target="180 s, 4 GB, error no worse",
            met=fits and subset and found["error"] <= subset["error"],
        )


def startup(quick: bool) -> Rows:
    study = ROOT / "calframe" / "_bundled" / "decay" / "study.yaml"
    # The commands take turns, so that a drift in the machine's speed falls on all alike.
    rounds = [
        (
            _run(study, ["report=false"], 60)[0],
            command([sys.executable, "-c", "import scipy.optimize, hydra"], 60)[0],
            command([*_CALFRAME, "--help"], 60)[0],
        )
        for _ in range(2 if quick else 10)
    ]
    ours, imports, usage = map(median, zip(*rounds[1:], strict=True))
    yield Row(
        "Whole process, decay study, `report=false`",
        duration(ours),
        f"`import scipy.optimize, hydra`: {duration(imports)}",
        imports / ours,
        "at most 1.5× slower",
        ours <= 1.5 * imports,
    )
    yield Row("`calframe --help`", duration(usage), target="300 ms", met=usage < 0.3)


def threads(quick: bool) -> Rows:
    works = {
        "`l2`, wave, 51 points": _wave(51, 3 if quick else 41),
        "`ko`, wave, 500 points": _wave(500, 5) | {"estimator": "ko"},
        "`l2`, decay, 300 runs": _wave(51, 5) | {"case": "decay", "design": {"runs": 300}},
    }
    for work, job in list(works.items())[: 1 if quick else None]:
        default = call("speed_jobs.experiment", one_thread=False, **job)["seconds"]
        one = call("speed_jobs.experiment", **job)["seconds"]
        yield Row(
            f"Default BLAS threading: {work}",
            duration(default),
            f"one thread: {duration(one)}",
            one / default,
            "no slower, within 10% for timing noise",
            default <= 1.1 * one,
        )


CASES = {
    case.__name__: case
    for group in (
        (l2, ko, bayes, spotweld, surmise, emulator),
        (al5083, observations, table, startup, threads),
    )
    for case in group
}

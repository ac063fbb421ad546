"""Compares a broad set of calibrations between two versions of calframe.

    python benchmarks/agreement.py save before.json [PATTERN]    # with the earlier version
    python benchmarks/agreement.py check before.json [PATTERN]

It uses public names alone. `check` lists each calibration whose estimate, interval, standard error
or prediction moved by more than a hundredth of a standard error, or whose warnings changed.
"""

import json
import os
import re
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import calframe

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.setdefault("CALFRAME_DATA", str(ROOT.parent / "shared" / "data")))
sys.path.insert(0, str(ROOT / "tests"))

import laboratory  # noqa: E402
import noisy  # noqa: E402
import problems  # noqa: E402

TOLERANCE = 0.01
ESTIMATORS = {
    "l2": "l2",
    "ols": "ols",
    "ko": "ko",
    "unanchored": {"name": "l2", "anchored": False},
    "rho": {"name": "l2", "rho": True},
    "modified_ko": "modified_ko",
    "matern": {"name": "ko", "kernel": {"family": "matern"}},
    "scaled": {"name": "ko", "discrepancy": "scaled"},
    "orthogonal": {"name": "ko", "discrepancy": "orthogonal"},
    "bayes": "bayes_ko",
    "bayes_none": {"name": "bayes_ko", "discrepancy": "none"},
    "bayes_trend": {"name": "bayes_ko", "trend": "linear"},
    "bayes_orthogonal": {"name": "bayes_ko", "discrepancy": "orthogonal"},
}
NORMS = {
    "l1": {"name": "lp", "p": 1},
    "l3": {"name": "lp", "p": 3},
    "max": {"name": "lp", "p": "inf"},
    "sobolev": "sobolev",
    "native": {"name": "native", "kernel": {"family": "matern"}},
}


def offset_decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def awkward():
    """Variants of one decay: the function, and what differs in the arguments."""
    box = {"a": (0, 10), "k": (0, 10), "c": (-5, 5)}
    return {
        "float32": (lambda t, a, k, c: offset_decay(t, a, k, c).astype(np.float32), {}),
        "printed": (lambda t, a, k, c: offset_decay(t, a, k, c).round(5), {}),
        "constraint": (offset_decay, {"constraints": ["a + k < 3.2"]}),
        "edge": (lambda t, a, k, c: offset_decay(t, a, k, c) + 0 * np.sqrt(3.2 - a - k), {}),
        "bound": (offset_decay, {"parameters": box | {"k": (0, 1.2)}}),
        "generous": (offset_decay, {"parameters": dict.fromkeys("akc", (-1e6, 1e6))}),
        "open": (offset_decay, {"parameters": {name: {"initial": 1} for name in "akc"}}),
        "levels": (offset_decay, {"parameters": box | {"a": {"levels": [1, 2, 3]}}}),
        "integer": (
            offset_decay,
            {"parameters": box | {"a": {"bounds": (0, 99), "integer": True}}},
        ),
        "confounded": (lambda t, a, k, c: a * c * np.exp(-k * t) + 0.5, {}),
        "known": (offset_decay, {"noise_sd": np.linspace(0.03, 0.08, 40)}),
        "local": (offset_decay, {"search": {"method": "local"}}),
        "curves": (offset_decay, {"design": {"runs": 60, "per_run": "curve"}}),
        "sequential": (
            offset_decay,
            {"design": {"runs": 50, "per_run": "curve", "sequential": True}},
        ),
    }, box


def many(count, wrong):
    x = np.linspace(0, 1, 8 * count)
    orders, truth = np.arange(1, count + 1), 1 / np.arange(1, count + 1) ** 2

    def simulator(x, theta):
        return np.tanh(np.cos(np.pi * x[:, :1] * orders) @ theta)

    y = simulator(x[:, None], truth) + wrong * x + np.random.default_rng(0).normal(0, 0.01, len(x))
    parameters = {f"p{j}": (-1, 2) for j in orders}
    return {"simulator": simulator, "x": x, "y": y, "parameters": parameters}


def calibrations():
    """By name, the arguments of `calibrate`."""
    for name, case in (laboratory.RIGHT | laboratory.WRONG).items():
        for estimator in ("l2", "ols", "ko"):
            for seed in range(1 if estimator == "ko" else 2):
                yield (
                    f"lab/{name}/{estimator}/{seed}",
                    case.arguments(seed) | {"estimator": estimator},
                )
    for name in ("wave_even", "decay", "decay_40_runs"):
        for label, estimator in ESTIMATORS.items():
            yield (
                f"estimator/{name}/{label}",
                problems.experiment(name, 1) | {"estimator": estimator},
            )
        for label, norm in NORMS.items():
            yield f"norm/{name}/{label}", problems.experiment(name, 1) | {"norm": norm}
    for name, case in noisy.CASES.items():
        yield f"noise/{name}/default", case.arguments(0)
        for label in ("l2", "ols", "ko", "scaled", "bayes_none"):
            settings = {"noise": case.noise, "estimator": ESTIMATORS[label]}
            yield f"noise/{name}/{label}", case.arguments(0) | settings
    chain = laboratory.RIGHT["three_responses"].arguments(3)
    variants = {
        "weights": {"weight": [1, 2, 0.5]},
        "partly_known": {"noise_sd": [0.3, "estimate", "estimate"]},
        "student": {"noise": {"y2": "student"}},
    }
    for name, settings in variants.items():
        for label in ("l2", "ols", "ko", "bayes"):
            yield f"responses/{name}/{label}", chain | settings | {"estimator": ESTIMATORS[label]}
    variants, box = awkward()
    t = np.linspace(0, 5, 40)
    y = offset_decay(t, 2, 1.3, 0.5) + np.random.default_rng(4).normal(0, 0.05, 40)
    for name, (function, settings) in variants.items():
        for label in ("l2", "ols", "ko"):
            usual = {"simulator": function, "x": t, "y": y, "parameters": box, "estimator": label}
            yield f"awkward/{name}/{label}", usual | settings
    for seed in range(4):
        design = {"design": {"runs": 45, "sequential": True}}
        yield f"sequential/decay/{seed}", problems.experiment("decay", seed) | design
        yield f"sequential/wave/{seed}", problems.experiment("wave_even", seed) | design
    for count in (6, 16):
        for label in ("l2", "ols"):
            for wrong in (0, 0.3):
                yield f"many/{count}/{wrong}/{label}", many(count, wrong) | {"estimator": label}
    design = {"design": {"runs": 90, "per_run": "curve", "sequential": True}}
    yield "sequential/many", many(6, 0) | design
    for name in problems.NIST if DATA.is_dir() else ():
        yield f"nist/{name}", problems.nist(DATA, name)[0]
    if DATA.is_dir():
        yield "boehm", problems.boehm(DATA)


def study(name, *overrides):
    with tempfile.TemporaryDirectory() as folder:
        keys = [f"output_dir={folder}", "report=false", *overrides]
        return calframe.run(ROOT / "examples" / name / "study.yaml", keys)


def cases():
    """By name, what makes the result, and the points to predict at."""
    for name, arguments in calibrations():
        yield name, partial(calframe.calibrate, **arguments), arguments["x"][2::9]
    for name in ("spotweld", "hymod", "ball_drop") if DATA.is_dir() else ():
        for estimator in ("l2", "ols"):
            yield f"study/{name}/{estimator}", partial(study, name, f"estimator={estimator}"), None
    if DATA.is_dir():
        yield "study/hymod/correlated", partial(study, "hymod", "noise=correlated"), None
        yield "study/spotweld/bayes", partial(study, "spotweld", "estimator=bayes_ko"), None


def summary(make, points):
    start = time.process_time()
    result = make()
    seconds = time.process_time() - start
    band = None if points is None else result.predict(points, "observation")
    return {
        "theta": result.theta,
        "interval": result.interval,
        "standard_error": result.standard_error,
        "prediction": band and [band.mean.ravel().tolist(), band.sd.ravel().tolist()],
        "distance": result.distance,
        "codes": sorted({warning["code"] for warning in result.warnings}),
        "runs": result.to_dict()["checksums"].get("runs"),
        "calls": result.simulator_calls,
        "seconds": seconds,
    }


def movements(before, now):
    """The largest change in each kind of figure, in standard errors."""
    moved = dict.fromkeys(("theta", "interval", "standard_error"), 0.0)
    for name, value in before["theta"].items():
        width = np.ptp(before["interval"].get(name, [0]))
        unit = before["standard_error"].get(name) or width / 3.92 or 1e-4 * abs(value)
        for kind in moved:
            old, new = (np.array(side[kind].get(name), dtype=float) for side in (before, now))
            same = (old == new) | (np.isnan(old) & np.isnan(new))
            gap = np.nan_to_num(np.where(same, 0, np.abs(old - new)) / unit, nan=np.inf)
            moved[kind] = max(moved[kind], float(gap.max()))
    if before["prediction"]:
        gaps = np.abs(np.subtract(before["prediction"], now["prediction"]))
        moved["prediction"] = float(np.max(gaps / (np.array(before["prediction"][1]) + 1e-300)))
    return moved


def differences(before, now):
    said = [f"{k} {size:.3g}" for k, size in movements(before, now).items() if size > TOLERANCE]
    if before["codes"] != now["codes"]:
        said.append(f"warnings {before['codes']} -> {now['codes']}")
    if before["runs"] != now["runs"]:
        said.append("other runs")
    if abs(now["distance"] - before["distance"]) > 1e-3 * before["distance"]:
        said.append(f"distance {before['distance']:.6g} -> {now['distance']:.6g}")
    if now["calls"] > 1.25 * before["calls"] + 10:
        said.append(f"calls {before['calls']} -> {now['calls']}")
    return said


def main(action, path, pattern=""):
    warnings.simplefilter("ignore")
    chosen = [case for case in cases() if re.search(pattern, case[0])]
    if action == "save":
        Path(path).write_text(json.dumps({name: summary(*case) for name, *case in chosen}))
        return
    saved, differing, totals = json.loads(Path(path).read_text()), 0, np.zeros((2, 2))
    for name, *case in chosen:
        before, now = saved[name], summary(*case)
        totals += [[side["calls"], side["seconds"]] for side in (before, now)]
        if said := differences(before, now):
            differing += 1
            print(f"{name}: {'; '.join(said)}", flush=True)
    print(f"{len(chosen) - differing} of {len(chosen)} agree.")
    print("Calls: {:,.0f} before, {:,.0f} now. Seconds: {:.1f}, {:.1f}.".format(*totals.T.ravel()))


if __name__ == "__main__":
    main(*sys.argv[1:])

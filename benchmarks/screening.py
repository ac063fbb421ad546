"""Sobol indices, history matching and the polynomial surrogate, over many seeds.

python benchmarks/screening.py [REPEATS]
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import calframe

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

import problems  # noqa: E402
import screening_cases as cases  # noqa: E402


def indices(folder, repeats):
    print("Sobol indices: case | worst error | intervals that hold | median calls")
    ishigami = cases.ISHIGAMI, cases.ISHIGAMI_BOX, cases.ISHIGAMI_INDICES
    for name, (formula, box, expected), overrides in (
        ("Ishigami", ishigami, []),
        ("g-function", (cases.G, cases.G_BOX, cases.G_INDICES), []),
        ("Ishigami, kernel", ishigami, ["design.runs=200"]),
        ("Ishigami, polynomial", ishigami, ["design.runs=200", "surrogate=polynomial"]),
    ):
        path = cases.study(folder, formula, box, store=False)
        records = [calframe.sensitivity(path, [*overrides, f"seed={s}"]) for s in range(repeats)]
        errors, inside = zip(*(cases.misses(own, expected) for own in records), strict=True)
        calls = np.median([own["simulator_calls"] for own in records])
        print(f"{name} | {max(errors):.4f} | {np.mean(inside):.0%} | {calls:.0f}", flush=True)


def matches(folder, repeats):
    print("History matching: outputs | runs | ranges hold the truth | median share | calls")
    waves = {"design": {"runs": 40, "per_run": "curve"}, "match": {"waves": 2}, "store": False}
    for outputs, keys, count in ((1, {}, 1), (12, {}, 1), (100, {}, 1), (12, waves, 4)):
        paths = (cases.decay_match(folder, outputs, s, **keys) for s in range(repeats // count))
        records = [calframe.match(path) for path in paths]
        kept = [
            bool(own) and own["a"][0] <= 2 <= own["a"][1] and own["k"][0] <= 1.3 <= own["k"][1]
            for own in (record["ranges"] for record in records)
        ]
        share, calls = np.median([(r["fraction"], r["simulator_calls"]) for r in records], axis=0)
        print(f"{outputs} | {bool(keys)} | {np.mean(kept):.1%} | {share:.2%} | {calls}", flush=True)


def polynomial(repeats):
    print("polynomial on the decay: runs | covers | RMSE | mean width")
    x = np.linspace(0, 2, 51)
    for runs in (40, 120):
        results = [
            calframe.calibrate(
                problems.decay,
                x,
                problems.decay_truth(x) + np.random.default_rng(seed).normal(0, 0.05, 51),
                parameters=problems.DECAY_BOUNDS,
                design={"runs": runs},
                surrogate="polynomial",
                seed=seed,
            )
            for seed in range(repeats)
        ]
        low, high = np.moveaxis([[*own.interval.values()] for own in results], -1, 0)
        errors = np.array([[*own.theta.values()] for own in results]) - problems.DECAY_THETA
        covers = np.mean((low <= problems.DECAY_THETA) & (high >= problems.DECAY_THETA), axis=0)
        rmse, width = np.mean(errors**2, axis=0) ** 0.5, np.mean(high - low, axis=0)
        print(f"{runs} | {covers} | {rmse.round(3)} | {width.round(2)}", flush=True)


def flyer_plate(folder):
    print("Al-5083: parameter | largest total index | its 95% interval's share of the bounds")
    path = ROOT / "examples" / "al5083_flyer" / "study.yaml"
    overrides = [f"output_dir={folder}", "report=false"]
    totals = calframe.sensitivity(path, overrides)["total"]
    result = calframe.run(path, [*overrides, "estimator=bayes_ko"])
    data = Path(os.environ.get("CALFRAME_DATA") or ROOT.parent / "shared" / "data")
    runs = calframe.read_columns(data / "al5083_flyer" / "runs.csv", list(result.theta))
    for (name, ends), span in zip(result.interval.items(), np.ptp(runs, axis=0), strict=True):
        largest = max(own[name] for own in totals.values())
        print(f"{name} | {largest:.3f} | {np.ptp(ends) / span:.0%}")


if __name__ == "__main__":
    repeats = int(sys.argv[1]) if sys.argv[1:] else 200
    with tempfile.TemporaryDirectory() as scratch:
        indices(Path(scratch), max(repeats // 20, 1))
        matches(Path(scratch), repeats)
        polynomial(repeats // 4)
        flyer_plate(Path(scratch))

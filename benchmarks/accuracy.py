"""Prints the figures of docs/accuracy.md. Run it from the repository's root."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import calframe

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("CALFRAME_DATA") or ROOT.parent / "shared" / "data")
sys.path.insert(0, str(ROOT / "tests"))

import problems  # noqa: E402


def error(simulator, truth, x, expected, **settings):
    result = calframe.calibrate(simulator, x, truth(x), noise_sd=0, **settings)
    return np.abs(np.array(list(result.theta.values())) - expected).max()


def synthetic():
    linear = problems.linear, problems.linear_truth, np.linspace(0, 1, 41), problems.LINEAR_THETA
    print(f"linear: {error(*linear, parameters={'t': (2, 6)}):.1e}")
    wave = problems.wave, problems.wave_truth, np.linspace(0, 2 * np.pi, 51), problems.WAVE_THETA
    worst = max(error(*wave, parameters={"t": (-1, 1)}, seed=seed) for seed in range(50))
    print(f"wave, worst of 50 seeds: {worst:.1e}")
    decay = problems.decay, problems.decay_truth, np.linspace(0, 2, 41), problems.DECAY_THETA
    for surrogate in ("kernel", "gpytorch"):
        settings = {"parameters": problems.DECAY_BOUNDS, "design": {"runs": 120}}
        errors = [error(*decay, **settings, surrogate=surrogate, seed=seed) for seed in range(5)]
        print(f"decay, {surrogate}: median {np.median(errors):.1e}, worst {max(errors):.1e}")
    settings = {"parameters": problems.DECAY_BOUNDS, "design": {"runs": 60, "sequential": True}}
    errors = [error(*decay, **settings, seed=seed) for seed in range(5)]
    print(f"decay, 60 sequential runs: median {np.median(errors):.1e}, worst {max(errors):.1e}")


def public():
    for name in problems.NIST:
        arguments, certified, _ = problems.nist(DATA, name)
        found = np.array(list(calframe.calibrate(**arguments).theta.values()))
        print(f"{name}: {-np.log10(np.abs(found / certified - 1).max()):.1f} digits")
    for surrogate in ("kernel", "gpytorch"):
        with tempfile.TemporaryDirectory() as folder:
            overrides = [f"surrogate={surrogate}", f"output_dir='{folder}'"]
            result = calframe.run(ROOT / "examples" / "spotweld" / "study.yaml", overrides)
        print(f"spot weld, {surrogate}: {result.theta} at distance {result.distance:.3f}")
        print(f"  other minima: {result.alternatives}")
        print(f"  leave-one-out error: {result.diagnostics['surrogate']['loo_rmse']:.3f}")


if __name__ == "__main__":
    synthetic()
    if DATA.is_dir():
        public()
    else:
        print(f"The public data are not in {DATA}. Set CALFRAME_DATA to their folder.")

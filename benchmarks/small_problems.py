"""Times small calibrations beside lmfit, and counts what a Jacobian saves at 100 parameters.

    python benchmarks/small_problems.py [CHECKOUT]

CHECKOUT is the folder of another calframe, which is then timed on the wave too. The rivals take
turns, so that a drift in the machine's speed meets both.
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

import numpy as np

import calframe

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import problems

TURNS = 101


def decay(t, a, k):
    return a * np.exp(-k * t)


def peaks(t, a1, c1, w1, a2, c2, w2, a3, c3, w3, base):
    shapes = (a1, c1, w1), (a2, c2, w2), (a3, c3, w3)
    return base + sum(a * np.exp(-(((t - c) / w) ** 2) / 2) for a, c, w in shapes)


PEAK = {"a": (0, 10), "c": (0, 10), "w": (0.05, 3)}
DECAY = decay, np.linspace(0, 2, 50), 0.05, {"a": (0.5, 4), "k": (0.2, 3)}, [2, 1.3], [1, 1]
PEAKS = (
    peaks,
    np.linspace(0, 10, 1000),
    0.1,
    {f"{name}{i}": ends for i in (1, 2, 3) for name, ends in PEAK.items()} | {"base": (-2, 2)},
    [3, 2, 0.4, 2, 5, 0.6, 4, 7.5, 0.5, 0.5],
    [2.4, 2.1, 0.48, 1.6, 5.25, 0.72, 3.2, 7.9, 0.6, 0.25],
)


def timed(work):
    """The seconds that `work` takes, and the calls that it returns."""
    start = time.perf_counter()
    calls = work()
    return time.perf_counter() - start, calls


def fits(case, *, local):
    """calframe's fit and lmfit's, for a seed. Unless `local`, lmfit adds `conf_interval`."""
    import lmfit

    function, t, sd, bounds, truth, start = case
    entries = list(zip(bounds, bounds.values(), start, strict=True))

    def measured(seed):
        return function(t, *truth) + np.random.default_rng(seed).normal(0, sd, len(t))

    def ours(seed):
        y, keys = measured(seed), {"parameters": bounds}
        if local:
            parameters = {name: {"bounds": ends, "initial": at} for name, ends, at in entries}
            keys = {"parameters": parameters, "search": {"method": "local"}}
        return timed(
            lambda: calframe.calibrate(function, t, y, estimator="ols", **keys).simulator_calls
        )

    def theirs(seed):
        y, calls = measured(seed), []

        def residuals(parameters):
            calls.append(None)
            return function(t, **parameters.valuesdict()) - y

        def work():
            parameters = lmfit.Parameters()
            for name, (low, high), at in entries:
                parameters.add(name, value=at, min=low, max=high)
            minimizer = lmfit.Minimizer(residuals, parameters)
            fit = minimizer.minimize()
            if not local:
                lmfit.conf_interval(minimizer, fit)
            return len(calls)

        return timed(work)

    return ours, theirs


def wave(seed):
    arguments = problems.experiment("wave_even", seed)
    return timed(lambda: calframe.calibrate(**arguments).simulator_calls)


def wave_in(checkout):
    """The same in a process of the other calframe."""
    path = os.pathsep.join([checkout, os.path.join(checkout, "plugins")])
    child = subprocess.Popen(
        [sys.executable, __file__, "--serve"],
        env=os.environ | {"PYTHONPATH": path},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )

    def ask(seed):
        print(seed, file=child.stdin, flush=True)
        return tuple(map(float, child.stdout.readline().split()))

    return ask


def compare(title, ours, theirs):
    turns = [(ours(seed), theirs(seed)) for seed in range(TURNS + 1)][1:]
    (seconds, calls), (their_seconds, their_calls) = np.median(turns, axis=0)
    ratio = median(a[0] / b[0] for a, b in turns)
    print(
        f"| {title} | {1e3 * seconds:.1f} ms, {calls:.0f} calls "
        f"| {1e3 * their_seconds:.1f} ms, {their_calls:.0f} calls | {ratio:.2f} |",
        flush=True,
    )


def many_parameters(estimator, count=100):
    """The calls for a sum of nonlinear waves, without and with its Jacobian."""
    x, rng = np.linspace(0, 1, 4 * count), np.random.default_rng(0)

    def waves(x):
        return np.cos(np.pi * x[:, :1] * np.arange(count)) / np.sqrt(count)

    def model(x, theta):
        return np.exp(waves(x) @ theta)

    def slopes(x, theta):
        return model(x, theta)[:, None] * waves(x)

    y = model(x[:, None], rng.uniform(-0.5, 0.5, count)) + rng.normal(0, 0.02, len(x))
    keys = {"parameters": {f"p{j}": (-2, 2) for j in range(count)}, "estimator": estimator}
    plain, exact = (calframe.calibrate(model, x, y, jacobian=j, **keys) for j in (None, slopes))
    print(
        f"| `{estimator}`, {count} parameters | {plain.simulator_calls:,} calls "
        f"| {exact.simulator_calls:,} calls and {exact.diagnostics['jacobian_calls']} Jacobians |"
    )


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        for line in sys.stdin:
            print(*wave(int(line)), flush=True)
        sys.exit()
    print("| Work | calframe | Rival | Ratio of times |\n|---|---|---|---|")
    if sys.argv[1:]:
        compare("`l2`, wave; the other checkout", wave, wave_in(sys.argv[1]))
    compare("`ols`, decay; lmfit with `conf_interval`", *fits(DECAY, local=False))
    compare("Local `ols`, decay; lmfit", *fits(DECAY, local=True))
    compare("Local `ols`, three peaks; lmfit", *fits(PEAKS, local=True))
    print("\n| Work | Differences | With a Jacobian |\n|---|---|---|")
    for name in ("ols", "l2"):
        many_parameters(name)

"""Draws readme.png beside this file: the README's example, with a little noise."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import calframe
from calframe._report.fit import draw_band
from calframe._report.style import BLUE, INK, RED, styled


def line(x: NDArray[np.float64], theta: NDArray[np.float64]) -> NDArray[np.float64]:
    return theta[0] * x[:, 0]


x = np.linspace(0, 1, 41)
y = 4 * x + x * np.sin(5 * x) + np.random.default_rng(0).normal(0, 0.15, len(x))
result = calframe.calibrate(line, x, y, parameters={"slope": (2, 6)})
along = np.linspace(0, 1, 201)
simulator, reality = (
    np.array([found.mean, found.lower, found.upper])
    for found in (result.predict(along, "simulator"), result.predict(along, "reality"))
)
low, high = result.interval["slope"]

with styled():
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    fit, gap = figure.subplots(1, 2, width_ratios=(3, 2))
    for axes, less in ((gap, result.theta["slope"]), (fit, 0)):
        key = {
            "measurements": axes.plot(x, y - less * x, "o", color=INK, markersize=3.5, mew=0)[0],
            "calibrated simulator": draw_band(axes, along, simulator - less * along, BLUE, "-"),
            "reality": draw_band(axes, along, reality - less * along, RED, "--"),
        }
    title = f"slope = {result.theta['slope']:.2f} (95% interval {low:.2f} to {high:.2f})"
    fit.set(xlabel="x", ylabel="y", title=title)
    gap.set(xlabel="x", ylabel="y − simulator", title="What the simulator misses")
    fit.legend(key.values(), key, frameon=False, loc="upper left")
    figure.savefig(Path(__file__).with_name("readme.png"), dpi=150)

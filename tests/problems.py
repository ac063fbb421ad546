"""Reference problems, shared by the tests and the benchmarks."""

import re

import numpy as np

# ∫ x (4x + x sin 5x) dx / ∫ x² dx on [0, 1], integrated by parts.
LINEAR_THETA = 4 + 3 * (-np.cos(5) / 5 + 2 * np.sin(5) / 25 + 2 * (np.cos(5) - 1) / 125)
WAVE_THETA = -0.178925374
DECAY_THETA = np.array([2.1354102339, 1.3990902412])
DECAY_BOUNDS = {"a": (0.5, 4), "k": (0.2, 3)}


def linear_truth(x):
    return 4 * x + x * np.sin(5 * x)


def linear(x, theta):
    return theta[0] * x[:, 0]


def wave_truth(x):
    return np.exp(x / 10) * np.sin(x)


def wave(x, theta):
    t, (s,) = x[:, 0], theta
    return wave_truth(t) - np.sqrt(s * s - s + 1) * (np.sin(s * t) + np.cos(s * t))


def decay_truth(x):
    return 2 * np.exp(-1.3 * x) + 0.15 * np.sin(6 * x)


def decay(x, theta):
    return theta[0] * np.exp(-theta[1] * x[:, 0])


NIST = {
    "Chwirut2": lambda x, b: np.exp(-b[0] * x) / (b[1] + b[2] * x),
    "Eckerle4": lambda x, b: b[0] / b[1] * np.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": lambda x, b: (
        b[0] * np.exp(-b[1] * x)
        + b[2] * np.exp(-(((x - b[3]) / b[4]) ** 2))
        + b[5] * np.exp(-(((x - b[6]) / b[7]) ** 2))
    ),
    "Hahn1": lambda x, b: np.polyval(b[3::-1], x) / (1 + x * np.polyval(b[:3:-1], x)),
    "Lanczos3": lambda x, b: sum(b[i] * np.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH10": lambda x, b: b[0] * np.exp(b[1] / (x + b[2])),
    "Misra1a": lambda x, b: b[0] * (1 - np.exp(-b[1] * x)),
    "Rat42": lambda x, b: b[0] / (1 + np.exp(b[1] - b[2] * x)),
}


def nist(folder, name):
    """The arguments of `calibrate`, the certified values and the certified sum of squares."""
    text = (folder / "nist" / f"{name}.dat").read_text()
    rows = np.array([line.split() for line in re.findall(r"^ +b\d = (.*)$", text, re.M)], float)
    y, x = np.loadtxt(text.splitlines()[60:], unpack=True)
    arguments = {
        "simulator": lambda x, b: NIST[name](x[:, 0], b),
        "x": x,
        "y": y,
        "estimator": "ols",
        "parameters": {
            f"b{j + 1}": {"bounds": sorted([value / 10, value * 10]), "initial": start}
            for j, (_, start, value, _) in enumerate(rows)
        },
    }
    return arguments, rows[:, 2], float(re.search(r"Sum of Squares: +(\S+)", text)[1])

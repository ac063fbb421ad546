"""Reference problems, shared by the tests and the benchmarks."""

import math
import re

import numpy as np
from scipy.integrate import odeint

import calframe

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


PROBLEMS = {
    "wave": (wave_truth, wave, 2 * np.pi, {"t": (-1, 1)}, [WAVE_THETA]),
    "linear": (linear_truth, linear, 1, {"slope": (2, 6)}, [LINEAR_THETA]),
    "decay": (decay_truth, decay, 2, DECAY_BOUNDS, DECAY_THETA),
}
# The problem, the points (None for even ones, else a power of uniform ones), the noise, the runs.
EXPERIMENTS = {
    "wave_random": ("wave", 1, 0.1, None),
    "wave_even": ("wave", None, 0.1**0.5, None),
    "wave_crowded": ("wave", 2.5, 1.0, None),
    "linear": ("linear", None, 0.1, None),
    "decay": ("decay", None, 0.05, None),
    "decay_40_runs": ("decay", None, 0.05, 40),
    "decay_40_runs_precise": ("decay", None, 0.005, 40),
}


def experiment(case, seed, size=51):
    """The arguments of `calibrate` for one noisy experiment."""
    name, power, sd, runs = EXPERIMENTS[case]
    truth, simulator, end, parameters, _ = PROBLEMS[name]
    rng = np.random.default_rng([1, seed])
    x = end * (np.linspace(0, 1, size) if power is None else rng.random(size) ** power)
    return {
        "simulator": simulator,
        "x": x,
        "y": truth(x) + rng.normal(0, sd, size),
        "parameters": parameters,
        "inputs": {"x": (0, end)},
        "design": runs and {"runs": runs},
        "seed": seed,
    }


def repeat(case, seeds, **settings):
    """For each seed: whether the intervals cover θ*, the errors, and which took profiles."""
    results = [calframe.calibrate(**experiment(case, seed), **settings) for seed in seeds]
    star = PROBLEMS[EXPERIMENTS[case][0]][-1]
    low, high = np.moveaxis([list(result.interval.values()) for result in results], 2, 0)
    errors = np.array([list(result.theta.values()) for result in results]) - star
    drawn = [result.diagnostics["uncertainty"]["method"] != "linearised" for result in results]
    return (low <= star) & (star <= high), errors, np.array(drawn)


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


BOEHM = [
    "Epo_degradation_BaF3",
    "k_exp_hetero",
    "k_exp_homo",
    "k_imp_hetero",
    "k_imp_homo",
    "k_phos",
]
BOEHM_NOISE = [3.85261197844677, 6.59147818673419, 3.15271275648527]


def stat5(x, theta):
    """Boehm et al.'s (2014) model of STAT5 dimerisation: three responses at the times in `x`."""
    decline, out_mixed, out_same, in_mixed, in_same, phosphorylation = theta.tolist()
    r, c = 0.45 / 1.4, 0.107

    def rates(state, t):
        a, b, ab, aa, bb, n_aa, n_ab, n_bb = state.tolist()
        e = phosphorylation * 1.25e-7 * math.exp(-decline * t)
        return (
            -2 * e * a * a - e * a * b + r * (2 * out_same * n_aa + out_mixed * n_ab),
            -2 * e * b * b - e * a * b + r * (2 * out_same * n_bb + out_mixed * n_ab),
            e * a * b - in_mixed * ab,
            e * a * a - in_same * aa,
            e * b * b - in_same * bb,
            in_same * aa / r - out_same * n_aa,
            in_mixed * ab / r - out_mixed * n_ab,
            in_same * bb / r - out_same * n_bb,
        )

    start = [207.6 * 0.693, 207.6 * 0.307, 0, 0, 0, 0, 0, 0]
    states = odeint(rates, start, np.append(0, x[:, 0]), rtol=1e-8, atol=1e-10, mxstep=5000)
    a, b, ab, aa, bb = states[1:, :5].T
    p_a, p_b = ab + 2 * c * aa, ab + 2 * (1 - c) * bb
    all_a, all_b = p_a + c * a, p_b + (1 - c) * b
    return 100 * np.column_stack([p_a / all_a, p_b / all_b, all_a / (all_a + all_b)])


def boehm(folder):
    """The arguments of `calibrate`."""
    table = np.loadtxt(folder / "petab_boehm" / "field.csv", delimiter=",", skiprows=1)
    return {
        "simulator": stat5,
        "x": table[:, :1],
        "y": table[:, 1:],
        "parameters": {name: {"bounds": (1e-5, 1e5), "scale": "log"} for name in BOEHM},
        "estimator": "ols",
    }


def boehm_likelihood(arguments, result):
    """Minus the log-likelihood at θ̂, with each response's most likely noise."""
    errors = arguments["y"] - stat5(arguments["x"], np.array(list(result.theta.values())))
    return len(errors) / 2 * np.sum(np.log(2 * np.pi * np.mean(errors**2, axis=0)) + 1)

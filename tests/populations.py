"""Subjects whose parameters vary about a population's, shared by the tests and a benchmark."""

import numpy as np
import pandas as pd

import calframe

TIMES = np.array([0.25, 0.5, 1, 2, 4, 7, 12, 24])
TRUTH = {"rise": 1.5, "fall": 0.1, "size": 10.0}
SPREADS = {"rise": 0.5, "size": 0.2}
PARAMETERS = {
    "rise": {"bounds": (0.01, 100), "scale": "log", "random": "subject"},
    "fall": (0.001, 5),
    "size": {"bounds": (0.1, 1000), "scale": "log", "random": "subject"},
}


def uptake(t, rise, fall, size):
    return size * np.exp(-fall * t) * -np.expm1(-rise * t)


def subjects(count, seed, spreads=SPREADS):
    rng, number = np.random.default_rng([26, seed]), np.repeat(np.arange(count), len(TIMES))
    own = {name: TRUTH[name] * rng.lognormal(0, sd, count)[number] for name, sd in spreads.items()}
    t = np.tile(TIMES, count)
    return pd.DataFrame({"t": t, "subject": number, "y": rng.normal(uptake(t, **TRUTH | own), 0.3)})


def calibrate(table, **keys):
    keys = {"parameters": PARAMETERS, "estimator": "ols", **keys}
    return calframe.calibrate(uptake, table, "y", **keys)


def covered(result):
    """Whether the interval of each population value holds it, and then that of each spread."""
    ends = [*result.interval.values(), *(result.random[name]["interval"] for name in SPREADS)]
    truths = [*TRUTH.values(), *SPREADS.values()]
    return [low <= truth <= high for truth, (low, high) in zip(truths, ends, strict=True)]

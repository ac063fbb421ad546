"""The simulator of study.yaml."""

import numpy as np


def decay(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """One value for each row of x, which has a column per input."""
    amplitude, rate = theta
    return amplitude * np.exp(-rate * x[:, 0])
